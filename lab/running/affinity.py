"""Keeping a small real-time loop on one core that never sleeps (Linux only).

Waking a sleeping core can take milliseconds, above all in a virtual machine, and a tick wakes every
process of the loop. So they share one core, on which a process of the lowest priority soaks up the
idle time. What it gets is also the headroom: when that runs out, the loop is spread out again.
Under a small CPU quota nothing is gathered, since the soaker would use the quota up.
"""

import os
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from math import inf
from pathlib import Path

from .children import Child

MOST_AGENTS = 64  # with more, a tick's burst needs the other cores
COMMANDS = (500, 6500)  # a second: fewer are punctual anyway, and no core is expected to carry more
_LEAST_HEADROOM = 0.1
_LEAST_QUOTA = 2.0  # cores: one to fill, and room for the recorder and whatever else runs
_WINDOW = 1.0  # s
_PATIENCE = 3  # windows in a row without headroom; a single one is more likely a stall
_SOAK = """
import os
os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
while True: os.sched_yield()
"""


def _move(threads: Iterable[int], cores: set[int], policy: int | None = None) -> None:
    for thread in threads:
        with suppress(OSError):  # it has just ended
            os.sched_setaffinity(thread, cores)
            if policy is not None and os.sched_getscheduler(thread) in (
                os.SCHED_OTHER,
                os.SCHED_BATCH,
            ):
                os.sched_setscheduler(thread, policy, os.sched_param(0))


def cpu_quota(root: Path = Path("/")) -> float:
    """How many cores' time this process's cgroups allow it, as a container's limit sets it."""
    quota, mounts = inf, root / "sys/fs/cgroup"
    try:
        groups = [
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        ]
    except OSError:
        return quota
    for _, controllers, path in groups:
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):  # a container sees its own group as the root
            with suppress(OSError, ValueError):  # there is none, or it says "max"
                texts = [(mounts / controllers / level / name).read_text() for name in files]
                allowed, period = map(int, " ".join(texts).split())
                quota = min(quota, allowed / period) if allowed > 0 else quota
    return quota


def threads_of(pid: int) -> list[int]:
    return [int(task.name) for task in Path(f"/proc/{pid}/task").glob("*")]


class SharedCore:
    def __init__(self) -> None:
        self._soaker: Child | None = None
        self._cores: set[int] = set()
        self._core: set[int] = set()
        self._threads: set[int] = set()
        self._mark = 0.0, 0.0
        self._strikes = _PATIENCE - 1  # a loop that starts without headroom never had any

    def claim(self, agents: int, interval: float) -> None:
        suits = COMMANDS[0] <= agents / interval <= COMMANDS[1] and agents <= MOST_AGENTS
        if sys.platform != "linux" or not suits:
            return
        self._cores = os.sched_getaffinity(0)
        if len(self._cores) > 1 and cpu_quota() >= _LEAST_QUOTA:
            self._soaker = Child([sys.executable, "-I", "-S", "-c", _SOAK], {})
            self._core = {self._soaker_field(36)}  # the kernel starts it on the idlest core
            self._mark = time.monotonic(), 0.0
            self.add([self._soaker.pid], urgent=True)

    def add(self, threads: Iterable[int], *, urgent: bool = False) -> None:
        """A process id stands for its main thread: a recorder's thread is left free.

        Unless they are `urgent`, they do not interrupt each other, which saves context switches.
        """
        if self._soaker:
            self._threads.update(threads := list(threads))
            _move(threads, self._core, None if urgent else os.SCHED_BATCH)

    def remove(self, thread: int) -> None:
        self._threads.discard(thread)

    def review(self) -> None:
        now, (then, before) = time.monotonic(), self._mark
        if self._soaker and now - then > _WINDOW:
            soaked = (self._soaker_field(11) + self._soaker_field(12)) / os.sysconf("SC_CLK_TCK")
            self._mark = now, soaked
            self._strikes = (
                self._strikes + 1 if soaked - before < _LEAST_HEADROOM * (now - then) else 0
            )
            if self._strikes >= _PATIENCE:
                self.release()

    def release(self) -> None:
        if self._soaker:
            _move(self._threads, self._cores, os.SCHED_OTHER)
            self._soaker.reap()
            self._soaker = None

    def _soaker_field(self, index: int) -> int:
        """A field of /proc/PID/stat, counted from the one after the command's name."""
        assert self._soaker is not None
        with suppress(OSError):
            stat = Path(f"/proc/{self._soaker.pid}/stat").read_text()
            return int(stat.rpartition(")")[2].split()[index])
        return 0
