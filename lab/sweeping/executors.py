"""The workers that make a sweep's runs: the user's own executor, or processes on this machine."""

import os
import signal
from collections.abc import Callable, Collection
from concurrent.futures import BrokenExecutor, Future
from typing import Any

import loky
from typing_extensions import override

from pnpgrid.lab.running.children import die_with

from .job import Result

RUNS_PER_WORKER = 2  # one is running, and one is waiting

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_ASSUMED_WORKERS = 16  # for an executor that does not tell its size


class Workers:
    """An executor that makes the runs. This base class wraps any executor of concurrent.futures."""

    scratch: str | None = None  # a folder for the runs' files, which a killed worker leaves behind

    def __init__(self, executor: Any) -> None:
        self.executor = executor

    def capacity(self) -> int:
        """Return how many runs should be submitted and unfinished at any time."""
        size = getattr(self.executor, "_max_workers", None) or _ASSUMED_WORKERS
        return RUNS_PER_WORKER * int(size)

    def submit(self, call: Callable[[], Result]) -> Future[Result]:
        """Give one run to the workers."""
        try:
            future: Future[Result] = self.executor.submit(call)
        except BrokenExecutor as error:
            future = Future[Result]()
            future.set_exception(error)
        return future

    def recover(self, error: BaseException) -> bool:
        """Return whether `error` means that a worker died, and the sweep can continue."""
        return type(error).__name__ == "KilledWorker"  # from Dask

    def lost_runs(self, running: Collection[Future[Result]]) -> list[Future[Result]]:
        """Return the runs whose worker has died, if their futures will never tell of it."""
        return []


def _prepare_worker(parent: int) -> None:
    """Set up a new local worker process. `parent` is the process id of the sweep."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent ends its workers
    os.dup2(2, 1)  # what a controller prints goes to standard error
    die_with(parent)


class LocalWorkers(Workers):
    """A pool of processes on this machine. The whole pool is replaced if a process dies."""

    def __init__(self, jobs: int, scratch: str) -> None:
        self._jobs, self.scratch = jobs, scratch
        super().__init__(self._new_pool())

    def _new_pool(self) -> Any:
        return loky.ProcessPoolExecutor(
            self._jobs, initializer=_prepare_worker, initargs=(os.getpid(),), env=_ONE_THREAD
        )

    @override
    def recover(self, error: BaseException) -> bool:
        if not isinstance(error, BrokenExecutor):
            return False
        self.end(kill=True)
        self.executor = self._new_pool()
        return True

    def end(self, *, kill: bool) -> None:
        """End the processes: at once if `kill` is true, or else after their runs."""
        self.executor.shutdown(wait=True, kill_workers=kill)
