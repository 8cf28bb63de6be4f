"""Recordings for a simulation that needs no run folder."""

import numpy as np

from pnpgrid.plant.grid.state import Array, Shape

from .journal import Entry
from .trace import Rows, Signal, row_width


class MemoryRecording:
    """Keeps every entry of the journal, and one block of rows for each tick."""

    failure = ""  # it never stops

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.rows: list[Rows] = []

    def row(self, tick: int, shape: Shape, signals: tuple[Signal, ...]) -> Array:
        """Return the empty row of a tick, which the plant fills in at once."""
        data = np.empty((1, row_width(shape) + len(signals)))
        self.rows.append(Rows(tick, shape, data, signals))
        row: Array = data[0]
        return row

    def entry(self, entry: Entry) -> None:
        """Keep an entry of the journal."""
        self.entries.append(entry)

    def flush(self) -> None:
        """Do nothing, as each row is stored at once."""


class NoRecording:
    """Keeps nothing, so a simulation may run for any length of time."""

    failure = ""

    def row(self, tick: int, shape: Shape, signals: tuple[Signal, ...]) -> Array:
        """Return a row that is thrown away."""
        return np.empty(row_width(shape) + len(signals))

    def entry(self, entry: Entry) -> None:
        """Forget an entry of the journal."""

    def flush(self) -> None:
        """Do nothing."""
