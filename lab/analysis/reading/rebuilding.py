"""The source of waveforms for a run of our own emulator.

The emulator's equations are known. So the waveform between two ticks is rebuilt by simulating
again, from the recorded state and command of the first tick.

    tick       here also the period from one tick to the next
    point      one of the evenly spaced times at which the state is simulated within a tick
    stretch    consecutive ticks with the same network; only the first tick can have events
    calm       a tick is calm if it has no event
    envelope   the lowest and the highest value of each voltage and current within each tick
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from pnpgrid.plant.grid.events import Event
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array

from .envelope import Envelope
from .peaks import Ticks, find_extremes, too_sudden
from .record import Record, Stretch
from .resolution import carrier_periods, points_for_bus_ringing, points_for_peaks
from .substeps import Substepper

_SMALL_STATE = 60  # a grid with at most this many voltages and currents is simulated at all points
_FIRST_SWING_POINTS = 1000  # how many points are simulated of a bus's fast ringing after an event
_OPENING_POINTS = 32  # the first points after an event are the tick's "opening"
# A refinement simulates the opening again, with closer points.
_REFINEMENT = 8  # how many times closer the points are in each refinement
_MOST_REFINEMENTS = 8


class _Point(NamedTuple):
    """The states at the fraction `number / per_tick` of the way through some ticks."""

    number: int  # from 1
    per_tick: int  # how many points a whole tick has
    state: Array  # a row for each tick


class RebuiltWaveforms:
    """The waveforms of an emulated run. `Waveforms` in waveforms.py describes the methods."""

    known_between_ticks = True

    def __init__(self, record: Record) -> None:
        self._record = record
        self._carrier_periods = carrier_periods(record)
        self._exact = Substepper(record, rough=False)
        self._rough = Substepper(record, rough=True)  # faster, and accurate enough for extremes
        # A cache: the latest network, and how many points a calm tick of that network needs.
        self._network: Network | None = None
        self._calm_points = 0

    def points_in_tick(self, network: Network, events: Sequence[Event] = ()) -> int:
        """Return how many points resolve the fastest ringing in a tick that has these events."""
        return points_for_peaks(self._record, network, events)

    def states(self, network: Network, state: Array, u: Array, points: int) -> Iterator[Array]:
        """Yield `state`, and then the simulated states at the tick's other `points - 1` times."""
        yield state
        yield from islice(self._exact.states(network, state, u, points), points - 1)

    def envelope(self, stretch: Stretch) -> Envelope:
        """Return the extremes of the simulated waveform within each tick of a stretch."""
        rows, has_ripple = stretch.rows, bool(self._carrier_periods)
        low, high = rows.state.copy(), rows.state.copy()
        envelope = Envelope(
            rows=rows,
            low=low,
            high=high,
            low_without_ripple=low.copy() if has_ripple else low,
            high_without_ripple=high.copy() if has_ripple else high,
            has_ripple=has_ripple,
        )
        tick_count = self._record.steps_in(rows)  # no period follows the run's last row
        first_calm = 1 if stretch.events else 0
        if tick_count > first_calm:
            self._add_calm_ticks(envelope, stretch.network, slice(first_calm, tick_count))
        if tick_count and stretch.events:
            self._add_event_tick(envelope, stretch)
        return envelope

    def _add_calm_ticks(self, envelope: Envelope, network: Network, calm: slice) -> None:
        """Fill in the envelope for the rows `calm`, whose ticks have no event."""
        rows = envelope.rows
        if network is not self._network:
            self._network, self._calm_points = network, self.points_in_tick(network)
        points = self._calm_points

        def simulate(ticks: slice | Ticks, per_tick: int) -> Iterator[Array]:
            state, u = rows.state[ticks], rows.column("u")[ticks]
            return self._rough.states(network, state, u, per_tick, calm=True)

        if rows.shape.size <= _SMALL_STATE or envelope.has_ripple:
            self._include(envelope, calm, _numbered(simulate(calm, points), points))
            return
        # In a large grid, first find the extremes of as many ticks as possible from few points.
        # `find_extremes` counts its ticks from `calm.start`, and returns those that need more.
        remaining = calm.start + find_extremes(
            rows.state[calm],
            rows.shape,
            lambda ticks, per_tick: simulate(calm.start + ticks, per_tick),
            points,
            low=envelope.low[calm],
            high=envelope.high[calm],
        )
        if len(remaining):
            self._include(envelope, remaining, _numbered(simulate(remaining, points), points))

    def _add_event_tick(self, envelope: Envelope, stretch: Stretch) -> None:
        """Fill in the envelope for the first tick of a stretch, which has its events."""
        network, rows, events = stretch
        first = slice(0, 1)
        state, u = rows.state[first], rows.column("u")[first]

        def simulate(per_tick: int, count: int) -> Iterator[_Point]:
            """Divide the tick into `per_tick` points, and yield only the first `count` of them."""
            states = self._rough.states(network, state, u, per_tick)
            return islice(_numbered(states, per_tick), count)

        per_tick = count = self.points_in_tick(network, events)
        if not any(event.electrical for event in events):  # no event disturbs the circuit
            self._include(envelope, first, simulate(per_tick, count))
            return
        # A bus may ring so fast that a whole tick would need too many points. Then only the start
        # of the ringing is simulated, because the first swing is the largest.
        ringing_points = points_for_bus_ringing(self._record, network)
        if ringing_points > per_tick:
            self._include(envelope, first, simulate(ringing_points, _FIRST_SWING_POINTS))
        # Capacitors exchange charge through a short line in a pulse of a few microseconds. So the
        # opening is simulated again with closer points, until its first three states are smooth.
        for _ in range(_MOST_REFINEMENTS):
            simulated = simulate(per_tick, count)
            opening = list(islice(simulated, _OPENING_POINTS))
            self._include(envelope, first, simulated)  # the points after the opening
            opening_states = np.stack([state, *(point.state for point in opening)])
            # Each quantity's range, peak to peak, sets the scale for what counts as smooth.
            opening_span = np.ptp(opening_states, axis=0)
            span = np.maximum(envelope.high[first] - envelope.low[first], opening_span)
            if not too_sudden(opening_states[:3], span, rows.shape):
                break
            per_tick, count = per_tick * _REFINEMENT, _OPENING_POINTS * _REFINEMENT
        self._include(envelope, first, opening)  # only the finest opening is used

    def _include(self, envelope: Envelope, ticks: slice | Ticks, points: Iterable[_Point]) -> None:
        """Widen the envelope of these ticks so that it includes these points."""
        low, high = envelope.low[ticks], envelope.high[ticks]
        for point in points:
            np.minimum(low, point.state, out=low)
            np.maximum(high, point.state, out=high)
            if envelope.has_ripple and self._starts_carrier_period(point):
                smooth_low, smooth_high = envelope.low_without_ripple, envelope.high_without_ripple
                smooth_low[ticks] = np.minimum(smooth_low[ticks], point.state)
                smooth_high[ticks] = np.maximum(smooth_high[ticks], point.state)
        # If `ticks` is an array, `low` and `high` are copies, so they must be written back.
        envelope.low[ticks], envelope.high[ticks] = low, high

    def _starts_carrier_period(self, point: _Point) -> bool:
        """Tell whether a point starts a PWM period. Such points show no switching ripple."""
        return (point.number * self._carrier_periods) % point.per_tick == 0


def _numbered(states: Iterable[Array], per_tick: int) -> Iterator[_Point]:
    return (_Point(number, per_tick, state) for number, state in enumerate(states, 1))
