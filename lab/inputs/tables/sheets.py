"""Reading a table as spreadsheets and papers have it, and turning its rows into a scenario's."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.problems import Problems, show
from pnpgrid.lab.inputs.values.units import Cell, is_ambiguous

from .cells import EMPTY, Row, Sheet, read_cells
from .header import (
    Header,
    Vocabulary,
    check_columns_without_units,
    check_units,
    find_header,
    read_header,
)
from .headings import Heading, spelling_of

_SUMMARY_WORDS = ("total", "totals", "sum", "mean", "average", "summe", "gesamt")
_SUMMARY_START = re.compile(r"(?i:(grand )?totals? )|[Σ∑]$")
_DIGITS_AND_MARKS = re.compile(r"[+-]?[0-9.,]+")
_WHOLE_WITH_DECIMALS = re.compile(r"(?P<whole>[0-9]+)[.,]0{1,2}")


class DataRow(NamedTuple):
    """One row below the header."""

    place: str  # its file and row, for messages
    cells: dict[int, Cell]  # by column index; without empty cells and unused columns


class ParsedSheet(NamedTuple):
    """A table whose header has been understood."""

    name: str  # for messages
    header: Header
    rows: list[DataRow]


def read_sheet(
    folder: Path, source: str, subject: str, max_rows: int, problems: Problems
) -> list[Table]:
    """Return a `Table` for each row of a file. `subject` is "dgu", "bus" or "line".

    The other arguments are those of `parse_sheet`. A file that cannot be understood gives no rows.
    """
    parsed = parse_sheet(folder, source, Vocabulary(subject), max_rows, problems)
    if parsed is None:
        return []
    return [_as_table(row, parsed.header, problems) for row in parsed.rows]


def _as_table(row: DataRow, header: Header, problems: Problems) -> Table:
    values: dict[str, Any] = {}
    for k, cell in row.cells.items():
        column = header.headings[k].column
        nested_table, _, key = column.key.rpartition(".")
        if column.kind == "neutral":
            if cell.lower() not in ("1", "true", "yes"):
                advice = "apply it to the table, and delete that column"
                problems.add(row.place, f"{key} = {show(cell)} is not understood here; {advice}")
        elif nested_table:
            values.setdefault(nested_table, {})[key] = cell
        else:
            values[key] = cell
    return Table(values, row.place, problems)


def parse_sheet(
    folder: Path, source: str, vocabulary: Vocabulary, max_rows: int, problems: Problems
) -> ParsedSheet | None:
    """Read `source`, which is FILE or FILE.xlsx#SHEET in `folder`.

    If the file or its header has a problem, record the problem and return None. At most
    `max_rows` + 1 rows are returned, so the caller can see that there are too many.
    """
    try:
        sheet = read_cells(folder, source, vocabulary.subject, vocabulary.header_score, problems)
        header_index = find_header(sheet, vocabulary)
    except BadInputError as error:
        problems.add("", str(error))
        return None
    header_row = sheet.rows[header_index]
    above, below = sheet.rows[:header_index], sheet.rows[header_index + 1 :]
    notes = [*above, *filter(_is_comment, below)]
    # A long table may repeat its header on each page.
    body = [row for row in below if not _is_comment(row) and row.cells != header_row.cells]

    problems_before = len(problems.found)
    header = read_header(header_row.cells, vocabulary, sheet.place(header_row), problems)
    if body and header.is_unit_row(body[0].cells):
        header = header.with_units(body.pop(0).cells)
    check_units(header, problems)
    check_columns_without_units(header, notes, body, problems)
    for row in (*above, *body):
        if _is_second_header(row, header, vocabulary):
            problems.add(
                sheet.place(row),
                f"is a second header, beside that in row {header_row.number}; "
                "put all rows under one header, or each table in a file of its own",
            )
    if len(problems.found) == problems_before:
        for row in above:
            if header.is_data_row(row.cells):
                text = f"is data above the header, in row {header_row.number}"
                problems.add(sheet.place(row), text)
    if len(problems.found) > problems_before:
        return None

    rows = list(_data_rows(sheet, header, body[: max_rows + 1], problems))
    if not body and vocabulary.subject != "line":  # a grid may have no lines
        problems.add(sheet.name, "has no rows under its header")
    return ParsedSheet(sheet.name, header, rows)


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("# ")


def _is_second_header(row: Row, header: Header, vocabulary: Vocabulary) -> bool:
    if row.cells == header.texts or header.is_data_row(row.cells):
        return False
    return vocabulary.header_score(row.cells) > 1


def _data_rows(
    sheet: Sheet, header: Header, body: list[Row], problems: Problems
) -> Iterator[DataRow]:
    """Yield the rows of data. Record a problem for a row of totals, or with surplus cells."""
    decimal = _decimal_mark(header, body, sheet.delimiter)
    for row in body:
        place, first_cell = sheet.place(row), row.cells[0]
        if _has_value_without_heading(row, header):
            text = "has a value in a column without a heading"
            if sheet.delimiter == ",":
                text += "; decimal commas need semicolons between the cells"
            problems.add(place, text)
        elif spelling_of(first_cell) in _SUMMARY_WORDS or _SUMMARY_START.match(first_cell):
            advice = "delete it, or rename it"
            problems.add(place, f"{show(first_cell)} looks like a summary row; {advice}")
        else:
            cells = {
                k: _as_cell(row.cells[k], heading, decimal)
                for k, heading in header.headings.items()
                if k < len(row.cells) and row.cells[k] not in EMPTY
            }
            yield DataRow(place, cells)


def _has_value_without_heading(row: Row, header: Header) -> bool:
    """Check all columns but the first, which may be an index of the rows without a heading."""
    return any(
        cell and (k >= len(header.texts) or not header.texts[k])
        for k, cell in enumerate(row.cells[1:], start=1)
    )


def _decimal_mark(header: Header, body: list[Row], delimiter: str) -> str:
    """Return the decimal mark that a table's numbers use: "." or ",", or "?" if that is unclear."""
    numeric_columns = [k for k, heading in header.headings.items() if heading.column.numeric]
    texts = (row.cells[k] for row in body for k in numeric_columns if k < len(row.cells))
    # A `Cell` was a number in a workbook. It says nothing of how numbers were typed as text.
    marks = {_evident_decimal_mark(text) for text in texts if not isinstance(text, Cell)} - {""}
    if len(marks) == 1:
        return marks.pop()
    return "." if delimiter == "," and not marks else "?"


def _evident_decimal_mark(text: str) -> str:
    """Return the last mark of a number if it cannot be a separator of thousands, or else ""."""
    match = _DIGITS_AND_MARKS.match(text)
    digits = match[0] if match else ""
    last_mark = max(".,", key=digits.rfind)
    if digits.count(last_mark) == 1 and not is_ambiguous(digits, last_mark):
        return last_mark
    return ""


def _as_cell(text: str, heading: Heading, decimal: str) -> Cell:
    """Return a cell that carries its heading's unit and its file's decimal mark."""
    # A spreadsheet that formats a column of ids as numbers writes 3 as "3.00".
    match = None if heading.column.numeric else _WHOLE_WITH_DECIMALS.fullmatch(text)
    cell = Cell(match["whole"] if match else text)
    cell.unit = heading.unit
    cell.decimal = "." if isinstance(text, Cell) else decimal
    return cell
