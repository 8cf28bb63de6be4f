"""Reading the DGUs, buses, lines, peers, load profiles and events of a scenario."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pnpgrid.agents.config import AgentConfig, default_max_age
from pnpgrid.bus import limits
from pnpgrid.lab.inputs.profiles.loads import NO_NODE
from pnpgrid.lab.inputs.profiles.reading import read_log
from pnpgrid.lab.inputs.tables.grid_tables import read_grid_table
from pnpgrid.lab.inputs.values.ids import as_name
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.plant.grid.events import SetLoad
from pnpgrid.plant.grid.experiment import Day
from pnpgrid.plant.grid.link import CLEAR
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.outside import DRIVEN_ROLES, LOAD_ROLES, MEASURED_ROLES
from pnpgrid.plant.grid.parts import Bus, Dgu, Line
from pnpgrid.plant.grid.sharing import lonely_warning
from pnpgrid.plant.grid.wording import list_ids

from .agent import read_agent, read_class
from .events import Playback, read_event, read_profile, read_pv_profile, try_events
from .hardware import owner_of
from .outside import read_signal_names
from .parts import line_values, read_link, read_load, read_noise, read_pair
from .peers import along_lines, read_peers
from .plain import plain
from .rounding import Timed

_USUAL_CAPACITANCE = (1e-9, 0.099)  # F, at a bus
_MIN_AGE_IN_PERIODS = 1.999999  # two periods, with room for a rounding error


class GridReader:
    """Reads the grid and its events from the top table of a scenario.

    Call `network` first, then `events`, and then `written` if there was no problem. Each problem is
    recorded in the top table, and the reading goes on with a placeholder.
    """

    def __init__(self, top: Table, folder: Path, period: float | None) -> None:
        """Look for files in `folder`. `period` is in seconds, or None if the scenario's is bad."""
        self.agents: dict[str, AgentConfig] = {}  # by the id of their DGU; `network` fills it
        self.signal_names: dict[str, dict[str, str]] = {}  # of an outside plant, by node and role
        self._top = top
        self._folder = folder
        self._period = period
        self._node_ids: set[str] = set()  # of the DGUs and buses that have been read
        # The tables under "dgu", "line" and so on, whether they came from the scenario or a file.
        self._tables_read: dict[str, list[Table]] = {}
        self._profiles: dict[str, list[Table]] = {}  # the rows of each node's load profile
        self._playback: dict[str, Playback] = {}  # the speed and scale of each node's profile
        self._pv_rows: dict[str, list[Table]] = {}  # of each DGU's profile of available power
        self._pv_written: dict[str, Any] = {}  # the key `pv` of those DGUs, as the user gave it
        self._pv_steps: list[Timed] = []
        self._moved_loads: dict[str, dict[str, Any]] = {}  # DGUs' keys from a file of buses
        self._generation: dict[str, float] = {}  # W, of each node that has the key `generation`
        self._pv_days: list[Day] = []  # of each profile of PV whose file has a clock
        self._load_days: list[Day] = []  # likewise of loads
        self._events_left = limits.MAX_EVENTS  # the rows of profiles count too
        self._default_capacitance = _read_capacitance(top) or 0.0  # F, for a bus without its own

    def network(self) -> Network:
        """Read the grid as it is at the start of the run. Load profiles are kept for `events`."""
        top = self._top
        dgus = self._read_dgus()
        problems_before = len(top.problems.found)
        bus_tables = self._tables(top, "bus", limits.MAX_DGUS)
        all_nodes_known = bool(dgus) and len(top.problems.found) == problems_before
        self._tables_read["bus"] = []
        buses = [self._read_bus(table) for table in self._move_loads_to_dgus(bus_tables, dgus)]

        line_tables = self._tables_read["line"] = self._tables(top, "line", limits.MAX_LINES)
        lines = [(table, line) for table in line_tables if (line := _read_line(table))]
        if top.truth("junctions", default=False):
            buses += self._create_junctions([line for _, line in lines])
        if all_nodes_known:
            for table, line in lines:
                self._check_line_ends(table, line, dgus, buses)
        if len(dgus) + len(buses) > limits.MAX_DGUS:
            _raise_too_many(top, "bus")

        nodes_only = Network(dgus=tuple(dgus.values()), buses=tuple(buses))
        self._read_wide_profile(nodes_only)
        if not dgus:
            return nodes_only
        valid_lines = [line for _, line in lines if self._node_ids.issuperset(line.between)]
        self._warn_of_parallel_lines(valid_lines)
        return self._with_peers(_complete_network(nodes_only, valid_lines))

    def events(self, network: Network, period: float, ticks: int | None) -> list[Timed]:
        """Return the listed events and the steps of the load profiles, in order of their ticks.

        `period` is in seconds. `ticks` is the length of the run, or None if the run has no end.
        """
        tables = self._tables(self._top, "event", self._events_left)
        if not network.dgus:
            return []
        self._tables_read["event"] = tables
        steps = list(self._pv_steps)
        for node, rows in self._profiles.items():
            playback = self._playback[node]._replace(generation=self._generation.get(node, 0.0))
            steps += read_profile(rows, node, network, period, playback)
        listed = {table: timed for table in tables if (timed := read_event(table, period, ticks))}
        in_order = sorted(listed.items(), key=lambda item: _tick_of(item[1]))
        for table, (_, event) in in_order:
            if isinstance(event, SetLoad) and event.dgu in self._generation:
                text = (
                    "this load also replaces the node's generation; subtract that from p to keep it"
                )
                table.problems.warn(table.place, text)
        try_events(((table, event) for table, (_, event) in in_order), network)
        return sorted([*steps, *listed.values()], key=_tick_of)

    @property
    def logged_day(self) -> Day | None:
        """The time of day of the first profile that has timestamps, if any has."""
        return next(iter((*self._pv_days, *self._load_days)), None)

    def written(self) -> dict[str, Any]:
        """Return the scenario's values as they were given, but with no need for a table's file.

        The rows of each such file take the place of its name. A class's file gets its full path.
        """
        values = {key: value for key, value in self._top.values.items() if key != "profile"}
        if day := self.logged_day:  # the rows lose their timestamps
            values["day"] = {"start": day.start, **(values.get("day") or {})}
        for key, tables in self._tables_read.items():
            values[key] = [dict(table.values) for table in tables]
        for node in (*values["dgu"], *values["bus"]):
            node_id = as_name(node["id"]) or ""
            if rows := self._profiles.get(node_id):
                node["profile"] = [row.values for row in rows]
            if rows := self._pv_rows.get(node_id):
                pv = self._pv_written[node_id] or values["pv"]
                node["pv"] = {**pv, "profile": [row.values for row in rows]}
            node.update(self._moved_loads.get(node_id, {}))
        if isinstance(values.get("pv"), dict) and "profile" in values["pv"]:
            del values["pv"]  # each DGU that used it now has its own
        for owner in (values, *values["dgu"]):
            for key in owner.keys() & {"controller", "layer"}:
                owner[key] = read_class(Table(owner, "", self._top.problems), key, self._folder)
        return {key: plain(value) for key, value in values.items() if value != []}

    def _tables(self, owner: Table, key: str, max_count: int) -> list[Table]:
        """Return the array of tables under a key, or the rows of the file that the key names."""
        value, problems = owner.get(key), owner.problems
        place = f"{owner.place}, {key}".removeprefix(", ")
        tables: list[Table] = []
        if isinstance(value, str) and key != "event":
            tables = read_grid_table(self._folder, value, key, max_count, problems)
        elif isinstance(value, list) and all(isinstance(item, dict) for item in value):
            items = enumerate(value[: max_count + 1], 1)
            tables = [Table(item, f"{place} {number}", problems) for number, item in items]
        elif value is not None:
            owner.complain(f"{key} should be tables that each start with [[{key}]], or a CSV file")
        if len(tables) > max_count:
            _raise_too_many(owner, key)
        return tables

    def _profile_rows(self, owner: Table, node: str, days: list[Day]) -> list[Table]:
        """Return the rows under the key `profile`. If its file has a clock, add it to `days`."""
        if isinstance(owner.get("profile"), str | Mapping):
            by_node, time_of_day = read_log(owner, self._folder, self._events_left)
            rows = by_node.get(NO_NODE, [])
            if time_of_day is not None:
                days.append(Day(time_of_day, self._playback[node].speed))
        else:
            rows = self._tables(owner, "profile", self._events_left)
        self._events_left -= len(rows)
        return rows

    def _read_load(self, table: Table, node: str) -> Load:
        """Read a node's load. Its `generation`, in watts, is subtracted from its constant power."""
        load = read_load(table)
        if generation := table.quantity("generation", "power", zero=True):
            self._generation[node] = generation
        return replace(load, p=load.p - (generation or 0.0))

    def _register_node(self, table: Table, kind: str) -> str:
        """Read the id and the load profile of a "dgu" or a "bus". Return the id."""
        node_id = table.name("id", required=True)
        # Messages name a node by its id, unless the node is a row of a file.
        if node_id and table.place.startswith(f"{kind} ") and " row " not in table.place:
            table.place = f'{kind} "{node_id}"'
        if node_id in self._node_ids:
            table.complain(f'the id "{node_id}" is used twice')
        node_id = node_id or table.place
        self._node_ids.add(node_id)
        table.parent = self._top
        roles = (*MEASURED_ROLES, *DRIVEN_ROLES) if kind == "dgu" else ("V", *LOAD_ROLES)
        if names := read_signal_names(table, roles):
            self.signal_names[node_id] = names
        speed = table.inherit("profile_speed").quantity("profile_speed", "number")
        scale = table.inherit("profile_scale").quantity("profile_scale", "number", signed=True)
        self._playback[node_id] = Playback(speed or 1.0, scale=1.0 if scale is None else scale)
        if rows := self._profile_rows(table, node_id, self._load_days):
            self._profiles[node_id] = rows
        return node_id

    def _read_dgus(self) -> dict[str, Dgu]:
        top = self._top
        problems_before = len(top.problems.found)
        tables = self._tables_read["dgu"] = self._tables(top, "dgu", limits.MAX_DGUS)
        if not tables and len(top.problems.found) == problems_before:
            top.complain("there is no DGU; add a [[dgu]] table with id, rt, lt, ct and vref")
        return {dgu.id: dgu for dgu in map(self._read_dgu, tables)}

    def _read_dgu(self, table: Table) -> Dgu:
        """Return a DGU as the plant sees it, and keep its agent's settings in `agents`."""
        dgu_id, period = self._register_node(table, "dgu"), self._period
        config = read_agent(self._with_pv_profile(table, dgu_id), dgu_id, self._folder)
        if fault := config.hardware.too_fast_balancing(
            config.max_age or default_max_age(period or 0)
        ):
            table.complain(fault)
        if config.max_age is None and not config.measure_age:
            config = replace(config, max_age=default_max_age(period or 0.0))
        elif config.max_age and period and config.max_age < _MIN_AGE_IN_PERIODS * period:
            least = f"{2 * period * 1e3:g} ms"
            table.inherit("max_age").reject("max_age", f"must be at least two periods, {least}")
        self.agents[dgu_id] = config
        link = read_link(table.inherit("link"))
        dgu = Dgu(
            dgu_id,
            config.hardware,
            config.vref,
            load=self._read_load(table, dgu_id),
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

    def _with_pv_profile(self, table: Table, dgu: str) -> Table:
        """Read any profile of a DGU's PV. Return the DGU's table, with the PV's `peak` set."""
        owner = owner_of(table, "pv")
        given = owner.get("pv") if owner else None
        if not isinstance(given, Mapping):
            return table
        pv = Table(given, f"{table.place}, pv", table.problems)
        rows = self._pv_rows[dgu] = self._profile_rows(pv, dgu, self._pv_days)
        scale = pv.quantity("scale", "number", signed=True)
        playback = Playback(self._playback[dgu].speed, scale=1.0 if scale is None else scale)
        steps = read_pv_profile(rows, dgu, self._period or 1.0, playback)
        self._pv_steps += steps
        if steps:
            most = max(event.fields()["power"] for _, event in steps)
            self._pv_written[dgu] = table.values.get("pv")
            table.values["pv"] = {
                **pv.values,
                "peak": max(most, pv.quantity("peak", "power", zero=True) or 0.0),
            }
        return table

    def _move_loads_to_dgus(self, bus_tables: list[Table], dgus: dict[str, Dgu]) -> list[Table]:
        """Handle a file of buses that also lists the nodes of DGUs. Return its other rows.

        The load in a DGU's row becomes the load of that DGU in `dgus`.
        """
        file = self._top.get("bus")
        if not isinstance(file, str):
            return bus_tables
        other_rows = []
        for table in bus_tables:
            node_id = as_name(table.get("id"))
            if node_id not in dgus:
                other_rows.append(table)
                continue
            load = self._read_load(table, node_id)
            if load != Load() or table.quantity("generation", "power", zero=True):
                if dgus[node_id].load != Load():
                    table.complain(f'DGU "{node_id}" has a load already; give it in one place only')
                dgus[node_id] = replace(dgus[node_id], load=load)
                keys = table.values.keys() & {"load", "generation"}
                self._moved_loads[node_id] = {key: table.values[key] for key in sorted(keys)}
            if table.quantity("c", "capacitance", zero=True):
                text = "c is left out at a DGU's node, whose capacitance is its ct"
                table.problems.warn(file, text)
        return other_rows

    def _read_bus(self, table: Table) -> Bus:
        bus_id = self._register_node(table, "bus")
        self._tables_read["bus"].append(table)
        capacitance = _read_capacitance(table)
        if capacitance is None:
            capacitance = self._default_capacitance
        bus = Bus(bus_id, capacitance, self._read_load(table, bus_id))
        table.finish()
        return bus

    def _create_junctions(self, lines: list[Line]) -> list[Bus]:
        """Return a new bus for each end of a line that is not yet a DGU or a bus."""
        line_counts = Counter(
            end for line in lines for end in line.between if end not in self._node_ids
        )
        if dead_ends := [end for end, count in line_counts.items() if count == 1]:
            text = f"only one line reaches the junction {list_ids(dead_ends)}; is that id misspelt?"
            self._top.problems.warn("", text)
        tables = (Table({"id": end}, "a junction", self._top.problems) for end in line_counts)
        return [self._read_bus(table) for table in tables]

    def _check_line_ends(
        self, table: Table, line: Line, dgus: dict[str, Dgu], buses: list[Bus]
    ) -> None:
        """Record a problem for each end of a line that is neither a DGU nor a bus."""
        for end in dict.fromkeys(end for end in line.between if end not in self._node_ids):
            text = f'there is no DGU "{end}" (the DGUs are {list_ids(dgus)})'
            if buses or isinstance(self._top.get("line"), str):
                text += ", nor such a bus; junctions = true at the top lets lines create theirs"
            table.complain(text)

    def _warn_of_parallel_lines(self, lines: list[Line]) -> None:
        seen = set()
        for line in lines:
            ends = frozenset(line.between)
            if ends in seen:
                text = f"two lines run in parallel between {list_ids(line.between)}"
                self._top.problems.warn("", text)
            seen.add(ends)

    def _read_wide_profile(self, network: Network) -> None:
        """Read the top-level key `profile`: a file with the load profiles of several nodes."""
        top, source = self._top, self._top.get("profile")
        if source is not None and not isinstance(source, str | Mapping):
            top.reject("profile", "should be a file with a column for each node")
        elif source and network.dgus:
            profiles, time_of_day = read_log(
                top, self._folder, self._events_left, network.node_index
            )
            for node, rows in profiles.items():
                if node in self._profiles:
                    top.complain(
                        f'"{node}" has a profile of its own, and a column in the wide file'
                    )
                elif rows:
                    self._profiles[node] = rows
                    if time_of_day is not None:
                        self._load_days.append(Day(time_of_day, self._playback[node].speed))
                self._events_left -= len(rows)
            if self._events_left < 0:
                _raise_too_many(top, "profile")

    def _with_peers(self, network: Network) -> Network:
        """Return the network with the pairs of DGUs that may exchange messages."""
        top = self._top
        if top.is_word("peer", "lines"):
            pairs = along_lines(network)
            tables = [Table({"between": pair}, "peer", top.problems) for pair in pairs]
        elif isinstance(top.get("peer"), str):
            top.reject("peer", 'should be "lines", or tables that each start with [[peer]]')
            tables = []
        else:
            tables = self._tables(top, "peer", limits.MAX_LINES)
        self._tables_read["peer"] = tables
        network = replace(network, peers=read_peers(top, tables, network))
        if text := lonely_warning(network):
            top.problems.warn("", f'{text}; add [[peer]] tables, or peer = "lines"')
        return network


def _raise_too_many(owner: Table, key: str) -> None:
    """Raise BadInputError at once, since an input beyond the limits is not read any further."""
    owner.complain(
        f"{key} has too many entries: the limits are {limits.MAX_DGUS:,} DGUs and buses, "
        f"{limits.MAX_LINES:,} lines and {limits.MAX_EVENTS:,} events and profile rows"
    )
    owner.problems.settle()


def _read_capacitance(table: Table) -> float | None:
    return table.quantity("c", "capacitance", zero=True, usual=_USUAL_CAPACITANCE)


def _read_line(table: Table) -> Line | None:
    """Return a line, or None if its ends are bad. Its other keys are checked in either case."""
    between = read_pair(table)
    line = line_values(table, between or ("", ""))
    table.finish()
    return line if between else None


def _complete_network(nodes: Network, lines: list[Line]) -> Network:
    """Return a network of these nodes and lines, in which each load has its default `v_min`."""
    return Network(
        dgus=tuple(replace(dgu, load=nodes.with_knee(dgu.id, dgu.load)) for dgu in nodes.dgus),
        lines=tuple(lines),
        buses=tuple(replace(bus, load=nodes.with_knee(bus.id, bus.load)) for bus in nodes.buses),
    )


def _tick_of(timed: Timed) -> int:
    _, event = timed
    return event.tick
