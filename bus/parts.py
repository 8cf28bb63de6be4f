"""Cutting a message that is too long for the broker into parts, and joining them again."""

from itertools import count

from . import messages as m
from .codec import DropError, decode, encode
from .limits import MAX_REPORT

_WRAPPING = 128  # bytes; no `Part` adds more to its data
_MOST_BYTES = 4 * MAX_REPORT
_numbers = count()


def cut(payload: bytes, plant: str, size: int) -> list[bytes]:
    """Payloads of at most `size` bytes, which together carry this one."""
    step, number = size - _WRAPPING, next(_numbers)
    starts = range(0, len(payload), step)
    return [
        encode(m.Part(m.PLANT, plant, number, index, len(starts), payload[start : start + step]))
        for index, start in enumerate(starts)
    ]


class Joiner:
    """Reads what the plant sends to operators, whole or in parts."""

    def __init__(self) -> None:
        self._awaited: tuple[str, int, int] | None = None  # the plant, the number and the index
        self._data = bytearray()

    def read(self, payload: bytes) -> m.Message | None:
        """The message that this payload is or completes. Raises DropError as `decode` does."""
        piece = decode(payload, MAX_REPORT)
        if not isinstance(piece, m.Part):
            return piece
        if piece.part == 0:
            self._data.clear()
        elif self._awaited != (piece.plant, piece.number, piece.part):
            return None  # one before it was lost
        if len(self._data) > _MOST_BYTES:
            raise DropError("oversized")
        self._data += piece.data
        self._awaited = piece.plant, piece.number, piece.part + 1
        return decode(bytes(self._data), _MOST_BYTES) if piece.part + 1 == piece.parts else None
