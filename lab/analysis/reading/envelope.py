"""The range that each voltage and current covers within each tick."""

from typing import NamedTuple

from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.recording.trace import Rows


class Envelope(NamedTuple):
    """The lowest and the highest known value of each entry of the state, from a tick to the next.

    Each array has the layout of `rows.state`: a row for each tick, in V and A.
    """

    rows: Rows
    low: Array
    high: Array
    # The same, from one point in each carrier period. That leaves out the switching ripple.
    low_without_ripple: Array
    high_without_ripple: Array
    has_ripple: bool  # whether `low` and `high` include switching ripple
