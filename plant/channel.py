"""Which command drives one converter, tick by tick.

A command computed from tick j and in force from tick k to k + 1 reaches an age of k + 1 - j ticks.
It is never used before tick j + 1, nor taken up if that age would pass the limit. When the command
in force passes the limit it is *held*, and only a command that starts from it can take over.
"""

from collections import Counter
from math import nan

from pnpgrid.bus.messages import Command, Join

from .grid.converter import CommandRange
from .grid.link import Impairment, age_limit
from .recording.trace import CERTIFIED, EXPECTED, HELD, LATE, SATURATED

_SWING = 0.25  # how far from a rail, as a share of its range, a command must get to count again


class Channel:
    def __init__(
        self, key: str, commands: CommandRange, period: float, tick: int, u: float = 0.0
    ) -> None:
        """`key` seeds the impairments. The converter starts at `u`, as if just commanded to."""
        self.u = u
        self.v = nan
        self.signals: dict[str, float] | None = None  # that came with `u`
        self.source = tick - 1  # the tick that `u` was computed from
        self.gaps: list[list[int]] = []  # in what the agent saw; the plant takes them to record
        self.posted: list[Command] = []  # with messages to peers; the plant takes them too
        self.limit = 2  # ticks
        self.certified = False
        self.holding = False
        self.announced_held = False
        self.agent = ""  # its incarnation
        self.first: int | None = None  # the first tick measured for the agent; None without one
        self.newest = -1  # the latest tick answered
        self.swings = 0  # separate runs into saturation, close together
        self.counts: Counter[str] = Counter()
        self._key = key
        self._range = commands  # that the converter can follow
        self._usable = commands  # the part of that range which the agent uses
        self._period = period
        self._accept_from = 0
        self._inbox: list[Command] = []
        self._delayed: list[tuple[int, Command]] = []
        self._gaps_until = 0
        self._started = u > commands.low  # the 0 V of a black start is no saturation
        self._swing = _SWING * commands.high
        self._swung = False
        self._last_rail = 0.0
        self._last_swing = 0
        self._usual = 0  # the flags of a tick on which nothing happens, while there are such

    def attach(self, first: int, join: Join, *, certified: bool) -> None:
        self.detach()
        self.agent = join.agent
        self.first, self.newest, self._gaps_until = first, first - 1, 0
        self.limit = age_limit(join.max_age, self._period)
        self.certified, self.swings = certified, 0
        self._usable = self._range._replace(high=min(join.vdc, self._range.high))
        self._swing = _SWING * min(self._usable.high, 2 * join.vref)
        self.holding, self._accept_from = first > 0, first

    def detach(self) -> None:
        self.first = self.signals = None
        self._usual = 0
        self._inbox.clear()
        self._delayed.clear()

    def switch_off(self) -> None:
        self.u, self.v, self.certified, self.swings, self._swung = 0.0, nan, False, 0, False
        self._started, self._usual = False, 0

    def offer(self, command: Command, measured: int) -> str:
        """Take a command and return "", or say why it is dropped."""
        if (tick := command.tick) > measured:
            return "future"
        if tick <= self.newest:
            return "duplicate" if tick == self.newest else "reordered"
        self.newest = tick
        self._inbox.append(command)
        return ""

    def select_usual(self, tick: int) -> int:
        """Do what `select` does on a clear link, if the command is the usual one. Else return 0.

        The usual command is on time, is within its range, and carries nothing else.
        """
        if self._usual and self._inbox:
            command = self._inbox[0]
            u, v, (low, high) = command.u, command.v, self._usable
            carries_more = command.missed or command.signals or command.peers
            if command.tick == tick - 1 and low < u < high and not carries_more:
                del self._inbox[0]
                self.u, self.v, self.source = u, nan if v is None else v, command.tick
                return self._usual
        return 0

    def select(self, tick: int, link: Impairment | None) -> int:
        """Settle the command for the interval that starts at `tick`, and return its flags."""
        best = self._arrived(tick, link)
        if best and best.tick > self.source:
            if tick + 1 - best.tick > self.limit:
                self.counts["too_old"] += 1
            elif best.tick >= self._accept_from:
                self.u = self._range.clip(best.u)
                self.v = nan if best.v is None else best.v
                self.source, self.holding, self.signals = best.tick, False, best.signals
                self._started |= self.u > self._range.low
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
            flags |= self._at_rail(tick)
        elif not self._swung:
            self._swung = abs(self.u - self._last_rail) > self._swing
        busy = self.holding or self._delayed or self.signals or not self._swung
        self._usual = flags if flags & ~CERTIFIED == EXPECTED and not busy else 0
        return flags

    def _arrived(self, tick: int, link: Impairment | None) -> Command | None:
        """The newest command that has come through the link by this tick."""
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
            due = [command for at, command in self._delayed if at <= tick]
            self._delayed = [entry for entry in self._delayed if entry[0] > tick]
            best = best or max(due, key=lambda command: command.tick, default=None)
        return best

    def _note_gaps(self, missed: list[int]) -> None:
        pairs = zip(missed[::2], missed[1::2], strict=False)
        self.gaps = [[start, end] for start, end in pairs if end > self._gaps_until]
        self._gaps_until = missed[-1]

    def _at_rail(self, tick: int) -> int:
        rail = self._usable.clip(self.u)
        if self._swung or rail != self._last_rail:
            quiet = tick - self._last_swing > max(1 / self._period, 10 * self.limit)
            self.swings = 1 if quiet else self.swings + 1
            self._swung, self._last_rail, self._last_swing = False, rail, tick
        return SATURATED if self._started else 0

    def _impair(self, command: Command, tick: int, link: Impairment) -> None:
        late = link.fate(self._key, command.tick, self._period)
        if late is None:
            self.counts["lost_on_link"] += 1
        elif tick + late + 1 - command.tick > self.limit:
            self.counts["too_old"] += 1
        else:
            self._delayed.append((tick + late, command))
