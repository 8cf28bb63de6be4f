"""Constant currents and powers at *bare* buses, which are buses without capacitance.

At such a bus, Kirchhoff's current law is a nonlinear equation for the voltage y. Let w(y) be the
load's nonlinear current, and D its steepest slope. The linear circuit holds D as a conductance, and
takes the remainder w(y) - D y as an input.

That remainder never rises with y. So when the linear circuit is solved for y again and again, each
voltage moves in one direction only, as it would on a very small capacitor. The voltage therefore
stays on its present branch of solutions until that branch ends.
"""

from collections.abc import Callable

import numpy as np

from pnpgrid.plant.grid.load import Load, Loads
from pnpgrid.plant.grid.state import Array

_TOLERANCE = 1e-10  # as a share of the loads' highest v_min
_MOST_ITERATIONS = 200  # reached only close to a collapse; the next substep continues from there


class BareLoads:
    """Finds the voltages of the bare buses that have nonlinear loads.

    z is the circuit's dynamic state. All arrays may have a leading axis.
    """

    def __init__(self, loads: dict[int, Load], response: Callable[[Array], Array]) -> None:
        """Take the `loads` by the index of their node.

        `response` is the linear circuit. It maps z, followed by the inputs, to the voltages y.
        """
        self.places = np.array(list(loads))  # the indices of y in the state
        self._current = Loads(list(loads.values())).nonlinear_current
        self._steepest = np.array([load.steepest for load in loads.values()])
        self.tolerance = _TOLERANCE * max(load.v_min or 1.0 for load in loads.values())  # V
        self.response = response

    def inputs(self, y: Array) -> Array:
        """Return w(y) - D y in amperes, for the voltages y. A current that is drawn is positive."""
        remainder: Array = self._current(y) - self._steepest * y
        return remainder

    def solve(self, z: Array, y: Array, slack: float = 1.0) -> tuple[Array, Array]:
        """Iterate from the voltages y, and return the voltages and the inputs that fit z.

        `slack` multiplies the tolerance.
        """
        z_and_inputs, n = np.concatenate([z, y], axis=-1), z.shape[-1]
        for _ in range(_MOST_ITERATIONS):
            z_and_inputs[..., n:] = self.inputs(y)
            before, y = y, self.response(z_and_inputs)
            if abs(y - before).max() <= slack * self.tolerance:
                break
        return y, z_and_inputs[..., n:]
