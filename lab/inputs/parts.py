"""The small tables that scenarios, flags and the API share: loads, links and pairs of ids."""

from ...plant.grid.parts import Impairment, Line, Load, Noise
from .fields import Table, as_name


def load_values(table: Table) -> Load:
    return Load(
        table.quantity("r", "resistance", usual=(0.01, 1e9)),
        table.quantity("i", "current", zero=True) or 0.0,
        table.quantity("p", "power", zero=True) or 0.0,
        table.quantity("v_min", "voltage"),
    )


def read_load(owner: Table, *, required: bool = False) -> Load:
    table = owner.table("load", "{ r = 10 }", required=required)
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


def read_link(owner: Table, *, required: bool = False) -> Impairment | None:
    table = owner.table("link", '{ delay = "8 ms", loss = 0.01 }', required=required)
    if table is None:
        return None
    link = link_values(table)
    table.finish()
    return link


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
    return Line(
        between,
        table.quantity("r", "resistance", required=True, usual=(1e-5, 19)) or 1.0,
        table.quantity("l", "inductance", zero=True, usual=(1e-10, 0.099)) or 0.0,
        table.truth("closed", default=True),
    )
