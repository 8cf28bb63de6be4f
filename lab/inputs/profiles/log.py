"""Going through the rows of a log: once for their times, and once more for the part that is played.

So a long log costs little memory, and only the played cells are read as numbers.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_LOG
from pnpgrid.lab.inputs.tables.cells import first_rows, open_sheet
from pnpgrid.lab.inputs.tables.header import is_summary
from pnpgrid.lab.inputs.tables.numbers import is_number
from pnpgrid.lab.inputs.tables.sheet import Row, SheetError
from pnpgrid.lab.inputs.values.problems import Problems, show

from . import timestamps
from .clock import read_times, time_columns
from .layout import find_layout, time_heading
from .request import Request
from .timestamps import Times, TimestampError

_MAX_LEGEND = 1000  # rows without a time that are kept as notes
_BATCH = 200  # rows
_MAX_LISTED = 10  # values in a message


class Log:
    """A log whose header has been found.

    A BadInputError from its methods completes a sentence that begins with the file's name.
    """

    def __init__(
        self, folder: Path, request: Request, is_wanted: Callable[[str], bool], problems: Problems
    ) -> None:
        """Open a log, or raise SheetError. `is_wanted` knows the headings of the loads."""

        def score(head: list[Row]) -> tuple[int, ...]:
            layout = find_layout(head, is_wanted)
            if layout is None:
                return 0, max((len(row.cells) for row in head), default=0)
            cells, data = layout.main_row.cells, layout.sample[0].cells
            return 1, min(sum(map(bool, cells)), len(data)), len(cells) == len(data)

        self.request, self._problems = request, problems
        try:
            self.sheet = open_sheet(folder, request.file, "profile", score, problems, MAX_LOG)
            head = list(first_rows(self.sheet))
            layout = find_layout(head, is_wanted)
            if layout is None:
                for cell in (cell for row in head for cell in row.cells):
                    self.sheet.check_computed(cell)
                raise BadInputError(
                    f"{self.sheet.name} has no header row with rows of times and numbers under it; "
                    'head the times "time", and write them as seconds or as 2024-06-01 12:00'
                )
        except BadInputError as error:
            raise SheetError(str(error)) from None
        self.layout = layout
        self.notes = list(layout.notes)  # `read_times` adds the legend below the data
        self.used: set[int] = set()  # the columns of the time and of `where`, after `read_times`
        self.row_numbers: list[int] = []  # of each row of data, after `read_times`
        self._where: dict[int, set[str]] = {}

    def is_kept(self, row: Row) -> bool:
        """Return whether a row has the values that `where` asks for."""
        return all(_plain(row.cell(k)) in wanted for k, wanted in self._where.items())

    def read_times(self, max_rows: int | None) -> Times:
        """Return the time of each row of data. Refuse the log at once beyond `max_rows` rows."""
        layout, request = self.layout, self.request
        columns = time_columns(layout, request)
        self._where = {
            layout.find(name).k: set(map(_plain, values)) for name, values in request.where.items()
        }
        indices = [column.column.k for column in columns]
        self.used = {*indices, *self._where}
        for column, role, unit in columns:
            if role == "elapsed" and not (unit or time_heading(column.heading)):
                self._problems.warn(
                    self.sheet.name, f"its time {show(column.name)} is read as seconds"
                )
        cells: list[list[str]] = [[] for _ in columns]
        least_rows = 0 if self._where else self.sheet.least_rows - _MAX_LEGEND
        if max_rows is not None and least_rows > max_rows:
            raise too_many_rows(max_rows, request)
        rows = self._data_rows(indices[0])
        while batch := list(islice(rows, _BATCH)):
            self.row_numbers += [row.number for row in batch]
            for k, texts in zip(indices, cells, strict=True):
                texts += [row.cell(k) for row in batch]
            if max_rows is not None and len(self.row_numbers) > max_rows:
                raise too_many_rows(max_rows, request)
        if not self.row_numbers:
            raise self._no_rows()
        try:
            return read_times(columns, cells, request, self.sheet.delimiter)
        except TimestampError as error:
            text = " ".join(texts[error.row] for texts in cells)
            raise self.error_at(error.row, f"{show(text)} {error}") from None

    def error_at(self, index: int, text: str) -> SheetError:
        """Return an error that points to a row of data."""
        return SheetError(f"{self.sheet.place(self.row_numbers[index])}: {text}")

    def rows_at(self, indices: list[int]) -> Iterator[Row]:
        """Yield the rows of data with these consecutive indices, in the order of the file."""
        first, last = sorted((indices[0], indices[-1]))
        rows = self.sheet.rows_after(self.row_numbers[first - 1]) if first else self._rows()
        for number in self.row_numbers[first : last + 1]:
            for row in rows:
                if row.number == number:
                    yield row
                    break

    def _rows(self) -> Iterator[Row]:
        """Yield all rows below the header."""
        return self.sheet.rows_after(self.layout.header[-1].number)

    def _data_rows(self, k: int) -> Iterator[Row]:
        """Yield the rows that have a time in column k. A legend and totals are left out."""
        header = [row.cells for row in self.layout.header]
        without_time: Row | None = None  # the first such row; only a legend may follow it
        for row in self._rows():
            text = row.cell(k)
            if text[:1].isdigit() or is_number(text) or timestamps.split(text):
                if self._where and not self.is_kept(row):
                    continue
                if without_time:
                    raise SheetError(
                        f"{self.sheet.place(without_time.number)}: "
                        f"{show(without_time.cell(k))} is not a time, but rows with times follow; "
                        "mend that row, or put each table in a file of its own"
                    )
                yield row
            elif row.cells not in header:  # a long table may repeat its header on each page
                self.sheet.check_computed(text)
                self._leave_out(row)
                if not (without_time or row.is_comment or is_summary(row.cells[0])):
                    without_time = row if self.is_kept(row) else None

    def _leave_out(self, row: Row) -> None:
        """Keep a row without a time as a note. Tell the user if it holds numbers."""
        if len(self.notes) >= _MAX_LEGEND:
            return
        self.notes.append(row)
        if any(map(is_number, row.cells[1:])) and not row.is_comment:
            text = f"{show(' '.join(filter(None, row.cells)))} has no time, and is left out"
            self._problems.warn(self.sheet.place(row.number), text)

    def _no_rows(self) -> BadInputError:
        for k, (name, wanted) in zip(self._where, self.request.where.items(), strict=False):
            values: dict[str, None] = {}
            for row in self._rows():
                if _plain(row.cell(k)) in self._where[k]:
                    break
                if len(values) < _MAX_LISTED and row.cell(k):
                    values[row.cell(k)] = None
            else:
                return BadInputError(
                    f"has no row in which {show(name)} is {' or '.join(map(show, wanted))}; "
                    f"that column has {', '.join(map(show, values)) or 'no value'}"
                )
        kept = " that where keeps" if self._where else ""
        return BadInputError(f"has no row with a time{kept}")


def _plain(value: str) -> str:
    """Return a value as `where` compares it. A spreadsheet may write 3 as 3.0."""
    return value.strip().lower().removesuffix(".0")


def too_many_rows(limit: int, request: Request) -> BadInputError:
    """Return the error for a log that has more rows to play than the scenario has room for."""
    part = "a shorter part" if request.start or request.until else "a part"
    return BadInputError(
        f"has too many entries to play: the scenario has room for {limit:,} more events and "
        f"profile rows. Choose {part} with from and until, as in"
        + request.line_with(**{"from": "2024-06-01", "until": "2024-06-02"})
    )
