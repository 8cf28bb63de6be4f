"""Linear systems in state space: their matrices, their sampling and their eigenvalues."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from pnpgrid.plant.grid.state import Array

Spectrum = NDArray[np.complex128]

# The name of a state or an input: its kind, then whose it is, such as ("integrator", "3").
Key = tuple[str | int, ...]


class System(NamedTuple):
    """A loop that is cut at the converters: s' = A s + B u, and the controllers compute c = C s.

    If the system is sampled, A s + B u is the state one tick later.
    """

    A: Array
    B: Array
    C: Array


class Model(NamedTuple):
    """A `System` with the further inputs w, and with a key for each state and input."""

    system: System
    E: Array  # E w is added to A s + B u
    F: Array  # F w is added to c
    outputs: Array  # gives the grid's whole state vector from s followed by w
    states: list[Key]  # of s
    inputs: list[Key]  # of w


def rightmost_first(values: Spectrum) -> Spectrum:
    """Return eigenvalues in order of falling real part, and then of falling imaginary part."""
    return values[np.lexsort((-values.imag, -values.real))].astype(complex)


def real_and_imaginary(values: Spectrum) -> list[list[float]]:
    """Return [real part, imaginary part] for each value, since JSON has no complex numbers."""
    return [[value.real, value.imag] for value in values.tolist()]


def zero_order_hold(A: Array, B: Array, period: float) -> Array:
    """Return [Ad Bd]: x' = A x + B u sampled exactly, for a u that is constant over each period."""
    generator = np.zeros((sum(B.shape),) * 2)
    generator[: len(A)] = np.hstack([A, B])
    sampled: Array = expm(generator * period)[: len(A)]
    return sampled


def close_loop(system: System, lags: Sequence[int]) -> Array:
    """Return the matrix that advances a sampled loop by one tick, with u[i] = c[i] lags[i] ago.

    The closed loop's state is s, followed by a queue for each controller. A queue has the
    controller's last lags[i] commands, the newest first. The oldest drives the converter.
    """
    A, B, C = system
    n = len(A)
    closed = np.zeros((n + sum(lags),) * 2)
    closed[:n, :n] = A
    newest = n
    for i, lag in enumerate(lags):
        oldest = newest + lag - 1
        closed[newest, :n] = C[i]
        older = np.arange(newest + 1, oldest + 1)
        closed[older, older - 1] = 1.0
        closed[:n, oldest] = B[:, i]
        newest = oldest + 1
    return closed


def multipliers(system: System, lags: Sequence[int]) -> Spectrum:
    """Return the eigenvalues of a closed sampled loop, the largest modulus first.

    The loop is stable if every modulus is below 1.
    """
    values = np.linalg.eigvals(close_loop(system, lags)).astype(complex)
    return values[np.lexsort((-values.imag, -np.abs(values)))]
