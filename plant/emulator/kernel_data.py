"""The arrays that the compiled kernel works on. Importing this module does not load Numba.

    z        the circuit's dynamic state; see circuit.py
    inputs   what the linear circuit takes from outside, in the order of the columns of its B
    unit     a converter that is not plain. Its equations are not in the linear circuit: its input
             is its inductor's voltage, and its node current is part of its node's input
    y        the voltages of the buses that have a nonlinear load and no capacitance

The kernel steps several states at once, so most arrays have a row for each state.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pnpgrid.plant.grid.bridge import Parameters
from pnpgrid.plant.grid.state import Array

Indices = NDArray[np.intp]
Records = NDArray[Any]  # an array with named fields

PARAMETERS = np.dtype(list(Parameters.__annotations__.items()), align=True)

_UNIT_FIELDS = (
    # Its source. The open-circuit voltage follows its tangent at the last tick.
    *("soc", "tangent_soc", "tangent_E", "tangent_slope", "E"),
    # The inductor's voltages that would take its current to its limits within this step.
    *("least", "most"),
    "V_before",  # its voltage when those were last worked out
    # What its firmware has last worked out. `cut` is in volts, and `terminals` is its source's.
    *("bridge", "cut", "terminals"),
    # Running counters: V s, A s, J from its source, and s at a current limit.
    *("cut_integral", "I_integral", "energy", "limited_time"),
)
UNIT = np.dtype(
    # `mode` is the present one. `modes` has all since it was last cleared.
    [*((name, float) for name in _UNIT_FIELDS), ("mode", np.int64), ("modes", np.int64)]
)


class Plan(NamedTuple):
    """All that is the same in every step of one circuit."""

    step: float  # s
    steps: int  # in one call
    evaluations: int  # of the inputs in a step: 4, 2, or 1 if they do not depend on the state
    cycles: float  # carrier periods in a step; 0 for the averaged model
    V: Indices  # in z, of each DGU's voltage
    I: Indices  # in z, of each DGU's current
    vdc: Array  # V, of each DGU
    unit_dgus: Indices  # the DGU of each unit
    unit_nodes: Indices  # in the inputs, of each unit's node
    loaded: Indices  # in z, of each node that has an input
    loads: Array  # for each of those, the arguments of `nonlinear_current` that follow V
    bare_loads: Array  # the same for each y, and then its load's steepest slope
    bare_tolerance: float  # V


class Work(NamedTuple):
    """All that changes from step to step."""

    z: Array  # followed by each DGU's ∫V dt over the last flow
    y: Array
    u: Array  # V: each DGU's command
    parameters: Records  # of each unit; it has no rows
    units: Records
    # The results of one call:
    V_integral: Array  # V s, of each DGU
    lowest: Array  # V, of each of `Plan.loaded` and then of each y
    peak: Array  # A: each DGU's largest |I|
    # Scratch space:
    estimates: Array  # three more arrays like `z`
    inputs: Array  # for each of four evaluations
    given: Array  # z and then inputs: the argument of a flow
    bare_given: Array  # z and then the inputs of the bare buses: the argument of `response`
    next_y: Array

    @classmethod
    def empty(cls, plan: Plan, size: int, rows: int) -> "Work":
        """Return zeros for so many states, whose z has this size."""
        dgus, bare = len(plan.V), len(plan.bare_loads)
        inputs = dgus + len(plan.loaded) + bare
        return cls(
            z=np.zeros((rows, size + dgus)),
            y=np.zeros((rows, bare)),
            u=np.zeros((rows, dgus)),
            parameters=np.zeros(len(plan.unit_dgus), PARAMETERS),
            units=np.zeros((rows, len(plan.unit_dgus)), UNIT),
            V_integral=np.zeros((rows, dgus)),
            lowest=np.zeros((rows, len(plan.loaded) + bare)),
            peak=np.zeros((rows, dgus)),
            estimates=np.zeros((3, rows, size + dgus)),
            inputs=np.zeros((4, rows, inputs)),
            given=np.zeros((rows, size + inputs)),
            bare_given=np.zeros((rows, size + bare)),
            next_y=np.zeros((rows, bare)),
        )
