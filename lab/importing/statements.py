"""Splitting a MATLAB file into its statements, without their comments."""

import re
from collections.abc import Iterator

from pnpgrid.bus.errors import BadInputError

_MAX_TOKENS = 1_500_000  # a row of a matrix takes about four
_BLOCK_MARK = re.compile(r"^[ \t]*+%([{}])[ \t]*+$", re.MULTILINE)
_TOKEN = re.compile(
    r"""
    (?P<ignored>
        %[^\n]*                                 # a comment
      | \.\.\.[^\n]*\n                          # three dots, which continue a line
    )
    | (?<![\w)\]}.'])(?:'[^'\n]*+')++           # a string; directly after a value, ' is a transpose
    | "[^"\n]*+"                                # a string
    | [\[\](){};\n]                             # a bracket, or the end of a statement or row
    | (?:[^%'"\[\](){};\n.]++|\.(?!\.\.))++     # characters without a special meaning
    | .                                         # any other single character
    """,
    re.DOTALL | re.VERBOSE,
)


def _without_block_comments(text: str) -> str:
    """Return the text with empty lines in place of each comment from %{ to %}. These may nest."""
    pieces, depth, start = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            depth += 1
            if depth == 1:
                pieces.append(text[start : mark.start()])
                start = mark.start()
        elif depth:
            depth -= 1
            if depth == 0:
                pieces.append("\n" * text.count("\n", start, mark.end()))
                start = mark.end()
    if depth:
        line = text.count("\n", 0, start) + 1
        raise BadInputError(f"line {line}: the comment %{{ is never closed with %}}")
    return "".join([*pieces, text[start:]])


def statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield (the number of its first line, its text) for each statement, or raise BadInputError."""
    tokens: list[str] = []
    open_brackets, line = 0, 1
    first_line = None  # of the current statement; None while that statement is blank
    for count, match in enumerate(_TOKEN.finditer(_without_block_comments(text) + "\n")):
        token = match[0]
        if count > _MAX_TOKENS:
            raise BadInputError(f"line {line}: it is far longer than the largest grid needs")
        if open_brackets <= 0 and token in (";", "\n"):
            if first_line:
                yield first_line, "".join(tokens).strip()
            tokens, first_line = [], None
        elif match["ignored"]:
            tokens.append(" ")
        else:
            if token in ("[", "(", "{"):
                open_brackets += 1
            elif token in ("]", ")", "}"):
                open_brackets -= 1
            tokens.append(token)
            if first_line is None and token.strip():
                first_line = line
        line += token.count("\n")
    if first_line:
        raise BadInputError(
            f"line {first_line}: a bracket is never closed, so the file may be cut short"
        )
