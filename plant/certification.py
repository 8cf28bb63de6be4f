"""Whether the running grid is certified, and its verdict for `status`.

A tick only collects what it saw. In real time, two other threads do all the work: one follows the
ticks with a tracker, and one does the slow analysis. On the other clocks, the caller does it.
"""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future
from contextlib import suppress
from queue import SimpleQueue
from typing import NamedTuple, TypeVar

import numpy as np

from .assessment import Assessment, Assessor, Reasons, Snapshot, quick_assessment
from .backend import Meter
from .grid.condition import Model
from .grid.coverage import Certificates, because, uncertified_sentence
from .grid.energy import EnergyBalance, SourceEnergy
from .grid.network import Network
from .grid.state import Array
from .grid.tracking import CertifiedStatus, CoverageTracker
from .live_grid import LiveGrid
from .recording.journal import COVERAGE, Journal, Warned
from .recording.trace import command_faults
from .roster import Roster
from .sampled_ledger import SampledLedger

_BATCH = 64  # ticks that the tracker takes at once, unless someone asks sooner
_VALUES_IN_BATCH = 40_000  # of the state, off the clock
_PATIENCE = 0.5  # s for which a status waits for the slow analysis
_LONGEST_BACKLOG = 5.0  # s; a change of the grid that is older is not judged, to catch up

_Result = TypeVar("_Result")


class Workers(NamedTuple):
    """The threads that keep work off the tick. Each executor has one thread."""

    tracking: Executor
    analysis: Executor


class Verdict(NamedTuple):
    """What a status says beyond the measured values."""

    statuses: dict[str, CertifiedStatus]  # by DGU id
    uncertified_ticks: dict[str, int]  # so far, by DGU id
    assessment: Assessment
    sources: list[SourceEnergy]  # so far, of each DGU
    energy: EnergyBalance


class _Batch(NamedTuple):
    """Consecutive ticks with the same network and the same agents."""

    network: Network
    certificates: Certificates
    flags: list[list[int]]
    states: list[Array]
    commands: list[list[float]]
    meters: list[Mapping[int, Meter]]
    lowest: dict[int, Array]  # by row: each node's lowest voltage in the tick, where it is known
    submitted: float = 0.0  # s, on the monotonic clock


class Certification:
    """Follows the grid tick by tick, and says for each DGU whether its island is certified."""

    def __init__(
        self,
        grid: LiveGrid,
        roster: Roster,
        journal: Journal,
        period: float,
        model: Model,
        workers: Workers | None,
    ) -> None:
        self._grid = grid
        self._roster = roster
        self._journal = journal
        self._workers = workers
        self._batch = _Batch(Network(()), {}, [], [], [], [], {})  # being collected
        self._version = -1  # of the roster, for that batch
        self._batch_size = _BATCH
        if not workers:  # no tick waits, and a longer batch is cheaper
            self._batch_size = max(4 * _BATCH, _VALUES_IN_BATCH // len(grid.state))
        self._has_ticked = False
        # Filled by the tracking thread, for the tick's thread:
        self._warnings: SimpleQueue[tuple[Warned, str] | Exception] = SimpleQueue()
        self._latest: dict[str, CertifiedStatus] = {}
        # Used only by the tracking thread:
        self._tracker = CoverageTracker(period)
        self._newest = self._batch  # the last batch that was handed over
        self._reviewed: _Batch | None = None
        self._announced: _Batch | None = None
        self._uncertified_ticks = np.zeros(0, int)
        self._ledger = SampledLedger(grid.network, grid.state, period)
        self._assessor = Assessor(model)
        self._analysis: Future[Assessment] | None = None

    def observe(self, flags: list[int], commands: list[float], lowest: Array | None) -> None:
        """Take one tick, once its commands are chosen. `lowest` is as in the backend's `Step`."""
        changed = self._follow_changes()
        batch = self._batch
        if lowest is not None:
            batch.lowest[len(batch.flags)] = lowest
        batch.flags.append(flags)
        batch.states.append(self._grid.state)
        batch.commands.append(commands)
        batch.meters.append(self._grid.meters)
        if changed or not self._has_ticked or len(batch.flags) >= self._batch_size:
            self._has_ticked = True
            self._hand_over()
        while not self._warnings.empty():
            item = self._warnings.get()
            if isinstance(item, Exception):
                raise item
            self._journal.once(*item)

    def begin(self) -> None:
        """Judge the first network now, so that the first ticks have an answer."""
        self._follow_changes()
        self._hand_over()
        self._run(self._publish).result()

    def statuses(self) -> dict[str, CertifiedStatus]:
        """Return for each DGU whether it is certified. In real time that may be a little old."""
        self._follow_changes()
        self._hand_over()
        self._run(self._publish)
        return self._latest

    def with_verdict(
        self, snapshot: Snapshot, use: Callable[[Verdict], _Result]
    ) -> Future[_Result]:
        """Call `use` with the present verdict. In real time another thread does so."""
        self._follow_changes()
        self._hand_over()
        return self._run(lambda: use(self._verdict(snapshot)))

    def _follow_changes(self) -> bool:
        """Begin a new batch if the network or an agent has changed. Tell whether any has."""
        network, version = self._grid.network, self._roster.version
        if network is self._batch.network and version == self._version:
            return False
        if self._batch.flags:
            self._hand_over()
        certificates = self._batch.certificates
        if version != self._version:
            certificates = self._roster.certificates()
        self._batch, self._version = _Batch(network, certificates, [], [], [], [], {}), version
        return True

    def _hand_over(self) -> None:
        batch = self._batch._replace(submitted=time.monotonic())
        self._batch = batch._replace(flags=[], states=[], commands=[], meters=[], lowest={})
        self._run(lambda: self._track(batch))

    def _run(self, job: Callable[[], _Result]) -> Future[_Result]:
        if self._workers:
            future = self._workers.tracking.submit(job)
            future.add_done_callback(self._pass_on_error)
            return future
        future = Future()
        future.set_result(job())
        return future

    def _pass_on_error(self, future: Future[_Result]) -> None:
        if not future.cancelled() and isinstance(error := future.exception(), Exception):
            self._warnings.put(error)

    # The methods below run on the tracking thread.

    def _track(self, batch: _Batch) -> None:
        network = batch.network
        new_dgus = len(network.dgus) - len(self._uncertified_ticks)
        self._uncertified_ticks = np.pad(self._uncertified_ticks, (0, new_dgus))
        self._newest = batch
        if batch.flags:
            states = np.concatenate(batch.states).reshape(len(batch.flags), -1)
            self._ledger.add_samples(network, states, batch.commands, batch.meters)
        is_behind = self._workers and time.monotonic() - batch.submitted > _LONGEST_BACKLOG
        if is_behind and not _same_grid(batch, self._reviewed):
            self._uncertified_ticks += len(batch.flags)  # what is not judged is not certified
            return
        self._review(batch)
        if batch.flags:
            if not _same_grid(batch, self._announced):
                self._announce(batch)
            lowest = states[:, : len(network.nodes)].copy()
            if batch.lowest:
                lowest[list(batch.lowest)] = list(batch.lowest.values())
            flags = np.frombuffer(b"".join(map(bytes, batch.flags)), np.uint8)  # quicker than array
            socs = np.zeros((len(states), 0))
            if network.batteries:
                socs = np.array([[each[j].soc for j in network.batteries] for each in batch.meters])
            faults = command_faults(flags.reshape(len(states), -1))
            uncertified = self._tracker.observe(faults, states, lowest, socs)
            self._uncertified_ticks += uncertified.sum(axis=0)

    def _review(self, batch: _Batch) -> None:
        if not _same_grid(batch, self._reviewed):
            self._tracker.review(batch.network, batch.certificates)
            self._reviewed = batch

    def _announce(self, batch: _Batch) -> None:
        """Warn of each island that is not certified."""
        self._announced = batch
        for island, covered in zip(batch.network.islands, self._tracker.coverages, strict=True):
            if covered.reasons:  # once, however often a load profile takes it in and out
                text = uncertified_sentence(island.dgu_index, because(covered.reasons))
                key = list(island.dgu_index), [(r.topic, sorted(r.nodes)) for r in covered.reasons]
                causes = (*covered.reasons[0].nodes, *island.dgu_index)
                dgu = next(node for node in causes if node in island.dgu_index)
                self._warnings.put((Warned(text, dgu=dgu, topic=COVERAGE), str(hash(str(key)))))

    def _publish(self) -> dict[str, CertifiedStatus]:
        self._review(self._newest)
        self._latest = {dgu: self._tracker.standing(dgu) for dgu in self._newest.network.dgu_index}
        return self._latest

    def _verdict(self, snapshot: Snapshot) -> Verdict:
        statuses = self._publish()
        reasons = {dgu: self._tracker.reasons_of(dgu) for dgu in statuses}
        ticks = dict(zip(statuses, self._uncertified_ticks.tolist(), strict=True))
        assessment = self._assess(snapshot, reasons)
        return Verdict(statuses, ticks, assessment, *self._ledger.now(snapshot))

    def _assess(self, snapshot: Snapshot, reasons: Reasons) -> Assessment:
        if not self._workers:
            return self._assessor.assess(snapshot, reasons)
        if self._analysis is None or self._analysis.done():
            self._analysis = self._workers.analysis.submit(self._assessor.assess, snapshot, reasons)
            with suppress(TimeoutError):
                return self._analysis.result(_PATIENCE)
        return quick_assessment(snapshot, reasons)


def _same_grid(batch: _Batch, other: _Batch | None) -> bool:
    return (
        other is not None
        and batch.network is other.network
        and batch.certificates is other.certificates
    )
