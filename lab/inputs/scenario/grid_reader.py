"""The DGUs, buses, lines, profiles and events of a scenario."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from pnpgrid.agents.config import AgentConfig, default_max_age
from pnpgrid.bus import limits
from pnpgrid.lab.inputs.tables.profiles import read_profile_file, read_wide_file
from pnpgrid.lab.inputs.tables.sheets import read_sheet
from pnpgrid.lab.inputs.values.ids import as_name
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.plain import plain
from pnpgrid.plant.grid.link import CLEAR
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Bus, Dgu, Line
from pnpgrid.plant.grid.sharing import lonely_warning
from pnpgrid.plant.grid.wording import list_ids

from .agent import read_agent, read_class
from .events import Playback, read_event, read_profile, try_events
from .parts import line_values, read_link, read_load, read_noise, read_pair
from .peers import along_lines, read_peers
from .rounding import Timed

_USUAL_C = (1e-9, 0.099)


class GridReader:
    def __init__(self, top: Table, folder: Path, period: float | None) -> None:
        """`period` is None if the scenario's is wrong."""
        self.agents: dict[str, AgentConfig] = {}
        self._top = top
        self._read: dict[str, list[Table]] = {}  # the tables of each list, wherever they stood
        self._folder = folder
        self._period = period
        self._ids: set[str] = set()
        self._profiles: dict[str, list[Table]] = {}
        self._moved_loads: dict[str, dict[str, float]] = {}  # from a file of buses to their DGUs
        self._playback: dict[str, Playback] = {}
        self._events_left = limits.MAX_EVENTS
        self._c = top.quantity("c", "capacitance", zero=True, usual=_USUAL_C) or 0.0

    def network(self) -> Network:
        top, before = self._top, len(self._top.problems.found)
        tables = self._tables(top, "dgu", limits.MAX_DGUS)
        if not tables and len(top.problems.found) == before:
            top.complain("there is no DGU; add a [[dgu]] table with id, rt, lt, ct and vref")
        self._read = {"dgu": tables, "bus": []}
        dgus = {dgu.id: dgu for dgu in map(self._dgu, tables)}
        before = len(top.problems.found)
        tables = self._tables(top, "bus", limits.MAX_DGUS)
        readable = bool(dgus) and len(top.problems.found) == before
        buses = [self._bus(table) for table in self._without_dgus(tables, dgus)]
        rows = [(table, self._line(table)) for table in self._tables(top, "line", limits.MAX_LINES)]
        lines = [(table, line) for table, line in rows if line]
        self._read["line"] = [table for table, _ in rows]
        if top.truth("junctions", default=False):
            buses += self._junctions([line for _, line in lines])
        for table, line in lines if readable else ():
            for end in set(line.between) - self._ids:
                hint = ", nor such a bus; junctions = true at the top lets lines create theirs"
                plain = not (buses or isinstance(top.get("line"), str))
                known = f"(the DGUs are {list_ids(dgus)})"
                table.complain(f'there is no DGU "{end}" {known}{"" if plain else hint}')
        if len(dgus) + len(buses) > limits.MAX_DGUS:
            self._too_many(top, "bus")
        network = Network(tuple(dgus.values()), (), tuple(buses))
        self._wide_profile(network)
        network = self._finished(network, [w for _, w in lines if self._ids.issuperset(w.between)])
        return self._with_peers(network) if network.dgus else network

    def written(self) -> dict[str, Any]:
        """The scenario's values as they were given, with all tables that it names put in place."""
        values = {key: x for key, x in self._top.values.items() if key != "profile"}
        values |= {key: [dict(t.values) for t in tables] for key, tables in self._read.items()}
        for node in (*values["dgu"], *values["bus"]):
            if rows := self._profiles.get(name := as_name(node["id"]) or ""):
                node["profile"] = [row.values for row in rows]
            if name in self._moved_loads:
                node["load"] = self._moved_loads[name]
        for part in (values, *values["dgu"]):
            for key in part.keys() & {"controller", "layer"}:
                part[key] = read_class(Table(part, "", self._top.problems), key, self._folder)
        return {key: plain(value) for key, value in values.items() if value != []}

    def _with_peers(self, network: Network) -> Network:
        top = self._top
        if top.is_word("peer", "lines"):
            tables = [Table({"between": x}, "peer", top.problems) for x in along_lines(network)]
        elif isinstance(top.get("peer"), str):
            top.reject("peer", 'should be "lines", or tables that each start with [[peer]]')
            tables = []
        else:
            tables = self._tables(top, "peer", limits.MAX_LINES)
        self._read["peer"] = tables
        network = replace(network, peers=read_peers(top, tables, network))
        if text := lonely_warning(network):
            top.problems.warn("", f'{text}; add [[peer]] tables, or peer = "lines"')
        return network

    def events(self, network: Network, period: float, ticks: int | None) -> list[Timed]:
        tables = self._tables(self._top, "event", self._events_left)
        if not network.dgus:
            return []
        events = [
            event
            for node, rows in self._profiles.items()
            for event in read_profile(rows, node, network, period, self._playback[node])
        ]
        self._read["event"] = tables
        listed = [(table, timed) for table in tables if (timed := read_event(table, period, ticks))]
        listed.sort(key=lambda item: item[1][1].tick)
        try_events(((table, event) for table, (_, event) in listed), network)
        return sorted([*events, *(timed for _, timed in listed)], key=lambda timed: timed[1].tick)

    def _finished(self, network: Network, lines: list[Line]) -> Network:
        if not network.dgus:
            return network
        seen = set()
        for line in lines:
            if (ends := frozenset(line.between)) in seen:
                text = f"two lines run in parallel between {list_ids(line.between)}"
                self._top.problems.warn("", text)
            seen.add(ends)
        return Network(
            tuple(replace(dgu, load=network.with_knee(dgu.id, dgu.load)) for dgu in network.dgus),
            tuple(lines),
            tuple(replace(bus, load=network.with_knee(bus.id, bus.load)) for bus in network.buses),
        )

    def _tables(self, owner: Table, key: str, most: int) -> list[Table]:
        """An array of tables, or the rows of the file that stands in its place."""
        value, problems = owner.get(key), owner.problems
        place = f"{owner.place}, {key}".removeprefix(", ")
        tables: list[Table] = []
        if isinstance(value, str) and key == "profile":
            tables = read_profile_file(self._folder, value, most, problems)
        elif isinstance(value, str) and key != "event":
            tables = read_sheet(self._folder, value, key, most, problems)
        elif isinstance(value, list) and all(isinstance(item, dict) for item in value):
            items = enumerate(value[: most + 1], 1)
            tables = [Table(item, f"{place} {number}", problems) for number, item in items]
        elif value is not None:
            owner.complain(f"{key} should be tables that each start with [[{key}]], or a CSV file")
        if len(tables) > most:
            self._too_many(owner, key)
        return tables

    def _too_many(self, owner: Table, key: str) -> None:
        owner.complain(
            f"{key} has too many entries: the limits are {limits.MAX_DGUS:,} DGUs and buses, "
            f"{limits.MAX_LINES:,} lines and {limits.MAX_EVENTS:,} events and profile rows"
        )
        owner.problems.settle()

    def _node_id(self, table: Table, what: str) -> str:
        name = table.name("id", required=True)
        if name and table.place.startswith(f"{what} ") and " row " not in table.place:
            table.place = f'{what} "{name}"'
        if name in self._ids:
            table.complain(f'the id "{name}" is used twice')
        name = name or table.place
        self._ids.add(name)
        table.parent = self._top
        speed = table.inherit("profile_speed").quantity("profile_speed", "number")
        scale = table.inherit("profile_scale").quantity("profile_scale", "number", signed=True)
        self._playback[name] = Playback(speed or 1.0, 1.0 if scale is None else scale)
        if rows := self._tables(table, "profile", self._events_left):
            self._profiles[name] = rows
            self._events_left -= len(rows)
        return name

    def _wide_profile(self, network: Network) -> None:
        top, source = self._top, self._top.get("profile")
        if source is not None and not isinstance(source, str):
            top.reject("profile", "should be a file with a column for each node")
        elif source and network.dgus:
            ids, most = network.node_index, self._events_left
            for node, rows in read_wide_file(self._folder, source, ids, most, top.problems).items():
                if self._profiles.setdefault(node, rows) is not rows:
                    top.complain(f'"{node}" has a profile of its own, and a column in {source}')
                self._events_left -= len(rows)
            if self._events_left < 0:
                self._too_many(top, "profile")

    def _dgu(self, table: Table) -> Dgu:
        name, period = self._node_id(table, "dgu"), self._period
        config = read_agent(table, name, self._folder)
        if config.max_age is None and not config.measure_age:
            config = replace(config, max_age=default_max_age(period or 0.0))
        elif config.max_age and period and config.max_age < 1.999999 * period:
            least = f"{2 * period * 1e3:g} ms"
            table.inherit("max_age").reject("max_age", f"must be at least two periods, {least}")
        self.agents[name] = config
        link = read_link(table.inherit("link"))
        dgu = Dgu(
            name,
            config.hardware,
            config.vref,
            load=read_load(table),
            plugged=table.truth("plugged", default=True),
            link=None if link == CLEAR else link,
            noise=read_noise(table.inherit("noise")),
            droop=config.droop,
            layer=bool(config.layer),
            sharing=table.inherit("sharing").truth("sharing", default=False),
            i_trip=table.inherit("i_trip").quantity("i_trip", "current"),
        )
        if dgu.sharing and table.inherit("rating").get("rating") is None:
            table.complain("sharing needs a rating: the current that this DGU may carry")
        table.finish()
        return dgu

    def _without_dgus(self, tables: list[Table], dgus: dict[str, Dgu]) -> list[Table]:
        """A file of buses may list the DGUs' nodes too. Their loads then go to those DGUs."""
        if not isinstance(self._top.get("bus"), str):
            return tables
        own = [(table, name) for table in tables if (name := as_name(table.get("id"))) in dgus]
        for table, name in own:
            if (load := _bus_load(table)) != Load():
                if dgus[name].load != Load():
                    table.complain(f'DGU "{name}" has a load already; give it in one place only')
                dgus[name] = replace(dgus[name], load=load)
                self._moved_loads[name] = {key: x for key, x in vars(load).items() if x}
            if table.quantity("c", "capacitance", zero=True):
                text = "c is left out at a DGU's node, whose capacitance is its ct"
                table.problems.warn(str(self._top.get("bus")), text)
        return [table for table in tables if as_name(table.get("id")) not in dgus]

    def _bus(self, table: Table) -> Bus:
        name = self._node_id(table, "bus")
        self._read["bus"].append(table)
        c = table.quantity("c", "capacitance", zero=True, usual=_USUAL_C)
        bus = Bus(name, self._c if c is None else c, _bus_load(table))
        table.finish()
        return bus

    def _line(self, table: Table) -> Line | None:
        between = read_pair(table)
        line = line_values(table, between or ("", ""))
        table.finish()
        return line if between else None

    def _junctions(self, lines: list[Line]) -> list[Bus]:
        ends = Counter(end for line in lines for end in line.between if end not in self._ids)
        if loose := [end for end, count in ends.items() if count == 1]:
            text = f"only one line reaches the junction {list_ids(loose)}; is that id misspelt?"
            self._top.problems.warn("", text)
        tables = (Table({"id": end}, "a junction", self._top.problems) for end in ends)
        return [self._bus(table) for table in tables]


def _bus_load(table: Table) -> Load:
    """A table of buses may have their generation in a column of its own."""
    load = read_load(table)
    return replace(load, p=load.p - (table.quantity("generation", "power", zero=True) or 0.0))
