"""Gives a sweep's runs to an executor, a few at a time, and continues if a worker dies."""

import os
import signal
import tempfile
from collections import deque
from collections.abc import Collection, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import loky

from pnpgrid.bus.errors import BadInputError, RunError, one_line
from pnpgrid.lab.inputs.scenario.cases import Cases
from pnpgrid.lab.requirements import import_extra
from pnpgrid.lab.running.children import die_with

from .job import FAILED, Result, result_without_run, run_case

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_ATTEMPTS_ALONE = 2  # a run is marked as failed once it has killed this many workers by itself
_RUNS_PER_WORKER = 2  # one is running, and one is waiting
_ASSUMED_WORKERS = 16  # for an executor that does not tell its size
_CALLS_PER_RECOUNT = 20  # how often a Dask cluster is asked for its size
_CONNECT_TIMEOUT = 15  # s


def _prepare_worker(parent: int) -> None:
    """Set up a new local worker process. `parent` is the process id of the sweep."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent ends its workers
    os.dup2(2, 1)  # what a controller prints goes to standard error
    die_with(parent)


class Workers:
    """An executor that makes the runs. This base class wraps an executor that the user gave."""

    scratch: str | None = None  # a folder for the runs' files, which a killed worker leaves behind

    def __init__(self, executor: Any) -> None:
        self.executor = executor

    def capacity(self) -> int:
        """Return how many runs should be submitted and unfinished at any time."""
        size = getattr(self.executor, "_max_workers", None) or _ASSUMED_WORKERS
        return _RUNS_PER_WORKER * int(size)

    def recover(self, error: BaseException) -> bool:
        """Return whether `error` means that a worker died, and the sweep can continue."""
        return type(error).__name__ == "KilledWorker"  # from Dask, which replaces the worker


class _LocalWorkers(Workers):
    """A pool of processes on this machine. The whole pool is replaced if a process dies."""

    def __init__(self, jobs: int, scratch: str) -> None:
        self._jobs, self.scratch = jobs, scratch
        super().__init__(self._new_pool())

    def _new_pool(self) -> Any:
        return loky.ProcessPoolExecutor(
            self._jobs, initializer=_prepare_worker, initargs=(os.getpid(),), env=_ONE_THREAD
        )

    def recover(self, error: BaseException) -> bool:
        if not isinstance(error, BrokenExecutor):
            return False
        self.end(kill=True)
        self.executor = self._new_pool()
        return True

    def end(self, *, kill: bool) -> None:
        """End the processes: at once if `kill` is true, or else after their runs."""
        self.executor.shutdown(wait=True, kill_workers=kill)


class _DaskWorkers(Workers):
    """The workers of a Dask cluster."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._calls = 0  # of capacity()
        self._threads = 1  # in the whole cluster
        super().__init__(client.get_executor(pure=False))

    def capacity(self) -> int:
        if self._calls % _CALLS_PER_RECOUNT == 0:  # workers may come and go
            self._threads = sum(self._client.nthreads().values())
        self._calls += 1
        return _RUNS_PER_WORKER * max(self._threads, 1)


@contextmanager
def open_workers(
    executor: Any, scheduler: str | None, jobs: int | None, runs: int
) -> Iterator[Workers]:
    """Yield the workers that the user chose, and afterwards close what was opened here.

    `scheduler` is the address of a Dask scheduler. `executor` is an executor of concurrent.futures
    or a Dask client. Without either, `jobs` local processes are started (by default one a core),
    but no more than there are `runs`.
    """
    if scheduler:
        distributed = import_extra("distributed", "dask")
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise RunError(
                f"no Dask scheduler answers at {scheduler} ({one_line(error)})"
            ) from None
        with client:
            yield _DaskWorkers(client)
    elif hasattr(executor, "get_executor"):
        yield _DaskWorkers(executor)
    elif executor is not None:
        if not hasattr(executor, "submit"):
            raise BadInputError("executor should be one of concurrent.futures, or a Dask client")
        yield Workers(executor)
    else:
        with tempfile.TemporaryDirectory(prefix="pnpgrid-", ignore_cleanup_errors=True) as scratch:
            processes = min(jobs or loky.cpu_count(), max(runs, 1))
            local = _LocalWorkers(processes, scratch)
            done = False
            try:
                yield local
                done = True
            finally:
                local.end(kill=not done)


class _Attempt(NamedTuple):
    """One submission of a run to the workers."""

    row: int
    attempts_left: int | None = None  # for a run that is repeated alone, this attempt included


def run_cases(
    pool: Workers, packed: bytes, cases: Cases, rows: Iterable[int]
) -> Generator[tuple[int, Result], None, None]:
    """Run the given rows of the packed study, and yield each row and its result as it finishes.

    When a worker dies, the runs that were under way are repeated one at a time. So a run is marked
    as failed only if it kills its worker by itself. Raises RunError if the workers cannot go on.
    """
    waiting = iter(rows)
    to_repeat = deque[_Attempt]()
    running: dict[Future[Result], _Attempt] = {}

    def submit(attempt: _Attempt) -> None:
        try:
            future = pool.executor.submit(run_case, packed, cases[attempt.row], pool.scratch)
        except BrokenExecutor as error:
            future = Future[Result]()
            future.set_exception(error)
        running[future] = attempt

    try:
        while True:
            if to_repeat and not running:
                submit(to_repeat.popleft())
            repeating = to_repeat or any(attempt.attempts_left for attempt in running.values())
            free_places = 0 if repeating else max(pool.capacity() - len(running), 0)
            for row in islice(waiting, free_places):
                submit(_Attempt(row))
            if not running:
                return
            succeeded, errors = _wait_for_some(running.keys())
            for future in succeeded:
                yield running.pop(future).row, future.result()
            _recover(pool, errors.values())
            for row, attempts_left in map(running.pop, errors):
                if attempts_left is None:
                    to_repeat.append(_Attempt(row, _ATTEMPTS_ALONE))
                elif attempts_left > 1:
                    to_repeat.append(_Attempt(row, attempts_left - 1))
                else:
                    reason = "it ended its worker's process, each time it was tried"
                    yield row, result_without_run(FAILED, reason)
    finally:
        for future in running:
            future.cancel()


def _wait_for_some(
    running: Collection[Future[Result]],
) -> tuple[list[Future[Result]], dict[Future[Result], BaseException]]:
    """Wait until at least one run ends. Return the runs that succeeded, and the others' errors."""
    done = wait(running, return_when=FIRST_COMPLETED).done
    if any(isinstance(_error_of(future), BrokenExecutor) for future in done):
        done = wait(running).done  # a broken executor fails all of its runs
    errors = {future: error for future in done if (error := _error_of(future))}
    return [future for future in done if future not in errors], errors


def _recover(pool: Workers, errors: Iterable[BaseException]) -> None:
    """Let the pool recover once from each type of error. Raise RunError if it cannot."""
    one_of_each_type = {type(error): error for error in errors}
    for error in one_of_each_type.values():
        if not pool.recover(error):
            raise RunError(f"the workers cannot go on: {one_line(error)}") from None


def _error_of(future: Future[Result]) -> BaseException | None:
    """Return the error of a finished future, or None. Being cancelled counts as an error."""
    try:
        return future.exception()
    except CancelledError as error:
        return error
