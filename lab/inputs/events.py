"""Events as users write them, in a scenario or in the dashboard's forms, and load profiles."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import ceil
from typing import NamedTuple

from ...bus.errors import BadInputError
from ...plant.grid import events
from ...plant.grid.capacitance import CapacitanceError
from ...plant.grid.events import ACTIONS, Event
from ...plant.grid.load import SIGNED
from ...plant.grid.network import Network
from .fields import Table
from .parts import LINK_EXAMPLE, link_values, load_values, read_pair
from .rounding import Timed

# Finds the table that holds the keys of an event's load or link, given that name and an example.
Nested = Callable[[str, str], Table | None]


def to_tick(time: float, period: float) -> int:
    """The first tick at or after a time."""
    return ceil(time / period - 1e-6)


def read_action(do: str, table: Table, nested: Nested) -> Event | None:
    """One of ACTIONS, without its time. None if the table has a problem, which is then noted."""
    kind = ACTIONS[do]
    if issubclass(kind, events.LineEvent):
        between = read_pair(table)
        return kind(between) if between else None
    at_bus = kind is events.SetLoad and table.get("bus") is not None
    dgu = table.name("bus" if at_bus else "dgu", required=True) or ""
    event: Event | None
    if kind is events.Plug:
        event = events.Plug(dgu, force=table.truth("force", default=False))
    elif kind is events.SetReference:
        vref = table.quantity("vref", "voltage", required=True)
        event = events.SetReference(dgu, vref) if vref else None
    elif kind is events.SetLoad:
        keys = nested("load", "{ r = 10 }")
        event = events.SetLoad(dgu, load_values(keys)) if keys else None
    elif kind is events.SetLink:
        keys = nested("link", LINK_EXAMPLE)
        event = events.SetLink(dgu, link_values(keys)) if keys else None
    else:  # it names a DGU and no more
        event = kind.from_fields({"dgu": dgu}) if dgu else None
    return event if dgu else None


def read_event(table: Table, network: Network, period: float, ticks: int | None) -> Timed | None:
    """An [[event]] of a scenario."""
    at = table.quantity("at", "time", required=True, zero=True)
    do = table.choice("do", list(ACTIONS), required=True)
    if do is None:
        return None
    tick, tables = to_tick(at or 0.0, period), []
    if ticks is not None and tick > ticks:
        table.reject("at", f"is after the end of the run, at {ticks * period:g} s")

    def nested(key: str, example: str) -> Table | None:
        tables.append(table.table(key, example, required=True))
        return tables[-1]

    event = read_action(do, table, nested)
    for read in filter(None, (*tables, table)):
        read.finish()
    return (at or 0.0, _tried(replace(event, tick=tick), network, table)) if event else None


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


def _tried(event: Event, network: Network, table: Table) -> Event:
    try:
        event.apply(network)
    except CapacitanceError:
        pass  # it is said once for all nodes
    except BadInputError as error:
        table.complain(str(error))
    return event
