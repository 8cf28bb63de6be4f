"""A grid and its controllers as one linear system, in deviations from an equilibrium.

The state s lists the circuit's dynamic part, each controller's integrator v, and each load
compensator's filtered current. The loop is cut at the converters:

    s' = A s + B u        c = C s

Continuous feedback is u = c. On the bus u is constant over a period, and is the c of `lag` ticks
before. The lag is 1 for a command on time, and a command reaches an age of lag + 1 periods.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import expm1
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import expm, orth

from ...agents.config import Gains
from ...plant.emulator.circuit import Circuit
from ...plant.grid.load import Load
from ...plant.grid.network import Network
from ...plant.grid.parts import Bus
from ...plant.grid.state import Array

Spectrum = NDArray[np.complex128]


class Law(NamedTuple):
    gains: Gains
    compensator: float | None = None  # its time constant


class System(NamedTuple):
    A: Array
    B: Array
    C: Array


def rightmost_first(values: Spectrum) -> Spectrum:
    return values[np.lexsort((-values.imag, -values.real))].astype(complex)


def pairs(values: Spectrum) -> list[list[float]]:
    """For JSON: the real and the imaginary part of each."""
    return [[value.real, value.imag] for value in values.tolist()]


def _dense(matrix: Array) -> Array:
    return np.array(sparse.csr_array(matrix).toarray())


def _with_slopes(network: Network, V: Array) -> Network:
    """A nonlinear load without capacitance becomes its slope, perhaps a negative resistance."""

    def linear(bus: Bus, volts: float) -> Bus:
        if bus.c or not bus.load.nonlinear:
            return bus
        return replace(bus, load=Load(1 / slope if (slope := bus.load.slope(volts)) else None))

    return replace(network, buses=tuple(map(linear, network.buses, V.tolist())))


class Loop:
    def __init__(self, network: Network, laws: Mapping[str, Law], V: Array) -> None:
        """V has each node's voltage at the equilibrium. A DGU without a law holds its command."""
        circuit = Circuit(_with_slopes(network, V))
        shape, dynamic = circuit.shape, circuit.dynamic
        slopes = [load.slope(at) for load, at in zip(network.loads, V, strict=True)]
        A, B = circuit.dense_A(), _dense(circuit.B)
        for column, at in enumerate(circuit.loaded, shape.dgus):
            node = dynamic[at]
            A[:, at] += B[:, column] * (slopes[node] - network.loads[node].conductance)

        basis = np.eye(len(dynamic))
        if any(not bus.c for bus in network.buses):
            # Inductive lines in series share one current. Their difference is no mode of the grid.
            possible = orth(circuit.settle(np.eye(shape.size)[:, dynamic])[dynamic], rcond=1e-9)
            basis = possible if possible.shape != basis.shape else basis
        lift = circuit.lift(basis.T).T
        self.voltages: Array = lift[shape.V]  # of the DGUs, from the circuit's part of s
        self._currents: Array = lift[shape.I]
        self._controlled = [
            (j, dgu, laws[dgu.id], slopes[shape.buses + j])
            for j, dgu in enumerate(network.dgus)
            if dgu.id in laws
        ]
        self._A, self._B = basis.T @ A @ basis, basis.T @ B[:, [c[0] for c in self._controlled]]
        self._shape, self._dynamic, self._basis = shape, dynamic, basis

    def _assemble(self, period: float | None) -> System:
        """With a period, the compensators' rows hold their exact change over it, not their rate."""
        n, m = self._B.shape
        size = n + m + sum(bool(law.compensator) for _, _, law, _ in self._controlled)
        A, B, C = np.zeros((size, size)), np.zeros((size, m)), np.zeros((m, size))
        A[:n, :n], B[:n] = self._A, self._B
        row = n + m
        for i, (j, dgu, ((k1, k2, k3), tau), slope) in enumerate(self._controlled):
            A[n + i, :n] = -self.voltages[j]
            C[i, :n], C[i, n + i] = k1 * self.voltages[j] + k2 * self._currents[j], k3
            if tau:
                A[row, :n], A[row, row] = slope * self.voltages[j], -1.0
                A[row] *= -expm1(-period / tau) if period else 1 / tau
                b = dgu.converter.rt - k2
                C[i] += (dgu.converter.lt / period + b if period else dgu.converter.lt) * A[row]
                C[i, row] += b
                row += 1
        return System(A, B, C)

    def eigenvalues(self) -> Spectrum:
        """Under continuous feedback, in 1/s."""
        A, B, C = self._assemble(None)
        return rightmost_first(np.linalg.eigvals(A + B @ C).astype(complex))

    def sampled(self, period: float) -> System:
        """s+ = A s + B u, exactly: the integrators see ∫V dt, and not samples of V."""
        A, B, C = self._assemble(period)
        exact, m = sum(self._B.shape), B.shape[1]
        generator = np.zeros((exact + m, exact + m))
        generator[:exact] = np.hstack([A[:exact, :exact], B[:exact]])
        flow = expm(generator * period)[:exact]
        A[:exact, :exact], B[:exact] = flow[:, :exact], flow[:, exact:]
        A[exact:, exact:] += np.eye(len(A) - exact)
        return System(A, B, C)

    def at_rest(self, state: Array, lags: Sequence[int]) -> Array:
        """The state of `close` for a steady state of the circuit, without compensators."""
        V, I = state[self._shape.V], state[self._shape.I]
        u, v = [], []
        for j, dgu, ((k1, k2, k3), _), _ in self._controlled:
            u.append(dgu.converter.steady_command(V[j], I[j]))
            v.append((u[-1] - k1 * V[j] - k2 * I[j]) / k3)
        return np.concatenate([self._basis.T @ state[self._dynamic], v, np.repeat(u, lags)])


def close(system: System, lags: Sequence[int]) -> Array:
    """One tick of a sampled loop. The commands on their way follow s in its state."""
    A, B, C = system
    at = n = len(A)
    M = np.zeros((n + sum(lags),) * 2)
    M[:n, :n] = A
    for i, lag in enumerate(lags):
        M[at, :n] = C[i]
        queue = np.arange(at + 1, at + lag)
        M[queue, queue - 1] = 1.0
        at += lag
        M[:n, at - 1] = B[:, i]
    return M


def multipliers(system: System, lags: Sequence[int]) -> Spectrum:
    """The eigenvalues of a sampled loop, the largest first."""
    values = np.linalg.eigvals(close(system, lags)).astype(complex)
    return values[np.lexsort((-values.imag, -np.abs(values)))]
