"""Scenario files. docs/scenarios.md is the reference."""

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
from pnpgrid.lab.inputs.values.plain import plain
from pnpgrid.lab.inputs.values.problems import BadKeyError, Problems, pass_on
from pnpgrid.lab.inputs.values.text import read_text
from pnpgrid.lab.inputs.values.units import QuantityError, parse_quantity
from pnpgrid.lab.output.files import replacing
from pnpgrid.lab.output.shown import Block, Shown, cut_short
from pnpgrid.lab.output.wording import counted
from pnpgrid.plant.grid.experiment import Experiment, plant_time

from .changes import changed
from .damping import check_capacitance
from .events import to_tick
from .grid_reader import GridReader
from .rounding import rounding_warnings

FORMAT = 1
BUNDLED = Path(__file__).parents[2] / "scenarios"
DEFAULT_PERIOD = 0.004
DEFAULT_SIGMA = 10.0
DEFAULT_SWITCHING = 1e4
MOST_CYCLES = 10_000  # carrier periods in a tick
MAX_SEED = 2**63 - 1


@dataclass(frozen=True, repr=False)
class Scenario(Shown):
    """A checked scenario. Get one from `scenario`; it never changes."""

    experiment: Experiment  # for the plant
    agents: Mapping[str, AgentConfig]  # for the agents, each its own
    written: dict[str, Any] = field(compare=False)  # as given, with its tables put in place
    warnings: tuple[str, ...] = ()
    rounding: tuple[str, ...] = ()  # those of them that say what whole ticks have changed

    def replace(self, changes: Mapping[str, Any]) -> "Scenario":
        """A changed copy. Keys are a sweep's, such as "period", "dgu.3.lt" or "line.*.r".

        A value of None removes its key. Raises BadInputError if the result is no scenario.
        """
        result = with_changes(self.written, changes)
        pass_on(text for text in result.warnings if text not in self.warnings)
        return result

    def to_dict(self) -> dict[str, Any]:
        """Its values, shaped like a file. Tables and profiles are included."""
        values: dict[str, Any] = plain(self.written)
        return values

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write it as a TOML file, which takes the place of any that is there."""
        with replacing(Path(path)) as partial:
            partial.write_text(toml_text(self.written), encoding="utf-8")
        return Path(path)

    def _blocks(self) -> Iterator[Block]:
        e, (buses, dgus, lines) = self.experiment, self.experiment.network.shape
        parts = {"DGU": dgus, "other node": buses, "line": lines, "peer pair": len(e.network.peers)}
        length = "without end" if e.ticks is None else f"for {plant_time(e.ticks, e.period):g} s"
        listed = ", ".join(counted(count, noun) for noun, count in parts.items() if count)
        yield f'Scenario "{e.name}": {listed}; {length}, at a period of {e.period * 1e3:g} ms.'
        if events := [event for event in e.events if event.by != "profile"]:
            rows = [(f"{plant_time(x.tick, e.period):g} s", x.describe()) for x in events]
            yield from cut_short([("at", "event"), *rows])


def lasting(scenario: Scenario, duration: float | None) -> Scenario:
    """The same scenario with another duration (None: open-ended), less any later events."""
    e = scenario.experiment
    ticks = None if duration is None else to_tick(duration, e.period)
    if ticks is not None and not 0 < ticks <= limits.MAX_TICKS:
        raise BadInputError(f"the duration must be 1 to {limits.MAX_TICKS:,} periods")
    events = tuple(event for event in e.events if ticks is None or event.tick <= ticks)
    return replace(scenario, experiment=replace(e, ticks=ticks, events=events))


def toml_text(values: Any) -> str:
    def present(x: Any) -> Any:
        if isinstance(x, dict):
            return {key: present(item) for key, item in x.items() if item is not None}
        return list(map(present, x)) if isinstance(x, list) else x

    return tomli_w.dumps(present(values))


def from_values(values: Mapping[str, Any], source: str = "the scenario") -> Scenario:
    """The files that it names are looked for in the working folder."""
    return parse_scenario(plain(values), Problems(source), Path("grid"))


def with_changes(written: dict[str, Any], changes: Mapping[str, Any]) -> Scenario:
    if not isinstance(changes, Mapping):
        raise BadInputError('the changes should be a dict, such as {"line.*.r": 0.2}')
    said: list[str] = []
    values = changed(written, plain(changes), said.append)
    for key in [key for key, value in changes.items() if value is None]:
        _try_key(written, key)
    if "duration" in changes and "event" not in changes:
        values = _without_later_events(values)
    result = from_values(values, "the changed scenario")
    return replace(result, warnings=(*said, *result.warnings))


def _try_key(written: dict[str, Any], key: str) -> None:
    """Removing a misspelt key would do nothing. Raises BadKeyError, as setting it would."""
    if changed(written, {key: None}, lambda _: None) == written:
        try:
            from_values(changed(written, {key: 1}, lambda _: None), "the changed scenario")
        except BadKeyError:
            raise
        except BadInputError:
            pass


def _without_later_events(values: dict[str, Any]) -> dict[str, Any]:
    """As with --duration, a shorter run leaves out what would come after its end."""
    try:
        end = parse_quantity(values.get("duration"), "time") * (1 + 1e-9)
        events = [e for e in values.get("event", ()) if parse_quantity(e["at"], "time") <= end]
    except (QuantityError, TypeError, KeyError):
        return values
    return {**values, "event": events}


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
    given = top.quantity("period", "time", usual=(1e-6, 0.99))
    period, valid = given or DEFAULT_PERIOD, bool(given) or top.get("period") is None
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
    written = {"name": experiment.name, **reader.written()}
    return Scenario(experiment, reader.agents, written, (*problems.warnings, *rounding), rounding)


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
