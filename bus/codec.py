"""Encoding messages as msgpack maps, and decoding them.

A decoded message can be trusted in form: each field has its annotated type, each float is finite
and each text is printable. Only the contents of a `dict[str, Any]` are left unchecked.
"""

from collections.abc import Callable
from contextlib import suppress
from math import isfinite
from typing import Any, get_args, get_origin

import msgpack

from .limits import MAX_MESSAGE, MAX_NUMBER, MAX_WITH_PEERS
from .messages import Command, Measurement, Message

PROTOCOL = 1  # the version that every message carries

_Reader = Callable[[Any], Any]  # returns a checked value, or raises DropError


class DropError(ValueError):
    """A payload is not a valid message. The argument is the cause under which it is counted."""


def _read_number(value: Any) -> float:
    # Many msgpack libraries pack a whole number as an integer.
    if type(value) is float or type(value) is int:
        if -MAX_NUMBER < value < MAX_NUMBER:
            return float(value)
        raise DropError("malformed" if isfinite(value) else "not_finite")
    raise DropError("malformed")


def _read_text(value: Any) -> str:
    if type(value) is str and value.isprintable():
        return value
    raise DropError("malformed")


def _reader_for(annotation: Any) -> _Reader:
    """Build the function that checks a field with this type annotation."""
    if annotation is float:
        return _read_number
    if annotation is str:
        return _read_text
    arguments = get_args(annotation)
    if type(None) in arguments:  # X | None
        read_present = _reader_for(arguments[0])
        return lambda value: None if value is None else read_present(value)
    kind = get_origin(annotation) or annotation
    has_typed_items = arguments and arguments[-1] is not Any  # list[X] or dict[str, X]
    read_item = _reader_for(arguments[-1]) if has_typed_items else None

    def read(value: Any) -> Any:
        if type(value) is not kind:
            raise DropError("malformed")
        if read_item is None:
            return value
        if kind is dict:
            return {_read_text(key): read_item(item) for key, item in value.items()}
        return [read_item(item) for item in value]

    return read


def _fields_of(kind: Any) -> list[tuple[str, _Reader, Any]]:
    """Return the key, the reader and the default of each field of a class of message."""
    return [
        (key, _reader_for(annotation), kind._field_defaults.get(key))
        for key, annotation in kind.__annotations__.items()
    ]


# The value of the key "type" for each class of message, and the way back.
_TYPE_NAMES = {kind: kind.__name__.lower() for kind in get_args(Message)}
_CLASS_AND_FIELDS = {name: (kind, _fields_of(kind)) for kind, name in _TYPE_NAMES.items()}

# These messages are sent at every tick, so their rarely used keys are left out while they are None.
_OMITTED_IF_NONE: dict[type, tuple[str, ...]] = {
    Measurement: ("peers", "peer_ages", "plugged", "sharing", "cut_integral", "V_source", "soc"),
    Command: ("signals", "peers"),
}


def as_map(message: Message) -> dict[str, Any]:
    """Return the map that stands for a message on the wire, with "type" and "protocol" added."""
    values = dict(zip(message._fields, message, strict=True))
    for key in _OMITTED_IF_NONE.get(type(message), ()):
        if values[key] is None:
            del values[key]
    values["type"] = _TYPE_NAMES[type(message)]
    values["protocol"] = PROTOCOL
    return values


def encode(message: Message) -> bytes:
    """Return the MQTT payload of a message. Its values are not checked."""
    payload: bytes = msgpack.packb(as_map(message))
    return payload


def decode(payload: bytes, limit: int = MAX_MESSAGE) -> Message:
    """Return the message in a payload of at most `limit` bytes, or raise DropError.

    A measurement or a command that carries messages between peers may be longer. Keys that this
    version does not know are ignored, whatever they hold.
    """
    if len(payload) <= limit:
        return _read_message(payload)
    if len(payload) <= MAX_WITH_PEERS:
        with suppress(DropError):
            message = _read_message(payload)
            if isinstance(message, Measurement | Command) and message.peers:
                return message
    raise DropError("oversized")


def _unpack_each_value(payload: bytes) -> dict[Any, Any]:
    """Unpack a map in which some key or value is valid msgpack that Python's reader refuses.

    Examples are a map with numbers as keys, and text that is not UTF-8. Such a key is left out.
    Such a value becomes one that no field accepts, so it does harm only under a known key.
    """
    unpacker = msgpack.Unpacker(max_buffer_size=len(payload))
    unpacker.feed(payload)

    def next_item() -> Any:
        start = unpacker.tell()
        unpacker.skip()
        try:
            return msgpack.unpackb(payload[start : unpacker.tell()])
        except (ValueError, TypeError, OverflowError):
            return object()

    pairs = [(next_item(), next_item()) for _ in range(unpacker.read_map_header())]
    if unpacker.tell() < len(payload):
        raise DropError("malformed")
    return {key: value for key, value in pairs if type(key) is str}


def _read_message(payload: bytes) -> Message:
    try:
        try:
            values = msgpack.unpackb(payload)
        except (ValueError, TypeError, OverflowError):
            values = _unpack_each_value(payload)
        if values["protocol"] != PROTOCOL:
            raise DropError("other_protocol")
        kind, fields = _CLASS_AND_FIELDS[values["type"]]
    except DropError:
        raise
    except (ValueError, TypeError, LookupError, msgpack.UnpackException):
        raise DropError("malformed") from None
    message: Message = kind._make([read(values.get(key, default)) for key, read, default in fields])
    return message
