"""Finding the header and the first row of data in a log.

The data begin at the first row that has a time and a number. The header stands above that row, and
may take several rows: a device, a quantity and a unit, say. All rows above the header are notes.
"""

import re
from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.tables.columns import TIME_COLUMNS
from pnpgrid.lab.inputs.tables.headings import Heading, read_heading, spelling_of
from pnpgrid.lab.inputs.tables.numbers import is_gap, is_number
from pnpgrid.lab.inputs.tables.sheet import Row
from pnpgrid.lab.inputs.values.problems import show, suggestion

from . import timestamps
from .timestamps import is_unix_time

_MAX_HEADER_ROWS = 8
_MAX_SEARCHED_CELLS = 200  # of one row, when the header is looked for
_MAX_LISTED = 30  # columns in a message
_OTHER_UNIT = re.compile(r"(°|deg ?)?[CF]|K|[kmM]?(Wh?|A|ohm|Ω)")  # as in "T (°C)" or "day (kW)"
_DATE_FORMAT = re.compile(r"\[?((?:d+|m+|y+)[-./](?:d+|m+)[-./].*?)\]?", re.IGNORECASE)


@lru_cache(maxsize=4096)
def time_heading(text: str) -> Heading | None:
    """Return the meaning of a heading that names the time or a part of it, or else None."""
    if date_format := _DATE_FORMAT.fullmatch(text):  # such as dd.MM.yyyy HH:mm
        return Heading(TIME_COLUMNS[0], unit=date_format[1])
    heading = read_heading(text, TIME_COLUMNS)
    return None if heading and _OTHER_UNIT.fullmatch(heading.unit) else heading


class LogColumn(NamedTuple):
    """One column of a log."""

    k: int  # its index
    above: tuple[str, ...]  # its cells in the header's rows above the main row, unless empty
    heading: str  # its cell in the header's main row
    below: tuple[str, ...]  # likewise below the main row, such as a unit

    @property
    def parts(self) -> tuple[str, ...]:
        """Its cells in all rows of the header, unless empty."""
        return tuple(filter(None, (*self.above, self.heading, *self.below)))

    @property
    def name(self) -> str:
        """Its whole heading, on one line."""
        return " ".join(" ".join(self.parts).split())


@dataclass(frozen=True)
class Layout:
    """Where the parts of a log stand."""

    notes: list[Row]  # above the header's main row
    header: list[Row]
    main_row: Row  # the row of the header that names the most columns
    columns: list[LogColumn]
    sample: list[Row]  # the first rows of data, of which there is at least one

    def listed(self, without: Container[int] = ()) -> str:
        """Return the headings for a message, but not those of the columns `without`."""
        names = [show(c.name) for c in self.columns if c.name and c.k not in without]
        more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
        return ", ".join(names[:_MAX_LISTED]) + more

    def first_value(self, column: LogColumn) -> str:
        """Return a column's first cell that is no gap, or "" if the first rows have none."""
        cells = (row.cell(column.k) for row in self.sample)
        return next((cell for cell in cells if not is_gap(cell)), "")

    def find(self, wanted: str) -> LogColumn:
        """Return the one column that the user means by a heading, or raise BadInputError.

        The heading may be whole, or a part of it that no other column has.
        """
        spelling = spelling_of(wanted)
        tests: tuple[Callable[[LogColumn], bool], ...] = (
            lambda column: wanted.strip() == column.name,
            lambda column: wanted.strip() in column.parts,
            lambda column: spelling in map(spelling_of, (column.name, *column.parts)),
            lambda column: _has_words(column.name, wanted),
        )
        for test in tests if spelling else tests[:2]:
            found = list(filter(test, self.columns))
            if len(found) == 1:
                return found[0]
            if found:
                names = ", ".join(show(column.name) for column in found[:_MAX_LISTED])
                raise BadInputError(f"has several columns like {show(wanted)}: {names}")
        close = suggestion(wanted, (column.name for column in self.columns[:_MAX_SEARCHED_CELLS]))
        hint = f"; {close}" if close.endswith("?") else ""
        raise BadInputError(f"has no column {show(wanted)} among {self.listed()}{hint}")


def _has_words(text: str, words: str) -> bool:
    """Return whether a text holds these whole words in a row, in upper or lower case."""
    return bool(re.search(rf"(?<![^\W_]){re.escape(words.strip())}(?![^\W_])", text, re.IGNORECASE))


def _has_timestamp(row: Row) -> bool:
    return any(map(timestamps.split, row.cells[:_MAX_SEARCHED_CELLS]))


def _first_data_row(rows: list[Row]) -> int | None:
    """Return the index of the first row of data, or None if there is none.

    A note may look like data. So a row counts if it stands right under a heading of the time, or if
    the next row looks like data too. Failing that, the last row that looks so is taken.
    """
    heading_rows: dict[int, int] = {}  # for each column that is headed as a time, that row's index
    last = None
    for index, row in enumerate(rows):
        cells = row.cells[:_MAX_SEARCHED_CELLS]
        stamps = {k for k, x in enumerate(cells) if timestamps.split(x) or is_unix_time(x)}
        values = {k for k, x in enumerate(cells) if x and (is_number(x) or is_gap(x))}
        headed = heading_rows.keys() & (stamps | values)
        if index and (headed or (stamps and values - stamps)):
            if last == index - 1:
                return last
            if any(heading_rows[k] == index - 1 and values - {k} for k in headed):
                return index
            last = index
        else:
            heading_rows |= {k: index for k, cell in enumerate(cells) if time_heading(cell)}
    return last


def _first_row_of_numbers(rows: list[Row]) -> int | None:
    """Return the index of the first row below others that has only numbers, as has the next."""
    are_numbers = [
        is_number(row.cells[0]) and all(map(is_number, filter(None, row.cells))) for row in rows
    ]
    pairs = enumerate(pairwise([*are_numbers, True]))
    return next((index for index, pair in pairs if all(pair)), None) or None


def _is_like_data(row: Row, data: Row) -> bool:
    """Return whether a row above the data belongs to them, with a gap or with a bad time."""
    pairs = list(zip(row.cells, data.cells, strict=False))[:_MAX_SEARCHED_CELLS]
    if any(time_heading(cell) for cell, _ in pairs):
        return False
    has_time = any(timestamps.split(cell) and timestamps.split(below) for cell, below in pairs)
    numbers = [cell for cell, below in pairs if is_number(below)]
    return has_time or (bool(numbers) and sum(map(is_number, numbers)) >= max(1, len(numbers) - 1))


def find_layout(head: list[Row], is_wanted: Callable[[str], bool]) -> Layout | None:
    """Return the layout of a log from its first rows, or None if they hold no header and data.

    `is_wanted` says whether a heading names a column that is to be read.
    """
    rows = [row for row in head if not row.is_comment]
    start = _first_data_row(rows) or _first_row_of_numbers(rows)
    if start is None:
        return None
    while start > 1 and _is_like_data(rows[start - 1], rows[start]):
        start -= 1
    filled = sum(map(bool, rows[start].cells))

    def score(index: int) -> tuple[bool, int, int]:
        cells = rows[index].cells
        is_possible = 2 * sum(map(bool, cells)) >= filled and not _has_timestamp(rows[index])
        searched = cells[:_MAX_SEARCHED_CELLS]
        return is_possible, sum(bool(time_heading(c)) or is_wanted(c) for c in searched), index

    top = main = max(range(max(0, start - _MAX_HEADER_ROWS), start), key=score)
    while top > max(0, start - _MAX_HEADER_ROWS) and _continues_upwards(rows[top - 1], rows[top]):
        top -= 1
    header = rows[top:start]

    def cells(some: list[Row], k: int) -> tuple[str, ...]:
        return tuple(row.cell(k) for row in some if row.cell(k))

    columns = [
        LogColumn(k, cells(rows[top:main], k), rows[main].cell(k), cells(rows[main + 1 : start], k))
        for k in range(max(len(row.cells) for row in header))
    ]
    notes = [row for row in head if row.number < rows[main].number or row.is_comment]
    return Layout(notes, header, rows[main], columns, sample=rows[start:])


def _continues_upwards(row: Row, below: Row) -> bool:
    """Return whether a row is a part of the header, whose top row so far is `below`."""
    is_adjacent = row.number == below.number - 1 and len(row.cells) == len(below.cells)
    # A title or a setting fills only the first cell or two of its row.
    return is_adjacent and bool(row.cells[-1]) and not _has_timestamp(row)
