"""Quantities as people write them: 0.0018, "1.8 mH", "1,8mH", "1800 µH".

A `kind` of quantity is a key of `EXAMPLES`, such as "inductance". The kind "number" has no unit,
but may be written in per cent.
"""

import re
import unicodedata
from math import isfinite
from numbers import Real
from typing import NamedTuple

Quantity = float | str  # an SI number, or a text with a unit

EXAMPLES = {
    "resistance": "0.2 ohm",
    "inductance": "2.2 mH",
    "capacitance": "2.2 mF",
    "voltage": "48 V",
    "current": "5 A",
    "power": "500 W",
    "frequency": "1 kHz",
    "time": "20 ms",
    "number": "0.2",
    "length": "250 m",
    "charge": "100 Ah",
    "energy": "5 kWh",
}
_UNITS = {  # the spellings of each SI unit, in lower case
    "resistance": ("ω", "ohm", "ohms"),
    "inductance": ("h", "henry"),
    "capacitance": ("f", "farad"),
    "voltage": ("v", "volt", "volts"),
    "current": ("a", "amp", "amps"),
    "power": ("w", "watt", "watts", "wp"),  # Wp is the peak power of PV
    "frequency": ("hz",),
    "time": ("s", "sec", "secs", "second", "seconds"),
    "charge": ("ah",),  # these two stay in the units that batteries are sold by
    "energy": ("wh",),
}
UNIT_KINDS = (*_UNITS, "length")  # the kinds that have a unit
_METRES = {"m": 1, "km": 1e3, "ft": 0.3048, "kft": 304.8, "mi": 1609.344, "mile": 1609.344}
_SECONDS = {"min": 60, "mins": 60, "h": 3600, "hr": 3600, "hour": 3600, "hours": 3600}
_SMALL_PREFIXES = {"": 0, "p": -12, "n": -9, "u": -6, "U": -6, "μ": -6, "m": -3}  # powers of ten
_PREFIXES = {**_SMALL_PREFIXES, "k": 3, "K": 3, "M": 6, "G": 9}
# These kinds take no large prefix: "MH" is almost surely a typing error for "mH".
KINDS_WITH_SMALL_PREFIXES = ("inductance", "capacitance", "time")

_MAX_LENGTH = 200  # characters in a quantity
_LARGEST_INTEGER = 10**300  # a much larger integer cannot be converted to a float

_QUANTITY = re.compile(
    r"(?P<digits>[+-]?[0-9.,][0-9.,' ]*)"
    r"(?:[eE](?P<exponent>[+-]?[0-9]{1,4}))?"
    r"\s*(?P<unit>[^0-9]*)"
)
_PER_LENGTH = re.compile(r"(?P<unit>.*?)\s*(?:/|\bper\b)\s*(?P<length>[a-zA-Z]+)")
_PLAIN_DIGITS = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)")
# The usual ways to write a long number: the characters that separate thousands, and the decimal
# mark that goes with them.
_NUMBER_STYLES = ((",", "."), (".", ","), (" '", "."), (" '", ","))


class QuantityError(ValueError):
    """A value is not a valid quantity. The message completes the sentence "key = value ..."."""


class Cell(str):
    """The text of a table's cell, with the unit and the decimal mark that its file gives it."""

    unit: str = ""  # from the column's heading
    decimal: str = "."  # "," if the file has decimal commas; "?" if the file does not show


class Scale(NamedTuple):
    """How to convert a number to its SI unit: multiply it by 10**exponent, and then by `factor`."""

    exponent: int  # from a prefix, such as -3 for milli
    factor: float  # for a unit outside SI, such as 60 for minutes


SI_SCALE = Scale(exponent=0, factor=1)


class PerLength(NamedTuple):
    """A unit such as "ohm/km", in its two parts."""

    unit: str  # "ohm"
    metres: float | None  # 1000 for "/km"; None if the unit is not per length


def with_article(kind: str) -> str:
    """Return a kind of quantity after "a" or "an", for a message."""
    return f"{'an' if kind[0] in 'aeiou' else 'a'} {kind}"


def unit_scale(unit: str, kind: str) -> Scale | None:
    """Return how to convert `unit` to SI, or None if it is not a unit of this kind.

    An empty unit stands for the SI unit.
    """
    unit = unicodedata.normalize("NFKC", unit).replace(" ", "")
    if not unit:
        return SI_SCALE
    if kind == "length":
        metres = _METRES.get(unit.lower())
        return Scale(exponent=0, factor=metres) if metres else None
    if kind == "number":
        return Scale(exponent=-2, factor=1) if unit == "%" else None
    if kind == "time" and unit in _SECONDS:
        return Scale(exponent=0, factor=_SECONDS[unit])
    if unit.lower() in _UNITS[kind]:
        return SI_SCALE
    prefixes = _SMALL_PREFIXES if kind in KINDS_WITH_SMALL_PREFIXES else _PREFIXES
    prefix, base_unit = unit[0], unit[1:].lower()
    # SPICE users write a prefix alone, as in "1.8m". A time may not, since "m" could be minutes.
    is_prefix_alone = not base_unit and kind != "time"
    if prefix in prefixes and (base_unit in _UNITS[kind] or is_prefix_alone):
        return Scale(exponent=prefixes[prefix], factor=1)
    return None


def per_length(unit: str) -> PerLength:
    """Split a unit such as "ohm/km" or "ohm per km". Spaces are removed from any unit."""
    match = _PER_LENGTH.fullmatch(unit)
    if match and (metres := _METRES.get(match["length"].lower())):
        return PerLength(match["unit"].replace(" ", ""), metres)
    return PerLength(unit.replace(" ", ""), metres=None)


def written_unit(value: object) -> str:
    """Return the unit that is written in a value, or else in its column's heading, or else ""."""
    if isinstance(value, str):
        match = _QUANTITY.fullmatch(value[:_MAX_LENGTH].replace("−", "-").strip())
        if match and match["unit"]:
            return match["unit"]
    return getattr(value, "unit", "")


def is_ambiguous(digits: str, mark: str) -> bool:
    """Return whether `mark` could separate thousands as well as decimals, as in "1,200"."""
    return digits.count(mark) == 1 and _has_thousands(digits, mark)


def standalone_text(cell: Cell) -> str:
    """Return a text with the cell's meaning that needs no heading: "1,8" may become "1.8 mH"."""
    match = _QUANTITY.fullmatch(_normalised(cell))
    if not match:
        return str(cell)
    digits = _plain_digits(match["digits"].strip(), cell.decimal)
    exponent = f"e{match['exponent']}" if match["exponent"] else ""
    return f"{digits}{exponent} {match['unit'] or cell.unit}".strip()


def parse_quantity(value: object, kind: str, key: str = "it", length: float | None = None) -> float:
    """Return a value in SI units, or raise QuantityError. The range is not checked here.

    `key` names the value in the error's message. With a `length` in metres, the value may be given
    per unit of length, and the result is for the whole length.
    """
    advice = f'{key} is {with_article(kind)}, such as "{EXAMPLES[kind]}"'
    if isinstance(value, int) and not isinstance(value, bool):
        number = float(min(max(value, -_LARGEST_INTEGER), _LARGEST_INTEGER))
    elif isinstance(value, Real) and not isinstance(value, bool):  # NumPy's numbers too
        number = float(value)
    else:
        number = _parse_text(value, kind, length, advice)
    if not isfinite(number):
        raise QuantityError(f"is not a finite number; {advice}")
    return number


def _parse_text(value: object, kind: str, length: float | None, advice: str) -> float:
    """Return a text such as "1.8 mH" in SI units. `advice` ends the message of an error."""
    text = _normalised(value) if isinstance(value, str) else ""
    if text != value and _has_digit_like_symbol(str(value)):
        text = ""
    match = _QUANTITY.fullmatch(text)
    decimal = getattr(value, "decimal", ".")
    digits = _plain_digits(match["digits"].strip(), decimal) if match else ""
    if not match or not _PLAIN_DIGITS.fullmatch(digits) or len(str(value)) > _MAX_LENGTH:
        raise QuantityError(f"is not a number; {advice}")

    unit, metres = match["unit"] or getattr(value, "unit", ""), None
    if length:
        unit, metres = per_length(unit)
    if isinstance(value, Cell):
        if unit == "mw":
            raise QuantityError(f'has the unit "mw", which could be mW or MW; {advice}')
        if unit == "m" and match["unit"] and kind != "length" and " " in value:  # as in "50 m"
            raise QuantityError(f'has the unit "m", which could be milli or metres; {advice}')
    scale = unit_scale(unit, kind)
    if scale is None:
        raise QuantityError(f"{_why_unit_is_wrong(unit)}; {advice}")

    # The prefix goes into the exponent, so that "1.8 mH" is exactly the same float as 0.0018.
    exponent = int(match["exponent"] or 0) + scale.exponent
    number = float(f"{digits}e{exponent}") * scale.factor
    if length and metres:
        number *= length / metres
    return number


def _normalised(text: str) -> str:
    """Return a text with typographic characters, such as "−", replaced by plain ones."""
    text = unicodedata.normalize("NFKC", text[:_MAX_LENGTH])
    return text.replace("−", "-").replace("’", "'").strip()


def _has_digit_like_symbol(text: str) -> bool:
    """Return whether a text holds a symbol such as ² or ½. `_normalised` makes digits of those."""
    return any(unicodedata.category(character) == "No" for character in text[:_MAX_LENGTH])


def _has_thousands(digits: str, separators: str) -> bool:
    """Return whether these characters split a whole number into thousands, as in "1,200,000"."""
    pattern = rf"[+-]?[1-9][0-9]{{0,2}}(?:[{separators}][0-9]{{3}})+"
    return bool(re.fullmatch(pattern, digits))


def _plain_digits(digits: str, decimal: str) -> str:
    """Rewrite a number with a decimal point and without separators of thousands.

    `decimal` is the decimal mark of the number's file. Raise QuantityError if the number has
    another mark that could mean either.
    """
    for separators, mark in _NUMBER_STYLES:
        whole, has_mark, fraction = digits.partition(mark)
        if _has_thousands(whole, separators) and (has_mark or not is_ambiguous(whole, separators)):
            return f"{re.sub('[^0-9+-]', '', whole)}.{fraction}"
    for mark in {".", ","} - {decimal}:
        if is_ambiguous(digits, mark):
            raise QuantityError(
                f'is ambiguous, since "{mark}" may mark decimals or thousands; '
                f"write {digits.replace(mark, '')} or {digits}0"
            )
    return digits.replace(",", ".")


def _why_unit_is_wrong(unit: str) -> str:
    if per_length(unit).metres:
        return "is for each unit of length, which needs the line's length"
    for kind in _UNITS:
        if unit_scale(unit, kind) and unit.strip() not in _PREFIXES:
            return f"is {with_article(kind)}"
    if unit.strip() in ("MH", "MF", "MS"):
        return f'has the unit "{unit}", where M means mega (milli is a small m)'
    if "?" in unit:
        return f'has the unit "{unit}", where the file\'s encoding has lost a symbol (write ohm)'
    return f'has the unknown unit "{unit}"'
