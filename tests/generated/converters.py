"""The features that give converters their optional parts. scenarios.py says what a feature is.

They are only for the averaged model, which is all that the reference has for them. The tests
against ngspice cover the switching model.
"""

from functools import wraps

from .draws import add_event, some, spread


def _averaged_only(feature):
    @wraps(feature)
    def apply(rng, values):
        if values.get("model") != "switching":
            feature(rng, values)

    return apply


def _is_boost(dgu):
    return dgu.get("converter") == "boost"


def _random_limit(rng):
    most = spread(rng, 3, 30)
    return rng.choice([most, most, [0.0, most], [-spread(rng, 1, 10), most]])


@_averaged_only
def boosts(rng, values):
    """With a large capacitor and a small inductor, so that a design exists."""
    for dgu in some(rng, values["dgu"]):
        for key in ("constant_power", "line_tau"):
            dgu.pop(key, None)
        dgu.update(
            converter="boost", vdc=rng.choice([24.0, 30.0, 36.0]), i_limit=spread(rng, 8, 30)
        )
        dgu.update(
            rt=spread(rng, 0.04, 0.1), lt=spread(rng, 2e-4, 6e-4), ct=spread(rng, 3e-3, 6e-3)
        )
        if rng.random() < 0.3:
            dgu["max_duty"] = rng.choice([0.6, 0.8])


@_averaged_only
def inner_loops(rng, values):
    for dgu in some(rng, values["dgu"]):
        dgu["inner_loop"] = rng.choice([100.0, 150.0] if _is_boost(dgu) else [100.0, 250.0, 500.0])


@_averaged_only
def current_limits(rng, values):
    for dgu in some(rng, values["dgu"]):
        dgu["i_limit"] = _random_limit(rng)


@_averaged_only
def batteries(rng, values):
    """Some are so small that they fill or empty within the run."""
    for dgu in some(rng, values["dgu"], share=0.3):
        volts = dgu.pop("vdc", 90.0) * (1 if _is_boost(dgu) else 1.1)
        battery = {"ocv": [[0.0, 0.93 * volts], [0.5, volts], [1.0, 1.04 * volts]], "speed": 1.0}
        battery.update(soc=rng.choice([0.2, 0.55, 0.88]), soc_min=0.15, soc_max=0.9)
        battery.update(capacity=rng.choice(["0.005 Ah", "100 Ah"]), r=rng.choice([0.0, 0.05]))
        if battery["capacity"] == "100 Ah" and rng.random() < 0.6 and "controller" not in dgu:
            battery["soc_droop"] = spread(rng, 0.3, 2)
        dgu["battery"] = battery


@_averaged_only
def pv(rng, values):
    dgu = rng.choice(values["dgu"])
    if "battery" not in dgu:
        dgu["pv"] = {"power": spread(rng, 50, 500), "peak": 500.0}
        dgu["vref"] = dgu.get("vref", values["vref"]) + rng.choice([0, 1, 2])
        if not _is_boost(dgu) and dgu.get("vdc", values.get("vdc", 100)) <= dgu["vref"]:
            dgu["vdc"] = dgu["vref"] + 2
        if rng.random() < 0.6:
            add_event(rng, values, "pv", dgu=dgu["id"], power=rng.choice([0.0, 100.0, 500.0]))


@_averaged_only
def limit_change(rng, values):
    dgu = rng.choice(values["dgu"])
    add_event(rng, values, "limit", dgu=dgu["id"], i_limit=_random_limit(rng))


FEATURES = {
    boosts: 0.12,
    inner_loops: 0.12,
    current_limits: 0.12,
    batteries: 0.1,
    pv: 0.1,
    limit_change: 0.04,
}
