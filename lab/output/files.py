"""Writing the user's files so that none is left half done, and text stays text."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pnpgrid.bus.errors import BadInputError


def defused(text: str) -> str:
    """A cell that no spreadsheet takes for a formula, even one that splits at semicolons."""
    return re.sub(r"""(^|;)(?=[\s"']*[=+\-@])""", r"\1'", text)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only once it is whole."""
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
