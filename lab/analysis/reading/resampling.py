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

_FINEST = 100_000  # the most points in a tick that a chosen step may need
_BLOCK = 2**21  # numbers that are held at a time


class Samples(NamedTuple):
    """Waveforms with a row for each time, and a column for each part of the run's final network.

    A DGU or a line that does not exist yet has NaN.
    """

    t: Array  # s
    V: Array  # V, of each DGU
    I: Array  # A, in each DGU's filter
    u: Array  # V: the command that is in force from that time on
    bus_V: Array  # V
    line_I: Array  # A, from each line's first end to its second
    signals: Array  # each value holds from its tick to the next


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
    """Return blocks of the samples at t = 0, step, 2 step and so on; by default at the ticks.

    `step` and `until` are in s. Only the ticks from `start` up to `stop` are sampled, and no
    sample is later than `until`. Raises BadInputError at once if the step cannot be used.
    """
    return _resample(record, _step_in_ticks(record, step), start, stop, _end_tick(record, until))


def count_samples(record: Record, step: float | None, until: float) -> int:
    """Return how many samples `resample` gives from the start of the run up to `until`."""
    ratio = _step_in_ticks(record, step)
    return int(_end_tick(record, until) * ratio.denominator) // ratio.numerator + 1


def gather(samples: Iterator[Samples]) -> Samples:
    """Join blocks of samples into one."""
    return Samples(*(np.concatenate(parts) for parts in zip(*samples, strict=True)))


def _step_in_ticks(record: Record, step: float | None) -> Fraction:
    """Return the step as a fraction of the period, or raise BadInputError."""
    wanted = (step or record.period) / record.period
    ratio = Fraction(wanted).limit_denominator(max(MOST_POINTS, min(ceil(1 / wanted), _FINEST)))
    fits = abs(ratio / wanted - 1) <= 1e-9
    on_ticks = fits and ratio.denominator == 1
    if not on_ticks and not waveforms_of(record).known_between_ticks:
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


def _end_tick(record: Record, until: float) -> float:
    """Return the latest time to sample, in ticks, with a margin for rounding."""
    return min(record.rows - 1, until / record.period * (1 + 1e-12))


def _resample(
    record: Record, step: Fraction, start: int, stop: int | None, end_tick: float
) -> Iterator[Samples]:
    """Cut each tick into `points` points, number them from t = 0, and keep each `stride`-th."""
    stride, points = step.numerator, step.denominator
    last_point = end_tick * points
    waveforms, final = waveforms_of(record), record.final.shape
    for network, rows, _ in record.stretches(start, stop):
        shape = rows.shape
        # A block is several whole ticks or, if one tick is too large, a part of a tick.
        width = shape.size + len(record.signals)
        ticks_in_block = max(1, _BLOCK // (points * width))
        points_in_block = max(1, _BLOCK // width)
        for row in range(0, len(rows.data), ticks_in_block):
            ticks = slice(row, row + ticks_in_block)
            u = rows.column("u")[ticks]
            signals = widen(rows.signal_values[ticks], len(record.signals))
            all_states = waveforms.states(network, rows.some(ticks), points)
            for offset in range(0, points, points_in_block):
                first_point = (rows.tick + row) * points + offset
                if first_point > last_point:
                    return
                at_points = list(islice(all_states, points_in_block))
                states = np.stack(at_points, axis=1).reshape(-1, shape.size)
                numbers = first_point + np.arange(len(states))
                keep = (numbers % stride == 0) & (numbers <= last_point)
                states = states[keep]
                yield Samples(
                    t=np.round(numbers[keep] * (record.period / points), 12),
                    V=widen(states[:, shape.V], final.dgus),
                    I=widen(states[:, shape.I], final.dgus),
                    u=widen(np.repeat(u, len(at_points), axis=0)[keep], final.dgus),
                    bus_V=states[:, shape.bus_V],
                    line_I=widen(states[:, shape.line_I], final.lines),
                    signals=np.repeat(signals, len(at_points), axis=0)[keep],
                )
