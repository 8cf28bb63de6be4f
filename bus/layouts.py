"""Hot path: a quicker codec for the measurements and commands of a control loop.

From tick to tick, the messages on one topic differ only in their numbers. Their payloads therefore
share a layout: fixed bytes, a number, fixed bytes, a number, and so on. One call of `struct` fills
or reads such a layout.

A process that wakes once a tick finds the processor's caches cold, and msgpack's maps are then two
fifths of an agent's work. The payloads stay ordinary msgpack. A message that fits no layout goes
through `codec`.
"""

import struct
from math import hypot
from operator import itemgetter
from typing import Any

import msgpack

from . import codec
from .limits import MAX_DGUS, MAX_NUMBER
from .messages import PLANT, Command, Join, Measurement, Message, Sigma

# For each kind of number: the byte that announces it in msgpack, and its code in `struct`.
_FLOAT64 = b"\xcb", "d"
_UINT32 = b"\xce", "I"  # for the tick

_SCALAR_TYPES = {float, int, bool, str, type(None)}
_MAX_KEPT_SIZE = 512  # bytes in a topic and its payload; a longer layout is not kept
_MAX_KEPT_LAYOUTS = 2 * MAX_DGUS  # each DGU has two topics


class _Layout:
    """The payload of an example message, with gaps for its numbers: the tick and the floats.

    The other fields are the constants. A message fits if its constants equal the example's.
    """

    def __init__(self, example: Message) -> None:
        self._kind = type(example)
        self._example = tuple(example)

        values = codec.as_map(example)
        fixed = [msgpack.Packer().pack_map_header(len(values))]  # the bytes around the numbers
        struct_format = ">"
        number_fields = []  # the index in the message of each number
        for key, value in values.items():
            fixed[-1] += msgpack.packb(key)
            if key == "tick" or type(value) is float:
                marker, code = _UINT32 if key == "tick" else _FLOAT64
                fixed[-1] += marker
                struct_format += f"{len(fixed[-1])}s{code}"
                fixed.append(b"")
                number_fields.append(example._fields.index(key))
            else:
                fixed[-1] += msgpack.packb(value)
        self._fixed = tuple(fixed)
        self._struct = struct.Struct(f"{struct_format}{len(fixed[-1])}s")
        self.size = self._struct.size  # bytes in a payload

        field_count = len(example)
        constant_fields = [i for i in range(field_count) if i not in number_fields]
        self._constants_of = itemgetter(*constant_fields)
        self._constants = self._constants_of(example)

        # `pack` picks the pieces for `struct` from the tuple (*message, *fixed).
        # `unpack` picks the message's fields from the tuple (*example, *numbers).
        piece_indices = []
        field_indices = list(range(field_count))
        for j, number_field in enumerate(number_fields):
            piece_indices += [field_count + j, number_field]
            field_indices[number_field] = field_count + j
        self._pieces_of = itemgetter(*piece_indices, -1)
        self._fields_of = itemgetter(*field_indices)

    def pack(self, message: Any) -> bytes | None:
        """Return the payload of a message, or None if the message does not fit."""
        if type(message) is self._kind and self._constants_of(message) == self._constants:
            try:
                return self._struct.pack(*self._pieces_of(message + self._fixed))
            except struct.error:  # such as None in the place of a float
                pass
        return None

    def unpack(self, payload: bytes) -> Message | None:
        """Return the message in a payload, or None if it does not fit or a number is too large."""
        if len(payload) == self.size:
            pieces = self._struct.unpack(payload)  # fixed bytes and numbers, in turn
            numbers = pieces[1::2]
            # One comparison of the norm rules out NaN, infinity and every number over the limit.
            if pieces[::2] == self._fixed and hypot(*numbers) < MAX_NUMBER:
                return tuple.__new__(self._kind, self._fields_of(self._example + numbers))
        return None


class Layouts:
    """A codec that keeps the layout of the latest measurement or command on each topic."""

    def __init__(self) -> None:
        self._by_topic: dict[str, _Layout] = {}
        # The plant repeats one Sigma to all agents at the same moment, so decoding it is saved too.
        self._sigma_payload: bytes | None = None
        self._sigma: Sigma

    def prepare(self, join: Join, up: str, down: str) -> None:
        """Build an agent's usual layouts for its two topics, so that its first tick is not slow."""
        measurement = Measurement(
            sender=PLANT,
            plant=join.plant,
            agent=join.agent,
            tick=0,
            V=0.0,
            I=0.0,
            V_integral=0.0,
            I_load=0.0,
            u=0.0,
            held=False,
            vref=None,
            I_integral=0.0,
        )
        command = Command(
            sender=join.sender,
            plant=join.plant,
            agent=join.agent,
            tick=0,
            u=0.0,
            v=0.0 if join.gains else None,
        )
        self._learn(down, measurement)
        self._learn(up, command)

    def encode(self, topic: str, message: Message) -> bytes:
        """Return the payload of a message that is to be published on `topic`."""
        layout = self._by_topic.get(topic)
        if layout and (payload := layout.pack(message)):
            return payload
        layout = self._learn(topic, message)
        if layout and (payload := layout.pack(message)):
            return payload
        return codec.encode(message)

    def decode(self, topic: str, payload: bytes) -> Message:
        """Return the message in a payload that arrived on `topic`, or raise DropError."""
        layout = self._by_topic.get(topic)
        if layout and (message := layout.unpack(payload)):
            return message
        if self._sigma_payload is not None and payload == self._sigma_payload:
            return self._sigma
        message = codec.decode(payload)
        if type(message) is Sigma:
            self._sigma_payload, self._sigma = payload, message
        elif not (layout and layout.pack(message)):
            # A message that fits the known layout was only packed in another way by its sender.
            # Learning the same layout again would gain nothing.
            self._learn(topic, message)
        return message

    def _learn(self, topic: str, message: Message) -> _Layout | None:
        """Build a message's layout and keep it for `topic`. Return None if it can have none."""
        if type(message) not in (Measurement, Command):
            return None
        if not _SCALAR_TYPES.issuperset(map(type, message)):
            return None
        if len(self._by_topic) > _MAX_KEPT_LAYOUTS:
            self._by_topic.clear()
        layout = _Layout(message)
        if len(topic) + layout.size < _MAX_KEPT_SIZE:
            self._by_topic[topic] = layout
        return layout
