"""Collecting every problem of an input, and telling the user of them all at once."""

import inspect
import sys
import warnings
from collections.abc import Iterable

from pnpgrid.bus.errors import BadInputError

MOST_SHOWN = 50


def show(value: object) -> str:
    """A user's value, short and harmless in a terminal."""
    text = f'"{value}"' if isinstance(value, str) else str(value)
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:100])
    return text if len(text) <= 70 else text[:67] + "..."


class BadKeyError(BadInputError):
    """A key is wrong, whatever its value."""


def suggestion(word: str, known: Iterable[str]) -> str:
    from difflib import get_close_matches  # noqa: PLC0415 (kept out of an agent's start-up)

    names = list(known)
    close = get_close_matches(word[:100], names, n=1, cutoff=0.5)
    return f'did you mean "{close[0]}"?' if close else f"the choices are {', '.join(names)}"


class Problems:
    def __init__(self, source: str) -> None:
        self.source = source
        self.found: dict[str, None] = {}  # a set that keeps its order
        self.warnings: dict[str, None] = {}
        self.kind = BadInputError  # of the error to raise

    def add(self, place: str, text: str) -> None:
        self.found[f"{place}: {text}" if place else text] = None
        if len(self.found) > MOST_SHOWN:
            self.settle()

    def warn(self, place: str, text: str) -> None:
        if len(self.warnings) < MOST_SHOWN:
            self.warnings[f"{place}: {text}" if place else text] = None

    def settle(self) -> None:
        """Raise BadInputError if there is any problem."""
        if count := len(self.found):
            amount = f"more than {MOST_SHOWN}" if count > MOST_SHOWN else str(count)
            heading = f"{self.source} has {amount} problem{'s' * (count > 1)}:"
            raise self.kind("\n  ".join([heading, *list(self.found)[:MOST_SHOWN]]))


def warn(texts: Iterable[str]) -> None:
    for text in texts:
        print(f"warning: {text}", file=sys.stderr)


def pass_on(texts: Iterable[str]) -> None:
    """Give warnings to the user's program, at the line that called pnpgrid."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("pnpgrid."):
        level, frame = level + 1, frame.f_back
    for text in texts:
        warnings.warn(text, stacklevel=level)
