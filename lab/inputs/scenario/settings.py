"""A scenario together with the flags that say how to run it."""

from collections.abc import Callable
from dataclasses import replace

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.plant.core import CLOCKS, Pace
from pnpgrid.plant.grid.capacitance import FASTEST_LIVE_LOAD

from .scenario import MAX_SEED, Scenario, lasting

SPEEDS = (1e-4, 1e3)


def read_run_settings(
    load: Callable[[], Scenario], flags: Table, clocks: tuple[str, ...] = CLOCKS
) -> tuple[Scenario, Pace]:
    """Raises BadInputError with the problems of the flags and of the scenario together."""
    clock = flags.choice("clock", clocks) or "realtime"
    speed = flags.quantity("speed", "number")
    if speed and clock != "realtime" and speed != 1:
        flags.reject("speed", f"is for the realtime clock; {clock} runs as fast as it can")
    elif speed and not SPEEDS[0] <= speed <= SPEEDS[1]:
        flags.reject("speed", f"should be from {SPEEDS[0]:g} to {SPEEDS[1]:g}")
    if clock == "offline" and (flags.get("broker") or flags.get("ui")):
        flags.complain("the offline clock has no broker, and so no dashboard; choose another clock")
    forever = flags.is_word("duration", "forever")
    duration = None if forever else flags.quantity("duration", "time")
    grid, seed = flags.name("grid"), flags.whole("seed", 0, MAX_SEED)
    try:
        scenario = load()
    except BadInputError as in_file:
        try:
            flags.problems.settle()
        except BadInputError as in_flags:
            raise BadInputError(f"{in_flags}\n{in_file}") from None
        raise
    if forever or duration:
        scenario = lasting(scenario, duration)
    elif (end := scenario.experiment.ticks) and any(
        e.tick > end for e in scenario.experiment.events
    ):
        notice = "a load profile goes on after the end of the run; check the unit of its times"
        scenario = replace(scenario, warnings=(*scenario.warnings, notice))
    if clock == "realtime" and scenario.experiment.load_rate * (speed or 1.0) > FASTEST_LIVE_LOAD:
        advice = (
            "a constant current or power is so large for its node's capacitance that the plant "
            "cannot keep to the clock; use slow motion, or the lockstep or offline clock"
        )
        scenario = replace(scenario, warnings=(*scenario.warnings, advice))
    e = scenario.experiment
    if clock == "offline" and e.ticks is None:
        flags.complain("an offline run needs an end; set a duration")
    if clock == "realtime" and e.switching_frequency:
        flags.complain("the switching model needs the lockstep or the offline clock")
    flags.problems.settle()
    e = replace(e, name=grid or e.name, seed=e.seed if seed is None else seed)
    return replace(scenario, experiment=e), Pace(clock, speed or 1.0)
