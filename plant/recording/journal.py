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
OVERLOAD = "overload"  # the topic of a warning that a DGU is beyond its rating
SILENT, HEARD_AGAIN = (
    "silent",
    "heard again",
)  # the topics of an outside plant's silence and its end


@dataclass(frozen=True)
class Entry:
    """One thing that happened, in words. `Journal.add` sets its number and its time."""

    kind: ClassVar[str]
    shown: ClassVar[bool] = True  # or it is only recorded

    text: str = ""
    n: int = field(default=0, kw_only=True)  # counts the entries of a run
    tick: int = field(default=0, kw_only=True)
    t: float | None = field(default=None, kw_only=True)  # None if it is not on the plant's time

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        """Read back what `fields` returned."""
        return msgspec.convert(fields, cls)

    def fields(self) -> dict[str, Any]:
        """Return the entry as plain data, as it is stored, logged and sent."""
        return {**msgspec.to_builtins(vars(self)), "kind": self.kind}


@dataclass(frozen=True, kw_only=True)
class DguEntry(Entry):
    """An entry that may be about one DGU."""

    dgu: str | None = None  # if it is about one

    def fields(self) -> dict[str, Any]:
        """Leave `dgu` out if there is none."""
        return {key: x for key, x in super().fields().items() if key != "dgu" or x is not None}


@dataclass(frozen=True, kw_only=True)
class Began(Entry):
    """The first tick is about to be measured."""

    kind = "begin"
    plant: str


@dataclass(frozen=True, kw_only=True)
class Ended(Entry):
    """The last entry of a run. A run is complete if it reached its end, or had no duration."""

    kind = "end"
    complete: bool
    reason: str


class Stopped(Entry):
    """The operator has asked to end the run."""

    kind = "stop"


@dataclass(frozen=True, kw_only=True)
class Joined(Entry):
    """An agent has been attached to its DGU."""

    kind = "join"
    dgu: str
    first: int  # the first tick that is measured for it
    tests: list[str]  # that its gains pass
    reason: str  # why they pass none
    agent: Join

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        """Give the Join of an older release the defaults of the fields that it lacks."""
        given = {**Join._field_defaults, **fields["agent"]}
        return super().from_fields({**fields, "agent": [given[key] for key in Join._fields]})

    def fields(self) -> dict[str, Any]:
        """Store the Join by the names of its fields."""
        return {**super().fields(), "agent": self.agent._asdict()}


class Refused(DguEntry):
    """An agent was not allowed to join."""

    kind = "refused"


@dataclass(frozen=True, kw_only=True)
class Left(DguEntry):
    """A DGU has lost its agent."""

    kind = "leave"
    planned: bool


class Held(DguEntry):
    """A DGU's command is past its age limit, and stays in force for want of a newer one."""

    kind = "hold"


class Waiting(DguEntry):
    """The plant waits for an agent, or a breaker waits for its voltage."""

    kind = "waiting"


@dataclass(frozen=True, kw_only=True)
class Warned(DguEntry):
    """Something that the user should know. The run goes on."""

    kind = "warning"
    topic: str = ""  # alike warnings share it


@dataclass(frozen=True, kw_only=True)
class Happened(Entry):
    """An event has been carried out."""

    kind = "event"
    event: Event

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        """Read the event from the fields beside the entry's own."""
        stamp = Entry.from_fields(fields)
        event = event_from_fields(fields["do"], fields, tick=stamp.tick, by=fields["by"])
        return cls(**vars(stamp), event=event)

    def fields(self) -> dict[str, Any]:
        """Put the event's fields beside the entry's own."""
        event = self.event
        stamp = {"text": self.text, "n": self.n, "tick": self.tick, "t": self.t}
        return {"do": event.do, "by": event.by, **event.fields(), **stamp, "kind": self.kind}


class ProfileStep(Happened):
    """A load profile has set a load."""

    kind, shown = "profile", False


@dataclass(frozen=True, kw_only=True)
class Denied(Entry):
    """An event was not carried out."""

    kind = "denied"
    do: str
    dgu: str | None
    by: str
    reason: str
    outcome: str  # "denied", or "invalid" if it was impossible


@dataclass(frozen=True, kw_only=True)
class BrokerChanged(Entry):
    """The connection to the broker has been lost, or has come back."""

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
    """How many messages one sender published on one topic."""

    sender: str
    topic: str
    messages: int


@dataclass(frozen=True, kw_only=True)
class MessageCounts:
    """What has passed between agents so far, and what has been thrown away."""

    agent_to_agent_messages: int
    peer_messages: int = 0  # those of them that passed between declared peers
    unattributed_messages: int
    dropped: dict[str, int]  # by cause
    dropped_by_agents: dict[str, int]


@dataclass(frozen=True, kw_only=True)
class TrafficCounted(Entry, MessageCounts):
    """The counts of all messages so far."""

    kind, shown = "traffic", False
    published: list[Published]


@dataclass(frozen=True, kw_only=True)
class Progress(Entry):
    """The state of a running grid, for whoever watches. It is never recorded."""

    kind = "progress"
    V: dict[str, float]
    late_fraction: float
    uncertified: dict[str, list[str]]  # the DGUs, by their reason


class Launched(Entry):
    """A launcher starts the processes of a run. It is shown, and never recorded."""

    kind = "launch"


_KINDS = {
    kind.kind: kind
    for kind in (
        *(Began, Ended, Stopped, Joined, Refused, Left, Held, Waiting, Warned, Happened),
        *(ProfileStep, Denied, BrokerChanged, Gap, TrafficCounted, Progress),
    )
}


def entry_from_fields(fields: dict[str, Any]) -> Entry | None:
    """Read an entry. Return None for a kind that only a later release knows.

    Raises ValueError, TypeError or LookupError if the fields are not those of their kind.
    """
    kind = _KINDS.get(fields["kind"])
    try:
        return kind.from_fields(fields) if kind else None
    except msgspec.ValidationError as error:
        raise ValueError(str(error)) from None


class Journal:
    """Numbers and dates each entry, and passes it to `sink`."""

    def __init__(self, period: float, sink: Callable[[Entry], None]) -> None:
        self.tick = 0  # the next one to be stepped
        self.recent: deque[Entry] = deque(maxlen=200)
        self._period = period
        self._sink = sink
        self._count = 0
        self._keys_added: set[str] = set()

    def add(self, entry: Entry) -> None:
        """Give an entry the next number and the present time, and record it."""
        self._count += 1
        entry = replace(entry, n=self._count, tick=self.tick, t=plant_time(self.tick, self._period))
        if entry.shown:
            self.recent.append(entry)
        self._sink(entry)

    def once(self, entry: Entry, key: str = "") -> None:
        """Add an entry unless one with the same key, by default its text, has been added before."""
        if (key := key or entry.text) not in self._keys_added:
            if len(self._keys_added) > 10_000:
                self._keys_added.clear()
            self._keys_added.add(key)
            self.add(entry)
