"""What an island did by the end of a phase, judged on its voltages and currents alone.

docs/analysis.md defines the outcomes. Each voltage or current is a *signal*, and a column here.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pnpgrid.plant.grid.state import Array

TRIPPED, OSCILLATING, COLLAPSED, MOVING, AT_REST = OUTCOMES = (
    "tripped",
    "oscillating",
    "collapsed",
    "moving",
    "at rest",
)  # the worst first

_EXAMINED = 6  # signals whose swings are followed: those that go back and forth the most
_FAINT = 0.01  # of the tolerance: a swing that grows is noticed from here on
_HORIZON = 20  # times the span: a drift that does not slow down is carried on for this long
_STILL = 1e-6  # of the tolerance: a change that is only rounding


class Bins(NamedTuple):
    """Signals over a span, cut into equal parts: a row for each."""

    low: Array
    high: Array
    mean: Array
    duration: float  # of one part, in seconds

    def of(self, signals: list[int]) -> "Bins":
        return Bins(self.low[:, signals], self.high[:, signals], self.mean[:, signals], self[3])


class Swing(NamedTuple):
    signal: int
    low: float
    high: float


class Drift(NamedTuple):
    signal: int
    value: float
    target: float | None = None  # where it is heading, if that is known
    time_constant: float | None = None


def worst(outcomes: list[str]) -> str:
    return min(outcomes, key=OUTCOMES.index, default=AT_REST)


def oscillation(bins: Bins, tolerance: Array, *, noisy: bool) -> Swing | None:
    """A signal that swings to the end of the span, and is not dying away.

    It must swing by more than its tolerance, or else be growing where no noise can explain that.
    """
    if len(bins.low) < 8 or not (np.ptp([bins.low, bins.high], (0, 1)) > _FAINT * tolerance).any():
        return None
    path = _path(bins)[2 * (len(bins.low) // 4) :]  # the first quarter is left to the transient
    half = path[len(path) // 3 :]
    back_and_forth = np.abs(np.diff(half, axis=0)).sum(axis=0) - np.abs(half[-1] - half[0])
    for k in np.argsort(-back_and_forth / tolerance)[:_EXAMINED].tolist():
        least = tolerance[k] * (1.0 if noisy else _FAINT)
        sizes = _lasting_swings(path[:, k], max(least, np.ptp(half[:, k]) / 8))
        if sizes is None:
            continue
        first, second, last = _thirds(sizes)
        growing = last > 1.2 * second > 1.2**2 * first
        if (last > tolerance[k] and not _is_dying(sizes)) or growing:
            end = path[-len(path) // 3 :, k]
            return Swing(k, float(end.min()), float(end.max()))
    return None


def _path(bins: Bins) -> Array:
    """Each part's two extremes, in the order in which a monotone signal would pass them."""
    rising = np.gradient(bins.mean, axis=0) >= 0
    pairs = np.where(rising, [bins.low, bins.high], [bins.high, bins.low])
    return pairs.swapaxes(0, 1).reshape(-1, bins.low.shape[1])


def _lasting_swings(path: Array, least: float) -> Array | None:
    """The size of each swing, or None if they do not last to the end."""
    turns = _turning_points(path.tolist(), least)
    if len(turns) < 4:
        return None
    if len(path) - turns[-1] > 2 * np.median(np.diff(turns)) + len(path) / 12:
        return None
    return np.abs(np.diff(path[turns]))


def _thirds(sizes: Array) -> list[float]:
    return [float(third.max()) for third in np.array_split(sizes, 3)]


def _is_dying(sizes: Array) -> bool:
    """Swings that shrink only to level off are on their way to a limit cycle."""
    first, second, last = _thirds(sizes)
    if len(sizes) >= 36 and np.ptp(_thirds(sizes[-len(sizes) // 3 :])) < 0.015 * last:
        return False
    return last < 0.7 * second or last < 0.98 * second < 0.98**2 * first


def _turning_points(values: list[float], least: float) -> list[int]:
    """Where it turned, having come at least `least` and going back by as much."""
    turns, low, high, direction = [], 0, 0, 0
    for at, value in enumerate(values):
        low = at if value < values[low] else low
        high = at if value > values[high] else high
        if direction >= 0 and values[high] - value > least:
            turns += [high] * bool(direction)
            direction, low = -1, at
        elif direction <= 0 and value - values[low] > least:
            turns += [low] * bool(direction)
            direction, high = 1, at
    return turns


def slopes(bins: Bins) -> Array:
    """Of each signal at the end of the span, in its unit a second."""
    if len(bins.mean) < 2:
        return np.zeros(bins.mean.shape[1])
    before, last = _last_means(bins, 2)
    slope: Array = (last - before) / (_part(bins) * bins.duration)
    return slope


def _part(bins: Bins) -> int:
    return max(1, len(bins.mean) // 16)


def _last_means(bins: Bins, count: int) -> list[Array]:
    edges = len(bins.mean) - _part(bins) * np.arange(count, -1, -1)
    return [bins.mean[a:b].mean(axis=0) for a, b in pairwise(edges)]


def way_to(target: Array, final: Array, bins: Bins, tolerance: Array) -> Array:
    """In tolerances: how far each signal has yet to go, if it is on its way to a known rest."""
    gap = target - final
    on_its_way = slopes(bins) * np.sign(gap) * bins.duration > _STILL * tolerance
    distance: Array = np.abs(gap) / tolerance * on_its_way
    return distance


def creep(bins: Bins, tolerance: Array, noise: Array) -> Array:
    """The same where the rest is unknown: how far each drift would go on, slowing as it does."""
    if len(bins.mean) < 3:
        return np.zeros_like(tolerance)
    first, second, third = _last_means(bins, 3)
    before, last = second - first, third - second
    steady = (before * last > 0) & (np.abs(last) > noise + _STILL * tolerance)
    parts = _HORIZON * len(bins.mean) / _part(bins)
    slowing = np.maximum(np.abs(before) - np.abs(last), np.abs(last) / parts)
    distance: Array = np.divide(last**2, slowing, out=np.zeros_like(last), where=steady) / tolerance
    return distance


def furthest(to_go: Array, final: Array, target: Array | None, bins: Bins) -> Drift | None:
    """The signal that has furthest to go, if that is beyond its tolerance."""
    if to_go.max() <= 1:
        return None
    # Lines come last, and a line's current says more than the equal ones at its ends.
    k = int(np.flatnonzero(to_go >= 0.98 * to_go.max())[-1])
    if target is None:
        return Drift(k, float(final[k]))
    gap, slope = float(target[k] - final[k]), float(slopes(bins)[k])
    lag = _part(bins) * bins.duration  # the slope is that of a moment this long before the end
    return Drift(k, float(final[k]), float(target[k]), gap / slope + lag)
