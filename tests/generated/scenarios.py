"""A random scenario for each seed, in which all features can meet.

A feature is a function `(rng, values)` that changes the scenario's dict. To add one, list it in
FEATURES with its probability. Each has a random generator of its own, so a new feature leaves the
seeds that do not draw it as they were. Voltages, currents and powers are drawn for a 48 V grid.
"""

import warnings
from contextlib import suppress
from random import Random

from pnpgrid import lab

from . import converters, events
from .draws import (
    VREF,
    add_event,
    nodes,
    random_line,
    random_link,
    random_load,
    random_time,
    set_for_some_dgus,
    some,
    spread,
)
from .reference.agent import SHARING_AS_A_LAYER
from .reference.circuit import NoSolutionError
from .reference.converters import has_parts
from .reference.grid import connected_groups
from .reference.simulator import equilibrium


def plain_grid(rng, values):
    """One to five DGUs with resistive loads, on a tree of resistive lines."""
    values.update(period=rng.choices([0.002, 0.004, 0.005], weights=[1, 12, 7])[0], vref=VREF)
    values["duration"] = rng.choice([0.8, 1.0, 1.0, 1.2])
    for number in range(1, rng.choice([1, 2, 2, 3, 3, 4, 5]) + 1):
        dgu = {"id": str(number), "rt": spread(rng, 0.1, 0.5)}
        dgu.update(lt=spread(rng, 8e-4, 3e-3), ct=spread(rng, 1.5e-3, 4e-3))
        if rng.random() < 0.8:
            dgu["load"] = {"r": spread(rng, 5, 50)}
        _attach(rng, values, dgu["id"])
        values["dgu"].append(dgu)


def _attach(rng, values, name):
    """Add a line from a new node to one of the others, if there are others."""
    if others := nodes(values):
        values["line"].append({"between": [rng.choice(others)["id"], name], **random_line(rng)})


def switching_model(rng, values):
    values.update(model="switching", switching_frequency=rng.choice([2e3, 2e3, 5e3, 10e3]))
    values["duration"] = 400 / values["switching_frequency"]


def buses(rng, values):
    for number in range(1, rng.choice([1, 1, 2, 3]) + 1):
        bus = {"id": f"b{number}"}
        if rng.random() < 0.65:
            bus["c"] = spread(rng, 4e-4, 4e-3)
        if rng.random() < 0.7:
            bus["load"] = {"r": spread(rng, 8, 80)}
        _attach(rng, values, bus["id"])
        values["bus"].append(bus)


def common_bus_capacitance(rng, values):
    values["c"] = spread(rng, 3e-4, 2e-3)


def meshes(rng, values):
    """More lines. They close loops, and some run beside another line."""
    ids = [node["id"] for node in nodes(values)]
    for _ in range(rng.randint(1, 3) if len(ids) > 1 else 0):
        values["line"].append({"between": rng.sample(ids, 2), **random_line(rng)})


def inductive_lines(rng, values):
    for line in some(rng, values["line"]):
        line["l"] = line["r"] * spread(rng, 1e-5, 2e-3)


def switches(rng, values):
    """Mostly at a bus: between two DGUs, a switch is a short circuit of their references."""
    dgus = {dgu["id"] for dgu in values["dgu"]}
    for line in some(rng, values["line"]):
        if not dgus.issuperset(line["between"]) or rng.random() < 0.1:
            line["r"] = 0.0


def parallel_cables(rng, values):
    for line in some(rng, values["line"]):
        line["parallel"] = rng.randint(2, 3)


def open_lines(rng, values):
    for line in some(rng, values["line"], share=0.2):
        line["closed"] = False


def line_ratings(rng, values):
    for line in some(rng, values["line"]):
        line["rating"] = spread(rng, 4, 60)


def differing_references(rng, values):
    width = rng.choice([0.05, 0.2, 0.2, 1.5])
    for dgu in values["dgu"]:
        dgu["vref"] = round(VREF + rng.uniform(-width, width), 3)


def zip_loads(rng, values):
    for node in some(rng, nodes(values)):
        node["load"] = random_load(rng)


def heavy_constant_power(rng, values):
    rng.choice(nodes(values))["load"] = {"p": spread(rng, 400, 3000)}


def generation(rng, values):
    for node in some(rng, nodes(values), share=0.2):
        part = rng.choice([{"p": -spread(rng, 30, 600)}, {"i": -spread(rng, 0.5, 8)}])
        node.setdefault("load", {}).update(part)


def profiles(rng, values):
    for node in some(rng, nodes(values), share=0.2):
        speed = rng.choice([1, 1, 60])
        times = {random_time(rng, values) for _ in range(rng.randint(1, 4))}
        times |= {0.0} if rng.random() < 0.5 else set()
        key, low, high = rng.choice([("r", 5, 50), ("i", 0.3, 4), ("p", 10, 200)])
        node["profile"] = [{"t": t * speed, key: spread(rng, low, high)} for t in sorted(times)]
        if speed != 1:
            node["profile_speed"] = speed
        if rng.random() < 0.3:
            node["profile_scale"] = rng.choice([-1, 0.5, 2])


def dgu_ratings(rng, values):
    set_for_some_dgus(rng, values, "rating", lambda: spread(rng, 8, 50))


def trip_currents(rng, values):
    set_for_some_dgus(rng, values, "i_trip", lambda: spread(rng, 8, 120))


def source_voltages(rng, values):
    """The lowest are so near the reference that the command saturates."""
    set_for_some_dgus(rng, values, "vdc", lambda: rng.choice([50.0, 52.0, 60.0, 100.0, 150.0]))


def noise(rng, values):
    def draw():
        deviations = {"v": spread(rng, 1e-3, 0.1), "i": spread(rng, 1e-3, 0.2)}
        return {key: deviations[key] for key in rng.choice(["v", "i", "vi"])}

    set_for_some_dgus(rng, values, "noise", draw)


def impaired_links(rng, values):
    set_for_some_dgus(rng, values, "link", lambda: random_link(rng, values))


def age_limits(rng, values):
    choices = [2 * values["period"], 3 * values["period"], 0.03, 0.05, "auto"]
    set_for_some_dgus(rng, values, "max_age", lambda: rng.choice(choices))


def droop(rng, values):
    set_for_some_dgus(rng, values, "droop", lambda: spread(rng, 0.02, 0.5))


def prefilter(rng, values):
    set_for_some_dgus(rng, values, "prefilter", lambda: spread(rng, 0.005, 0.05))


def compensator(rng, values):
    set_for_some_dgus(rng, values, "compensator", lambda: spread(rng, 0.003, 0.05))


def design_options(rng, values):
    """The explicit method accepts the solver's keys, and does not use them."""
    for dgu in some(rng, values["dgu"]):
        dgu.update(method="explicit", solver="clarabel", weights=[2, 1, 1, 1])
        dgu.update(link_constraints=True, tolerance=rng.choice([0.0, 0.1, 0.4]))
        if rng.random() < 0.5:
            dgu.update(constant_power=spread(rng, 10, 60), line_tau=spread(rng, 2e-5, 2e-4))


def given_gains(rng, values):
    """Gains of the passive family, which may be too fast, or gains beside that family."""
    for dgu in some(rng, values["dgu"], share=0.2):
        dgu.pop("constant_power", None)
        k3 = spread(rng, 8, 150)
        other = [-spread(rng, 1e-3, 0.5), -spread(rng, 1e-3, 0.1), spread(rng, 5, 40)]
        dgu["gains"] = rng.choice([[0.0, -k3 * dgu["lt"], k3], other])


def controller_class(rng, values):
    dgu = rng.choice(values["dgu"])
    for key in ("gains", "droop", "constant_power", "prefilter", "compensator"):
        dgu.pop(key, None)
    dgu.update({key: 0 for key in ("prefilter", "compensator") if key in values})
    options = {"resistance": spread(rng, 0.02, 0.3), "gain": spread(rng, 8, 30)}
    dgu.update(controller="droop", options=options)


def sharing(rng, values):
    """Peers along the lines or in a chain. They share from the start, or from an event on."""
    ids = [dgu["id"] for dgu in values["dgu"]]
    if len(ids) < 2:
        return
    for dgu in values["dgu"]:
        dgu.setdefault("rating", spread(rng, 10, 40))
    rng.shuffle(ids)
    chain = [{"between": ids[k : k + 2]} for k in range(len(ids) - 1)]
    if rng.random() < 0.4:
        rng.choice(chain)["link"] = random_link(rng, values)
    values["peer"] = rng.choice(["lines", chain])
    if rng.random() < 0.3:
        values["peer_link"] = random_link(rng, values)
    if rng.random() < 0.3:
        set_for_some_dgus(rng, values, "sharing_gain", lambda: spread(rng, 0.5, 8))
    if rng.random() < 0.3:
        add_event(rng, values, "sharing", on=True)
    else:
        set_for_some_dgus(rng, values, "sharing", lambda: True, share=0.9)


def sharing_limits(rng, values):
    """Only the built-in sharing has this key."""
    for dgu in some(rng, values["dgu"]) if "peer" in values else ():
        if not {"controller", "layer"} & set(dgu):
            dgu["sharing_limit"] = rng.choice([0.005, 0.02, 0.15])


def layer_class(rng, values):
    dgu = rng.choice(values["dgu"])
    if "peer" in values and "controller" not in dgu:
        dgu.update(layer=SHARING_AS_A_LAYER, options={"gain": spread(rng, 0.5, 2)})


def needed_capacitance(rng, values):
    """Give a capacitor to each bus whose constant current or power would be behind an inductor."""
    if "c" in values:
        return
    lines = values["line"] + events.new_lines(values)
    behind_inductor = {end for line in lines if line.get("l") for end in line["between"]}
    bare = {bus["id"]: bus for bus in values["bus"] if "c" not in bus}
    for group in connected_groups(bare, [line["between"] for line in lines]):
        for name in sorted(group) if group & behind_inductor else ():
            loads = [bare[name].get("load", {}), *bare[name].get("profile", [])]
            loads += [event["load"] for event in values["event"] if event.get("bus") == name]
            if any("i" in load or "p" in load for load in loads):
                bare[name]["c"] = spread(rng, 3e-4, 3e-3)


def equilibrium_start(_rng, values):
    """Only where every load is fed and no command saturated.

    The reference finds no equilibrium with limits, so there the product is asked.
    """
    if has_parts(values):
        with suppress(lab.BadInputError), warnings.catch_warnings(action="ignore"):
            lab.scenario({**values, "start": "equilibrium"})
            values["start"] = "equilibrium"
        return
    try:
        grid, x, u = equilibrium(values)
    except NoSolutionError:
        return
    dead = set().union(*grid.dead_islands())
    fed = all(
        name in dead or x[k] > 1.02 * node["load"].get("v_min", 0)
        for k, (name, node) in enumerate(grid.nodes.items())
    )
    if fed and all(0.01 < u[k] / dgu["vdc"] < 0.99 for k, dgu in enumerate(grid.dgus)):
        values["start"] = "equilibrium"


# In the order in which they are applied, since a feature builds on those before it.
FEATURES = {
    plain_grid: 1,
    switching_model: 0.03,
    buses: 0.5,
    common_bus_capacitance: 0.1,
    meshes: 0.35,
    inductive_lines: 0.45,
    switches: 0.2,
    parallel_cables: 0.1,
    open_lines: 0.15,
    line_ratings: 0.25,
    differing_references: 0.5,
    zip_loads: 0.3,
    heavy_constant_power: 0.1,
    generation: 0.2,
    profiles: 0.2,
    dgu_ratings: 0.3,
    trip_currents: 0.15,
    source_voltages: 0.25,
    noise: 0.2,
    impaired_links: 0.25,
    age_limits: 0.2,
    droop: 0.3,
    prefilter: 0.2,
    compensator: 0.12,
    design_options: 0.1,
    given_gains: 0.15,
    controller_class: 0.06,
    sharing: 0.3,
    layer_class: 0.15,
    sharing_limits: 0.2,
    **converters.FEATURES,
    **events.FEATURES,
    needed_capacitance: 1,
    equilibrium_start: 0.5,
}


def generate(seed):
    """Return the scenario of a seed, as plain data in SI units."""
    values = {"name": f"seed-{seed}", "seed": seed, "method": "explicit"}
    values.update(dgu=[], bus=[], line=[], event=[])
    for feature, probability in FEATURES.items():
        rng = Random(f"{seed}/{feature.__name__}")
        if rng.random() < probability:
            feature(rng, values)
    values["event"].sort(key=lambda event: event["at"])
    return values
