"""Events as plain maps, for requests and the journal. Whatever is read back has been checked."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from ...bus.errors import BadInputError
from ...bus.limits import RANGES, in_range, is_name
from .parts import Dgu, Event, Impairment, Line, Load

_NEEDS = {"load": "load", "vref": "vref", "link": "link", "add": "unit"}


def event_to_map(event: Event) -> dict[str, Any]:
    return {key: value for key, value in asdict(event).items() if value or key == "tick"}


def _quantity(fields: Mapping[str, Any], key: str, kind: str) -> float:
    value = fields.get(key)
    if not in_range(value, kind):
        low, high = RANGES[kind]
        raise BadInputError(f"{key} must be a {kind} from {low:g} to {high:g}, in SI units")
    return float(fields[key])


def _optional(fields: Mapping[str, Any], key: str, kind: str) -> float:
    return _quantity(fields, key, kind) if fields.get(key) else 0.0


def _name(value: Any) -> str:
    if not is_name(value):
        raise BadInputError("an id must be printable text of 1 to 64 characters")
    return str(value)


def _pair(value: Any) -> tuple[str, str]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise BadInputError("between must be a list of two ids")
    return _name(value[0]), _name(value[1])


def _load(fields: Mapping[str, Any]) -> Load:
    return Load(
        _optional(fields, "r", "resistance") or None,
        _optional(fields, "i", "current"),
        _optional(fields, "p", "power"),
        _optional(fields, "v_min", "voltage") or None,
    )


def _impairment(fields: Mapping[str, Any]) -> Impairment:
    loss = _optional(fields, "loss", "number")
    if loss > 1:
        raise BadInputError("loss must be a share from 0 to 1")
    return Impairment(_optional(fields, "delay", "time"), _optional(fields, "jitter", "time"), loss)


def _line(fields: Mapping[str, Any]) -> Line:
    r, l = _quantity(fields, "r", "resistance"), _optional(fields, "l", "inductance")
    return Line(_pair(fields.get("between")), r, l)


def newcomer(dgu: str, nameplate: Mapping[str, Any]) -> Dgu:
    """A DGU that no scenario lists: islanded, and without a load."""
    return Dgu(
        _name(dgu),
        _quantity(nameplate, "rt", "resistance"),
        _quantity(nameplate, "lt", "inductance"),
        _quantity(nameplate, "ct", "capacitance"),
        _quantity(nameplate, "vref", "voltage"),
        _quantity(nameplate, "vdc", "voltage"),
        plugged=False,
    )


def event_from_map(do: str, fields: Mapping[str, Any], *, tick: int, by: str) -> Event:
    """Read the fields that belong to `do`, or raise BadInputError."""
    if do in ("open", "close"):
        return Event(do, tick, by, between=_pair(fields.get("between")))
    dgu = _name(fields.get("dgu"))
    if do in _NEEDS and fields.get(_NEEDS[do]) is None:
        raise BadInputError(f"{do} needs the field {_NEEDS[do]}")
    details: dict[str, Any] = {}
    try:
        if do == "load":
            details["load"] = _load(fields["load"])
        elif do == "vref":
            details["vref"] = _quantity(fields, "vref", "voltage")
        elif do == "link":
            details["link"] = _impairment(fields["link"])
        elif do == "plug":
            details["lines"] = tuple(_line(line) for line in fields.get("lines", ()))
            details["force"] = fields.get("force") is True
        elif do in ("add", "start") and fields.get("unit"):
            details["unit"] = newcomer(dgu, fields["unit"])
    except (AttributeError, TypeError):
        raise BadInputError(f"the fields of {do} have the wrong shape") from None
    return Event(do, tick, by, dgu, **details)
