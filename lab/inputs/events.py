"""A scenario's events and load profiles."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

from ...bus.errors import BadInputError
from ...plant.grid.network import Network
from ...plant.grid.parts import ACTIONS, Event
from .fields import Table
from .parts import load_values, read_link, read_load, read_pair


def to_tick(time: float, period: float) -> int:
    """The first tick at or after a time."""
    return ceil(time / period - 1e-6)


def read_event(table: Table, network: Network, period: float, ticks: int | None) -> Event | None:
    at = table.quantity("at", "time", required=True, zero=True)
    do = table.choice("do", ACTIONS, required=True)
    if do is None:
        return None
    event = Event(do, to_tick(at or 0.0, period))
    if ticks is not None and event.tick > ticks:
        table.reject("at", f"is after the end of the run, at {ticks * period:g} s")
    if do in ("open", "close"):
        event = replace(event, between=read_pair(table))
    elif do == "load" and table.get("bus") is not None:
        event = replace(event, dgu=table.name("bus"))
    else:
        event = replace(event, dgu=table.name("dgu", required=True))
    if do == "plug":
        event = replace(event, force=table.truth("force", default=False))
    elif do == "load":
        event = replace(event, load=read_load(table, required=True))
    elif do == "vref":
        event = replace(event, vref=table.quantity("vref", "voltage", required=True))
    elif do == "link":
        event = replace(event, link=read_link(table, required=True))
    table.finish()
    return _tried(event, network, table) if event.dgu or event.between else None


def read_profile(rows: Sequence[Table], node: str, network: Network, period: float) -> list[Event]:
    """A row sets the parts of the load that it names; the others stay as the node has them."""
    events, before = [], -1.0
    base = network.nodes[network.node_index[node]].load
    for row in rows:
        t, load = row.quantity("t", "time", required=True, zero=True), load_values(row)
        given = {k: v for k, v in vars(load).items() if row.get(k) is not None}
        if not given:
            row.complain("needs a value for r, i or p")
        row.finish()
        if t is None:
            continue
        if t < before:
            row.reject("t", "is earlier than the row before it")
        before = t
        event = Event("load", to_tick(t, period), "profile", node, load=replace(base, **given))
        events.append(_tried(event, network, row))
    return events


def _tried(event: Event, network: Network, table: Table) -> Event:
    try:
        network.after(event)
    except BadInputError as error:
        table.complain(str(error))
    return event
