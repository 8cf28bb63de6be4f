"""Writing the trace and the plant's log on another thread, so that no disk can hold up a tick."""

import os
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from pnpgrid.bus.errors import DiskError
from pnpgrid.bus.log import open_log
from pnpgrid.plant.grid.state import Array, Shape

from .journal import Entry, Progress, Warned
from .trace import HEADER, Rows, Signal, frame, row_width

TRACE = "trace.bin"
LOGS = "logs"
FLUSH_EVERY = 0.25  # s: about what `kill -9` or a full disk costs a run in real time
_BLOCK = 2**18  # bytes
MOST_WAITING = 256 * 2**20  # bytes

Watcher = Callable[[Entry], None]


class TraceWriter:
    def __init__(self, folder: Path, period: float, watcher: Watcher, *, may_block: bool) -> None:
        """`watcher` is shown each entry at once, and must not block.

        Unless the recorder `may_block`, a disk that falls far behind ends the recording. If it
        may, its blocks grow with the run, since each wakes the other thread.
        """
        self.failure = ""  # why the recording stopped
        self._period = period
        self._may_block = may_block
        self._watcher = watcher
        self._log = open_log(folder / LOGS / "plant.jsonl")
        try:
            self._file = (folder / TRACE).open("xb", buffering=0)
            self._file.write(HEADER)
        except OSError as error:
            raise DiskError(f"cannot write {folder / TRACE}: {error.strerror}") from None
        self._block: Rows | None = None
        self._used = self._full_at = 0
        self._flushed = time.monotonic()
        self._queue: queue.Queue[Rows | Entry | None] = queue.Queue(16 if may_block else 0)
        self._queued = self._written = 0  # bytes; each is counted by one thread only
        self._thread = threading.Thread(target=self._write_all, daemon=True, name="recorder")
        self._thread.start()

    def row(self, tick: int, shape: Shape, signals: tuple[Signal, ...]) -> Array:
        """The row for `tick`, to be filled in at once."""
        block = self._block
        if (
            block is None
            or tick >= self._full_at
            or block.shape is not shape
            or block.signals is not signals
        ):
            self.flush()
            width = row_width(shape) + len(signals)
            wanted = max(int(FLUSH_EVERY / self._period), tick // 8 * self._may_block)
            rows = max(1, min(_BLOCK // 8 // width, wanted))
            block = self._block = Rows(tick, shape, np.empty((rows, width)), signals)
            self._full_at = tick + rows
        self._used += 1
        row: Array = block.data[self._used - 1]
        return row

    def entry(self, entry: Entry) -> None:
        if entry.shown:
            self._watcher(entry)
        if not isinstance(entry, Progress):
            self._put(entry)

    def flush_if_due(self, now: float) -> None:
        if now - self._flushed >= FLUSH_EVERY:
            self.flush()

    def flush(self) -> None:
        if self._block is not None:
            # A copy, so that a short block does not keep its unused rows while it waits.
            self._put(self._block._replace(data=self._block.data[: self._used].copy()))
        self._block, self._used, self._flushed = None, 0, time.monotonic()

    def close(self) -> None:
        self.flush()
        self._queue.put(None)
        self._thread.join()
        with suppress(OSError), self._file:
            os.fsync(self._file.fileno())

    def _put(self, item: Rows | Entry) -> None:
        if self._queued - self._written > MOST_WAITING:
            self.failure = self.failure or (
                f"the disk fell {MOST_WAITING // 2**20} MB behind; what came before is kept"
            )
        if not self.failure:  # what came after a hole could not be trusted
            self._queued += _weight(item)
            self._queue.put(item)

    def _write_all(self) -> None:
        sound = True
        while (item := self._queue.get()) is not None:
            sound = sound and self._write(item)
            if isinstance(item, Entry) and item.shown:
                details = {key: value for key, value in item.fields().items() if key != "kind"}
                write = self._log.warning if isinstance(item, Warned) else self._log.info
                write(item.kind, **details)
            self._written += _weight(item)

    def _write(self, item: Rows | Entry) -> bool:
        data = memoryview(frame(item))
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            self.failure = error.strerror or "a write failed"
        return not data


def _weight(item: Rows | Entry) -> int:
    """About the bytes that it holds on to."""
    return 1024 + (item.data.nbytes if isinstance(item, Rows) else 0)
