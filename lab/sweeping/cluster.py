"""The workers of a Dask cluster, as a sweep uses them.

When a worker dies, Dask gives its tasks to other workers, several times over. A run that kills its
worker would so kill many. Therefore each run leaves a mark at the scheduler when it begins, and
does not begin if its mark is there. The sweep alone decides whether to try that run again.
"""

import pickle
import uuid
from collections.abc import Callable, Collection
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from typing_extensions import override

from pnpgrid.lab.output.progress import say

from .executors import RUNS_PER_WORKER, Workers
from .job import Result

_CALLS_PER_RECOUNT = 20  # how often the cluster is asked for its size


def _call_once() -> Callable[[list[str], bytes], Any]:
    """Return the function of a task. It makes a pickled call, unless that call has begun before.

    An inner function travels as code. So even a worker without this module can answer.
    """

    def call_once(mark: list[str], call: bytes) -> Any:
        from distributed import get_client  # noqa: PLC0415 (optional)

        client: Any = get_client()
        if client.get_metadata(mark, False):
            raise ChildProcessError("its worker died")
        client.set_metadata(mark, True)
        return pickle.loads(call)()

    return call_once


class DaskWorkers(Workers):
    """The workers of a Dask cluster, which may come and go."""

    def __init__(self, client: Any) -> None:
        super().__init__(client.get_executor(pure=False))
        self._client = client
        self._calls = 0  # of capacity()
        self._threads = 1  # in the whole cluster
        self._marks_key = f"pnpgrid-{uuid.uuid4().hex}"  # in the scheduler's metadata
        self._marks: dict[Future[Result], str] = {}  # of the unfinished runs
        self._has_lost_worker = False
        self._has_said_it_waits = False

    @override
    def capacity(self) -> int:
        if self._calls % _CALLS_PER_RECOUNT == 0:
            self._count_threads()
        self._calls += 1
        return RUNS_PER_WORKER * max(self._threads, 1)

    def _count_threads(self) -> None:
        self._threads = sum(self._client.nthreads().values())
        if self._threads:
            self._has_said_it_waits = False

    @override
    def submit(self, call: Callable[[], Result]) -> Future[Result]:
        mark = uuid.uuid4().hex
        future: Future[Result] = self.executor.submit(
            _call_once(), [self._marks_key, mark], pickle.dumps(call)
        )
        self._marks = {old: name for old, name in self._marks.items() if not old.done()}
        self._marks[future] = mark
        return future

    @override
    def recover(self, error: BaseException) -> bool:
        has_died = isinstance(error, ChildProcessError) or super().recover(error)
        self._has_lost_worker |= has_died
        return has_died

    def lost_runs(self, running: Collection[Future[Result]]) -> list[Future[Result]]:
        """If no worker is left, return the runs that had begun. If none had, say that it waits."""
        self._count_threads()
        if self._threads:
            return []
        begun = self._client.get_metadata([self._marks_key], {})
        lost = [future for future in running if self._marks.get(future) in begun]
        if not (lost or self._has_said_it_waits):
            self._has_said_it_waits = True
            address = self._client.scheduler.address
            text = (
                f"waiting for a worker, as the Dask scheduler at {address} has none; "
                f"start one with `dask worker {address} --nthreads 1`"
            )
            if self._has_lost_worker:
                text += ". A worker has died, and Dask replaces only those that have a nanny"
            say(text)
        return lost

    def remove_marks(self) -> None:
        """Free the scheduler's memory of this sweep's runs, if the scheduler is still there."""
        with suppress(Exception):
            if self._client.status == "running":
                self._client.set_metadata([self._marks_key], {})
