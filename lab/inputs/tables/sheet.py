"""The rows of a CSV file or of a workbook's sheet, as text."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from pnpgrid.bus.errors import BadInputError

EMPTY = ("", "-", "–", "—")  # cells that hold no value


class SheetError(BadInputError):
    """A file cannot be read. The message is whole, and names the file."""


class Row(NamedTuple):
    """One row of a file."""

    number: int  # counted from 1, as an editor shows it
    cells: list[str]  # without the spaces around them

    def cell(self, k: int) -> str:
        """Return the cell in column k. A row may end before that column."""
        return self.cells[k] if k < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        """Whether the row is a remark that starts with "# "."""
        return self.cells[0].startswith("# ")


class Uncomputed(str):
    """The cell of a formula that a workbook holds without its value. The text is its address."""


class Sheet(NamedTuple):
    """A CSV file, or one sheet of a workbook."""

    name: str  # for messages
    # Yields the rows that are not empty, after the row with a given number. They are parsed only as
    # far as they are taken, so a file beyond a limit is refused early. It may raise SheetError.
    rows_after: Callable[[int], Iterator[Row]]
    delimiter: str  # between the cells of a CSV file; "" for a workbook
    least_rows: int = 0  # it has at least so many rows, as is known without parsing them

    def place(self, row_number: int) -> str:
        """Return the words by which a message points to a row."""
        return f"{self.name} row {row_number}"

    def check_computed(self, cell: str) -> None:
        """Raise SheetError if a cell that is needed is a formula without its value."""
        if isinstance(cell, Uncomputed):
            raise SheetError(
                f"{self.name} has a formula without a value in {cell}, as it was never computed; "
                "open the workbook in a spreadsheet program, recalculate it, and save it again"
            )
