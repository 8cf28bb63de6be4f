"""Coverage from tick to tick. The live plant and the report each run one of these trackers."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import coverage
from .coverage import Certificates, Coverage, Reason
from .network import Network
from .state import Array, Places

Truths = NDArray[np.bool_]

REACHED = 0.999  # of its reference: from then on a DGU's floor counts
SETBACK = 0.02  # of its reference: a fall on the way up, after which it counts too
LINGER = 0.25  # s for which a dip or a saturation is remembered, or a swing would flicker green
_MOST_REASONS = 100


class CertifiedStatus(NamedTuple):
    """Whether a DGU's island is certified now."""

    certified: bool
    reason: str
    covered_by: str | None
    proved: bool | None
    floor_voltage: float | None  # of its own constant power


@dataclass
class UncertifiedTime:
    """All the time for which reasons of one topic have held."""

    reasons: Counter[Reason] = field(default_factory=Counter)  # the ticks of the first few
    causes: set[str] = field(default_factory=set)  # the nodes that caused it
    ticks: dict[str, int] = field(default_factory=dict)  # for each DGU whose island it concerned

    @property
    def longest(self) -> Reason:
        return self.reasons.most_common(1)[0][0]


class _Passing(NamedTuple):
    """A breach that comes and goes: for each tick and each of `names`, whether it holds."""

    mask: Truths
    names: list[str]
    reason: Callable[[Sequence[str]], Reason]
    lingers: bool


class CoverageTracker:
    def __init__(self, period: float) -> None:
        self.uncertified_times: dict[str, UncertifiedTime] = {}  # by topic
        self.coverages: list[Coverage] = []  # of each island
        self._linger = round(LINGER / period)
        self._network = Network(())
        self._reached: Truths = np.zeros(0, bool)  # for each DGU
        self._highest: Array = np.zeros(0)  # for each node, on its way up
        self._set_back: Truths = np.zeros(0, bool)
        self._absent: list[int] = []  # the DGUs that have no agent
        self._tick = 0  # the next to be observed
        self._recent: dict[str, dict[str, tuple[int, Reason]]] = {}  # by DGU and topic: until when

    def review(self, network: Network, certificates: Certificates) -> None:
        """Call it whenever the network or the agents have changed."""
        self._network = network
        self.coverages = [coverage.cover(island, certificates) for island in network.islands]
        self._absent = [j for dgu, j in network.dgu_index.items() if dgu not in certificates]
        self._reached = np.pad(self._reached, (0, len(network.dgus) - len(self._reached)))
        added = 0, len(network.nodes) - len(self._highest)
        self._highest, self._set_back = np.pad(self._highest, added), np.pad(self._set_back, added)

    def observe(self, stale: Truths, saturated: Truths, state: Array, lowest: Array) -> Truths:
        """Take the next ticks, a row for each, and say which DGUs are uncertified in them.

        For each DGU, `stale` says that its command is past its age limit. `state` is that at
        the tick, and `lowest` the least voltage of each node that is known of until the next.
        """
        network, V = self._network, state[:, : len(self._network.nodes)]
        level = V[:, network.shape.V]
        if any(droops := [dgu.droop for dgu in network.dgus]):
            level = level + state[:, network.shape.I] * droops
        near = level >= [REACHED * dgu.setpoint for dgu in network.dgus]
        reached = np.logical_or.accumulate(near, axis=0) | self._reached
        self._reached = reached[-1].copy()
        set_back = self._note_setbacks(V, lowest)
        for j in self._absent:  # one that has gone down without its agent must come up afresh
            if V[-1, node := network.shape.buses + j] <= network.dgus[j].vref / 2:
                self._reached[j], self._set_back[node], self._highest[node] = False, False, 0.0
        disturbed = set(np.flatnonzero((stale | saturated).any(axis=0)).tolist())
        uncertified = np.zeros(stale.shape, bool)
        for island, places, covered in zip(
            network.islands, network.places, self.coverages, strict=True
        ):
            ids, at = list(island.dgu_index), places.dgus
            if covered.reasons:
                uncertified[:, at] = True
                for reason in covered.reasons:
                    self._count(reason, ids, len(V))
            elif covered.floors or disturbed.intersection(at):
                for breach in (
                    _Passing(stale[:, at], ids, coverage.held, False),
                    _Passing(saturated[:, at], ids, coverage.saturated, True),
                    _dips(island, places, covered, reached, set_back, lowest),
                ):
                    uncertified[:, at] |= self._note(breach, ids)[:, None]
        self._tick += len(V)
        return uncertified

    def standing(self, dgu: str) -> CertifiedStatus:
        covered = self.coverages[self._network.island_of[dgu]]
        recent = [r for until, r in self._recent.get(dgu, {}).values() if until >= self._tick]
        if reasons := covered.reasons or recent:
            return CertifiedStatus(
                False, coverage.because(reasons), None, None, covered.floors.get(dgu)
            )
        return CertifiedStatus(True, "", covered.test, covered.proved, covered.floors.get(dgu))

    def _note_setbacks(self, V: Array, lowest: Array) -> Truths:
        """Whether each node has fallen back from where its constant power had set in."""
        network = self._network
        highest = np.maximum(np.maximum.accumulate(V, axis=0), self._highest)
        self._highest = highest[-1].copy()
        if not any(covered.floors for covered in self.coverages):
            return np.zeros(V.shape, bool)
        fall = SETBACK * min(dgu.vref for dgu in network.dgus)
        knees = [load.v_min or np.inf for load in network.loads]
        fallen = (highest > knees) & (highest - lowest > fall)
        set_back: Truths = np.logical_or.accumulate(fallen, axis=0) | self._set_back
        self._set_back = set_back[-1].copy()
        return set_back

    def _note(self, breach: _Passing, ids: list[str]) -> Truths:
        when = np.asarray(breach.mask.any(axis=1))
        if when.any():
            last = int(np.flatnonzero(when)[-1])
            ever, latest = (
                breach.reason([breach.names[k] for k in np.flatnonzero(row)])
                for row in (breach.mask.any(axis=0), breach.mask[last])
            )
            self._count(ever, ids, int(when.sum()))
            until = self._tick + last + 1 + self._linger * breach.lingers
            for dgu in ids:
                self._recent.setdefault(dgu, {})[latest.topic] = until, latest
        return when

    def _count(self, reason: Reason, ids: list[str], ticks: int) -> None:
        spell = self.uncertified_times.setdefault(reason.topic, UncertifiedTime())
        if len(spell.reasons) < _MOST_REASONS or reason in spell.reasons:
            spell.reasons[reason] += ticks
        spell.causes.update(reason.nodes)
        for dgu in ids:
            spell.ticks[dgu] = spell.ticks.get(dgu, 0) + ticks


def _dips(
    island: Network,
    places: Places,
    covered: Coverage,
    reached: Truths,
    set_back: Truths,
    lowest: Array,
) -> _Passing:
    """A DGU's floor counts once it has reached its reference, and a bus's once all of them have.

    Either counts sooner if the node's climb has been set back.
    """
    names, own = list(covered.floors), reached[:, places.dgus]
    mask = np.zeros((len(lowest), len(names)), bool)
    for k, (node, floor) in enumerate(covered.floors.items()):
        counts = own[:, island.dgu_index[node]] if node in island.dgu_index else own.all(axis=1)
        at = places.nodes[island.node_index[node]]
        mask[:, k] = (counts | set_back[:, at]) & (lowest[:, at] < floor)
    return _Passing(mask, names, partial(coverage.below_floor, floors=covered.floors), True)
