"""The events that change what a converter may give. events.py says what an event is."""

from dataclasses import dataclass, replace
from typing import Self

from typing_extensions import override

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.hardware import CurrentLimit

from .events import NodeEvent, required_id
from .keys import EventKeys
from .network import Network


@dataclass(frozen=True)
class SetCurrentLimit(NodeEvent):
    """Replace the limits of a DGU's current, or give it some."""

    do = "limit"
    i_limit: CurrentLimit

    @classmethod
    def read(cls, keys: EventKeys) -> Self:
        """Read the DGU's id and its new limits."""
        return cls(required_id(keys), keys.current_limit("i_limit"))

    @override
    def apply(self, network: Network) -> Network:
        return network.with_node(replace(network.dgu(self.dgu), i_limit=self.i_limit))

    @override
    def describe(self) -> str:
        return f"current limit of DGU {self.dgu} becomes {self.i_limit.describe()}"


@dataclass(frozen=True)
class SetAvailablePower(NodeEvent):
    """Change the power that a DGU's PV has available."""

    do = "pv"
    power: float  # W

    @classmethod
    def read(cls, keys: EventKeys) -> Self:
        """Read the DGU's id and the power."""
        dgu = required_id(keys)
        return cls(dgu, keys.quantity("power", "power", required=True, zero=True) or 0.0)

    @override
    def apply(self, network: Network) -> Network:
        dgu = network.dgu(self.dgu)
        if not dgu.hardware.pv:
            raise BadInputError(f"DGU {dgu.id} has no pv")
        return network.with_node(replace(dgu, available_power=self.power))

    @override
    def describe(self) -> str:
        return f"PV of DGU {self.dgu} has {self.power:g} W available"
