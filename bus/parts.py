"""Cutting a message that is too long for the broker into parts, and joining the parts again."""

from itertools import count

from . import messages as m
from .codec import DropError, decode, encode
from .limits import MAX_REPORT

_PART_OVERHEAD = 128  # bytes: the most that an encoded `Part` adds to its data
_MAX_JOINED_SIZE = 4 * MAX_REPORT  # bytes
_message_numbers = count()


def cut(payload: bytes, plant: str, size: int) -> list[bytes]:
    """Return encoded `Part`s of at most `size` bytes each, which together carry `payload`.

    `plant` is the incarnation of the plant that sends them.
    """
    data_size = size - _PART_OVERHEAD
    pieces = [payload[start : start + data_size] for start in range(0, len(payload), data_size)]
    number = next(_message_numbers)
    return [
        encode(m.Part(m.PLANT, plant, number=number, part=index, parts=len(pieces), data=piece))
        for index, piece in enumerate(pieces)
    ]


class Joiner:
    """A decoder for what the plant sends to operators, whether it comes whole or in parts."""

    def __init__(self) -> None:
        # The fields `plant`, `number` and `part` of the Part that must come next.
        self._expected: tuple[str, int, int] | None = None
        self._data = bytearray()

    def read(self, payload: bytes) -> m.Message | None:
        """Return the message that this payload holds or completes, or None if parts are missing.

        Raises DropError as `decode` does.
        """
        message = decode(payload, MAX_REPORT)
        if not isinstance(message, m.Part):
            return message
        if message.part == 0:
            self._data.clear()
        elif self._expected != (message.plant, message.number, message.part):
            return None  # an earlier part was lost
        if len(self._data) > _MAX_JOINED_SIZE:
            raise DropError("oversized")
        self._data += message.data
        self._expected = message.plant, message.number, message.part + 1
        is_last = message.part + 1 == message.parts
        return decode(bytes(self._data), _MAX_JOINED_SIZE) if is_last else None
