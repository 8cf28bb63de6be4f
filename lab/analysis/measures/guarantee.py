"""When each DGU of a recorded run was certified, and when a load had no supply.

The rules are those of plant/grid/.
"""

from collections import deque
from itertools import compress
from typing import NamedTuple

import numpy as np

from pnpgrid.agents.config import Gains
from pnpgrid.agents.examination import examine
from pnpgrid.bus.messages import Join
from pnpgrid.lab.analysis.reading.envelope import Envelope
from pnpgrid.lab.analysis.reading.record import Record, Stretch
from pnpgrid.plant.grid.bridge import CLIPPED, LIMITED
from pnpgrid.plant.grid.certificate import Certificate, judge
from pnpgrid.plant.grid.condition import Condition, is_starved, unserved_nodes
from pnpgrid.plant.grid.coverage import Certificates
from pnpgrid.plant.grid.events import Trip
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.tracking import CoverageTracker
from pnpgrid.plant.recording.journal import Joined, Left
from pnpgrid.plant.recording.trace import EXPECTED, HELD, Rows, command_faults

MOST_INTERVALS = 1000  # listed for one DGU; its uncertified time also counts those beyond


class Control(NamedTuple):
    """What drives the converters at the end of a phase."""

    condition: Condition
    certificates: Certificates  # of the agents that are alive
    integrating: frozenset[str]  # the DGUs whose law is known to reach the reference
    tripped: frozenset[str]  # the DGUs that have tripped, and have no new agent


class Guarantee:
    """Follows the agents and their certificates through a run."""

    def __init__(self, record: Record) -> None:
        count = len(record.final.dgus)
        self.tracker = CoverageTracker(record.period)
        self.certificates: dict[str, Certificate] = {}  # of the agents that are alive, by DGU
        self.uncertified, self.saturated = np.zeros((2, count), int)  # ticks, for each DGU
        # For each DGU, the intervals in which it was uncertified, as [first tick, tick after].
        self.intervals: list[list[list[int]]] = [[] for _ in range(count)]
        self.unserved_ticks = 0  # in which any load had no supply
        self.ever_unserved: dict[str, None] = {}  # the ids of those nodes, in order of time
        self._record = record
        self._changes = deque(e for e in record.entries if isinstance(e, Joined | Left))
        self._joins: dict[str, Join] = {}  # of the agents that are alive, by DGU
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
        self._count_unserved(network, rows, ticks)
        lowest_V = envelope.low[:ticks, : len(network.nodes)]
        faults, socs = command_faults(rows.column("flags")[:ticks]), rows.socs(network)[:ticks]
        uncertified = self.tracker.observe(faults, rows.state[:ticks], lowest_V, socs)
        self.saturated[: len(network.dgus)] += (faults.saturated | faults.clipped).sum(axis=0)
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
        record, u, flags = self._record, rows.column("u")[-1].tolist(), rows.column("flags")[-1]
        ages = (record.period * (rows.end - rows.column("source")[-1])).tolist()  # s
        network = network.with_charges(rows.some([-1]).socs(network)[0].tolist())
        _, at_limit, modes = command_faults(flags)
        held, saturated, starved = {}, set(), set()
        for j, dgu in enumerate(network.dgus):
            join = self._joins.get(dgu.id)
            if (
                join
                and int(flags[j]) & EXPECTED
                and is_starved(dgu, ages[j], join.max_age, record.period, record.time(rows.end))
            ):
                starved.add(dgu.id)
            elif join and at_limit[j]:
                saturated.add(dgu.id)
            if not join or dgu.id in starved or dgu.id in saturated:
                held[dgu.id] = u[j]
            elif modes[j] == CLIPPED:
                saturated.add(dgu.id)
        limited = {
            network.dgus[j].id: int(modes[j]) & LIMITED for j in np.flatnonzero(modes & LIMITED)
        }
        condition = Condition(
            network=network,
            period=record.period,
            state=rows.state[-1],
            joins=dict(self._joins),
            held=held,
            saturated=saturated,
            limited=limited,
            starved=starved,
            certified={dgu for dgu in network.dgu_index if self.tracker.standing(dgu).certified},
        )
        # A second layer shifts the reference, so such a DGU need not reach it.
        shifted = {dgu.id for dgu in network.dgus if dgu.sharing or dgu.layer}
        integrating = {
            dgu for dgu, join in self._joins.items() if join.gains and Gains(*join.gains).k3 > 0
        }
        return Control(
            condition,
            certificates=dict(self.certificates),
            integrating=frozenset(integrating - shifted),
            tripped=frozenset(self._off),
        )

    def _count_unserved(self, network: Network, rows: Rows, ticks: int) -> None:
        """Count the ticks in which a load has no supply.

        A DGU gives nothing while it holds 0 V, without an agent or past its age limit.
        """
        has_no_agent = np.array([dgu not in self._joins for dgu in network.dgu_index])
        is_held = (rows.column("flags")[:ticks].astype(int) & HELD) > 0
        off = (rows.column("u")[:ticks] == 0) & (is_held | has_no_agent)
        patterns, counts = (
            (off[:1], [ticks]) if not off.any() else np.unique(off, axis=0, return_counts=True)
        )
        for pattern, count in zip(patterns, counts, strict=True):
            if nodes := unserved_nodes(network, set(compress(network.dgu_index, pattern))):
                self.unserved_ticks += int(count)
                self.ever_unserved.update(dict.fromkeys(nodes))

    def _follow_agents(self, tick: int) -> bool:
        """Note the agents that have joined or left by this tick, and tell whether any has."""
        record, changed = self._record, False
        while self._changes and self._changes[0].tick <= tick:
            entry, changed = self._changes.popleft(), True
            if isinstance(entry, Joined) and entry.dgu in record.final.dgu_index:
                dgu, join = record.final.dgu(entry.dgu), entry.agent
                self.certificates[dgu.id] = judge(join, dgu, record.experiment.sigma, examine)
                self._joins[dgu.id] = join
                self._off.discard(dgu.id)
            else:
                self.certificates.pop(entry.dgu or "", None)
                self._joins.pop(entry.dgu or "", None)
        return changed
