"""Showing a run in the terminal as it happens."""

import ctypes
import json
import os
import select
import shutil
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from pnpgrid.bus.relay import CLOSE_TIMEOUT, Relay, write_through
from pnpgrid.plant.grid.coverage import uncertified_sentence
from pnpgrid.plant.recording.journal import Entry, Progress, Warned
from pnpgrid.plant.recording.writer import Watcher

from .children import SIGNALLED, stop_signals

_PROGRESS_STEP = 4  # a file or a pipe gets only every fourth progress line
_MOST_LISTED = 8  # voltages in a progress line, and reasons why DGUs are uncertified
_ERASE_LINE = "\r\x1b[K"
_STDOUT, _STDERR = 1, 2  # file descriptors


class Console:
    """Shows the journal's entries on standard error. Standard output is left for the result."""

    def __init__(self) -> None:
        self._is_terminal = sys.stderr.isatty()
        self._progress_count = 0
        self._open_line = False  # the last line shows progress, and will be overwritten
        self._recent_warnings: deque[str] = deque(maxlen=100)  # so that none is repeated

    def __call__(self, entry: Entry) -> None:
        """Show one entry of the plant's journal."""
        if isinstance(entry, Progress):
            self._warn_of_uncertified(entry)
            self._show_progress(entry)
            return
        when = "" if entry.t is None else f"{entry.t:8.3f} s  "
        if isinstance(entry, Warned):
            self._recent_warnings.append(entry.text)
            self._write(f"{when}warning: {entry.text}\n")
        else:
            self._write(f"{when}{entry.text}\n")

    def _warn_of_uncertified(self, entry: Progress) -> None:
        for reason, dgus in list(entry.uncertified.items())[:_MOST_LISTED]:
            text = uncertified_sentence(dgus, reason)
            if text not in self._recent_warnings:
                self(Warned(text, t=entry.t))

    def _show_progress(self, entry: Progress) -> None:
        voltages = entry.V
        certified = len(voltages) - sum(map(len, entry.uncertified.values()))
        if len(voltages) <= _MOST_LISTED:
            shown = " ".join(f"{V:.2f}" for V in voltages.values())
        else:
            shown = f"{min(voltages.values()):.2f} to {max(voltages.values()):.2f}"
        line = f"{entry.t:8.3f} s  V: {shown}  late: {entry.late_fraction:.2%}"
        line += f"  certified: {certified} of {len(voltages)}"
        self._progress_count += 1
        if self._is_terminal:
            self._write(line[: shutil.get_terminal_size().columns - 1])
        elif self._progress_count % _PROGRESS_STEP == 0:
            self._write(line + "\n")

    def _write(self, text: str) -> None:
        write_through(sys.stderr, _ERASE_LINE + text if self._open_line else text)
        self._open_line = not text.endswith("\n")


def print_as_json(entry: Entry) -> None:
    """Write an entry to standard output as a line of JSON, for the plant's launcher to read."""
    write_through(sys.stdout, json.dumps(entry.fields()) + "\n")


@contextmanager
def relayed(watcher: Watcher) -> Iterator[Watcher]:
    """Yield a watcher that never blocks, and passes each entry to `watcher` on another thread.

    At the end of the block, wait until all entries are delivered. If a signal has told this process
    to end, wait only briefly.
    """

    def gap(count: int) -> Entry:
        text = f"{count} lines are left out here, as nothing was reading; logs/plant.jsonl has all"
        return Warned(text)

    SIGNALLED.clear()
    relay = Relay(watcher, gap)
    try:
        yield lambda entry: relay.put(entry, replaceable=isinstance(entry, Progress))
    finally:
        with stop_signals(lambda: None):
            delivered = relay.close(CLOSE_TIMEOUT)
            while not delivered and not SIGNALLED.is_set():
                delivered = relay.close(CLOSE_TIMEOUT)
        if not delivered:
            _discard_blocked_output()


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Send all standard output to standard error during the block, even that of compiled code."""
    sys.stdout.flush()
    kept = os.dup(_STDOUT)
    os.dup2(_STDERR, _STDOUT)
    try:
        yield
    finally:
        ctypes.CDLL(None).fflush(None)  # the C library has buffers of its own
        sys.stdout.flush()
        os.dup2(kept, _STDOUT)
        os.close(kept)


def _discard_blocked_output() -> None:
    """Point each output stream that nobody reads to /dev/null, so that this process can exit."""
    _, writable, _ = select.select([], [_STDOUT, _STDERR], [], 0)
    for descriptor in {_STDOUT, _STDERR} - set(writable):
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
