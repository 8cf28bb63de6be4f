"""Constant currents and powers at buses without capacitance, where Kirchhoff's law is nonlinear.

The circuit holds each one's steepest slope D as a conductance, and takes the rest, w(y) - D y, as
an input. That rest never rises with y. So solving the linear circuit for y, again and again, moves
each voltage one way only, as it would move on a vanishing capacitor: it stays on the branch that it
is on, until that branch ends.
"""

from collections.abc import Callable

import numpy as np

from pnpgrid.plant.grid.load import Load, Loads
from pnpgrid.plant.grid.state import Array

_TOLERANCE = 1e-10  # of the voltage
_MOST_ROUNDS = 200  # on the brink of a collapse; the next substep carries on from there


class BareLoads:
    def __init__(self, loads: dict[int, Load], response: Callable[[Array], Array]) -> None:
        """`loads` are by node. `response` gives their voltages from z followed by the inputs."""
        self.places = np.array(list(loads))
        self._current = Loads(list(loads.values())).nonlinear_current
        self._steepest = np.array([load.steepest for load in loads.values()])
        self.tolerance = _TOLERANCE * max(load.v_min or 1.0 for load in loads.values())
        self.response = response

    def inputs(self, y: Array) -> Array:
        rest: Array = self._current(y) - self._steepest * y
        return rest

    def solve(self, z: Array, y: Array, slack: float = 1.0) -> tuple[Array, Array]:
        """The voltages and the inputs that fit z, reached from the voltages y."""
        both, n = np.concatenate([z, y], axis=-1), z.shape[-1]
        for _ in range(_MOST_ROUNDS):
            both[..., n:] = self.inputs(y)
            before, y = y, self.response(both)
            if abs(y - before).max() <= slack * self.tolerance:
                break
        return y, both[..., n:]
