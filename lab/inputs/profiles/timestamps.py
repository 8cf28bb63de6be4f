"""Reading a logger's timestamps, clock times and Unix times.

A timestamp is split into a date, a clock time and a zone. A year's log has few different values of
each, and each value is read once. pandas reads the dates, by an explicit list of formats, since it
would otherwise guess the order of day and month. It cannot read clocks such as 24:00 or "mm:ss".
"""

import re
from collections.abc import Callable, Iterable, Sequence
from math import nan
from typing import NamedTuple

import numpy as np

from pnpgrid.plant.grid.state import Array

DAY = 86_400  # s

_MONTH_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_ZONE_NAMES = {  # by the hours that they are ahead of UTC
    3: "eest",
    2: "cest mesz eet",
    1: "cet mez bst west dst",  # some loggers mark only summer time, with DST
    0: "wet",
    -4: "edt",
    -5: "est cdt",
    -6: "cst mdt",
    -7: "mst pdt",
    -8: "pst",
}
_ZONES = {name: hours for hours, names in _ZONE_NAMES.items() for name in names.split()}
_TIMESTAMP = re.compile(
    rf"""
    (?: (?P<date>
            \d{{4}}[-/.]\d\d?[-/.]\d\d?
          | \d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)
          | (?:19|20)\d{{6}}
          | (?:\d\d?\.?[- ]{_MONTH_NAME}|{_MONTH_NAME}[ ]\d\d?,?)[- ](?:\d{{4}}|\d\d)
        ) (?: $ | [t_:, -]+ | (?<=\d{{8}})(?=\d{{4}}) )
    )?
    (?: (?P<clock>
            (?: \d{{1,4}}:\d\d(?::\d\d)?(?:[.,]\d+)?
              | (?:(?<=\d[:t_])|(?<=\d{{8}}))\d{{4}}(?:\d\d)? )
            (?:\s*[ap]m)?
        )
        \s*
        (?P<zone> z | (?:utc|gmt)?[+-]\d\d(?::?\d\d)? | utc | gmt | {"|".join(_ZONES)} )?
        (?: \s(?:-|to)\s\d.* )?  # the end of an interval
    )?
    """,
    re.IGNORECASE | re.VERBOSE,
)
_CLOCK = re.compile(r"(\d+?):?(\d\d)(?::?(\d\d))?(?:[.,](\d+))?\s*(?:([ap])m)?", re.IGNORECASE)
_YEAR_LAST = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d+")  # its day may come first or second
_CLEAR_FORMATS = ("%Y-%m-%d", "%d-%b-%Y", "%b-%d-%Y", "%d-%b-%y", "%b-%d-%y")
_DAY_FIRST, _MONTH_FIRST = ("%d-%m-%Y", "%d-%m-%y"), ("%m-%d-%Y", "%m-%d-%y")
_NO_ZONE = ("", "DST")
_MAX_DATES = 50_000  # different dates in one log

# In seconds or a smaller unit. The first digit must be 1, as 2024060123 may be a date and an hour.
_UNIX_TIME = re.compile(r"1\d{9}(\d{3}){0,3}([.,]\d+)?")


class TimestampError(ValueError):
    """A time cannot be read. The message completes a sentence that begins with that time."""

    def __init__(self, row: int, text: str) -> None:
        super().__init__(text)
        self.row = row  # the index of that time in the list


class Parts(NamedTuple):
    """The parts of a timestamp as they are written. A part that is absent is ""."""

    date: str
    clock: str
    zone: str


class Times(NamedTuple):
    """The time of each row of a log."""

    local: Array  # s on the logger's own clock: since 1970 if it has dates, and else from 0
    offset: Array | None = None  # s by which that clock is ahead of UTC, if the log says so
    kind: str = "date"  # "date without year"; "clock"; "minutes" as in 59:58; or "elapsed" numbers
    dayfirst: bool | None = None  # whether 01/06/2024 is in June, if that is known

    @property
    def steady(self) -> Array:
        """The times in seconds, on a clock that has no summer time if the log gives its zone."""
        return self.local if self.offset is None else self.local - self.offset


def split(text: str) -> Parts | None:
    """Return the parts of a date, a clock time or both. Return None for any other text."""
    match = _TIMESTAMP.fullmatch(text) if text else None
    return Parts(*match.groups(default="")) if match else None


def is_unix_time(text: str) -> bool:
    """Return whether a number can be the time since 1970, in seconds or down to nanoseconds."""
    return bool(_UNIX_TIME.fullmatch(text))


def read_unix_times(texts: Sequence[str]) -> Times:
    """Read Unix times, whose clock is UTC, or raise TimestampError."""
    for row, text in enumerate(texts):
        if not is_unix_time(text):
            raise TimestampError(row, f"is not a time like that of the first row, {texts[0]}")
    numbers = np.array([float(text.replace(",", ".")) for text in texts])
    seconds = numbers / 1000 ** round(np.log10(numbers[0] / 1e9) / 3)
    return Times(seconds, offset=np.zeros(len(texts)))


def read_timestamps(
    texts: Sequence[str], *, dayfirst: bool | None, time_format: str = "", needs_dates: bool = False
) -> Times:
    """Read dates, clock times or both, or raise TimestampError.

    `time_format` is what the column's heading says, such as "dd/mm/yyyy hh:mm". The order of day
    and month may stay unknown if it changes no difference of times, unless it `needs_dates`.
    """
    dates, clocks, zones = _split_all(texts)
    time_format = time_format.lower()
    in_minutes = time_format == "mm:ss"
    hours, *rest = clocks[0].split(":")
    if len(rest) == 1 and rest[0].isdigit() and int(hours) > 24 and not time_format:
        advice = 'head the column "time (mm:ss)" or "time (hh:mm)"'
        raise TimestampError(0, f"may be minutes or hours; {advice}")
    seconds = _each_once(
        clocks, lambda some: [seconds_after_midnight(c, in_minutes=in_minutes) for c in some]
    )
    offset = _each_once(zones, lambda some: list(map(_utc_offset, some))) if any(zones) else None
    if dates[0]:
        if dayfirst is None and re.match(r"d+\W+m|m+\W+d", time_format):
            dayfirst = time_format.startswith("d")
        midnights, dayfirst = _midnights(dates, dayfirst, needs_dates)
        times = Times(midnights + seconds, offset, "date", dayfirst)
    else:
        # A clock without a date that goes back by more than half a day has passed midnight.
        falls = -np.diff(seconds, prepend=seconds[0])
        days = np.cumsum(np.where(falls > DAY / 2, np.round(falls / DAY + 1e-9), 0))
        times = Times(seconds + DAY * days, offset, "minutes" if in_minutes else "clock")
    if np.isnan(times.local).any():
        raise TimestampError(int(np.isnan(times.local).argmax()), "is no date or time")
    return times


def _split_all(texts: Sequence[str]) -> tuple[list[str], list[str], list[str]]:
    """Return the dates, clocks and zones. Raise TimestampError unless all are like the first."""
    first = split(texts[0])
    if first is None:
        raise TimestampError(0, "is not a time like 2024-06-01 12:00 or 12:00")
    dates, clocks, zones = list[str](), list[str](), list[str]()
    one_copy: Callable[[str, str], str] = dict[str, str]().setdefault  # of each text, for memory
    for row, match in enumerate(map(_TIMESTAMP.fullmatch, texts)):
        date, clock, zone = match.groups("") if match else ("", "", "")
        if (
            not (date or clock)
            or (not date) != (not first.date)
            or (zone in _NO_ZONE) != (first.zone in _NO_ZONE)
        ):
            raise TimestampError(row, f"is not a time like that of the first row, {texts[0]}")
        dates.append(one_copy(date, date))
        clocks.append(one_copy(clock, clock))
        zones.append(one_copy(zone, zone))
    return dates, clocks, zones


def _each_once(texts: list[str], read: Callable[[list[str]], Iterable[float]]) -> Array:
    """Return a number for each text. `read` is given each different text once."""
    different = list(dict.fromkeys(texts))
    numbers = dict(zip(different, read(different), strict=True))
    return np.fromiter(map(numbers.__getitem__, texts), float, len(texts))


def _midnights(
    dates: list[str], dayfirst: bool | None, needs_dates: bool
) -> tuple[Array, bool | None]:
    """Return when each date begins, in seconds since 1970, and the order of day and month."""
    if len(set(dates)) > _MAX_DATES:
        raise TimestampError(0, f"begins a log of more than {_MAX_DATES:,} days")

    def read(order: tuple[str, ...]) -> Array:
        return _each_once(dates, lambda some: _read_dates(some, (*_CLEAR_FORMATS, *order)))

    if dayfirst is not None or not any(map(_YEAR_LAST.fullmatch, set(dates))):
        return read(_DAY_FIRST if dayfirst else _MONTH_FIRST), dayfirst
    as_day_first, as_month_first = read(_DAY_FIRST), read(_MONTH_FIRST)
    # In 24-06-13 and 24-06-14, the number that counts up is the day, and not the year.
    as_year_first = read(("%y-%m-%d",))
    spans = np.ptp([as_day_first, as_month_first], axis=1)
    if not np.isnan(as_year_first).any() and not (spans <= np.ptp(as_year_first)).any():
        return as_year_first, None
    bad_day_first, bad_month_first = np.isnan(as_day_first).sum(), np.isnan(as_month_first).sum()
    if bad_day_first or bad_month_first:  # a number above 12 settles it
        dayfirst = bool(bad_day_first <= bad_month_first)
        return (as_day_first if dayfirst else as_month_first), dayfirst
    difference = as_day_first - as_month_first
    if np.ptp(difference) or (needs_dates and difference.any()):
        raise TimestampError(
            0,
            "could be day-first or month-first, and no row settles it; "
            "add dayfirst = true or dayfirst = false to the profile",
        )
    return as_day_first, None


def _read_dates(dates: list[str], formats: tuple[str, ...]) -> Array:
    """Return when each date begins, in seconds since 1970. It is NaN if no format fits."""
    import pandas as pd  # noqa: PLC0415 (slow to load)

    texts = pd.Series(dates).str.replace(r"[-/., ]+", "-", regex=True)
    texts = texts.str.replace(r"([a-zA-Z]{3})[a-zA-Z]+", r"\1", regex=True)  # June becomes Jun
    texts = texts.str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    seconds = np.full(len(dates), nan)
    for date_format in formats:
        if (unread := np.isnan(seconds)).any():
            days = pd.to_datetime(texts[unread], format=date_format, errors="coerce")
            since_1970 = days.to_numpy().astype("datetime64[s]") - np.datetime64(0, "s")
            seconds[unread] = since_1970 / np.timedelta64(1, "s")
    return seconds


def seconds_after_midnight(clock: str, *, in_minutes: bool = False) -> float:
    """Return a clock time in seconds after midnight, or NaN if there is no such time."""
    match = _CLOCK.fullmatch(clock if ":" in clock else f"{clock[:2]}:{clock[2:]}")
    if match is None:
        return nan if clock else 0.0
    first, second, third = (int(digits or 0) for digits in match.group(1, 2, 3))
    fraction, half_of_day = float(f"0.{match[4] or 0}"), (match[5] or "").lower()
    if second > 59 or third > 60 or (half_of_day and first > 12):  # 60 is a leap second
        return nan
    if not match[3] and (in_minutes or match[4]):  # minutes and seconds
        return 60 * first + second + fraction
    if half_of_day:
        first = first % 12 + (12 if half_of_day == "p" else 0)
    return 3600 * first + 60 * second + third + fraction


def _utc_offset(zone: str) -> int:
    """Return the seconds by which a zone such as "+01:00" is ahead of UTC."""
    if zone.lower() in _ZONES:
        return 3600 * _ZONES[zone.lower()]
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    offset = 3600 * int(digits[:2]) + 60 * int(digits[2:])
    return -offset if "-" in zone else offset
