"""Finding the extremes of a rebuilt tick from few points, and telling when more are needed.

A parabola through three points finds the peak between them. Its error is about a sixteenth of the
points' third difference. A tick for which that error is too large is simulated again with more
points.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pnpgrid.plant.grid.state import Array, Shape

Ticks = NDArray[np.intp]  # indices of rows
# Given some ticks and a number of equal steps in each, it yields the states after each step.
Simulate = Callable[[Ticks, int], Iterator[Array]]

_FIRST_POINTS = 8  # in a tick, at the first attempt
_REFINEMENT = 3  # how many times more points each further attempt has
_ACCEPTED_SHARE = 0.004  # the error that is accepted, as a share of a signal's span in the tick
_LEAST_VOLTAGE_SPAN = 0.025  # V: a smaller span counts as this much
_LEAST_CURRENT_SPAN = 0.1  # A
_FILLED_POINTS = 8  # for each point, where `fill_in` follows the parabolas
BLOCK = 2**19  # numbers that are held at a time


class Range(NamedTuple):
    """The lowest and the highest value of each entry of the state, with a row for each tick."""

    low: Array
    high: Array

    @classmethod
    def of(cls, points: Array) -> "Range":
        """Return the extremes of `points` along their first axis."""
        return cls(points.min(axis=0), points.max(axis=0))


# It is given some ticks, their points, the points' spacing in periods, and their extremes.
Take = Callable[[Ticks, Array, float, Range], None]


class _Estimate(NamedTuple):
    low: Array
    high: Array
    error: Array  # of both `low` and `high`


def _estimate_extremes(points: Array) -> _Estimate:
    """Fit parabolas to evenly spaced points. The first axis runs through the tick."""
    slope = (points[2:] - points[:-2]) / 2
    bend = np.diff(points, 2, axis=0)
    has_vertex = np.abs(slope) < np.abs(bend)  # between the parabola's outer two points
    offset = np.divide(slope, 2 * bend, out=np.zeros_like(bend), where=has_vertex)
    vertex = points[1:-1] - slope * offset
    return _Estimate(
        low=np.minimum(points.min(axis=0), vertex.min(axis=0)),
        high=np.maximum(points.max(axis=0), vertex.max(axis=0)),
        error=np.abs(np.diff(bend, axis=0)).max(axis=0) / 16,
    )


def _accepted_error(span: Array, shape: Shape) -> Array:
    is_voltage = np.arange(shape.size) < shape.I.start
    least_span = np.where(is_voltage, _LEAST_VOLTAGE_SPAN, _LEAST_CURRENT_SPAN)
    return _ACCEPTED_SHARE * np.maximum(span, least_span)


def too_sudden(start: Array, span: Array, shape: Shape) -> bool:
    """Tell whether the first three states of a tick show something faster than their spacing.

    `span` is each signal's highest less its lowest value in the tick. A pulse between two states
    may leave no mark on its own signal, but it does leave one on the signals that drive it.
    """
    return bool((np.abs(np.diff(start, 2, axis=0)) > _accepted_error(span, shape)).any())


def fill_in(points: Array) -> Array:
    """Return closer points, on the parabolas that join the evenly spaced rows of `points`."""
    bend = np.diff(points, 2, axis=0)
    bend = np.concatenate([bend[:1], (bend[:-1] + bend[1:]) / 2, bend[-1:]])  # of each interval
    part = (np.arange(_FILLED_POINTS) / _FILLED_POINTS)[:, None, None]
    filled = points[:-1] + part * np.diff(points, axis=0) - part * (1 - part) / 2 * bend
    return np.concatenate([filled.swapaxes(0, 1).reshape(-1, points.shape[1]), points[-1:]])


def fit_ticks(
    state: Array, ticks: Ticks, shape: Shape, simulate: Simulate, full_points: int, take: Take
) -> Ticks:
    """Hand to `take` each of the `ticks` that needs fewer than half of `full_points`.

    `state` has a row for each tick. Return the other ticks.
    """
    remaining, count = ticks, _FIRST_POINTS
    while len(remaining) and 2 * count < full_points:
        inaccurate = []
        in_block = max(1, BLOCK // (count * shape.size))
        for block in np.split(remaining, range(in_block, len(remaining), in_block)):
            points = np.stack([state[block], *simulate(block, count)])
            low, high, error = _estimate_extremes(points)
            good = (error <= _accepted_error(high - low, shape)).all(axis=1)
            if good.all():
                take(block, points, 1 / count, Range(low, high))
            elif good.any():
                take(block[good], points[:, good], 1 / count, Range(low[good], high[good]))
            inaccurate.append(block[~good])
        remaining, count = np.concatenate(inaccurate), count * _REFINEMENT
    return remaining
