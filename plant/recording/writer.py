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
FLUSH_EVERY = 0.25  # s: a real-time run loses about this much to `kill -9` or a full disk
MOST_WAITING = 256 * 2**20  # bytes that may wait for the disk before the recording stops
_BLOCK_NUMBERS = 2**15  # the most numbers in a block of several rows
_QUEUE_LENGTH = 16  # items that may wait before a writer that may block does so
_ITEM_OVERHEAD = 1024  # bytes: a rough size of a waiting item, without its rows

Watcher = Callable[[Entry], None]


class TraceWriter:
    """Records a run in its folder. The plant's thread fills rows, and a second thread writes."""

    def __init__(self, folder: Path, period: float, watcher: Watcher, *, may_block: bool) -> None:
        """Create the trace file. `period` is the time between ticks, in seconds.

        `watcher` is called at once with each entry that is shown to users. It must not block.

        `may_block` lets the caller wait for a slow disk. Blocks then grow longer as the run goes
        on, because each block wakes the writing thread. Without `may_block`, a disk that falls far
        behind ends the recording.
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
        self._block: Rows | None = None  # the block that is being filled
        self._rows_used = 0
        self._full_at = 0  # the first tick that does not fit in the block
        self._flushed_at = time.monotonic()
        # None in the queue ends the thread. A length of 0 means no limit.
        self._queue: queue.Queue[Rows | Entry | None] = queue.Queue(
            _QUEUE_LENGTH if may_block else 0
        )
        self._queued = self._written = 0  # bytes; only one thread changes each count
        self._thread = threading.Thread(target=self._write_all, daemon=True, name="recorder")
        self._thread.start()

    def row(self, tick: int, shape: Shape, signals: tuple[Signal, ...]) -> Array:
        """Return the empty row for `tick`. The caller must fill it before any other call."""
        block = self._block
        if (
            block is None
            or tick >= self._full_at
            or block.shape is not shape
            or block.signals is not signals
        ):
            self.flush()
            width = row_width(shape) + len(signals)
            wanted = int(FLUSH_EVERY / self._period)
            if self._may_block:
                wanted = max(wanted, tick // 8)
            rows = max(1, min(_BLOCK_NUMBERS // width, wanted))
            block = self._block = Rows(tick, shape, np.empty((rows, width)), signals)
            self._full_at = tick + rows
        self._rows_used += 1
        row: Array = block.data[self._rows_used - 1]
        return row

    def entry(self, entry: Entry) -> None:
        """Record a journal entry, unless it is `Progress`. The watcher gets it if it is `shown`."""
        if entry.shown:
            self._watcher(entry)
        if not isinstance(entry, Progress):
            self._put(entry)

    def flush_if_due(self, now: float) -> None:
        """Flush if the last flush was FLUSH_EVERY ago. `now` is from `time.monotonic`."""
        if now - self._flushed_at >= FLUSH_EVERY:
            self.flush()

    def flush(self) -> None:
        """Hand the rows that are filled so far to the writing thread."""
        if self._block is not None:
            # A copy, so that a short block does not keep its unused rows while it waits.
            self._put(self._block._replace(data=self._block.data[: self._rows_used].copy()))
        self._block, self._rows_used, self._flushed_at = None, 0, time.monotonic()

    def close(self) -> None:
        """Wait until everything is written, and close the file."""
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
        if not self.failure:  # after a hole in the trace, later rows could not be trusted
            self._queued += _size_in_memory(item)
            self._queue.put(item)

    def _write_all(self) -> None:
        """Run the writing thread. After a failed write, only the log is still written."""
        intact = True
        while (item := self._queue.get()) is not None:
            if intact:
                intact = self._write(item)
            if isinstance(item, Entry) and item.shown:
                details = {key: value for key, value in item.fields().items() if key != "kind"}
                write = self._log.warning if isinstance(item, Warned) else self._log.info
                write(item.kind, **details)
            self._written += _size_in_memory(item)

    def _write(self, item: Rows | Entry) -> bool:
        """Append one frame to the trace, and return whether all of it was written."""
        data = memoryview(frame(item))
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            self.failure = error.strerror or "a write failed"
        return not data


def _size_in_memory(item: Rows | Entry) -> int:
    """Estimate the bytes that an item occupies while it waits in the queue."""
    return _ITEM_OVERHEAD + (item.data.nbytes if isinstance(item, Rows) else 0)
