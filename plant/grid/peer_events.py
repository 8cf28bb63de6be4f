"""The events of the second layer, and the faults to study it with."""

from dataclasses import dataclass, replace
from typing import Any, Self

from typing_extensions import override

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_PEER_NAME, MAX_PEER_VALUES, MAX_PEERS, is_name

from .events import Event, NodeEvent, PairEvent, required_id
from .keys import EventKeys
from .link import CLEAR, LINK_EXAMPLE, Impairment
from .network import Network
from .parts import Bias, PeerPair, Tampering
from .wording import list_ids


def _declared_pair(network: Network, a: str, b: str) -> PeerPair:
    if b not in network.peers_of.get(network.dgu(a).id, {}):
        raise BadInputError(f'DGUs "{a}" and "{network.dgu(b).id}" are not peers')
    return network.peers_of[a][b]


def _with_pair(network: Network, old: PeerPair, new: PeerPair | None) -> Network:
    """Return the network with one pair of peers replaced, or removed if `new` is None."""
    pairs = (new if each is old else each for each in network.peers)
    return replace(network, peers=tuple(filter(None, pairs)))


@dataclass(frozen=True)
class SetPeers(PairEvent):
    """Let two DGUs talk to each other, or give their messages another link."""

    do = "peer"

    link: Impairment = CLEAR

    @classmethod
    def read(cls, keys: EventKeys) -> Self:
        """Read the two ids, and any link."""
        return cls(keys.ends(), Impairment.read(keys.nested("link", LINK_EXAMPLE)))

    @override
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

    @override
    def describe(self) -> str:
        link = "a clear link" if self.link == CLEAR else self.link.describe()
        return f"peers {'–'.join(self.between)}: {link}"


class PartPeers(PairEvent):
    """End the messages between two DGUs."""

    do = "unpeer"

    @override
    def apply(self, network: Network) -> Network:
        a, b = (network.dgu(end).id for end in self.between)
        old = network.peers_of.get(a, {}).get(b)
        return _with_pair(network, old, None) if old else network

    @override
    def describe(self) -> str:
        return f"DGUs {' and '.join(self.between)} stop being peers"


@dataclass(frozen=True)
class SetSharing(Event):
    """Switch current sharing on or off."""

    do = "sharing"

    on: bool
    dgu: str | None = None  # or else all that have a rating

    @classmethod
    def read(cls, keys: EventKeys) -> Self:
        """Read `on`, and any DGU's id."""
        keys.get("on", required=True)
        return cls(keys.truth("on", default=True), keys.name("dgu"))

    @property
    @override
    def node(self) -> str | None:
        return self.dgu

    @override
    def apply(self, network: Network) -> Network:
        named = [network.dgu(self.dgu)] if self.dgu else network.dgus
        rated = {dgu.id for dgu in named if dgu.rating}
        if self.on and not rated:
            who = list_ids(dgu.id for dgu in named)
            raise BadInputError(f"sharing needs a rating, and DGU {who} has none")
        dgus = (replace(dgu, sharing=self.on) if dgu.id in rated else dgu for dgu in network.dgus)
        return replace(network, dgus=tuple(dgus))

    @override
    def describe(self) -> str:
        text = "sharing on" if self.on else "sharing off"
        return f"{text} at DGU {self.dgu}" if self.dgu else text


@dataclass(frozen=True)
class SetSensors(NodeEvent):
    """Replace the bias of a DGU's voltage and current sensors."""

    do = "sensor"

    bias: Bias

    @classmethod
    def read(cls, keys: EventKeys) -> Self:
        """Read the DGU's id and the new bias."""
        dgu = required_id(keys)
        return cls(
            dgu, Bias.read(keys.nested("bias", '{ v = "0.2 V", i = "-1 A" }', required=True))
        )

    @override
    def apply(self, network: Network) -> Network:
        bias = None if self.bias == Bias() else self.bias
        return network.with_node(replace(network.dgu(self.dgu), bias=bias))

    @override
    def describe(self) -> str:
        parts = [f"{x:+g} {unit}" for x, unit in ((self.bias.v, "V"), (self.bias.i, "A")) if x]
        state = f"are biased by {' and '.join(parts)}" if parts else "read true"
        return f"sensors of DGU {self.dgu} {state}"


@dataclass(frozen=True)
class Tamper(NodeEvent):
    """Falsify what `dgu` hears from `peer`. With no bias and no freeze, end that fault."""

    do = "tamper"

    peer: str
    bias: tuple[tuple[str, float], ...] = ()  # added to the message's numbers of these names
    freeze: bool = False  # new messages keep the numbers that were last heard

    @classmethod
    def read(cls, keys: EventKeys) -> Self:
        """Read both ids, `bias` and `freeze`."""
        dgu, peer, bias = required_id(keys), required_id(keys, "peer"), keys.numbers_by_name("bias")
        names_fit = all(is_name(name) and len(name) <= MAX_PEER_NAME for name in bias)
        if len(bias) > MAX_PEER_VALUES or not names_fit:
            keys.reject(
                "bias",
                f"may name at most {MAX_PEER_VALUES} numbers of a message, "
                f"each in up to {MAX_PEER_NAME} characters",
            )
        nonzero = tuple((name, x) for name, x in bias.items() if x)
        return cls(dgu, peer, nonzero, keys.truth("freeze", default=False))

    @override
    def fields(self) -> dict[str, Any]:
        return {**super().fields(), "bias": dict(self.bias)}

    @override
    def apply(self, network: Network) -> Network:
        old = _declared_pair(network, self.dgu, self.peer)
        faults = [fault for fault in old.tampering if fault.receiver != self.dgu]
        if self.bias or self.freeze:
            faults.append(Tampering(self.dgu, self.bias, self.freeze))
        return _with_pair(network, old, replace(old, tampering=tuple(faults)))

    @override
    def describe(self) -> str:
        faults = ["frozen"] if self.freeze else []
        faults += [f"biased by {x:+g} in {key}" for key, x in self.bias]
        return f"what DGU {self.dgu} hears from {self.peer} is {' and '.join(faults) or 'true'}"


@dataclass(frozen=True)
class SetLaw(NodeEvent):
    """An agent has joined with a droop or a layer other than the scenario's."""

    do, electrical = "law", False

    droop: float  # Ω
    layer: bool

    @classmethod
    def read(cls, keys: EventKeys) -> Self:
        """Read the DGU's id, its droop, and whether it runs a layer."""
        droop = keys.quantity("droop", "resistance") or 0.0
        return cls(required_id(keys), droop, keys.truth("layer", default=False))

    @override
    def apply(self, network: Network) -> Network:
        return network.with_node(replace(network.dgu(self.dgu), droop=self.droop, layer=self.layer))

    @override
    def describe(self) -> str:
        droop = f"a droop of {self.droop:g} Ω" if self.droop else "no droop"
        text = f"DGU {self.dgu} runs with {droop}"
        return f"{text}, under the user's own layer" if self.layer else text
