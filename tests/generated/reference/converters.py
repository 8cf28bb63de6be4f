"""A converter's optional parts, as numbers (docs/converters.md)."""

from math import inf, pi
from typing import NamedTuple

import numpy as np

PARTS = ("converter", "inner_loop", "i_limit", "battery", "pv")


def has_parts(values):
    """Tell whether any converter of a scenario is more than the paper's, at any time."""
    limited_later = any(event["do"] == "limit" for event in values["event"])
    return limited_later or any(key in dgu for dgu in values["dgu"] for key in PARTS)


class Converter(NamedTuple):
    """What never changes in a run."""

    is_boost: bool
    max_duty: float
    ratio: float  # refers the inductor's current to the output
    a: float
    rv: float
    rt: float  # of the effective filter
    lt: float  # likewise
    u_max: float


def open_circuit_voltage(dgu, soc):
    if "battery" not in dgu:
        return dgu["vdc"]
    return float(np.interp(soc, *zip(*dgu["battery"]["ocv"], strict=True)))


def converter_of(dgu):
    battery, is_boost = dgu.get("battery", {}), dgu.get("converter") == "boost"
    socs = [battery.get(key, default) for key, default in (("soc_min", 0), ("soc_max", 1))]
    lowest, highest = (open_circuit_voltage(dgu, soc) for soc in socs)
    max_duty, ratio, rt, lt = dgu.get("max_duty", 0.9), 1.0, dgu["rt"], dgu["lt"]
    if is_boost:
        ratio = (lowest + highest) / 2 / dgu["vref"]
        rt, lt = (rt + battery.get("r", 0.0)) / ratio**2, lt / ratio**2
        highest /= 1 - max_duty
    a, rv = 1.0, 0.0
    if "inner_loop" in dgu:
        rv = max(2 * pi * dgu["inner_loop"] * lt - rt, 0.0)
        a = max(1.0, (rt + rv) ** 2 * dgu["ct"] / (2 * lt))
        highest *= 2
    return Converter(is_boost, max_duty, ratio, a, rv, (rt + rv) / a, lt / a, highest)


def own_limits(dgu):
    """Return the lowest and the highest current that `i_limit` allows."""
    limit = dgu.get("i_limit", inf)
    return tuple(limit) if isinstance(limit, list) else (-limit, limit)


def soc_per_coulomb(dgu):
    battery = dgu.get("battery")
    if not battery:
        return 0.0
    return battery["speed"] / (3600 * float(battery["capacity"].removesuffix(" Ah")))
