"""Reading a text file in any common encoding, and telling whether a text has changed."""

import codecs
import hashlib
import re
from pathlib import Path

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_FILE

from .problems import Problems

# UTF-32 comes first, since its little-endian mark begins with the mark of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # of a zip archive (.xlsx), and of .xls
_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"
# Any character but ASCII, micro and the no-break space. Those two are common in quantities.
_DOUBTFUL = re.compile("[^\x00-\x7fµ\xa0]")


def fingerprint(text: str) -> str:
    """Return the SHA-256 hash of a text, in hexadecimal."""
    return hashlib.sha256(text.encode()).hexdigest()


def read_text(path: Path, problems: Problems, max_bytes: int = MAX_FILE) -> str:
    """Return a file's text, with "\\n" for every line end.

    Raise BadInputError if the file is unreadable, too large or not text. `problems` gets a warning
    if the encoding is in doubt.
    """
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise BadInputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(data) > max_bytes:
        raise BadInputError(f"{path} is larger than the limit of {max_bytes // 2**20} MB")
    if data.startswith(_WORKBOOK_STARTS):
        raise BadInputError(f"{path} is a workbook or an archive; save it as .xlsx or CSV")
    encoding = _evident_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError:
        if encoding:
            raise BadInputError(f"{path} is damaged, or not text; save it as UTF-8") from None
        text = data.decode("cp1252", errors="replace")
        if _DOUBTFUL.search(text):
            problems.warn(path.name, "is not UTF-8, and was read as Windows-1252; check its names")
    if "\0" in text:
        raise BadInputError(f"{path} is not a text file")
    text = text.lstrip(_BYTE_ORDER_MARK).rstrip(_DOS_END_OF_FILE)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _evident_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte order mark or the zero bytes show, or else None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    if data.count(0) > len(data) // 4:  # in UTF-16, each ASCII character has one zero byte
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return None
