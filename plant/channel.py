"""Which command drives one converter, tick by tick.

A command that is computed from the measurement of tick j, and is in force from tick k to k + 1,
reaches an age of k + 1 - j ticks. A command is never used before tick j + 1. A new command is not
accepted if its age would exceed the limit.

When the command in force exceeds the limit, it stays in force and is *held*. The measurements then
tell the agent so. Only a command that is computed from such a measurement can end the hold.

A *rail* is either end of the range of commands. A *swing* is a new run of the command into a rail.
The protection trips a DGU whose command swings repeatedly.
"""

from collections import Counter
from math import nan

from pnpgrid.bus.hardware import Hardware
from pnpgrid.bus.messages import Command, Join

from .grid.converter import CommandRange
from .grid.link import age_limit
from .grid.timing import Path
from .recording.trace import CERTIFIED, EXPECTED, HELD, LATE, SATURATED

# A command must leave a rail by this share of its range before a return counts as a new swing.
_SWING = 0.25


class Channel:
    """The path of one DGU's commands, from their arrival at the plant to the converter."""

    def __init__(
        self, key: str, commands: CommandRange, period: float, tick: int, u: float = 0.0
    ) -> None:
        """Start at `tick` with the command `u` (V) in force, as if it had just arrived.

        `key` seeds the random delays and losses of the link. `period` is in seconds.
        """
        # The command in force.
        self.u = u  # V
        self.v = nan  # the state of the agent's integrator, which came with `u`
        self.signals: dict[str, float] | None = None  # the controller's, which came with `u`
        self.source = tick - 1  # the tick that `u` was computed from
        self.holding = False  # `u` is held
        self.announced_held = False  # the last measurement said "held"; the plant sets this
        self._accept_from = 0  # a command from an earlier tick cannot end the hold

        # The agent.
        self.agent = ""  # the agent's incarnation
        self.first: int | None = None  # the first tick measured for the agent; None without agent
        self.newest = -1  # the latest tick that the agent has answered
        self.limit = 2  # the greatest age of a command, in ticks
        self.certified = False  # the agent's gains are certified up to that age

        # The plant collects these.
        self.gaps: list[list[int]] = []  # [start, end) of the measurements that the agent missed
        self.posted: list[Command] = []  # the commands that carry messages to peers
        self.counts: Counter[str] = Counter()  # dropped commands, by cause

        # Commands on their way.
        self._seed = key
        self._period = period
        self._inbox: list[Command] = []  # received, the oldest first
        self._delayed: list[tuple[int, Command]] = []  # on the link, each with its arrival tick
        self._gaps_noted_until = 0  # a tick; commands repeat the gaps that are already noted
        self._usual_flags = 0  # what `select_usual` returns; 0 while `select` is needed

        # Saturation.
        self.swings = 0  # how many have followed each other closely
        self._range = commands  # what the converter can follow
        self._usable = commands  # the part of that range which the agent uses
        self.started = u > commands.low  # the 0 V of a black start is no saturation
        self._swing_distance = _SWING * commands.high  # V
        self._left_rail = False  # `u` has been further than that from the last rail
        self._at_rail_from = self._at_rail_until = tick  # the latest stay at a limit
        self._last_rail = 0.0  # V
        self._last_swing_tick = 0

    def saturated_ticks(self, tick: int) -> int:
        """Return for how many ticks before this one the command has stayed at a limit."""
        is_saturated = self.started and self._usable.is_at_limit(self.u)
        return tick - self._at_rail_from if is_saturated else 0

    def attach(self, first: int, join: Join, *, certified: bool) -> None:
        """Take commands from the agent of `join`, whose first measurement is that of tick `first`.

        An agent that joins a running grid finds the command in force held.
        """
        self.detach()
        self.agent = join.agent
        self.first, self.newest, self._gaps_noted_until = first, first - 1, 0
        self.limit = age_limit(join.max_age, self._period)
        self.certified, self.swings = certified, 0
        self._usable = self._range._replace(
            high=min(Hardware.of(join).highest_command, self._range.high)
        )
        self._swing_distance = _SWING * min(self._usable.high, 2 * join.vref)
        self.holding, self._accept_from = first > 0, first

    def detach(self) -> None:
        """Forget the agent and its waiting commands. The command in force stays."""
        self.first = self.signals = None
        self._usual_flags = 0
        self._inbox.clear()
        self._delayed.clear()

    def switch_off(self) -> None:
        """Set the command to 0 V, as after a trip. That 0 V does not count as saturation."""
        self.u, self.v = 0.0, nan
        self.certified = self.started = self._left_rail = False
        self.swings = self._usual_flags = 0

    def force(self, u: float, tick: int) -> None:
        """Hold this command (V) instead of the agent's. The agent then starts again from it."""
        self.u, self.v, self.holding, self._accept_from = u, nan, True, tick + 1
        self.started, self._usual_flags = u > self._range.low, 0

    def offer(self, command: Command, measured: int) -> str:
        """Queue a command and return "", or return why the command is dropped.

        `measured` is the last tick that the plant has measured.
        """
        if (tick := command.tick) > measured:
            return "future"
        if tick <= self.newest:
            return "duplicate" if tick == self.newest else "reordered"
        self.newest = tick
        self._inbox.append(command)
        return ""

    def select_usual(self, tick: int) -> int:
        """Do quickly what `select` does on a clear link, and return the flags.

        This works only for the usual command, which is on time, is within its range, and carries
        nothing else. Otherwise nothing changes and the result is 0. The caller then calls `select`.
        """
        if self._usual_flags and self._inbox:
            command = self._inbox[0]
            source, u, v = command.tick, command.u, command.v
            carries_more = command.missed or command.signals or command.peers
            if source == tick - 1 and 0.0 < u < self._usable.high and not carries_more:
                del self._inbox[0]
                self.u, self.v, self.source = u, nan if v is None else v, source
                return self._usual_flags
        return 0

    def select(self, tick: int, link: Path | None) -> int:
        """Choose the command from `tick` to the next tick, and return its flags for the trace.

        `link` is the emulated delay and loss, or None for a clear link.
        """
        best = self._newest_arrival(tick, link)
        if best and best.tick > self.source:
            if tick + 1 - best.tick > self.limit:
                self.counts["too_old"] += 1
            elif best.tick >= self._accept_from:
                self.u = self._range.clip(best.u)
                self.v = nan if best.v is None else best.v
                self.source, self.holding, self.signals = best.tick, False, best.signals
                self.started |= self.u > self._range.low
                if best.missed:
                    self._note_gaps(best.missed)

        flags = HELD if self.announced_held else 0
        if self.first is not None and tick > self.first:
            flags |= EXPECTED if self.source == tick - 1 else EXPECTED | LATE
        if tick + 1 - self.source <= self.limit:
            flags |= CERTIFIED if self.certified else 0
        elif not self.holding:
            self.holding, self._accept_from = True, tick + 1
        if self._usable.is_at_limit(self.u):
            flags |= self._note_saturation(tick)
        elif not self._left_rail:
            self._left_rail = abs(self.u - self._last_rail) > self._swing_distance
        # The next tick may take the quick path if this command was on time and nothing is pending.
        busy = self.holding or self._delayed or self.signals or not self._left_rail
        self._usual_flags = flags if (flags & ~CERTIFIED) == EXPECTED and not busy else 0
        return flags

    def _newest_arrival(self, tick: int, link: Path | None) -> Command | None:
        """Return the newest command that comes through the link at this tick, if there is any."""
        inbox, best = self._inbox, None
        while inbox and inbox[0].tick < tick:
            command = inbox.pop(0)
            if command.peers:
                self.posted.append(command)
            if link:
                self._impair(command, tick, link)
            else:
                best = command
        if self._delayed:
            due = [command for arrival, command in self._delayed if arrival <= tick]
            self._delayed = [entry for entry in self._delayed if entry[0] > tick]  # by arrival
            best = best or max(due, key=lambda command: command.tick, default=None)
        return best

    def _note_gaps(self, missed: list[int]) -> None:
        """Keep the gaps that are new. `missed` lists the start and the end of each gap in turn."""
        pairs = zip(missed[::2], missed[1::2], strict=False)
        self.gaps = [[start, end] for start, end in pairs if end > self._gaps_noted_until]
        self._gaps_noted_until = missed[-1]

    def _note_saturation(self, tick: int) -> int:
        """Count a swing if the command has newly reached a rail. Return SATURATED, or 0."""
        rail = self._usable.clip(self.u)
        if tick != self._at_rail_until or rail != self._last_rail:
            self._at_rail_from = tick
        self._at_rail_until = tick + 1
        if self._left_rail or rail != self._last_rail:
            # The count starts again after a pause of one second, or of ten age limits if longer.
            quiet = tick - self._last_swing_tick > max(1 / self._period, 10 * self.limit)
            self.swings = 1 if quiet else self.swings + 1
            self._left_rail, self._last_rail, self._last_swing_tick = False, rail, tick
        return SATURATED if self.started else 0

    def _impair(self, command: Command, tick: int, link: Path) -> None:
        """Send a command over the emulated link, which loses it or delays it."""
        late = link.fate(self._seed, command.tick, self._period)
        if late is None:
            self.counts["lost_on_link"] += 1
        elif tick + late + 1 - command.tick > self.limit:
            self.counts["too_old"] += 1
        else:
            self._delayed.append((tick + late, command))
