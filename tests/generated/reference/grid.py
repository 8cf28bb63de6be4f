"""What a scenario's grid is at one moment, and how events change it (docs/scenarios.md)."""

from copy import deepcopy
from itertools import pairwise
from math import ceil

from .converters import converter_of

SWITCH_RESISTANCE = 1e-6  # Ω
DEFAULT_PERIOD = 0.004  # s

# The keys of a DGU that may stand at the top level, and that matter to this simulator.
_SHARED_KEYS = (
    *("vref", "vdc", "rating", "noise", "prefilter", "compensator", "droop"),
    *("sharing", "sharing_gain", "layer", "options", "profile_speed", "profile_scale"),
)


def to_tick(time, period):
    """Round a time up to a tick. The allowance keeps 0.3 / 0.1 from becoming tick 4."""
    return ceil(time / period - 1e-6)


def connected_groups(ids, pairs):
    """Return the sets of ids that the pairs connect. A pair with an end outside `ids` is idle."""
    group_of = {name: {name} for name in ids}
    for a, b in pairs:
        if a in group_of and b in group_of:
            merged = group_of[a] | group_of[b]
            group_of.update(dict.fromkeys(merged, merged))
    return list({id(group): group for group in group_of.values()}.values())


def declared_peers(values):
    """Return the scenario's [[peer]] tables, with `peer = "lines"` written out."""
    if values.get("peer") != "lines":
        return values.get("peer", [])
    dgus = [dgu["id"] for dgu in values["dgu"]]
    ends = [line["between"] for line in values["line"]]
    pairs = [pair for pair in ends if set(pair) <= set(dgus)]
    for buses in connected_groups([bus["id"] for bus in values["bus"]], ends):
        reached = {end for pair in ends if buses.intersection(pair) for end in pair}
        ring = [dgu for dgu in dgus if dgu in reached]  # Convention: in the order of the file.
        pairs += pairwise(ring + ring[:1])
    distinct = {tuple(sorted(pair)) for pair in pairs if pair[0] != pair[1]}
    return [{"between": list(pair)} for pair in sorted(distinct)]


def _line(keys):
    """Return one line with its parallel cables merged."""
    cables = keys.get("parallel", 1)
    is_switch = keys["r"] == 0
    return {
        "between": keys["between"],
        "r": SWITCH_RESISTANCE if is_switch else keys["r"] / cables,
        "l": 0.0 if is_switch else keys.get("l", 0.0) / cables,
        "closed": keys.get("closed", True),
    }


class Grid:
    """The DGUs, buses, lines and peers. Each is a dict with the keys of the scenario."""

    def __init__(self, values):
        values = deepcopy(values)
        self.period = values.get("period", DEFAULT_PERIOD)
        shared = {key: values[key] for key in _SHARED_KEYS if key in values}
        self.dgus = [{"plugged": True, "bias": {}, **shared, **dgu} for dgu in values["dgu"]]
        self.buses = [{"c": values.get("c", 0.0), **shared, **bus} for bus in values["bus"]]
        self.nodes = {node["id"]: node for node in self.dgus + self.buses}
        self.lines = [_line(line) for line in values["line"]]
        self.peers = {frozenset(pair["between"]) for pair in declared_peers(values)}
        self.tampering = {}  # the `tamper` event in force, by (receiver, sender)
        for dgu in self.dgus:
            dgu["c"] = dgu["ct"]
            dgu.setdefault("vdc", 2 * dgu["vref"])
            dgu["own"] = converter_of(dgu)
            if "controller" in dgu:  # droop and a layer are only for the paper's law
                dgu.update(droop=0.0, layer=None)
        for node in self.nodes.values():
            self._set_load(node, node.get("load", {}))
        self.profile_steps = [step for node in self.nodes.values() for step in self._steps(node)]

    def _steps(self, node):
        """Yield a node's profile as `load` events."""
        for row in node.get("profile", []):
            load = dict(node["load"])
            load.update({key: row[key] for key in "rip" if key in row})
            for key in set("ip").intersection(row):
                load[key] *= node.get("profile_scale", 1)
            at = row["t"] / node.get("profile_speed", 1)
            yield {"at": at, "do": "load", "dgu": node["id"], "load": load}

    def _set_load(self, node, load):
        node["load"] = dict(load)
        if load.get("i") or load.get("p"):
            # Convention: the default v_min comes from the references in force when a load is set.
            lowest = min(dgu["vref"] for dgu in self.dgus)
            node["load"].setdefault("v_min", 0.7 * (node["vref"] if "ct" in node else lowest))

    def conducts(self, line):
        """Tell whether a line is closed, with no unplugged DGU at its ends."""
        ends = [self.nodes[end] for end in line["between"]]
        return line["closed"] and all(node.get("plugged", True) for node in ends)

    def dead_islands(self):
        """Return the sets of connected buses that no DGU feeds."""
        ends = [line["between"] for line in self.lines if self.conducts(line)]
        dgus = {dgu["id"] for dgu in self.dgus}
        return [island for island in connected_groups(self.nodes, ends) if not island & dgus]

    def peers_of(self, name):
        """Return the ids of a DGU's declared peers."""
        return sorted(other for pair in self.peers if name in pair for other in pair - {name})

    def apply(self, event):
        """Carry out an event. The kinds `link`, `kill` and `start` do not change the grid."""
        node = self.nodes.get(event.get("dgu", event.get("bus")))
        match event["do"]:
            case "plug":
                node["plugged"] = True
                for keys in event.get("lines", []):
                    self._wire(_line({**keys, "between": [node["id"], keys["to"]]}))
            case "unplug" | "trip":
                node["plugged"] = False
            case "load":
                self._set_load(node, event["load"])
            case "vref":
                node["vref"] = event["vref"]
            case "open" | "close":
                for line in self._lines_between(event["between"]):
                    line["closed"] = event["do"] == "close"
            case "limit":
                node["i_limit"] = event["i_limit"]
            case "pv":
                node["pv"]["power"] = event["power"]
            case "sensor":
                node["bias"] = event["bias"]
            case "link" | "kill" | "start":
                pass
            case _:
                self._apply_to_peers(event, node)

    def _apply_to_peers(self, event, node):
        match event["do"]:
            case "sharing":
                for dgu in [node] if node else self.dgus:
                    dgu["sharing"] = event["on"] and "rating" in dgu
            case "peer":
                self.peers.add(frozenset(event["between"]))
            case "unpeer":
                a, b = event["between"]
                self.peers.discard(frozenset((a, b)))
                self.tampering.pop((a, b), None)
                self.tampering.pop((b, a), None)
            case "tamper":
                self.tampering[event["dgu"], event["peer"]] = event
            case kind:
                raise NotImplementedError(f"the reference does not know the event {kind}")

    def _lines_between(self, ends):
        return [line for line in self.lines if set(line["between"]) == set(ends)]

    def _wire(self, new):
        """Add a line. It replaces the first line between the same ends, and keeps its direction."""
        if old := self._lines_between(new["between"]):
            old[0].update(new, between=old[0]["between"])
        else:
            self.lines.append(new)
