"""Whether the running grid is certified. It feeds a tracker, and warns when an island is not."""

from collections import deque
from concurrent.futures import Executor

import numpy as np

from .grid.coverage import (
    Certificates,
    CertifiedPower,
    because,
    certified_powers,
    uncertified_sentence,
)
from .grid.network import Network
from .grid.state import Array
from .grid.tracking import CertifiedStatus, CoverageTracker
from .live_grid import LiveGrid
from .recording.journal import COVERAGE, Journal, Warned
from .recording.trace import command_faults
from .roster import Roster

_BATCH = 64  # ticks that the tracker takes at once, unless someone asks sooner


def _certified_powers(network: Network, certificates: Certificates) -> dict[str, CertifiedPower]:
    islands = (certified_powers(island, certificates) for island in network.islands)
    return {dgu: power for powers in islands for dgu, power in powers.items()}


class Certification:
    """Follows the grid tick by tick, and says for each DGU whether its island is certified."""

    def __init__(
        self,
        grid: LiveGrid,
        roster: Roster,
        journal: Journal,
        period: float,
        worker: Executor | None,
    ) -> None:
        self._grid = grid
        self._roster = roster
        self._journal = journal
        self._worker = worker
        self._tracker = CoverageTracker(period)
        self._network: Network | None = None  # as last reviewed
        self._version = -1  # of the roster, likewise
        self._prepared: deque[object] = deque(maxlen=4)
        self._flags: list[list[int]] = []
        self._states: list[Array] = []
        self._unannounced = False
        # In real time the work must come in small pieces.
        self._batch = _BATCH if worker else 4 * _BATCH

    def observe(self, flags: list[int]) -> None:
        """Take one tick, once its events have happened and its commands are chosen."""
        grid = self._grid
        if grid.network is not self._network or self._roster.version != self._version:
            self._review()
        if self._unannounced:
            self._announce()
        self._flags.append(flags)
        self._states.append(grid.state)
        if len(self._flags) >= self._batch:
            self._catch_up()

    def statuses(self) -> dict[str, CertifiedStatus]:
        """Return for each DGU whether it is certified now, and why not."""
        self._review()
        self._catch_up()
        return {dgu: self._tracker.standing(dgu) for dgu in self._grid.network.dgu_index}

    def certified_powers(self) -> dict[str, CertifiedPower]:
        """Return for each DGU how much constant power its certificate covers."""
        return _certified_powers(self._grid.network, self._roster.certificates())

    def prepare(self, network: Network) -> None:
        """In real time, compute a network's certified powers on another thread. They are cached."""
        key = self._roster.version, network.live_lines
        if self._worker and key not in self._prepared:
            self._prepared.append(key)
            certificates = self._roster.certificates()
            self._worker.submit(_certified_powers, network, certificates)

    def _review(self) -> None:
        """Tell the tracker if the network or an agent has changed."""
        network, version = self._grid.network, self._roster.version
        if network is not self._network or version != self._version:
            self._catch_up()
            self._network, self._version, self._unannounced = network, version, True
            self._tracker.review(network, self._roster.certificates())

    def _catch_up(self) -> None:
        """Give the tracker the ticks that have been collected."""
        if self._flags and self._network:
            states = np.array(self._states)
            V = states[:, : len(self._network.nodes)]
            self._tracker.observe(*command_faults(np.array(self._flags)), states, V)
            self._flags, self._states = [], []

    def _announce(self) -> None:
        """Warn of each island that is not certified."""
        self._unannounced = False
        for island, covered in zip(
            self._grid.network.islands, self._tracker.coverages, strict=True
        ):
            if covered.reasons:  # once, however often a load profile takes it in and out
                text = uncertified_sentence(island.dgu_index, because(covered.reasons))
                key = list(island.dgu_index), [(r.topic, sorted(r.nodes)) for r in covered.reasons]
                causes = (*covered.reasons[0].nodes, *island.dgu_index)
                dgu = next(node for node in causes if node in island.dgu_index)
                self._journal.once(Warned(text, dgu=dgu, topic=COVERAGE), str(hash(str(key))))
