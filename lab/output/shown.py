"""Results that print well: as text in a terminal, and as HTML in a notebook."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from html import escape

TextTable = Sequence[Sequence[str]]  # the first row is the header
Block = str | TextTable

MOST_ROWS = 20
IN_JSON = ", which --json lists"


def table_text(rows: TextTable) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(lines)


def cut_short(rows: TextTable, most: int = MOST_ROWS, where: str = "") -> Iterator[Block]:
    """A table's first rows, and how many are left out. Nothing, if it has only its header."""
    if len(rows) > 1:
        yield rows[: most + 1]
    if len(rows) > most + 1:
        yield f"and {len(rows) - 1 - most} more{where}"


def _html(block: Block) -> str:
    def text(words: str) -> str:
        return escape(words).replace("$", "<span>$</span>").replace("\n", "<br>")  # not mathematics

    if isinstance(block, str):
        return f"<p>{text(block)}</p>"
    rows = (
        "".join(f'<{tag} style="text-align:left">{text(cell)}</{tag}>' for cell in row)
        for tag, row in zip(("th", *["td"] * len(block)), block, strict=False)
    )
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def blocks_text(blocks: Iterator[Block]) -> str:
    return "\n\n".join(block if isinstance(block, str) else table_text(block) for block in blocks)


class Shown(ABC):
    @abstractmethod
    def _blocks(self) -> Iterator[Block]: ...

    def __repr__(self) -> str:
        return blocks_text(self._blocks())

    def _repr_html_(self) -> str:
        return "".join(map(_html, self._blocks()))
