"""Which columns of a log hold its time, and the time of each row."""

import re
from collections.abc import Sequence
from math import nan
from typing import NamedTuple

import numpy as np

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.tables.headings import possible_splits
from pnpgrid.lab.inputs.tables.numbers import as_cell, decimal_mark, is_number
from pnpgrid.lab.inputs.values.problems import show
from pnpgrid.lab.inputs.values.units import QuantityError, parse_quantity, unit_scale
from pnpgrid.plant.grid.state import Array

from . import timestamps
from .layout import Layout, LogColumn, time_heading
from .request import OPEN, Request
from .timestamps import Times, TimestampError

_SECONDS_IN = {"hour": 3600, "minute": 60, "second": 1}
_CALENDAR = ("year", "month", "day")
_START = re.compile(
    r"start|begin|from|début|\bv[oa]n\b", re.IGNORECASE
)  # in the heading of an interval's start
_DAY_NUMBER = re.compile(r"(3[7-9]|[4-6]\d)\d{3}([.,]\d+)?")  # a spreadsheet's date in this century
_UNIT_OF_HEADING = {"millis": "ms", "milliseconds": "ms", "micros": "us", "minutes": "min"}
_PACKED_CLOCK = re.compile(r"([01]\d|2[0-4])([0-5]\d)([0-5]\d)?")  # such as 0945 or 094500
_SAMPLE = 10_000  # times in which the decimal mark is looked for
_MAX_ELAPSED = 1e9  # s; a larger number is some code for a date


class TimeColumn(NamedTuple):
    """A column that holds the time, or a part of it."""

    column: LogColumn
    # "stamp" for a date, a clock or both; "packed clock"; "am or pm"; "elapsed"; or a part such as
    # "month"
    role: str
    unit: str  # a unit or a format such as "dd/mm/yyyy", if the header gives one


def _named_role(column: LogColumn) -> str | None:
    """Return the key of the time's column that a header names, such as "t", "date" or "hour"."""
    headings = filter(None, map(time_heading, (column.heading, *column.parts)))
    return next((heading.column.key for heading in headings), None)


def _time_column(layout: Layout, column: LogColumn, has_date: bool) -> TimeColumn:
    first, named = layout.first_value(column), _named_role(column)
    units = [heading.unit for heading in map(time_heading, column.parts) if heading]
    units += [part.strip("()[]") for part in column.below]
    units += [split.unit for split in possible_splits(column.heading)]
    if timestamps.split(first) or timestamps.is_unix_time(first) or named == "date":
        formats = (unit for unit in units if re.match(r"[dmyh]+\W", unit, re.IGNORECASE))
        return TimeColumn(column, "stamp", next(formats, ""))
    if first.lower() in ("am", "pm"):
        return TimeColumn(column, "am or pm", "")
    if named in (*_CALENDAR, *_SECONDS_IN):
        return TimeColumn(column, named, "")
    units += [_UNIT_OF_HEADING.get(column.name.lower(), "")]
    if unit_scale(column.name, "time"):  # the heading is a unit alone, such as "ms"
        units.append(column.name)
    if not any(units):
        cells = [row.cell(column.k) for row in layout.sample if is_number(row.cell(column.k))]
        is_morning = re.fullmatch(r"0[1-9]\d{4}", first)  # seconds would not be written so
        if all(map(_PACKED_CLOCK.fullmatch, cells)) and (has_date or is_morning):
            return TimeColumn(column, "packed clock", "")
    return TimeColumn(column, "elapsed", next(filter(None, units), ""))


def time_columns(layout: Layout, request: Request) -> list[TimeColumn]:
    """Return the columns that make up the time, or raise BadInputError."""
    chosen = [layout.find(heading) for heading in request.time] or _find_time(layout, request)
    halves = [c for c in layout.columns if layout.first_value(c).lower() in ("am", "pm")]
    has_date = any(timestamps.split(layout.first_value(column)) for column in chosen)
    return [_time_column(layout, c, has_date) for c in dict.fromkeys([*chosen, *halves[:1]])]


def _find_time(layout: Layout, request: Request) -> list[LogColumn]:
    stamps = {
        column: parts
        for column in layout.columns
        if (parts := timestamps.split(layout.first_value(column)))
    }
    named: dict[str, LogColumn] = {}
    for column in sorted(layout.columns, key=lambda column: column not in stamps):
        first = named.setdefault(role, column) if (role := _named_role(column)) else column
        # Beside timestamps, a column of numbers such as "T" is no second time.
        if first != column and (first in stamps) == (column in stamps):
            raise _unclear(request, [first, column])
    if "day" in named and named["day"] in stamps:
        named.setdefault("date", named.pop("day"))
    chosen = [named[role] for role in ("date", "t") if role in named]
    numbered = [named[role] for role in (*_CALENDAR, *_SECONDS_IN) if role in named]
    numbered = [column for column in numbered if is_number(layout.first_value(column))]
    if not chosen:
        whole = [column for column, parts in stamps.items() if parts.date and parts.clock]
        dated = [column for column, parts in stamps.items() if parts.date]
        unix = [c for c in layout.columns[:1] if timestamps.is_unix_time(layout.first_value(c))]
        chosen = _one_of(whole or dated or list(stamps) or unix, request)

    # A date and a clock time may stand in separate columns, or as numbers in several.
    present = [stamps[column] for column in chosen if column in stamps]
    if len(present) == len(chosen):
        has_date = any(parts.date for parts in present)
        if not any(parts.clock for parts in present):
            chosen += _one_of([c for c, parts in stamps.items() if not parts.date], request)
            if len(chosen) == len(present):
                chosen += [c for c in numbered if not has_date or _named_role(c) in _SECONDS_IN]
        elif not has_date and (request.written or "t" not in named):
            dates = _one_of([c for c, parts in stamps.items() if not parts.clock], request)
            chosen += dates or [c for c in numbered if _named_role(c) in _CALENDAR]
    if not chosen:
        raise BadInputError(
            f"has no column for the time among {layout.listed()}; name it, as in"
            + request.line_with(time=OPEN)
        )
    return chosen


def _one_of(columns: list[LogColumn], request: Request) -> list[LogColumn]:
    """Return no column or one. Of an interval's start and end, the start is taken."""
    starts = [column for column in columns if _START.search(column.name)]
    if len(columns) > 1 and len(starts) != 1:
        raise _unclear(request, columns)
    return columns if len(columns) < 2 else starts


def _unclear(request: Request, columns: list[LogColumn]) -> BadInputError:
    return BadInputError(
        f"has the times {show(columns[0].name)} and {show(columns[1].name)}; choose one, as in"
        + request.line_with(time=columns[0].name)
    )


def read_times(
    columns: list[TimeColumn], cells: list[list[str]], request: Request, delimiter: str
) -> Times:
    """Return the time of each row, or raise TimestampError. `cells` has a list for each column."""
    by_role: dict[str, list[list[str]]] = {}
    for column, texts in zip(columns, cells, strict=True):
        if column.role == "packed clock":
            by_role.setdefault("stamp", []).append(list(map(_with_colons, texts)))
        else:
            by_role.setdefault(column.role, []).append(texts)
    unit = " ".join(column.unit for column in columns).strip()
    count = len(cells[0])
    if "elapsed" in by_role:
        if len(columns) > 1:
            raise TimestampError(0, "is not a time like 2024-06-01 12:00 or 12:00")
        decimal = request.decimal or decimal_mark(cells[0][:_SAMPLE], delimiter)
        return Times(_elapsed(cells[0], unit, decimal), kind="elapsed")

    times = Times(np.zeros(count), kind="clock")
    if stamps := by_role.get("stamp"):
        stamps.sort(key=lambda texts: not getattr(timestamps.split(texts[0]), "date", ""))
        stamps += by_role.get("am or pm", [])
        texts = stamps[0] if len(stamps) == 1 else list(map(" ".join, zip(*stamps, strict=True)))
        if timestamps.is_unix_time(texts[0]):
            return timestamps.read_unix_times(texts)
        if "day" in by_role:
            times = times._replace(
                local=np.array([_clock(text, k) for k, text in enumerate(texts)])
            )
        else:
            bounds = (timestamps.split(bound or "") for bound in (request.start, request.until))
            times = timestamps.read_timestamps(
                texts,
                dayfirst=request.dayfirst,
                time_format=unit,
                needs_dates=any(bound and bound.date for bound in bounds),
            )
    numbers = {
        role: _numbers(by_role[role][0]) for role in (*_CALENDAR, *_SECONDS_IN) if role in by_role
    }
    local = times.local + sum(numbers.get(role, 0) * size for role, size in _SECONDS_IN.items())
    if "month" in numbers:
        kind = "date" if "year" in numbers else "date without year"
        return Times(local + _midnights(numbers), kind=kind)
    return times._replace(local=local + numbers.get("day", 0) * timestamps.DAY)


def _with_colons(text: str) -> str:
    match = _PACKED_CLOCK.fullmatch(text)
    return ":".join(filter(None, match.groups())) if match else text


def _clock(text: str, row: int) -> float:
    seconds = timestamps.seconds_after_midnight(text)
    if np.isnan(seconds):
        raise TimestampError(row, "is no date or time")
    return seconds


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return nan


def _numbers(texts: Sequence[str]) -> Array:
    numbers = np.fromiter(map(_float, texts), float, len(texts))
    is_valid = (numbers >= 0) & (numbers < _MAX_ELAPSED)
    if not is_valid.all():
        raise TimestampError(int(is_valid.argmin()), "is no date or time")
    return numbers


def _midnights(numbers: dict[str, Array]) -> Array:
    """Return when the day of each row begins, from its columns of year, month and day."""
    month = numbers["month"]
    day = numbers.get("day", np.ones_like(month))
    has_leap_day = bool(np.any((month == 2) & (day == 29)))
    year = numbers.get("year", np.full_like(month, 2000 if has_leap_day else 2001))
    dates = [f"{y:04.0f}-{m:g}-{d:g}" for y, m, d in zip(year, month, day, strict=True)]
    return timestamps.read_timestamps(dates, dayfirst=None).local


def _elapsed(texts: Sequence[str], unit: str, decimal: str) -> Array:
    """Return times that are given as quantities, in seconds."""
    if _DAY_NUMBER.fullmatch(texts[0]) and not unit:
        advice = 'format that column as dates; or if they are seconds, head it "t (s)"'
        raise TimestampError(0, f"may be a spreadsheet's date; {advice}")
    # Most logs have plain numbers, which need only their unit's factor.
    is_plain = decimal == "." or not any("." in text for text in texts)
    scale = unit_scale(unit, "time") if is_plain else None
    factor = 10.0**scale.exponent * scale.factor if scale else nan
    seconds = np.fromiter(map(_float, texts), float, len(texts)) * factor
    for row in np.flatnonzero(~np.isfinite(seconds)).tolist():
        try:
            seconds[row] = parse_quantity(as_cell(texts[row], unit, decimal), "time", "t")
        except QuantityError as error:
            raise TimestampError(row, str(error)) from None
    if (too_large := np.abs(seconds) > _MAX_ELAPSED).any():
        advice = "write a date as 2024-06-01 12:00"
        raise TimestampError(int(too_large.argmax()), f"is out of range as seconds; {advice}")
    return np.asarray(seconds)
