"""argparse, but any text can be a value: argparse alone swallows one that is "--"."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import Any

_DASHES = "\0dashes"  # no real argument can hold a NUL


def _hide(word: str) -> str:
    flag, _, value = word.partition("=")
    return f"{flag}={_DASHES}" if flag.startswith("--") and value == "--" else word


def _restore(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_restore, value))
    return "--" if value == _DASHES else value


class Parser(ArgumentParser):
    def convert_arg_line_to_args(self, arg_line: str) -> list[str]:
        return [_hide(arg_line)]

    def read(self, words: Sequence[str]) -> tuple[Namespace, list[str]]:
        """The values, and the words that it does not know."""
        end = words.index("--") + 1 if "--" in words else len(words)
        rest = [_DASHES if word == "--" else word for word in words[end:]]
        args, unknown = self.parse_known_args([*map(_hide, words[:end]), *rest])
        values = {key: _restore(value) for key, value in vars(args).items()}
        return Namespace(**values), _restore(unknown)
