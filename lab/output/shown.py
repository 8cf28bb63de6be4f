"""Results that print well: as text in a terminal, and as HTML in a notebook."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from html import escape

TextTable = Sequence[Sequence[str]]  # the first row is the header
Block = str | TextTable  # a paragraph or a table

MOST_ROWS = 20
IN_JSON = ", which --json lists"  # a value for the `where` of cut_short


def table_text(rows: TextTable) -> str:
    """Return the table as lines of text, with its columns aligned on the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(lines)


def cut_short(rows: TextTable, most: int = MOST_ROWS, where: str = "") -> Iterator[Block]:
    """Yield the header with the first `most` rows, then a note of how many rows are left out.

    `where` is appended to the note, to say where those rows can be found. A table with only a
    header yields nothing.
    """
    if len(rows) > 1:
        yield rows[: most + 1]
    if len(rows) > most + 1:
        yield f"and {len(rows) - 1 - most} more{where}"


def _html_text(text: str) -> str:
    # The span keeps a notebook from reading the text between two dollar signs as mathematics.
    return escape(text).replace("$", "<span>$</span>").replace("\n", "<br>")


def _html(block: Block) -> str:
    if isinstance(block, str):
        return f"<p>{_html_text(block)}</p>"
    rows = []
    for number, row in enumerate(block):
        tag = "th" if number == 0 else "td"
        cells = (f'<{tag} style="text-align:left">{_html_text(cell)}</{tag}>' for cell in row)
        rows.append(f"<tr>{''.join(cells)}</tr>")
    return f"<table>{''.join(rows)}</table>"


def blocks_text(blocks: Iterator[Block]) -> str:
    """Return the blocks as text, with an empty line between them."""
    return "\n\n".join(block if isinstance(block, str) else table_text(block) for block in blocks)


class Shown(ABC):
    """The base class of a result that prints as text, and displays as HTML in a notebook."""

    @abstractmethod
    def _blocks(self) -> Iterator[Block]:
        """Yield the paragraphs and tables that present this result."""

    def __repr__(self) -> str:
        return blocks_text(self._blocks())

    def _repr_html_(self) -> str:
        return "".join(map(_html, self._blocks()))
