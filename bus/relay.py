"""Output that cannot hold up its writer, however long a terminal, a pipe or a disk stands still."""

import io
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Generic, TextIO, TypeVar

BACKLOG = 10_000  # items
LAST_WORDS = 2.0  # s that a process which must end waits for its output

_T = TypeVar("_T")


class Relay(Generic[_T]):
    """Hands items to `deliver`, in order, on a thread of its own.

    Beyond BACKLOG the oldest give way, and `gap` makes the item that says how many did.
    """

    def __init__(self, deliver: Callable[[_T], object], gap: Callable[[int], _T]) -> None:
        self._deliver = deliver
        self._gap = gap
        self._waiting: deque[_T] = deque()
        self._lost = 0
        self._last_is_fleeting = self._closed = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, daemon=True, name="relay")
        self._thread.start()

    def put(self, item: _T, *, fleeting: bool = False) -> None:
        """A `fleeting` item that still waits is replaced by the next such one."""
        with self._changed:
            if fleeting and self._last_is_fleeting and self._waiting:
                self._waiting.pop()
            elif len(self._waiting) >= BACKLOG:
                self._waiting.popleft()
                self._lost += 1
            self._waiting.append(item)
            self._last_is_fleeting = fleeting
            self._changed.notify()

    def close(self, patience: float) -> bool:
        """Wait up to `patience` seconds, and say whether all has been delivered."""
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
            with suppress(OSError):  # whoever was reading has gone
                self._deliver(item)


def write_through(stream: TextIO, text: str) -> None:
    """Write past the stream's buffer, whose lock a stuck thread would hold as Python exits."""
    try:
        descriptor = stream.fileno()
    except io.UnsupportedOperation:
        stream.write(text)
        return
    data = memoryview(text.encode(stream.encoding, "backslashreplace"))
    while data:
        data = data[os.write(descriptor, data) :]


class _Outlet(io.StringIO):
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
    """Within this, no `print` waits: ours, or that of a user's controller."""
    out, err = _Outlet(sys.stdout), _Outlet(sys.stderr)
    try:
        with redirect_stdout(out), redirect_stderr(err):
            yield
    finally:
        out.relay.close(LAST_WORDS)
        err.relay.close(LAST_WORDS)
