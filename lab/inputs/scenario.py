"""Scenario files. docs/scenarios.md is the reference."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import isclose
from pathlib import Path
from typing import Any

from ...agents.config import AgentConfig
from ...bus import limits
from ...bus.errors import BadInputError
from ...plant.grid.experiment import Experiment
from .damping import check_capacitance
from .events import to_tick
from .fields import Problems, Table, as_name
from .grid_reader import GridReader
from .rounding import rounding_warnings
from .text import read_text

FORMAT = 1
BUNDLED = Path(__file__).parent.parent / "scenarios"
DEFAULT_PERIOD = 0.004
DEFAULT_SIGMA = 10.0
DEFAULT_SWITCHING = 1e4
MOST_CYCLES = 10_000  # carrier periods in a tick
MAX_SEED = 2**63 - 1


@dataclass(frozen=True)
class Scenario:
    experiment: Experiment  # for the plant
    agents: Mapping[str, AgentConfig]  # for the agents, each its own
    warnings: tuple[str, ...] = ()
    rounding: tuple[str, ...] = ()  # those of them that say what whole ticks have changed

    def lasting(self, duration: float | None) -> "Scenario":
        """The same scenario with another duration (None: open-ended), less any later events."""
        e = self.experiment
        ticks = None if duration is None else to_tick(duration, e.period)
        if ticks is not None and not 0 < ticks <= limits.MAX_TICKS:
            raise BadInputError(f"the duration must be 1 to {limits.MAX_TICKS:,} periods")
        events = tuple(event for event in e.events if ticks is None or event.tick <= ticks)
        return replace(self, experiment=replace(e, ticks=ticks, events=events))


def bundled_names() -> list[str]:
    return sorted(path.stem for path in BUNDLED.glob("*.toml"))


def load_scenario(name: str | Path) -> Scenario:
    """Read a file or a bundled scenario, or raise BadInputError with all of its problems."""
    path = Path(name)
    if str(name) in bundled_names() and not path.is_file():
        path = BUNDLED / f"{name}.toml"
    problems = Problems(str(name))
    try:
        values = tomllib.loads(
            read_text(path, problems).replace("\xa0", " ")
        )  # as pasted from a page
    except BadInputError as error:
        hint = f"; the bundled scenarios are {', '.join(bundled_names())}"
        raise BadInputError(f"{error}{'' if path.suffix else hint}") from None
    except (ValueError, RecursionError) as error:
        raise BadInputError(
            f"{name} is not valid TOML: {error}\n  "
            'Texts and quantities with a unit go in straight quotes, as in lt = "1.8 mH".'
        ) from None
    return parse_scenario(values, problems, path)


def parse_scenario(values: Mapping[str, Any], problems: Problems, path: Path) -> Scenario:
    """`path` gives the default name, and the folder of the files that the scenario names."""
    top = Table(values, "", problems)
    if (top.whole("format", 1, 10**6) or FORMAT) > FORMAT:
        raise BadInputError(f"{problems.source} is in a newer format; upgrade pnpgrid to read it")
    written = top.quantity("period", "time", usual=(1e-6, 0.99))
    period, valid = written or DEFAULT_PERIOD, bool(written) or top.get("period") is None
    forever = top.is_word("duration", "forever")
    duration = None if forever else top.quantity("duration", "time")
    ticks = max(1, to_tick(duration, period)) if duration and valid else None
    if ticks and ticks > limits.MAX_TICKS:
        top.reject("duration", f"is more than {limits.MAX_TICKS:,} periods")
    name, sigma = top.name("name"), top.quantity("sigma", "number")
    reader = GridReader(top, path.parent, period if valid else None)
    timed = reader.events(network := reader.network(), period, ticks)
    experiment = Experiment(
        name=name or as_name(path.stem) or "grid",
        sigma=sigma or DEFAULT_SIGMA,
        period=period,
        ticks=ticks,
        network=network,
        events=tuple(event for _, event in timed),
        seed=top.whole("seed", 0, MAX_SEED) or 0,
        switching_frequency=_switching_frequency(top, period),
        from_equilibrium=top.choice("start", ("black", "equilibrium")) == "equilibrium",
    )
    if network.dgus:  # or the keys that DGUs inherit would look unknown
        check_capacitance(network, experiment.events, problems)
        top.finish()
    problems.settle()
    try:
        _ = experiment.start
    except BadInputError as error:
        top.complain(f"there is no equilibrium to start from, since {error}")
    problems.settle()
    rounding = tuple(rounding_warnings(network, timed, period))
    return Scenario(experiment, reader.agents, (*problems.warnings, *rounding), rounding)


def _switching_frequency(top: Table, period: float) -> float | None:
    frequency = top.quantity("switching_frequency", "frequency")
    if top.choice("model", ("averaged", "switching")) != "switching":
        if frequency:
            top.problems.warn("", 'switching_frequency is unused without model = "switching"')
        return None
    cycles = period * (frequency := frequency or DEFAULT_SWITCHING)
    if not isclose(cycles, round(cycles), rel_tol=1e-9) or cycles > MOST_CYCLES:
        top.complain(
            f"the period holds {cycles:g} periods of the switching_frequency; "
            f"it must hold a whole number of them, up to {MOST_CYCLES:,}"
        )
    return frequency
