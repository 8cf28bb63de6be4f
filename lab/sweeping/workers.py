"""Handing a sweep's runs to an executor, a few at a time, and surviving a worker's death."""

import os
import signal
import tempfile
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any

import loky

from pnpgrid.bus.errors import BadInputError, RunError, one_line
from pnpgrid.lab.inputs.scenario.cases import Cases
from pnpgrid.lab.requirements import import_extra
from pnpgrid.lab.running.children import die_with

from .job import FAILED, Result, no_run, run_case

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_LIVES = 2  # deaths of a worker that had only this run, after which the run is blamed
_CONNECT = 15  # s


def _become_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the sweep ends it
    os.dup2(2, 1)
    die_with(parent)


class Workers:
    """The user's own executor."""

    scratch: str | None = None  # for the runs' folders, which a killed worker cannot remove

    def __init__(self, executor: Any) -> None:
        self.executor = executor

    def room(self) -> int:
        """How many runs to keep under way."""
        return 2 * int(getattr(self.executor, "_max_workers", None) or 16)

    def recover(self, error: BaseException) -> bool:
        """Whether this is a worker's death, and more runs can now be submitted."""
        return type(error).__name__ == "KilledWorker"  # Dask's, which replaces workers itself


class _Local(Workers):
    def __init__(self, jobs: int, scratch: str) -> None:
        self._jobs, self.scratch = jobs, scratch
        super().__init__(self._pool())

    def _pool(self) -> Any:
        return loky.ProcessPoolExecutor(
            self._jobs, initializer=_become_worker, initargs=(os.getpid(),), env=_ONE_THREAD
        )

    def recover(self, error: BaseException) -> bool:
        if isinstance(error, BrokenExecutor):
            self.end(kill=True)
            self.executor = self._pool()
        return isinstance(error, BrokenExecutor)

    def end(self, *, kill: bool) -> None:
        self.executor.shutdown(wait=True, kill_workers=kill)


class _Dask(Workers):
    def __init__(self, client: Any) -> None:
        self._client, self._asked, self._threads = client, 0, 1
        super().__init__(client.get_executor(pure=False))

    def room(self) -> int:
        if self._asked % 20 == 0:  # workers may come and go
            self._threads = sum(self._client.nthreads().values())
        self._asked += 1
        return 2 * max(self._threads, 1)


@contextmanager
def workers(executor: Any, scheduler: str | None, jobs: int | None, runs: int) -> Iterator[Workers]:
    """`executor` may be a Dask client, and `scheduler` is the address of a Dask scheduler."""
    if scheduler:
        distributed = import_extra("distributed", "dask")
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise RunError(
                f"no Dask scheduler answers at {scheduler} ({one_line(error)})"
            ) from None
        with client:
            yield _Dask(client)
    elif hasattr(executor, "get_executor"):
        yield _Dask(executor)
    elif executor is not None:
        if not hasattr(executor, "submit"):
            raise BadInputError("executor should be one of concurrent.futures, or a Dask client")
        yield Workers(executor)
    else:
        with tempfile.TemporaryDirectory(prefix="pnpgrid-", ignore_cleanup_errors=True) as scratch:
            local, done = _Local(min(jobs or loky.cpu_count(), max(runs, 1)), scratch), False
            try:
                yield local
                done = True
            finally:
                local.end(kill=not done)


def results(
    pool: Workers, packed: bytes, cases: Cases, rows: Iterable[int]
) -> Generator[tuple[int, Result], None, None]:
    """In the order in which they finish. Raises RunError if the workers cannot go on.

    The runs that were under way when a worker died are made again one by one, so that only a run
    which kills its worker by itself is marked as failed.
    """
    waiting, suspects = (
        iter(rows),
        deque[tuple[int, int]](),
    )  # a row, and the lives that it has left
    running: dict[Future[Result], tuple[int, int | None]] = {}

    def submit(row: int, lives: int | None) -> None:
        try:
            future = pool.executor.submit(run_case, packed, cases[row], pool.scratch)
        except BrokenExecutor as error:
            (future := Future[Result]()).set_exception(error)
        running[future] = row, lives

    try:
        while True:
            if suspects and not running:
                submit(*suspects.popleft())
            alone = suspects or any(lives for _, lives in running.values())
            for row in islice(waiting, 0 if alone else max(pool.room() - len(running), 0)):
                submit(row, None)
            if not running:
                return
            done = wait(running, return_when=FIRST_COMPLETED).done
            if any(isinstance(_error(future), BrokenExecutor) for future in done):
                done = wait(running).done  # all that were under way fail alike
            errors = {future: error for future in done if (error := _error(future))}
            yield from ((running.pop(f)[0], f.result()) for f in done if f not in errors)
            for error in {type(error): error for error in errors.values()}.values():
                if not pool.recover(error):
                    raise RunError(f"the workers cannot go on: {one_line(error)}") from None
            for row, lives in map(running.pop, errors):
                if lives == 1:
                    yield (
                        row,
                        no_run(FAILED, "it ended its worker's process, each time it was tried"),
                    )
                else:
                    suspects.append((row, lives - 1 if lives else _LIVES))
    finally:
        for future in running:
            future.cancel()


def _error(future: Future[Result]) -> BaseException | None:
    try:
        return future.exception()
    except CancelledError as error:
        return error
