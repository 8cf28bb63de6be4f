"""Scenario files. docs/scenarios.md is the reference."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import isclose
from pathlib import Path
from typing import Any

from ...agents.config import AgentConfig, default_max_age
from ...bus import limits
from ...bus.errors import BadInputError
from ...plant.grid.converter import Converter
from ...plant.grid.experiment import Experiment
from ...plant.grid.link import CLEAR
from ...plant.grid.network import Network, list_ids
from ...plant.grid.parts import Bus, Dgu, Line
from .agent import read_agent
from .events import read_event, read_profile, to_tick
from .fields import Problems, Table, as_name
from .parts import line_values, read_link, read_load, read_noise, read_pair
from .rounding import Timed, rounding_warnings
from .sheets import read_sheet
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
    reader = _Reader(top, path.parent)
    period = reader.period
    forever = top.is_word("duration", "forever")
    duration = None if forever else top.quantity("duration", "time")
    ticks = max(1, to_tick(duration, period)) if duration and reader.period_is_valid else None
    if ticks and ticks > limits.MAX_TICKS:
        top.reject("duration", f"is more than {limits.MAX_TICKS:,} periods")
    name, sigma = top.name("name"), top.quantity("sigma", "number")
    timed = reader.events(network := reader.network(), ticks)
    experiment = Experiment(
        name=name or as_name(path.stem) or "grid",
        sigma=sigma or DEFAULT_SIGMA,
        period=period,
        ticks=ticks,
        network=network,
        events=tuple(event for _, event in timed),
        seed=top.whole("seed", 0, MAX_SEED) or 0,
        switching_frequency=reader.switching_frequency(),
    )
    if network.dgus:  # or the keys that DGUs inherit would look unknown
        top.finish()
    problems.settle()
    rounding = tuple(rounding_warnings(network, timed, period))
    return Scenario(experiment, reader.agents, (*problems.warnings, *rounding), rounding)


class _Reader:
    def __init__(self, top: Table, folder: Path) -> None:
        period = top.quantity("period", "time", usual=(1e-6, 0.99))
        self.period = period or DEFAULT_PERIOD
        self.period_is_valid = bool(period) or top.get("period") is None
        self.agents: dict[str, AgentConfig] = {}
        self._top = top
        self._folder = folder
        self._ids: set[str] = set()
        self._profiles: dict[str, list[Table]] = {}
        self._events_left = limits.MAX_EVENTS

    def network(self) -> Network:
        top, before = self._top, len(self._top.problems.found)
        tables = self._tables(top, "dgu", limits.MAX_DGUS)
        if not tables and len(top.problems.found) == before:
            top.complain("there is no DGU; add a [[dgu]] table with id, rt, lt, ct and vref")
        dgus = [self._dgu(table) for table in tables]
        buses = [
            self._bus(table) for table in self._tables(top, "bus", limits.MAX_DGUS - len(dgus))
        ]
        network = Network(tuple(dgus), (), tuple(buses))
        lines = [
            self._line(table, network) for table in self._tables(top, "line", limits.MAX_LINES)
        ]
        if not dgus:
            return network
        for node in [node for node in network.nodes if node.load.nonlinear]:
            try:
                network.loaded(node.id, node.load)
            except BadInputError as error:
                top.complain(str(error))
        seen = set()
        for line in filter(None, lines):
            if (ends := frozenset(line.between)) in seen:
                top.problems.warn("", f"two lines run in parallel between {list_ids(line.between)}")
            seen.add(ends)
        return Network(
            tuple(replace(dgu, load=network.with_knee(dgu.id, dgu.load)) for dgu in dgus),
            tuple(filter(None, lines)),
            tuple(replace(bus, load=network.with_knee(bus.id, bus.load)) for bus in buses),
        )

    def events(self, network: Network, ticks: int | None) -> list[Timed]:
        tables = self._tables(self._top, "event", self._events_left)
        if not network.dgus:
            return []
        events = [
            event
            for node, rows in self._profiles.items()
            for event in read_profile(rows, node, network, self.period)
        ]
        events += filter(None, (read_event(t, network, self.period, ticks) for t in tables))
        return sorted(events, key=lambda timed: timed[1].tick)

    def switching_frequency(self) -> float | None:
        top = self._top
        frequency = top.quantity("switching_frequency", "frequency")
        if top.choice("model", ("averaged", "switching")) != "switching":
            if frequency:
                top.problems.warn("", 'switching_frequency is unused without model = "switching"')
            return None
        cycles = self.period * (frequency := frequency or DEFAULT_SWITCHING)
        if not isclose(cycles, round(cycles), rel_tol=1e-9) or cycles > MOST_CYCLES:
            top.complain(
                f"the period holds {cycles:g} periods of the switching_frequency; "
                f"it must hold a whole number of them, up to {MOST_CYCLES:,}"
            )
        return frequency

    def _tables(self, owner: Table, key: str, most: int) -> list[Table]:
        """An array of tables, or the rows of the CSV file that stands in its place."""
        value, problems = owner.get(key), owner.problems
        place = f"{owner.place}, {key}".removeprefix(", ")
        tables: list[Table] = []
        if isinstance(value, str) and key != "event":
            tables = read_sheet(self._folder / value, key, most, problems)
        elif isinstance(value, list) and all(isinstance(item, dict) for item in value):
            items = enumerate(value[: most + 1], 1)
            tables = [Table(item, f"{place} {number}", problems) for number, item in items]
        elif value is not None:
            owner.complain(f"{key} should be tables that each start with [[{key}]], or a CSV file")
        if len(tables) > most:
            owner.complain(
                f"{key} has too many entries: the limits are {limits.MAX_DGUS:,} DGUs and buses, "
                f"{limits.MAX_LINES:,} lines and {limits.MAX_EVENTS:,} events and profile rows"
            )
            problems.settle()
        return tables

    def _node_id(self, table: Table, what: str) -> str:
        name = table.name("id", required=True)
        if name and table.place.startswith(f"{what} ") and " row " not in table.place:
            table.place = f'{what} "{name}"'
        if name in self._ids:
            table.complain(f'the id "{name}" is used twice')
        name = name or table.place
        self._ids.add(name)
        if rows := self._tables(table, "profile", self._events_left):
            self._profiles[name] = rows
            self._events_left -= len(rows)
        return name

    def _dgu(self, table: Table) -> Dgu:
        name = self._node_id(table, "dgu")
        table.parent = self._top
        config = read_agent(table, name, self._folder)
        if config.max_age is None and not config.measure_age:
            config = replace(config, max_age=default_max_age(self.period))
        elif config.max_age and self.period_is_valid and config.max_age < 1.999999 * self.period:
            least = f"{2 * self.period * 1e3:g} ms"
            table.inherit("max_age").reject("max_age", f"must be at least two periods, {least}")
        self.agents[name] = config
        link = read_link(table.inherit("link"))
        dgu = Dgu(
            name,
            Converter(*config.filter, config.vdc),
            config.vref,
            load=read_load(table),
            plugged=table.truth("plugged", default=True),
            link=None if link == CLEAR else link,
            noise=read_noise(table.inherit("noise")),
        )
        table.finish()
        return dgu

    def _bus(self, table: Table) -> Bus:
        name = self._node_id(table, "bus")
        c = table.quantity("c", "capacitance", zero=True, usual=(1e-9, 0.099))
        bus = Bus(name, c or 0.0, read_load(table))
        table.finish()
        return bus

    def _line(self, table: Table, network: Network) -> Line | None:
        between = read_pair(table)
        line = line_values(table, between or ("", ""))
        table.finish()
        unknown = [end for end in between or () if end not in network.node_index]
        for end in unknown if network.dgus else ():
            table.complain(f'there is no DGU "{end}" (the DGUs are {list_ids(network.dgu_index)})')
        return line if between and not unknown else None
