"""The compiled kernel, which steps all that is not linear: loads, limits, boosts and pulses.

kernel_data.py defines its terms. A *flow* moves the linear circuit exactly, under constant inputs.
The kernel evaluates the inputs at estimates of the state, and chooses constant inputs that act as
the true ones do:

    two evaluations     Heun's rule. The inputs are the mean of those at the two ends of the step.
    four evaluations    the fourth-order rule without commutators (Celledoni, Marthinsen and Owren,
                        2003). Each flow then covers half a step.

A dense circuit runs `advance` compiled as a whole. A sparse circuit runs the same function as plain
Python, with SciPy's solves as its flow and the loops over elements compiled.
"""

from typing import Any

import numpy as np

from pnpgrid.plant.grid import bridge
from pnpgrid.plant.grid.load import nonlinear_current
from pnpgrid.plant.grid.state import Array

from .bare_loads import BareLoads
from .compiling import apply, compiled, loop, shared
from .kernel_data import Plan, Work

_SLACK = 1e4  # times the tolerance of y: the error that is allowed within a step
_MOST_ITERATIONS = 200  # reached only close to a collapse; the next evaluation continues from there

Weights = tuple[float, float, float, float]  # of the four evaluations


@shared
def advance(flow: Any, response: Any, plan: Plan, work: Work, first_step: int) -> None:
    """Take `plan.steps` steps. `first_step` counts the steps since the tick.

    `response` is the linear map from `work.bare_given` to y.
    """
    z = work.z
    _note_extremes(plan, work, True)
    for number in range(first_step, first_step + plan.steps):
        _begin_step(plan, work, number)
        if plan.evaluations == 4:
            _fourth_order_step(flow, response, plan, work, number)
        elif plan.evaluations == 2:
            _heun_step(flow, response, plan, work, number)
        else:
            _evaluate(response, plan, work, z, number, 0, 1.0)
            _move(flow, work, (1.0, 0.0, 0.0, 0.0))
        _note_extremes(plan, work, False)
    solve_bare_buses(
        response, plan.bare_loads, plan.bare_tolerance, z, work.y, work.next_y, work.bare_given
    )


@shared
def _heun_step(flow: Any, response: Any, plan: Plan, work: Work, number: int) -> None:
    """The flow is linear, so only the change of the inputs is added to the first estimate."""
    z, end, zeros = work.z, work.estimates[0], work.estimates[1]
    _evaluate(response, plan, work, z, number, 0, 1 / 2)
    _flow(flow, work, z, (1.0, 0.0, 0.0, 0.0), end)
    _evaluate(response, plan, work, end, number, 1, 1 / 2)
    _flow(flow, work, zeros, (-1 / 2, 1 / 2, 0.0, 0.0), z)
    _add(end, z)
    _add_integrals(z, work.V_integral)


@shared
def _fourth_order_step(flow: Any, response: Any, plan: Plan, work: Work, number: int) -> None:
    z, middle, better, end = work.z, work.estimates[0], work.estimates[1], work.estimates[2]
    _evaluate(response, plan, work, z, number, 0, 1 / 6)
    _flow(flow, work, z, (1.0, 0.0, 0.0, 0.0), middle)
    _evaluate(response, plan, work, middle, number, 1, 1 / 3)
    _flow(flow, work, z, (0.0, 1.0, 0.0, 0.0), better)
    _evaluate(response, plan, work, better, number, 2, 1 / 3)
    _flow(flow, work, middle, (-1.0, 0.0, 2.0, 0.0), end)
    _evaluate(response, plan, work, end, number, 3, 1 / 6)
    _move(flow, work, (1 / 2, 1 / 3, 1 / 3, -1 / 6))
    _move(flow, work, (-1 / 6, 1 / 3, 1 / 3, 1 / 2))


@shared
def _flow(flow: Any, work: Work, start: Array, weights: Weights, out: Array) -> None:
    """Write into `out` where the flow takes `start`, under a weighted sum of the inputs."""
    _combine(start, weights, work.inputs, work.given)
    apply(flow, work.given, out)


@shared
def _move(flow: Any, work: Work, weights: Weights) -> None:
    """Move the state itself on by one flow."""
    _flow(flow, work, work.z, weights, work.z)
    _add_integrals(work.z, work.V_integral)


@shared
def _evaluate(
    response: Any, plan: Plan, work: Work, z: Array, number: int, evaluation: int, weight: float
) -> None:
    """Work out the inputs at the state z. They count towards the counters with this weight."""
    tolerance = _SLACK * plan.bare_tolerance
    solve_bare_buses(response, plan.bare_loads, tolerance, z, work.y, work.next_y, work.bare_given)
    _inputs(plan, work, z, number, evaluation, weight * plan.step)


@shared
def solve_bare_buses(
    response: Any, loads: Array, tolerance: float, z: Array, y: Array, next_y: Array, given: Array
) -> None:
    """Iterate y until it fits z, as bare_loads.py describes. `given` ends with their inputs."""
    if not len(loads):
        return
    for _ in range(_MOST_ITERATIONS):
        _bare_inputs(loads, z, y, given)
        apply(response, given, next_y)
        if _take(next_y, y) <= tolerance:
            break


@shared
def _current(load: Array, V: float) -> float:
    current: float = nonlinear_current(V, load[0], load[1], load[2], load[3], load[4])
    return current


@loop
def _bare_inputs(loads: Array, z: Array, y: Array, given: Array) -> None:
    size = given.shape[1] - len(loads)
    for row in range(len(y)):
        for k in range(size):
            given[row, k] = z[row, k]
        for k in range(len(loads)):
            given[row, size + k] = _current(loads[k], y[row, k]) - loads[k, 5] * y[row, k]


@loop
def _take(new: Array, old: Array) -> float:
    """Copy `new` into `old`, and return the largest change."""
    change = 0.0
    for row in range(len(new)):
        for k in range(new.shape[1]):
            change = max(change, abs(new[row, k] - old[row, k]))
            old[row, k] = new[row, k]
    return change


@loop
def _combine(start: Array, weights: Weights, inputs: Array, given: Array) -> None:
    size = given.shape[1] - inputs.shape[2]
    a, b, c, d = weights
    for row in range(len(given)):
        for k in range(size):
            given[row, k] = start[row, k]
        for k in range(inputs.shape[2]):
            early = a * inputs[0, row, k] + b * inputs[1, row, k]
            given[row, size + k] = early + c * inputs[2, row, k] + d * inputs[3, row, k]


@loop
def _add(change: Array, z: Array) -> None:
    for row in range(len(z)):
        for k in range(z.shape[1]):
            z[row, k] += change[row, k]


@loop
def _add_integrals(z: Array, V_integral: Array) -> None:
    size = z.shape[1] - V_integral.shape[1]
    for row in range(len(z)):
        for j in range(V_integral.shape[1]):
            V_integral[row, j] += z[row, size + j]


@loop
def _note_extremes(plan: Plan, work: Work, afresh: bool) -> None:
    """Note the present voltages and currents in the results, or start the results with them."""
    z, lowest, peak, loaded = work.z, work.lowest, work.peak, len(plan.loaded)
    for row in range(len(z)):
        for k in range(lowest.shape[1]):
            V = z[row, plan.loaded[k]] if k < loaded else work.y[row, k - loaded]
            lowest[row, k] = V if afresh else min(lowest[row, k], V)
        for j in range(len(plan.I)):
            I = abs(z[row, plan.I[j]])
            peak[row, j] = I if afresh else max(peak[row, j], I)
            if afresh:
                work.V_integral[row, j] = 0.0


@shared
def _share_on(duty: float, plan: Plan, number: int) -> float:
    """Return the share of a step for which a bridge is on. So an edge is smeared over its step."""
    start, end = number * plan.cycles, (number + 1) * plan.cycles
    share: float = (bridge.time_on(duty, end) - bridge.time_on(duty, start)) / plan.cycles
    return share


@loop
def _begin_step(plan: Plan, work: Work, number: int) -> None:
    """Work out what stays the same through a step: the plain DGUs' outputs and the units' limits.

    The limiter lets a current move no further than to its limit by the end of the step. In the
    switching model the firmware runs once in a carrier period, at its start, and looks that far.
    A limit that depends on the voltage is taken at the voltage that is expected then.
    """
    dgus, z = len(plan.V), work.z
    for row in range(len(z)):
        for j in range(dgus):
            output = work.u[row, j]
            if plan.cycles:
                output = plan.vdc[j] * _share_on(output / plan.vdc[j], plan, number)
            for evaluation in range(plan.evaluations):
                work.inputs[evaluation, row, j] = output
    if plan.cycles and number % max(round(1 / plan.cycles), 1):
        return
    horizon = plan.step / plan.cycles if plan.cycles else plan.step
    for row in range(len(z)):
        for k, j in enumerate(plan.unit_dgus):
            p, unit = work.parameters[k], work.units[row, k]
            V, I, u = z[row, plan.V[j]], z[row, plan.I[j]], work.u[row, j]
            unit.E = unit.tangent_E + unit.tangent_slope * (unit.soc - unit.tangent_soc)
            V_ahead, unit.V_before = 2 * V - unit.V_before if number else V, V
            low, high = bridge.current_limits(p, V_ahead, unit.E, unit.soc)
            if bridge.is_off(p, u):
                low = high = 0.0
            unit.least, unit.most = p.lt * (low - I) / horizon, p.lt * (high - I) / horizon
            if plan.cycles:
                _run_firmware(p, unit, V, I, u)


@shared
def _run_firmware(p: Any, unit: Any, V: float, I: float, u: float) -> None:
    unit.bridge, unit.cut, unit.mode = bridge.control(p, V, I, u, unit.E, unit.least, unit.most)
    unit.terminals = bridge.source_voltage(p, I, unit.E, unit.bridge)


@loop
def _inputs(plan: Plan, work: Work, z: Array, number: int, evaluation: int, dt: float) -> None:
    """Work out the inputs of the loads and the units, and add `dt` seconds to the counters."""
    dgus, loaded, bare = len(plan.V), len(plan.loaded), len(plan.bare_loads)
    for row in range(len(z)):
        inputs = work.inputs[evaluation, row]
        for k in range(loaded):
            inputs[dgus + k] = _current(plan.loads[k], z[row, plan.loaded[k]])
        for k in range(bare):
            inputs[dgus + loaded + k] = work.bare_given[row, k - bare]
        for k, j in enumerate(plan.unit_dgus):
            p, unit = work.parameters[k], work.units[row, k]
            V, I, u = z[row, plan.V[j]], z[row, plan.I[j]], work.u[row, j]
            unit.I_integral += I * dt
            if bridge.is_off(p, u):
                inputs[j], unit.terminals = unit.most, unit.E
                continue
            if not plan.cycles:
                _run_firmware(p, unit, V, I, u)
                output = unit.bridge
            elif p.is_boost:
                output = 1 - _share_on(1 - unit.bridge, plan, number)
                unit.terminals = bridge.source_voltage(p, I, unit.E, output)
            else:
                output = unit.terminals * _share_on(unit.bridge / unit.terminals, plan, number)
            delivered, inputs[j] = bridge.rates(p, V, I, unit.E, output)
            inputs[plan.unit_nodes[k]] -= delivered
            _count(p, unit, bridge.source_current(p, I, unit.terminals, output), dt)


@shared
def _count(p: Any, unit: Any, source_current: float, dt: float) -> None:
    unit.cut_integral += unit.cut * dt
    unit.energy += unit.terminals * source_current * dt
    unit.soc = min(max(unit.soc - p.soc_per_coulomb * source_current * dt, 0.0), 1.0)
    unit.modes |= unit.mode
    if unit.mode & bridge.LIMITED:
        unit.limited_time += dt


advance_dense = compiled(advance)


def bare_inputs(bare: BareLoads, z: Array, y: Array) -> Array:
    """Return the inputs of the bare buses for the state z, by iterating from their voltages y."""
    given, voltages = np.zeros((1, len(z) + len(y))), y[None].copy()
    solve_bare_buses(
        bare.response, bare.table, bare.tolerance, z[None], voltages, voltages.copy(), given
    )
    inputs: Array = given[0, len(z) :]
    return inputs
