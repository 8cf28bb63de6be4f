"""The layout of a grid's state vector.

The vector has four parts, in this order: the voltages of the buses, the voltages of the DGUs, the
inductor currents of the DGUs, and the currents of the lines.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

DGU_STATES = "V", "I"  # the states of a converter for which the grid's state has a place


class Shape(NamedTuple):
    """The numbers of buses, DGUs and lines, which give the slices of a state vector."""

    buses: int
    dgus: int
    lines: int

    @property
    def size(self) -> int:
        """The length of a state vector."""
        return self.buses + len(DGU_STATES) * self.dgus + self.lines

    @property
    def bus_V(self) -> slice:
        """The slice of the buses' voltages, in volts."""
        return slice(0, self.buses)

    @property
    def V(self) -> slice:
        """The slice of the DGUs' voltages, in volts."""
        return slice(self.buses, self.buses + self.dgus)

    @property
    def I(self) -> slice:
        """The slice of the DGUs' inductor currents, in amperes, positive towards the grid."""
        return slice(self.buses + self.dgus, self.buses + len(DGU_STATES) * self.dgus)

    @property
    def line_I(self) -> slice:
        """The slice of the lines' currents, in amperes, positive from first end to second."""
        return slice(self.buses + len(DGU_STATES) * self.dgus, self.size)

    def grow(self, state: Array, new: "Shape", fill: float = 0.0) -> Array:
        """Return states in the layout `new` of a grid that has gained DGUs or lines.

        The last axis of `state` runs through a state vector. New entries get the value `fill`.
        """
        if new == self:
            return state
        grown = np.full((*state.shape[:-1], new.size), fill)
        for part in ("bus_V", "V", "I", "line_I"):
            values = state[..., getattr(self, part)]
            grown[..., getattr(new, part)][..., : values.shape[-1]] = values
        return grown


class Places(NamedTuple):
    """The positions of one island's parts in the whole network."""

    nodes: list[int]  # in `Network.nodes`
    dgus: list[int]  # in `Network.dgus`
    state: list[int]  # in the network's state vector, in the order of the island's own state
