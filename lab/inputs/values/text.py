"""Reading a text file however it was saved, and telling whether it has changed."""

import codecs
import hashlib
from pathlib import Path

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_FILE

from .problems import Problems

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def fingerprint(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def read_text(path: Path, problems: Problems) -> str:
    """The file's text with "\\n" for every line end. Raises BadInputError if it has none."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE + 1)
    except (OSError, ValueError) as error:
        raise BadInputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(data) > MAX_FILE:
        raise BadInputError(f"{path} is larger than the limit of {MAX_FILE // 2**20} MB")
    if data.startswith(_WORKBOOKS):
        raise BadInputError(f"{path} is a workbook or an archive; save it as .xlsx or CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError:
        if encoding:
            raise BadInputError(f"{path} is damaged, or not text; save it as UTF-8") from None
        text = data.decode("cp1252", errors="replace")
        if not all(c.isascii() or c in "µ\xa0" for c in text):
            problems.warn(path.name, "is not UTF-8, and was read as Windows-1252; check its names")
    if "\0" in text:
        raise BadInputError(f"{path} is not a text file")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")
