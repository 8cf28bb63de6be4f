"""The cells of a CSV file or of a workbook's sheet, as rows of text."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from datetime import date, datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from pnpgrid.bus.errors import BadInputError, one_line
from pnpgrid.bus.limits import MAX_FILE
from pnpgrid.lab.inputs.values.problems import Problems, show
from pnpgrid.lab.inputs.values.text import read_text
from pnpgrid.lab.inputs.values.units import Cell

HEADER_WITHIN = 30  # rows
_WORKBOOKS = (".xlsx", ".xlsm")
_MOST_CELLS = 5_000_000

Row = tuple[int, list[str]]  # its number, and its cells
Score = Callable[[list[str]], int]  # how many of a row's cells are headings


class Sheet(NamedTuple):
    name: str  # for messages
    rows: list[Row]  # that are not empty
    delimiter: str


def read_cells(folder: Path, source: str, what: str, score: Score, problems: Problems) -> Sheet:
    """`source` is FILE, or FILE.xlsx#SHEET. Raises BadInputError."""
    file, mark, sheet = source.partition("#")
    if file.lower().endswith(_WORKBOOKS):
        return _from_workbook(folder / file, sheet if mark else None, what)
    path = folder / source
    text = read_text(path, problems)

    def best_score(delimiter: str) -> int:
        rows = islice(_rows(text, delimiter), HEADER_WITHIN)
        return max((score(cells) for _, cells in rows), default=0)

    try:
        delimiter = max(";\t,|", key=best_score)
        return Sheet(path.name, list(_rows(text, delimiter)), delimiter)
    except csv.Error as error:
        raise BadInputError(f"{path.name}: {error}") from None


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _open(path: Path, *, values: bool) -> Any:
    import openpyxl  # noqa: PLC0415 (slow to load, and for workbooks alone)

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(item.file_size for item in archive.infolist())
        if size <= 4 * MAX_FILE:
            with warnings.catch_warnings(action="ignore"):  # of styles that it does not know
                return openpyxl.load_workbook(path, data_only=values)
    except OSError as error:
        raise BadInputError(f"cannot read {path}: {error.strerror or error}") from None
    except Exception as error:  # it has no error class of its own
        raise BadInputError(f"{path.name} is no readable workbook ({one_line(error)})") from None
    raise BadInputError(
        f"{path.name} unpacks to over {MAX_FILE // 2**18} MB; save the sheet as CSV"
    )


def _choose(path: Path, names: list[str], wanted: str | None, what: str) -> str:
    usual = {what, f"{what}s", f"{what}es", f"{what}_dc"} if wanted is None else {wanted.lower()}
    found = [name for name in names if name.strip().lower() in usual]
    if len(found) == 1 or (wanted is None and len(names) == 1):
        return (found or names)[0]
    choices = ", ".join(map(show, names))
    problem = f"has no sheet {show(wanted)}" if wanted is not None else "has several sheets"
    raise BadInputError(f'{path.name} {problem}; choose one of {choices}, as in "{path.name}#NAME"')


def _from_workbook(path: Path, wanted: str | None, what: str) -> Sheet:
    book = _open(path, values=True)
    title = _choose(path, [sheet.title for sheet in book.worksheets], wanted, what)
    sheet, formulas = book[title], _open(path, values=False)[title]
    name = f"{path.name}, sheet {show(title)},"
    if sheet.max_row * sheet.max_column > _MOST_CELLS:
        raise BadInputError(
            f"{name} spans over {_MOST_CELLS:,} cells; delete those that are unused"
        )
    grid = [list(map(_value, row)) for row in sheet.iter_rows()]
    for cell in (cell for row in formulas.iter_rows() for cell in row if cell.data_type == "f"):
        if grid[cell.row - 1][cell.column - 1] is None and sheet[cell.coordinate].data_type == "n":
            raise BadInputError(
                f"{name} has a formula without a value in {cell.coordinate}; open it in a "
                "spreadsheet program, and save it again"
            )
    for span in sheet.merged_cells.ranges:  # a value that is merged downwards stands in each row
        for row in grid[span.min_row : span.max_row]:
            row[span.min_col - 1] = grid[span.min_row - 1][span.min_col - 1]
    rows = [(number, list(map(_text, row))) for number, row in enumerate(grid, 1)]
    return Sheet(name, [row for row in rows if any(row[1])], "")


def _value(cell: Any) -> object:
    """A number's format may hold its unit, as 0.0 "kW" does."""
    unit = re.fullmatch(r'[#,]*0[0.#]*[\\ ]*"\s*([^"]+)"', cell.number_format or "")
    if unit and type(cell.value) in (int, float):
        return Cell(f"{cell.value!r} {unit[1]}")
    return cell.value


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        return f"{value.total_seconds()!r} s"
    if isinstance(value, datetime) and (value.year <= 1900 or value.time() == time()):
        value = value.time() if value.year <= 1900 else value.date()  # 24:00; a date alone
    if isinstance(value, Cell):
        return value
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int | float):
        return Cell(repr(value))  # its decimal mark is known
    return "" if value is None else str(value).strip()
