"""The lowest voltages of the nonlinear loads within one tick, from the emulator's substeps."""

import numpy as np

from pnpgrid.plant.grid.state import Array

from .circuit import Circuit


class Dips:
    """Collects the voltages of the nodes with a constant current or power, after each substep."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._with_capacitance: list[Array] = []
        self._bare: list[Array] = []

    def add(self, x: Array, bare_voltages: Array | None = None) -> None:
        """Take the vector that a flow moves, and the voltages of any loads at bare buses."""
        self._with_capacitance.append(x[self._circuit.loaded])
        if bare_voltages is not None:
            self._bare.append(bare_voltages)

    def extend(self, other: "Dips") -> None:
        """Take all that another collector has."""
        self._with_capacitance += other._with_capacitance
        self._bare += other._bare

    def lowest(self, start: Array) -> Array:
        """Return each node's lowest voltage, in volts. `start` is the state at the tick."""
        circuit = self._circuit
        lowest = start[: circuit.shape.I.start].copy()
        if self._with_capacitance:
            nodes = circuit.dynamic[circuit.loaded]
            lowest[nodes] = np.minimum(lowest[nodes], np.min(self._with_capacitance, axis=0))
        if self._bare and circuit.bare:
            nodes = circuit.bare.places
            lowest[nodes] = np.minimum(lowest[nodes], np.min(self._bare, axis=0))
        return lowest
