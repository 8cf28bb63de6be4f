"""The recorded lateness and loss of a real-time run, with which an offline run repeats it."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import Protocol

LOST = -1  # in place of the ticks by which a message is late

Span = tuple[int, int]  # the first tick, and the tick after the last
LateSpan = tuple[int, int, int]  # likewise, and then the ticks by which each message is late


class Path(Protocol):
    """What delays or loses messages: an emulated link, or a recorded timing."""

    def fate(self, key: str, tick: int, period: float) -> int | None:
        """Return by how many ticks the message of this tick is late, or None if it is lost."""


@dataclass(frozen=True)
class Timing:
    """When the commands of one DGU arrived, or else its messages to one peer.

    A message is named by the tick of the measurement that it answers. One that no span lists is on
    time. The spans are in order.
    """

    dgu: str
    peer: str = ""
    late: tuple[LateSpan, ...] = ()
    missed: tuple[Span, ...] = ()  # the measurements that the DGU's agent never saw
    until: int | None = None  # the last tick of the recorded run

    def fate(self, key: str, tick: int, period: float) -> int | None:
        """Return by how many ticks the message of this tick is late, or None if it is lost."""
        later = bisect_right(self.late, tick, key=lambda span: span[0])
        if not later:
            return 0
        _, end, ticks = self.late[later - 1]
        if tick >= end:
            return 0
        return None if ticks == LOST else ticks

    def is_missed(self, tick: int) -> bool:
        """Return whether the agent never saw the measurement of this tick."""
        later = bisect_right(self.missed, tick, key=lambda span: span[0])
        return later > 0 and tick < self.missed[later - 1][1]
