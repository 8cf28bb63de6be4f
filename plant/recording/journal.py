"""The plant's account of a run: a class for each kind of entry. docs/analysis.md lists them."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import msgspec

from pnpgrid.bus.messages import Join
from pnpgrid.plant.grid.actions import event_from_fields
from pnpgrid.plant.grid.events import Event
from pnpgrid.plant.grid.experiment import plant_time

COVERAGE = "coverage"  # the topic of a warning that an island is outside the guarantee
OVERLOAD = "overload"  # and of one that a DGU is beyond its rating


@dataclass(frozen=True)
class Entry:
    kind: ClassVar[str]
    shown: ClassVar[bool] = True  # or it is only recorded

    text: str = ""
    n: int = field(default=0, kw_only=True)
    tick: int = field(default=0, kw_only=True)
    t: float | None = field(default=None, kw_only=True)  # None if it is not on the plant's time

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        return msgspec.convert(fields, cls)

    def fields(self) -> dict[str, Any]:
        """As it is stored, logged and sent."""
        return {**msgspec.to_builtins(vars(self)), "kind": self.kind}


@dataclass(frozen=True, kw_only=True)
class DguEntry(Entry):
    dgu: str | None = None  # if it is about one

    def fields(self) -> dict[str, Any]:
        return {key: x for key, x in super().fields().items() if key != "dgu" or x is not None}


@dataclass(frozen=True, kw_only=True)
class Began(Entry):
    kind = "begin"
    plant: str


@dataclass(frozen=True, kw_only=True)
class Ended(Entry):
    kind = "end"
    complete: bool
    reason: str


class Stopped(Entry):
    kind = "stop"


@dataclass(frozen=True, kw_only=True)
class Joined(Entry):
    kind = "join"
    dgu: str
    first: int  # the first tick that is measured for it
    tests: list[str]
    reason: str
    agent: Join

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        given = {**Join._field_defaults, **fields["agent"]}
        return super().from_fields({**fields, "agent": [given[key] for key in Join._fields]})

    def fields(self) -> dict[str, Any]:
        return {**super().fields(), "agent": self.agent._asdict()}


class Refused(DguEntry):
    kind = "refused"


@dataclass(frozen=True, kw_only=True)
class Left(DguEntry):
    kind = "leave"
    planned: bool


class Held(DguEntry):
    kind = "hold"


class Waiting(DguEntry):
    kind = "waiting"


@dataclass(frozen=True, kw_only=True)
class Warned(DguEntry):
    kind = "warning"
    topic: str = ""  # alike warnings share it


@dataclass(frozen=True, kw_only=True)
class Happened(Entry):
    kind = "event"
    event: Event

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        stamp = Entry.from_fields(fields)
        event = event_from_fields(fields["do"], fields, tick=stamp.tick, by=fields["by"])
        return cls(**vars(stamp), event=event)

    def fields(self) -> dict[str, Any]:
        e, stamp = self.event, {"text": self.text, "n": self.n, "tick": self.tick, "t": self.t}
        return {"do": e.do, "by": e.by, **e.fields(), **stamp, "kind": self.kind}


class ProfileStep(Happened):
    kind, shown = "profile", False


@dataclass(frozen=True, kw_only=True)
class Denied(Entry):
    kind = "denied"
    do: str
    dgu: str | None
    by: str
    reason: str
    outcome: str  # "denied", or "invalid" if it was impossible


@dataclass(frozen=True, kw_only=True)
class BrokerChanged(Entry):
    kind = "broker"
    connected: bool


@dataclass(frozen=True, kw_only=True)
class Gap(Entry):
    """Measurements that an agent never saw, as pairs of the first tick and the next seen."""

    kind, shown = "gap", False
    dgu: str
    missed: list[list[int]]


@dataclass(frozen=True)
class Published:
    sender: str
    topic: str
    messages: int


@dataclass(frozen=True, kw_only=True)
class MessageCounts:
    agent_to_agent_messages: int
    peer_messages: int = 0  # those of them that passed between declared peers
    unattributed_messages: int
    dropped: dict[str, int]  # by cause
    dropped_by_agents: dict[str, int]


@dataclass(frozen=True, kw_only=True)
class TrafficCounted(Entry, MessageCounts):
    kind, shown = "traffic", False
    published: list[Published]


@dataclass(frozen=True, kw_only=True)
class Progress(Entry):
    """For whoever watches. It is never recorded."""

    kind = "progress"
    V: dict[str, float]
    late_fraction: float
    uncertified: dict[str, list[str]]  # the DGUs, by their reason


class Launched(Entry):
    """For whoever watches. It is never recorded."""

    kind = "launch"


_KINDS = {
    kind.kind: kind
    for kind in (
        *(Began, Ended, Stopped, Joined, Refused, Left, Held, Waiting, Warned, Happened),
        *(ProfileStep, Denied, BrokerChanged, Gap, TrafficCounted, Progress),
    )
}


def entry_from_fields(fields: dict[str, Any]) -> Entry | None:
    """None for a kind that only a later release knows.

    Raises ValueError, TypeError or LookupError if the fields are not those of their kind.
    """
    kind = _KINDS.get(fields["kind"])
    try:
        return kind.from_fields(fields) if kind else None
    except msgspec.ValidationError as error:
        raise ValueError(str(error)) from None


class Journal:
    def __init__(self, period: float, sink: Callable[[Entry], None]) -> None:
        self.tick = 0  # the next one to be stepped
        self.recent: deque[Entry] = deque(maxlen=200)
        self._period = period
        self._sink = sink
        self._count = 0
        self._said: set[str] = set()

    def add(self, entry: Entry) -> None:
        """Give it the next number and the present time, and record it."""
        self._count += 1
        entry = replace(entry, n=self._count, tick=self.tick, t=plant_time(self.tick, self._period))
        if entry.shown:
            self.recent.append(entry)
        self._sink(entry)

    def once(self, entry: Entry, key: str = "") -> None:
        """Add an entry unless one with the same key, by default its text, has been added before."""
        if (key := key or entry.text) not in self._said:
            if len(self._said) > 10_000:
                self._said.clear()
            self._said.add(key)
            self.add(entry)
