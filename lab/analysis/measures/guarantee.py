"""When each DGU of a recorded run was certified. The answers are those of plant/grid/."""

from collections import deque

import numpy as np

from pnpgrid.agents.certificate import examine
from pnpgrid.lab.analysis.reading.envelope import Envelope
from pnpgrid.lab.analysis.reading.record import Record, Stretch
from pnpgrid.plant.grid.certificate import Certificate, judge
from pnpgrid.plant.grid.events import Trip
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.tracking import CoverageTracker
from pnpgrid.plant.recording.journal import Joined, Left
from pnpgrid.plant.recording.trace import SATURATED, command_faults

from .phases import DWELL, Control

MOST_INTERVALS = 1000  # listed for one DGU; their total time is always whole


class Guarantee:
    def __init__(self, record: Record) -> None:
        count = len(record.final.dgus)
        self.tracker = CoverageTracker(record.period)
        self.certificates: dict[str, Certificate] = {}  # of the agents that are alive
        self.uncertified, self.saturated = np.zeros((2, count), int)  # ticks
        self.intervals: list[list[list[int]]] = [[] for _ in range(count)]  # uncertified
        self._record = record
        self._changes = deque(e for e in record.entries if isinstance(e, Joined | Left))
        self._integrating: dict[str, bool] = {}
        self._off: set[str] = set()
        self._network: Network | None = None

    def add(self, stretch: Stretch, envelope: Envelope) -> None:
        """Give it every stretch of the run, in order."""
        network, rows, events = stretch
        if self._follow_agents(rows.tick) or network is not self._network:
            self._network = network
            self.tracker.review(network, self.certificates)
        self._off |= {event.dgu for event in events if isinstance(event, Trip)}
        if not (ticks := self._record.steps_in(rows)):
            return  # no time passes after the last row
        nodes = np.s_[:ticks, : len(network.nodes)]
        stale, saturated = command_faults(rows.column("flags")[:ticks])
        uncertified = self.tracker.observe(
            stale, saturated, rows.state[:ticks], envelope.low[nodes]
        )
        self.saturated[: len(network.dgus)] += saturated.sum(axis=0)
        self.uncertified[: len(network.dgus)] += uncertified.sum(axis=0)
        for j in np.flatnonzero(uncertified.any(axis=0)):
            edges = np.flatnonzero(np.diff(uncertified[:, j], prepend=False, append=False))
            intervals = self.intervals[j]
            for start, end in (rows.tick + edges).reshape(-1, 2).tolist():
                if intervals and intervals[-1][1] == start:
                    intervals[-1][1] = end
                elif len(intervals) < MOST_INTERVALS:
                    intervals.append([start, end])

    def control(self, last: Stretch) -> Control:
        """What drives the converters at the end of the stretch that was added last."""
        network, rows, _ = last
        u, source, flags = (rows.column(name)[-1].tolist() for name in ("u", "source", "flags"))
        stuck = self._record.experiment.period * (rows.end - np.array(source)) > DWELL
        stale = command_faults(np.array(flags))[0]
        held = {
            dgu: u[j]
            for j, dgu in enumerate(network.dgu_index)
            if dgu not in self.certificates or (stuck[j] and stale[j]) or int(flags[j]) & SATURATED
        }
        shifted = {dgu.id for dgu in network.dgus if dgu.sharing or dgu.layer}
        integrating = frozenset(dgu for dgu, known in self._integrating.items() if known) - shifted
        certified = frozenset(d for d in network.dgu_index if self.tracker.standing(d).certified)
        return Control(held, integrating, frozenset(self._off), certified)

    def _follow_agents(self, tick: int) -> bool:
        record, changed = self._record, False
        while self._changes and self._changes[0].tick <= tick:
            entry, changed = self._changes.popleft(), True
            if isinstance(entry, Joined) and entry.dgu in record.final.dgu_index:
                dgu, join = record.final.dgu(entry.dgu), entry.agent
                self.certificates[dgu.id] = judge(join, dgu, record.experiment.sigma, examine)
                self._integrating[dgu.id] = bool(join.gains and join.gains[2] > 0)
                self._off.discard(dgu.id)
            else:
                self.certificates.pop(entry.dgu or "", None)
        return changed
