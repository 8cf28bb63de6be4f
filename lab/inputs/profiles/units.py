"""The unit of a log's column, and the advice for a log that does not say what to play."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.tables.columns import PROFILE_LOADS
from pnpgrid.lab.inputs.tables.headings import (
    HeadingError,
    check_unit,
    read_heading,
    spelling_of,
    unit_in_notes,
)
from pnpgrid.lab.inputs.tables.numbers import is_number
from pnpgrid.lab.inputs.values.problems import show
from pnpgrid.lab.inputs.values.units import unit_scale, written_unit

from .layout import LogColumn
from .log import Log

KEY_OF_KIND = {"power": "p", "energy": "p", "current": "i", "resistance": "r"}
_UNIT_HEADINGS = ("unit", "units", "uom", "unitofmeasurement", "unitofmeasure", "einheit")
_WORD = re.compile(r"[^\s()\[\]_,:;|*]+")  # "W/m2" stays one word, and so is no unit of load
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_MAX_HEADING = 400  # characters that are searched for a unit
_MAX_ADVISED = 100  # columns among which the advice chooses


def kind_of(unit: str) -> str | None:
    """Return the key of `KEY_OF_KIND` for a unit, or None if no load has that unit."""
    kinds = (kind for kind in KEY_OF_KIND if unit_scale(unit, kind))
    is_prefix_alone = unit_scale(unit, "voltage") is not None  # such as "k", which suits any kind
    return None if is_prefix_alone else next(kinds, None)


def _units_in(text: str) -> list[str]:
    """Return the words of a heading that are units of load, such as "Wh" and "A" in "Wh (A)"."""
    text = unicodedata.normalize("NFKC", text[:_MAX_HEADING])
    words = [word.removeprefix("/") for word in _WORD.findall(text)]
    words += [word.rpartition("/")[2] for word in words[-1:] if "/" in word]  # as in "P/kW"
    # A lone A is amperes only if it is set apart, since "Phase A" and "a_power" name a phase.
    set_apart = [*_BRACKETED.findall(text), text.strip(), re.split(r"_|/| in ", text)[-1].strip()]
    return [word for word in words if kind_of(word) and (word.lower() != "a" or word in set_apart)]


def _stated_units(column: LogColumn, log: Log) -> Iterator[list[str]]:
    """Yield the units that a log gives for a column, from the nearest place to the farthest."""
    yield _units_in(written_unit(log.layout.first_value(column)))
    yield [unit for part in column.below for unit in _units_in(part)]
    yield [unit for part in (column.heading, *column.above) for unit in _units_in(part)]
    for other in log.layout.columns:
        if spelling_of(other.name) in _UNIT_HEADINGS:
            cells = (row.cell(other.k) for row in log.layout.sample if log.is_kept(row))
            yield _units_in(next(cells, ""))
    # A legend such as "P: PV system power (W)" or "electricity in kW".
    entry = re.compile(rf"(?<!\w){re.escape(column.heading)}(?::| in )([^,;]*)")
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
    has_unit_column = any(spelling_of(c.name) in _UNIT_HEADINGS for c in log.layout.columns)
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
        line = request.line_with(unit="kWh" if request.energy else "W")
        raise BadInputError(
            f"gives no unit of load for its column {name}; add the right one, as in{line}"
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
        line = request.line_with(energy=_likely_energy(column, log))
        raise BadInputError(f"has energy in its column {name}. {_ENERGY_CHOICE}, as in{line}")
    if request.energy and kind != "energy":
        raise BadInputError(
            f"has its column {name} in {unit}, which is no energy; leave energy out"
        )
    return unit


_ENERGY_CHOICE = (
    'Say energy = "interval" if each row has the energy until the next, '
    'or "meter" if the column is a running total'
)


def numeric_columns(log: Log) -> list[LogColumn]:
    """Return the columns of numbers that are not the time, and not used to choose rows."""
    columns = (column for column in log.layout.columns if column.name and column.k not in log.used)
    return [column for column in columns if is_number(log.layout.first_value(column))]


def _likely_energy(column: LogColumn, log: Log) -> str:
    """Return "meter" if a column's first values never fall and do not start at 0."""
    cells = (row.cell(column.k) for row in log.layout.sample)
    digits = [re.sub(r"[^0-9.]", "", cell.replace(",", ".")) for cell in cells if is_number(cell)]
    numbers = [float(text) for text in digits if text.count(".") < 2]
    rises = bool(numbers) and numbers[0] > 0 and all(a <= b for a, b in pairwise(numbers))
    return "meter" if rises and numbers[-1] < 2 * numbers[0] else "interval"


def advice_for_unclear(log: Log) -> str:
    """Return what to add to a profile whose column is unknown, with a line to paste."""
    columns = numeric_columns(log)[:_MAX_ADVISED]
    if not columns:
        return "none of them holds numbers"
    preferred = ["energy"] if log.request.energy else [*KEY_OF_KIND]
    kinds = {column: kind_of(stated_unit(column, log)) or "" for column in columns}
    ranks = {kind: rank for rank, kind in enumerate(preferred)}
    column = min(columns, key=lambda column: ranks.get(kinds[column], len(ranks)))
    keys: dict[str, Any] = {"column": column.name}
    advice = "name the one to play"
    if kinds[column] == "energy" and not log.request.energy:
        keys["energy"] = _likely_energy(column, log)
        advice += f". {_ENERGY_CHOICE}"
    elif not (kinds[column] or log.request.unit):
        keys["unit"] = "kWh" if log.request.energy else "W"
        advice += ", and its unit"
    return f"{advice}, as in{log.request.line_with(**keys)}"
