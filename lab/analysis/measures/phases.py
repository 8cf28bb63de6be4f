"""A run's phases, and how each island ended each of them.

A phase lasts from the black start or an electrical event to the next electrical event. Its end is
read first, so that one pass can tell from when on each voltage and current stayed near it.
"""

from collections.abc import Iterator, Mapping
from itertools import compress, groupby
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pnpgrid.lab.analysis.reading.envelope import Envelope
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.plant.grid.equilibrium import Equilibrium, equilibrium, is_collapsed
from pnpgrid.plant.grid.events import SetLoad, Trip
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array

from . import outcome
from .outcome import Bins, Drift, Swing
from .tolerances import noise_seen, tolerances

EXCURSION = 0.2  # of the reference
DWELL = 0.05  # s: the least time in the band that counts as settled, or as at rest

_BINS = 64
_LEAST_SPAN = 0.1  # s without a disturbance, for a swing to count as the grid's own


def dwell(ticks: int, period: float) -> float:
    """A waveform that is only passing through the band when its window ends has not settled."""
    return min(max(0.1 * ticks * period, DWELL), 1.0)


class Phase(NamedTuple):
    start: int
    end: int
    watched_from: int  # the tick of the last disturbance that leaves enough to see
    driven: frozenset[str]  # the nodes whose load profile still steps after that
    network: Network  # at its end
    trips: frozenset[str]  # the DGUs that trip at its start, or end it


class Ending(NamedTuple):
    """How one island, or all that is dead, ended a phase. Signals are places in the state."""

    dgus: tuple[str, ...]
    outcome: str
    rest_tick: int | None  # from which it was at rest; a collapsed island may be, too
    swings: tuple[Swing, ...] = ()
    drift: Drift | None = None
    collapsed: Mapping[str, float] = {}  # the nodes, with their voltages
    noise: float | None = None  # the largest standard deviation of a voltage, if it has noise
    restless: frozenset[int] = frozenset()  # the signals that are not at rest
    noise_band: float = 0.0  # the widest band of a voltage, where noise has widened it
    driven: bool = False  # a load profile steps in it to the end


class Control(NamedTuple):
    """What drives the converters at the end of a phase."""

    held: Mapping[str, float]  # commands that stay as they are
    integrating: frozenset[str]  # the DGUs whose law is known to reach the reference
    off: frozenset[str]  # tripped, and not started again
    certified: frozenset[str]  # the DGUs whose island is


def phases(record: Record) -> Iterator[Phase]:
    network, least = record.experiment.network, max(ceil(_LEAST_SPAN / record.period), 12)
    start, trips, steps, others = 0, frozenset[str](), list[int](), list[int]()
    stepped: dict[str, int] = {}  # each node's last step

    def phase(end: int, ending_trips: frozenset[str]) -> Phase:
        watched = max(t for t in (start, *steps, *others) if t == start or end - t >= least)
        driven = frozenset(node for node, tick in stepped.items() if tick > watched)
        return Phase(
            start, end, start if driven else watched, driven, network, trips | ending_trips
        )

    for tick, batch in groupby(record.events, lambda event: event.tick):
        events = list(batch)
        if tick and any(event.electrical and event.by != "profile" for event in events):
            tripping = frozenset(event.dgu for event in events if isinstance(event, Trip))
            yield phase(tick, tripping)
            start, trips, steps, others = tick, tripping, [], []
        before = network
        for event in events:
            network = event.apply(network)
        if nodes := {event.node or "" for event in events if isinstance(event, SetLoad)}:
            changed = [node for node in nodes if network.node(node).load != before.node(node).load]
            stepped.update(dict.fromkeys(changed, tick))
            steps += [tick] * bool(changed)
        else:
            others.append(tick)
    yield phase(record.rows, frozenset())


class PhaseWatch:
    """Follows one phase. States are laid out for the network at its end."""

    def __init__(self, record: Record, phase: Phase, band: float) -> None:
        self.phase = phase
        self._period = record.period
        self._shape = shape = phase.network.shape
        last = record.row(phase.end - 1)
        self.final: Array = last.state[0]
        self._band, self._noise = tolerances(phase.network, self.final, band)
        if self._noise.any():
            nodes = len(phase.network.nodes)
            self._noise[:nodes] = np.minimum(
                self._noise[:nodes], noise_seen(record, phase.watched_from, phase.end)
            )
        self._outside_until = np.full(shape.size, phase.start)
        self._ripple = np.zeros(shape.size)
        span = phase.end - phase.watched_from
        self._in_bin = max(1, span // _BINS)  # ticks; what is left over falls off the beginning
        self._first = phase.end - min(span // self._in_bin, 2 * _BINS) * self._in_bin
        count = (phase.end - self._first) // self._in_bin
        self._low, self._high = np.full((2, count, shape.size), [[[np.inf]], [[-np.inf]]])
        self._sums, self._squares = np.zeros((2, count, shape.size))

    def add(self, envelope: Envelope) -> None:
        rows = envelope.rows
        low, high, state = (
            rows.shape.grow(x, self._shape)
            for x in (envelope.low_without_ripple, envelope.high_without_ripple, rows.state)
        )
        outside = np.maximum(high - self.final, self.final - low) > self._band + self._noise
        last = rows.end - outside[::-1].argmax(axis=0)
        self._outside_until = np.where(outside.any(axis=0), last, self._outside_until)
        ripple = (envelope.high - envelope.low)[-2:].max(axis=0) * envelope.has_ripple
        self._ripple = rows.shape.grow(ripple, self._shape)

        skip = max(0, self._first - rows.tick)
        if skip < len(state):
            ticks = np.arange(rows.tick + skip, rows.end)
            at, starts = np.unique((ticks - self._first) // self._in_bin, return_index=True)
            offset = state[skip:] - self.final
            self._low[at] = np.minimum(self._low[at], np.minimum.reduceat(low[skip:], starts))
            self._high[at] = np.maximum(self._high[at], np.maximum.reduceat(high[skip:], starts))
            self._sums[at] += np.add.reduceat(offset, starts)
            self._squares[at] += np.add.reduceat(offset**2, starts)

    def endings(self, control: Control) -> list[Ending]:
        """One for each island, and a last one for the dead nodes if there are any."""
        network = self.phase.network
        mean = self.final + self._sums / self._in_bin
        bins = Bins(self._low, self._high, mean, self._in_bin * self._period)
        found = [
            self._ending(island, places.state, bins.of(places.state), control)
            for island, places in zip(network.islands, network.places, strict=True)
        ]
        if len(network.island_of) < len(network.nodes):
            fed = {signal for places in network.places for signal in places.state}
            dead = [signal for signal in range(self._shape.size) if signal not in fed]
            found.append(self._ending(Network(()), dead, bins.of(dead), control))
        return found

    def _ending(self, island: Network, at: list[int], bins: Bins, control: Control) -> Ending:
        phase, ids, nodes = self.phase, tuple(island.dgu_index), len(island.nodes)
        final, band, noise = self.final[at], self._band[at], self._noise[at]
        since, least = self._outside_until[at], dwell(phase.end - phase.start, self._period)
        unsteady = (phase.end - since) * self._period < least
        ending = Ending(ids, outcome.TRIPPED, None, restless=_among(at, unsteady))
        if (phase.trips | control.off).intersection(ids):
            return ending
        driven = not phase.driven.isdisjoint(island.node_index)
        forced = driven and ids and ids[0] in control.certified  # it has no swing of its own
        if not forced and (swings := self._swings(island, at, bins, driven=driven)):
            return ending._replace(outcome=outcome.OSCILLATING, swings=swings, driven=driven)

        rest = equilibrium(island, control.held, final[:nodes]) if ids else None
        known = rest is not None and control.integrating.union(control.held).issuperset(ids)
        if rest and known:
            target = rest.state
            to_go = outcome.way_to(target, final, bins, band + noise + self._ripple[at])
        else:
            target, to_go = None, outcome.creep(bins, band + noise, noise)
        drift = outcome.furthest(to_go, final, target, bins)
        if unsteady.any() and (not drift or (target is None and unsteady[:nodes].any())):
            k = int(since[:nodes].argmax() if unsteady[:nodes].any() else since.argmax())
            drift = Drift(k, float(final[k]))
        collapsed = _collapsed(island, final, rest if drift else None, bins, known)
        return Ending(
            ids,
            outcome.COLLAPSED if collapsed else outcome.MOVING if drift else outcome.AT_REST,
            None if drift else int(since.max()),
            drift=drift._replace(signal=at[drift.signal]) if drift else None,
            collapsed=collapsed,
            noise=self._spread(at[:nodes]) if noise.any() else None,
            restless=_among(at, unsteady | (to_go > 1)),
            noise_band=float((band + noise)[:nodes].max()) if noise[:nodes].any() else 0.0,
            driven=driven,
        )

    def _swings(
        self, island: Network, at: list[int], bins: Bins, *, driven: bool
    ) -> tuple[Swing, ...]:
        """The largest of a DGU's voltage and of a bus's, or else of a current."""
        tolerance, noisy = self._band[at] + 2 * self._noise[at], bool(self._noise[at].any())
        buses, nodes = len(island.buses), len(island.nodes)
        if driven:  # the loads make it swing, so only a gross swing is its own
            gross = EXCURSION * min((dgu.vref for dgu in island.dgus), default=np.inf)
            tolerance, noisy = np.where(np.arange(len(at)) < nodes, gross, np.inf), True

        def among(start: int, stop: int) -> tuple[Swing, ...]:
            part = bins.of([*range(start, stop)])
            swing = outcome.oscillation(part, tolerance[start:stop], noisy=noisy)
            return (swing._replace(signal=at[start + swing.signal]),) if swing else ()

        return among(buses, nodes) + among(0, buses) or among(nodes, len(at))

    def _spread(self, signals: list[int]) -> float:
        half = len(self._sums) // 2
        count = (len(self._sums) - half) * self._in_bin
        mean, square = (x[half:, signals].sum(axis=0) / count for x in (self._sums, self._squares))
        return sqrt(max(float((square - mean**2).max()), 0.0))


def _among(signals: list[int], chosen: NDArray[np.bool_]) -> frozenset[int]:
    return frozenset(compress(signals, chosen))


def _collapsed(
    island: Network, final: Array, heading: Equilibrium | None, bins: Bins, known: bool
) -> dict[str, float]:
    """The nodes that are too low, the lowest first. One that is on its way up has not collapsed."""
    low = is_collapsed(island, final) if island.dgus else np.zeros(0, bool)
    if heading and any(low):
        recovering = ~is_collapsed(island, heading.V)
        low &= ~(recovering & (known | (outcome.slopes(bins)[: len(low)] > 0)))
    found = [(node.id, float(final[k])) for k, node in enumerate(island.nodes) if low[k]]
    return dict(sorted(found, key=lambda item: item[1]))
