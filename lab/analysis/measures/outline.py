"""A long waveform, reduced to a fixed number of time bins without losing a peak."""

from math import ceil

import numpy as np

from pnpgrid.lab.analysis.reading.envelope import Envelope
from pnpgrid.plant.grid.state import Array

_PARTS_OF_STATE = ("V", "I", "bus_V", "line_I")


class Outline:
    """The lowest and highest value of each column in each time bin. NaN stands for no value."""

    def __init__(self, ticks: int, columns: int, ticks_in_bin: int) -> None:
        self.ticks_in_bin = ticks_in_bin
        self.low, self.high = np.full((2, ceil(ticks / ticks_in_bin), columns), np.nan)

    def add(self, tick: int, low: Array, high: Array | None = None) -> None:
        """Include values that have a row for each tick from `tick` on. `high` defaults to `low`.

        The values may lack the last columns, which belong to DGUs or lines that join later.
        """
        high = low if high is None else high
        bin_of_row = (tick + np.arange(len(low))) // self.ticks_in_bin
        bins, first_rows = np.unique(bin_of_row, return_index=True)
        at = (slice(bins[0], bins[-1] + 1), slice(low.shape[1]))
        self.low[at] = np.fmin(self.low[at], np.fmin.reduceat(low, first_rows))
        self.high[at] = np.fmax(self.high[at], np.fmax.reduceat(high, first_rows))

    def zigzag(self) -> Array:
        """Return a curve with two rows for each bin: its lowest values, and then its highest."""
        return np.stack([self.low, self.high], axis=1).reshape(2 * len(self.low), self.low.shape[1])


def add_envelope(outlines: dict[str, Outline], tick: int, envelope: Envelope) -> None:
    """Include an envelope in the outlines "V", "I", "bus_V", "line_I" and "u", from `tick` on."""
    for name in _PARTS_OF_STATE:
        part = getattr(envelope.rows.shape, name)
        outlines[name].add(tick, envelope.low[:, part], envelope.high[:, part])
    outlines["u"].add(tick, envelope.rows.column("u"))
