"""The time of day on an axis whose values are seconds of the run."""

from math import ceil, floor
from typing import Any

from pnpgrid.plant.grid.experiment import Day

_STEPS = [60 * minutes for minutes in (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440)]  # s
_MOST_TICKS = 10


def label_with_time_of_day(axes: Any, day: Day, start: float, end: float) -> None:
    """Put ticks at round times of day on the x axis, between these two times of the run."""
    first, last = day.at(start), day.at(end)
    least = (last - first) / _MOST_TICKS
    step = next((step for step in _STEPS if step >= least), _STEPS[-1] * ceil(least / _STEPS[-1]))
    counts = range(ceil(first / step), floor(last / step) + 1)
    times = [(count * step - day.start) / day.speed for count in counts] or [start]
    axes.set_xticks(times, [day.text(t) for t in times])
    axes.set_xlabel("time of day")
