"""Showing a run in the terminal as it happens."""

import shutil
import sys
from contextlib import suppress

from ...plant.recording.journal import Entry

_EVERY = 4  # progress entries, when the output is a file or a pipe
_LISTED = 8  # voltages


class Console:
    """A watcher that writes to standard error, which leaves standard output for the result."""

    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._count = 0
        self._open_line = False

    def __call__(self, entry: Entry) -> None:
        if entry["kind"] != "progress":
            when = "" if entry.get("t") is None else f"{entry['t']:8.3f} s  "
            self._write(f"{when}{'warning: ' * (entry['kind'] == 'warning')}{entry['text']}\n")
            return
        voltages = entry["V"]
        if len(voltages) <= _LISTED:
            shown = " ".join(f"{V:.2f}" for V in voltages.values())
        else:
            shown = f"{min(voltages.values()):.2f} to {max(voltages.values()):.2f}"
        line = f"{entry['t']:8.3f} s  V: {shown}  late: {entry['late_fraction']:.2%}"
        self._count += 1
        if self._live:
            self._write(line[: shutil.get_terminal_size().columns - 1])
        elif self._count % _EVERY == 0:
            self._write(line + "\n")

    def _write(self, text: str) -> None:
        with suppress(OSError):
            sys.stderr.write("\r\x1b[K" * self._open_line + text)
            sys.stderr.flush()
        self._open_line = not text.endswith("\n")
