"""Converting a logger's timestamps, clock times or Unix times to seconds from its first row."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

_YEAR_FIRST = r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)"
_YEAR_LAST = r"(?P<date_1>\d\d?)[-/.](?P<date_2>\d\d?)[-/.](?P<final_year>\d{4}|\d\d)"
_CLOCK = (
    r"(?P<clock_1>\d\d?):(?P<clock_2>\d\d)(?::(?P<clock_3>\d\d))?(?:[.,](?P<fraction>\d+))?"
    r"\s*(?P<am_pm>[ap]m)?\s*(?P<zone>z|utc|[+-]\d\d(?::?\d\d)?)?"
)
_TIMESTAMP = re.compile(rf"(?:{_YEAR_FIRST}|{_YEAR_LAST})?(?:[t, ]*{_CLOCK})?", re.IGNORECASE)

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ANY_MONTH = "|".join(_MONTHS)
_DATE_WITH_MONTH_NAME = re.compile(
    rf"^(?:(?P<day_before>\d\d?)[- ](?P<month_after>{_ANY_MONTH})[a-z]*\.?"
    rf"|(?P<month_before>{_ANY_MONTH})[a-z]*\.? (?P<day_after>\d\d?),?)"
    r"[- ](?P<year>\d{4})",
    re.IGNORECASE,
)

# In seconds or milliseconds. The first digit must be 1, since 2024060123 may be a date and hour.
_UNIX_TIME = re.compile(r"1\d{9}(\d{3})?([.,]\d+)?")
_MAX_UNIX_SECONDS = 1e11  # a larger Unix time is in milliseconds
_DAY_NUMBER = re.compile(r"(3[7-9]|[4-6]\d)\d{3}([.,]\d+)?")  # 37000 to 69999
_DAY = 86_400  # s
_DECIMALS = 6  # results are rounded to microseconds


class TimestampError(ValueError):
    """A time cannot be read. The message completes a sentence that begins with that time."""

    def __init__(self, row: int, text: str) -> None:
        super().__init__(text)
        self.row = row  # the index of that time in the list


class _Timestamp(NamedTuple):
    """The parts of a timestamp as they are written. A part that is absent is ""."""

    year: str  # of a date such as 2024-06-01
    month: str
    day: str
    date_1: str  # of a date such as 01/06/2024: the day or the month
    date_2: str  # the other of those two
    final_year: str
    clock_1: str  # hours; or minutes, in "mm:ss"
    clock_2: str  # minutes; or seconds, in "mm:ss"
    clock_3: str  # seconds
    fraction: str  # the decimals of the seconds
    am_pm: str
    zone: str  # "Z", "UTC" or an offset such as "+01:00"

    @property
    def has_date(self) -> bool:
        return bool(self.year or self.date_1)

    def is_like(self, other: "_Timestamp") -> bool:
        """Return whether both or neither have a date, and both or neither have a time zone."""
        return self.has_date == other.has_date and bool(self.zone) == bool(other.zone)


def is_day_number(text: str) -> bool:
    """Return whether a number could be a date of this century, as a spreadsheet stores dates."""
    return bool(_DAY_NUMBER.fullmatch(text))


def is_timestamp(text: str) -> bool:
    """Return whether a text is a date, a clock time, both of those, or a Unix time."""
    return bool(_parse(text) or _UNIX_TIME.fullmatch(text))


class FirstTime(float):
    """The time of a profile's first row, which is zero. It knows the time of day of that row."""

    time_of_day: float  # s after midnight, on the logger's own clock


def seconds_from_start(texts: Sequence[str], time_format: str) -> list[float]:
    """Return each time in seconds after the first time, or raise TimestampError.

    `time_format` is what the column's heading says, such as "dd/mm/yyyy hh:mm". It may be empty.
    """
    if all(map(_UNIX_TIME.fullmatch, texts)):
        numbers = [float(text.replace(",", ".")) for text in texts]
        per_second = 1e3 if numbers[0] > _MAX_UNIX_SECONDS else 1
        return [round((number - numbers[0]) / per_second, _DECIMALS) for number in numbers]

    time_format = time_format.lower()
    stamps = _parse_all(texts)
    first = stamps[0]
    if int(first.clock_1 or 0) > 24 and not (first.clock_3 or first.fraction or time_format):
        raise TimestampError(
            0, 'may be minutes or hours; head the column "time (mm:ss)" or "time (hh:mm)"'
        )
    day_first, minutes_first = _is_day_first(stamps, time_format), time_format == "mm:ss"
    times: list[float] = []
    for row, stamp in enumerate(stamps):
        try:
            midnight = _midnight(stamp, day_first=day_first)
            time = midnight + _seconds_after_midnight(stamp, minutes_first=minutes_first)
        except ValueError:
            raise TimestampError(row, "is no date or time") from None
        # A clock without a date that goes back by more than half a day has passed midnight.
        if times and not stamp.has_date and times[-1] - time > _DAY / 2:
            time += _DAY * round((times[-1] - time) / _DAY + 1e-9)
        if times and time < times[-1]:
            raise TimestampError(
                row,
                "is earlier than the row before it; put the oldest first, and past a change "
                "of summer time, add the offset, as in +01:00",
            )
        times.append(time)
    seconds = [round(time - times[0], _DECIMALS) for time in times]
    if not minutes_first:
        seconds[0] = start = FirstTime(0.0)
        in_utc = _seconds_after_midnight(first, minutes_first=False)
        start.time_of_day = in_utc + _utc_offset(first.zone)
    return seconds


def _parse_all(texts: Sequence[str]) -> list[_Timestamp]:
    """Split each text into its parts. Raise TimestampError unless all are like the first."""
    stamps: list[_Timestamp] = []
    for row, text in enumerate(texts):
        stamp = _parse(text)
        if stamp is None or (stamps and not stamp.is_like(stamps[0])):
            example = f"that of the first row, {texts[0]}" if row else "2024-06-01 12:00 or 12:00"
            raise TimestampError(row, f"is not a time like {example}")
        stamps.append(stamp)
    return stamps


def _parse(text: str) -> _Timestamp | None:
    text = text.strip()
    match = _TIMESTAMP.fullmatch(_DATE_WITH_MONTH_NAME.sub(_with_month_number, text))
    return _Timestamp(**match.groupdict(default="")) if match and text else None


def _with_month_number(date: re.Match[str]) -> str:
    """Rewrite "13 Jun 2024" or "June 13, 2024" as "2024-6-13"."""
    month_name = date["month_after"] or date["month_before"]
    day = date["day_before"] or date["day_after"]
    return f"{date['year']}-{_MONTHS.index(month_name.lower()) + 1}-{day}"


def _is_day_first(stamps: list[_Timestamp], time_format: str) -> bool:
    """Return whether 01/06/2024 is in June. The heading decides, or else a number above 12."""
    if re.match(r"d+\W+m", time_format):
        return True
    if re.match(r"m+\W+d", time_format):
        return False
    year_last = {row: stamp for row, stamp in enumerate(stamps) if stamp.date_1}
    first_is_day = any(int(stamp.date_1) > 12 for stamp in year_last.values())
    second_is_day = any(int(stamp.date_2) > 12 for stamp in year_last.values())
    if year_last and not (first_is_day or second_is_day):
        raise TimestampError(
            min(year_last),
            'could be day-first or month-first, and no row settles it; head the column "time '
            '(dd/mm/yyyy)" or "time (mm/dd/yyyy)", or write dates as 2024-06-01',
        )
    return first_is_day


def _midnight(stamp: _Timestamp, *, day_first: bool) -> float:
    """Return the Unix time at which the date begins in UTC, or 0 if there is no date.

    Raise ValueError if the date does not exist.
    """
    if stamp.year:
        year, month, day = int(stamp.year), int(stamp.month), int(stamp.day)
    elif stamp.date_1:
        day, month, year = int(stamp.date_1), int(stamp.date_2), int(stamp.final_year)
        if not day_first:
            day, month = month, day
        if year < 100:
            year += 2000
    else:
        return 0.0
    return datetime(year, month, day, tzinfo=UTC).timestamp()


def _seconds_after_midnight(stamp: _Timestamp, *, minutes_first: bool) -> float:
    """Return the clock time in seconds after midnight in UTC. Raise ValueError if it is invalid."""
    clock_1, clock_2 = int(stamp.clock_1 or 0), int(stamp.clock_2 or 0)
    seconds, fraction = int(stamp.clock_3 or 0), float(f"0.{stamp.fraction or 0}")
    if clock_2 > 59 or seconds > 60 or (stamp.am_pm and clock_1 > 12):  # 60 is a leap second
        raise ValueError
    if not stamp.clock_3 and (minutes_first or stamp.fraction):  # minutes and seconds
        return 60 * clock_1 + clock_2 + fraction
    hours, minutes = clock_1, clock_2
    if stamp.am_pm:
        hours %= 12
    if stamp.am_pm.lower() == "pm":
        hours += 12
    return 3600 * hours + 60 * minutes + seconds + fraction - _utc_offset(stamp.zone)


def _utc_offset(zone: str) -> int:
    """Return the seconds by which a zone such as "+01:00" is ahead of UTC. No zone means UTC."""
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    offset = 3600 * int(digits[:2]) + 60 * int(digits[2:])
    return -offset if zone.startswith("-") else offset
