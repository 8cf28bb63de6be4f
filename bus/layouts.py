"""The codec for a control loop, whose messages differ from tick to tick only in their numbers.

Such messages share a layout of bytes, which one call of `struct` fills or reads. A process that
wakes once a tick finds the processor's caches cold, and there msgpack's maps are two fifths of an
agent's work. The payloads are ordinary msgpack, and whatever does not fit goes through `codec`.
"""

import struct
from math import hypot
from operator import itemgetter
from typing import Any

import msgpack

from . import codec
from .limits import MAX_DGUS, MAX_NUMBER
from .messages import PLANT, Command, Join, Measurement, Message, Sigma

_FLOAT, _TICK = (b"\xcb", "d"), (b"\xce", "I")  # msgpack's marker, and struct's code
_PLAIN = {float, int, bool, str, type(None)}
_LONGEST = 512  # bytes in a topic and a payload whose layout is worth keeping


class _Layout:
    def __init__(self, example: Message) -> None:
        self._kind, self._example = type(example), (*example,)
        fields = codec.as_map(example)
        fixed, form, varying = [msgpack.Packer().pack_map_header(len(fields))], ">", []
        for key, value in fields.items():
            fixed[-1] += msgpack.packb(key)
            if key == "tick" or type(value) is float:
                marker, code = _TICK if key == "tick" else _FLOAT
                fixed[-1] += marker
                form += f"{len(fixed[-1])}s{code}"
                fixed.append(b"")
                varying.append(example._fields.index(key))
            else:
                fixed[-1] += msgpack.packb(value)
        self._struct, self._fixed = struct.Struct(f"{form}{len(fixed[-1])}s"), (*fixed,)
        self.size = self._struct.size

        count = len(example)
        self._constants_of = itemgetter(*(at for at in range(count) if at not in varying))
        self._constants = self._constants_of(example)
        # From a message's values and then `_fixed`, what `struct` takes; and the way back.
        pieces = [at for j, number in enumerate(varying) for at in (count + j, number)]
        self._pieces_of = itemgetter(*pieces, -1)
        self._values_of = itemgetter(
            *(count + varying.index(at) if at in varying else at for at in range(count))
        )

    def pack(self, message: Any) -> bytes | None:
        if type(message) is self._kind and self._constants_of(message) == self._constants:
            try:
                return self._struct.pack(*self._pieces_of(message + self._fixed))
            except struct.error:
                pass
        return None

    def unpack(self, payload: bytes) -> Message | None:
        if len(payload) == self.size:
            pieces = self._struct.unpack(payload)
            numbers = pieces[1::2]
            if pieces[::2] == self._fixed and hypot(*numbers) < MAX_NUMBER:
                return tuple.__new__(self._kind, self._values_of(self._example + numbers))
        return None


class Layouts:
    """`encode` and `decode` with a memory of each topic's last measurement or command."""

    def __init__(self) -> None:
        self._of: dict[str, _Layout] = {}
        self._sigma: tuple[bytes, Sigma] | None = None  # which is repeated to all agents at once

    def rehearse(self, join: Join, up: str, down: str) -> None:
        """Learn an agent's usual layouts beforehand, so that its first tick need not."""
        ids = join.plant, join.agent
        self._learn(down, Measurement(PLANT, *ids, 0, 0.0, 0.0, 0.0, 0.0, 0.0, False, None, 0.0))
        self._learn(up, Command(join.sender, *ids, 0, 0.0, 0.0 if join.gains else None))

    def encode(self, topic: str, message: Message) -> bytes:
        if (layout := self._of.get(topic)) and (payload := layout.pack(message)):
            return payload
        return ((layout := self._learn(topic, message)) and layout.pack(message)) or codec.encode(
            message
        )

    def decode(self, topic: str, payload: bytes) -> Message:
        if (layout := self._of.get(topic)) and (message := layout.unpack(payload)):
            return message
        if self._sigma and payload == self._sigma[0]:
            return self._sigma[1]
        message = codec.decode(payload)
        if type(message) is Sigma:
            self._sigma = payload, message
        elif not (layout and layout.pack(message)):  # else it is only packed in another way
            self._learn(topic, message)
        return message

    def _learn(self, topic: str, message: Message) -> _Layout | None:
        if type(message) not in (Measurement, Command) or not _PLAIN.issuperset(map(type, message)):
            return None
        if len(self._of) > 2 * MAX_DGUS:
            self._of.clear()
        layout = _Layout(message)
        if len(topic) + layout.size < _LONGEST:
            self._of[topic] = layout
        return layout
