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

from pnpgrid.bus.relay import LAST_WORDS, Relay, write_through
from pnpgrid.plant.grid.coverage import uncertified_sentence
from pnpgrid.plant.recording.journal import Entry, Progress, Warned
from pnpgrid.plant.recording.writer import Watcher

from .children import SIGNALLED, stop_signals

_EVERY = 4  # progress entries, when the output is a file or a pipe
_LISTED = 8  # voltages


class Console:
    """A watcher that writes to standard error, which leaves standard output for the result."""

    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._count = 0
        self._open_line = False
        self._said: deque[str] = deque(maxlen=100)  # reasons for being uncertified

    def __call__(self, entry: Entry) -> None:
        if not isinstance(entry, Progress):
            if isinstance(entry, Warned):
                self._said.append(entry.text)
            when = "" if entry.t is None else f"{entry.t:8.3f} s  "
            self._write(f"{when}{'warning: ' * isinstance(entry, Warned)}{entry.text}\n")
            return
        for reason, dgus in list(entry.uncertified.items())[:_LISTED]:
            if (text := uncertified_sentence(dgus, reason)) not in self._said:
                self(Warned(text, t=entry.t))
        voltages = entry.V
        certified = len(voltages) - sum(map(len, entry.uncertified.values()))
        if len(voltages) <= _LISTED:
            shown = " ".join(f"{V:.2f}" for V in voltages.values())
        else:
            shown = f"{min(voltages.values()):.2f} to {max(voltages.values()):.2f}"
        line = f"{entry.t:8.3f} s  V: {shown}  late: {entry.late_fraction:.2%}"
        line += f"  certified: {certified} of {len(voltages)}"
        self._count += 1
        if self._live:
            self._write(line[: shutil.get_terminal_size().columns - 1])
        elif self._count % _EVERY == 0:
            self._write(line + "\n")

    def _write(self, text: str) -> None:
        write_through(sys.stderr, "\r\x1b[K" * self._open_line + text)
        self._open_line = not text.endswith("\n")


def print_as_json(entry: Entry) -> None:
    """The watcher of a plant whose launcher reads its standard output."""
    write_through(sys.stdout, json.dumps(entry.fields()) + "\n")


@contextmanager
def relayed(watcher: Watcher) -> Iterator[Watcher]:
    """The same watcher, but one that cannot block. At the end it is left to catch up,
    unless this process has been told to end.
    """

    def gap(count: int) -> Entry:
        text = f"{count} lines are left out here, as nothing was reading; logs/plant.jsonl has all"
        return Warned(text)

    SIGNALLED.clear()
    relay = Relay(watcher, gap)
    try:
        yield lambda entry: relay.put(entry, fleeting=isinstance(entry, Progress))
    finally:
        with stop_signals(lambda: None):
            while not (delivered := relay.close(LAST_WORDS)) and not SIGNALLED.is_set():
                pass
        if not delivered:
            _give_up_stalled_output()


@contextmanager
def result_kept_clean() -> Iterator[None]:
    """Within this, even compiled code's standard output goes to standard error."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)


def _give_up_stalled_output() -> None:
    for descriptor in {1, 2} - set(select.select([], [1, 2], [], 0)[1]):
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
