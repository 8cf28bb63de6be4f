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
_BLOCK = 2**19  # numbers that are held at a time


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


def find_extremes(
    state: Array, shape: Shape, simulate: Simulate, full_points: int, low: Array, high: Array
) -> Ticks:
    """Fill in `low` and `high` for each tick that needs fewer than half of `full_points`.

    `state`, `low` and `high` have a row for each tick. Return the ticks that are not filled in.
    """
    remaining, points = np.arange(len(state)), _FIRST_POINTS
    while len(remaining) and 2 * points < full_points:
        inaccurate = []
        in_block = max(1, _BLOCK // (points * shape.size))
        for ticks in np.split(remaining, range(in_block, len(remaining), in_block)):
            found = _estimate_extremes(np.stack([state[ticks], *simulate(ticks, points)]))
            good = (found.error <= _accepted_error(found.high - found.low, shape)).all(axis=1)
            low[ticks[good]], high[ticks[good]] = found.low[good], found.high[good]
            inaccurate.append(ticks[~good])
        remaining, points = np.concatenate(inaccurate), points * _REFINEMENT
    return remaining
