"""Turning the points of a waveform into an envelope, whichever source the points come from."""

import numpy as np
from numpy.typing import NDArray

from pnpgrid.plant.grid.energy import Sinks
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Dgu, Line
from pnpgrid.plant.grid.sharing import SHARED, Balance
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.recording.trace import Rows

from .envelope import Envelope, Final
from .peaks import Range, Ticks, fill_in
from .record import Record


def final_sample(record: Record) -> Final:
    """Return the end of a run as its last row has it."""
    state = record.row(record.rows - 1).state[0]
    resistances = np.array([line.r for line in record.final.lines])
    currents = state[record.final.shape.line_I]
    return Final(state, losses=resistances * currents * currents)


class Tally:
    """Fills in the envelopes of one network.

    The methods take *pieces* of the waveform. The `points` of a piece are evenly spaced states,
    with the axes (time, tick, entry of the state), and both ends of the piece are among them.
    `step` is their spacing, as a share of the period. The pieces of a tick must cover it once, in
    any order.
    """

    def __init__(self, network: Network, period: float) -> None:
        self.network = network
        self._period = period  # s
        self._sinks = Sinks(network)
        self._rt, self._lt = np.array(
            [(dgu.hardware.rt, dgu.hardware.lt) for dgu in network.dgus]
        ).T
        parts: list[Dgu | Line] = [*network.dgus, *network.lines]
        self._ratings = np.full(network.shape.size, np.inf)  # A; voltages have none
        self._ratings[network.shape.I.start :] = [part.rating or np.inf for part in parts]
        self._has_ratings = any(part.rating for part in parts)
        self._balance = Balance(network)
        self.envelope: Envelope  # the one that is being filled in

    def begin(self, rows: Rows, *, has_ripple: bool) -> Envelope:
        """Start a new envelope, which holds only the samples of `rows`, and return it."""
        state = rows.state
        low, high = state.copy(), state.copy()
        self.envelope = Envelope(
            rows=rows,
            low=low,
            high=high,
            low_without_ripple=low.copy() if has_ripple else low,
            high_without_ripple=high.copy() if has_ripple else high,
            has_ripple=has_ripple,
            without_ripple=state.copy() if has_ripple else state,
            unequal=np.zeros(len(state), bool),
            overloaded=np.zeros(rows.shape.size),
            spent=[],
            source_energy=np.zeros((len(state), rows.shape.dgus)),
        )
        return self.envelope

    def add(self, ticks: Ticks, points: Array, step: float, fitted: Range | None = None) -> None:
        """Take a piece of the waveform in these ticks.

        If the points are too far apart to join by straight lines, `fitted` has the extremes of the
        parabolas that join them.
        """
        extremes = fitted or Range.of(points)
        self.widen(ticks, extremes)
        # The trapezoidal rule. Its errors in consecutive ticks cancel, except at an event.
        seconds = np.full(len(points), step * self._period)
        seconds[[0, -1]] /= 2
        self.envelope.spent.append(self._sinks.spent(points, seconds))
        self.envelope.source_energy[ticks] += self._source_energy(ticks, points, seconds)
        if not self.envelope.has_ripple:
            self._add_loadings(ticks, points, step, extremes, curved=fitted is not None)

    def _source_energy(self, ticks: Ticks, points: Array, seconds: Array) -> Array:
        """Return what each plain DGU's bridge puts out in this piece of each tick, in joules."""
        shape, envelope = self.network.shape, self.envelope
        V, I = points[..., shape.V], points[..., shape.I]
        if envelope.has_ripple:  # its pulses are not among the points, so its filter must tell
            into_filter = np.tensordot(seconds, (V + self._rt * I) * I, 1)
            energy: Array = into_filter + self._lt * (I[-1] ** 2 - I[0] ** 2) / 2
        else:
            energy = envelope.rows.column("u")[ticks] * np.einsum("p,ptd->td", seconds, I)
        return energy

    def add_carrier_period(self, ticks: Ticks, mean: Array, end: Array, step: float) -> None:
        """Take the mean state over one carrier period of these ticks, and the state at its end.

        Switching ripple is neither an overload nor unequal sharing, so the mean decides on both.
        """
        low, high = self.envelope.low_without_ripple, self.envelope.high_without_ripple
        low[ticks], high[ticks] = np.minimum(low[ticks], end), np.maximum(high[ticks], end)
        self._add_loadings(ticks, np.stack([mean, mean]), step, Range(mean, mean), curved=False)

    def widen(self, ticks: Ticks, extremes: Range) -> None:
        """Make the range of these ticks include these extremes."""
        low, high = self.envelope.low, self.envelope.high
        low[ticks] = np.minimum(low[ticks], extremes.low)
        high[ticks] = np.maximum(high[ticks], extremes.high)

    def _add_loadings(
        self, ticks: Ticks, points: Array, step: float, extremes: Range, *, curved: bool
    ) -> None:
        """Add the time beyond the ratings, and note the ticks in which the loadings are unequal."""
        if not self._has_ratings:
            return
        ratings, overloaded = self._ratings, self.envelope.overloaded
        low, high = extremes
        length = step * (len(points) - 1)  # of the piece, in periods
        throughout = (low > ratings) | (high < -ratings)
        overloaded += length * throughout.sum(axis=0)
        rows, entries = np.nonzero(((high > ratings) | (low < -ratings)) & ~throughout)
        if len(rows):
            currents, rating = points[:, rows, entries], ratings[entries]
            if curved:
                currents = fill_in(currents)
            share = _share_above(currents, rating) + _share_above(-currents, rating)
            np.add.at(overloaded, entries, length * share)
        if self._balance.applies:
            self.envelope.unequal[ticks] |= self._are_unequal(points)

    def _are_unequal(self, points: Array) -> NDArray[np.bool_]:
        """Tell for each tick whether the loadings are unequal at any of its points."""
        unequal: NDArray[np.bool_] = self._balance.error(points[0]) > SHARED
        if not unequal.all():
            unequal |= self._balance.error(points[1:]).max(axis=0) > SHARED
        return unequal


def _share_above(values: Array, level: Array) -> Array:
    """Return the share of its time that each column of `values` spends above its `level`.

    Straight lines join the values.
    """
    excess = values - level
    above = np.maximum(excess, 0.0)
    moved = np.abs(excess[:-1]) + np.abs(excess[1:])
    # This is 1 if both ends are above the level, and else the part before or after the crossing.
    shares = np.divide(above[:-1] + above[1:], moved, out=np.zeros_like(moved), where=moved > 0)
    share: Array = shares.mean(axis=0)
    return share
