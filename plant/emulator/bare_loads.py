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


class BareLoads:
    """The bare buses that have nonlinear loads. The kernel does the iteration."""

    def __init__(self, loads: dict[int, Load], response: Callable[[Array], Array]) -> None:
        """Take the `loads` by the index of their node.

        `response` is the linear circuit. It maps the circuit's dynamic state z, followed by the
        inputs w(y) - D y, to the voltages y.
        """
        self.places = np.array(list(loads))  # the indices of y in the state
        steepest = [load.steepest for load in loads.values()]
        self.table = np.column_stack([*Loads(list(loads.values())).columns, steepest])
        self.tolerance = _TOLERANCE * max(load.v_min or 1.0 for load in loads.values())  # V
        self.response = response
