"""The source of waveforms for a run of our own emulator.

The emulator's equations are known. So the waveform between two ticks is rebuilt by simulating
again, from the recorded state and command of the first tick.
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

_SMALL_STATE = 60  # entries of a state, up to which every tick gets all its points
_FIRST_SWING_POINTS = 1000  # that follow a bus which rings too fast to follow for a whole tick
_OPENING_POINTS = 32  # just after an event; these are the points that a refinement replaces
_REFINEMENT = 8  # how many times closer the points are in each refinement
_MOST_REFINEMENTS = 8


class _Point(NamedTuple):
    """The states at the fraction `number / points` of the way through some ticks."""

    number: int
    points: int
    state: Array  # a row for each tick


class RebuiltWaveforms:
    """The waveforms of an emulated run. `Waveforms` in waveforms.py describes the methods."""

    known_between_ticks = True

    def __init__(self, record: Record) -> None:
        self._record = record
        self._carrier_periods = carrier_periods(record)
        self._exact = Substepper(record, rough=False)
        self._rough = Substepper(record, rough=True)
        self._network: Network | None = None  # of the latest envelope
        self._calm_points = 0  # in a tick of that network that has no event

    def points_in_tick(self, network: Network, events: Sequence[Event] = ()) -> int:
        """Return how many points follow the fastest ringing of a tick that has these events."""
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
        steps = self._record.steps_in(rows)
        first_calm = 1 if stretch.events else 0
        if steps > first_calm:
            self._add_calm_ticks(envelope, stretch.network, slice(first_calm, steps))
        if steps and stretch.events:
            self._add_event_tick(envelope, stretch)
        return envelope

    def _add_calm_ticks(self, envelope: Envelope, network: Network, calm: slice) -> None:
        """Fill in the envelope for the rows `calm`, whose ticks have no event."""
        rows = envelope.rows
        if network is not self._network:
            self._network, self._calm_points = network, self.points_in_tick(network)
        points = self._calm_points

        def simulate(ticks: slice | Ticks, steps: int) -> Iterator[Array]:
            state, u = rows.state[ticks], rows.column("u")[ticks]
            return self._rough.states(network, state, u, steps, calm=True)

        if rows.shape.size <= _SMALL_STATE or envelope.has_ripple:
            self._include(envelope, calm, _numbered(simulate(calm, points), points))
            return
        # In a large grid, first find the extremes of as many ticks as possible from few points.
        remaining = calm.start + find_extremes(
            rows.state[calm],
            rows.shape,
            lambda ticks, steps: simulate(calm.start + ticks, steps),
            points,
            low=envelope.low[calm],
            high=envelope.high[calm],
        )
        if len(remaining):
            self._include(envelope, remaining, _numbered(simulate(remaining, points), points))

    def _add_event_tick(self, envelope: Envelope, stretch: Stretch) -> None:
        """Fill in the envelope for the first tick of a stretch, which has its events."""
        network, rows, events = stretch
        first = slice(1)
        state, u = rows.state[first], rows.column("u")[first]

        def simulate(points: int, count: int) -> Iterator[_Point]:
            """Yield the first `count` of the tick's `points` points."""
            return islice(_numbered(self._rough.states(network, state, u, points), points), count)

        points = count = self.points_in_tick(network, events)
        if not any(event.electrical for event in events):
            self._include(envelope, first, simulate(points, count))
            return
        # A bus may ring too fast to follow for a whole tick. Its first swing is its largest.
        ringing_points = points_for_bus_ringing(self._record, network)
        if ringing_points > points:
            self._include(envelope, first, simulate(ringing_points, _FIRST_SWING_POINTS))
        # Charge that is shared through short lines comes and goes within microseconds. So the
        # opening of the tick is simulated again with closer points, until nothing faster shows.
        for _ in range(_MOST_REFINEMENTS):
            simulated = simulate(points, count)
            opening = list(islice(simulated, _OPENING_POINTS))
            self._include(envelope, first, simulated)  # the points after the opening
            start = np.stack([state, *(point.state for point in opening)])
            span = np.maximum(envelope.high[first] - envelope.low[first], np.ptp(start, axis=0))
            if not too_sudden(start[:3], span, rows.shape):
                break
            points, count = points * _REFINEMENT, _OPENING_POINTS * _REFINEMENT
        self._include(envelope, first, opening)

    def _include(self, envelope: Envelope, ticks: slice | Ticks, points: Iterable[_Point]) -> None:
        """Widen the envelope of these ticks so that it includes these points."""
        low, high = envelope.low[ticks], envelope.high[ticks]
        for point in points:
            np.minimum(low, point.state, out=low)
            np.maximum(high, point.state, out=high)
            if envelope.has_ripple and point.number * self._carrier_periods % point.points == 0:
                # The point is at the start of a carrier period.
                smooth_low, smooth_high = envelope.low_without_ripple, envelope.high_without_ripple
                smooth_low[ticks] = np.minimum(smooth_low[ticks], point.state)
                smooth_high[ticks] = np.maximum(smooth_high[ticks], point.state)
        # An array of ticks selects a copy, unlike a slice.
        envelope.low[ticks], envelope.high[ticks] = low, high


def _numbered(states: Iterable[Array], points: int) -> Iterator[_Point]:
    return (_Point(number, points, state) for number, state in enumerate(states, 1))
