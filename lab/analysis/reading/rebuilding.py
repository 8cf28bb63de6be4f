"""The waveform between ticks, rebuilt from each tick's state and command by the plant's stepper."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from pnpgrid.plant.emulator.circuit import Circuit
from pnpgrid.plant.emulator.stepper import Stepper
from pnpgrid.plant.grid.events import Event
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.recording.trace import Rows

from .peaks import Ticks, find_extremes, too_sudden
from .record import Record, Stretch

_ANGLE = 0.1  # rad of the fastest ringing between two points: a peak is missed by 0.13 % at most
_AFTER_EVENT = 5e-6  # s between points in the tick of an event, when line currents jump
_IN_CARRIER = 16  # points
_MOST_POINTS = 4000  # in a tick, unless the converter switches
_FIRST_SWINGS = 1000  # points
_OPENING = 32  # points just after an event, which a closer look replaces
_CLOSER, _CLOSE_LOOKS = 8, 8  # how many times as close each look is, and the most looks
_SMALL = 60  # entries of a state, up to which every tick gets all its points
_LARGE = 250  # and beyond which a matrix exponential for each spacing costs more than sparse solves

_Point = tuple[int, int, Array]  # its number, among how many in the tick, and the states there


def _resonances(network: Network) -> tuple[float, float]:
    """In rad/s: the fastest that rings on, and the fastest that an event can excite at a bus."""
    ringing, at_buses = [dgu.converter.resonance for dgu in network.dgus], [0.0]
    between_dgus = min(dgu.c for dgu in network.dgus) / 2
    stiffness: dict[str, float] = defaultdict(float)  # the sum of 1/L at each node
    for line in network.live_lines:
        for end in line.between if line.l else ():
            stiffness[end] += 1 / line.l
    # Through buses without capacitance, an inductor may ring with any of the others.
    least = min(node.c for node in network.nodes if node.c)
    for line in [line for line in network.lines if line.l]:
        if all(end in network.dgu_index for end in line.between):
            rate = 1 / sqrt(line.l * between_dgus)
        else:
            ends = [network.node(end) for end in line.between]
            rate = sqrt(sum(max(stiffness[n.id], 1 / line.l) / (n.c or least) for n in ends))
            at_buses.append(rate)
        ringing += [rate] * (line.r < 0.6 * rate * line.l)
    return max(ringing), max(at_buses)


def points_in_tick(network: Network, record: Record) -> int:
    """Enough to find each peak, except in the tick of an event."""
    points = min(ceil(record.period * _resonances(network)[0] / _ANGLE), _MOST_POINTS)
    if cycles := _cycles(record):
        return cycles * max(_IN_CARRIER, ceil(points / cycles))
    return points


def points_after(events: Sequence[Event], network: Network, record: Record) -> int:
    """The same for the tick of these events, in which line currents jump and buses overshoot."""
    points = points_in_tick(network, record)
    if any(event.switches or (event.electrical and network.buses) for event in events):
        wanted = record.period * _resonances(network)[1] / _ANGLE
        points = max(points, min(ceil(max(wanted, record.period / _AFTER_EVENT)), _MOST_POINTS))
    return (_cycles(record) or 1) * ceil(points / (_cycles(record) or 1))


def _cycles(record: Record) -> int:
    """Carrier periods in a tick, or 0 for the averaged model."""
    return round(record.period * (record.experiment.switching_frequency or 0))


class Envelope(NamedTuple):
    """The lowest and the highest value of each entry of the state, from each tick to the next."""

    rows: Rows
    low: Array
    high: Array
    without_ripple: tuple[Array, Array]  # the same, seen once in each carrier period
    ripples: bool


class Rebuilder:
    def __init__(self, record: Record, *, rough: bool = False) -> None:
        """A `rough` one is for envelopes alone."""
        self._record, self._rough = record, rough
        self._network: Network | None = None
        self._counted: tuple[Network | None, int] = None, 0  # its points in a tick
        self._circuit: Circuit
        self._steppers: dict[int, Stepper] = {}

    def walk(
        self, network: Network, state: Array, u: Array, points: int, *, calm: bool = False
    ) -> Iterator[Array]:
        """The states at `points` equal steps through each row's tick; the last is the next tick."""
        frequency = self._record.experiment.switching_frequency
        if self._network is None or network.circuit_key != self._network.circuit_key:
            large = self._rough and not frequency and network.shape.size > _LARGE
            self._circuit = Circuit(network, always_sparse=large)
            self._network, self._steppers = network, {}
        if points not in self._steppers:
            self._steppers[points] = Stepper(
                self._circuit, self._record.period, frequency, points, rough=self._rough
            )
        for j in range(points):
            state, _ = self._steppers[points].advance(state, u, j, calm=calm)
            calm = calm or self._rough  # what is too fast for a rough step has died within one
            yield state

    def envelope(self, stretch: Stretch) -> Envelope:
        record, (network, rows, events) = self._record, stretch
        cycles, true = _cycles(record), (rows.state.copy(), rows.state.copy())
        smooth = (rows.state.copy(), rows.state.copy()) if cycles else true
        steps = record.steps_in(rows)
        first = min(steps, 1) if events else 0

        def walk(part: slice | Ticks, points: int) -> Iterator[Array]:
            return self.walk(network, rows.state[part], rows.column("u")[part], points, calm=True)

        def take(part: slice | Ticks, states: Iterable[_Point]) -> None:
            own = [(low[part], high[part]) for low, high in ((true, smooth) if cycles else (true,))]
            for number, points, state in states:
                on_carrier = number * cycles % points == 0
                for low, high in own if on_carrier else own[:1]:
                    np.minimum(low, state, out=low)
                    np.maximum(high, state, out=high)
            true[0][part], true[1][part] = own[0]  # scattered ticks were copies

        if network is not self._counted[0]:
            self._counted = network, points_in_tick(network, record)
        part, points = slice(first, max(steps, first)), self._counted[1]
        if rows.shape.size > _SMALL and not cycles:
            low, high = (extreme[part] for extreme in true)
            left = first + find_extremes(
                rows.state[part], rows.shape, lambda at, n: walk(first + at, n), points, low, high
            )
            if len(left):
                take(left, _numbered(walk(left, points), points))
        elif steps > first:
            take(part, _numbered(walk(part, points), points))
        if first:
            take(slice(1), self._after_events(stretch, lambda: true[1][:1] - true[0][:1]))
        return Envelope(rows, *true, smooth, bool(cycles))

    def _after_events(self, stretch: Stretch, move: Callable[[], Array]) -> Iterator[_Point]:
        """The points of a stretch's first tick. `move` tells how far apart those so far lie."""
        network, rows, events = stretch
        state, u = rows.state[:1], rows.column("u")[:1]

        def walk(points: int, most: int) -> Iterator[_Point]:
            return islice(_numbered(self.walk(network, state, u, points), points), most)

        points = most = points_after(events, network, self._record)
        if not any(event.electrical for event in events):
            yield from walk(points, most)
            return
        # A bus may ring too fast to follow for a whole tick. Its first swing is its largest.
        if (wanted := ceil(self._record.period * _resonances(network)[1] / _ANGLE)) > points:
            yield from walk(wanted, _FIRST_SWINGS)
        # Charge that is shared through short lines comes and goes within microseconds. So the
        # tick's opening is replaced by a closer look, for as long as that shows something new.
        for _ in range(_CLOSE_LOOKS):
            states = walk(points, most)
            opening = list(islice(states, _OPENING))
            yield from states
            start = np.stack([state, *(point[2] for point in opening)])
            if not too_sudden(start[:3], np.maximum(move(), np.ptp(start, axis=0)), rows.shape):
                break
            points, most = points * _CLOSER, _OPENING * _CLOSER
        yield from opening


def _numbered(states: Iterable[Array], points: int) -> Iterator[_Point]:
    return ((number, points, state) for number, state in enumerate(states, 1))
