"""How long DGUs and lines carried more than their ratings, and what the lines lost."""

import numpy as np

from pnpgrid.lab.analysis.reading.envelope import Envelope
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Dgu, Line


class Loading:
    """Adds up the overloads and the line losses of a run."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._shape = record.final.shape
        self.overloaded = np.zeros(self._shape.size, int)  # ticks, laid out as a state
        self.energy_lost = 0.0  # J, from the currents at the ticks

    def add(self, network: Network, envelope: Envelope) -> None:
        """Take the envelope of the next stretch.

        A tick is overloaded if the current exceeds its rating anywhere in that tick. Switching
        ripple does not count.
        """
        rows, shape = envelope.rows, envelope.rows.shape
        ticks = self._record.steps_in(rows)
        parts: list[Dgu | Line] = [*network.dgus, *network.lines]
        limits = np.full(shape.size, np.inf)  # voltages have none
        limits[shape.I.start :] = [part.rating or np.inf for part in parts]
        low, high = envelope.low_without_ripple[:ticks], envelope.high_without_ripple[:ticks]
        overloaded = (np.maximum(high, -low) > limits).sum(axis=0)
        self.overloaded += shape.grow(overloaded, self._shape).astype(int)
        squares = (rows.column("line_I")[:ticks] ** 2).sum(axis=0)
        resistances = [line.r for line in network.lines]
        self.energy_lost += self._record.period * float(squares @ resistances)
