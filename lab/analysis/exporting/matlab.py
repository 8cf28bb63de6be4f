"""A MAT-file of level 5, written block by block. SciPy's writer needs every matrix in memory.

The format is in MathWorks' "MAT-File Format", chapter 1: a header, then elements that each have a
type, a length and a body padded to 8 bytes. A matrix is an element that holds other elements.
"""

import os
import shutil
import struct
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from pnpgrid.bus.errors import BadInputError
from pnpgrid.plant.grid.state import Array

_HEADER = b"MATLAB 5.0 MAT-file, written by pnpgrid".ljust(116) + bytes(8) + b"\x00\x01IM"
_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 9, 14, 17, 18  # types
_CELLS, _CHARACTERS, _NUMBERS = 1, 4, 6  # classes of matrix
_MOST_BYTES = 2**32 - 256  # in a matrix
_DOUBLE_SIZE = 8  # bytes


def _element(kind: int, body: bytes) -> bytes:
    """Encode an element: its type, its length, and its body with padding."""
    return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)


def _matrix(name: str, kind: int, shape: tuple[int, int], body: bytes, more: int = 0) -> bytes:
    """Encode a matrix. `more` is the number of bytes that the caller appends to `body` later."""
    head = _element(_UINT32, struct.pack("<II", kind, 0))
    head += _element(_INT32, struct.pack("<ii", *shape)) + _element(_INT8, name.encode())
    return struct.pack("<II", _MATRIX, len(head) + len(body) + more) + head + body


def _text(text: str) -> bytes:
    """Encode a text as a row of characters, with one code unit for each character.

    UTF-8 would not do, because Octave reads only as many bytes as there are characters.
    """
    kind, codec = (_UTF16, "utf-16-le") if max(text) <= "\uffff" else (_UTF32, "utf-32-le")
    return _matrix("", _CHARACTERS, (1, len(text)), _element(kind, text.encode(codec)))


def _cells(name: str, rows: Sequence[Sequence[str]]) -> bytes:
    """Encode a table of texts as a cell array, which is stored column by column."""
    columns = list(zip(*rows, strict=True))
    body = b"".join(_text(text) for column in columns for text in column)
    return _matrix(name, _CELLS, (len(rows), len(columns)), body)


def _check_size(path: Path, rows: int, widths: Mapping[str, int]) -> None:
    """Raise BadInputError if a matrix is too large for the format, or the file for its disk."""
    advice = "use a longer --step or an earlier --until"
    name = max(widths, key=widths.__getitem__)
    size = _DOUBLE_SIZE * rows * widths[name]
    if size > _MOST_BYTES:
        raise BadInputError(
            f"{name} would take {size / 2**30:.3g} GiB, and a .mat file holds at most 4 GiB in a "
            f"matrix; {advice}, or export to .parquet"
        )
    size = _DOUBLE_SIZE * rows * sum(widths.values())
    free = shutil.disk_usage(path).free
    if size > free:
        raise BadInputError(
            f"the file would take {size / 1e9:.3g} GB, and its disk has {free / 1e9:.3g}; {advice}"
        )


def write_mat(
    path: Path,
    rows: int,
    widths: Mapping[str, int],
    blocks: Iterable[Mapping[str, Array]],
    texts: Mapping[str, Sequence[Sequence[str]]],
) -> None:
    """Write a matrix of numbers for each name in `widths`, and a cell array for each of `texts`.

    Each matrix has `rows` rows. Each of the `blocks` holds the next rows of every matrix.
    """
    _check_size(path, rows, widths)
    with path.open("wb") as file:
        file.write(_HEADER)
        # A matrix is stored column by column. So reserve its space first, and then fill it in.
        starts = {}  # the offset of each matrix's numbers
        for name, width in widths.items():
            size = _DOUBLE_SIZE * rows * width
            tag = struct.pack("<II", _DOUBLE, size)
            file.write(_matrix(name, _NUMBERS, (rows, width), body=tag, more=size))
            starts[name] = file.tell()
            file.seek(size, os.SEEK_CUR)
        file.write(b"".join(_cells(name, table) for name, table in texts.items()))
        rows_written = 0
        for block in blocks:
            count = len(next(iter(block.values())))
            for name, values in block.items():
                for j, column in enumerate(values.reshape(count, widths[name]).T):
                    file.seek(starts[name] + _DOUBLE_SIZE * (j * rows + rows_written))
                    file.write(column.astype("<f8").tobytes())
            rows_written += count
        assert rows_written == rows
