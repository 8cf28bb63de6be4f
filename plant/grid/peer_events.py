"""The events of the second layer, and the faults to study it with."""

from dataclasses import dataclass, replace
from typing import Any, Self

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_PEER_NAME, MAX_PEER_VALUES, MAX_PEERS, is_name

from .events import Event, NodeEvent, PairEvent
from .fields import Fields, name, optional, pair
from .link import CLEAR, Impairment
from .network import Network
from .parts import Bias, PeerPair, Tampering
from .wording import list_ids


def _declared(network: Network, a: str, b: str) -> PeerPair:
    if b not in network.peers_of.get(network.dgu(a).id, {}):
        raise BadInputError(f'DGUs "{a}" and "{network.dgu(b).id}" are not peers')
    return network.peers_of[a][b]


def _with_pair(network: Network, old: PeerPair, new: PeerPair | None) -> Network:
    pairs = (new if each is old else each for each in network.peers)
    return replace(network, peers=tuple(filter(None, pairs)))


@dataclass(frozen=True)
class SetPeers(PairEvent):
    """It lets two DGUs talk, or gives their messages another link."""

    do = "peer"

    link: Impairment = CLEAR

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        return cls(pair(fields.get("between")), Impairment.from_fields(fields.get("link") or {}))

    def fields(self) -> dict[str, Any]:
        return super().fields() | {"link": vars(self.link)}

    def apply(self, network: Network) -> Network:
        (a, b), link = self.between, None if self.link == CLEAR else self.link
        if network.dgu(a) is network.dgu(b):
            raise BadInputError(f'DGU "{a}" cannot be its own peer')
        if old := network.peers_of.get(a, {}).get(b):
            return _with_pair(network, old, replace(old, link=link))
        for end in self.between:
            if len(network.peers_of.get(end, ())) >= MAX_PEERS:
                raise BadInputError(
                    f'DGU "{end}" has {MAX_PEERS} peers already, which is the limit'
                )
        return replace(network, peers=(*network.peers, PeerPair(self.between, link)))

    def describe(self) -> str:
        link = "a clear link" if self.link == CLEAR else self.link.describe()
        return f"peers {'–'.join(self.between)}: {link}"


class PartPeers(PairEvent):
    do = "unpeer"

    def apply(self, network: Network) -> Network:
        a, b = (network.dgu(end).id for end in self.between)
        old = network.peers_of.get(a, {}).get(b)
        return _with_pair(network, old, None) if old else network

    def describe(self) -> str:
        return f"DGUs {' and '.join(self.between)} stop being peers"


@dataclass(frozen=True)
class SetSharing(Event):
    do = "sharing"

    on: bool
    dgu: str | None = None  # or else all that have a rating

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        if not isinstance(fields.get("on"), bool):
            raise BadInputError("sharing needs the field on, true or false")
        return cls(fields["on"], None if fields.get("dgu") is None else name(fields["dgu"]))

    def fields(self) -> dict[str, Any]:
        return {"on": self.on} | ({"dgu": self.dgu} if self.dgu else {})

    @property
    def node(self) -> str | None:
        return self.dgu

    def apply(self, network: Network) -> Network:
        named = [network.dgu(self.dgu)] if self.dgu else network.dgus
        rated = {dgu.id for dgu in named if dgu.rating}
        if self.on and not rated:
            who = list_ids(dgu.id for dgu in named)
            raise BadInputError(f"sharing needs a rating, and DGU {who} has none")
        dgus = (replace(dgu, sharing=self.on) if dgu.id in rated else dgu for dgu in network.dgus)
        return replace(network, dgus=tuple(dgus))

    def describe(self) -> str:
        return f"sharing {'on' if self.on else 'off'}" + f" at DGU {self.dgu}" * bool(self.dgu)


@dataclass(frozen=True)
class SetSensors(NodeEvent):
    do = "sensor"

    bias: Bias

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        given, kinds = fields.get("bias") or {}, {"v": "voltage", "i": "current"}
        bias = Bias(*(optional(given, key, kind, signed=True) for key, kind in kinds.items()))
        return cls(name(fields.get("dgu")), bias)

    def fields(self) -> dict[str, Any]:
        return {"dgu": self.dgu, "bias": vars(self.bias)}

    def apply(self, network: Network) -> Network:
        bias = None if self.bias == Bias() else self.bias
        return network.with_node(replace(network.dgu(self.dgu), bias=bias))

    def describe(self) -> str:
        parts = [f"{x:+g} {unit}" for x, unit in ((self.bias.v, "V"), (self.bias.i, "A")) if x]
        state = f"are biased by {' and '.join(parts)}" if parts else "read true"
        return f"sensors of DGU {self.dgu} {state}"


@dataclass(frozen=True)
class Tamper(NodeEvent):
    """It changes what `dgu` hears from `peer`. With no bias and no freeze, it ends that."""

    do = "tamper"

    peer: str
    bias: tuple[tuple[str, float], ...] = ()
    freeze: bool = False

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        given = fields.get("bias") or {}
        if len(given) > MAX_PEER_VALUES or not all(
            is_name(key) and len(key) <= MAX_PEER_NAME for key in given
        ):
            raise BadInputError(
                f"a bias names at most {MAX_PEER_VALUES} numbers of a message, "
                f"each in up to {MAX_PEER_NAME} characters"
            )
        bias = tuple(
            (key, x) for key in given if (x := optional(given, key, "number", signed=True))
        )
        dgu, peer = name(fields.get("dgu")), name(fields.get("peer"))
        return cls(dgu, peer, bias, fields.get("freeze") is True)

    def fields(self) -> dict[str, Any]:
        return {"dgu": self.dgu, "peer": self.peer, "bias": dict(self.bias), "freeze": self.freeze}

    def apply(self, network: Network) -> Network:
        old = _declared(network, self.dgu, self.peer)
        faults = [fault for fault in old.tampering if fault.hearer != self.dgu]
        faults += [Tampering(self.dgu, self.bias, self.freeze)] * bool(self.bias or self.freeze)
        return _with_pair(network, old, replace(old, tampering=tuple(faults)))

    def describe(self) -> str:
        faults = ["frozen"] * self.freeze + [f"biased by {x:+g} in {key}" for key, x in self.bias]
        return f"what DGU {self.dgu} hears from {self.peer} is {' and '.join(faults) or 'true'}"


@dataclass(frozen=True)
class SetLaw(NodeEvent):
    """An agent has joined with a droop or a layer other than the scenario's."""

    do, electrical = "law", False

    droop: float
    layer: bool

    @classmethod
    def from_fields(cls, fields: Fields) -> Self:
        droop = optional(fields, "droop", "resistance")
        return cls(name(fields.get("dgu")), droop, fields.get("layer") is True)

    def fields(self) -> dict[str, Any]:
        return {"dgu": self.dgu, "droop": self.droop, "layer": self.layer}

    def apply(self, network: Network) -> Network:
        return network.with_node(replace(network.dgu(self.dgu), droop=self.droop, layer=self.layer))

    def describe(self) -> str:
        droop = f"a droop of {self.droop:g} Ω" if self.droop else "no droop"
        return f"DGU {self.dgu} runs with {droop}" + ", under the user's own layer" * self.layer
