"""Events as users write them, in a scenario or in the dashboard's forms, and load profiles."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from math import ceil
from typing import NamedTuple

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.units import QuantityError, parse_quantity
from pnpgrid.plant.grid import events, peer_events
from pnpgrid.plant.grid.actions import ACTIONS
from pnpgrid.plant.grid.capacitance import CapacitanceError
from pnpgrid.plant.grid.events import Event
from pnpgrid.plant.grid.link import CLEAR
from pnpgrid.plant.grid.load import SIGNED
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Line
from pnpgrid.plant.grid.sharing import lonely_warning

from .parts import LINK_EXAMPLE, bias_values, line_values, link_values, load_values, read_pair
from .rounding import Timed

# Finds the table that holds the keys of an event's load or link, given that name and an example.
# Without an example, the table may be left out.
Nested = Callable[[str, str], Table | None]


def to_tick(time: float, period: float) -> int:
    """The first tick at or after a time."""
    return ceil(time / period - 1e-6)


def read_action(do: str, table: Table, nested: Nested) -> Event | None:
    """One of ACTIONS, without its time. None if the table has a problem, which is then noted."""
    kind = ACTIONS[do]
    if kind is peer_events.SetSharing:
        table.get("on", required=True)
        return peer_events.SetSharing(table.truth("on", default=True), table.name("dgu"))
    if issubclass(kind, events.PairEvent):
        between = read_pair(table)
        if kind is peer_events.SetPeers and between:
            keys = nested("link", "")
            return peer_events.SetPeers(between, link_values(keys) if keys else CLEAR)
        return kind(between) if between else None
    at_bus = kind is events.SetLoad and table.get("bus") is not None
    dgu = table.name("bus" if at_bus else "dgu", required=True) or ""
    event = _of_node(kind, dgu, table, nested)
    return event if dgu else None


def _of_node(kind: type[Event], dgu: str, table: Table, nested: Nested) -> Event | None:
    if kind is events.Plug:
        return events.Plug(dgu, _new_lines(table, dgu), table.truth("force", default=False))
    if kind is events.SetReference:
        vref = table.quantity("vref", "voltage", required=True)
        return events.SetReference(dgu, vref) if vref else None
    if kind is events.SetLoad:
        keys = nested("load", "{ r = 10 }")
        return events.SetLoad(dgu, load_values(keys)) if keys else None
    if kind is events.SetLink:
        keys = nested("link", LINK_EXAMPLE)
        return events.SetLink(dgu, link_values(keys)) if keys else None
    if kind is peer_events.SetSensors:
        keys = nested("bias", '{ v = "0.2 V", i = "-1 A" }')
        return peer_events.SetSensors(dgu, bias_values(keys)) if keys else None
    if kind is peer_events.Tamper:
        return _tamper(table, dgu)
    return kind.from_fields({"dgu": dgu}) if dgu else None  # it names a DGU and no more


def _new_lines(table: Table, dgu: str) -> tuple[Line, ...]:
    rows, lines = table.get("lines") or [], []
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        table.reject("lines", "should be a list of tables, such as [{ to = 1, r = 0.1 }]")
        return ()
    for number, values in enumerate(rows, 1):
        place = f"{table.place}, new line {number}".removeprefix(", ")
        row = Table({k: v for k, v in values.items() if str(v).strip()}, place, table.problems)
        lines.append(line_values(row, (dgu, row.name("to", required=True) or "")))
        row.finish()
    return tuple(lines)


def _tamper(table: Table, dgu: str) -> Event | None:
    peer, bias = table.name("peer", required=True), table.get("bias") or {}
    fields = {"dgu": dgu, "peer": peer, "freeze": table.truth("freeze", default=False)}
    try:
        numbers = {name: parse_quantity(value, "number") for name, value in bias.items()}
        return peer_events.Tamper.from_fields({**fields, "bias": numbers}) if dgu and peer else None
    except (AttributeError, QuantityError):
        table.reject("bias", "should be a table of numbers by their names, such as { y = 0.1 }")
    except BadInputError as error:
        table.complain(str(error))
    return None


def read_event(table: Table, period: float, ticks: int | None) -> Timed | None:
    """An [[event]] of a scenario."""
    at = table.quantity("at", "time", required=True, zero=True)
    do = table.choice("do", list(ACTIONS), required=True)
    if do is None:
        return None
    tick, tables = to_tick(at or 0.0, period), []
    if ticks is not None and tick > ticks:
        table.reject("at", f"is after the end of the run, at {ticks * period:g} s")

    def nested(key: str, example: str) -> Table | None:
        tables.append(table.table(key, example or LINK_EXAMPLE, required=bool(example)))
        return tables[-1]

    event = read_action(do, table, nested)
    for read in filter(None, (*tables, table)):
        read.finish()
    return (at or 0.0, replace(event, tick=tick)) if event else None


class Playback(NamedTuple):
    speed: float  # of a profile's time
    scale: float  # of its currents and powers


def read_profile(
    rows: Sequence[Table], node: str, network: Network, period: float, playback: Playback
) -> list[Timed]:
    """A row sets the parts of the load that it names; the others stay as the node has them."""
    steps, before = list[Timed](), -1.0
    base = network.node(node).load
    for row in rows:
        t, load = row.quantity("t", "time", required=True, zero=True), load_values(row)
        given = {k: v for k, v in vars(load).items() if row.get(k) is not None}
        if playback.scale != 1:
            scaled = {k: given[k] * playback.scale for k in SIGNED if k in given}
            again = load_values(Table(scaled, f"{row.place}, once scaled", row.problems))
            given |= {k: getattr(again, k) for k in scaled}
        if not given:
            row.complain("needs a value for r, i or p")
        row.finish()
        if t is None:
            continue
        if t < before:
            row.reject("t", "is earlier than the row before it")
        before, t = t, t / playback.speed
        step = events.SetLoad(node, replace(base, **given), tick=to_tick(t, period), by="profile")
        steps.append((t, step))
    return steps


def try_events(timed: Iterable[tuple[Table, Event]], network: Network) -> None:
    """Note each event that could not happen. They are in order of time."""
    for table, event in timed:
        try:
            after = event.apply(network)
        except CapacitanceError:
            continue  # it is said once for all nodes
        except BadInputError as error:
            table.complain(str(error))
            continue
        if after.peers is not network.peers or after.lines is not network.lines:
            network = after  # later ones may name what this one has added
        if isinstance(event, peer_events.SetSharing) and (text := lonely_warning(after)):
            table.problems.warn(table.place, text)
