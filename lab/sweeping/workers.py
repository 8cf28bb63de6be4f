"""Gives a sweep's runs to its workers, a few at a time, and continues if a worker dies."""

import multiprocessing
import tempfile
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any, NamedTuple

import loky

from pnpgrid.bus.errors import BadInputError, RunError, one_line
from pnpgrid.lab.inputs.values.problems import pass_on
from pnpgrid.lab.requirements import import_extra
from pnpgrid.lab.storage.release import RELEASE

from .cluster import DaskWorkers
from .executors import LocalWorkers, Workers
from .job import Result, result_without_run
from .row import FAILED

_CONNECT_TIMEOUT = 15  # s
_PATIENCE = 2.0  # s without a result, after which the workers are asked for lost runs
# A run returns its own errors as a result. So these come from a worker that cannot even begin.
_ERRORS_OF_ANOTHER_RELEASE = (ImportError, AttributeError, TypeError)


@contextmanager
def open_workers(
    executor: Any, scheduler: str | None, jobs: int | None, runs: int
) -> Iterator[Workers]:
    """Yield the workers that the user chose, and afterwards close what was opened here.

    `scheduler` is the address of a Dask scheduler. `executor` is an executor of concurrent.futures
    or a Dask client. Without either, `jobs` local processes are started (by default one a core),
    but no more than there are `runs`.
    """
    with ExitStack() as opened:
        if scheduler:
            executor = opened.enter_context(_connect(scheduler))
        if hasattr(executor, "get_executor"):
            cluster = DaskWorkers(executor)
            opened.callback(cluster.remove_marks)
            yield cluster
        elif executor is not None:
            if not hasattr(executor, "submit"):
                raise BadInputError(
                    "executor should be one of concurrent.futures, or a Dask client"
                )
            yield Workers(executor)
        elif multiprocessing.current_process().daemon:  # as in a Pool, or a Dask worker
            if jobs and jobs > 1:
                pass_on(["this process may start no others, so it makes the runs one at a time"])
            yield Workers(opened.enter_context(ThreadPoolExecutor(1)))
        else:
            processes = min(jobs or loky.cpu_count(), max(runs, 1))
            yield opened.enter_context(_local_workers(processes))


def _connect(scheduler: str) -> Any:
    """Return a new client of the Dask scheduler at this address, or raise RunError."""
    distributed = import_extra("distributed", "dask")
    try:
        return distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(f"no Dask scheduler answers at {scheduler} ({one_line(error)})") from None


@contextmanager
def _local_workers(processes: int) -> Iterator[Workers]:
    with tempfile.TemporaryDirectory(prefix="pnpgrid-", ignore_cleanup_errors=True) as scratch:
        local = LocalWorkers(processes, scratch)
        done = False
        try:
            yield local
            done = True
        finally:
            local.end(kill=not done)


class _Attempt(NamedTuple):
    """One submission of a run to the workers."""

    row: int
    is_second: bool  # it is then the only run under way


def run_cases(
    pool: Workers, call_of: Callable[[int], Callable[[], Result]], rows: Iterable[int]
) -> Generator[tuple[int, Result], None, None]:
    """Run the given rows, and yield each row and its result as it finishes.

    `call_of` returns the call that makes a row's run. When a worker dies, the runs that were under
    way are tried a second time, one by one. A run whose worker dies again is marked as failed.
    Raises RunError if the workers cannot go on.
    """
    waiting = iter(rows)
    to_repeat = deque[int]()
    running: dict[Future[Result], _Attempt] = {}

    def submit(row: int, *, is_second: bool) -> None:
        running[pool.submit(call_of(row))] = _Attempt(row, is_second)

    try:
        while True:
            if to_repeat and not running:
                submit(to_repeat.popleft(), is_second=True)
            repeating = to_repeat or any(attempt.is_second for attempt in running.values())
            free_places = 0 if repeating else max(pool.capacity() - len(running), 0)
            for row in islice(waiting, free_places):
                submit(row, is_second=False)
            if not running:
                return
            succeeded, errors = _wait_for_some(pool, running.keys())
            for future in succeeded:
                yield running.pop(future).row, future.result()
            _recover(pool, errors.values())
            for row, is_second in map(running.pop, errors):
                if is_second:
                    reason = "it ended its worker's process, each time it was tried"
                    yield row, result_without_run(FAILED, reason)
                else:
                    to_repeat.append(row)
    finally:
        for future in running:
            future.cancel()


def _wait_for_some(
    pool: Workers, running: Collection[Future[Result]]
) -> tuple[list[Future[Result]], dict[Future[Result], BaseException]]:
    """Wait a while for a run to end. Return the runs that succeeded, and the others' errors."""
    done = wait(running, _PATIENCE, return_when=FIRST_COMPLETED).done
    if not done:
        try:
            lost = [future for future in pool.lost_runs(running) if future.cancel()]
        except OSError as cause:
            raise RunError(f"the workers cannot be reached: {one_line(cause)}") from None
        return [], dict.fromkeys(lost, ChildProcessError("its worker died"))
    if any(isinstance(_error_of(future), BrokenExecutor) for future in done):
        done = wait(running).done  # a broken executor fails all of its runs
    errors = {future: error for future in done if (error := _error_of(future))}
    return [future for future in done if future not in errors], errors


def _recover(pool: Workers, errors: Iterable[BaseException]) -> None:
    """Let the pool recover once from each type of error. Raise RunError if it cannot."""
    one_of_each_type = {type(error): error for error in errors}
    for error in one_of_each_type.values():
        if isinstance(error, _ERRORS_OF_ANOTHER_RELEASE):
            raise RunError(
                f"a worker has another release of pnpgrid, or none ({one_line(error)}); "
                f"install {RELEASE} for each worker, and restart it"
            ) from None
        if not pool.recover(error):
            reason = str(error) if isinstance(error, RunError) else one_line(error)
            raise RunError(f"the workers cannot go on: {reason}") from None


def _error_of(future: Future[Result]) -> BaseException | None:
    """Return the error of a finished future, or None. Being cancelled counts as an error."""
    try:
        return future.exception()
    except CancelledError as error:
        return error
