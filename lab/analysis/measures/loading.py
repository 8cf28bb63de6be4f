"""How long DGUs and lines carried more than their ratings."""

import numpy as np

from pnpgrid.lab.analysis.reading.envelope import Envelope
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.plant.grid.state import Array


class Loading:
    """Adds up the overloads of a run."""

    def __init__(self, record: Record) -> None:
        self._period = record.period
        self._shape = record.final.shape
        self._overloaded = np.zeros(self._shape.size)  # periods, laid out as a state

    def add(self, envelope: Envelope) -> None:
        """Take the envelope of the next stretch."""
        self._overloaded += envelope.rows.shape.grow(envelope.overloaded, self._shape)

    @property
    def overload_times(self) -> Array:
        """The time in s that each current spent beyond its rating, laid out as a state."""
        return np.round(self._overloaded * self._period, 12)
