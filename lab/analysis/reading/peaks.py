"""How many points a tick needs for its extremes: few if it is calm, and many just after an event.

A parabola through three points finds the peak between them. It is off by about a sixteenth of
their third difference, so a calm tick for which that is too much is taken again with more points.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from pnpgrid.plant.grid.state import Array, Shape

Ticks = NDArray[np.intp]
Walk = Callable[[Ticks, int], Iterator[Array]]  # the states at so many points through some ticks

_FIRST, _FINER = 8, 3  # points in a tick, and how many times more at each further try
_SHARE = 0.004  # of what a signal moves within the tick: the error that is accepted
_LEAST_MOVE = 0.025, 0.1  # V and A: that it is taken to move at least
_BLOCK = 2**19  # numbers


def _extremes(x: Array) -> tuple[Array, Array, Array]:
    """The lowest, the highest and the error of both. The first axis runs through the tick."""
    slope, bend = (x[2:] - x[:-2]) / 2, np.diff(x, 2, axis=0)
    error = np.abs(np.diff(bend, axis=0)).max(axis=0) / 16
    within = np.abs(slope) < np.abs(bend)
    vertex = x[1:-1] - slope * np.divide(slope, 2 * bend, out=np.zeros_like(bend), where=within)
    low, high = np.minimum(x.min(0), vertex.min(0)), np.maximum(x.max(0), vertex.max(0))
    return low, high, error


def _accepted(move: Array, shape: Shape) -> Array:
    return _SHARE * np.maximum(move, np.where(np.arange(shape.size) < shape.I.start, *_LEAST_MOVE))


def too_sudden(start: Array, move: Array, shape: Shape) -> bool:
    """Whether something faster than their spacing shows in the first three states of a tick.

    A pulse between them may leave no mark on its own signal, but it does on those that drive it.
    """
    return bool((np.abs(np.diff(start, 2, axis=0)) > _accepted(move, shape)).any())


def find_extremes(
    state: Array, shape: Shape, walk: Walk, most: int, low: Array, high: Array
) -> Ticks:
    """Fill in `low` and `high` for these states' ticks, but for those that need `most` points."""
    left, points = np.arange(len(state)), _FIRST
    while len(left) and 2 * points < most:
        rough, count = [], max(1, _BLOCK // (points * shape.size))
        for ticks in np.split(left, range(count, len(left), count)):
            lowest, highest, error = _extremes(np.stack([state[ticks], *walk(ticks, points)]))
            good = (error <= _accepted(highest - lowest, shape)).all(axis=1)
            low[ticks[good]], high[ticks[good]] = lowest[good], highest[good]
            rough.append(ticks[~good])
        left, points = np.concatenate(rough), points * _FINER
    return left
