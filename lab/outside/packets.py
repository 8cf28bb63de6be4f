"""Packing and unpacking the UDP packets of an outside plant."""

import struct
from collections.abc import Mapping, Sequence
from math import inf

from pnpgrid.plant.grid.outside import COUNTER, LENGTH, TIME, UNUSED, PacketValue

_LARGEST_SIGNAL = 1e9  # in SI units; a larger one comes from a wrong layout
_LARGEST_FLOAT = 3e38  # that 32 bits hold


class PacketError(ValueError):
    """A packet cannot be used. The message completes the sentence "a packet ..."."""


def _fitted(number: float, code: str) -> float | int:
    """Return the nearest number that a type can hold. So an overflow never wraps around."""
    if code[1] in "fd":
        return min(max(number, -_LARGEST_FLOAT), _LARGEST_FLOAT)
    if code[1] == "?":
        return bool(number)
    values = 256 ** struct.calcsize(code)
    lowest = -values // 2 if code[1].islower() else 0
    return min(max(round(number), lowest), lowest + values - 1)


def counter_range(code: str) -> int:
    """Return after how many packets a counter of this type starts again."""
    if code[1] in "fd":
        return 2**24 if code[1] == "f" else 2**53  # beyond these, not all whole numbers exist
    return int(256 ** struct.calcsize(code))


class Layout:
    """Where the values of a packet are. Each begins at a multiple of `align` bytes."""

    def __init__(self, values: Sequence[PacketValue], align: int) -> None:
        self.values = values
        self.signals = [x.name for x in values if x.name not in (COUNTER, LENGTH, TIME, UNUSED)]
        self.size = 0  # bytes
        self._places: list[tuple[PacketValue, struct.Struct, int]] = []
        for value in values:
            form = struct.Struct(value.code)
            self._places.append((value, form, self.size))
            self.size += form.size + -form.size % align

    def pack(self, signals: Mapping[str, float], count: int, t: float) -> bytes:
        """Return the packet with this number and time. A signal that is not given is 0."""
        packet = bytearray(self.size)
        for (name, code, scale, constant), form, at in self._places:
            if constant is not None:
                number = constant
            elif name == COUNTER:
                wrap = counter_range(code)
                number = count % wrap
                if code[1] in "bhiq" and number >= wrap // 2:
                    number -= wrap
            elif name == LENGTH:
                number = self.size - at - form.size
            else:
                number = (t if name == TIME else signals.get(name, 0.0)) / scale
            form.pack_into(packet, at, _fitted(number, code))
        return bytes(packet)

    def unpack(self, packet: bytes) -> dict[str, float]:
        """Return a packet's values in SI units by their names, or raise PacketError."""
        if len(packet) != self.size:
            raise PacketError(f"has {len(packet)} bytes, but the inputs make {self.size} bytes")
        values = {}
        for (name, _, scale, constant), form, at in self._places:
            (number,) = form.unpack_from(packet, at)
            expected = self.size - at - form.size if name == LENGTH else constant
            if expected is not None and form.pack(number) != form.pack(
                _fitted(expected, form.format)
            ):
                raise PacketError(f"has {number:g} at byte {at}, where {expected:g} belongs")
            if name != UNUSED:
                values[name] = number * scale
                largest = inf if name in (COUNTER, TIME) else _LARGEST_SIGNAL
                if not abs(values[name]) < largest:  # as NaN is not
                    raise PacketError(f"has {number:g} for {name}; check the type and byte order")
        return values
