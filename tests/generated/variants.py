"""Changes to a scenario that leave its grid the same, so that no verdict may change.

Each function takes a scenario's dict and leaves it untouched. It returns a `Variant`, or None if
the scenario has nothing to change in that way. Its random choices follow the scenario's seed.
"""

from copy import deepcopy
from random import Random
from typing import NamedTuple

from .draws import nodes
from .events import new_lines
from .reference.grid import declared_peers

RIPPLE = 1e-6  # of a load
NEW_BUS = "added"


class Variant(NamedTuple):
    values: dict
    ids: dict  # the new id for each old one. A load that has moved takes its bus's id along.


def _copy(values):
    """Return a copy to change, and a random generator.

    The copy has written out the two keys whose meaning depends on the buses and on the order.
    """
    values = deepcopy(values)
    if "peer" in values:
        values["peer"] = declared_peers(values)
    if capacitance := values.pop("c", None):
        for bus in values["bus"]:
            bus.setdefault("c", capacitance)
    return values, Random(values["seed"])


def _same_ids(values):
    return {node["id"]: node["id"] for node in nodes(values)}


def _load_events(values, node):
    return [
        event
        for event in values["event"]
        if event["do"] == "load" and event.get("dgu", event.get("bus")) == node["id"]
    ]


def split_line(values):
    """Let a line end at a new bus, and close a switch from there to its old end."""
    values, rng = _copy(values)
    ids = _same_ids(values)
    # Events name a line by its ends. So it must be the only one there, now and later.
    ends = [set(line["between"]) for line in values["line"] + new_lines(values)]
    single = [line for line in values["line"] if ends.count(set(line["between"])) == 1]
    if not single:
        return None
    line = rng.choice(single)
    start, end = line["between"]
    line["between"] = [start, NEW_BUS]
    values["bus"].append({"id": NEW_BUS})
    values["line"].append({"between": [NEW_BUS, end], "r": 0.0})
    for event in values["event"]:
        if event["do"] in ("open", "close") and set(event["between"]) == {start, end}:
            event["between"] = [start, NEW_BUS]
    return Variant(values, ids)


def load_behind_switch(values):
    """Move a bus's load to a new bus behind a closed switch. Its capacitor may go along."""
    values, rng = _copy(values)
    ids = _same_ids(values)
    loaded = [bus for bus in values["bus"] if "load" in bus or "profile" in bus]
    if not loaded:
        return None
    old = rng.choice(loaded)
    moved = ["load", "profile", "profile_speed", "profile_scale"]
    if rng.random() < 0.5:
        moved.append("c")
    values["bus"].append({"id": NEW_BUS, **{key: old.pop(key) for key in moved if key in old}})
    values["line"].append({"between": [old["id"], NEW_BUS], "r": 0.0})
    for event in _load_events(values, old):
        event["bus"] = NEW_BUS
    return Variant(values, ids | {old["id"]: NEW_BUS})


def idle_bus(values):
    """Hang a bus without load or capacitance on any node."""
    values, rng = _copy(values)
    ids = _same_ids(values)
    values["line"].append({"between": [rng.choice(list(ids)), NEW_BUS], "r": 0.3})
    values["bus"].append({"id": NEW_BUS})
    return Variant(values, ids)


def profile_ripple(values):
    """Let a load that is otherwise constant step up and down by a millionth, to the very end."""
    values, rng = _copy(values)
    constant = [
        node
        for node in nodes(values)
        if node.get("load") and "profile" not in node and not _load_events(values, node)
    ]
    if not constant:
        return None
    node = rng.choice(constant)
    key = rng.choice([key for key in "rip" if key in node["load"]])
    # The report treats steps that are less than 0.1 s apart differently, so both kinds occur.
    steps = max(2, round(values["duration"] / rng.choice([0.08, 0.25])))
    node["profile"] = [
        {"t": values["duration"] * (k / steps), key: node["load"][key] * (1 + RIPPLE * (k % 2))}
        for k in range(1, steps + 1)
    ]
    return Variant(values, _same_ids(values))


def renamed_and_reordered(values):
    """Give the nodes other ids, shuffle DGUs, buses and lines, and turn some lines around."""
    values, rng = _copy(values)
    ids = _new_ids(values)
    _rename(values, ids)

    # A DGU's position seeds its noise, so a noisy DGU stays where it is.
    dgus = values["dgu"]
    free = [k for k, dgu in enumerate(dgus) if "noise" not in dgu and "noise" not in values]
    for k, dgu in zip(free, rng.sample([dgus[k] for k in free], len(free)), strict=True):
        dgus[k] = dgu
    rng.shuffle(values["bus"])
    # A plug's new line replaces the first between its ends, so lines side by side keep their order.
    rank = {frozenset(line["between"]): rng.random() for line in values["line"]}
    values["line"].sort(key=lambda line: rank[frozenset(line["between"])])
    for line in values["line"]:
        rng.shuffle(line["between"])
    return Variant(values, ids)


def _new_ids(values):
    """Return ids that sort in the opposite order, where the run does not depend on them.

    The ids of its DGUs seed a link's losses and jitter, so those ids stay. In a pair of peers, the
    end with the smaller id holds the integrator, so peers keep their order.
    """
    dgus = [dgu["id"] for dgu in values["dgu"]]
    links = [(dgus, values.get("link"))]
    links += [([dgu["id"]], dgu.get("link")) for dgu in values["dgu"]]
    for pair in values.get("peer", []):
        links.append((pair["between"], pair.get("link", values.get("peer_link"))))
    for event in values["event"]:
        links.append((event.get("between", [event.get("dgu")]), event.get("link")))
    seeding = {
        name for ends, link in links if {"loss", "jitter"} & set(link or {}) for name in ends
    }

    ids = {}
    for k, name in enumerate(_same_ids(values)):
        if name in seeding:
            ids[name] = name
        elif name in dgus and "peer" in values:
            ids[name] = f"{name} renamed"
        else:
            ids[name] = f"Knoten {99 - k} ü"
    return ids


def _rename(values, ids):
    plugs_lines = [line for event in values["event"] for line in event.get("lines", [])]
    tables = nodes(values) + values["line"] + values.get("peer", []) + values["event"] + plugs_lines
    for table in tables:
        for key in {"id", "dgu", "bus", "peer", "to"}.intersection(table):
            table[key] = ids[table[key]]
        if "between" in table:
            table["between"] = [ids[end] for end in table["between"]]


VARIANTS = (split_line, load_behind_switch, idle_bus, profile_ripple, renamed_and_reordered)
