"""The waveform between ticks, rebuilt from each tick's state and command by the plant's stepper."""

from collections.abc import Iterator
from fractions import Fraction
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from ...bus.errors import BadInputError
from ...plant.emulator.circuit import Circuit
from ...plant.emulator.stepper import Stepper
from ...plant.grid.network import Network
from ...plant.grid.state import Array
from .record import Record, Stretch

_ANGLE = 0.1  # rad of the fastest ringing between two points: a peak is missed by 0.13 % at most
_AFTER_EVENT = 5e-6  # s between points in the tick of an event, when line currents jump
_IN_CARRIER = 16  # points
_MOST_POINTS = 4000  # in a tick, unless the converter switches
_FINEST = 100_000  # points in a tick, for a chosen step
_BLOCK = 2**21  # numbers


def _fastest_ringing(network: Network) -> float:
    """In rad/s: the filters' resonances, and those of lightly damped lines."""
    rates = [dgu.converter.resonance for dgu in network.dgus]
    c = min(dgu.c for dgu in network.dgus) / 2
    rates += [1 / sqrt(w.l * c) for w in network.lines if w.l and w.r * sqrt(c / w.l) < 0.6]
    return max(rates)


class Rebuilder:
    def __init__(self, record: Record) -> None:
        self._record = record
        self._network: Network | None = None
        self._circuit: Circuit
        self._steppers: dict[int, Stepper] = {}

    def walk(
        self, network: Network, state: Array, u: Array, points: int, *, calm: bool = False
    ) -> Iterator[Array]:
        """The states at `points` equal steps through each row's tick; the last is the next tick."""
        if self._network is None or network.circuit_key != self._network.circuit_key:
            self._network, self._circuit, self._steppers = network, Circuit(network), {}
        if points not in self._steppers:
            frequency = self._record.experiment.switching_frequency
            self._steppers[points] = Stepper(self._circuit, self._record.period, frequency, points)
        for j in range(points):
            state, _ = self._steppers[points].advance(state, u, j, calm=calm)
            yield state

    def envelope(self, stretch: Stretch) -> tuple[Array, Array]:
        """The lowest and the highest voltage of each DGU, from each tick to the next."""
        record, (network, rows, events) = self._record, stretch
        low, high = rows.column("V").copy(), rows.column("V").copy()
        steps = min(rows.end, record.rows - 1) - rows.tick  # nothing follows the run's last row
        points = min(ceil(record.period * _fastest_ringing(network) / _ANGLE), _MOST_POINTS)
        if frequency := record.experiment.switching_frequency:
            points = max(points, _IN_CARRIER * round(record.period * frequency))
        first = min(steps, 1) if events else 0
        passes = [(slice(first, steps), points, True)]
        if any(event.switches for event in events):
            points = max(points, min(ceil(record.period / _AFTER_EVENT), _MOST_POINTS))
        for part, count, calm in (*passes, (slice(first), points, False)):
            state, u = rows.state[part], rows.column("u")[part]
            for between in self.walk(network, state, u, count, calm=calm) if len(u) else ():
                np.minimum(low[part], between[:, rows.shape.V], out=low[part])
                np.maximum(high[part], between[:, rows.shape.V], out=high[part])
        return low, high


class Samples(NamedTuple):
    """Laid out for the run's final network. What does not exist yet is NaN."""

    t: Array
    V: Array
    I: Array
    u: Array
    bus_V: Array
    line_I: Array


def widen(values: Array, width: int) -> Array:
    """Add NaN columns for the DGUs or lines that join later."""
    missing = width - values.shape[-1]
    if not missing:
        return values
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, missing)], constant_values=np.nan)


def resample(
    record: Record, step: float | None = None, start: int = 0, stop: int | None = None
) -> Iterator[Samples]:
    """The run at t = 0, step, 2 step and so on (by default at its ticks), between two ticks."""
    wanted = (step or record.period) / record.period
    ratio = Fraction(wanted).limit_denominator(max(_MOST_POINTS, min(ceil(1 / wanted), _FINEST)))
    if abs(ratio / wanted - 1) > 1e-9:
        raise BadInputError(
            f"a step of {step:g} s does not fit the period of {record.period:g} s; "
            f"choose a simple fraction or multiple of it, down to 1/{_FINEST}"
        )
    return _resample(record, ratio.numerator, ratio.denominator, start, stop)


def _resample(
    record: Record, every: int, points: int, start: int, stop: int | None
) -> Iterator[Samples]:
    rebuilder, final = Rebuilder(record), record.final.shape
    for network, rows, _ in record.stretches(start, stop):
        shape = rows.shape
        count = max(1, _BLOCK // (points * shape.size))
        for at in range(0, len(rows.data), count):
            state, u = rows.state[at : at + count], rows.column("u")[at : at + count]
            between = list(rebuilder.walk(network, state, u, points))[:-1] if points > 1 else []
            states = np.stack([state, *between], axis=1).reshape(-1, shape.size)
            index = (rows.tick + at) * points + np.arange(len(states))
            keep = (index % every == 0) & (index <= (record.rows - 1) * points)
            states = states[keep]
            yield Samples(
                np.round(index[keep] * (record.period / points), 12),
                widen(states[:, shape.V], final.dgus),
                widen(states[:, shape.I], final.dgus),
                widen(np.repeat(u, points, axis=0)[keep], final.dgus),
                states[:, shape.bus_V],
                widen(states[:, shape.line_I], final.lines),
            )


def gather(samples: Iterator[Samples]) -> Samples:
    return Samples(*(np.concatenate(parts) for parts in zip(*samples, strict=True)))
