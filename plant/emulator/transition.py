"""The linear circuit's motion over one step of constant inputs, ∫V dt included.

A flow maps x = (z, ∫V of each DGU, inputs) to the x one step later. It acts on the last axis, so
many states can move at once.
"""

from collections.abc import Callable
from functools import cache, partial
from math import factorial
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import linalg, sparse
from scipy.sparse.linalg import expm, splu

from ..grid.state import Array
from .circuit import Circuit

Flow = Callable[[Array], Array]

TOLERANCE = 5e-6  # of the sparse flow, in volts for each volt of disturbance
_MOST_SUBSTEPS = 1024


def _generator(circuit: Circuit) -> Any:
    """The matrix of x' = G x."""
    (n, inputs), dgus = circuit.B.shape, circuit.shape.dgus
    size = n + dgus + inputs
    if circuit.dense:
        G = np.zeros((size, size))
        G[:n, :n], G[:n, n + dgus :] = circuit.A, circuit.B
        G[n + np.arange(dgus), circuit.V] = 1.0
        return G
    top = sparse.hstack([circuit.A, sparse.csr_array((n, dgus)), circuit.B])
    integrals = sparse.csr_array((np.ones(dgus), (np.arange(dgus), circuit.V)), shape=(dgus, size))
    return sparse.vstack([top, integrals, sparse.csr_array((inputs, size))], format="csc")


def transition(circuit: Circuit, dt: float, *, quickly: bool = False) -> Array:
    """The exact flow of a dense circuit, as the matrix that multiplies x from the right."""
    # The slower one lets other threads run, and so the ticks go on meanwhile.
    return np.ascontiguousarray((linalg.expm if quickly else expm)(_generator(circuit) * dt).T)


@cache
def _pade(order: int) -> list[tuple[complex, complex]]:
    """Poles and residues of the [order-1/order] Padé form of exp, one of each conjugate pair.

    It is L-stable: however stiff the lines, it damps them and never rings.
    """

    def side(degree: int, sign: int) -> Polynomial:
        return Polynomial(
            [
                sign**j * factorial(2 * order - 1 - j) / factorial(j) / factorial(degree - j)
                * factorial(degree)
                for j in range(degree + 1)
            ]
        )  # fmt: skip

    numerator, denominator = side(order - 1, 1), side(order, -1)
    poles = [pole for pole in map(complex, denominator.roots()) if pole.imag > 0]
    terms = [(pole, complex(numerator(pole) / denominator.deriv()(pole))) for pole in poles]
    at_zero = -2 * sum(residue / pole for pole, residue in terms).real  # 1, but for rounding
    return [(pole, residue / at_zero) for pole, residue in terms]


def _shifted(circuit: Circuit, G: Any, dt: float, pole: complex) -> Callable[[Any], Any]:
    """What solves (G dt - pole) x = b."""
    size, kept = G.shape[0], circuit.junctions
    matrix = G * dt - pole * sparse.eye_array(size, format="csc")
    if kept is None:
        # A passive circuit needs no pivoting, which would fill the factors of a long ring in.
        return splu(matrix, "MMD_AT_PLUS_A", 0.0).solve  # type: ignore[no-any-return]
    n, given = kept.A.shape[0], kept.coupling.shape[1]  # z begins x, and bare loads' inputs end it
    spread = sparse.eye_array(size, format="csr")[[*range(n), *range(size - given + n, size)]]
    blocks = [[matrix, spread[:n].T @ kept.A * dt], [kept.coupling @ spread, kept.own]]
    lu = splu(sparse.block_array(blocks, format="csc"))
    return lambda b: lu.solve(np.concatenate([b, np.zeros((len(lu.perm_c) - size, *b.shape[1:]))]))[
        :size
    ]


def _rational(circuit: Circuit, G: Any, dt: float, substeps: int, order: int = 6) -> Flow:
    terms = [
        (_shifted(circuit, G, dt / substeps, pole), 2 * residue) for pole, residue in _pade(order)
    ]

    def flow(x: Array) -> Array:
        for _ in range(substeps):
            column = x.T.astype(complex)
            x = np.sum([(residue * solve(column)).real for solve, residue in terms], axis=0).T
        return x

    return flow


def _fitted(rational: Callable[[float, int], Flow], dt: float, probe: Array, voltages: Any) -> Flow:
    """Halve the substep until the probe's voltages no longer notice."""
    substeps, flow = 1, rational(dt, 1)
    while substeps < _MOST_SUBSTEPS:
        finer = rational(dt, 2 * substeps)
        if np.abs(finer(probe) - flow(probe))[voltages].max() < TOLERANCE:
            break
        substeps, flow = 2 * substeps, finer
    return flow


def make_flows(
    circuit: Circuit, dt: float, period: float, *, rough: bool = False
) -> tuple[Flow, Flow]:
    """A flow for any state, and one for a calm state: a period or more after the last event.

    For a small grid both are the matrix exponential. For a large one they are rational forms with
    sparse solves, and the second is cheaper by as much as the lines' fast modes die in a period.
    A `rough` one is a single solve, and is for a step that resolves all that rings.
    """
    if circuit.dense:
        exact = transition(circuit, dt, quickly=rough).__rmatmul__
        return exact, exact
    G, rng, inputs = _generator(circuit), np.random.default_rng(0), circuit.B.shape[1]
    rational = partial(_rational, circuit, G)
    if rough:
        return (flow := rational(dt, 1, 2)), flow
    shaken = np.zeros(G.shape[0])
    shaken[circuit.V] = rng.uniform(-1, 1, len(circuit.V))
    calm = _fitted(rational, period, shaken, circuit.V)(shaken)
    shaken[-inputs:] = calm[-inputs:] = rng.uniform(-1, 1, inputs)
    return _fitted(rational, dt, shaken, circuit.V), _fitted(rational, dt, calm, circuit.V)
