"""The trace file: a header, then frames that are only ever appended.

    header   b"pnpgrid trace\\n", then the format version as a uint16
    frame    three uint32: the body's length, the CRC-32 of the length, the CRC-32 of the body;
             then the body, in msgpack. All numbers are little-endian.

A frame is a journal entry, {"entry": {...}}, or a block of rows, {"tick": first, "shape": [buses,
DGUs, lines], "rows": float64 bytes}. An entry always precedes the row of its tick.

A block may also have "signal_names", a msgpack list of [kind, DGU, name, peer], and "signals",
their float64 values one signal after another. Both are compressed with zlib. A later block has all
signals of an earlier block, in the same order, and perhaps more. NaN stands for no value.
"""

import struct
import zlib
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import msgpack
import numpy as np
from numpy.typing import NDArray

from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.situations import Faults
from pnpgrid.plant.grid.state import Array, Shape

from .journal import Entry

FORMAT = 1
MAGIC = b"pnpgrid trace\n"
HEADER = MAGIC + struct.pack("<H", FORMAT)
PREFIX = struct.Struct("<III")  # the three numbers before a frame's body
MAX_FRAME = 64 * 2**20  # bytes

# Flags recorded for each DGU at each tick.
EXPECTED = 1  # the DGU has an agent, whose command was due at this tick
LATE = 2  # that command did not arrive in time
CERTIFIED = 4  # the DGU's gains are certified for the command's age, from this tick to the next
HELD = 8  # this tick's measurement said "held"
SATURATED = 16  # the command is at a limit of its range
MODE = 32  # times the converter's mode (grid/bridge.py), from this tick to the next

# What a row holds for each DGU, after the state. `Rows.column` explains the names.
_PER_DGU = ("V_integral", "u", "source", "v", "flags")

# The kinds of signal.
OWN = "signal"  # a value that a controller records, in the rows where its command is in force
SENSED = "sensed"  # what a biased sensor read
SENT = "sent"  # a value in a message to a peer
HEARD = "heard"  # a value in the newest message from a peer
METER = "meter"  # of a converter that is not plain: SOC, ENERGY or LIMITED_TIME, as in `Meter`
AGE = "age"  # the age of the newest message from a peer, in seconds
SOC, ENERGY, LIMITED_TIME = "soc", "energy", "limited_time"


class Signal(NamedTuple):
    """The name of an optional column of the trace."""

    kind: str  # OWN, SENSED, SENT, HEARD, METER or AGE
    dgu: str  # the DGU that recorded, sensed, sent or heard the value
    name: str  # empty for AGE
    peer: str = ""  # the other DGU, for SENT, HEARD and AGE


def command_faults(flags: NDArray[Any]) -> Faults:
    """Return what some flags say, each in the layout of `flags`."""
    bits = flags.astype(int)
    return Faults(
        stale=(bits & CERTIFIED) == 0, saturated=(bits & SATURATED) > 0, modes=bits // MODE
    )


def row_width(shape: Shape) -> int:
    """Return how many numbers a row holds before its signals."""
    return 1 + shape.size + len(_PER_DGU) * shape.dgus


@lru_cache(maxsize=4)
def row_filler(width: int) -> Callable[..., None]:
    """Return a fast function `fill(row, 0, *numbers)` that writes `width` numbers into a row.

    The numbers are the wall time, the state, each of _PER_DGU for every DGU, and the signals.
    """
    return struct.Struct(f"{width}d").pack_into


class Rows(NamedTuple):
    """A block of the trace, with one row for each of some consecutive ticks.

    A row holds the wall time, the state after that tick's events, each DGU's ∫V dt and the command
    that is in force from that tick on, and then the signals.
    """

    tick: int  # of the first row
    shape: Shape  # of the state
    data: Array
    signals: tuple[Signal, ...] = ()  # the names of the last columns

    @property
    def end(self) -> int:
        """The tick that follows the last row."""
        return self.tick + len(self.data)

    @property
    def wall(self) -> Array:
        """The wall-clock time of each row, in seconds since the run's first tick."""
        return self.data[:, 0]

    @property
    def state(self) -> Array:
        """The voltages (V) and currents (A) of each row, laid out as `shape` says."""
        return self.data[:, 1 : 1 + self.shape.size]

    @property
    def signal_values(self) -> Array:
        """The values of each row's signals, with a column for each of `signals`."""
        return self.data[:, row_width(self.shape) :]

    def some(self, rows: Any) -> "Rows":
        """Return the rows at this index or slice. Their `tick` and `end` then mean nothing."""
        return self._replace(data=self.data[rows])

    def meter(self, name: str, dgus: Iterable[str]) -> Array:
        """Return one value of these DGUs' meters, with a row for each tick; NaN without one."""
        place = {s.dgu: k for k, s in enumerate(self.signals) if (s.kind, s.name) == (METER, name)}
        columns = [place.get(dgu, -1) for dgu in dgus]
        values = np.full((len(self.data), len(columns)), np.nan)
        known = [k for k, column in enumerate(columns) if column >= 0]
        values[:, known] = self.signal_values[:, [columns[k] for k in known]]
        return values

    def socs(self, network: Network) -> Array:
        """Return the state of charge of each of a network's `batteries`, at each tick."""
        if not network.batteries:
            return self.data[:, :0]
        return self.meter(SOC, (network.dgus[j].id for j in network.batteries))

    def column(self, name: str) -> Array:
        """Return one quantity, with a row for each tick and a column for each DGU, bus or line.

        V, I, bus_V, line_I    the parts of the state, in volts and amperes
        V_integral             ∫V dt since the DGU appeared, in volt-seconds
        u                      the command in force, in volts
        source                 the tick of the measurement from which u was computed
        v                      the state of the agent's integrator, or NaN
        flags                  the sum of the flags EXPECTED, LATE and so on
        """
        if name not in _PER_DGU:
            return self.state[:, getattr(self.shape, name)]
        start = 1 + self.shape.size + _PER_DGU.index(name) * self.shape.dgus
        return self.data[:, start : start + self.shape.dgus]


@lru_cache(maxsize=1)
def _pack_signal_names(signals: tuple[Signal, ...]) -> bytes:
    return zlib.compress(msgpack.packb(signals))


def frame(item: Rows | Entry) -> bytes:
    """Encode a block of rows or a journal entry as a whole frame, with its prefix."""
    if isinstance(item, Rows):
        data, width = item.data.astype("<f8", copy=False), row_width(item.shape)
        fields = {"tick": item.tick, "shape": list(item.shape), "rows": data[:, :width].tobytes()}
        if item.signals:
            fields["signal_names"] = _pack_signal_names(item.signals)
            fields["signals"] = zlib.compress(data[:, width:].T.tobytes(), 1)
        body = msgpack.packb(fields)
    else:
        body = msgpack.packb({"entry": item.fields()})
    return PREFIX.pack(len(body), length_check(len(body)), zlib.crc32(body)) + bytes(body)


def length_check(length: int) -> int:
    """Return the checksum of a length. It tells a damaged length from a frame that is cut short."""
    return zlib.crc32(length.to_bytes(4, "little"))
