"""Keeps a real-time loop on as few cores as it needs, and keeps those cores awake (Linux only).

Waking a sleeping core can take milliseconds, above all in a virtual machine, and each tick wakes
every process of the loop. So each of the loop's cores runs a spinner: a process of the lowest
priority that uses all idle time.

The processor time that a spinner gets is the headroom of its core. When the headroom runs out, the
loop takes another core. If it may take no more, the loop is left to the kernel's scheduler. No more
cores are kept busy than a CPU quota allows.
"""

import os
import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from math import ceil, inf
from pathlib import Path

from .children import Child

_LEAST_COMMAND_RATE = 500  # commands a second; a slower loop is punctual without help
_COMMAND_RATE_PER_CORE = 3500  # commands a second that a slow core can handle
_MOST_CORES = 4
_LEAST_HEADROOM = 0.1  # the fraction of each core's time that should be idle
_SPARE_QUOTA = 1.0  # cores, for the recorder and whatever else runs
_WINDOW = 1.0  # s over which the headroom is measured
_MOST_BUSY_WINDOWS = 3  # in a row; one window without headroom is more likely a stall

# Fields of /proc/PID/stat, counted from 0 at the field after the command's name.
_USER_TIME, _SYSTEM_TIME, _LAST_CORE = 11, 12, 36

_SPINNER_CODE = """
import os
os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
while True: os.sched_yield()
"""


def _move(threads: Iterable[int], cores: set[int], policy: int | None = None) -> None:
    """Restrict the threads to `cores`, and set their scheduling `policy` if one is given.

    A thread with a special policy, such as a real-time one, keeps that policy.
    """
    for thread in threads:
        with suppress(OSError):  # the thread has just ended
            os.sched_setaffinity(thread, cores)
            ordinary = (os.SCHED_OTHER, os.SCHED_BATCH)
            if policy is not None and os.sched_getscheduler(thread) in ordinary:
                os.sched_setscheduler(thread, policy, os.sched_param(0))


def cpu_quota(root: Path = Path("/")) -> float:
    """Return how many cores' time this process's cgroups allow, or infinity without a limit.

    A container's CPU limit sets this quota. `root` is the folder that holds proc/ and sys/.
    """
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
        # Version 1 of cgroups names its controllers, and version 2 does not.
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):  # a container sees its own group as the root
            with suppress(OSError, ValueError):  # the file is missing, or says "max"
                texts = [(mounts / controllers / level / name).read_text() for name in files]
                allowed, period = map(int, " ".join(texts).split())
                if allowed > 0:
                    quota = min(quota, allowed / period)
    return quota


def _threads_of(pid: int) -> list[int]:
    return [int(task.name) for task in Path(f"/proc/{pid}/task").glob("*")]


def _stat_field(child: Child, index: int) -> int:
    """Return a numeric field of /proc/PID/stat, or 0 if the process has gone."""
    with suppress(OSError):
        _, _, after_name = Path(f"/proc/{child.pid}/stat").read_text().rpartition(")")
        return int(after_name.split()[index])
    return 0


def assign_cores(cores: Sequence[int], agents: int) -> list[int]:
    """Return a core for each agent, so that the cores have about equal work.

    The plant is on the first core, and the broker is on the last.
    """
    loads = dict.fromkeys(cores, 0.0)  # in units of one agent's work
    loads[cores[0]] += agents / 4 + 2  # the plant
    loads[cores[-1]] += agents / 4  # the broker
    assigned = []
    for _ in range(agents):
        core = min(reversed(cores), key=loads.__getitem__)
        assigned.append(core)
        loads[core] += 1
    return assigned


class AwakeCores:
    """The cores that are kept awake for one run, and the threads that are placed on them."""

    def __init__(self) -> None:
        self.spinners: dict[int, Child] = {}  # by their cores
        self._allowed: set[int] = set()  # the cores that this process may use
        self._most_cores = 0
        self._plant = 0  # a process id
        self._broker: list[int] = []  # thread ids
        self._agents: list[int] = []  # process ids
        self._core_of_thread: dict[int, int] = {}
        self._window_start = 0.0  # s, on the monotonic clock
        self._idle_at_start: list[float] = []  # s, for each core
        self._busy_windows = 0  # in a row

    def claim(self, plant: int, broker: int | None, agents: list[int], interval: float) -> None:
        """Move the loop onto cores that are kept awake, if that helps and enough are available.

        `plant`, `broker` and `agents` are process ids. `interval` is the time between ticks, in
        seconds on the wall clock. Of the plant and the agents, only the main threads are moved.
        """
        if sys.platform != "linux" or len(agents) / interval < _LEAST_COMMAND_RATE:
            return
        self._plant, self._agents = plant, agents
        self._broker = _threads_of(broker) if broker else []
        self._allowed = os.sched_getaffinity(0)
        wanted = min(ceil(len(agents) / interval / _COMMAND_RATE_PER_CORE), len(self._allowed))
        self._most_cores = int(min(len(self._allowed), _MOST_CORES, cpu_quota() - _SPARE_QUOTA))
        if len(self._allowed) > 1 and wanted <= self._most_cores:
            self._take_cores(wanted)

    def add(self, agent: int) -> None:
        """Give a core to an agent that joined later. `agent` is its process id."""
        if self.spinners and agent not in self._agents:
            self._agents.append(agent)
            self._place()

    def move_restarted_broker(self, restarted: int) -> None:
        """Move a restarted broker, given by its process id, to the old broker's core."""
        if self.spinners:
            self._broker = _threads_of(restarted)
            self._place()

    def remove(self, agent: int) -> None:
        """Forget an agent whose process is ending. `agent` is its process id."""
        if self._core_of_thread.pop(agent, None) is not None:
            self._agents.remove(agent)

    def review(self) -> None:
        """Measure the headroom, and add a core or release all if it stays low. Call this often."""
        now = time.monotonic()
        elapsed = now - self._window_start
        if not self.spinners or elapsed <= _WINDOW:
            return
        idle = self._idle_times()
        least_idle = min(end - start for end, start in zip(idle, self._idle_at_start, strict=True))
        self._window_start, self._idle_at_start = now, idle
        self._busy_windows = self._busy_windows + 1 if least_idle < _LEAST_HEADROOM * elapsed else 0
        if self._busy_windows < _MOST_BUSY_WINDOWS:
            return
        if len(self.spinners) < self._most_cores:
            self._busy_windows = 0
            self._take_cores(1)
        else:
            self.release()

    def release(self) -> None:
        """Let all threads use any core again, and end the spinners."""
        if self.spinners:
            _move(self._core_of_thread, self._allowed, os.SCHED_OTHER)
        while self.spinners:
            _, spinner = self.spinners.popitem()
            spinner.kill_and_close()

    def _take_cores(self, count: int) -> None:
        """Keep `count` more cores awake, and spread the loop over all awake cores."""
        for _ in range(count):
            spinner = Child([sys.executable, "-I", "-S", "-c", _SPINNER_CODE], {})
            core = _stat_field(spinner, _LAST_CORE)  # the kernel starts it on the idlest core
            free = self._allowed - set(self.spinners)
            if core not in free:
                core = max(free)
            self.spinners[core] = spinner
            _move([spinner.pid], {core})
        self._place()
        self._window_start, self._idle_at_start = time.monotonic(), self._idle_times()

    def _place(self) -> None:
        """Move each thread to its core.

        All but the plant get the batch policy, so that they do not interrupt another thread when
        they wake. That saves context switches.
        """
        cores, before = list(self.spinners), self._core_of_thread
        self._core_of_thread = dict(
            zip(self._agents, assign_cores(cores, len(self._agents)), strict=True)
        )
        self._core_of_thread |= {self._plant: cores[0], **dict.fromkeys(self._broker, cores[-1])}
        for thread, core in self._core_of_thread.items():
            if before.get(thread) != core:
                _move([thread], {core}, None if thread == self._plant else os.SCHED_BATCH)

    def _idle_times(self) -> list[float]:
        """Return each spinner's processor time so far, in seconds. That is its core's idle time."""
        per_second = os.sysconf("SC_CLK_TCK")
        return [
            (_stat_field(spinner, _USER_TIME) + _stat_field(spinner, _SYSTEM_TIME)) / per_second
            for spinner in self.spinners.values()
        ]
