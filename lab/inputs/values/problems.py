"""Collecting every problem of an input, so that the user is told of all of them at once."""

import inspect
import sys
import warnings
from collections.abc import Iterable

from pnpgrid.bus.errors import BadInputError

_MAX_LISTED = 50  # problems in one error, and warnings of one input
_MAX_SHOWN = 70  # characters of a user's value in a message
_MAX_EXAMINED = 100  # characters of a user's value that are looked at


def show(value: object) -> str:
    """Return a user's value for a message: shortened, and with control characters escaped."""
    text = f'"{value}"' if isinstance(value, str) else str(value)
    text = "".join(map(_printable, text[:_MAX_EXAMINED]))
    return text if len(text) <= _MAX_SHOWN else text[: _MAX_SHOWN - len("...")] + "..."


def _printable(character: str) -> str:
    return character if character.isprintable() else repr(character).strip("'")


class BadKeyError(BadInputError):
    """A key is unknown, so no value would make the input right."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return advice for an unknown word: the most similar known word, or else all known words."""
    from difflib import get_close_matches  # noqa: PLC0415 (kept out of an agent's start-up)

    names = list(known)
    close = get_close_matches(word[:_MAX_EXAMINED], names, n=1, cutoff=0.5)
    return f'did you mean "{close[0]}"?' if close else f"the choices are {', '.join(names)}"


class Problems:
    """The problems and the warnings of one input. A message that is repeated is kept once."""

    def __init__(self, source: str) -> None:
        self.source = source  # names the input, such as "lab.toml" or "the command line"
        self.found: dict[str, None] = {}  # the problems, as a set that keeps its order
        self.warnings: dict[str, None] = {}  # likewise
        self.kinds: dict[str, str] = {}  # the kind of each key that was read as a quantity
        self.error_class = BadInputError  # what `settle` raises

    def add(self, place: str, text: str) -> None:
        """Record a problem. Raise BadInputError at once if there are too many to list."""
        self.found[f"{place}: {text}" if place else text] = None
        if len(self.found) > _MAX_LISTED:
            self.settle()

    def warn(self, place: str, text: str) -> None:
        """Record a warning, unless there are already too many to list."""
        if len(self.warnings) < _MAX_LISTED:
            self.warnings[f"{place}: {text}" if place else text] = None

    def settle(self) -> None:
        """Raise one BadInputError that lists the problems, if there are any."""
        count = len(self.found)
        if not count:
            return
        amount = f"more than {_MAX_LISTED}" if count > _MAX_LISTED else str(count)
        heading = f"{self.source} has {amount} {'problems' if count > 1 else 'problem'}:"
        raise self.error_class("\n  ".join([heading, *list(self.found)[:_MAX_LISTED]]))


def warn(texts: Iterable[str]) -> None:
    """Print warnings on standard error, for a user of the command line."""
    for text in texts:
        print(f"warning: {text}", file=sys.stderr)


def pass_on(texts: Iterable[str]) -> None:
    """Issue Python warnings, which point to the line of the user's program that called pnpgrid."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("pnpgrid."):
        level, frame = level + 1, frame.f_back
    for text in texts:
        warnings.warn(text, stacklevel=level)
