"""A logger's times: timestamps, clock times or Unix time, as seconds from its first row."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

_DATE = r"(?:(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d))"
_CLOCK = r"(\d\d?):(\d\d)(?::(\d\d))?(?:[.,](\d+))?\s*([ap]m)?\s*(z|utc|[+-]\d\d(?::?\d\d)?)?"
_STAMP = re.compile(rf"(?:{_DATE})?(?:[t, ]*{_CLOCK})?", re.IGNORECASE)
_UNIX = re.compile(r"1\d{9}(\d{3})?([.,]\d+)?")  # not from 2 on, which may be 2024060123
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
_NAMED = re.compile(rf"^(?:(\d\d?)[- ]{_MONTH}|{_MONTH} (\d\d?),?)[- ](\d{{4}})", re.IGNORECASE)
_DAY = 86_400


class ClockError(ValueError):
    def __init__(self, row: int, text: str) -> None:
        super().__init__(text)
        self.row = row


def _numbered(date: re.Match[str]) -> str:
    """ "13 Jun 2024" or "June 13, 2024" as "2024-6-13"."""
    return f"{date[5]}-{_MONTHS.index((date[2] or date[3]).lower()) + 1}-{date[1] or date[4]}"


def is_day_number(text: str) -> bool:
    """Whether it could be how a spreadsheet stores a date of this century."""
    return bool(re.fullmatch(r"(3[7-9]|[4-6]\d)\d{3}([.,]\d+)?", text))


def _parts(text: str) -> Sequence[str | None] | None:
    match = _STAMP.fullmatch(_NAMED.sub(_numbered, text.strip()))
    return match.groups() if match and text.strip() else None


def is_stamp(text: str) -> bool:
    return bool(_parts(text) or _UNIX.fullmatch(text))


def seconds_from_start(texts: Sequence[str], form: str) -> list[float]:
    """`form` is what the heading says, such as "dd/mm/yyyy hh:mm". Raises ClockError."""
    form = form.lower()
    if all(map(_UNIX.fullmatch, texts)):
        numbers = [float(text.replace(",", ".")) for text in texts]
        scale = 1e3 if numbers[0] > 1e11 else 1  # milliseconds
        return [round((number - numbers[0]) / scale, 6) for number in numbers]
    stamps: list[Sequence[str | None]] = []
    for row, text in enumerate(texts):
        if (parts := _parts(text)) is None or (stamps and _kind(parts) != _kind(stamps[0])):
            like = f"that of the first row, {texts[0]}" if row else "2024-06-01 12:00 or 12:00"
            raise ClockError(row, f"is not a time like {like}")
        stamps.append(parts)
    if int(stamps[0][6] or 0) > 24 and stamps[0][8] is None and not (form or stamps[0][9]):
        raise ClockError(
            0, 'may be minutes or hours; head the column "time (mm:ss)" or "time (hh:mm)"'
        )
    day_first, times = _is_day_first(stamps, form), list[float]()
    for row, parts in enumerate(stamps):
        try:
            t = _date(parts, day_first=day_first) + _clock(parts, minutes_first=form == "mm:ss")
        except ValueError:
            raise ClockError(row, "is no date or time") from None
        if times and not _kind(parts)[0]:  # a clock that falls by half a day has passed midnight
            t += _DAY * round((times[-1] - t) / _DAY + 1e-9) * (times[-1] - t > _DAY / 2)
        if times and t < times[-1]:
            raise ClockError(
                row,
                "is earlier than the row before it; put the oldest first, and past a change "
                "of summer time, add the "
                "offset, as in +01:00",
            )
        times.append(t)
    return [round(t - times[0], 6) for t in times]


def _kind(parts: Sequence[str | None]) -> tuple[bool, bool]:
    """Whether it has a date, and a time zone."""
    return bool(parts[0] or parts[3]), bool(parts[11])


def _is_day_first(stamps: list[Sequence[str | None]], form: str) -> bool:
    pairs = [(row, int(p[3]), int(p[4] or 0)) for row, p in enumerate(stamps) if p[3]]
    if stated := re.match(r"(d+\W+m|m+\W+d)", form):
        return stated[0][0] == "d"
    days, months = (any(pair[k] > 12 for pair in pairs) for k in (1, 2))
    if pairs and not (days or months):
        raise ClockError(
            pairs[0][0],
            'could be day-first or month-first, and no row settles it; head the column "time '
            '(dd/mm/yyyy)" or "time (mm/dd/yyyy)", or write dates as 2024-06-01',
        )
    return days


def _date(parts: Sequence[str | None], *, day_first: bool) -> float:
    if parts[0]:
        year, month, day = (int(part or 0) for part in parts[:3])
    elif parts[3]:
        day, month, year = (int(part or 0) for part in parts[3:6])
        day, month = (day, month) if day_first else (month, day)
        year += 2000 * (year < 100)
    else:
        return 0.0
    return datetime(year, month, day, tzinfo=UTC).timestamp()


def _clock(parts: Sequence[str | None], *, minutes_first: bool) -> float:
    first, second, third = (int(part or 0) for part in parts[6:9])
    fraction, half, zone = float(f"0.{parts[9] or 0}"), (parts[10] or "").lower(), parts[11] or "z"
    if second > 59 or third > 60 or (half and first > 12):
        raise ValueError
    if parts[8] is None and (minutes_first or parts[9]):
        return 60 * first + second + fraction
    hours = first % 12 + 12 * (half == "pm") if half else first
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    ahead = (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if zone[0] == "-" else 1)
    return 3600 * hours + 60 * second + third + fraction - ahead
