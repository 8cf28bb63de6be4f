"""A run's waveforms as samples at equal steps of time."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import islice
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from pnpgrid.bus.errors import BadInputError
from pnpgrid.plant.grid.state import Array

from .record import Record
from .resolution import MOST_POINTS
from .waveforms import waveforms_of

_FINEST = 100_000  # points in a tick, for a chosen step
_BLOCK = 2**21  # numbers


class Samples(NamedTuple):
    """Laid out for the run's final network. What does not exist yet is NaN."""

    t: Array
    V: Array
    I: Array
    u: Array
    bus_V: Array
    line_I: Array
    signals: Array  # each holds from its tick to the next


def widen(values: Array, width: int) -> Array:
    """Add NaN columns for the DGUs or lines that join later."""
    missing = width - values.shape[-1]
    if not missing:
        return values
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, missing)], constant_values=np.nan)


def resample(
    record: Record,
    step: float | None = None,
    start: int = 0,
    stop: int | None = None,
    until: float = inf,
) -> Iterator[Samples]:
    """The run at t = 0, step, 2 step and so on (by default at its ticks), between two ticks.

    Nothing later than the time `until` is given.
    """
    return _resample(record, _ratio(record, step), start, stop, _last(record, until))


def count_samples(record: Record, step: float | None, until: float) -> int:
    """How many rows `resample` gives for the run up to `until`."""
    ratio = _ratio(record, step)
    return int(_last(record, until) * ratio.denominator) // ratio.numerator + 1


def _ratio(record: Record, step: float | None) -> Fraction:
    wanted = (step or record.period) / record.period
    ratio = Fraction(wanted).limit_denominator(max(MOST_POINTS, min(ceil(1 / wanted), _FINEST)))
    fits = abs(ratio / wanted - 1) <= 1e-9
    if not (fits and ratio.denominator == 1) and not waveforms_of(record).known_between_ticks:
        raise BadInputError(
            f"a step of {step:g} s needs values between ticks, which are not known for this run; "
            f"choose the period of {record.period:g} s, or a whole multiple of it"
        )
    if not fits:
        raise BadInputError(
            f"a step of {step:g} s does not fit the period of {record.period:g} s; "
            f"choose a simple fraction or multiple of it, down to 1/{_FINEST}"
        )
    return ratio


def _last(record: Record, until: float) -> float:
    """In ticks."""
    return min(record.rows - 1, until / record.period * (1 + 1e-12))


def _resample(
    record: Record, ratio: Fraction, start: int, stop: int | None, last: float
) -> Iterator[Samples]:
    every, points = ratio.numerator, ratio.denominator
    waveforms, final = waveforms_of(record), record.final.shape
    for network, rows, _ in record.stretches(start, stop):
        shape = rows.shape
        # A block is several whole ticks or, if one is too large, a part of one.
        width = shape.size + len(record.signals)
        count, part = max(1, _BLOCK // (points * width)), max(1, _BLOCK // width)
        for at in range(0, len(rows.data), count):
            state, u = rows.state[at : at + count], rows.column("u")[at : at + count]
            signals = widen(rows.signal_values[at : at + count], len(record.signals))
            walk = waveforms.states(network, state, u, points)
            for first in range(0, points, part):
                if (rows.tick + at) * points + first > last * points:
                    return
                within = list(islice(walk, part))
                states = np.stack(within, axis=1).reshape(-1, shape.size)
                index = (rows.tick + at) * points + first + np.arange(len(states))
                keep = (index % every == 0) & (index <= last * points)
                states = states[keep]
                yield Samples(
                    np.round(index[keep] * (record.period / points), 12),
                    widen(states[:, shape.V], final.dgus),
                    widen(states[:, shape.I], final.dgus),
                    widen(np.repeat(u, len(within), axis=0)[keep], final.dgus),
                    states[:, shape.bus_V],
                    widen(states[:, shape.line_I], final.lines),
                    np.repeat(signals, len(within), axis=0)[keep],
                )


def gather(samples: Iterator[Samples]) -> Samples:
    return Samples(*(np.concatenate(parts) for parts in zip(*samples, strict=True)))
