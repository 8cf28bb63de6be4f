"""Messages to and from msgpack maps. What decodes is well typed and finite."""

from collections.abc import Callable
from math import isfinite
from typing import Any, get_args, get_origin

import msgpack

from .limits import MAX_MESSAGE, MAX_NUMBER
from .messages import Command, Measurement, Message

PROTOCOL = 1


class DropError(ValueError):
    """A payload is no message. The argument is the name under which it is counted."""


def _number(value: Any) -> float:
    # Many msgpack libraries pack a whole number as an integer.
    if type(value) is float or type(value) is int:
        if -MAX_NUMBER < value < MAX_NUMBER:
            return float(value)
        raise DropError("malformed" if isfinite(value) else "not_finite")
    raise DropError("malformed")


def _text(value: Any) -> str:
    if type(value) is str and value.isprintable():
        return value
    raise DropError("malformed")


def _reader(annotation: Any) -> Callable[[Any], Any]:
    """Build the function that checks a field with this annotation."""
    if annotation is float:
        return _number
    if annotation is str:
        return _text
    arguments = get_args(annotation)
    if type(None) in arguments:
        present = _reader(arguments[0])
        return lambda value: None if value is None else present(value)
    kind = get_origin(annotation) or annotation
    item = _reader(arguments[-1]) if arguments and arguments[-1] is not Any else None

    def read(value: Any) -> Any:
        if type(value) is not kind:
            raise DropError("malformed")
        if item and kind is dict:
            return {_text(key): item(each) for key, each in value.items()}
        return [item(each) for each in value] if item else value

    return read


_NAMES = {kind: kind.__name__.lower() for kind in get_args(Message)}
_SELDOM: dict[type, tuple[str, ...]] = {  # keys of every tick that are left out while they are nil
    Measurement: ("peers", "peer_ages", "plugged", "sharing"),
    Command: ("signals", "peers"),
}
_FIELDS = {
    name: (
        kind,
        [
            (key, _reader(t), kind._field_defaults.get(key))
            for key, t in kind.__annotations__.items()
        ],
    )
    for kind, name in _NAMES.items()
}


def as_map(message: Message) -> dict[str, Any]:
    fields = dict(zip(message._fields, message, strict=True))
    for key in _SELDOM.get(type(message), ()):
        if fields[key] is None:
            del fields[key]
    fields["type"] = _NAMES[type(message)]
    fields["protocol"] = PROTOCOL
    return fields


def encode(message: Message) -> bytes:
    payload: bytes = msgpack.packb(as_map(message))
    return payload


def decode(payload: bytes, limit: int = MAX_MESSAGE) -> Message:
    """Read a message, ignoring keys that this version does not know, or raise DropError."""
    if len(payload) > limit:
        raise DropError("oversized")
    try:
        fields = msgpack.unpackb(payload)
        if fields["protocol"] != PROTOCOL:
            raise DropError("other_protocol")
        kind, readers = _FIELDS[fields["type"]]
    except DropError:
        raise
    except (ValueError, TypeError, LookupError, msgpack.UnpackException):
        raise DropError("malformed") from None
    message: Message = kind._make([read(fields.get(key, absent)) for key, read, absent in readers])
    return message
