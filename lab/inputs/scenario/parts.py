"""The small tables that scenarios, flags and the API share: loads, links and pairs of ids."""

from pnpgrid.lab.inputs.values.ids import as_name
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.units import per_length, written_unit
from pnpgrid.plant.grid.link import Impairment
from pnpgrid.plant.grid.load import LOAD_KEYS, SIGNED, Load
from pnpgrid.plant.grid.parts import SWITCH, Bias, Line, Noise

LINK_EXAMPLE = '{ delay = "8 ms", loss = 0.01 }'
_USUAL_LOAD = {"r": (0.01, 1e9)}


def load_values(table: Table) -> Load:
    """A negative current or power is generation."""
    given = {
        key: table.quantity(key, kind, signed=key in SIGNED, usual=_USUAL_LOAD.get(key))
        for key, kind in LOAD_KEYS.items()
    }
    return Load(**{key: value for key, value in given.items() if value})


def read_load(owner: Table) -> Load:
    table = owner.table("load", "{ r = 10 }")
    if table is None:
        return Load()
    load = load_values(table)
    table.finish()
    return load


def link_values(table: Table) -> Impairment:
    loss = table.quantity("loss", "number", zero=True) or 0.0
    if loss > 1:
        table.reject("loss", 'is a share from 0 to 1, such as 0.05 or "5 %"')
    return Impairment(
        table.quantity("delay", "time", zero=True, usual=(0, 0.99)) or 0.0,
        table.quantity("jitter", "time", zero=True, usual=(0, 0.99)) or 0.0,
        loss,
    )


def read_link(owner: Table, key: str = "link") -> Impairment | None:
    table = owner.table(key, LINK_EXAMPLE)
    if table is None:
        return None
    link = link_values(table)
    table.finish()
    return link


def bias_values(table: Table) -> Bias:
    v, i = (table.quantity(*key, signed=True) for key in (("v", "voltage"), ("i", "current")))
    return Bias(v or 0.0, i or 0.0)


def read_noise(owner: Table) -> Noise | None:
    table = owner.table("noise", '{ v = "10 mV", i = "20 mA" }')
    if table is None:
        return None
    noise = Noise(
        table.quantity("v", "voltage", zero=True) or 0.0,
        table.quantity("i", "current", zero=True) or 0.0,
    )
    table.finish()
    return noise if noise.v or noise.i else None


def read_pair(table: Table) -> tuple[str, str] | None:
    """A line's ends, written as `between = [a, b]`, or as `from` and `to`."""
    if table.get("between") is None and (table.get("from"), table.get("to")) != (None, None):
        names = [table.name(key, required=True) for key in ("from", "to")]
    else:
        ends = table.get("between", required=True)
        names = [as_name(end) for end in ends] if isinstance(ends, list | tuple) else []
        if ends is not None and (len(names) != 2 or None in names):
            table.reject("between", 'should be two ids, such as ["1", "2"]')
    if len(names) != 2 or names[0] is None or names[1] is None:
        return None
    if names[0] == names[1]:
        table.complain(f'a line cannot join "{names[0]}" to itself')
    return names[0], names[1]


def line_values(table: Table, between: tuple[str, str]) -> Line:
    """With a `length`, r and l may be given for each unit of length. An r of 0 makes a switch."""
    length, count = _length(table), table.quantity("parallel", "number") or 1.0
    r = table.quantity(
        "r", "resistance", required=True, zero=True, usual=(SWITCH, 19), length=length
    )
    l = table.quantity("l", "inductance", zero=True, usual=(1e-10, 0.099), length=length) or 0.0
    rating = table.quantity("rating", "current")
    if r == 0 and l:
        table.problems.warn(table.place, "a line without resistance is a switch, so l is left out")
    return Line(
        between,
        1.0 if r is None else max(r / count, SWITCH),
        l / count if r else 0.0,
        table.truth("closed", default=True),
        rating and rating * count,
    )


def _length(table: Table) -> float | None:
    length = table.quantity("length", "length")
    units = {key: written_unit(table.get(key)) for key in ("r", "l") if table.get(key)}
    if (
        length
        and any(per_length(unit)[1] for unit in units.values())
        and not written_unit(table.get("length"))
    ):
        table.reject("length", "needs its unit, such as m or km")
    for key, example in (("r", "ohm"), ("l", "mH")):
        if length and units.get(key) == "" and table.get(key) != "0":
            table.reject(
                key, f"stands beside a length, so it needs a unit: {example} or {example}/km"
            )
    return length
