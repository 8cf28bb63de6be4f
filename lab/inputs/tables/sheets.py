"""Tables as spreadsheets and papers have them, turned into the tables of a scenario."""

import re
from collections.abc import Callable, Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.problems import Problems, show
from pnpgrid.lab.inputs.values.units import Cell, is_ambiguous, per_length, unit_scale, written_unit

from .cells import HEADER_WITHIN, Row, Sheet, read_cells
from .columns import (
    MISLEADING,
    SHEETS,
    Heading,
    HeadingError,
    check_unit,
    guess,
    is_per_unit,
    letters,
    readings,
    stated_unit,
)

_REMARKS = ("name", "note", "notes", "comment", "comments", "description", "remark", "remarks")
_TOTALS = ("total", "totals", "sum", "mean", "average", "summe", "gesamt")
EMPTY = ("", "-", "–", "—")
_NUMBER = re.compile(r"[+-]?[0-9.,]*[0-9]")

Guess = Callable[[str], Heading | None]


class Parsed(NamedTuple):
    """A table whose header has been understood."""

    name: str
    header: list[str]
    headings: dict[int, Heading]  # by their place
    rows: list[
        tuple[str, dict[int, Cell]]
    ]  # each with its place, and its cells that hold something


def parse(
    folder: Path, source: str, what: str, most: int, problems: Problems, own: Guess | None = None
) -> Parsed | None:
    """`own` reads the headings that are not among the usual ones."""

    def meaning(text: str) -> Heading | None:
        return (own and own(text)) or guess(text, SHEETS[what])

    def score(cells: list[str]) -> int:
        if is_per_unit(cells[:100]):
            return len(cells)
        found = {heading.column.key for cell in cells[:5000] if (heading := meaning(cell))}
        return len(found) * (what != "profile" or not found.isdisjoint(("t", "date")))

    try:
        sheet = read_cells(folder, source, what, score, problems)
        at = _find_header(sheet, what, score)
    except BadInputError as error:
        problems.add("", str(error))
        return None
    (number, header), body = sheet.rows[at], sheet.rows[at + 1 :]
    notes = [*sheet.rows[:at], *(row for row in body if row[1][0].startswith("# "))]
    body = [row for row in body if not row[1][0].startswith("# ") and row[1] != header]
    place, before = f"{sheet.name} row {number}", len(problems.found)
    headings = _read_header(header, meaning, what, place, problems)
    if body and _is_unit_row(body[0][1], headings):
        units = {
            k: unit.strip("()[]") for k, unit in enumerate(body.pop(0)[1]) if unit not in EMPTY
        }
        headings = {k: own._replace(unit=units.get(k, own.unit)) for k, own in headings.items()}
    _check_units(header, headings, place, problems)
    _check_unitless(header, headings, notes, body, place, problems)
    for stray, cells in (*sheet.rows[:at], *body):
        if cells != header and not _fits(cells, headings) and score(cells) > 1:
            advice = "put all rows under one header, or each table in a file of its own"
            problems.add(
                f"{sheet.name} row {stray}",
                f"is a second header, beside that in row {number}; {advice}",
            )
    if len(problems.found) == before:
        for stray, _ in (row for row in sheet.rows[:at] if _fits(row[1], headings)):
            problems.add(f"{sheet.name} row {stray}", f"is data above the header, in row {number}")
    if len(problems.found) > before:
        return None
    rows = list(_body(sheet, header, headings, body[: most + 1], problems))
    if not body and what != "line":
        problems.add(sheet.name, "has no rows under its header")
    return Parsed(sheet.name, header, headings, rows)


def _check_units(
    header: list[str], headings: dict[int, Heading], place: str, problems: Problems
) -> None:
    for k, (column, unit, _) in headings.items():
        try:
            if column.numeric and column.key != "t":  # a time's may be the format of its dates
                check_unit(unit, column.kind, shouted=f"{header[k]}{unit}".isupper())
        except HeadingError as error:
            problems.add(place, f"the column {show(header[k])} {error}")


def _check_unitless(
    header: list[str],
    headings: dict[int, Heading],
    notes: list[Row],
    body: list[Row],
    place: str,
    problems: Problems,
) -> None:
    """A bare number is in SI units, unless something else in the file says otherwise."""
    remarks = " ; ".join(cell for _, cells in notes for cell in cells)
    for k, (column, unit, _) in headings.items():
        cells = (row[k] for _, row in body if k < len(row) and row[k] not in EMPTY)
        if (
            unit
            or not column.numeric
            or column.key in ("t", "parallel")
            or all(map(written_unit, cells))
        ):
            continue
        name, advice = show(header[k]), "write its unit in its heading, in brackets"
        if stated := stated_unit(remarks, column.kind):
            problems.add(
                place, f"the column {name} has no unit, but a note says {show(stated)}; {advice}"
            )
        elif letters(header[k]) in ("pd", "pg") or any(
            letters(text) in ("unit", "units") for j, text in enumerate(header) if j not in headings
        ):
            problems.add(place, f"the column {name} could be in any unit; {advice}")
        elif letters(header[k]) == "load":
            problems.warn(place, f"the column {name} is read as ohms; to be sure, {advice}")


def _find_header(sheet: Sheet, what: str, score: Callable[[list[str]], int]) -> int:
    """The first row in which the most headings are understood."""
    scores = [score(cells) for _, cells in sheet.rows[:HEADER_WITHIN]]
    at = scores.index(max(scores)) if scores else 0
    if scores and is_per_unit(sheet.rows[at][1]):
        raise BadInputError(
            f"{sheet.name} has MATPOWER's columns, whose numbers are per unit or in units that it "
            "does not state; give the case's .m file to `pnpgrid import` instead"
        )
    if not scores or scores[at] < (1 if what in ("bus", "profile") else 2):
        example = ", ".join(column.key.replace(".", "_") for column in SHEETS[what][:4])
        raise BadInputError(f"{sheet.name} has no header row with columns such as {example}")
    return at


def _fits(cells: list[str], headings: dict[int, Heading]) -> bool:
    """Whether a row looks like data."""
    own = [(cells[k], heading.column) for k, heading in headings.items() if k < len(cells)]
    numbers = [bool(_NUMBER.match(cell)) for cell, column in own if column.numeric and cell]
    return bool(numbers) and all(numbers) and sum(bool(cell) for cell, _ in own) > 1


def _read_header(
    header: list[str], meaning: Guess, what: str, place: str, problems: Problems
) -> dict[int, Heading]:
    headings = {k: heading for k, text in enumerate(header) if (heading := meaning(text))}
    if what == "bus" and not header[0] and "vnkv" in map(letters, header):
        headings[0] = Heading(SHEETS[what][0], "", -1)  # pandapower's index, which its lines name
    kept: dict[str, int] = {}
    for k in sorted(headings, key=lambda k: headings[k].rank):
        column = headings[k].column
        if (first := kept.setdefault(column.key, k)) != k:
            if column.key != "id" or headings[first].rank == headings[k].rank:
                both = f"{show(header[first])} and {show(header[k])}"
                problems.add(place, f"two columns mean the same: {both}")
            del headings[k]
    unused = [
        t for k, t in enumerate(header) if t and k not in headings and letters(t) not in _REMARKS
    ]
    absent = {
        spelling: column.key.replace(".", "_")
        for column in SHEETS[what]
        for spelling in column.spellings[:3]
        if column.key not in kept and len(spelling) > 2 and column.key not in ("id", "date")
    }
    for text in unused:
        if advice := MISLEADING.get(what, {}).get(letters(text)):
            problems.add(place, f"the column {show(text)} cannot be left out; {advice}")
        elif close := get_close_matches(letters(readings(text)[0][0]), absent, 1, 0.8):
            problems.add(
                place, f'the column {show(text)} is unknown; did you mean "{absent[close[0]]}"?'
            )
    if unused:
        more = f" and {len(unused) - 12} more" * (len(unused) > 12)
        names = ", ".join(map(show, unused[:12])) + more
        problems.warn(place, f"these columns are not used: {names}")
    return dict(sorted(headings.items()))


def _is_unit_row(cells: list[str], headings: dict[int, Heading]) -> bool:
    filled = [(k, cell) for k, cell in enumerate(cells) if k in headings and cell not in EMPTY]
    return bool(filled) and all(
        headings[k].column.numeric
        and unit_scale(per_length(cell.strip("()[]"))[0], headings[k].column.kind)
        for k, cell in filled
    )


def _decimal_mark(cells: list[str], delimiter: str) -> str:
    numbers = [match[0] for cell in cells if (match := re.match(r"[+-]?[0-9.,]+", cell))]
    marks = {
        mark
        for mark in ".,"
        for digits in numbers
        if digits.count(mark) == 1 and digits.rfind(mark) == max(map(digits.rfind, ".,"))
        and not is_ambiguous(digits, mark)
    }  # fmt: skip
    if len(marks) == 1:
        return marks.pop()
    return "." if delimiter == "," and not marks else "?"


def _body(
    sheet: Sheet,
    header: list[str],
    headings: dict[int, Heading],
    body: list[Row],
    problems: Problems,
) -> Iterator[tuple[str, dict[int, Cell]]]:
    numeric = [k for k, heading in headings.items() if heading.column.numeric]
    typed = [c[k] for _, c in body for k in numeric if k < len(c) and not isinstance(c[k], Cell)]
    decimal = _decimal_mark(typed, sheet.delimiter)
    for number, cells in body:
        place = f"{sheet.name} row {number}"
        if any(cell and not (k < len(header) and header[k]) for k, cell in enumerate(cells) if k):
            hint = "; decimal commas need semicolons between the cells" * (sheet.delimiter == ",")
            problems.add(place, f"has a value in a column without a heading{hint}")
        elif letters(cells[0]) in _TOTALS or re.match(r"(?i:(grand )?totals? )|[Σ∑]$", cells[0]):
            advice = "delete it, or rename it"
            problems.add(place, f"{show(cells[0])} looks like a summary row; {advice}")
        else:
            filled = [k for k in headings if k < len(cells) and cells[k] not in EMPTY]
            yield place, {k: _cell(cells[k], headings[k], decimal) for k in filled}


def _cell(text: str, heading: Heading, decimal: str) -> Cell:
    # A spreadsheet that formats a column of ids as numbers writes 3 as "3.00".
    whole = re.fullmatch(r"([0-9]+)[.,]0{1,2}", text) if not heading.column.numeric else None
    cell = Cell(whole[1] if whole else text)
    cell.unit, cell.decimal = heading.unit, "." if isinstance(text, Cell) else decimal
    return cell


def read_sheet(folder: Path, source: str, what: str, most: int, problems: Problems) -> list[Table]:
    """One table for each row of a file of DGUs, buses or lines."""
    parsed, tables = parse(folder, source, what, most, problems), []
    for place, cells in parsed.rows if parsed else ():
        assert parsed is not None
        values: dict[str, Any] = {}
        for k, cell in cells.items():
            column = parsed.headings[k].column
            group, _, key = column.key.rpartition(".")
            if column.kind != "neutral":
                (values.setdefault(group, {}) if group else values)[key] = cell
            elif cell.lower() not in ("1", "true", "yes"):
                advice = "apply it to the table, and delete that column"
                problems.add(place, f"{key} = {show(cell)} is not understood here; {advice}")
        tables.append(Table(values, place, problems))
    return tables
