"""Opening the source of a table: a CSV file, a workbook's sheet, or the text of a data frame."""

import csv
import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_FILE, MAX_FILE_ROWS
from pnpgrid.lab.inputs.values.problems import Problems
from pnpgrid.lab.inputs.values.text import read_text

from .sheet import Row, Sheet, SheetError

_HEAD_ROWS = 300  # the header must be among this many rows, not counting empty ones
_HEAD_CELLS = 100_000  # the search for the header also ends after this many cells
_DELIMITERS = ";\t,|"
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_MAX_LINE = 2**20  # characters
_END = "\0"  # is read as a last line. No text holds it, so only an open quote can swallow it

# Takes the first rows of a file. The higher the result, the more they look like the wanted table.
Score = Callable[[list[Row]], tuple[int, ...]]


def is_table_text(source: str) -> bool:
    """Return whether a source is the text of a table, as from a data frame, and no file's name."""
    return "\n" in source


def file_and_sheet(source: str) -> tuple[str, str | None]:
    """Split FILE or FILE.xlsx#SHEET into the file's name, and the sheet's title if there is one."""
    file, hash_sign, sheet_title = source.partition("#")
    if hash_sign and file.lower().endswith(_WORKBOOK_SUFFIXES):
        return file, sheet_title
    return source, None


def open_sheet(
    folder: Path,
    source: str,
    subject: str,
    score: Score,
    problems: Problems,
    max_bytes: int = MAX_FILE,
) -> Sheet:
    """Open `source`, which is FILE or FILE.xlsx#SHEET in `folder`, or raise BadInputError.

    `subject` is what the table lists, such as "line". It chooses a workbook's sheet if `source`
    names none. A CSV file is split at the delimiter that gives the best `score`.
    """
    file, sheet_title = file_and_sheet(source)
    if is_table_text(source):
        name, text = "the data frame", source.replace("\r\n", "\n")
    elif file.lower().endswith(_WORKBOOK_SUFFIXES):
        from .workbook import open_workbook  # noqa: PLC0415 (openpyxl is slow to load)

        return open_workbook(folder / file, sheet_title, subject)
    else:
        name, text = Path(source).name, read_text(folder / source, problems, max_bytes)
    if text.count("\n") > MAX_FILE_ROWS:
        raise BadInputError(f"{name} has more than {MAX_FILE_ROWS:,} rows; split the file")

    def score_of(sheet: Sheet) -> tuple[int, ...]:
        head: list[Row] = []
        with suppress(SheetError):  # at a wrong delimiter, a quote may seem to be left open
            head.extend(first_rows(sheet))
        return score(head)

    sheets = (Sheet(name, partial(_csv_rows, name, text, mark), mark) for mark in _DELIMITERS)
    return max(sheets, key=score_of)


def first_rows(sheet: Sheet) -> Iterator[Row]:
    """Yield the rows among which the header is looked for."""
    cells = 0
    for count, row in enumerate(islice(sheet.rows_after(0), _HEAD_ROWS), 1):
        yield row
        cells += len(row.cells)
        if cells > _HEAD_CELLS and count > 3:
            return


def _pieces(name: str, text: str) -> Iterator[io.StringIO]:
    """Yield a text in pieces of whole lines, since a copy of all of it would take much memory."""
    start = 0
    while start < len(text):
        end = text.rfind("\n", start, start + _MAX_LINE) + 1 or len(text)
        if end - start > _MAX_LINE:
            raise SheetError(f"{name} has a line of more than {_MAX_LINE:,} characters")
        yield io.StringIO(text[start:end])
        start = end


def _csv_rows(name: str, text: str, delimiter: str, skipped: int) -> Iterator[Row]:
    lines = chain(islice(chain.from_iterable(_pieces(name, text)), skipped, None), [_END])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line_before = skipped
    try:
        for row in reader:
            if row and row[-1].endswith(_END):
                if row == [_END]:
                    return
                raise csv.Error
            line_before = skipped + reader.line_num
            cells = list(map(str.strip, row))
            if any(cells):
                yield Row(line_before, cells)
    except csv.Error:
        raise SheetError(
            f'{name} row {line_before + 1}: a quote (") is never closed, or a cell is too long'
        ) from None
