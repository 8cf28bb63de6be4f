"""A DGU's hardware as users write it, in a scenario, a table or flags.

The readers record each problem in their `Table`, and go on with a placeholder.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

from pnpgrid.agents.config import Gains
from pnpgrid.bus.battery import Battery, Curve
from pnpgrid.bus.hardware import (
    BOOST,
    CONVERTERS,
    DEFAULT_MAX_DUTY,
    HARDWARE_KEYS,
    Boost,
    CurrentLimit,
    Filter,
    Hardware,
    InnerLoop,
    Pv,
)
from pnpgrid.bus.limits import MAX_OCV_POINTS, RANGES
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.units import written_unit

from .chemistries import CHEMISTRIES

_, _MAX_VOLTAGE = RANGES["voltage"]
_MOST_CELLS = 100_000
_SOURCES = "vdc", "battery", "pv"
_BATTERY_EXAMPLE = '{ capacity = "100 Ah", soc = 0.6, ocv = 48 }'
_PV_EXAMPLE = '{ power = "2 kW" }'


def _read_key(table: Table, name: str) -> float | None:
    """Read one of HARDWARE_KEYS. A key that all DGUs may share is never required."""
    key = HARDWARE_KEYS[name]
    if key.shared:
        return table.inherit(name).quantity(name, key.kind, usual=key.usual)
    return table.quantity(name, key.kind, required=not key.optional, zero=key.zero, usual=key.usual)


def read_filter(table: Table) -> Filter:
    """Read rt (Ω), lt (H) and ct (F). The placeholder for a bad or missing value is 1."""
    values = (_read_key(table, name) for name in Filter._fields)
    return Filter(*(1.0 if value is None else value for value in values))


def owner_of(table: Table, key: str) -> Table | None:
    """Return the table that gives a DGU an optional part, or None if the DGU has no such part.

    A DGU goes without a part that the top of its scenario gives, if it says "none" or false.
    """
    owner = table.inherit(key)
    if owner.get(key) is None or owner.get(key) is False or owner.is_word(key, "none"):
        return None
    has_own_source = any(table.get(source) for source in ("battery", "pv"))
    if (
        owner is not table
        and key in _SOURCES
        and (has_own_source or (key == "battery" and table.get("vdc")))
    ):
        return None
    return owner


def read_hardware(
    table: Table, filt: Filter, vref: float | None, gains: Gains | None
) -> tuple[Hardware, Gains | None]:
    """Read all hardware beyond the filter. Return it, and the gains that are left for the agent.

    `vref` is None if it is unknown. By default a buck's vdc is twice that.
    """
    problems_before = len(table.problems.found)
    battery, pv = _read_battery(table), _read_pv(table)
    vdc = _read_key(table, "vdc")
    if battery:
        if table.get("vdc") is not None:
            table.complain("a battery takes the place of vdc; give only one of them")
        vdc = battery.voltage(battery.soc_range[1])
    boost = _read_boost(table, vref)
    if boost and not vdc and len(table.problems.found) == problems_before:
        table.complain("a boost converter needs its source: vdc below vref, or a battery")
    if vref and vdc and vdc <= vref and not boost:
        source = "its battery" if battery else "vdc"
        table.complain(
            f"a buck converter needs {source} ({vdc:g} V) above vref ({vref:g} V); "
            'for a lower source, write converter = "boost"'
        )
    limits = owner_of(table, "i_limit")
    hardware = Hardware(
        *filt,
        vdc=vdc or min(2 * (vref or _MAX_VOLTAGE), _MAX_VOLTAGE),
        rating=_read_key(table, "rating"),
        boost=boost,
        i_limit=read_current_limit(limits, "i_limit") if limits else None,
        battery=battery,
        pv=pv,
    )
    hardware, gains = _with_inner_loop(table, hardware, gains)
    if len(table.problems.found) == problems_before:
        for fault in hardware.faults(vref or 0.0) if vref or not boost else ():
            table.complain(fault)
    if len(table.problems.found) > problems_before:  # a placeholder, with which reading can go on
        return Hardware(
            filt.rt or 1.0, filt.lt, filt.ct, _MAX_VOLTAGE, hardware.rating, pv=pv
        ), gains
    return hardware, gains


def read_current_limit(table: Table, key: str) -> CurrentLimit | None:
    """Read a limit for both directions, or the lowest and the highest current as in [-5, 20]."""
    value = table.get(key, required=True)
    ends = value.strip("[]").split(",") if isinstance(value, str) and _is_pair(value) else value
    if not isinstance(ends, list | tuple):
        amperes = table.quantity(key, "current") if value is not None else None
        return CurrentLimit(-amperes, amperes) if amperes else None
    if len(ends) != 2:
        table.reject(key, "should be amperes, or the lowest and the highest, such as [-5, 20]")
        return None
    low, high = (_quantity_of(table, key, end, "current", signed=True) for end in ends)
    if low is None or high is None:
        return None
    if fault := CurrentLimit(low, high).fault():
        table.reject(key, fault)
        return None
    return CurrentLimit(low, high)


def _is_pair(text: str) -> bool:
    """Tell "-5,20" and "0,20" from a number with a decimal comma in a table's cell."""
    is_cell_with_comma = getattr(text, "decimal", ".") == "," and not text.startswith("[")
    return "," in text and not is_cell_with_comma


def _quantity_of(table: Table, key: str, value: Any, kind: str, **options: Any) -> float | None:
    """Read one item of the list under a key."""
    item = Table({key: value}, table.place, table.problems)
    return item.quantity(key, kind, required=True, **options)


def _read_boost(table: Table, vref: float | None) -> Boost | None:
    max_duty = table.inherit("max_duty").quantity("max_duty", "number")
    if table.inherit("converter").choice("converter", CONVERTERS) == BOOST:
        return Boost(max_duty or DEFAULT_MAX_DUTY, vout=vref or 1.0)
    if table.get("max_duty") is not None:
        table.complain('max_duty is for converter = "boost"')
    return None


def _with_inner_loop(
    table: Table, hardware: Hardware, gains: Gains | None
) -> tuple[Hardware, Gains | None]:
    """Read a bandwidth, the two numbers a and rv, or the word "gains", which splits the gains."""
    owner = owner_of(table, "inner_loop")
    if owner is None:
        return hardware, gains
    loop = None
    if owner.is_word("inner_loop", "gains"):
        if gains is None or gains.k1 >= 1:
            table.complain('inner_loop = "gains" needs gains = [k1, k2, k3] with k1 below 1')
        else:
            loop = InnerLoop(a=1 - gains.k1, rv=0.0 - gains.k2)
            gains = Gains(0.0, 0.0, gains.k3 / loop.a)
    elif isinstance(owner.get("inner_loop"), Mapping):
        given = owner.table("inner_loop", "") or table
        a = given.quantity("a", "number", required=True) or 1.0
        loop = InnerLoop(a, rv=given.quantity("rv", "resistance", signed=True) or 0.0)
        given.finish()
    elif hertz := owner.quantity("inner_loop", "frequency"):
        loop = InnerLoop.for_bandwidth(hertz, hardware.referred_filter)
    return replace(hardware, inner_loop=loop), gains


def _read_battery(dgu: Table) -> Battery | None:
    owner = owner_of(dgu, "battery")
    table = owner and owner.table("battery", _BATTERY_EXAMPLE)
    if not table:
        return None
    curve = _read_curve(table)
    shares = {
        key: table.quantity(key, "number", zero=True) for key in ("soc", "soc_min", "soc_max")
    }
    table.get("soc", required=True)
    playback = dgu.inherit("profile_speed").quantity("profile_speed", "number")
    battery = Battery(
        capacity=_read_capacity(table, curve),
        soc=shares["soc"] or 0.0,
        ocv=curve or ((0.0, 1.0),),
        r=table.quantity("r", "resistance", zero=True) or 0.0,
        soc_min=shares["soc_min"] or 0.0,
        soc_max=1.0 if shares["soc_max"] is None else shares["soc_max"],
        soc_droop=table.quantity("soc_droop", "voltage", zero=True) or 0.0,
        speed=table.quantity("speed", "number") or playback or 1.0,
    )
    table.finish()
    if fault := battery.fault():
        table.complain(fault)
    return battery if curve and not fault else None


def _read_curve(table: Table) -> Curve:
    """Read `ocv`, or `chemistry` and `cells`. The result is empty if there is a problem."""
    chemistry, cells = (
        table.choice("chemistry", list(CHEMISTRIES)),
        table.whole("cells", 1, _MOST_CELLS),
    )
    points = table.get("ocv")
    if (points is None) == (table.get("chemistry") is None) or (table.get("chemistry") is None) != (
        table.get("cells") is None
    ):
        table.complain('give ocv, or else both chemistry and cells, such as "lfp" and 16 in series')
        return ()
    if points is None:
        cell = CHEMISTRIES[chemistry] if chemistry and cells else ()
        return tuple((soc, round(volts * (cells or 0), 9)) for soc, volts in cell)
    if not isinstance(points, list | tuple):
        volts = table.quantity("ocv", "voltage")
        return ((0.0, volts),) if volts else ()
    is_pairs = all(isinstance(point, list | tuple) and len(point) == 2 for point in points)
    if not (is_pairs and 0 < len(points) <= MAX_OCV_POINTS):
        table.reject("ocv", f"should be volts, or up to {MAX_OCV_POINTS} points [soc, volts]")
        return ()
    curve = []
    for soc, voltage in points:
        share = _quantity_of(table, "ocv", soc, "number", zero=True)
        volts = _quantity_of(table, "ocv", voltage, "voltage")
        if share is None or volts is None:
            return ()
        curve.append((share, volts))
    return tuple(curve)


def _read_capacity(table: Table, curve: Curve) -> float:
    """Read the capacity in Ah. One in Wh is divided by the mean open-circuit voltage."""
    unit = written_unit(table.get("capacity", required=True)).lower()
    if unit.endswith("wh") and curve:
        whole = [(0.0, curve[0][1]), *curve, (1.0, curve[-1][1])]
        mean = sum((b[0] - a[0]) * (a[1] + b[1]) / 2 for a, b in pairwise(whole))
        return (table.quantity("capacity", "energy") or 1.0) / mean
    if unit.endswith("ah"):
        return table.quantity("capacity", "charge") or 1.0
    table.problems.kinds["capacity"] = "charge"
    if table.get("capacity") is not None and not unit.endswith("wh"):
        table.reject("capacity", 'needs its unit, such as "100 Ah" or "5 kWh"')
    return 1.0


def _read_pv(dgu: Table) -> Pv | None:
    """Read the PV without its profile. A scenario's reader raises `peak` to that of the profile."""
    owner = owner_of(dgu, "pv")
    table = owner and owner.table("pv", _PV_EXAMPLE)
    if not table:
        return None
    power = table.quantity("power", "power", zero=True, required=table.get("profile") is None)
    peak = table.quantity("peak", "power", zero=True)
    table.quantity("scale", "number", signed=True)
    table.finish()
    return Pv(power or 0.0, max(peak or 0.0, power or 0.0))


def hardware_keys(hardware: Hardware) -> dict[str, Any]:
    """Return the keys from which `read_hardware` restores this hardware exactly."""
    keys = hardware.given()
    keys.pop("vout", None)
    if (loop := hardware.inner_loop) and loop.bandwidth:
        keys["inner_loop"] = loop.bandwidth
    if battery := hardware.battery:
        del keys["vdc"]
        keys["battery"].update(capacity=f"{battery.capacity!r} Ah", ocv=keys.pop("ocv"))
    return keys
