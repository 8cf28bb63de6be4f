"""Holds a recorded run against the reference simulator, in two ways.

1. One tick at a time. Each tick starts from the recorded state and commands. The reference predicts
   the next state, and computes each command from the recorded measurements. No difference can
   grow, so this is exact for unstable runs too.
2. In a closed loop, on its own from the first tick to the last. This is left out only where the
   reference itself shows that the grid amplifies small errors beyond the tolerance.
"""

import numpy as np

from .draws import nodes
from .reference.converters import has_parts
from .reference.grid import Grid
from .reference.simulator import Simulator

# V or A. Both simulators solve a linear circuit to about 1e-8. A switch of 1 µΩ costs two digits.
LINEAR = 1e-5
WITH_PARTS = 1e-3  # each simulator counts its own state of charge, which moves a boost's voltage
# With a constant current or power, this share of the largest change of any voltage or current in
# a tick is added. The product holds such a current at its mean for up to 0.1 ms. The error of that
# is typically 0.01 % of the change, and reaches 0.4 % while kilowatts swing through a v_min. The
# switching model is given the same share, since both simulators round the edges of its pulses.
NONLINEAR_SHARE = 0.01
SWITCH_LAG = 5e-5  # s: the current in a switch follows the held loads, and lags by half a step
CUT_OFF_LAG = 1e-4  # s: docs/converters.md allows a limit that jumps to act so late
LATE_CUT_OFF = 0.05  # V for each ampere: 0.1 ms on 2 mF
# V. From the same measurements, the two laws differ only by rounding. That adds up in an
# integrator, and the gains of a pre-filter or a compensator multiply it.
COMMAND = 1e-5
# In a closed loop, the errors of the ticks add up until the control removes them. So the
# tolerance is this many times that of one tick, and shrinks no faster than with this time constant.
CLOSED_LOOP_FACTOR = 10
CLOSED_LOOP_MEMORY = 0.3  # s


def assert_agreement(values, facts, recorded):
    """Raise AssertionError unless the reference predicts the trace `recorded` from `values`."""
    tolerance = _tolerance_of_each_tick(values, recorded)
    for tick in facts.limit_jumps:  # the product takes up to one of its steps to follow a limit
        tolerance[tick : tick + 2] += LATE_CUT_OFF * abs(recorded.x[max(tick - 1, 0)]).max()
    stepped = Simulator(values, facts).run(follow=recorded)
    # The trace lacks what a limit has cut off. So the reference's law sums its own errors of that.
    of_commands = COMMAND + (np.cumsum(tolerance, axis=0) / 4 if has_parts(values) else 0.0)
    difference = _first_difference(
        values, recorded, stepped, tolerance, of_commands, facts.limit_jumps
    )
    assert not difference, f"one tick at a time, {difference}"

    wider = CLOSED_LOOP_FACTOR * _with_memory(tolerance, values["period"])
    closed = Simulator(values, facts).run()
    difference = _first_difference(values, recorded, closed, wider, wider)
    if difference:
        disturbed = Simulator(values, facts).run(disturbances=_errors(values, closed, tolerance))
        amplifies = _first_difference(values, closed, disturbed, wider, wider)
        assert amplifies, f"in a closed loop, {difference}"


def _tolerance_of_each_tick(values, recorded):
    """Return a column with the tolerance for the state at each tick."""
    loads = [node.get("load", {}) for node in nodes(values)]
    loads += [event.get("load", {}) for event in values["event"] + Grid(values).profile_steps]
    is_linear = not any(load.get("i") or load.get("p") for load in loads)
    if is_linear and values.get("model") != "switching" and not has_parts(values):
        return np.full((len(recorded.x), 1), LINEAR)
    change = abs(np.diff(recorded.x, axis=0, prepend=recorded.x[:1])).max(axis=1)
    # A swing may happen to end a tick where it began, so the tick before counts too.
    change[1:] = np.maximum(change[1:], change[:-1])
    share = NONLINEAR_SHARE
    if any(line["r"] == 0 for line in values["line"]):
        share = max(share, SWITCH_LAG / values["period"])
    return (WITH_PARTS if has_parts(values) else LINEAR) + share * change[:, None]


def _with_memory(tolerance, period):
    decay = np.exp(-np.arange(len(tolerance)) * period / CLOSED_LOOP_MEMORY)[:, None]
    return np.maximum.accumulate(tolerance / decay) * decay


def _errors(values, trace, tolerance):
    """Return random errors of the DGUs' voltages, which are within the tolerance of each tick."""
    errors = tolerance * np.random.default_rng(0).uniform(-1, 1, trace.x.shape)
    errors[:, len(values["dgu"]) :] = 0
    return errors


def _first_difference(values, recorded, predicted, state_tolerance, command_tolerance, jumps=()):
    """Describe the earliest difference beyond its tolerance, or return "" if there is none."""
    assert predicted.x.shape == recorded.x.shape, (
        f"the run has {recorded.x.shape} ticks and states, and the reference {predicted.x.shape}"
    )
    dgus = [dgu["id"] for dgu in values["dgu"]]
    names = [f"V of {node['id']}" for node in nodes(values)] + [f"I of {name}" for name in dgus]
    names += [f"I of line {k + 1}" for k in range(recorded.x.shape[1] - len(names))]
    names += [f"{quantity} of {name}" for quantity in ("mean V", "u") for name in dgus]
    found, expected = (
        np.hstack([trace.x, trace.V_integral / values["period"], trace.u])
        for trace in (recorded, predicted)
    )
    tolerance = np.empty_like(found)
    tolerance[:, : -len(dgus)], tolerance[:, -len(dgus) :] = state_tolerance, command_tolerance
    first_I = len(nodes(values))
    for tick in jumps:  # a current that is cut off a step late is higher by V/L times that step
        late = [CUT_OFF_LAG * dgu.get("vref", values["vref"]) / dgu["lt"] for dgu in values["dgu"]]
        tolerance[tick : tick + 2, first_I : first_I + len(dgus)] += late
    wrong = ~(abs(found - expected) <= tolerance) & ~np.isnan(expected)
    if not wrong.any():
        return ""
    tick, column = np.argwhere(wrong)[0]
    return (
        f"{names[column]} at tick {tick} is {found[tick, column]:.9g}, but the reference gives "
        f"{expected[tick, column]:.9g} ± {tolerance[tick, column]:.2g}"
    )
