"""The things that can happen to a grid: a class for each, here and in peer_events.py.

An event knows how it changes the network, how it reads in words, and its fields in a request, in
the journal and in a scenario.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_DGUS, MAX_LINES

from .fields import Fields, name, pair, quantity
from .link import CLEAR, Impairment
from .load import Load
from .network import Network
from .parts import Dgu, Line


@dataclass(frozen=True, kw_only=True)
class Event(ABC):
    do: ClassVar[str]  # its name for users
    electrical: ClassVar[bool] = True  # it disturbs the circuit, and so begins a new transient
    switches: ClassVar[bool] = False  # it moves a breaker

    tick: int = 0
    by: str = "scenario"  # or "profile", "operator", "agent", "protection"

    @classmethod
    @abstractmethod
    def from_fields(cls, fields: Fields) -> Self:
        """Raises BadInputError for a wrong value."""

    @abstractmethod
    def fields(self) -> dict[str, Any]:
        """What `from_fields` reads back."""

    @abstractmethod
    def apply(self, network: Network) -> Network:
        """The network once this has happened. Raises BadInputError if it cannot."""

    @abstractmethod
    def describe(self) -> str: ...

    @property
    def node(self) -> str | None:
        """The DGU or the bus that it names, if it names one."""
        return None


@dataclass(frozen=True)
class NodeEvent(Event):
    dgu: str  # a load may be set at a bus too

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        return cls(name(fields.get("dgu")))

    def fields(self) -> dict[str, Any]:
        return {"dgu": self.dgu}

    def describe(self) -> str:
        return f"{self.do} DGU {self.dgu}"

    @property
    def node(self) -> str:
        return self.dgu

    @classmethod
    def _required(cls, fields: Fields, key: str) -> Any:
        if fields.get(key) is None:
            raise BadInputError(f"{cls.do} needs the field {key}")
        return fields[key]


@dataclass(frozen=True)
class Plug(NodeEvent):
    do, switches = "plug", True
    lines: tuple[Line, ...] = ()  # wired first; one to a neighbour that has one takes its place
    force: bool = False

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        dgu, lines = name(fields.get("dgu")), map(Line.from_fields, fields.get("lines", ()))
        return cls(dgu, tuple(lines), fields.get("force") is True)

    def fields(self) -> dict[str, Any]:
        details = {"lines": [vars(line) for line in self.lines], "force": self.force}
        return super().fields() | {key: value for key, value in details.items() if value}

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
        for bus in after.buses:  # a new line may put one behind an inductor
            after.loaded(bus.id, bus.load)
        return after

    def describe(self) -> str:
        return super().describe() + " by force" * self.force


class Unplug(NodeEvent):
    do, switches = "unplug", True

    def apply(self, network: Network) -> Network:
        return network.with_node(replace(network.dgu(self.dgu), plugged=False))


class Trip(Unplug):
    """The protection unplugs a DGU, and also switches its converter off."""

    do = "trip"


@dataclass(frozen=True)
class SetLoad(NodeEvent):
    do = "load"
    load: Load

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        return cls(name(fields.get("dgu")), Load.from_fields(cls._required(fields, "load")))

    def fields(self) -> dict[str, Any]:
        return {"dgu": self.dgu, "load": vars(self.load)}

    def apply(self, network: Network) -> Network:
        return network.with_node(network.loaded(self.dgu, self.load))

    def describe(self) -> str:
        return f"load at {self.dgu} becomes {self.load.describe()}"


@dataclass(frozen=True)
class SetReference(NodeEvent):
    do = "vref"
    vref: float

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        dgu, _ = name(fields.get("dgu")), cls._required(fields, "vref")
        return cls(dgu, quantity(fields, "vref", "voltage"))

    def fields(self) -> dict[str, Any]:
        return {"dgu": self.dgu, "vref": self.vref}

    def apply(self, network: Network) -> Network:
        dgu = network.dgu(self.dgu)
        if not dgu.converter.can_reach(self.vref) and self.by != "agent":
            raise BadInputError(
                f"DGU {dgu.id} cannot reach {self.vref:g} V from its vdc of {dgu.hardware.vdc:g} V"
            )
        return network.with_node(replace(dgu, vref=self.vref))

    def describe(self) -> str:
        return f"reference of DGU {self.dgu} becomes {self.vref:g} V"


@dataclass(frozen=True)
class SetLink(NodeEvent):
    do, electrical = "link", False
    link: Impairment

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        return cls(name(fields.get("dgu")), Impairment.from_fields(cls._required(fields, "link")))

    def fields(self) -> dict[str, Any]:
        return {"dgu": self.dgu, "link": vars(self.link)}

    def apply(self, network: Network) -> Network:
        link = None if self.link == CLEAR else self.link
        return network.with_node(replace(network.dgu(self.dgu), link=link))

    def describe(self) -> str:
        return f"link of DGU {self.dgu}: {self.link.describe()}"


@dataclass(frozen=True)
class PairEvent(Event):
    between: tuple[str, str]

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        return cls(pair(fields.get("between")))

    def fields(self) -> dict[str, Any]:
        return {"between": list(self.between)}


class LineEvent(PairEvent):
    """It switches every line between two nodes."""

    switches = True
    closed: ClassVar[bool]

    def apply(self, network: Network) -> Network:
        a, b = ends = self.between
        if not any(line.joins(ends) for line in network.lines):
            raise BadInputError(f'there is no line between "{a}" and "{b}"')
        lines = (replace(w, closed=self.closed) if w.joins(ends) else w for w in network.lines)
        return replace(network, lines=tuple(lines))

    def describe(self) -> str:
        return f"{self.do} line {self.between[0]}–{self.between[1]}"


class OpenLine(LineEvent):
    do, closed = "open", False


class CloseLine(LineEvent):
    do, closed = "close", True


class KillAgent(NodeEvent):
    do, electrical = "kill", False

    def apply(self, network: Network) -> Network:
        network.dgu(self.dgu)
        return network

    def describe(self) -> str:
        return f"kill the agent of DGU {self.dgu}"


def _unit_fields(unit: Dgu) -> dict[str, Any]:
    rest = {"load": vars(unit.load), "plugged": unit.plugged, "link": None, "noise": None}
    return {"unit": {"id": unit.id, **unit.nameplate, **rest}}


@dataclass(frozen=True)
class StartAgent(NodeEvent):
    do, electrical = "start", False
    unit: Dgu | None = None  # for the agent of a newcomer, which adds its DGU when it joins

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        dgu = name(fields.get("dgu"))
        return cls(dgu, Dgu.newcomer(dgu, fields["unit"]) if fields.get("unit") else None)

    def fields(self) -> dict[str, Any]:
        return super().fields() | (_unit_fields(self.unit) if self.unit else {})

    def apply(self, network: Network) -> Network:
        if not self.unit:
            network.dgu(self.dgu)
        return network

    def describe(self) -> str:
        return f"start the agent of DGU {self.dgu}"


@dataclass(frozen=True)
class AddDgu(NodeEvent):
    """The plant adds a DGU for an agent whose id is new to it."""

    do, electrical = "add", False
    unit: Dgu

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        dgu = name(fields.get("dgu"))
        return cls(dgu, Dgu.newcomer(dgu, cls._required(fields, "unit")))

    def fields(self) -> dict[str, Any]:
        return super().fields() | _unit_fields(self.unit)

    def apply(self, network: Network) -> Network:
        if self.dgu in network.node_index:
            raise BadInputError(f'the id "{self.dgu}" is taken')
        if len(network.nodes) >= MAX_DGUS:
            raise BadInputError(f"a grid has at most {MAX_DGUS} DGUs and buses")
        return replace(network, dgus=(*network.dgus, self.unit))
