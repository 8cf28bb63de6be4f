"""A grid's state: each voltage (buses, then DGUs), each filter current, and each line current."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

DGU_STATES = "V", "I"  # the states of a converter for which the grid's state has a place


class Shape(NamedTuple):
    """Where things are in a state."""

    buses: int
    dgus: int
    lines: int

    @property
    def size(self) -> int:
        return self.buses + len(DGU_STATES) * self.dgus + self.lines

    @property
    def bus_V(self) -> slice:
        return slice(0, self.buses)

    @property
    def V(self) -> slice:
        return slice(self.buses, self.buses + self.dgus)

    @property
    def I(self) -> slice:
        return slice(self.buses + self.dgus, self.buses + len(DGU_STATES) * self.dgus)

    @property
    def line_I(self) -> slice:
        return slice(self.buses + len(DGU_STATES) * self.dgus, self.size)

    def grow(self, state: Array, new: "Shape", fill: float = 0.0) -> Array:
        """Lay states out for a grid that has gained DGUs or lines, along the last axis."""
        if new == self:
            return state
        grown = np.full((*state.shape[:-1], new.size), fill)
        for part in ("bus_V", "V", "I", "line_I"):
            values = state[..., getattr(self, part)]
            grown[..., getattr(new, part)][..., : values.shape[-1]] = values
        return grown


class Places(NamedTuple):
    """Where an island's parts stand in the whole network."""

    nodes: list[int]
    dgus: list[int]
    state: list[int]  # in the order of the island's own state
