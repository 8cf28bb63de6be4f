"""Checked reading of the plain maps that requests and the journal carry. All is in SI units."""

from collections.abc import Mapping
from typing import Any

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import RANGES, in_range, is_name

Fields = Mapping[str, Any]


def quantity(fields: Fields, key: str, kind: str) -> float:
    if not in_range(fields.get(key), kind):
        low, high = RANGES[kind]
        raise BadInputError(f"{key} must be a {kind} from {low:g} to {high:g}, in SI units")
    return float(fields[key])


def optional(fields: Fields, key: str, kind: str, *, signed: bool = False) -> float:
    """Zero if it is absent."""
    value = fields.get(key)
    if signed and isinstance(value, int | float) and value < 0:
        return -quantity({key: -value}, key, kind)
    return quantity(fields, key, kind) if value else 0.0


def name(value: Any) -> str:
    if not is_name(value):
        raise BadInputError("an id must be printable text of 1 to 64 characters")
    return str(value)


def pair(value: Any) -> tuple[str, str]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise BadInputError("between must be a list of two ids")
    return name(value[0]), name(value[1])
