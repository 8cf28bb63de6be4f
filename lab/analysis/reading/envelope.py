"""What a run's waveforms do within their ticks: their ranges, their means and their totals."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pnpgrid.plant.grid.energy import Spent
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.recording.trace import Rows


class Envelope(NamedTuple):
    """What is known of each entry of the state over some rows, from each tick to the next.

    Unless it says otherwise, an array has the layout of `rows.state`: a row for each tick, in V and
    A. `tally.py` fills the arrays in.
    """

    rows: Rows
    low: Array
    high: Array
    # The same, from the start of each carrier period. That leaves out the swing of the ripple.
    low_without_ripple: Array
    high_without_ripple: Array
    has_ripple: bool  # whether `low` and `high` include switching ripple
    # The state at each tick. With ripple, a sample misleads, so this is the mean over the tick.
    without_ripple: Array
    unequal: NDArray[np.bool_]  # for each tick: the DGUs' loadings are unequal at some time in it
    overloaded: Array  # for each entry of the state: the periods that it spends beyond its rating
    spent: list[Spent]  # by the loads and the resistances, in pieces
    source_energy: Array  # J: for each tick, from the source of each DGU that is plain

    @property
    def energy_lost(self) -> Array:
        """The joules that each line has lost."""
        total: Array = sum(
            (each.line_losses for each in self.spent), np.zeros(self.rows.shape.lines)
        )
        return total


class Final(NamedTuple):
    """The end of a run. With switching ripple, these are means over the last tick."""

    state: Array  # V and A
    losses: Array  # W in each line
