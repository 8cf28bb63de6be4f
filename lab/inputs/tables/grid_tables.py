"""Reading a table of DGUs, buses or lines as spreadsheets and papers have it."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.problems import Problems, show

from .cells import first_rows, open_sheet
from .header import (
    Header,
    Vocabulary,
    check_columns_without_units,
    check_units,
    find_header,
    is_summary,
    read_header,
    surplus_cell_problem,
)
from .numbers import as_cell, decimal_mark
from .sheet import EMPTY, Row, Sheet

_WHOLE_WITH_DECIMALS = re.compile(r"(?P<whole>[0-9]+)[.,]0{1,2}")
_MAX_COMMENTS = 1000  # that are searched for a unit


def read_grid_table(
    folder: Path, source: str, subject: str, max_rows: int, problems: Problems
) -> list[Table]:
    """Return a `Table` for each row of `source`, which is FILE or FILE.xlsx#SHEET in `folder`.

    `subject` is "dgu", "bus" or "line". If the file or its header has a problem, record the problem
    and return no rows. Reading stops soon after `max_rows` rows, so the caller sees a surplus.
    """
    vocabulary = Vocabulary(subject)

    def score(head: list[Row]) -> tuple[int]:
        return (max((vocabulary.header_score(row.cells) for row in head), default=0),)

    try:
        sheet = open_sheet(folder, source, subject, score, problems)
        return list(_read_rows(sheet, vocabulary, max_rows, problems))
    except BadInputError as error:
        problems.add("", str(error))
        return []


def _read_rows(
    sheet: Sheet, vocabulary: Vocabulary, max_rows: int, problems: Problems
) -> Iterator[Table]:
    head = list(first_rows(sheet))
    header_index = find_header(sheet.name, head, vocabulary)
    header_row, above = head[header_index], head[:header_index]
    comments, body = _rows_below(sheet, header_row, max_rows + 2)  # one may be a row of units
    notes = [*above, *comments]

    problems_before = len(problems.found)
    header = read_header(header_row.cells, vocabulary, sheet.place(header_row.number), problems)
    if body and header.is_unit_row(body[0].cells):
        header = header.with_units(body.pop(0).cells)
    check_units(header, problems)
    check_columns_without_units(header, notes, body, problems)
    for row in (*above, *body):
        if _is_second_header(row, header, vocabulary):
            problems.add(
                sheet.place(row.number),
                f"is a second header, beside that in row {header_row.number}; "
                "put all rows under one header, or each table in a file of its own",
            )
    if len(problems.found) == problems_before:
        for row in above:
            if header.is_data_row(row.cells):
                text = f"is data above the header, in row {header_row.number}"
                problems.add(sheet.place(row.number), text)
    if len(problems.found) > problems_before:
        return
    if not body and vocabulary.subject != "line":  # a grid may have no lines
        problems.add(sheet.name, "has no rows under its header")
    yield from _tables(sheet, header, body, problems)


def _rows_below(sheet: Sheet, header_row: Row, max_rows: int) -> tuple[list[Row], list[Row]]:
    """Return the comments below the header, and up to `max_rows` other rows."""
    comments, body = list[Row](), list[Row]()
    for row in sheet.rows_after(header_row.number):
        if row.is_comment:
            if len(comments) < _MAX_COMMENTS:
                comments.append(row)
        elif row.cells != header_row.cells:  # a long table may repeat its header on each page
            body.append(row)
            if len(body) == max_rows:
                break
    return comments, body


def _is_second_header(row: Row, header: Header, vocabulary: Vocabulary) -> bool:
    if row.cells == header.texts or header.is_data_row(row.cells):
        return False
    return vocabulary.header_score(row.cells) > 1


def _tables(sheet: Sheet, header: Header, body: list[Row], problems: Problems) -> Iterator[Table]:
    """Yield the rows of data. Record a problem for a row of totals, or with surplus cells."""
    numeric_columns = [k for k, heading in header.headings.items() if heading.column.numeric]
    decimal = decimal_mark((row.cell(k) for row in body for k in numeric_columns), sheet.delimiter)
    for row in body:
        place, first_cell = sheet.place(row.number), row.cells[0]
        if text := surplus_cell_problem(row, header.texts, sheet.delimiter):
            problems.add(place, text)
        elif is_summary(first_cell):
            advice = "delete it, or rename it"
            problems.add(place, f"{show(first_cell)} looks like a summary row; {advice}")
        else:
            for k in header.headings:
                sheet.check_computed(row.cell(k))
            yield _as_table(row, place, header, decimal, problems)


def _as_table(row: Row, place: str, header: Header, decimal: str, problems: Problems) -> Table:
    values: dict[str, Any] = {}
    for k, (column, unit, _) in header.headings.items():
        text = row.cell(k)
        if text in EMPTY:
            continue
        # A spreadsheet that formats a column of ids as numbers writes 3 as "3.00".
        whole = None if column.numeric else _WHOLE_WITH_DECIMALS.fullmatch(text)
        cell = as_cell(whole["whole"] if whole else text, unit, decimal)
        nested_table, _, key = column.key.rpartition(".")
        if column.kind == "neutral":
            if cell.lower() not in ("1", "true", "yes"):
                advice = "apply it to the table, and delete that column"
                problems.add(place, f"{key} = {show(cell)} is not understood here; {advice}")
        elif nested_table:
            values.setdefault(nested_table, {})[key] = cell
        else:
            values[key] = cell
    return Table(values, place, problems)
