"""Output that never blocks its writer, however long a terminal, a pipe or a disk is stalled."""

import io
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Generic, TextIO, TypeVar

BACKLOG = 10_000  # the most items that wait in a relay
CLOSE_TIMEOUT = 2.0  # s that an ending process waits for its output to be delivered

_T = TypeVar("_T")


class Relay(Generic[_T]):
    """A queue whose items are passed to `deliver`, in order, on a thread of its own.

    When BACKLOG items are waiting, each new item pushes out the oldest. The item `gap(count)` is
    then delivered in the place of the `count` lost items.
    """

    def __init__(self, deliver: Callable[[_T], object], gap: Callable[[int], _T]) -> None:
        self._deliver = deliver
        self._gap = gap
        self._waiting: deque[_T] = deque()
        self._lost = 0  # items pushed out since the last delivery
        self._last_is_fleeting = False
        self._closed = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, daemon=True, name="relay")
        self._thread.start()

    def put(self, item: _T, *, replaceable: bool = False) -> None:
        """Queue an item, and return at once.

        Mark an item as `replaceable` if only the newest of its kind matters, as for a progress
        line. A replaceable item replaces the last waiting item if that is replaceable too.
        """
        with self._changed:
            if replaceable and self._last_is_fleeting and self._waiting:
                self._waiting.pop()
            elif len(self._waiting) >= BACKLOG:
                self._waiting.popleft()
                self._lost += 1
            self._waiting.append(item)
            self._last_is_fleeting = replaceable
            self._changed.notify()

    def close(self, patience: float) -> bool:
        """End the relay. Wait up to `patience` seconds, and return whether all was delivered."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join(patience)
        return not self._thread.is_alive()

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed)
                if not self._waiting:
                    return
                item = self._gap(self._lost) if self._lost else self._waiting.popleft()
                self._lost = 0
            with suppress(OSError):  # the reader has gone
                self._deliver(item)


def write_through(stream: TextIO, text: str) -> None:
    """Write text straight to the stream's file descriptor, if it has one.

    This avoids the stream's buffer. A blocked thread would still hold that buffer's lock when
    Python exits.
    """
    try:
        descriptor = stream.fileno()
    except io.UnsupportedOperation:
        stream.write(text)
        return
    data = memoryview(text.encode(stream.encoding, "backslashreplace"))
    while data:
        written = os.write(descriptor, data)
        data = data[written:]


class _RelayedStream(io.StringIO):
    """A replacement for standard output or error that writes to `stream` through a `Relay`."""

    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self._stream = stream
        self.relay = Relay[str](
            lambda text: write_through(stream, text),
            lambda _count: "\n[some output is left out here, as nothing was reading it]\n",
        )

    def write(self, text: str) -> int:
        self.relay.put(text)
        return len(text)

    def fileno(self) -> int:
        return self._stream.fileno()

    def isatty(self) -> bool:
        return self._stream.isatty()


@contextmanager
def unblocked_printing() -> Iterator[None]:
    """Keep every `print` in this context from blocking, also those of a user's controller."""
    out, err = _RelayedStream(sys.stdout), _RelayedStream(sys.stderr)
    try:
        with redirect_stdout(out), redirect_stderr(err):
            yield
    finally:
        out.relay.close(CLOSE_TIMEOUT)
        err.relay.close(CLOSE_TIMEOUT)
