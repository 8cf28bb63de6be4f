"""What a workbook's cell means, given the number that it stores and the format that shows it.

A format has up to four sections, separated by semicolons. Without conditions such as [>1000], they
are for positive numbers, negative numbers, zero and text. (ECMA-376, part 1, section 18.8.31.)
"""

import operator
import re
from datetime import datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from openpyxl.utils.datetime import from_excel

from pnpgrid.lab.inputs.values.units import Cell

from .headings import is_unit

_TOKEN = re.compile(
    r"""
    "(?P<quoted>[^"]*)"
    | \\(?P<escaped>.)
    | \[\$(?P<currency>[^\]-]*)[^\]]*\]                       # any text, as in [$kW-407]
    | \[(?P<relation>[<>=]{1,2})(?P<bound>-?\d+(?:\.\d+)?)\]
    | \[(?P<elapsed>h+|m+|s+)\]                               # hours that go on beyond 24
    | (?P<ignored>\[[^\]]*\]|[_*].)                           # colours and padding
    | (?P<digits>general|[0#?][0#?.,]*(?:e[+-][0#]+)?|\.[0#?]+,*)
    | (?P<other>.)
    """,
    re.VERBOSE | re.IGNORECASE,
)
_RELATIONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
}
_MAX_FORMAT = 255  # characters; a spreadsheet program allows no more
_LONGEST_DURATION = 10_000  # days; a larger number is a date, even if only its time is shown
_FIRST_YEAR = 366  # days; a smaller number is no date, since no log is from the year 1900


class _Section(NamedTuple):
    """What one section of a format says of a number."""

    condition: tuple[str, float] | None  # a relation and a bound
    unit: str  # the text that is shown with the number; "" if there is none
    exponent: int  # the number is shown times 10**exponent


def _read_section(tokens: list[re.Match[str]]) -> _Section:
    condition, exponent, has_digits = None, 0, False
    before = after = ""  # the texts around the number
    for token in tokens:
        if token["relation"]:
            condition = token["relation"], float(token["bound"])
        elif digits := token["digits"]:
            has_digits, after = True, ""
            exponent = -3 * (len(digits) - len(digits.rstrip(",")))  # "0," shows thousands
        elif token["other"] == "%":
            exponent, after = 2, "%"
        elif not token["ignored"]:
            text = token["quoted"] or token["escaped"] or token["currency"] or token["other"] or ""
            if has_digits:
                after += text
            else:
                before += text
    before, after = (text.strip(" \xa0()[]+-") for text in (before, after))
    unit = after or (before if before and is_unit(before) else "")
    return _Section(condition, unit if has_digits else "", exponent)


@lru_cache(maxsize=256)
def _sections(number_format: str) -> list[_Section]:
    parts: list[list[re.Match[str]]] = [[]]
    for token in _TOKEN.finditer(number_format[:_MAX_FORMAT]):
        if token["other"] == ";":
            parts.append([])
        else:
            parts[-1].append(token)
    return [_read_section(tokens) for tokens in parts[:3]]


def _section_for(number: float, sections: list[_Section]) -> _Section:
    if any(section.condition for section in sections):
        for section in sections:
            if section.condition is None:
                return section
            relation, bound = section.condition
            if _RELATIONS.get(relation, operator.ne)(number, bound):
                return section
    elif number < 0 and len(sections) > 1 and sections[1].unit:
        return sections[1]
    return sections[0]


def number_text(number: float, number_format: str) -> Cell:
    """Return a number with the unit that its format shows, such as "0.3 kW"."""
    _, unit, exponent = _section_for(number, _sections(number_format))
    if not unit:
        return Cell(repr(number))
    digits = f"{Decimal(repr(number)).scaleb(exponent):f}" if exponent else repr(number)
    return Cell(f"{digits} {unit}")


@lru_cache(maxsize=256)
def _time_codes(number_format: str) -> str:
    """Return the letters of a format that are not text, such as "dhhmm". "[" marks elapsed time."""
    tokens = _TOKEN.finditer(number_format[:_MAX_FORMAT].lower())
    return "".join("[" if token["elapsed"] else token["other"] or "" for token in tokens)


def time_text(days: float, number_format: str, epoch: datetime) -> str:
    """Return a number of days as its format means it: a date, a duration or a clock time.

    `epoch` is the day 0 of the workbook's date system.
    """
    codes = _time_codes(number_format)
    seconds = round(timedelta(days=days).total_seconds(), 3)
    if "[" not in codes and days >= (_FIRST_YEAR if "y" in codes else _LONGEST_DURATION):
        return str(from_excel(days, epoch).isoformat()).removesuffix("T00:00:00")
    if "[" in codes or days < 0 or ("d" in codes and "y" not in codes):
        return Cell(f"{seconds!r} s")
    minutes, seconds = divmod(seconds, 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
