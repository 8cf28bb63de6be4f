"""An argument parser for which any text can be a value.

argparse drops a value that is "--". So such a value is replaced by a placeholder before parsing,
and restored afterwards.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import Any

_PLACEHOLDER = "\0dashes"  # no real argument can hold a NUL character


def _hide_dashes(word: str) -> str:
    """Replace the value in `--flag=--` by the placeholder."""
    flag, _, value = word.partition("=")
    return f"{flag}={_PLACEHOLDER}" if flag.startswith("--") and value == "--" else word


def _restore_dashes(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_restore_dashes, value))
    return "--" if value == _PLACEHOLDER else value


class Parser(ArgumentParser):
    """An ArgumentParser that accepts "--" as a value, if it is used through `read`."""

    def convert_arg_line_to_args(self, arg_line: str) -> list[str]:
        """Return a line of an @FILE as one argument. argparse calls this method."""
        return [_hide_dashes(arg_line)]

    def read(self, words: Sequence[str]) -> tuple[Namespace, list[str]]:
        """Parse a command line. Return the values, and the words that the parser does not know."""
        # The first "--" ends the flags. Each later one is a positional value.
        end_of_flags = words.index("--") + 1 if "--" in words else len(words)
        flags = [_hide_dashes(word) for word in words[:end_of_flags]]
        positional = [_PLACEHOLDER if word == "--" else word for word in words[end_of_flags:]]
        args, unknown = self.parse_known_args([*flags, *positional])
        values = {key: _restore_dashes(value) for key, value in vars(args).items()}
        return Namespace(**values), _restore_dashes(unknown)
