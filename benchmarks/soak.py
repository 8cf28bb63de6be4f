"""A long run that is watched all the time, in a terminal that stops reading for half of it."""

import os
import pty
import re
import select
import subprocess
import termios
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil

from pnpgrid import lab
from pnpgrid.bus.broker import KINDS

from .tools import paper, run_command

DURATION = int(os.environ.get("PNPGRID_SOAK", "3600"))  # s
POLL = 0.1  # s

Memory = dict[int, tuple[str, float]]  # each process's role and its resident megabytes


def _memory(launcher: psutil.Process) -> Memory:
    found = {}
    for process in (launcher, *launcher.children()):
        role = next((w for w in ("run", "plant", "agent") if w in process.cmdline()), "broker")
        found[process.pid] = role, process.memory_info().rss / 1e6
    return found


def _read(terminal: int, patience: float = 0.0) -> str:
    with suppress(OSError):
        if select.select([terminal], [], [], patience)[0]:
            return os.read(terminal, 2**16).decode(errors="replace")
    return ""


def _soak(command: list[str], kind: str) -> list[str]:
    ours, theirs = pty.openpty()
    launcher = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=theirs, stderr=theirs)
    shown, samples, calls, t, due = "", list[Memory](), 0, 0.0, time.monotonic()
    try:
        while not (url := re.search(r"mqtt://[\d.:]+(?=,)", shown)) and launcher.poll() is None:
            shown += _read(ours, 1)
        assert url, shown
        while t < 0.99 * DURATION:
            with lab.connect(url[0], timeout=60) as grid:  # a new client, as each command is
                t, calls = grid.status()["t"], calls + 1
            termios.tcflow(theirs, termios.TCOOFF if 1 < 4 * t / DURATION < 3 else termios.TCOON)
            _read(ours)
            if t > (len(samples) + 1) * DURATION / 21:
                samples.append(_memory(psutil.Process(launcher.pid)))
            due = max(due + POLL, time.monotonic() - 1)
            time.sleep(max(0.0, due - time.monotonic()))
        while launcher.poll() is None:
            _read(ours, 0.1)
    finally:
        launcher.kill()
    report = lab.load(command[command.index("--out") + 1]).report()
    ticks, rows = report["timing"]["ticks"], len(report["traffic"]["published"])
    lines = [
        (
            f"{kind}: {ticks:,} of {round(DURATION / report['period']):,} ticks recorded; "
            f"{calls:,} status calls; {rows} traffic rows; "
            f"{report['unattributed_messages']} messages unattributed"
        )
    ]
    for role in ("run", "plant", "agent", "broker"):
        series = [[s[pid][1] for s in samples] for pid, (r, _) in samples[0].items() if r == role]
        worst = max(series, key=lambda sizes: max(sizes) - sizes[0])
        lines.append(
            f"{kind}, {role}: {worst[0]:.1f} MB early on, {worst[len(worst) // 2]:.1f} half way, "
            f"{worst[-1]:.1f} at the end, {max(worst):.1f} at most"
        )
    return lines


def soak(folder: Path) -> Iterator[str]:
    """the paper's grid in real time for an hour, on both private brokers at once"""
    values = paper(duration=DURATION)
    commands = [run_command(folder, values, "--spread", f"--private-broker={k}") for k in KINDS]
    with ThreadPoolExecutor() as pool:
        for lines in pool.map(_soak, commands, KINDS):
            yield from lines
