"""Keeping a real-time loop on as few cores as will carry it, and those awake (Linux only).

Waking a sleeping core can take milliseconds, above all in a virtual machine, and a tick wakes every
process of the loop. So on each of its cores a process of the lowest priority soaks up the idle
time. What these get is also the headroom: when that runs out, the loop takes another core, or is
let go. No more cores are kept busy than a CPU quota pays for.
"""

import os
import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from math import ceil, inf
from operator import sub
from pathlib import Path

from .children import Child

_FEWEST = 500  # commands a second; fewer are punctual anyway
_PER_CORE = 3500  # as many as a slow core carries
_MOST_CORES = 4
_LEAST_HEADROOM = 0.1  # of each core
_SPARE_QUOTA = 1.0  # cores, for the recorder and whatever else runs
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


def _threads_of(pid: int) -> list[int]:
    return [int(task.name) for task in Path(f"/proc/{pid}/task").glob("*")]


def _stat(child: Child, index: int) -> int:
    """A field of /proc/PID/stat, counted from the one after the command's name."""
    with suppress(OSError):
        return int(Path(f"/proc/{child.pid}/stat").read_text().rpartition(")")[2].split()[index])
    return 0


def deal(cores: Sequence[int], agents: int) -> list[int]:
    """A core for each agent, when the plant has the first core and the broker the last."""
    loads = dict.fromkeys(cores, 0.0)  # in agents
    loads[cores[0]] += agents / 4 + 2
    loads[cores[-1]] += agents / 4
    dealt = []
    for _ in range(agents):
        dealt.append(core := min(reversed(cores), key=loads.__getitem__))
        loads[core] += 1
    return dealt


class AwakeCores:
    def __init__(self) -> None:
        self.soakers: dict[int, Child] = {}  # by their cores
        self._allowed: set[int] = set()
        self._most = self._plant = 0
        self._broker: list[int] = []
        self._agents: list[int] = []
        self._places: dict[int, int] = {}  # each thread's core
        self._mark: tuple[float, list[float]] = 0.0, []
        self._strikes = 0

    def claim(self, plant: int, broker: int | None, agents: list[int], interval: float) -> None:
        """Take process ids. Of the plant and the agents, only the main threads are moved."""
        if sys.platform != "linux" or len(agents) / interval < _FEWEST:
            return
        self._plant, self._agents = plant, agents
        self._broker = _threads_of(broker) if broker else []
        self._allowed = os.sched_getaffinity(0)
        wanted = min(ceil(len(agents) / interval / _PER_CORE), len(self._allowed))
        self._most = int(min(len(self._allowed), _MOST_CORES, cpu_quota() - _SPARE_QUOTA))
        if len(self._allowed) > 1 and wanted <= self._most:
            self._take_cores(wanted)

    def add(self, agent: int) -> None:
        if self.soakers and agent not in self._agents:
            self._agents.append(agent)
            self._place()

    def follow_broker(self, restarted: int) -> None:
        if self.soakers:
            self._broker = _threads_of(restarted)
            self._place()

    def remove(self, agent: int) -> None:
        if self._places.pop(agent, None) is not None:
            self._agents.remove(agent)

    def review(self) -> None:
        now, (then, before) = time.monotonic(), self._mark
        if self.soakers and now - then > _WINDOW:
            self._mark = now, self._soaked()
            short = min(map(sub, self._mark[1], before)) < _LEAST_HEADROOM * (now - then)
            self._strikes = self._strikes + 1 if short else 0
            if self._strikes >= _PATIENCE and len(self.soakers) < self._most:
                self._strikes = 0
                self._take_cores(1)
            elif self._strikes >= _PATIENCE:
                self.release()

    def release(self) -> None:
        if self.soakers:
            _move(self._places, self._allowed, os.SCHED_OTHER)
        while self.soakers:
            self.soakers.popitem()[1].reap()

    def _take_cores(self, count: int) -> None:
        for _ in range(count):
            soaker = Child([sys.executable, "-I", "-S", "-c", _SOAK], {})
            core = _stat(soaker, 36)  # the kernel starts it on the idlest
            free = self._allowed - set(self.soakers)
            self.soakers[core := core if core in free else max(free)] = soaker
            _move([soaker.pid], {core})
        self._place()
        self._mark = time.monotonic(), self._soaked()

    def _place(self) -> None:
        """Only the plant may interrupt another, which saves context switches."""
        cores, before = list(self.soakers), self._places
        self._places = dict(zip(self._agents, deal(cores, len(self._agents)), strict=True))
        self._places |= {self._plant: cores[0], **dict.fromkeys(self._broker, cores[-1])}
        for thread, core in self._places.items():
            if before.get(thread) != core:
                _move([thread], {core}, None if thread == self._plant else os.SCHED_BATCH)

    def _soaked(self) -> list[float]:
        """Each soaker's processor time so far."""
        per_second = os.sysconf("SC_CLK_TCK")
        return [(_stat(each, 11) + _stat(each, 12)) / per_second for each in self.soakers.values()]
