"""What an island did by the end of a phase, judged on its voltages and currents alone.

docs/analysis.md defines the outcomes. Each voltage or current is a *signal*, and a column here.
Values and tolerances are in each signal's own unit, V or A.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pnpgrid.plant.grid.state import Array

TRIPPED = "tripped"
OSCILLATING = "oscillating"
COLLAPSED = "collapsed"
MOVING = "moving"
AT_REST = "at rest"
OUTCOMES = (TRIPPED, OSCILLATING, COLLAPSED, MOVING, AT_REST)  # the worst first

_LEAST_BINS = 8  # in which an oscillation can be seen
_LEAST_TURNS = 4  # turning points of an oscillation
_EXAMINED = 6  # signals whose swings are followed: those that go back and forth the most
FAINT = 0.01  # of the tolerance: a swing that grows is noticed from this size on
# The swings of a signal are cut into thirds. These are ratios between one third and the one before.
_GROWTH = 1.2  # twice in a row
_FAST_DECAY = 0.7  # once
_SLOW_DECAY = 0.98  # twice in a row
_MANY_SWINGS = 36  # enough to tell whether their last third has levelled off
_LEVEL = 0.015  # the share by which swings that have levelled off still differ

_GROUPS = 16  # a slope is taken between the means of groups of bins; the span has this many
_HORIZON = 20  # times the span: a drift that does not slow down is extrapolated for this long
_ROUNDING = 1e-6  # of the tolerance: a smaller change is only rounding
_LONGEST_TIME_CONSTANT = 1e6  # s: a slope that gives a longer one is only rounding
_NEARLY_AS_FAR = 0.98  # of the largest distance to go


class Bins(NamedTuple):
    """Signals over a span of time, cut into equal bins. Each array has a row for each bin."""

    low: Array
    high: Array
    mean: Array
    duration: float  # s, of one bin

    def of(self, signals: list[int]) -> "Bins":
        """Return the bins of these signals alone."""
        return self._replace(
            low=self.low[:, signals], high=self.high[:, signals], mean=self.mean[:, signals]
        )


class Swing(NamedTuple):
    """A signal that oscillates, with its extremes near the end of the span."""

    signal: int
    low: float
    high: float


class Drift(NamedTuple):
    """A signal that is still moving at the end of the span."""

    signal: int
    value: float  # at the end
    target: float | None = None  # where it is heading, if that is known
    time_constant: float | None = None  # s, of its approach to the target


def worst(outcomes: list[str]) -> str:
    """Return the worst of these outcomes, or "at rest" if there are none."""
    return min(outcomes, key=OUTCOMES.index, default=AT_REST)


def oscillation(bins: Bins, tolerance: Array, *, noisy: bool) -> Swing | None:
    """Find a signal that swings to the end of the span, and is not dying away.

    The signal must swing by more than its tolerance, or else be growing where no noise can
    explain that.
    """
    if len(bins.low) < _LEAST_BINS:
        return None
    if not (np.ptp([bins.low, bins.high], axis=(0, 1)) > FAINT * tolerance).any():
        return None
    path = _path(bins)[2 * (len(bins.low) // 4) :]  # the first quarter is left to the transient
    half = path[len(path) // 3 :]  # the last half of the span
    back_and_forth = np.abs(np.diff(half, axis=0)).sum(axis=0) - np.abs(half[-1] - half[0])
    for k in np.argsort(-back_and_forth / tolerance)[:_EXAMINED].tolist():
        least = tolerance[k] * (1.0 if noisy else FAINT)
        sizes = _lasting_swings(path[:, k], max(least, np.ptp(half[:, k]) / 8))
        if sizes is None:
            continue
        first, second, last = _largest_of_thirds(sizes)
        growing = last > _GROWTH * second > _GROWTH**2 * first
        if growing or (last > tolerance[k] and not _is_dying(sizes)):
            end = path[-len(path) // 3 :, k]
            return Swing(k, low=float(end.min()), high=float(end.max()))
    return None


def _path(bins: Bins) -> Array:
    """Return each bin's two extremes, in the order in which a monotone signal would pass them."""
    rising = np.gradient(bins.mean, axis=0) >= 0
    pairs = np.where(rising, [bins.low, bins.high], [bins.high, bins.low])
    return pairs.swapaxes(0, 1).reshape(-1, bins.low.shape[1])


def _lasting_swings(path: Array, least: float) -> Array | None:
    """Return the size of each swing beyond `least`, or None if they do not last to the end."""
    turns = _turning_points(path.tolist(), least)
    if len(turns) < _LEAST_TURNS:
        return None
    longest_pause = 2 * np.median(np.diff(turns)) + len(path) / 12  # a cycle, and a margin
    if len(path) - turns[-1] > longest_pause:
        return None
    return np.abs(np.diff(path[turns]))


def _largest_of_thirds(sizes: Array) -> list[float]:
    return [float(third.max()) for third in np.array_split(sizes, 3)]


def _is_dying(sizes: Array) -> bool:
    """Tell whether swings die away. Those that shrink and then level off are a limit cycle."""
    first, second, last = _largest_of_thirds(sizes)
    if len(sizes) >= _MANY_SWINGS:
        last_third = sizes[-len(sizes) // 3 :]
        if np.ptp(_largest_of_thirds(last_third)) < _LEVEL * last:
            return False
    return last < _FAST_DECAY * second or last < _SLOW_DECAY * second < _SLOW_DECAY**2 * first


def _turning_points(values: list[float], least: float) -> list[int]:
    """Return the indices at which the values turn, after and before a move of more than `least`."""
    turns = []
    lowest = highest = 0  # indices, since the last turn
    direction = 0  # 1 while rising, -1 while falling, and 0 before the first move
    for k, value in enumerate(values):
        if value < values[lowest]:
            lowest = k
        if value > values[highest]:
            highest = k
        if direction >= 0 and values[highest] - value > least:
            if direction:
                turns.append(highest)
            direction, lowest = -1, k
        elif direction <= 0 and value - values[lowest] > least:
            if direction:
                turns.append(lowest)
            direction, highest = 1, k
    return turns


def slopes(bins: Bins) -> Array:
    """Return the slope of each signal at the end of the span, in V/s or A/s."""
    if len(bins.mean) < 2:
        return np.zeros(bins.mean.shape[1])
    before, last = _last_group_means(bins, 2)
    slope: Array = (last - before) / (_bins_in_group(bins) * bins.duration)
    return slope


def _bins_in_group(bins: Bins) -> int:
    return max(1, len(bins.mean) // _GROUPS)


def _last_group_means(bins: Bins, count: int) -> list[Array]:
    edges = len(bins.mean) - _bins_in_group(bins) * np.arange(count, -1, -1)
    return [bins.mean[start:stop].mean(axis=0) for start, stop in pairwise(edges)]


def distance_to_target(target: Array, final: Array, tolerance: Array) -> Array:
    """Return how far each signal has yet to go to a known equilibrium, in tolerances."""
    distance: Array = np.abs(target - final) / tolerance
    return distance


def distance_by_trend(bins: Bins, tolerance: Array, noise: Array) -> Array:
    """Estimate how far each signal has yet to go, in tolerances, if the equilibrium is unknown.

    A signal's last two changes are continued as a geometric series. The distance is 0 for a
    signal that has turned, or whose change is within its `noise`.
    """
    if len(bins.mean) < 3:
        return np.zeros_like(tolerance)
    first, second, third = _last_group_means(bins, 3)
    earlier_change, change = second - first, third - second
    drifting = (earlier_change * change > 0) & (np.abs(change) > noise + _ROUNDING * tolerance)
    horizon = _HORIZON * len(bins.mean) / _bins_in_group(bins)  # in groups
    slowing = np.maximum(np.abs(earlier_change) - np.abs(change), np.abs(change) / horizon)
    remaining = np.divide(change**2, slowing, out=np.zeros_like(change), where=drifting)
    distance: Array = remaining / tolerance
    return distance


def largest_drift(to_go: Array, final: Array, target: Array | None, bins: Bins) -> Drift | None:
    """Return the signal that has furthest to go, if that is more than its tolerance.

    `to_go` has each signal's distance, in tolerances.
    """
    if to_go.max() <= 1:
        return None
    # Of signals that have about as far to go, take the last. Lines come last, and a line's current
    # says more than the equal currents at its ends.
    k = int(np.flatnonzero(to_go >= _NEARLY_AS_FAR * to_go.max())[-1])
    if target is None:
        return Drift(k, float(final[k]))
    gap, slope = float(target[k] - final[k]), float(slopes(bins)[k])
    lag = _bins_in_group(bins) * bins.duration  # the slope is that of this long before the end
    is_approaching = gap * slope > 0 and gap / slope < _LONGEST_TIME_CONSTANT
    time_constant = gap / slope + lag if is_approaching else None
    return Drift(k, float(final[k]), target=float(target[k]), time_constant=time_constant)
