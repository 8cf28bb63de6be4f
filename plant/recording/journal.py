"""The plant's account of a run. docs/analysis.md lists the kinds of entry."""

from collections import deque
from collections.abc import Callable
from typing import Any

Entry = dict[str, Any]

BOOKKEEPING = ("gap", "traffic", "profile")  # kinds that are recorded but not shown


def plant_time(tick: int, period: float) -> float:
    return round(tick * period, 12)


class Journal:
    def __init__(self, period: float, sink: Callable[[Entry], None]) -> None:
        self.tick = 0  # the next one to be stepped
        self.recent: deque[Entry] = deque(maxlen=200)
        self._period = period
        self._sink = sink
        self._count = 0
        self._said: set[str] = set()

    def add(self, kind: str, text: str, **details: Any) -> None:
        self._count += 1
        t = plant_time(self.tick, self._period)
        entry = {**details, "n": self._count, "tick": self.tick, "t": t, "kind": kind, "text": text}
        if kind not in BOOKKEEPING:
            self.recent.append(entry)
        self._sink(entry)

    def once(self, kind: str, text: str, **details: Any) -> None:
        """Add an entry unless the same text has been added before."""
        if text not in self._said:
            if len(self._said) > 10_000:
                self._said.clear()
            self._said.add(text)
            self.add(kind, text, **details)
