"""The features that add events to a scenario. scenarios.py says what a feature is."""

from .draws import VREF, add_event, nodes, random_line, random_link, random_load, some, spread
from .reference.grid import declared_peers


def new_lines(values):
    """Return the lines that plugs wire, with `between` as in a [[line]]."""
    return [
        {"between": [event["dgu"], line["to"]], **line}
        for event in values["event"]
        for line in event.get("lines", [])
    ]


def _any_dgu(rng, values):
    return rng.choice(values["dgu"])["id"]


def _plug(rng, values, name, after=0.0):
    """Plug a DGU in, perhaps by force, and perhaps with new lines. Some of those start open."""
    keys = {"force": True} if rng.random() < 0.25 else {}
    others = [node["id"] for node in nodes(values) if node["id"] != name]
    if others and rng.random() < 0.5:
        keys["lines"] = [{"to": to, **random_line(rng)} for to in some(rng, others, share=0.2)]
        for line in keys["lines"]:
            if rng.random() < 0.4:
                line["l"] = line["r"] * spread(rng, 1e-5, 1e-3)
            if rng.random() < 0.3:
                line["closed"] = False
    at = add_event(rng, values, "plug", after, dgu=name, **keys)
    for line in keys.get("lines", []):
        if "closed" in line and rng.random() < 0.6:
            add_event(rng, values, "close", at, between=[name, line["to"]])


def late_plug(rng, values):
    dgu = rng.choice(values["dgu"])
    dgu["plugged"] = False
    if rng.random() < 0.9:
        _plug(rng, values, dgu["id"])


def plug_without_agent(rng, values):
    """The plug is denied, unless it is forced."""
    dgu = rng.choice(values["dgu"])
    dgu["plugged"] = False
    killed = add_event(rng, values, "kill", dgu=dgu["id"])
    _plug(rng, values, dgu["id"], after=killed)


def unplug(rng, values):
    name = _any_dgu(rng, values)
    at = add_event(rng, values, "unplug", dgu=name)
    if rng.random() < 0.5:
        _plug(rng, values, name, after=at)


def load_steps(rng, values):
    for node in some(rng, nodes(values), share=0.3):
        heavy, generating = {"p": spread(rng, 300, 2500)}, {"p": -spread(rng, 50, 500)}
        load = rng.choices([random_load(rng), {}, generating, heavy], weights=[7, 1, 1, 1])[0]
        where = {"dgu" if "ct" in node else "bus": node["id"]}
        add_event(rng, values, "load", **where, load=load)


def reference_step(rng, values):
    vref = round(VREF + rng.choice([-6, -1, -0.2, 0.2, 1.5]) * rng.uniform(0.5, 1), 3)
    add_event(rng, values, "vref", dgu=_any_dgu(rng, values), vref=vref)


def link_change(rng, values):
    name = _any_dgu(rng, values)
    link = random_link(rng, values) if rng.random() < 0.7 else {"loss": 1.0}
    at = add_event(rng, values, "link", dgu=name, link=link)
    if rng.random() < 0.5:
        add_event(rng, values, "link", at, dgu=name, link={})


def line_switching(rng, values):
    for line in some(rng, values["line"], share=0.2):
        first, second = ("open", "close") if line.get("closed", True) else ("close", "open")
        at = add_event(rng, values, first, between=list(line["between"]))
        if rng.random() < 0.5:
            add_event(rng, values, second, at, between=line["between"][::-1])


def kill_and_start(rng, values):
    name = _any_dgu(rng, values)
    at = add_event(rng, values, "kill", dgu=name)
    if rng.random() < 0.75:
        add_event(rng, values, "start", at, dgu=name)


def start_alone(rng, values):
    """It does nothing, unless the DGU has tripped or its agent has been killed."""
    add_event(rng, values, "start", dgu=_any_dgu(rng, values))


def sensor_fault(rng, values):
    name = _any_dgu(rng, values)
    errors = {"v": round(rng.uniform(-0.5, 0.5), 3), "i": round(rng.uniform(-2, 2), 3)}
    bias = {key: errors[key] for key in rng.choice(["v", "i", "vi"])}
    at = add_event(rng, values, "sensor", dgu=name, bias=bias)
    if rng.random() < 0.3:
        add_event(rng, values, "sensor", at, dgu=name, bias={})


def sharing_switch(rng, values):
    if "peer" in values:
        whom = {"dgu": _any_dgu(rng, values)} if rng.random() < 0.5 else {}
        at = add_event(rng, values, "sharing", on=False, **whom)
        if rng.random() < 0.5:
            add_event(rng, values, "sharing", at, on=True, **whom)


def tampering(rng, values):
    if pairs := declared_peers(values):
        dgu, peer = rng.sample(rng.choice(pairs)["between"], 2)
        bias = {"y": spread(rng, 0.01, 0.2), "z": spread(rng, 0.5, 5)}
        fault = rng.choice([{"bias": bias}, {"freeze": True}, {"bias": bias, "freeze": True}])
        at = add_event(rng, values, "tamper", dgu=dgu, peer=peer, **fault)
        if rng.random() < 0.3:
            add_event(rng, values, "tamper", at, dgu=dgu, peer=peer, bias={})


def parting_peers(rng, values):
    """It comes after any tampering, which needs a declared pair."""
    if pairs := declared_peers(values):
        between = rng.choice(pairs)["between"]
        tampered = [event["at"] for event in values["event"] if event["do"] == "tamper"]
        at = add_event(rng, values, "unpeer", max(tampered, default=0.0), between=list(between))
        if rng.random() < 0.4:
            add_event(rng, values, "peer", at, between=list(between))


def new_peers(rng, values):
    if "peer" in values:
        between = [dgu["id"] for dgu in rng.sample(values["dgu"], 2)]
        add_event(rng, values, "peer", between=between, link=random_link(rng, values))


FEATURES = {
    late_plug: 0.25,
    plug_without_agent: 0.05,
    unplug: 0.2,
    load_steps: 0.35,
    reference_step: 0.2,
    link_change: 0.12,
    line_switching: 0.25,
    kill_and_start: 0.15,
    start_alone: 0.1,
    sensor_fault: 0.12,
    # These act only where there are peers.
    sharing_switch: 0.25,
    tampering: 0.3,
    parting_peers: 0.25,
    new_peers: 0.25,
}
