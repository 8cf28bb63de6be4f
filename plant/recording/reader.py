"""Reading the frames of a trace file, which is the recording of a run.

The file is a header and then frames. A frame is a prefix, with a length and two checksums, and then
a body. The body holds a block of rows or one journal entry. trace.py has the exact format.
"""

import zlib
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import msgpack
import numpy as np

from pnpgrid.bus.errors import BadInputError
from pnpgrid.plant.grid.state import Shape

from . import trace
from .journal import Entry, entry_from_fields
from .trace import Rows, Signal

_CHUNK = 2**20  # bytes that `_only_zeros_remain` reads at a time
_FLOAT64 = "<f8"  # numpy's name for a little-endian float of 8 bytes


def damaged(path: Path, what: str) -> BadInputError:
    """Return the error to raise for a damaged file of a run folder. `what` says what is wrong."""
    return BadInputError(f"{path} is damaged: {what}")


def _decompress(data: bytes) -> bytes:
    """Decompress at most MAX_FRAME bytes, so that a damaged file cannot exhaust the memory."""
    return zlib.decompressobj().decompress(data, trace.MAX_FRAME)


@lru_cache(maxsize=4)  # consecutive blocks usually have the same names
def _unpack_signal_names(packed: bytes) -> tuple[Signal, ...]:
    return tuple(Signal(*map(str, name)) for name in msgpack.unpackb(_decompress(packed)))


def _decode_frame(fields: Any) -> Rows | Entry | None:
    """Return what a frame's body holds, or None for a kind of entry that is not known."""
    if "entry" in fields:
        return entry_from_fields(dict(fields["entry"]))
    shape = Shape(*map(int, fields["shape"]))
    data = np.frombuffer(fields["rows"], _FLOAT64).reshape(-1, trace.row_width(shape))
    signals = _unpack_signal_names(fields["signal_names"]) if "signal_names" in fields else ()
    if signals:
        values = np.frombuffer(_decompress(fields["signals"]), _FLOAT64)
        # The file stores one signal after another. Each signal becomes a column.
        data = np.hstack([data, values.reshape(len(signals), len(data)).T])
    return Rows(int(fields["tick"]), shape, data, signals)


def _check_header(header: bytes, path: Path) -> None:
    """Raise BadInputError for a wrong header. A header that is only cut short is accepted."""
    if trace.HEADER.startswith(header):
        return
    if header.startswith(trace.MAGIC):  # so only the version number differs
        raise BadInputError(f"{path} is in a newer format; upgrade pnpgrid to read it")
    raise damaged(path, "it does not start like a trace")


def _only_zeros_remain(file: BinaryIO) -> bool:
    while chunk := file.read(_CHUNK):
        if chunk.strip(b"\0"):
            return False
    return True


def read_frames(path: Path, offset: int = 0) -> Iterator[tuple[int, Rows | Entry]]:
    """Yield the offset in bytes and the content of each frame, from the frame at `offset` on.

    An `offset` of 0 means the first frame. A last frame that was cut short is left out without an
    error. Any other damage raises BadInputError.
    """
    with path.open("rb") as file:
        _check_header(file.read(len(trace.HEADER)), path)
        offset = file.seek(offset or len(trace.HEADER))
        while len(prefix := file.read(trace.PREFIX.size)) == trace.PREFIX.size:
            length, length_check, body_check = trace.PREFIX.unpack(prefix)
            fault = f"the frame at byte {offset} is corrupt. A copy cut off at that byte will open"
            if length_check != trace.length_check(length) or length > trace.MAX_FRAME:
                prefix_is_zeros = not any(prefix)
                if prefix_is_zeros and _only_zeros_remain(file):
                    return  # a power cut can leave zeros at the end of a file
                raise damaged(path, fault)
            body = file.read(length)
            if len(body) < length:
                return  # the last frame was cut short
            if zlib.crc32(body) != body_check:
                raise damaged(path, fault)
            try:
                content = _decode_frame(msgpack.unpackb(body))
            except (ValueError, TypeError, LookupError, OverflowError, zlib.error):
                raise damaged(path, fault) from None
            if content is not None:
                yield offset, content
            offset += trace.PREFIX.size + length
