"""Writing the user's files safely: never incomplete, and with no text that acts as a formula."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pnpgrid.bus.errors import BadInputError


def escape_formula(text: str) -> str:
    """Return the text of a CSV cell, changed so that no spreadsheet takes it for a formula.

    An apostrophe is put before a leading =, +, - or @. The same is done after each semicolon,
    because some spreadsheets split cells there.
    """
    return re.sub(r"""(^|;)(?=[\s"']*[=+\-@])""", r"\1'", text)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary file's path. The file replaces `path` if the block ends without an error.

    Raises BadInputError if the file cannot be created.
    """
    partial = path.with_name(f".{path.name}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.touch()
    except OSError as error:
        raise BadInputError(f"cannot write {path}: {error.strerror}") from None
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
