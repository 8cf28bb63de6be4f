"""The unit of a log's column, and whether it is a running total."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.tables.columns import PROFILE_LOADS
from pnpgrid.lab.inputs.tables.headings import (
    HeadingError,
    check_unit,
    read_heading,
    unit_in_notes,
)
from pnpgrid.lab.inputs.tables.numbers import is_number
from pnpgrid.lab.inputs.values.problems import show
from pnpgrid.lab.inputs.values.units import unit_scale, written_unit

from .layout import LogColumn
from .log import Log
from .request import OPEN

KEY_OF_KIND = {"power": "p", "energy": "p", "current": "i", "resistance": "r"}
_UNIT_HEADING = re.compile(r"(?<![a-z])(units?|uom|einheit|eenheid|unité)(?![a-z])", re.IGNORECASE)
_WORD = re.compile(r"[^\s()\[\]_,.:;|*]+")  # "W/m2" stays one word, and so is no unit of load
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_WITH_FACTOR = re.compile(r"[(\[]\s*[x×*]?\s*\d[^()\[\]]*[)\]]")  # such as "(0.1 kW)" or "(x10 W)"
_SPELLINGS = {  # other ways to write a unit, and what replaces each
    re.compile(pattern, re.IGNORECASE): short
    for pattern, short in (
        (r"kilo(?=watt)", "k"),
        (r"mega(?=watt)", "M"),
        (r"milli(?=watt|amp)", "m"),
        (r"(?<=(?<![^\W_])k)[ _-](?=w)", ""),  # as in "k Wh"
        (r"(?<=kw)[ _·-](?=h\b)", ""),
        (r"watt[- ]?hours?", "Wh"),
        (r"(?<=wh)(s|/hh)\b", ""),
        (r"(?<=[km]w)(ac|dc|e)\b", ""),
    )
}
_MAX_COLUMNS = 50  # that are searched for a column of units
_MAX_HEADING = 400  # characters that are searched for a unit
_TOTAL_HEADING = re.compile(r"total|meter|cumul|counter|reading|lifetime", re.IGNORECASE)
_RISES_OF_A_METER = 12  # a column that rises this often, and never falls, is a running total


def kind_of(unit: str) -> str | None:
    """Return the key of `KEY_OF_KIND` for a unit, or None if no load has that unit."""
    kinds = (kind for kind in KEY_OF_KIND if unit_scale(unit, kind))
    is_prefix_alone = unit_scale(unit, "voltage") is not None  # such as "k", which suits any kind
    return None if is_prefix_alone else next(kinds, None)


def _units_in(text: str) -> list[str]:
    """Return the words of a heading that are units of load, such as "Wh" and "A" in "Wh (A)"."""
    text = unicodedata.normalize("NFKC", text[:_MAX_HEADING])
    text = _WITH_FACTOR.sub("", text)
    for pattern, short in _SPELLINGS.items():
        text = pattern.sub(short, text)
    words = [word.removeprefix("/") for word in _WORD.findall(text)]
    words += [word.rpartition("/")[2] for word in words[-1:] if "/" in word]  # as in "P/kW"
    # A lone A is amperes only if it is set apart, since "Phase A" and "a_power" name a phase.
    set_apart = [*_BRACKETED.findall(text), text.strip(), re.split(r"_|/| in ", text)[-1].strip()]
    return [word for word in words if kind_of(word) and (word.lower() != "a" or word in set_apart)]


def _first_kept(column: LogColumn, log: Log) -> str:
    cells = (row.cell(column.k) for row in log.layout.sample if log.is_kept(row))
    return next(filter(None, cells), "")


def unit_column(column: LogColumn, log: Log) -> LogColumn | None:
    """Return the column that gives the unit of this column in each row, if there is one.

    It is the next column, or else a column of units that follows no other column of numbers.
    """
    columns = log.layout.columns
    for other in (*columns[column.k + 1 : column.k + 2], *columns[:_MAX_COLUMNS]):
        unit, before = _first_kept(other, log), columns[other.k - 1]
        is_headed = _UNIT_HEADING.search(other.name)
        if kind_of(unit) and (is_headed or (before == column and unit.lower() != "a")):
            is_anothers = (
                other.k and before.k not in log.used and is_number(_first_kept(before, log))
            )
            if before == column or not is_anothers:
                return other
    return None


def _stated_units(column: LogColumn, log: Log) -> Iterator[list[str]]:
    """Yield the units that a log gives for a column, from the nearest place to the farthest."""
    yield _units_in(written_unit(log.layout.first_value(column)))
    yield [unit for part in column.below for unit in _units_in(part)]
    yield [unit for part in (column.heading, *column.above) for unit in _units_in(part)]
    if units := unit_column(column, log):
        yield _units_in(_first_kept(units, log))
    # A legend such as "P: PV system power (W)" or "electricity in kW".
    entry = re.compile(rf"(?<!\w){re.escape(column.heading)}(?::| in )([^,;]*)", re.IGNORECASE)
    notes = (", ".join(row.cells) for row in log.notes if column.heading)
    yield [unit for note in notes for text in entry.findall(note) for unit in _units_in(text)]


def stated_unit(column: LogColumn, log: Log) -> str:
    """Return the unit that a log gives for a column, or "" if it gives none or several."""
    name = column.name.lower()
    for units in _stated_units(column, log):
        # Beside a power or an energy, "(A)" names a phase.
        others = [unit for unit in units if kind_of(unit) != "current"]
        if others or "power" in name or "energy" in name:
            units = others  # noqa: PLW2901
        if units:
            meanings = {(kind_of(unit), unit_scale(unit, kind_of(unit) or "")) for unit in units}
            return units[0] if len(meanings) == 1 else ""
    return ""


def _si_unit(column: LogColumn, log: Log) -> str:
    """Return the SI unit for a plain heading such as "P", unless the log hints at another."""
    heading = read_heading(column.name, PROFILE_LOADS)
    if heading is None or heading.unit:
        return ""
    notes = " ; ".join(cell for row in log.notes for cell in row.cells)
    has_unit_column = any(_UNIT_HEADING.search(other.name) for other in log.layout.columns)
    if has_unit_column or unit_in_notes(notes, heading.column.kind):
        return ""
    return {"r": "ohm", "i": "A", "p": "W"}[heading.column.key]


def unit_of(column: LogColumn, log: Log) -> str:
    """Return the unit of a column that is played, or raise BadInputError."""
    request, name = log.request, show(column.name)
    stated, given = stated_unit(column, log), request.unit
    if given and not kind_of(given):
        raise BadInputError(
            f"cannot be read in the unit {show(given)}; "
            "give a power, an energy, a current or a resistance, such as kW or Wh"
        )
    unit = given or stated or _si_unit(column, log)
    kind = kind_of(unit)
    if kind is None:
        line = request.line_with(unit=OPEN)
        raise BadInputError(
            f"gives no unit of load for its column {name}; add one such as W or kWh, in{line}"
        )
    try:
        check_unit(unit, kind, all_capitals=not given and column.name.isupper())
    except HeadingError as error:
        line = request.line_with(unit=unit[0].lower() + unit[1:].capitalize())
        raise BadInputError(f"has a column {name} that {error}, as in{line}") from None
    # The user may settle what the file leaves open, such as "mw" or "(A)" for a phase.
    is_open = not stated or stated.lower() == unit.lower() or kind_of(stated) == "current" != kind
    if not is_open and unit_scale(stated, kind) != unit_scale(unit, kind):
        raise BadInputError(
            f"says that its column {name} is in {stated}, but unit = {show(given)}; "
            "leave unit out, and use profile_scale to scale a profile"
        )
    if kind == "energy" and not request.energy:
        line = request.line_with(energy=likely_energy(column, log))
        raise BadInputError(f"has energy in its column {name}. {ENERGY_CHOICE}, as in{line}")
    if request.energy and kind != "energy":
        raise BadInputError(
            f"has its column {name} in {unit}, which is no energy; leave energy out"
        )
    return unit


ENERGY_CHOICE = (
    'Say energy = "interval" if each row has the energy until the next, '
    'or "meter" if the column is a running total'
)


def likely_energy(column: LogColumn, log: Log) -> str:
    """Return "meter" or "interval" if a column's first values show which it is, and else OPEN."""
    cells = (row.cell(column.k) for row in log.layout.sample if log.is_kept(row))
    digits = [re.sub(r"[^0-9.]", "", cell.replace(",", ".")) for cell in cells if is_number(cell)]
    numbers = [float(text) for text in digits if text.count(".") < 2]
    if numbers == sorted(numbers, reverse=True):  # the newest row may be first
        numbers.reverse()
    steps = [after - before for before, after in pairwise(numbers)]
    if not steps or min(steps) < 0:
        return "interval" if steps and not _TOTAL_HEADING.search(column.name) else OPEN
    hardly_moves = 0 < sum(steps) < numbers[0] / 10
    rises_often = sum(step > 0 for step in steps) >= _RISES_OF_A_METER
    return "meter" if hardly_moves or rises_often or _TOTAL_HEADING.search(column.name) else OPEN
