"""Reading the cells of a CSV file or of a workbook's sheet, as rows of text."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from datetime import date, datetime, time, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from pnpgrid.bus.errors import BadInputError, one_line
from pnpgrid.bus.limits import MAX_FILE
from pnpgrid.lab.inputs.values.problems import Problems, show
from pnpgrid.lab.inputs.values.text import read_text
from pnpgrid.lab.inputs.values.units import Cell

HEADER_WITHIN = 30  # the header must be among this many rows, not counting empty ones
EMPTY = ("", "-", "–", "—")  # cells that hold no value
_DELIMITERS = ";\t,|"
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_MAX_CELLS = 5_000_000  # in a workbook's sheet
_MAX_UNPACKED = 4 * MAX_FILE  # bytes in a workbook, which is a zip archive
_FORMAT_WITH_UNIT = re.compile(r'[#,]*0[0.#]*[\\ ]*"\s*(?P<unit>[^"]+)"')  # such as 0.0 "kW"
_FIRST_YEAR = 1900  # of a spreadsheet's calendar

HeaderScore = Callable[[list[str]], int]  # the higher, the more these cells look like a header


class Row(NamedTuple):
    """One row of a file."""

    number: int  # counted from 1, as an editor shows it
    cells: list[str]  # without the spaces around them


class Sheet(NamedTuple):
    """The contents of a CSV file, or of one sheet of a workbook."""

    name: str  # for messages
    rows: list[Row]  # without the empty rows
    delimiter: str  # between the cells of a CSV file; "" for a workbook

    def place(self, row: Row) -> str:
        """Return the words by which a message points to a row."""
        return f"{self.name} row {row.number}"


def file_and_sheet(source: str) -> tuple[str, str | None]:
    """Split FILE or FILE.xlsx#SHEET into the file's name, and the sheet's title if there is one."""
    file, hash_sign, sheet_title = source.partition("#")
    if hash_sign and file.lower().endswith(_WORKBOOK_SUFFIXES):
        return file, sheet_title
    return source, None


def read_cells(
    folder: Path, source: str, subject: str, header_score: HeaderScore, problems: Problems
) -> Sheet:
    """Read `source`, which is FILE or FILE.xlsx#SHEET in `folder`, or raise BadInputError.

    `subject` is what the table lists, such as "line". It chooses a workbook's sheet if `source`
    names none. A CSV file is split at the delimiter that gives the best `header_score`.
    """
    file, sheet_title = file_and_sheet(source)
    if file.lower().endswith(_WORKBOOK_SUFFIXES):
        return _read_workbook(folder / file, sheet_title, subject)
    path = folder / source
    text = read_text(path, problems)

    def best_score(delimiter: str) -> int:
        rows = islice(_csv_rows(text, delimiter), HEADER_WITHIN)
        return max((header_score(row.cells) for row in rows), default=0)

    try:
        delimiter = max(_DELIMITERS, key=best_score)
        return Sheet(path.name, list(_csv_rows(text, delimiter)), delimiter)
    except csv.Error as error:
        raise BadInputError(f"{path.name}: {error}") from None


def _csv_rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield Row(reader.line_num, cells)


def _read_workbook(path: Path, wanted_title: str | None, subject: str) -> Sheet:
    book = _open_workbook(path, computed_values=True)
    title = _choose_sheet(path, [sheet.title for sheet in book.worksheets], wanted_title, subject)
    sheet = book[title]
    sheet_with_formulas = _open_workbook(path, computed_values=False)[title]
    name = f"{path.name}, sheet {show(title)},"
    if sheet.max_row * sheet.max_column > _MAX_CELLS:
        raise BadInputError(f"{name} spans over {_MAX_CELLS:,} cells; delete those that are unused")
    values = [list(map(_cell_value, row)) for row in sheet.iter_rows()]

    # openpyxl counts rows and columns from 1. Its data type is "f" for a formula. A formula that
    # was never computed has no value and the type "n", unlike one that gives an empty text.
    for cell in chain.from_iterable(sheet_with_formulas.iter_rows()):
        if (
            cell.data_type == "f"
            and values[cell.row - 1][cell.column - 1] is None
            and sheet[cell.coordinate].data_type == "n"
        ):
            raise BadInputError(
                f"{name} has a formula without a value in {cell.coordinate}; open it in a "
                "spreadsheet program, and save it again"
            )
    # The value of a cell that is merged with the cells below it applies to each of those rows.
    for merged in sheet.merged_cells.ranges:
        column = merged.min_col - 1
        for row_below in values[merged.min_row : merged.max_row]:
            row_below[column] = values[merged.min_row - 1][column]
    rows = [Row(number, list(map(_as_text, row))) for number, row in enumerate(values, 1)]
    return Sheet(name, [row for row in rows if any(row.cells)], delimiter="")


def _open_workbook(path: Path, *, computed_values: bool) -> Any:
    """Return an openpyxl workbook. A formula's cell holds its computed value, or else its text."""
    import openpyxl  # noqa: PLC0415 (slow to load, and needed only for workbooks)

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(item.file_size for item in archive.infolist())
        if size <= _MAX_UNPACKED:
            with warnings.catch_warnings(action="ignore"):  # openpyxl warns of unknown styles
                return openpyxl.load_workbook(path, data_only=computed_values)
    except OSError as error:
        raise BadInputError(f"cannot read {path}: {error.strerror or error}") from None
    except Exception as error:  # openpyxl has no common class for its errors
        raise BadInputError(f"{path.name} is no readable workbook ({one_line(error)})") from None
    raise BadInputError(
        f"{path.name} unpacks to over {_MAX_UNPACKED // 2**20} MB; save the sheet as CSV"
    )


def _choose_sheet(path: Path, titles: list[str], wanted: str | None, subject: str) -> str:
    """Return the wanted sheet's title, or else that of the only sheet or of the subject's sheet."""
    if wanted is not None:
        accepted = {wanted.lower()}
    elif len(titles) == 1:
        return titles[0]
    else:
        accepted = {subject, f"{subject}s", f"{subject}es", f"{subject}_dc"}
    found = [title for title in titles if title.strip().lower() in accepted]
    if len(found) == 1:
        return found[0]
    choices = ", ".join(map(show, titles))
    problem = f"has no sheet {show(wanted)}" if wanted is not None else "has several sheets"
    raise BadInputError(f'{path.name} {problem}; choose one of {choices}, as in "{path.name}#NAME"')


def _cell_value(cell: Any) -> object:
    """Return the value of a workbook's cell. A number gets the unit that its format shows."""
    match = _FORMAT_WITH_UNIT.fullmatch(cell.number_format or "")
    if match and type(cell.value) in (int, float):
        return Cell(f"{cell.value!r} {match['unit']}")
    return cell.value


def _as_text(value: object) -> str:
    """Return a workbook's value as text. A number becomes a `Cell`: its decimal mark is known."""
    if isinstance(value, timedelta):
        return f"{value.total_seconds()!r} s"
    if isinstance(value, datetime):
        if value.year <= _FIRST_YEAR:  # a clock time such as 24:00 is stored with such a date
            value = value.time()
        elif value.time() == time():  # a date alone is stored as its midnight
            value = value.date()
    if isinstance(value, Cell):
        return value
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int | float):
        return Cell(repr(value))
    return "" if value is None else str(value).strip()
