"""When each DGU of a recorded run was certified. The rules are those of plant/grid/."""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pnpgrid.agents.certificate import examine
from pnpgrid.agents.config import Gains
from pnpgrid.lab.analysis.reading.envelope import Envelope
from pnpgrid.lab.analysis.reading.record import Record, Stretch
from pnpgrid.plant.grid.certificate import Certificate, judge
from pnpgrid.plant.grid.events import Trip
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.tracking import CoverageTracker
from pnpgrid.plant.recording.journal import Joined, Left
from pnpgrid.plant.recording.trace import command_faults

from .phases import DWELL

MOST_INTERVALS = 1000  # listed for one DGU; its uncertified time also counts those beyond


class Control(NamedTuple):
    """What drives the converters at the end of a phase."""

    held: Mapping[str, float]  # V: the commands that stay as they are, by DGU
    integrating: frozenset[str]  # the DGUs whose law is known to reach the reference
    off: frozenset[str]  # the DGUs that have tripped, and have no new agent
    certified: frozenset[str]  # the DGUs whose island is certified


class Guarantee:
    """Follows the agents and their certificates through a run."""

    def __init__(self, record: Record) -> None:
        count = len(record.final.dgus)
        self.tracker = CoverageTracker(record.period)
        self.certificates: dict[str, Certificate] = {}  # of the agents that are alive, by DGU
        self.uncertified, self.saturated = np.zeros((2, count), int)  # ticks, for each DGU
        # For each DGU, the intervals in which it was uncertified, as [first tick, tick after].
        self.intervals: list[list[list[int]]] = [[] for _ in range(count)]
        self._record = record
        self._changes = deque(e for e in record.entries if isinstance(e, Joined | Left))
        self._integrating: dict[str, bool] = {}  # whether a DGU's latest agent has integral action
        self._off: set[str] = set()
        self._network: Network | None = None

    def add(self, stretch: Stretch, envelope: Envelope) -> None:
        """Take the next stretch. Call it for every stretch of the run, in order."""
        network, rows, events = stretch
        if self._follow_agents(rows.tick) or network is not self._network:
            self._network = network
            self.tracker.review(network, self.certificates)
        self._off |= {event.dgu for event in events if isinstance(event, Trip)}
        ticks = self._record.steps_in(rows)
        if not ticks:
            return  # no time passes after the last row
        lowest_V = envelope.low[:ticks, : len(network.nodes)]
        stale, saturated = command_faults(rows.column("flags")[:ticks])
        uncertified = self.tracker.observe(stale, saturated, rows.state[:ticks], lowest_V)
        self.saturated[: len(network.dgus)] += saturated.sum(axis=0)
        self.uncertified[: len(network.dgus)] += uncertified.sum(axis=0)
        for j in np.flatnonzero(uncertified.any(axis=0)):
            edges = np.flatnonzero(np.diff(uncertified[:, j], prepend=False, append=False))
            intervals = self.intervals[j]
            for start, end in (rows.tick + edges).reshape(-1, 2).tolist():
                if intervals and intervals[-1][1] == start:
                    intervals[-1][1] = end  # the interval goes on from the stretch before
                elif len(intervals) < MOST_INTERVALS:
                    intervals.append([start, end])

    def control(self, last: Stretch) -> Control:
        """Return what drives the converters at the end of the stretch that was added last."""
        network, rows, _ = last
        u = rows.column("u")[-1].tolist()
        age = self._record.period * (rows.end - rows.column("source")[-1])  # s
        stale, saturated = command_faults(rows.column("flags")[-1])
        held = {
            dgu: u[j]
            for j, dgu in enumerate(network.dgu_index)
            if dgu not in self.certificates or (stale[j] and age[j] > DWELL) or saturated[j]
        }
        # A second layer shifts the reference, so the voltage that such a DGU reaches is unknown.
        shifted = {dgu.id for dgu in network.dgus if dgu.sharing or dgu.layer}
        integrating = frozenset(dgu for dgu, known in self._integrating.items() if known) - shifted
        certified = frozenset(d for d in network.dgu_index if self.tracker.standing(d).certified)
        return Control(
            held=held, integrating=integrating, off=frozenset(self._off), certified=certified
        )

    def _follow_agents(self, tick: int) -> bool:
        """Note the agents that have joined or left by this tick, and tell whether any has."""
        record, changed = self._record, False
        while self._changes and self._changes[0].tick <= tick:
            entry, changed = self._changes.popleft(), True
            if isinstance(entry, Joined) and entry.dgu in record.final.dgu_index:
                dgu, join = record.final.dgu(entry.dgu), entry.agent
                self.certificates[dgu.id] = judge(join, dgu, record.experiment.sigma, examine)
                self._integrating[dgu.id] = bool(join.gains and Gains(*join.gains).k3 > 0)
                self._off.discard(dgu.id)
            else:
                self.certificates.pop(entry.dgu or "", None)
        return changed
