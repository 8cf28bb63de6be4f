"""Loading, checking, changing and saving a scenario. docs/scenarios.md describes its keys."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from math import isclose
from pathlib import Path
from typing import Any

import tomli_w

from pnpgrid.agents.config import AgentConfig
from pnpgrid.bus import limits
from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.values.ids import as_name
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.problems import BadKeyError, Problems, pass_on
from pnpgrid.lab.inputs.values.text import read_text
from pnpgrid.lab.inputs.values.units import QuantityError, parse_quantity
from pnpgrid.lab.output.files import replacing
from pnpgrid.lab.output.shown import Block, Shown, cut_short
from pnpgrid.lab.output.wording import counted
from pnpgrid.plant.grid.experiment import DEFAULT_FREQUENCY, Day, Experiment, plant_time
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.wording import list_ids

from .changes import apply_changes
from .damping import check_capacitance
from .events import to_tick
from .grid_reader import GridReader
from .outside import check_features, read_outside
from .plain import plain
from .rounding import rounding_warnings
from .timing import read_timings

FORMAT = 1  # the newest version of the file format that can be read
BUNDLED = Path(__file__).parents[2] / "scenarios"  # the scenarios that come with pnpgrid
DEFAULT_PERIOD = 0.004  # s
DEFAULT_SIGMA = 10.0
MAX_CYCLES = 10_000  # carrier periods in a tick
MAX_SEED = 2**63 - 1


@dataclass(frozen=True, repr=False)
class Scenario(Shown):
    """A checked scenario, which never changes. The function `scenario` returns one."""

    experiment: Experiment  # all that the plant is told
    agents: Mapping[str, AgentConfig]  # all that each agent is told, by its DGU's id
    # The values as the user gave them, with the rows of each table's file in place of its name.
    written: dict[str, Any] = field(compare=False)
    warnings: tuple[str, ...] = ()
    rounding: tuple[str, ...] = ()  # the warnings about times that were rounded to whole ticks

    def replace(self, changes: Mapping[str, Any]) -> "Scenario":
        """Return a changed copy. The keys are as in a sweep: "period", "dgu.3.lt" or "line.*.r".

        A value of None removes its key. Raise BadInputError if the result is not a valid scenario.
        """
        result = with_changes(self.written, changes)
        pass_on(text for text in result.warnings if text not in self.warnings)
        return result

    def to_dict(self) -> dict[str, Any]:
        """Return a copy of the values, shaped like a file. Tables and profiles are included."""
        values: dict[str, Any] = plain(self.written)
        return values

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the scenario as a TOML file, and return its path. An existing file is replaced."""
        with replacing(Path(path)) as partial:
            partial.write_text(toml_text(self.written), encoding="utf-8")
        return Path(path)

    def _blocks(self) -> Iterator[Block]:
        """Yield what is shown of the scenario: a summary, and a table of its events."""
        experiment = self.experiment
        network, period = experiment.network, experiment.period
        counts = {
            "DGU": len(network.dgus),
            "other node": len(network.buses),
            "line": len(network.lines),
            "peer pair": len(network.peers),
        }
        parts = ", ".join(counted(count, noun) for noun, count in counts.items() if count)
        if experiment.ticks is None:
            length = "without end"
        else:
            length = f"for {plant_time(experiment.ticks, period):g} s"
        yield (
            f'Scenario "{experiment.name}": {parts}; {length}, at a period of {period * 1e3:g} ms.'
        )
        rows = [
            (f"{plant_time(event.tick, period):g} s", event.describe())
            for event in experiment.events
            if event.by != "profile"
        ]
        if rows:
            yield from cut_short([("at", "event"), *rows])


def with_duration(scenario: Scenario, duration: float | None) -> Scenario:
    """Return a copy that lasts `duration` seconds, without later events. None means no end."""
    experiment = scenario.experiment
    ticks = None if duration is None else to_tick(duration, experiment.period)
    if ticks is not None and not 0 < ticks <= limits.MAX_TICKS:
        raise BadInputError(f"the duration must be 1 to {limits.MAX_TICKS:,} periods")
    events = tuple(event for event in experiment.events if ticks is None or event.tick <= ticks)
    return replace(scenario, experiment=replace(experiment, ticks=ticks, events=events))


def toml_text(values: Any) -> str:
    """Return a scenario's values as TOML. A key whose value is None is left out."""
    return tomli_w.dumps(_without_none(values))


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return list(map(_without_none, value)) if isinstance(value, list) else value


def from_values(values: Mapping[str, Any], source: str = "the scenario") -> Scenario:
    """Return the scenario that a dict describes, or raise BadInputError with all of its problems.

    The files that it names are looked for in the working folder. `source` names it in the error.
    """
    return parse_scenario(plain(values), Problems(source), Path("grid"))


def with_changes(written: dict[str, Any], changes: Mapping[str, Any]) -> Scenario:
    """Return the scenario whose values are `written`, after changes as in `Scenario.replace`.

    The result's `warnings` include those about the changes. They are not issued here.
    """
    if not isinstance(changes, Mapping):
        raise BadInputError('the changes should be a dict, such as {"line.*.r": 0.2}')
    warnings: list[str] = []
    values = apply_changes(written, plain(changes), warnings.append)
    for key, value in changes.items():
        if value is None:
            _check_removed_key(written, key)
    if "duration" in changes and "event" not in changes:
        values = _without_later_events(values)
    result = from_values(values, "the changed scenario")
    return replace(result, warnings=(*warnings, *result.warnings))


def _check_removed_key(written: dict[str, Any], key: str) -> None:
    """Raise BadKeyError if the key to remove is misspelt, since removing it would do nothing.

    If the scenario lacks the key, the test is to set the key and to read the result.
    """
    if apply_changes(written, {key: None}, lambda _: None) == written:
        try:
            from_values(apply_changes(written, {key: 1}, lambda _: None), "the changed scenario")
        except BadKeyError:
            raise
        except BadInputError:
            pass  # the key exists, and 1 is not a valid value for it


def _without_later_events(values: dict[str, Any]) -> dict[str, Any]:
    """Return the values without the events after the end of the run, as --duration does."""
    try:
        end = parse_quantity(values.get("duration"), "time") * (1 + 1e-9)
        events = [
            event for event in values.get("event", ()) if parse_quantity(event["at"], "time") <= end
        ]
    except (QuantityError, TypeError, KeyError):
        return values  # the run has no end, or `parse_scenario` will report the problem
    return {**values, "event": events}


def bundled_names() -> list[str]:
    """Return the names of the scenarios that come with pnpgrid, in alphabetical order."""
    return sorted(path.stem for path in BUNDLED.glob("*.toml"))


def load_scenario(name: str | Path) -> Scenario:
    """Read a file or a bundled scenario, or raise BadInputError with all of its problems."""
    path = Path(name)
    if str(name) in bundled_names() and not path.is_file():
        path = BUNDLED / f"{name}.toml"
    problems = Problems(str(name))
    try:
        # Text that is pasted from a web page may hold no-break spaces, which TOML refuses.
        values = tomllib.loads(read_text(path, problems).replace("\xa0", " "))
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
    """Check a file's values and return its scenario, or raise BadInputError with all problems.

    `path` gives the default name, and the folder of the files that the scenario names.
    """
    top = Table(values, "", problems)
    if (top.whole("format", 1, 10**6) or FORMAT) > FORMAT:
        raise BadInputError(f"{problems.source} is in a newer format; upgrade pnpgrid to read it")
    valid_period = _read_period(top)
    period = valid_period or DEFAULT_PERIOD
    ticks = _read_ticks(top, valid_period)
    name, sigma = top.name("name"), top.quantity("sigma", "number")
    reader = GridReader(top, path.parent, valid_period)
    network = reader.network()
    timed_events = reader.events(network, period, ticks)
    experiment = Experiment(
        name=name or as_name(path.stem) or "grid",
        sigma=sigma or DEFAULT_SIGMA,
        period=period,
        ticks=ticks,
        network=network,
        events=tuple(event for _, event in timed_events),
        seed=top.whole("seed", 0, MAX_SEED) or 0,
        switching_frequency=(switching := _read_switching_frequency(top, period, network)),
        assumed_frequency=None if switching else top.quantity("switching_frequency", "frequency"),
        day=_read_day(top, reader.logged_day),
        outside=read_outside(top, reader.signal_names, path.parent, period),
        timings=read_timings(top, network),
        from_equilibrium=top.choice("start", ("black", "equilibrium")) == "equilibrium",
    )
    if network.dgus:  # without a DGU, the keys that DGUs inherit would look unknown
        check_capacitance(network, experiment.events, problems)
        for dgu in (network.dgus[j] for j in network.not_plain):
            if fault := experiment.too_fast_loop(dgu):
                problems.add(f'dgu "{dgu.id}"', fault)
        check_features(experiment, top)
        top.finish()
    problems.settle()
    try:
        _ = experiment.start  # this property solves for the initial state
    except BadInputError as error:
        top.complain(f"there is no equilibrium to start from, since {error}")
    problems.settle()
    if experiment.from_equilibrium:
        _warn_of_missing_integrators(reader.agents, problems)
    rounding = tuple(rounding_warnings(network, timed_events, period))
    written = {"name": experiment.name, **reader.written()}
    if experiment.outside:
        written["plant"] = plain(experiment.outside.written)
    return Scenario(
        experiment=experiment,
        agents=reader.agents,
        written=written,
        warnings=(*problems.warnings, *rounding),
        rounding=rounding,
    )


def _warn_of_missing_integrators(agents: Mapping[str, AgentConfig], problems: Problems) -> None:
    """Warn of given gains with k3 = 0. Such a law has no equilibrium at its reference."""
    if ids := [dgu for dgu, agent in agents.items() if agent.gains and not agent.gains.k3]:
        text = f"the gains of DGU {list_ids(ids)} have k3 = 0, so it cannot stay at the equilibrium"
        problems.warn("", f"{text} from which the run starts")


def _read_period(top: Table) -> float | None:
    """Return the period of a tick in seconds, or None if the scenario gives a bad one."""
    if top.get("period") is None:
        return DEFAULT_PERIOD
    return top.quantity("period", "time", usual=(1e-6, 0.99))


def _read_ticks(top: Table, period: float | None) -> int | None:
    """Return the duration in ticks, or None if the run has no end or the period is unknown."""
    if top.is_word("duration", "forever"):
        return None
    duration = top.quantity("duration", "time")
    if not (duration and period):
        return None
    ticks = max(1, to_tick(duration, period))
    if ticks > limits.MAX_TICKS:
        top.reject("duration", f"is more than {limits.MAX_TICKS:,} periods")
    return ticks


def _read_day(top: Table, logged: Day | None) -> Day | None:
    """Return the time of day to show. By default it is `logged`, that of the profiles."""
    table = top.table("day", '{ start = "6 h" }')
    if table is None:
        return logged
    default = logged or Day(0.0, top.quantity("profile_speed", "number") or 1.0)
    start, speed = table.quantity("start", "time", zero=True), table.quantity("speed", "number")
    table.finish()
    return Day(default.start if start is None else start, speed or default.speed)


def _read_switching_frequency(top: Table, period: float, network: Network) -> float | None:
    """Return the carrier frequency of the switching model in Hz, or None for the averaged model."""
    frequency = top.quantity("switching_frequency", "frequency")
    if top.choice("model", ("averaged", "switching")) != "switching":
        if frequency and not any(dgu.hardware.inner_loop for dgu in network.dgus):
            top.problems.warn("", 'switching_frequency is unused without model = "switching"')
        return None
    frequency = frequency or DEFAULT_FREQUENCY
    cycles = period * frequency
    if not isclose(cycles, round(cycles), rel_tol=1e-9) or cycles > MAX_CYCLES:
        top.complain(
            f"the period holds {cycles:g} periods of the switching_frequency; "
            f"it must hold a whole number of them, up to {MAX_CYCLES:,}"
        )
    return frequency
