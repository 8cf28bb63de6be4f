"""The part of a log that is played: its keys `from` and `until`."""

import re
from datetime import UTC, datetime
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.values.problems import show
from pnpgrid.lab.inputs.values.units import QuantityError, parse_quantity
from pnpgrid.plant.grid.state import Array

from . import timestamps
from .request import Request
from .timestamps import DAY, Times, TimestampError

_DECIMALS = 6  # times of day are rounded to microseconds
_YEAR = re.compile(r"^(\d{4}-)?(?=\d\d?-\d\d?\b)")  # or the place for it, in "06-21 12:00"


class Window(NamedTuple):
    """The rows of a log that are needed, from the oldest to the newest."""

    rows: list[int]  # their indices in the log
    # The time of each, in seconds after the start of the run. Rows before `from` have a negative
    # time. They say which values are in force at the start.
    t: Array
    end: float  # s after the start of the run; a row from then on only closes an interval
    time_of_day: float | None  # s after midnight at the start of the run, if the log has a clock

    @property
    def is_played(self) -> NDArray[np.bool_]:
        """For each row, whether it is in force at some time of the part to play."""
        next_times = np.append(self.t[1:], inf)
        return (self.t < self.end) & ((self.t >= 0) | (next_times > 0))


def _as_text(local: float, kind: str) -> str:
    if kind == "elapsed":
        return f"{local:g} s"
    formats = {"date": "%Y-%m-%d %H:%M", "date without year": "%m-%d %H:%M"}
    return datetime.fromtimestamp(local, UTC).strftime(formats.get(kind, "%H:%M:%S"))


def _bound(key: str, text: str, times: Times, after: float) -> float:
    """Return `from` or `until` on the log's own clock, or raise BadInputError.

    A clock time without a date is the first such time from `after` on.
    """
    example = _as_text(times.local[0], times.kind)
    problem = f"{key} = {show(text)} is not a time like those of the log, such as {show(example)}"
    try:
        if times.kind == "elapsed":
            return parse_quantity(text, "time")
        if times.kind == "date without year":
            text = _YEAR.sub(_as_text(times.local[0], "date")[:5], text)
        time_format = "mm:ss" if times.kind == "minutes" else "hh:mm"
        bound = timestamps.read_timestamps(
            [text], dayfirst=times.dayfirst, time_format=time_format, needs_dates=True
        )
    except (QuantityError, TimestampError):
        raise BadInputError(problem) from None
    local = float(bound.local[0])
    if bound.kind != "date":
        local += after // DAY * DAY
        return local if local >= after or key == "from" else local + DAY
    if not times.kind.startswith("date"):
        raise BadInputError(problem)
    if bound.offset is not None and times.offset is not None:
        nearest = np.abs(times.steady - bound.steady[0]).argmin()
        return float(bound.steady[0] + times.offset[nearest])
    return local


def choose_window(times: Times, request: Request, max_before: int) -> Window:
    """Return the part to play, or raise BadInputError. The order of its rows is not checked.

    It has up to `max_before` rows before `from`, and one from `until` on.
    """
    order = np.arange(len(times.local))
    steps = np.diff(times.steady)
    if times.kind == "date" and (steps < 0).any() and (steps <= 0).mean() > 0.99:
        order = order[::-1]  # the newest row is first
    local, steady = times.local[order], times.steady[order]
    start, end = -inf, inf
    if request.start is not None:
        start = _bound("from", request.start, times, after=local[0])
    if request.until is not None:
        end = _bound("until", request.until, times, after=max(start, local[0]) + 10**-_DECIMALS)
    if end <= start:
        raise BadInputError(f"until = {show(request.until)} must be later than from")
    if start > local.max() or end <= local.min():
        span = f"{_as_text(local.min(), times.kind)} to {_as_text(local.max(), times.kind)}"
        raise BadInputError(f"has no row in the part to play; its rows are from {span}")

    # The rows from `first` to `last` take in every row of that part.
    first, last = int((local >= start).argmax()), int(np.flatnonzero(local < end)[-1])
    ahead = local[first] - steady[first]  # of the log's own clock
    if request.start is None:
        start = 0.0 if times.kind == "elapsed" else local[0]
    if last + 1 < len(local):
        end -= local[last + 1] - steady[last + 1]
    # Earlier rows count back to a change of the clock, if there is one.
    in_order = np.diff(steady[max(0, first - max_before) : first + 1]) >= 0
    before = len(in_order) if in_order.all() else int(in_order[::-1].argmin())
    rows = slice(first - before, max(first, last + 1) + 1)
    start, end, ahead = float(start), float(end), float(ahead)
    t = steady[rows] - (start - ahead)
    return Window(
        rows=order[rows].tolist(),
        t=t if times.kind == "elapsed" else np.round(t, _DECIMALS),
        end=round(end - (start - ahead), _DECIMALS),
        time_of_day=None if times.kind in ("elapsed", "minutes") else round(start % DAY, _DECIMALS),
    )
