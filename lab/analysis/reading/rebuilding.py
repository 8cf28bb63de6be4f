"""The source of waveforms for a run of our own emulator.

The emulator's equations are known. So the waveform between two ticks is rebuilt by simulating
again, from the recorded state and command of the first tick.

    tick       here also the period from one tick to the next
    point      one of the evenly spaced times at which the state is simulated within a tick
    stretch    consecutive ticks with the same network; only the first tick can have events
    calm       a tick is calm if it has no event
    envelope   the range of each voltage and current within each tick, with means and totals
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice

import numpy as np

from pnpgrid.plant.grid.events import Event
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.recording.trace import Rows

from .envelope import Envelope, Final
from .peaks import BLOCK, Range, Ticks, fit_ticks, too_sudden
from .record import Record, Stretch
from .resolution import carrier_periods, points_for_bus_ringing, points_for_peaks
from .substeps import Substepper
from .tally import Tally, final_sample

_SMALL_STATE = 60  # a grid with at most this many voltages and currents is simulated at all points
_FIRST_SWING_POINTS = 1000  # how many points are simulated of a bus's fast ringing after an event
_OPENING_POINTS = 32  # the first points after an event are the tick's "opening"
# A refinement simulates the opening again, with closer points.
_REFINEMENT = 8  # how many times closer the points are in each refinement
_MOST_REFINEMENTS = 8
_LEAST_IN_PIECE = 8  # points that are tallied together, however many ticks they are of


class RebuiltWaveforms:
    """The waveforms of an emulated run. `Waveforms` in waveforms.py describes the methods."""

    known_between_ticks = True

    def __init__(self, record: Record) -> None:
        self._record = record
        self._carrier_periods = carrier_periods(record)
        self._exact = Substepper(record, rough=False)
        self._rough = Substepper(record, rough=True)  # faster, and accurate enough for envelopes
        self._tally = Tally(record.experiment.network, record.period)  # of the latest network
        self._calm_points = 0  # in a tick of that network that has no event; 0 until it is needed

    def points_in_tick(self, network: Network, events: Sequence[Event] = ()) -> int:
        """Return how many points resolve the fastest ringing in a tick that has these events."""
        return points_for_peaks(self._record, network, events)

    def states(self, network: Network, rows: Rows, points: int) -> Iterator[Array]:
        """Yield the rows' states, and then those at the tick's other `points - 1` times."""
        yield rows.state
        yield from islice(self._exact.states(network, rows, points), points - 1)

    def envelope(self, stretch: Stretch) -> Envelope:
        """Return what the simulated waveform does within each tick of a stretch."""
        envelope = self._simulate_ticks(stretch)
        if envelope.has_ripple and stretch.rows.end == self._record.rows:
            envelope.without_ripple[-1] = self.final.state  # no tick follows the last row
        return envelope

    @cached_property
    def final(self) -> Final:
        """The last row or, with switching converters, the means over the last tick.

        What is new in the last row keeps its sample: a DGU, a line, or a line's opening or closing.
        """
        record = self._record
        sample = final_sample(record)
        if not self._carrier_periods or record.rows < 2:
            return sample
        last_tick = next(record.stretches(record.rows - 2, record.rows - 1))
        envelope, before = self._simulate_ticks(last_tick), last_tick.network
        shape = record.final.shape
        state = before.shape.grow(envelope.without_ripple[0], shape, np.nan)
        losses = np.full(shape.lines, np.nan)
        losses[: len(before.lines)] = envelope.energy_lost / record.period
        switched = np.flatnonzero(np.not_equal(before.live, record.final.live[: len(before.live)]))
        state[shape.line_I][switched] = losses[switched] = np.nan
        return Final(
            state=np.where(np.isnan(state), sample.state, state),
            losses=np.where(np.isnan(losses), sample.losses, losses),
        )

    def _simulate_ticks(self, stretch: Stretch) -> Envelope:
        network, rows, events = stretch
        if network is not self._tally.network:
            self._tally, self._calm_points = Tally(network, self._record.period), 0
        envelope = self._tally.begin(rows, has_ripple=bool(self._carrier_periods))
        tick_count = self._record.steps_in(rows)  # no period follows the run's last row
        first_calm = 1 if events else 0
        if tick_count > first_calm:
            self._add_calm_ticks(stretch, np.arange(first_calm, tick_count))
        if tick_count and events:
            self._add_event_tick(stretch)
        return envelope

    def _add_calm_ticks(self, stretch: Stretch, ticks: Ticks) -> None:
        """Tally these rows, whose ticks have no event."""
        network, rows, _ = stretch
        per_tick = self._calm_points = self._calm_points or self.points_in_tick(network)

        def simulate(ticks: Ticks, per_tick: int) -> Iterator[Array]:
            return self._rough.states(network, rows.some(ticks), per_tick, calm=True)

        if rows.shape.size > _SMALL_STATE and not self._carrier_periods:
            # In a large grid, first deal with as many ticks as possible from few points.
            ticks = fit_ticks(rows.state, ticks, rows.shape, simulate, per_tick, self._tally.add)
        if len(ticks):
            states = self._averaging(ticks, simulate(ticks, per_tick), per_tick)
            self._add(ticks, rows.state[ticks], states, per_tick)

    def _add_event_tick(self, stretch: Stretch) -> None:
        """Tally the first tick of a stretch, which has its events."""
        network, rows, events = stretch
        first, tally = np.arange(1), self._tally
        state = rows.state[first]

        def simulate(per_tick: int, count: int) -> Iterator[Array]:
            """Divide the tick into `per_tick` points, and yield only the first `count` of them."""
            return islice(self._rough.states(network, rows.some(first), per_tick), count)

        per_tick = self.points_in_tick(network, events)
        simulated = self._averaging(first, simulate(per_tick, per_tick), per_tick)
        if not any(event.electrical for event in events):  # no event disturbs the circuit
            self._add(first, state, simulated, per_tick)
            return
        # A bus may ring so fast that a whole tick would need too many points. Then only the start
        # of the ringing is simulated, because the first swing is the largest.
        ringing_points = points_for_bus_ringing(self._record, network)
        if ringing_points > per_tick:
            for piece in _pieces(state, simulate(ringing_points, _FIRST_SWING_POINTS)):
                tally.widen(first, Range.of(piece))
        # Capacitors exchange charge through a short line in a pulse of a few microseconds. So the
        # opening is simulated again with closer points, until its first three states are smooth.
        for refinements in range(_MOST_REFINEMENTS):
            opening = np.stack([state, *islice(simulated, _OPENING_POINTS)])
            self._add(first, opening[-1], simulated, per_tick)  # the points after the opening
            # Each quantity's range, peak to peak, sets the scale for what counts as smooth.
            known_span = tally.envelope.high[first] - tally.envelope.low[first]
            span = np.maximum(known_span, np.ptp(opening, axis=0))
            is_last = refinements == _MOST_REFINEMENTS - 1
            if is_last or not too_sudden(opening[:3], span, rows.shape):
                break
            per_tick *= _REFINEMENT
            simulated = simulate(per_tick, (len(opening) - 1) * _REFINEMENT)
        tally.add(first, opening, 1 / per_tick)  # only the finest opening is used

    def _add(self, ticks: Ticks, start: Array, states: Iterator[Array], per_tick: int) -> None:
        """Tally the waveform from `start` through `states`, of which a tick has `per_tick`."""
        for piece in _pieces(start, states):
            self._tally.add(ticks, piece, 1 / per_tick)

    def _averaging(self, ticks: Ticks, states: Iterator[Array], per_tick: int) -> Iterator[Array]:
        """Pass on all states of these ticks, and tally their mean over each carrier period."""
        if not self._carrier_periods:
            yield from states
            return
        in_carrier = per_tick // self._carrier_periods
        carrier_sum, tick_mean = np.zeros((2, len(ticks), self._tally.network.shape.size))
        for number, state in enumerate(states, 1):
            carrier_sum += state
            if number % in_carrier == 0:
                mean = carrier_sum / in_carrier
                self._tally.add_carrier_period(ticks, mean, state, 1 / self._carrier_periods)
                tick_mean += mean / self._carrier_periods
                carrier_sum[:] = 0.0
            yield state
        self._tally.envelope.without_ripple[ticks] = tick_mean


def _pieces(start: Array, states: Iterator[Array]) -> Iterator[Array]:
    """Stack the states in pieces of a bounded size. Each begins where the one before has ended."""
    in_piece = max(_LEAST_IN_PIECE, BLOCK // start.size)
    while following := list(islice(states, in_piece)):
        yield np.stack([start, *following])
        start = following[-1]
