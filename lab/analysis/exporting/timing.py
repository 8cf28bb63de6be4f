"""Which command was in force at each tick of a run, and what each DGU had heard from its peers."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.grid.timing import LOST, LateSpan, Span, Timing
from pnpgrid.plant.recording.journal import Gap, Joined
from pnpgrid.plant.recording.trace import AGE

_ON_TIME = 1  # ticks from a measurement until its command is in force
_ON_TIME_TO_PEER = 2  # ticks from a measurement until a peer reads the message that answers it


class _Arrivals:
    """Follows the newest message on one path. A message that never became the newest is lost."""

    def __init__(self) -> None:
        self._spans: list[LateSpan] = []
        self._next = 0  # the first message whose fate is not known yet

    def add(self, first_tick: int, newest: Array, usual_lag: int) -> None:
        """Take the newest message at each of some ticks. It is named by its tick, or is NaN."""
        is_new = np.diff(newest, prepend=-np.inf) != 0
        for row in np.flatnonzero(is_new & (newest >= self._next)).tolist():
            message = int(newest[row])
            late = first_tick + row - message - usual_lag
            self._extend(message, LOST)
            self._extend(message + 1, max(late, 0))

    def spans(self, ticks: int) -> tuple[LateSpan, ...]:
        """Return the messages that were not on time, in a run with so many ticks."""
        self._extend(ticks - _ON_TIME, LOST)
        return tuple(self._spans)

    def _extend(self, end: int, late: int) -> None:
        first, self._next = self._next, max(end, self._next)
        if first < end and late:
            if self._spans and self._spans[-1][1:] == (first, late):
                first, _, _ = self._spans.pop()
            self._spans.append((first, end, late))


def _missed_measurements(record: Record) -> dict[str, list[Span]]:
    """Return the measurements that each DGU's agents never saw."""
    joins: dict[str, Joined] = {}
    missed: dict[str, list[Span]] = defaultdict(list)
    for entry in record.entries:
        if isinstance(entry, Joined):
            joins[entry.dgu] = entry
        elif isinstance(entry, Gap):
            joined, spans = joins[entry.dgu], missed[entry.dgu]
            for start, end in entry.missed:
                first = max(start, joined.first, spans[-1][1] if spans else 0)
                # After a long gap an agent drops one more measurement, to confirm the jump.
                is_long = end - first >= max(2, round(joined.agent.max_age / record.period))
                is_confirmed = is_long and first > joined.first
                if first < (last := end - 1 if is_confirmed else end):
                    spans.append((first, last))
    return missed


def recorded_timings(record: Record) -> Iterator[Timing]:
    """Yield the timing of each DGU's commands, and of its messages to each peer."""
    paths: dict[tuple[str, str], _Arrivals] = defaultdict(_Arrivals)
    for network, rows, _ in record.all_stretches("reading the timing"):
        for dgu, sources in zip(network.dgus, rows.column("source").T, strict=True):
            paths[dgu.id, ""].add(rows.tick, sources, _ON_TIME)
        ticks = np.arange(rows.tick, rows.end)
        for (kind, receiver, _, sender), ages in zip(
            rows.signals, rows.signal_values.T, strict=True
        ):
            if kind == AGE:
                sent = np.where(np.isfinite(ages), ticks - np.round(ages / record.period), -1)
                paths[sender, receiver].add(rows.tick, sent, _ON_TIME_TO_PEER)
    missed = _missed_measurements(record)
    for (name, peer), arrivals in paths.items():
        unseen = () if peer else tuple(missed[name])
        yield Timing(name, peer, arrivals.spans(record.rows), unseen, max(record.rows - 1, 1))
