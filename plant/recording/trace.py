"""The trace file: a header, then frames that are only ever appended.

    header   b"pnpgrid trace\\n", then the format version as a uint16
    frame    three uint32: the body's length, the CRC-32 of that, the CRC-32 of the body;
             then the body, in msgpack. All numbers are little-endian.

A frame is a journal entry, {"entry": {...}}, or a block of rows, {"tick": first, "shape": [buses,
DGUs, lines], "rows": float64 bytes}. An entry always precedes the row of its tick.

A block may also have "signal_names", a msgpack list of [kind, DGU, name, peer], and "signals",
their float64 values one signal after another. Both are compressed with zlib. A later block has the
signals of an earlier one, in the same order, and perhaps more. NaN stands for no value.
"""

import struct
import zlib
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import msgpack
import numpy as np
from numpy.typing import NDArray

from pnpgrid.plant.grid.state import Array, Shape

from .journal import Entry

FORMAT = 1
MAGIC = b"pnpgrid trace\n"
HEADER = MAGIC + struct.pack("<H", FORMAT)
PREFIX = struct.Struct("<III")
MAX_FRAME = 64 * 2**20

# Flags recorded for each DGU at each tick.
EXPECTED = 1  # an agent owed a command for this tick
LATE = 2  # and it did not come in time
CERTIFIED = 4  # its own gains are certified for the command's age, in the interval that starts here
HELD = 8  # this tick's measurement said "held"
SATURATED = 16

_PER_DGU = ("V_integral", "u", "source", "v", "flags")


# The kinds of signal.
OWN = "signal"  # a controller's own, beside the command that it came with
SENSED = "sensed"  # what a biased sensor read
SENT, HEARD, AGE = "sent", "heard", "age"  # of a message to a peer, and of the newest from it


class Signal(NamedTuple):
    kind: str
    dgu: str
    name: str
    peer: str = ""


def command_faults(flags: NDArray[Any]) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Where a command is not covered by its own DGU's certificate, and where it saturates."""
    bits = flags.astype(int)
    return (bits & CERTIFIED) == 0, (bits & SATURATED) > 0


def row_width(shape: Shape) -> int:
    return 1 + shape.size + len(_PER_DGU) * shape.dgus


@lru_cache(maxsize=4)
def row_filler(width: int) -> Callable[..., None]:
    """Call it with a row, 0, and all its numbers: the wall time, the state, each of _PER_DGU for
    every DGU, and the signals."""
    return struct.Struct(f"{width}d").pack_into


class Rows(NamedTuple):
    """Consecutive ticks. A row holds the wall time, the state after that tick's events, and for
    each DGU ∫V dt and the command that is in force from then on. Any signals follow."""

    tick: int
    shape: Shape
    data: Array
    signals: tuple[Signal, ...] = ()

    @property
    def end(self) -> int:
        return self.tick + len(self.data)

    @property
    def wall(self) -> Array:
        """Seconds since the first tick."""
        return self.data[:, 0]

    @property
    def state(self) -> Array:
        return self.data[:, 1 : 1 + self.shape.size]

    @property
    def signal_values(self) -> Array:
        return self.data[:, row_width(self.shape) :]

    def column(self, name: str) -> Array:
        """A part of the state (V, I, bus_V, line_I), or V_integral, u, source, v or flags."""
        if name not in _PER_DGU:
            return self.state[:, getattr(self.shape, name)]
        start = 1 + self.shape.size + _PER_DGU.index(name) * self.shape.dgus
        return self.data[:, start : start + self.shape.dgus]


@lru_cache(maxsize=1)
def _packed(signals: tuple[Signal, ...]) -> bytes:
    return zlib.compress(msgpack.packb(signals))


def frame(item: Rows | Entry) -> bytes:
    if isinstance(item, Rows):
        data, width = item.data.astype("<f8", copy=False), row_width(item.shape)
        fields = {"tick": item.tick, "shape": list(item.shape), "rows": data[:, :width].tobytes()}
        if item.signals:
            fields["signal_names"] = _packed(item.signals)
            fields["signals"] = zlib.compress(data[:, width:].T.tobytes(), 1)
        body = msgpack.packb(fields)
    else:
        body = msgpack.packb({"entry": item.fields()})
    return PREFIX.pack(len(body), length_check(len(body)), zlib.crc32(body)) + bytes(body)


def length_check(length: int) -> int:
    """Tells a damaged length from a frame that was cut short."""
    return zlib.crc32(length.to_bytes(4, "little"))
