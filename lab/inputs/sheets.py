"""CSV tables as spreadsheets and papers have them, turned into the tables of a scenario."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ...bus.errors import BadInputError
from .fields import Problems, Table, show, suggestion
from .text import read_text
from .units import Cell, is_ambiguous, unit_scale


class Column(NamedTuple):
    key: str  # "load.r" goes into the table `load`
    kind: str  # of quantity; "id" and "word" are none
    spellings: tuple[str, ...]  # in lower case, letters and digits only


_ID = Column("id", "id", ("id", "dgu", "dguid", "name", "bus", "unit"))
_LOAD = (
    Column("load.r", "resistance", ("loadr", "rload", "load", "rl")),
    Column("load.i", "current", ("loadi", "iload", "il")),
    Column("load.p", "power", ("loadp", "pload", "pl")),
)
SHEETS = {
    "dgu": (
        _ID,
        Column("rt", "resistance", ("rt",)),
        Column("lt", "inductance", ("lt",)),
        Column("ct", "capacitance", ("ct",)),
        Column("vref", "voltage", ("vref",)),
        Column("vdc", "voltage", ("vdc",)),
        Column("max_age", "time", ("maxage",)),
        Column("plugged", "word", ("plugged",)),
        Column("method", "word", ("method",)),
        *_LOAD,
    ),
    "bus": (_ID, Column("c", "capacitance", ("c",)), *_LOAD),
    "line": (
        Column("from", "id", ("from", "fromdgu", "i")),
        Column("to", "id", ("to", "todgu", "j")),
        Column("r", "resistance", ("r", "rij", "resistance")),
        Column("l", "inductance", ("l", "lij", "inductance")),
        Column("closed", "word", ("closed",)),
    ),
    "profile": (
        Column("t", "time", ("t", "time", "at")),
        Column("r", "resistance", ("r", "resistance")),
        Column("i", "current", ("i", "current")),
        Column("p", "power", ("p", "power")),
    ),
}
_REMARKS = ("note", "notes", "comment", "comments", "description", "remark", "remarks")
_TOTALS = ("total", "totals", "sum", "mean", "average", "summe", "gesamt")
_EMPTY = ("", "-", "–", "—")
_HEADER_WITHIN = 30  # rows
_UNIT = re.compile(r"(.+?)\s*(?:\((.*)\)|\[(.*)\]|(?:/|,| in )\s*(\S+))")

Heading = tuple[Column, str]  # with its unit


def _letters(text: str) -> str:
    return "".join(c for c in text.lower() if c.isalnum())


def _heading(text: str, columns: tuple[Column, ...]) -> Heading | None:
    """Understand "Lt", "Lt (mH)", "L_t [mH]", "Lt / mH" and "lt_mH"."""
    text = unicodedata.normalize("NFKC", text[:200]).replace("\n", " ").strip()
    readings = [(text, ""), text.replace(" ", "_").rpartition("_")[::2]]
    if match := _UNIT.fullmatch(text):
        readings = [(match[1], match[2] or match[3] or match[4] or "")]
    for attempt, (name, unit) in enumerate(readings):
        for column in columns:
            if _letters(name) in column.spellings and (
                attempt == 0
                or (column.kind not in ("id", "word") and unit_scale(unit, column.kind))
            ):
                return column, unit.strip()
    return None


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _find_header(text: str, columns: tuple[Column, ...]) -> tuple[str, int] | None:
    """The delimiter and the line number under which the most headings are understood."""
    best, found = 1, None
    for delimiter in ";\t,|":
        for number, cells in islice(_rows(text, delimiter), _HEADER_WITHIN):
            score = len(
                {heading[0] for cell in cells[:100] if (heading := _heading(cell, columns))}
            )
            if score > best:
                best, found = score, (delimiter, number)
    return found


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


def read_sheet(path: Path, what: str, most: int, problems: Problems) -> list[Table]:
    """One table for each row of a CSV file of DGUs, buses, lines or a profile."""
    columns = SHEETS[what]
    try:
        text = read_text(path, problems)
        found = _find_header(text, columns)
        if found is None:
            example = ", ".join(column.key for column in columns[:4])
            raise BadInputError(f"{path.name} has no header row with columns such as {example}")
        delimiter, header_at = found
        rows = [row for row in _rows(text, delimiter) if row[0] >= header_at]
    except (BadInputError, csv.Error) as error:
        problems.add("" if isinstance(error, BadInputError) else path.name, str(error))
        return []
    header, body = rows[0][1], [row for row in rows[1:] if not row[1][0].startswith("# ")]
    headings = _read_header(header, columns, f"{path.name} row {header_at}", problems)
    if body and _is_unit_row(body[0][1], headings):
        for at, unit in enumerate(body.pop(0)[1]):
            if at in headings and unit not in _EMPTY:
                headings[at] = headings[at][0], unit.strip("()[]")
    numeric = [at for at, (column, _) in headings.items() if column.kind not in ("id", "word")]
    decimal = _decimal_mark([c[at] for _, c in body for at in numeric if at < len(c)], delimiter)
    tables: list[Table] = []
    for number, cells in body:
        if len(tables) > most:  # enough for the caller to refuse
            break
        place = f"{path.name} row {number}"
        if any(
            cell and not (at < len(header) and header[at]) for at, cell in enumerate(cells) if at
        ):
            hint = "; decimal commas need semicolons between the cells" * (delimiter == ",")
            problems.add(place, f"has a value in a column without a heading{hint}")
        elif _letters(cells[0]) in _TOTALS:
            problems.add(
                place, f"{show(cells[0])} looks like a summary row; delete it, or rename it"
            )
        elif cells != header:
            tables.append(Table(_values(cells, headings, decimal), place, problems))
    if not tables and what != "line":
        problems.add(path.name, "has no rows under its header")
    return tables


def _read_header(
    header: list[str], columns: tuple[Column, ...], place: str, problems: Problems
) -> dict[int, Heading]:
    headings: dict[int, Heading] = {}
    for at, text in enumerate(header):
        heading = _heading(text, columns)
        if heading and any(heading[0] == other for other, _ in headings.values()):
            problems.add(place, f"two columns mean {heading[0].key}; {show(text)} is the second")
        elif heading:
            headings[at] = heading
        elif text and _letters(text) not in _REMARKS:
            known = [column.key.replace(".", "_") for column in columns]
            advice = suggestion(text.lower().split("(")[0], [*known, "notes"])
            problems.add(place, f"the column {show(text)} is unknown; {advice}")
    return headings


def _is_unit_row(cells: list[str], headings: dict[int, Heading]) -> bool:
    filled = [(at, cell) for at, cell in enumerate(cells) if at in headings and cell not in _EMPTY]
    return bool(filled) and all(
        headings[at][0].kind not in ("id", "word")
        and unit_scale(cell.strip("()[]"), headings[at][0].kind)
        for at, cell in filled
    )


def _values(cells: list[str], headings: dict[int, Heading], decimal: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for at, (column, unit) in headings.items():
        if at >= len(cells) or cells[at] in _EMPTY:
            continue
        # A spreadsheet that formats a column of ids as numbers writes 3 as "3.00".
        whole = re.fullmatch(r"([0-9]+)[.,]0{1,2}", cells[at]) if column.kind == "id" else None
        cell = Cell(whole[1] if whole else cells[at])
        cell.unit, cell.decimal = unit, decimal
        group, _, key = column.key.rpartition(".")
        (values.setdefault(group, {}) if group else values)[key] = cell
    return values
