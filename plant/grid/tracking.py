"""Whether each DGU is certified, from tick to tick. The live plant and the report both track it.

coverage.py judges the network and the gains. An island that is covered there is still uncertified
while a command is too old, a bridge clips, a command saturates under the link test, a boost's
current is outside its range, or a voltage is below its floor. The island is judged again whenever
other DGUs are at a current limit, and whenever a battery's charge has moved by a step.

A black start begins below every floor. So a DGU's floor counts only once the DGU has reached its
reference, and a bus's floor once all DGUs of its island have. A floor counts sooner if the node has
a *setback*: its voltage rises past its load's v_min, and then falls back.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pnpgrid.bus.messages import PASSIVITY

from . import reasons
from .bridge import LIMITED
from .coverage import Certificates, Coverage, because, certified_currents, cover
from .network import Network
from .reasons import Reason
from .situations import Faults, Situation, rounded_socs, situations
from .state import Array, Places

Mask = NDArray[np.bool_]

REACHED = 0.999  # a DGU has reached its reference at this share of it
SETBACK = 0.02  # the fall that is a setback, as a share of the lowest reference
LINGER = 0.25  # s for which a dip or a saturation is still shown, so the status does not flicker
_MOST_CACHED = 256  # coverages of one island
_MOST_REASONS = 100  # different reasons that are counted for one topic


class CertifiedStatus(NamedTuple):
    """Whether a DGU's island is certified now."""

    certified: bool
    reason: str  # why the island is uncertified, or ""
    covered_by: str | None  # the test; None while uncertified
    proved: bool | None  # as in `Coverage`; None while uncertified
    floor_voltage: float | None  # V: the floor of this DGU's constant power, if it has one


@dataclass
class UncertifiedTime:
    """All the time that was uncertified for reasons of one topic."""

    reasons: Counter[Reason] = field(default_factory=Counter)  # ticks, for the first _MOST_REASONS
    causes: set[str] = field(default_factory=set)  # the ids of the nodes that caused it
    ticks: dict[str, int] = field(default_factory=dict)  # by id, for each DGU of those islands

    @property
    def longest(self) -> Reason:
        """The reason that held for the most ticks."""
        return max(self.reasons, key=self.reasons.__getitem__)


class _Violation(NamedTuple):
    """A condition that makes a covered island uncertified at some ticks."""

    mask: Mask  # true where it holds: a row for each tick, and a column for each of `nodes`
    nodes: list[str]
    reason: Callable[[Sequence[str]], Reason]  # makes the reason from the ids at fault
    lingers: bool  # the status shows it for LINGER after it has ended

    def reason_for(self, at_fault: Mask) -> Reason:
        """Return the reason that names those of `nodes` for which `at_fault` is true."""
        return self.reason([self.nodes[k] for k in np.flatnonzero(at_fault)])


class _RecentReason(NamedTuple):
    reason: Reason
    until: int  # the status shows the reason until this many ticks have been observed


class CoverageTracker:
    """Follows one run. Call `review` before the first `observe`."""

    def __init__(self, period: float) -> None:
        self.uncertified_times: dict[str, UncertifiedTime] = {}  # by topic
        self.coverages: list[Coverage] = []  # of each island
        self._linger_ticks = round(LINGER / period)
        self._network = Network(())
        self._reached: Mask = np.zeros(0, bool)  # whether each DGU has reached its reference
        self._highest: Array = np.zeros(0)  # each node's highest voltage so far
        self._set_back: Mask = np.zeros(0, bool)  # whether each node has had a setback
        self._without_agent: list[int] = []  # indices of DGUs
        self._passes_a_test: Mask = np.zeros(0, bool)  # whether each DGU's own gains do
        self._certificates: Certificates = {}
        self._cache: list[dict[Situation, Coverage]] = []  # for each island
        self._limited: dict[str, int] = {}  # the mode of each DGU at a limit, at the last tick
        self._socs: dict[str, float] = {}  # rounded, of each battery at the last tick
        self._tick = 0  # the next tick to be observed
        self._recent: dict[str, dict[str, _RecentReason]] = {}  # by DGU id, then by topic

    def review(self, network: Network, certificates: Certificates) -> None:
        """Judge each island again. Call this whenever the network or the agents have changed."""
        self._network, self._certificates = network, dict(certificates)
        self._cache = [{} for _ in network.islands]
        self.coverages = [
            self._coverage(k, self._last_situation(island))
            for k, island in enumerate(network.islands)
        ]
        self._without_agent = [j for dgu, j in network.dgu_index.items() if dgu not in certificates]
        self._passes_a_test = np.array(
            [dgu in certificates and bool(certificates[dgu].tests) for dgu in network.dgu_index]
        )
        new_dgus = len(network.dgus) - len(self._reached)
        new_nodes = len(network.nodes) - len(self._highest)
        self._reached = np.pad(self._reached, (0, new_dgus))
        self._highest = np.pad(self._highest, (0, new_nodes))
        self._set_back = np.pad(self._set_back, (0, new_nodes))

    def observe(self, faults: Faults, state: Array, lowest: Array, socs: Array) -> Mask:
        """Take in the next ticks, and return which DGUs are uncertified at each of them.

        Every array has a row for each tick. `state` is the grid's state at the tick, and `socs` has
        the state of charge of each of its batteries. `lowest` is each node's lowest known voltage
        from that tick to the next.
        """
        network = self._network
        V = state[:, : len(network.nodes)]
        reached = self._update_reached(state, faults, socs)
        set_back = self._update_setbacks(V, lowest)
        self._reset_dead_dgus(V[-1])
        # That flag is also set for want of a certificate.
        faults = faults._replace(stale=faults.stale & self._passes_a_test)
        disturbed = set(np.flatnonzero((faults.stale | faults.saturated).any(axis=0)).tolist())
        uncertified = np.zeros(faults.stale.shape, bool)
        charges = rounded_socs(network, socs)
        for k, (island, places) in enumerate(zip(network.islands, network.places, strict=True)):
            ids, columns = list(island.dgu_index), places.dgus
            is_calm = not (island.not_plain or disturbed.intersection(columns))
            spans = [(slice(0, len(V)), Situation())]
            if not is_calm:
                own = faults.part((slice(None), columns))
                spans = situations(island, own, charges[:, columns])
            for rows, situation in spans:
                covered = self.coverages[k] = self._coverage(k, situation)
                for reason in covered.reasons:
                    uncertified[rows, columns] = True
                    self._count(reason, ids, ticks=rows.stop - rows.start)
                # Each cause is counted on its own, also while another one holds.
                found = []
                if not is_calm:
                    I = state[rows, network.shape.I][:, columns]
                    found += self._of_commands(island, covered, own.part(rows), I)
                if covered.floors:
                    arrays = reached[rows], set_back[rows], lowest[rows]
                    found.append(_dips_below_floors(island, places, covered, *arrays))
                for violation in found:
                    uncertified[rows, columns] |= self._record(violation, ids, rows.start)[:, None]
        for j in network.not_plain:
            name = network.dgus[j].id
            self._limited[name] = int(faults.modes[-1, j]) & LIMITED
            self._socs[name] = float(charges[-1, j])
        self._tick += len(V)
        return uncertified

    def _last_situation(self, island: Network) -> Situation:
        """Return an island's situation as far as the last tick tells it."""
        dgus = [island.dgus[j] for j in island.not_plain]
        return Situation(
            limited=tuple((dgu.id, mode) for dgu in dgus if (mode := self._limited.get(dgu.id))),
            socs=tuple(self._socs.get(dgu.id, dgu.soc) for dgu in dgus if dgu.soc is not None),
        )

    def _coverage(self, number: int, situation: Situation) -> Coverage:
        """Return the coverage of one of the islands."""
        cache = self._cache[number]
        if situation not in cache:
            if len(cache) > _MOST_CACHED:
                cache.clear()
            island = self._network.islands[number].with_charges(situation.socs)
            limited, saturated = dict(situation.limited), situation.saturated
            cache[situation] = cover(island, self._certificates, None, limited, saturated=saturated)
        return cache[situation]

    def _of_commands(
        self, island: Network, covered: Coverage, faults: Faults, I: Array
    ) -> list[_Violation]:
        """Return when an island's commands and currents are outside what covers it."""
        ids, saturated = list(island.dgu_index), faults.clipped
        if covered.test != PASSIVITY:
            saturated = saturated | faults.saturated
        low, high = certified_currents(island, self._certificates)
        beyond = ((low > I) | (high < I)) & ~faults.clipped
        return [
            _Violation(faults.stale, ids, reasons.held, lingers=False),
            _Violation(saturated, ids, reasons.saturated, lingers=True),
            _Violation(beyond, ids, reasons.beyond_range, lingers=True),
        ]

    def reasons_of(self, dgu: str) -> list[Reason]:
        """Return why a DGU's island is uncertified after the last tick that was observed."""
        covered, recent = self.coverages[self._network.island_of[dgu]], self._recent.get(dgu, {})
        lasting = (item.reason for item in recent.values() if item.until >= self._tick)
        return [*covered.reasons, *lasting]

    def standing(self, dgu: str) -> CertifiedStatus:
        """Return whether a DGU's island is certified after the last tick that was observed."""
        covered = self.coverages[self._network.island_of[dgu]]
        floor = covered.floors.get(dgu)
        in_force = self.reasons_of(dgu)
        return CertifiedStatus(
            certified=not in_force,
            reason=because(in_force) if in_force else "",
            covered_by=None if in_force else covered.test,
            proved=None if in_force else covered.proved,
            floor_voltage=floor,
        )

    def _update_reached(self, state: Array, faults: Faults, socs: Array) -> Mask:
        """Return, for each tick and DGU, whether it has reached its reference or a limit yet."""
        network = self._network
        regulated = state[:, network.shape.V]  # what the law controls: V + droop I
        droops = [dgu.droop_per_ampere for dgu in network.dgus]
        if any(droops):
            regulated = regulated + state[:, network.shape.I] * droops
        near = regulated >= [REACHED * dgu.setpoint for dgu in network.dgus]
        for k, j in enumerate(network.batteries):  # its charge moves its reference
            dgu = network.dgus[j]
            if (battery := dgu.hardware.battery) and battery.soc_droop:
                moved = battery.soc_droop * (socs[:, k] - (dgu.soc or 0.0))
                near[:, j] = regulated[:, j] >= REACHED * (dgu.setpoint + moved)
        if network.not_plain:
            near |= (faults.modes & LIMITED) > 0
        reached: Mask = np.logical_or.accumulate(near, axis=0) | self._reached
        self._reached = reached[-1].copy()
        return reached

    def _update_setbacks(self, V: Array, lowest: Array) -> Mask:
        """Return, for each tick and node, whether the node has had a setback by then."""
        network = self._network
        highest = np.maximum(np.maximum.accumulate(V, axis=0), self._highest)
        self._highest = highest[-1].copy()
        if not any(load.draws_power for load in network.loads):
            return np.zeros(V.shape, bool)
        fall = SETBACK * min(dgu.vref for dgu in network.dgus)
        v_min = [load.v_min or np.inf for load in network.loads]
        fallen = (highest > v_min) & (highest - lowest > fall)
        set_back: Mask = np.logical_or.accumulate(fallen, axis=0) | self._set_back
        self._set_back = set_back[-1].copy()
        return set_back

    def _reset_dead_dgus(self, V: Array) -> None:
        """Treat a DGU as not yet started if it has no agent and is down to half its reference."""
        for j in self._without_agent:
            node = self._network.shape.buses + j
            if V[node] <= self._network.dgus[j].vref / 2:
                self._reached[j] = False
                self._set_back[node] = False
                self._highest[node] = 0.0

    def _record(self, violation: _Violation, ids: list[str], first_row: int) -> Mask:
        """Count a violation in the island of the DGUs `ids`. Return the ticks at which it holds."""
        ticks = np.asarray(violation.mask.any(axis=1))
        if ticks.any():
            ever_at_fault = np.asarray(violation.mask.any(axis=0))
            self._count(violation.reason_for(ever_at_fault), ids, ticks=int(ticks.sum()))
            last = int(np.flatnonzero(ticks)[-1])
            linger = self._linger_ticks if violation.lingers else 0
            reason = violation.reason_for(violation.mask[last])
            recent = _RecentReason(reason, until=self._tick + first_row + last + 1 + linger)
            for dgu in ids:
                self._recent.setdefault(dgu, {})[reason.topic] = recent
        return ticks

    def _count(self, reason: Reason, ids: list[str], ticks: int) -> None:
        """Add uncertified ticks for the DGUs `ids` to the total of the reason's topic."""
        total = self.uncertified_times.setdefault(reason.topic, UncertifiedTime())
        if len(total.reasons) < _MOST_REASONS or reason in total.reasons:
            total.reasons[reason] += ticks
        total.causes.update(reason.nodes)
        for dgu in ids:
            total.ticks[dgu] = total.ticks.get(dgu, 0) + ticks


def _dips_below_floors(
    island: Network,
    places: Places,
    covered: Coverage,
    reached: Mask,
    set_back: Mask,
    lowest: Array,
) -> _Violation:
    """Return when each node of an island is below a floor that counts.

    The arrays have a column for each DGU or node of the whole network.
    """
    reached_here = reached[:, places.dgus]
    mask = np.zeros((len(lowest), len(covered.floors)), bool)
    for k, (node, floor) in enumerate(covered.floors.items()):
        if node in island.dgu_index:
            started = reached_here[:, island.dgu_index[node]]
        else:
            started = np.asarray(reached_here.all(axis=1))
        column = places.nodes[island.node_index[node]]
        mask[:, k] = (started | set_back[:, column]) & (lowest[:, column] < floor)
    reason = partial(reasons.below_floor, floors=covered.floors)
    return _Violation(mask, list(covered.floors), reason, lingers=True)
