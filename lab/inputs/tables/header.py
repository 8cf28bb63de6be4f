"""Finding the header row of a table, and checking that no column could be misread.

The header is the row that holds the headings. Notes may stand above the header, and a row of units
may stand below it.

A heading's spelling is its letters and digits in lower case, so "bus_i" has the spelling "busi". A
column has several accepted spellings, and the one with the lowest rank is preferred. Mistakes are
collected in `Problems`, so that the user sees all of them at once.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import zip_longest
from typing import NamedTuple

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.values.problems import Problems, show
from pnpgrid.lab.inputs.values.units import per_length, unit_scale, written_unit

from .columns import COLUMNS, ID, REFUSED_HEADINGS
from .headings import (
    Heading,
    HeadingError,
    check_unit,
    in_small_letters,
    possible_splits,
    read_heading,
    spelling_of,
    unit_in_notes,
)
from .numbers import is_number
from .sheet import EMPTY, Row

# Columns with these headings are ignored without a warning.
_REMARKS = ("name", "note", "notes", "comment", "comments", "description", "remark", "remarks")
_MATPOWER_HEADINGS = ("busi", "fbus", "tbus", "basekv")
_MAX_MATPOWER_COLUMNS = 100  # cells of a row that are searched for MATPOWER's headings
_MAX_SCORED_COLUMNS = 500  # cells of a row that count for its score as a header
_MAX_LISTED_COLUMNS = 12  # in the warning of unused columns
_LEADING_NUMBER = re.compile(r"[+-]?[0-9.,]*[0-9]")  # a unit may follow it
_SUMMARY_WORDS = ("total", "totals", "sum", "mean", "average", "summe", "gesamt")
_SUMMARY_START = re.compile(r"(?i:(grand )?totals? )|[Σ∑]$")
_PARALLEL = "parallel"  # the column that counts a line's parallel cables, and so has no unit

HeadingReader = Callable[[str], Heading | None]


@dataclass(frozen=True)
class Vocabulary:
    """The headings that one table may have."""

    subject: str  # what the table lists: "dgu", "bus", "line" or "profile" (a load over time)
    read_special: HeadingReader | None = None  # is tried before the subject's usual columns

    def meaning(self, text: str) -> Heading | None:
        """Return the meaning of a heading, or None if the heading is unknown."""
        special = self.read_special(text) if self.read_special else None
        return special or read_heading(text, COLUMNS[self.subject])

    def header_score(self, cells: list[str]) -> int:
        """Return how many different columns a row names."""
        if _is_matpower_header(cells[:_MAX_MATPOWER_COLUMNS]):
            return len(cells)  # so that this row is chosen, and is then refused with advice
        texts = {text for text in cells[:_MAX_SCORED_COLUMNS] if not is_number(text)}
        return len({heading.column.key for heading in map(self.meaning, texts) if heading})


class Header(NamedTuple):
    """A header row that has been understood."""

    place: str  # its file and row, for messages
    texts: list[str]  # the headings, as they are written
    headings: dict[int, Heading]  # the meanings of the headings that are used, by column index

    def unused_texts(self) -> list[str]:
        """Return the headings of the columns that are not read."""
        return [text for k, text in enumerate(self.texts) if text and k not in self.headings]

    def is_data_row(self, cells: list[str]) -> bool:
        """Return whether a row looks like data.

        Such a row fills at least two known columns, has a number, and has no text where a number
        belongs.
        """
        filled = [k for k in self.headings if k < len(cells) and cells[k]]
        quantities = [cells[k] for k in filled if self.headings[k].column.numeric]
        all_are_numbers = all(map(_LEADING_NUMBER.match, quantities))
        return len(filled) > 1 and bool(quantities) and all_are_numbers

    def is_unit_row(self, cells: list[str]) -> bool:
        """Return whether a row holds nothing but the units of the known columns."""
        filled = [
            (self.headings[k].column, cell.strip("()[]"))
            for k, cell in enumerate(cells)
            if k in self.headings and cell not in EMPTY
        ]
        # `per_length` takes "ohm" from "ohm/km". A unit of the wrong kind has no scale.
        return bool(filled) and all(
            column.numeric
            and unit_scale(per_length(in_small_letters(text, column.kind)).unit, column.kind)
            for column, text in filled
        )

    def with_units(self, cells: list[str]) -> "Header":
        """Return a copy in which the units of a unit row replace those of the headings."""
        headings = dict(self.headings)
        for k, cell in enumerate(cells):
            if k in headings and cell not in EMPTY:
                unit = in_small_letters(cell.strip("()[]"), headings[k].column.kind)
                headings[k] = headings[k]._replace(unit=unit)
        return self._replace(headings=headings)


def is_summary(first_cell: str) -> bool:
    """Return whether a row that begins with this cell sums up other rows."""
    return spelling_of(first_cell) in _SUMMARY_WORDS or bool(_SUMMARY_START.match(first_cell))


def surplus_cell_problem(row: Row, headings: list[str], delimiter: str) -> str:
    """Return the problem of a row that has a value under no heading, or else "".

    The first column needs no heading, since it may be an index of the rows.
    """
    if len(row.cells) <= len(headings) and all(headings[1:]):
        return ""
    pairs = zip_longest(row.cells[1:], headings[1:])
    if not any(cell and not heading for cell, heading in pairs):
        return ""
    advice = "; decimal commas need semicolons between the cells" if delimiter == "," else ""
    return f"has a value in a column without a heading{advice}"


def _is_matpower_header(cells: list[str]) -> bool:
    return any(spelling_of(text) in _MATPOWER_HEADINGS for text in cells)


def find_header(name: str, head: list[Row], vocabulary: Vocabulary) -> int:
    """Return the index of the row that names the most columns. If rows tie, the first one wins.

    Raises BadInputError if no row names enough columns, or if the table is one of MATPOWER's.
    """
    scores = [vocabulary.header_score(row.cells) for row in head]
    best_score = max(scores, default=0)
    if scores and _is_matpower_header(head[scores.index(best_score)].cells):
        raise BadInputError(
            f"{name} has MATPOWER's columns, whose numbers are per unit or in units that it "
            "does not state; give the case's .m file to `pnpgrid import` instead"
        )
    fewest_columns = 1 if vocabulary.subject == "bus" else 2
    if best_score < fewest_columns:
        example = ", ".join(column.shown_name for column in COLUMNS[vocabulary.subject][:4])
        raise BadInputError(f"{name} has no header row with columns such as {example}")
    return scores.index(best_score)


def read_header(texts: list[str], vocabulary: Vocabulary, place: str, problems: Problems) -> Header:
    """Understand the cells of a header row. Record repeated, misspelt and unused headings."""
    headings = {k: heading for k, text in enumerate(texts) if (heading := vocabulary.meaning(text))}
    # pandapower's table of buses is recognised by its heading "vn_kv". Its first column is an index
    # without a heading. The table of lines names the buses by that index, so the index is preferred
    # to any other column of ids.
    if vocabulary.subject == "bus" and not texts[0] and "vnkv" in map(spelling_of, texts):
        headings[0] = Heading(ID, unit="", rank=-1)

    # If several columns have the same meaning, keep only the one with the lowest rank.
    index_by_key: dict[str, int] = {}
    for k in sorted(headings, key=lambda k: headings[k].rank):
        key = headings[k].column.key
        kept = index_by_key.setdefault(key, k)
        if kept == k:
            continue
        # Several columns may look like ids, such as "bus" and "name". That alone is no mistake.
        if key != ID.key or headings[kept].rank == headings[k].rank:
            both = f"{show(texts[kept])} and {show(texts[k])}"
            problems.add(place, f"two columns mean the same: {both}")
        del headings[k]
    header = Header(place, texts, dict(sorted(headings.items())))
    _check_unused_columns(header, vocabulary.subject, problems)
    return header


def _check_unused_columns(header: Header, subject: str, problems: Problems) -> None:
    """Warn of columns that are not read. Refuse those that matter, or that look misspelt."""
    unused = [text for text in header.unused_texts() if spelling_of(text) not in _REMARKS]
    present_keys = {heading.column.key for heading in header.headings.values()}
    absent_columns = {
        spelling: column
        for column in COLUMNS[subject]
        if column.key not in present_keys and column != ID
        for spelling in column.main_spellings
        if len(spelling) > 2  # a shorter spelling is similar to too many other words
    }
    for text in unused[:_MAX_SCORED_COLUMNS]:
        name = spelling_of(possible_splits(text)[0].name)  # the heading without its unit
        if advice := REFUSED_HEADINGS.get(subject, {}).get(spelling_of(text)):
            problems.add(header.place, f"the column {show(text)} cannot be left out; {advice}")
        elif similar := get_close_matches(name, absent_columns, n=1, cutoff=0.8):
            meant = absent_columns[similar[0]].shown_name
            problems.add(
                header.place, f'the column {show(text)} is unknown; did you mean "{meant}"?'
            )
    if unused:
        names = ", ".join(map(show, unused[:_MAX_LISTED_COLUMNS]))
        if len(unused) > _MAX_LISTED_COLUMNS:
            names += f" and {len(unused) - _MAX_LISTED_COLUMNS} more"
        problems.warn(header.place, f"these columns are not used: {names}")


def check_units(header: Header, problems: Problems) -> None:
    """Record a problem for each heading whose unit is wrong or ambiguous."""
    for k, heading in header.headings.items():
        column, text = heading.column, header.texts[k]
        if not column.numeric:
            continue
        try:
            check_unit(heading.unit, column.kind, all_capitals=f"{text}{heading.unit}".isupper())
        except HeadingError as error:
            problems.add(header.place, f"the column {show(text)} {error}")


def check_columns_without_units(
    header: Header, notes: list[Row], body: list[Row], problems: Problems
) -> None:
    """Refuse a column without a unit if the file suggests that its numbers are not in SI units."""
    notes_text = " ; ".join(cell for row in notes for cell in row.cells)
    has_unit_column = any(spelling_of(text) in ("unit", "units") for text in header.unused_texts())
    advice = "write its unit in its heading, in brackets"
    for k, heading in header.headings.items():
        column = heading.column
        if heading.unit or not column.numeric or column.key == _PARALLEL:
            continue
        cells = (row.cell(k) for row in body)
        if all(written_unit(cell) for cell in cells if cell not in EMPTY):
            continue  # each cell states its own unit
        name, spelling = show(header.texts[k]), spelling_of(header.texts[k])
        if stated := unit_in_notes(notes_text, column.kind):
            problems.add(
                header.place,
                f"the column {name} has no unit, but a note says {show(stated)}; {advice}",
            )
        elif has_unit_column or spelling in ("pd", "pg"):  # published Pd and Pg are rarely in watts
            problems.add(header.place, f"the column {name} could be in any unit; {advice}")
        elif spelling == "load":
            problems.warn(header.place, f"the column {name} is read as ohms; to be sure, {advice}")
