"""The small tables that scenarios, flags and the API share: loads, links, noise and lines."""

from typing import Any

from pnpgrid.lab.inputs.values.ids import as_name
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.units import per_length, written_unit
from pnpgrid.plant.grid.keys import Ends
from pnpgrid.plant.grid.link import LINK_EXAMPLE, Impairment
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.parts import Line, Noise


def read_load(owner: Table) -> Load:
    """Return the load under the key `load`, or no load."""
    table = owner.table("load", "{ r = 10 }")
    if table is None:
        return Load()
    load = Load.read(table)
    table.finish()
    return load


def read_link(owner: Table, key: str = "link") -> Impairment | None:
    """Return the link under a key, or None if the key is absent."""
    table = owner.table(key, LINK_EXAMPLE)
    if table is None:
        return None
    link = Impairment.read(table)
    table.finish()
    return link


def read_noise(owner: Table) -> Noise | None:
    """Return the noise under the key `noise`, or None if there is none."""
    table = owner.table("noise", '{ v = "10 mV", i = "20 mA" }')
    if table is None:
        return None
    noise = Noise(
        table.quantity("v", "voltage", zero=True) or 0.0,
        table.quantity("i", "current", zero=True) or 0.0,
    )
    table.finish()
    return noise if noise.v or noise.i else None


def read_pair(table: Table) -> Ends | None:
    """Return a line's ends, written as `between = [a, b]` or as `from` and `to`."""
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


class LineTable:
    """The `Keys` of a line as users write it, which may have `length` and `parallel`."""

    def __init__(self, table: Table) -> None:
        self.get, self.name, self.truth = table.get, table.name, table.truth
        self.reject = table.reject
        self._table = table
        self._length = _length(table)
        self._count = table.quantity("parallel", "number") or 1.0
        self._is_switch = False

    def quantity(self, key: str, kind: str, **options: Any) -> float | None:
        """Return r, l or the rating of the whole line, in SI units."""
        if key == "rating":
            rating = self._table.quantity(key, kind, **options)
            return None if rating is None else rating * self._count
        value = self._table.quantity(key, kind, length=self._length, **options)
        if key == "r":
            self._is_switch = value == 0
        elif value and self._is_switch:
            warning = "a line without resistance is a switch, so l is left out"
            self._table.problems.warn(self._table.place, warning)
        return None if value is None else value / self._count


def line_values(table: Table, between: Ends) -> Line:
    """Return the line that a table describes."""
    return Line.read(LineTable(table), between)


def _length(table: Table) -> float | None:
    """Return a line's length in metres, and check that the units beside it are clear."""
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
