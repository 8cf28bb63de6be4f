"""One pass over a run that gathers all that a report shows, in bounded memory."""

from collections import Counter
from math import ceil

import numpy as np

from ...plant.grid.state import Array
from ...plant.recording import trace
from ...plant.recording.trace import Rows
from .lyapunov import Lyapunov
from .record import Record
from .transients import DWELL, Transients
from .waveform import Rebuilder

MOST_INTERVALS = 1000  # listed for one DGU; their total time is always whole
LAG_EDGES = np.concatenate([[0.0], np.logspace(-5, 2, 57), [np.inf]])  # s


class Outline:
    """The lowest and highest value of each column in each of a fixed number of time bins."""

    def __init__(self, rows: int, columns: int, ticks_in_bin: int) -> None:
        self.ticks_in_bin = ticks_in_bin
        self.low, self.high = np.full((2, ceil(rows / ticks_in_bin), columns), np.nan)

    def add(self, tick: int, low: Array, high: Array | None = None) -> None:
        bins, starts = np.unique(
            (tick + np.arange(len(low))) // self.ticks_in_bin, return_index=True
        )
        at = (slice(bins[0], bins[-1] + 1), slice(low.shape[1]))
        self.low[at] = np.fmin(self.low[at], np.fmin.reduceat(low, starts))
        self.high[at] = np.fmax(
            self.high[at], np.fmax.reduceat(low if high is None else high, starts)
        )


class Statistics:
    def __init__(self, record: Record) -> None:
        self.record = record
        shape = record.final.shape
        ticks_in_bin = ceil(record.rows / min(max(400_000 // shape.size, 100), 2000))
        widths = {"V": shape.dgus, "I": shape.dgus, "u": shape.dgus, "bus_V": shape.buses}
        self.outlines = {
            name: Outline(record.rows, width, ticks_in_bin)
            for name, width in {**widths, "line_I": shape.lines, "lyapunov": 1}.items()
        }
        self.transients = Transients(record)
        self.expected, self.late, self.uncertified, self.saturated, self.oldest = np.zeros(
            (5, shape.dgus), int
        )  # in ticks
        self.intervals: list[list[list[int]]] = [[] for _ in range(shape.dgus)]  # uncertified
        self.ages: Counter[int] = Counter()  # that commands reached, in ticks, while agents ran
        self.lags = np.zeros(len(LAG_EDGES) - 1, int)  # of ticks behind their deadline
        self.bus_tail = np.zeros((0, shape.buses))  # the last few ticks
        tail = max(10, ceil(DWELL / record.period))
        self.overruns, self.worst_lag = 0, 0.0

        rebuilder, lyapunov = Rebuilder(record), Lyapunov(record)
        for stretch in record.stretches():
            rows = self.last = stretch.rows
            low, high = rebuilder.envelope(stretch)
            self.transients.add(stretch, low, high)
            self.outlines["V"].add(rows.tick, low, high)
            for name in ("I", "u", "bus_V", "line_I"):
                self.outlines[name].add(rows.tick, rows.column(name))
            self.outlines["lyapunov"].add(rows.tick, lyapunov.along(stretch)[:, None])
            self.bus_tail = np.concatenate([self.bus_tail, rows.column("bus_V")])[-tail:]
            self._count_commands(rows)
            if record.manifest["clock"] == "realtime":
                self._count_lags(rows)

    def _count_commands(self, rows: Rows) -> None:
        flags, n = rows.column("flags").astype(int), rows.shape.dgus
        expected = (flags & trace.EXPECTED) > 0
        self.expected[:n] += expected.sum(axis=0)
        self.late[:n] += ((flags & trace.LATE) > 0).sum(axis=0)
        age = np.arange(rows.tick, rows.end)[:, None] + 1 - rows.column("source").astype(int)
        self.oldest[:n] = np.maximum(self.oldest[:n], (age * expected).max(axis=0))
        values, counts = np.unique(age[expected], return_counts=True)
        self.ages.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))

        flags = flags[: self.record.rows - 1 - rows.tick]  # no time passes after the last row
        self.saturated[:n] += ((flags & trace.SATURATED) > 0).sum(axis=0)
        uncertified = (flags & trace.CERTIFIED) == 0
        self.uncertified[:n] += uncertified.sum(axis=0)
        for j in np.flatnonzero(uncertified.any(axis=0)):
            edges = np.flatnonzero(np.diff(uncertified[:, j], prepend=False, append=False))
            intervals = self.intervals[j]
            for start, end in (rows.tick + edges).reshape(-1, 2).tolist():
                if intervals and intervals[-1][1] == start:
                    intervals[-1][1] = end
                elif len(intervals) < MOST_INTERVALS:
                    intervals.append([start, end])

    def _count_lags(self, rows: Rows) -> None:
        interval = self.record.period / self.record.manifest["speed"]
        lag = np.maximum(rows.wall - np.arange(rows.tick, rows.end) * interval, 0.0)
        self.lags += np.histogram(lag, LAG_EDGES)[0]
        self.overruns += int((lag > interval).sum())
        self.worst_lag = max(self.worst_lag, float(lag.max()))
