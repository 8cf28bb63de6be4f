"""The things that can happen to a grid: a class for each, here and in peer_events.py.

An event knows how it changes the network, and how it reads in words. Its `read` and `fields` are
its only reader and writer, for a scenario, a request and the journal alike. The docstrings of
`Event`'s methods hold for every subclass.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, is_dataclass, replace
from typing import Any, ClassVar, Self

from typing_extensions import override

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_DGUS, MAX_LINES

from .keys import Ends, EventKeys
from .link import CLEAR, LINK_EXAMPLE, Impairment
from .load import Load
from .network import Network
from .parts import Dgu, Line


def _plain(value: Any) -> Any:
    """Return a value with its data classes as dicts, and its tuples as lists."""
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if is_dataclass(value):
        return {key: _plain(item) for key, item in vars(value).items()}
    return value


def required_id(keys: EventKeys, key: str = "dgu") -> str:
    """Return the id under a key. It is "" if a scenario's table has noted a problem instead."""
    return keys.name(key, required=True) or ""


@dataclass(frozen=True, kw_only=True)
class Event(ABC):
    """One change of the grid, or of its agents, on one tick."""

    do: ClassVar[str]  # its name for users
    electrical: ClassVar[bool] = True  # it disturbs the circuit, and so begins a new transient
    switches: ClassVar[bool] = False  # it moves a breaker

    tick: int = 0
    by: str = "scenario"  # or "profile", "operator", "agent", "protection"

    @classmethod
    @abstractmethod
    def read(cls, keys: EventKeys) -> Self:
        """Return the event that the keys of a scenario, a request or the journal describe."""

    def fields(self) -> dict[str, Any]:
        """Return the keys that `read` takes, as plain data in SI units."""
        return {
            key: _plain(value)
            for key, value in vars(self).items()
            if key not in ("tick", "by") and value is not None
        }

    @abstractmethod
    def apply(self, network: Network) -> Network:
        """Return the network after this event. Raise BadInputError if it cannot happen."""

    @abstractmethod
    def describe(self) -> str:
        """Return the event in a few words, for the journal and the report."""

    @property
    def node(self) -> str | None:
        """The id of the DGU or the bus that the event names, if it names one."""
        return None


@dataclass(frozen=True)
class NodeEvent(Event):
    """An event at one DGU or bus."""

    dgu: str  # a load may be set at a bus too

    @classmethod
    def read(cls, keys: EventKeys) -> Self:
        """Read the DGU's id."""
        return cls(required_id(keys))

    @override
    def describe(self) -> str:
        return f"{self.do} DGU {self.dgu}"

    @property
    @override
    def node(self) -> str:
        return self.dgu


@dataclass(frozen=True)
class Plug(NodeEvent):
    """Close a DGU's breaker, so that its lines conduct."""

    do, switches = "plug", True
    lines: tuple[
        Line, ...
    ] = ()  # wired first; a new line replaces an old one to the same neighbour
    force: bool = False  # skip the admission test and the wait for the voltage

    @classmethod
    def read(cls, keys: EventKeys) -> Self:
        """Read the DGU's id, its new lines and `force`."""
        dgu = required_id(keys)
        lines = tuple(Line.read(line, ends) for ends, line in keys.new_lines(dgu))
        return cls(dgu, lines, keys.truth("force", default=False))

    def fields(self) -> dict[str, Any]:
        """Leave out `lines` and `force` where they say nothing."""
        return {key: value for key, value in super().fields().items() if value}

    @override
    def apply(self, network: Network) -> Network:
        dgu, lines = replace(network.dgu(self.dgu), plugged=True), list(network.lines)
        for line in self.lines:
            if line.between[0] != dgu.id or line.between[1] == dgu.id:
                raise BadInputError(
                    f"a new line must lead from DGU {dgu.id} to another DGU or a bus"
                )
            network.node(line.between[1])
            at = next((i for i, old in enumerate(lines) if old.joins(line.between)), None)
            if at is None:
                lines.append(line)
            else:
                lines[at] = replace(line, between=lines[at].between)
        if len(lines) > MAX_LINES:
            raise BadInputError(f"a grid has at most {MAX_LINES} lines")
        if not self.lines:
            return network.with_node(dgu)
        after = replace(network.with_node(dgu), lines=tuple(lines))
        for bus in after.buses:  # a new line may put a bus's load behind an inductor, which raises
            after.loaded(bus.id, bus.load)
        return after

    @override
    def describe(self) -> str:
        return f"plug DGU {self.dgu} by force" if self.force else f"plug DGU {self.dgu}"


class Unplug(NodeEvent):
    """Open a DGU's breaker. The DGU goes on feeding its own load."""

    do, switches = "unplug", True

    @override
    def apply(self, network: Network) -> Network:
        return network.with_node(replace(network.dgu(self.dgu), plugged=False))


class Trip(Unplug):
    """The protection unplugs a DGU, and also switches its converter off."""

    do = "trip"


@dataclass(frozen=True)
class SetLoad(NodeEvent):
    """Replace the whole load of a DGU or a bus."""

    do = "load"
    load: Load

    @classmethod
    def read(cls, keys: EventKeys) -> Self:
        """Read the new load, and the id under `dgu` or `bus`."""
        node = required_id(keys, "dgu" if keys.get("bus") is None else "bus")
        return cls(node, Load.read(keys.nested("load", "{ r = 10 }", required=True)))

    @override
    def apply(self, network: Network) -> Network:
        return network.with_node(network.loaded(self.dgu, self.load))

    @override
    def describe(self) -> str:
        return f"load at {self.dgu} becomes {self.load.describe()}"


@dataclass(frozen=True)
class SetReference(NodeEvent):
    """Give a DGU another voltage reference."""

    do = "vref"
    vref: float  # V

    @classmethod
    def read(cls, keys: EventKeys) -> Self:
        """Read the DGU's id and its new reference."""
        return cls(required_id(keys), keys.quantity("vref", "voltage", required=True) or 0.0)

    @override
    def apply(self, network: Network) -> Network:
        dgu = network.dgu(self.dgu)
        if (why := dgu.converter.unreachable(self.vref)) and self.by != "agent":
            raise BadInputError(f"DGU {dgu.id} cannot reach {self.vref:g} V {why}")
        return network.with_node(replace(dgu, vref=self.vref))

    @override
    def describe(self) -> str:
        return f"reference of DGU {self.dgu} becomes {self.vref:g} V"


@dataclass(frozen=True)
class SetLink(NodeEvent):
    """Replace the delay, jitter and loss of a DGU's commands."""

    do, electrical = "link", False
    link: Impairment

    @classmethod
    def read(cls, keys: EventKeys) -> Self:
        """Read the DGU's id and its new link."""
        dgu = required_id(keys)
        return cls(dgu, Impairment.read(keys.nested("link", LINK_EXAMPLE, required=True)))

    @override
    def apply(self, network: Network) -> Network:
        link = None if self.link == CLEAR else self.link
        return network.with_node(replace(network.dgu(self.dgu), link=link))

    @override
    def describe(self) -> str:
        return f"link of DGU {self.dgu}: {self.link.describe()}"


@dataclass(frozen=True)
class PairEvent(Event):
    """An event about two nodes."""

    between: Ends

    @classmethod
    def read(cls, keys: EventKeys) -> Self:
        """Read the two ids."""
        return cls(keys.ends())


class LineEvent(PairEvent):
    """Switch every line between two nodes."""

    switches = True
    closed: ClassVar[bool]

    @override
    def apply(self, network: Network) -> Network:
        a, b = ends = self.between
        if not any(line.joins(ends) for line in network.lines):
            raise BadInputError(f'there is no line between "{a}" and "{b}"')
        lines = (
            replace(line, closed=self.closed) if line.joins(ends) else line
            for line in network.lines
        )
        return replace(network, lines=tuple(lines))

    @override
    def describe(self) -> str:
        return f"{self.do} line {self.between[0]}–{self.between[1]}"


class OpenLine(LineEvent):
    """Open every line between two nodes."""

    do, closed = "open", False


class CloseLine(LineEvent):
    """Close every line between two nodes."""

    do, closed = "close", True


class KillAgent(NodeEvent):
    """End a DGU's agent. The converter keeps its last command."""

    do, electrical = "kill", False

    @override
    def apply(self, network: Network) -> Network:
        network.dgu(self.dgu)
        return network

    @override
    def describe(self) -> str:
        return f"kill the agent of DGU {self.dgu}"


def _unit_fields(unit: Dgu) -> dict[str, Any]:
    """Return the field that describes a new DGU."""
    others = {"load": vars(unit.load), "plugged": unit.plugged, "link": None, "noise": None}
    return {"unit": {"id": unit.id, **unit.nameplate, **others}}


@dataclass(frozen=True)
class StartAgent(NodeEvent):
    """Start a new agent for a DGU."""

    do, electrical = "start", False
    unit: Dgu | None = None  # for the agent of a newcomer, which adds its DGU when it joins

    @classmethod
    def read(cls, keys: EventKeys) -> Self:
        """Read the DGU's id, and the nameplate of a DGU that is new to the grid."""
        dgu, nameplate = required_id(keys), keys.get("unit")
        return cls(dgu, Dgu.newcomer(dgu, nameplate) if nameplate else None)

    @override
    def fields(self) -> dict[str, Any]:
        return {"dgu": self.dgu, **(_unit_fields(self.unit) if self.unit else {})}

    @override
    def apply(self, network: Network) -> Network:
        if not self.unit:
            network.dgu(self.dgu)
        return network

    @override
    def describe(self) -> str:
        return f"start the agent of DGU {self.dgu}"


@dataclass(frozen=True)
class AddDgu(NodeEvent):
    """The plant adds a DGU for an agent whose id is new to it."""

    do, electrical = "add", False
    unit: Dgu

    @classmethod
    def read(cls, keys: EventKeys) -> Self:
        """Read the new DGU's id and its nameplate."""
        dgu = required_id(keys)
        return cls(dgu, Dgu.newcomer(dgu, keys.get("unit", required=True)))

    @override
    def fields(self) -> dict[str, Any]:
        return {"dgu": self.dgu, **_unit_fields(self.unit)}

    @override
    def apply(self, network: Network) -> Network:
        if self.dgu in network.node_index:
            raise BadInputError(f'the id "{self.dgu}" is taken')
        if len(network.nodes) >= MAX_DGUS:
            raise BadInputError(f"a grid has at most {MAX_DGUS} DGUs and buses")
        return replace(network, dgus=(*network.dgus, self.unit))
