"""Messages to and from msgpack maps. What decodes is well typed and finite."""

from collections.abc import Callable
from itertools import compress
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
_PLAIN = {float, int, bool, str, type(None)}


class _Decoder:
    """For one kind of message. Once the types of a message's fields have passed as they are, the
    next message with those types needs only its numbers and its texts looked at."""

    def __init__(self, kind: Any) -> None:
        self._kind, self._keys = kind, kind._fields
        self._absent = [kind._field_defaults.get(key) for key in self._keys]
        self._readers = [_reader(annotation) for annotation in kind.__annotations__.values()]
        self._passed: dict[tuple[type, ...], tuple[list[bool], list[bool]]] = {}

    def __call__(self, fields: dict[str, Any]) -> Any:
        values: tuple[Any, ...] = (*map(fields.get, self._keys, self._absent),)
        if known := self._passed.get(types := (*map(type, values),)):
            size = sum(map(abs, compress(values, known[0])))
            if size < MAX_NUMBER and "".join(compress(values, known[1])).isprintable():
                return tuple.__new__(self._kind, values)
        message = self._kind._make([read(x) for read, x in zip(self._readers, values, strict=True)])
        if types == (*map(type, message),) and _PLAIN.issuperset(types):
            self._passed[types] = [t is float for t in types], [t is str for t in types]
        return message


_DECODERS = {name: _Decoder(kind) for kind, name in _NAMES.items()}


def encode(message: Message) -> bytes:
    fields = dict(zip(message._fields, message, strict=True))
    for key in _SELDOM.get(type(message), ()):
        if fields[key] is None:
            del fields[key]
    fields["type"] = _NAMES[type(message)]
    fields["protocol"] = PROTOCOL
    payload: bytes = msgpack.packb(fields)
    return payload


def decode(payload: bytes, limit: int = MAX_MESSAGE) -> Message:
    """Read a message, ignoring keys that this version does not know, or raise DropError."""
    if len(payload) > limit:
        raise DropError("oversized")
    try:
        fields = msgpack.unpackb(payload)
        if fields["protocol"] != PROTOCOL:
            raise DropError("other_protocol")
        decoder = _DECODERS[fields["type"]]
    except DropError:
        raise
    except (ValueError, TypeError, LookupError, msgpack.UnpackException):
        raise DropError("malformed") from None
    message: Message = decoder(fields)
    return message
