"""Reading a log into the rows of one profile, or of one profile for each node."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_LOG_CELLS
from pnpgrid.lab.inputs.tables.header import surplus_cell_problem
from pnpgrid.lab.inputs.tables.headings import spelling_of
from pnpgrid.lab.inputs.tables.numbers import as_cell, decimal_mark, is_gap, is_number
from pnpgrid.lab.inputs.tables.sheet import Row, SheetError
from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.problems import Problems, show
from pnpgrid.lab.inputs.values.units import (
    Cell,
    QuantityError,
    parse_quantity,
    standalone_text,
    written_unit,
)
from pnpgrid.plant.grid.state import Array

from .devices import check_one_device, label_columns
from .energy import EnergyError, power_of_intervals, power_of_meter
from .layout import LogColumn
from .loads import NO_NODE, LoadPart, load_parts, vocabulary
from .log import Log, too_many_rows
from .request import OPEN, read_request
from .units import kind_of, likely_energy, unit_column
from .window import Window, choose_window

_FEW_ROWS = 12  # so few energies may well rise from each to the next
_MAX_BEFORE = 1000  # rows before `from` that are searched for the values in force then
_MISSING = re.compile(r"-9999+([.,][09]*)?")
_DIGITS = 12  # significant digits of a sum or a mean power; more would be rounding errors

Changes = dict[int, Any]  # the values of one part of a load, by position in the window


class Profiles(NamedTuple):
    """What a log holds."""

    rows: dict[str, list[Table]]  # by node; each has the time t, and any of r, i and p
    time_of_day: float | None = None  # s after midnight at the start, if the log has a clock


def read_log(
    owner: Table, folder: Path, max_rows: int, ids: Collection[str] | None = None
) -> Profiles:
    """Read the log that the key `profile` names. After a problem, the result has no rows.

    With `ids` it is a wide log for those nodes. Otherwise its rows are those of `NO_NODE`.
    """
    request, problems = read_request(owner), owner.problems
    if request is None:
        return Profiles({})
    if ids is not None and request.columns:
        owner.complain("a profile with a column belongs to one node; move it to that DGU or bus")
        return Profiles({})
    known = vocabulary(ids, request.unit, request.energy)
    named = set(map(spelling_of, (*request.columns, *request.time, *request.where)))
    own = Problems(problems.source)
    own.warnings = problems.warnings
    name = ""
    try:
        log = Log(folder, request, lambda c: spelling_of(c) in named or bool(known.meaning(c)), own)
        name = log.sheet.name
        is_whole = ids is None and request.start is None and request.until is None
        window = choose_window(log.read_times(max_rows if is_whole else None), request, _MAX_BEFORE)
        parts = load_parts(log, known, own)
        if not own.found:
            rows = _PlayedRows(log, window, parts, max_rows, problems).by_node()
            return Profiles(rows, window.time_of_day)
    except SheetError as error:
        own.found[str(error)] = None
    except BadInputError as error:
        if not own.found:  # else it only says that there are too many problems
            own.found[f"{name} {error}"] = None
    for text in own.found:
        problems.add("", text)
    return Profiles({})


class _PlayedRows:
    """The cells of a log in the part that is played."""

    def __init__(
        self, log: Log, window: Window, parts: list[LoadPart], max_rows: int, problems: Problems
    ) -> None:
        self._log, self._window, self._parts = log, window, parts
        self._max_rows, self._problems = max_rows, problems
        indices = [k for part in parts for k in part.units]
        is_wide = parts[0].node != NO_NODE
        # A wide log may have more rows, since only the values that change count.
        is_too_long = not is_wide and window.is_played.sum() > max_rows
        if is_too_long or len(window.t) * len(indices) > MAX_LOG_CELLS:
            raise too_many_rows(max_rows, log.request)
        self._cells = self._read_cells(indices, is_wide)
        first_numbers = (
            cell for row in log.layout.sample for cell in row.cells[:100] if is_number(cell)
        )
        played = (cell for cells in self._cells.values() for cell in cells)
        self._decimal = log.request.decimal or decimal_mark(played, log.sheet.delimiter)
        if self._decimal == "?":
            self._decimal = decimal_mark(first_numbers, log.sheet.delimiter)

    def _read_cells(self, indices: list[int], is_wide: bool) -> dict[int, list[str]]:
        """Return the cells of these columns, from the oldest row to the newest."""
        log, window = self._log, self._window
        found = {} if is_wide else {k: unit_column(log.layout.columns[k], log) for k in indices}
        units = {k: column.k for k, column in found.items() if column}
        labels = label_columns(log.layout, {*log.used, *indices, *units.values()})
        cells: dict[int, list[str]] = {k: [] for k in (*indices, *(c.k for c in labels))}
        headings = [column.name for column in log.layout.columns]
        changes, node_of = 0, {k: part.node for part in self._parts for k in part.units}
        for count, row in enumerate(log.rows_at(window.rows)):
            self._check_width(row, headings)
            changed_nodes = set()
            for k, column in cells.items():
                cell = row.cell(k)
                if k in units and is_number(cell) and not written_unit(cell):
                    cell = type(cell)(f"{cell} {row.cell(units[k])}".strip())
                if column and cell == column[-1]:
                    cell = column[-1]  # one copy of the text saves memory
                elif k in node_of and not is_gap(cell):
                    changed_nodes.add(node_of[k])
                column.append(cell)
            changes += len(changed_nodes)
            if is_wide and changes > self._max_rows + len(indices) * min(count, self._before):
                raise too_many_rows(self._max_rows, log.request)
        if window.rows[0] > window.rows[-1]:  # the newest row is first
            for column in cells.values():
                column.reverse()
        self._check_one_series(labels, cells)
        return {k: cells[k] for k in indices}

    def _check_width(self, row: Row, headings: list[str]) -> None:
        """Refuse a row with a cell too many. Warn of one that may have lost a cell."""
        sheet = self._log.sheet
        if text := surplus_cell_problem(row, headings, sheet.delimiter):
            raise SheetError(f"{sheet.place(row.number)}: {text}")
        is_short = len(row.cells) < len(headings) == len(self._log.layout.sample[0].cells)
        if is_short and sheet.delimiter and len(row.cells) > max(self._log.used) + 2:
            text = "has rows with fewer cells than its header; check that no column has moved"
            self._problems.warn(sheet.name, text)

    def _check_one_series(self, labels: list[LogColumn], cells: dict[int, list[str]]) -> None:
        """Raise BadInputError if the rows are of several devices, or out of order."""
        log, window = self._log, self._window
        for label in labels:
            if doubt := check_one_device(label, cells[label.k], window.t, log.request):
                self._problems.warn(log.sheet.name, doubt)
        if (goes_back := np.diff(window.t) < 0).any():
            raise log.error_at(
                window.rows[int(goes_back.argmax()) + 1],
                "is earlier than the row before it. If the clock changed from summer time there, "
                "play a part without that change, or export the log in UTC",
            )

    @property
    def _before(self) -> int:
        """How many rows come before the start of the run."""
        return int(np.searchsorted(self._window.t, 0))

    def by_node(self) -> dict[str, list[Table]]:
        """Return the rows of each node's profile. In a gap, the value before it holds."""
        parts_of: dict[str, dict[str, Changes]] = {}
        for part in self._parts:
            parts_of.setdefault(part.node, {})[part.key] = self._changes(part)
        rows = {node: list(self._tables(node, parts)) for node, parts in parts_of.items()}
        if not any(rows.values()):
            raise BadInputError("has no value for r, i or p in the part to play")
        start = min(tables[0].values["t"] for tables in rows.values() if tables)
        if start > 0 and self._window.time_of_day is not None:
            text = f"has no value for its first {start:g} s, so its profile does not act until then"
            self._problems.warn(self._log.sheet.name, text)
        return rows

    def _tables(self, node: str, parts: dict[str, Changes]) -> Iterator[Table]:
        """Yield a row for each change. All rows before the start of the run become one, at 0."""
        window, latest = self._window, {}
        positions = sorted(set[int]().union(*parts.values()))
        times = window.t[positions].tolist()
        has_start = self._log.request.start is not None
        for position, t, following in zip(positions, times, [*times[1:], np.inf], strict=False):
            latest.update({key: part[position] for key, part in parts.items() if position in part})
            if t < window.end and not (has_start and t < 0 and following <= 0):
                place = self._place(position)
                place += "" if node == NO_NODE else f", column of {show(node)}"
                time = max(t, 0.0) if has_start else t
                yield Table({"t": time, **latest}, place, self._problems)

    def _place(self, position: int) -> str:
        return self._log.sheet.place(self._log.row_numbers[self._window.rows[position]])

    def _changes(self, part: LoadPart) -> Changes:
        """Return the values of one part. A node of a wide log gets one only if it is new."""
        values: Iterator[tuple[int, Any]]
        if self._log.request.energy or len(part.units) > 1:
            numbers = enumerate(self._sum(part).tolist())
            values = ((k, float(f"{x:.{_DIGITS}g}")) for k, x in numbers if not np.isnan(x))
        else:
            (column,) = part.units
            values = ((k, text) for k, text in enumerate(self._cells[column]) if not is_gap(text))
        changes: Changes = {}
        previous = None
        for position, value in values:
            if part.node == NO_NODE or value != previous:
                changes[position] = value
                if isinstance(value, str):
                    changes[position] = self._cell(value, *part.units.values())
            previous = value
        return changes

    def _cell(self, text: str, unit: str) -> Cell:
        """Return a cell that carries its unit and the log's decimal mark."""
        self._log.sheet.check_computed(text)
        if (decimal := self._log.request.decimal) and not isinstance(text, Cell):
            thousands = "," if decimal == "." else r"\."
            text = re.sub(rf"(?<=\d){thousands}(?=\d{{3}}(?!\d))", "", text)
        cell, log = as_cell(text, unit, self._decimal), self._log
        try:
            standalone_text(cell)
        except QuantityError:
            line = log.request.line_with(decimal=OPEN)
            raise BadInputError(
                f"has the number {show(text)}, whose point or comma may mark decimals or "
                f'thousands; say whether decimals follow "." or ",", in{line}'
            ) from None
        if _MISSING.fullmatch(text):
            doubt = f"{show(text)} is played as it stands, but may mark a missing sample"
            self._problems.warn(log.sheet.name, doubt)
        return cell

    def _numbers(self, column: int, unit: str) -> Array:
        """Return a column in SI units, or in watt-hours. A gap is NaN."""
        known: dict[str, float] = {}
        for position, text in enumerate(self._cells[column]):
            if text not in known:
                try:
                    cell = self._cell(text, unit)
                    kind = kind_of(unit) or ""
                    known[text] = np.nan if is_gap(text) else parse_quantity(cell, kind)
                except QuantityError as error:
                    raise SheetError(f"{self._place(position)}: {show(text)} {error}") from None
        return np.array([known[text] for text in self._cells[column]])

    def _sum(self, part: LoadPart) -> Array:
        """Return the sum of a part's columns, as a power if they are energies. A gap is NaN."""
        window, energy = self._window, self._log.request.energy
        columns = np.array([self._numbers(k, unit) for k, unit in part.units.items()])

        def warn(position: int, text: str) -> None:
            self._problems.warn(self._place(position), text)

        try:
            if energy == "meter":
                columns = np.array([power_of_meter(window, x, warn) for x in columns])
            elif energy:
                for column in (self._log.layout.columns[k] for k in part.units):
                    if likely_energy(column, self._log) == "meter" and len(window.t) > _FEW_ROWS:
                        warn(0, f'{show(column.name)} never falls; is it energy = "meter"?')
                # Of several tariffs, only the one that is in force may have a value.
                has_value = ~np.isnan(columns).all(axis=0)
                total = np.where(has_value, np.nansum(columns, axis=0), np.nan)
                return power_of_intervals(window, total, warn)
        except EnergyError as error:
            raise SheetError(f"{self._place(error.row)}: {error}") from None
        is_known = ~np.isnan(columns)
        latest = np.maximum.accumulate(np.where(is_known, np.arange(len(window.t)), 0), axis=1)
        held = np.take_along_axis(columns, latest, axis=1)
        return np.where(is_known.any(axis=0), held.sum(axis=0), np.nan)
