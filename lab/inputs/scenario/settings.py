"""Applying the flags that say how to run a scenario: clock, speed, duration, name and seed."""

from collections.abc import Callable
from dataclasses import replace

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.plant.core import CLOCKS, Pace
from pnpgrid.plant.emulator.backend import seconds_for_a_step
from pnpgrid.plant.grid.capacitance import FASTEST_LIVE_LOAD
from pnpgrid.plant.grid.experiment import Experiment

from .scenario import MAX_SEED, Scenario, with_duration

_BUSY_SHARE = 0.5  # of a period, which the plant may spend on its circuit
_MIN_SPEED, _MAX_SPEED = 1e-4, 1e3  # seconds of plant time for each second of real time


def read_run_settings(
    load: Callable[[], Scenario], flags: Table, clocks: tuple[str, ...] = CLOCKS
) -> tuple[Scenario, Pace]:
    """Return the scenario as the flags change it, and the clock and speed at which to run it.

    `load` returns the scenario, and `clocks` are the clocks that the user may choose. One
    BadInputError lists the problems of both the flags and the scenario.
    """
    pace = _read_pace(flags, clocks)
    forever = flags.is_word("duration", "forever")
    duration = None if forever else flags.quantity("duration", "time")
    grid, seed = flags.name("grid"), flags.whole("seed", 0, MAX_SEED)
    scenario = _load_or_list_all_problems(load, flags)

    if forever or duration:
        scenario = with_duration(scenario, duration)
    elif _has_event_after_end(scenario.experiment):  # only a load profile can have such events
        warning = "a load profile goes on after the end of the run; check the unit of its times"
        scenario = replace(scenario, warnings=(*scenario.warnings, warning))
    experiment = scenario.experiment
    if pace.clock == "realtime" and experiment.load_rate * pace.speed > FASTEST_LIVE_LOAD:
        warning = (
            "a constant current or power is so large for its node's capacitance that the plant "
            "cannot keep to the clock; use slow motion, or the lockstep or offline clock"
        )
        scenario = replace(scenario, warnings=(*scenario.warnings, warning))
    if pace.clock == "offline" and experiment.ticks is None:
        flags.complain("an offline run needs an end; set a duration")
    if experiment.keeps_own_time and pace != Pace("realtime"):
        flags.complain(
            "a plant over UDP keeps its own time, so it needs the realtime clock at speed 1"
        )
    if pace.clock != "offline" and experiment.timings:
        flags.complain("this scenario repeats a recorded timing, which needs the offline clock")
    if problem := experiment.beyond_timing():
        flags.complain(problem)
    flags.problems.settle()
    if pace.clock == "realtime" and experiment.switching_frequency:
        _check_switching_keeps_up(experiment, pace.speed)
    experiment = replace(
        experiment, name=grid or experiment.name, seed=experiment.seed if seed is None else seed
    )
    return replace(scenario, experiment=experiment), pace


def _check_switching_keeps_up(experiment: Experiment, speed: float) -> None:
    """Raise BadInputError unless this machine steps the switching model in half its periods."""
    most = _BUSY_SHARE * experiment.period / seconds_for_a_step(experiment)
    if speed > most:
        raise BadInputError(
            "on this machine the switching model cannot keep up with the realtime clock; use "
            f"--speed {float(f'{0.8 * most:.1g}'):g}, or the lockstep or the offline clock"
        )


def _read_pace(flags: Table, clocks: tuple[str, ...]) -> Pace:
    """Read the clock and the speed, and check that the other flags suit that clock."""
    clock = flags.choice("clock", clocks) or "realtime"
    speed = flags.quantity("speed", "number") or 1.0
    if clock != "realtime" and speed != 1:
        flags.reject("speed", f"is for the realtime clock; {clock} runs as fast as it can")
    elif not _MIN_SPEED <= speed <= _MAX_SPEED:
        flags.reject("speed", f"should be from {_MIN_SPEED:g} to {_MAX_SPEED:g}")
    if clock == "offline" and (flags.get("broker") or flags.get("ui")):
        flags.complain("the offline clock has no broker, and so no dashboard; choose another clock")
    return Pace(clock, speed)


def _load_or_list_all_problems(load: Callable[[], Scenario], flags: Table) -> Scenario:
    """Return the scenario. If it has problems, the error also lists the problems of the flags."""
    try:
        return load()
    except BadInputError as in_scenario:
        try:
            flags.problems.settle()
        except BadInputError as in_flags:
            raise BadInputError(f"{in_flags}\n{in_scenario}") from None
        raise


def _has_event_after_end(experiment: Experiment) -> bool:
    end = experiment.ticks
    return any(event.tick > end for event in experiment.events) if end else False
