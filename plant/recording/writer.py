"""Writing the trace and the plant's log on another thread, so that no disk can hold up a tick."""

import os
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...bus.errors import RunError
from ...bus.log import open_log
from ..grid.state import Array, Shape
from .journal import Entry, Progress, Warned
from .trace import HEADER, Rows, frame, row_width

TRACE = "trace.bin"
LOGS = "logs"
FLUSH_EVERY = 0.25  # s, of wall time and of plant time: about what `kill -9` or a full disk costs
_BLOCK = 2**18  # bytes
_QUEUE = 4096  # items

Watcher = Callable[[Entry], None]


class TraceWriter:
    def __init__(self, folder: Path, period: float, watcher: Watcher, *, may_block: bool) -> None:
        """`watcher` is shown each entry, on the writer's thread.

        Unless the recorder `may_block`, a disk that falls far behind ends the recording.
        """
        self.failure = ""  # why the recording stopped
        self._period = period
        self._watcher = watcher
        self._may_block = may_block
        self._log = open_log(folder / LOGS / "plant.jsonl")
        try:
            self._file = (folder / TRACE).open("xb", buffering=0)
            self._file.write(HEADER)
        except OSError as error:
            raise RunError(f"cannot write {folder / TRACE}: {error.strerror}") from None
        self._block: Rows | None = None
        self._used = 0
        self._flushed = time.monotonic()
        self._queue: queue.Queue[Rows | Entry | None] = queue.Queue(16 if may_block else _QUEUE)
        self._thread = threading.Thread(target=self._write_all, daemon=True, name="recorder")
        self._thread.start()

    def row(self, tick: int, shape: Shape) -> Array:
        """The row for `tick`, to be filled in at once."""
        block = self._block
        if block is None or self._used == len(block.data) or block.shape != shape:
            self.flush()
            width = row_width(shape)
            rows = max(1, min(_BLOCK // 8 // width, int(FLUSH_EVERY / self._period)))
            block = self._block = Rows(tick, shape, np.empty((rows, width)))
        self._used += 1
        row: Array = block.data[self._used - 1]
        return row

    def entry(self, entry: Entry) -> None:
        self._put(entry)

    def flush_if_due(self, now: float) -> None:
        if now - self._flushed >= FLUSH_EVERY:
            self.flush()

    def flush(self) -> None:
        if self._block is not None:
            self._put(self._block._replace(data=self._block.data[: self._used]))
        self._block, self._used, self._flushed = None, 0, time.monotonic()

    def close(self) -> None:
        self.flush()
        self._queue.put(None)
        self._thread.join()
        with suppress(OSError), self._file:
            os.fsync(self._file.fileno())

    def _put(self, item: Rows | Entry) -> None:
        try:
            self._queue.put(item, block=self._may_block)
        except queue.Full:
            self.failure = self.failure or "the disk fell too far behind"

    def _write_all(self) -> None:
        while (item := self._queue.get()) is not None:
            if not isinstance(item, Progress):
                self._write(item)
            if isinstance(item, Entry) and item.shown:
                self._show(item)

    def _write(self, item: Rows | Entry) -> None:
        if self.failure:  # what came after a hole could not be trusted
            return
        data = memoryview(frame(item))
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            self.failure = error.strerror or "a write failed"
            text = f"the recording has stopped ({self.failure}); the grid carries on"
            self._show(Warned(text))

    def _show(self, entry: Entry) -> None:
        if not isinstance(entry, Progress):
            details = {key: value for key, value in entry.fields().items() if key != "kind"}
            write = self._log.warning if isinstance(entry, Warned) else self._log.info
            write(entry.kind, **details)
        with suppress(OSError):  # whoever was watching has gone
            self._watcher(entry)
