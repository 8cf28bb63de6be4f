"""Quantities as people write them: 0.0018, "1.8 mH", "1,8mH", "1800 µH"."""

import re
import unicodedata
from math import isfinite
from numbers import Real

Quantity = float | str  # an SI number, or a text with a unit

EXAMPLES = {
    "resistance": "0.2 ohm",
    "inductance": "2.2 mH",
    "capacitance": "2.2 mF",
    "voltage": "48 V",
    "current": "5 A",
    "power": "500 W",
    "frequency": "10 kHz",
    "time": "20 ms",
    "number": "0.2",
    "length": "250 m",
}
_UNITS = {
    "resistance": ("ω", "ohm", "ohms"),
    "inductance": ("h", "henry"),
    "capacitance": ("f", "farad"),
    "voltage": ("v", "volt", "volts"),
    "current": ("a", "amp", "amps"),
    "power": ("w", "watt", "watts"),
    "frequency": ("hz",),
    "time": ("s", "sec", "secs", "second", "seconds"),
}
UNIT_KINDS = (*_UNITS, "length")
_METRES = {"m": 1, "km": 1e3, "ft": 0.3048, "kft": 304.8, "mi": 1609.344, "mile": 1609.344}
_SMALL = {"": 0, "p": -12, "n": -9, "u": -6, "U": -6, "μ": -6, "m": -3}
_PREFIXES = {**_SMALL, "k": 3, "K": 3, "M": 6, "G": 9}
_ONLY_SMALL = ("inductance", "capacitance", "time")  # "MH" is a slip of the shift key
_LONG_TIMES = {"min": 60, "mins": 60, "h": 3600, "hr": 3600, "hour": 3600, "hours": 3600}

_QUANTITY = re.compile(r"([+-]?[0-9.,][0-9.,' ]*)(?:[eE]([+-]?[0-9]{1,4}))?\s*([^0-9]*)")
_THOUSANDS = r"[+-]?[1-9][0-9]{0,2}(?:%s[0-9]{3})+"
_PLAIN = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)")


class QuantityError(ValueError):
    """The message completes the sentence `key = value ...`."""


class Cell(str):
    """A CSV cell, with what the rest of its file says about it."""

    unit: str = ""  # from the column's header
    decimal: str = "."  # "," if the file has decimal commas; "?" if it might have


def article(kind: str) -> str:
    return f"{'an' if kind[0] in 'aeiou' else 'a'} {kind}"


def unit_scale(unit: str, kind: str) -> tuple[int, float] | None:
    """The power of ten and the factor that turn `unit` into SI, or None if it is not of `kind`."""
    unit = unicodedata.normalize("NFKC", unit).replace(" ", "")
    if not unit:
        return 0, 1
    if kind == "length":
        return (0, _METRES[unit.lower()]) if unit.lower() in _METRES else None
    if kind == "number":
        return (-2, 1) if unit == "%" else None
    if kind == "time" and unit in _LONG_TIMES:
        return 0, _LONG_TIMES[unit]
    prefixes = _SMALL if kind in _ONLY_SMALL else _PREFIXES
    if unit.lower() in _UNITS[kind]:
        return 0, 1
    # SPICE users write "1.8m". For a time that could be minutes, so it is not taken.
    if unit[0] in prefixes and (
        unit[1:].lower() in _UNITS[kind] or (not unit[1:] and kind != "time")
    ):
        return prefixes[unit[0]], 1
    return None


def per_length(unit: str) -> tuple[str, float | None]:
    """Cut "ohm/km" into "ohm" and the metres in a km. Any other unit comes back with None."""
    match = re.fullmatch(r"(.*?)\s*(?:/|\bper\b)\s*([a-zA-Z]+)", unit)
    if match and (metres := _METRES.get(match[2].lower())):
        return match[1].replace(" ", ""), metres
    return unit.replace(" ", ""), None


def written_unit(value: object) -> str:
    """In the value itself, or else in the heading of its column."""
    match = (
        _QUANTITY.fullmatch(value[:200].replace("−", "-").strip())
        if isinstance(value, str)
        else None
    )
    return (match[3] if match else "") or getattr(value, "unit", "")


def is_ambiguous(digits: str, mark: str) -> bool:
    """Whether `mark` could separate thousands as well as decimals, as in "1,200"."""
    return digits.count(mark) == 1 and bool(re.fullmatch(_THOUSANDS % re.escape(mark), digits))


def _plain_digits(digits: str, decimal: str) -> str:
    """Rewrite a number with a decimal point and no grouping."""
    for group, point in ((",", "."), (".", ","), ("[ ']", "."), ("[ ']", ",")):
        whole, found, fraction = digits.partition(point)
        pattern = _THOUSANDS % (re.escape(group) if len(group) == 1 else group)
        if re.fullmatch(pattern, whole) and (found or not is_ambiguous(whole, group)):
            return f"{re.sub('[^0-9+-]', '', whole)}.{fraction}"
    for mark in {".", ","} - {decimal}:
        if is_ambiguous(digits, mark):
            raise QuantityError(
                f'is ambiguous, since "{mark}" may mark decimals or thousands; '
                f"write {digits.replace(mark, '')} or {digits}0"
            )
    return digits.replace(",", ".")


def spelt_out(cell: Cell) -> str:
    """A text that means the same without the cell's file."""
    match = _QUANTITY.fullmatch(_normal(cell))
    if not match:
        return str(cell)
    digits, exponent = _plain_digits(match[1].strip(), cell.decimal), match[2]
    return f"{digits}{f'e{exponent}' if exponent else ''} {match[3] or cell.unit}".strip()


def _normal(text: str) -> str:
    return unicodedata.normalize("NFKC", text[:200]).replace("−", "-").replace("’", "'").strip()


def parse_quantity(value: object, kind: str, key: str = "it", length: float | None = None) -> float:
    """Return the value in SI units, or raise QuantityError. Its range is not checked here.

    With a `length` in metres, the value may be one for each unit of length.
    """
    wanted = f'{key} is {article(kind)}, such as "{EXAMPLES[kind]}"'
    if isinstance(value, Real) and not isinstance(value, bool):  # NumPy's numbers too
        number = float(min(max(value, -(10**300)), 10**300) if isinstance(value, int) else value)
    else:
        text = _normal(value) if isinstance(value, str) else ""
        if text != value:  # NFKC would make digits of ² and of ½
            text *= not any(unicodedata.category(c) == "No" for c in str(value)[:200])
        match = _QUANTITY.fullmatch(text)
        digits = _plain_digits(match[1].strip(), getattr(value, "decimal", ".")) if match else ""
        if not match or not _PLAIN.fullmatch(digits) or len(str(value)) > 200:
            raise QuantityError(f"is not a number; {wanted}")
        unit = match[3] or getattr(value, "unit", "")
        unit, metres = per_length(unit) if length else (unit, None)
        if isinstance(value, Cell) and (
            unit == "mw" or (unit == "m" and match[3] and kind != "length" and " " in value)
        ):
            both = "mW or MW" if unit == "mw" else "milli or metres"
            raise QuantityError(f'has the unit "{unit}", which could be {both}; {wanted}')
        scale = unit_scale(unit, kind)
        if scale is None:
            raise QuantityError(f"{_wrong_unit(unit)}; {wanted}")
        # One rounding only, so that "1.8 mH" is the very same float as 0.0018.
        number = float(f"{digits}e{int(match[2] or 0) + scale[0]}") * scale[1]
        number *= length / metres if length and metres else 1
    if not isfinite(number):
        raise QuantityError(f"is not a finite number; {wanted}")
    return number


def _wrong_unit(unit: str) -> str:
    if per_length(unit)[1]:
        return "is for each unit of length, which needs the line's length"
    for kind in _UNITS:
        if unit_scale(unit, kind) and unit.strip() not in _PREFIXES:
            return f"is {article(kind)}"
    if unit.strip() in ("MH", "MF", "MS"):
        return f'has the unit "{unit}", where M means mega (milli is a small m)'
    if "?" in unit:
        return f'has the unit "{unit}", where the file\'s encoding has lost a symbol (write ohm)'
    return f'has the unknown unit "{unit}"'
