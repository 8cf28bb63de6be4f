"""Telling the numbers in a table's cells from text, and finding the table's decimal mark."""

import re
from collections.abc import Iterable

from pnpgrid.lab.inputs.values.units import Cell, is_ambiguous

from .sheet import EMPTY

_NUMBER = re.compile(r"[+\-−]?[.,]?[0-9][0-9.,' ’\xa0\u202f]*+(?:[eE][+-]?[0-9]+)?[^0-9]{0,8}")
_DIGITS_AND_MARKS = re.compile(r"[+-]?[0-9.,]+")
# How loggers mark a missing sample, in lower case.
_GAPS = frozenset(
    (*EMPTY, "--", "---", "?", "nan", "na", "n/a", "#n/a", "null", "none", "unavailable", "unknown")
)


def is_number(text: str) -> bool:
    """Return whether a text looks like one number, perhaps with a unit."""
    return bool(_NUMBER.fullmatch(text))


def is_gap(text: str) -> bool:
    """Return whether a cell is empty, or says that its sample is missing."""
    return text.lower() in _GAPS


def decimal_mark(numbers: Iterable[str], delimiter: str) -> str:
    """Return the decimal mark that a table's numbers use: "." or ",", or "?" if that is unclear."""
    # A `Cell` was a number in a workbook. It says nothing of how numbers were typed as text.
    typed = {text for text in numbers if not isinstance(text, Cell)}
    marks = set(map(_evident_decimal_mark, typed)) - {""}
    if len(marks) == 1:
        return marks.pop()
    return "." if delimiter == "," and not marks else "?"


def _evident_decimal_mark(text: str) -> str:
    """Return the last mark of a number if it cannot be a separator of thousands, or else ""."""
    match = _DIGITS_AND_MARKS.match(text)
    digits = match[0] if match else ""
    last_mark = max(".,", key=digits.rfind)
    if digits.count(last_mark) == 1 and not is_ambiguous(digits, last_mark):
        return last_mark
    return ""


def as_cell(text: str, unit: str, decimal: str) -> Cell:
    """Return a cell that carries its heading's unit and its file's decimal mark."""
    cell = Cell(text)
    cell.unit = unit
    cell.decimal = "." if isinstance(text, Cell) else decimal
    return cell
