"""What a scenario says of an outside plant, which takes the emulator's place.

docs/outside.md describes the keys. A *signal* is a variable of that plant, or a value in a packet.
Its *role* says what it is to a DGU or a bus, such as "V".
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from typing_extensions import override

from .events import Event
from .keys import EventKeys
from .network import Network

MEASURED_ROLES = "V", "I", "V_integral", "I_integral", "I_load"
LOAD_ROLES = {"load_r": "r", "load_i": "i", "load_p": "p"}  # and the key of a load for each
DRIVEN_ROLES = "u", "plugged", *LOAD_ROLES

# Values of a packet that are no signals.
COUNTER = "counter"  # the packet's number
LENGTH = "length"  # the bytes that follow it
TIME = "time"  # s, on the sender's clock
UNUSED = "_"  # zero when it is sent, and ignored when it is received

Endpoint = tuple[str, int]  # an IP address and a port


class PacketValue(NamedTuple):
    """One number in a packet."""

    name: str  # a signal, or one of COUNTER, LENGTH, TIME and UNUSED
    code: str  # its type and byte order for `struct`, such as "<f"
    scale: float = 1.0  # the SI value is the number in the packet times this
    constant: float | None = None  # it is always sent, or must always be received


@dataclass(frozen=True)
class UdpPlant:
    """A real-time simulator or a rig. Inputs come from it, and outputs go to it."""

    listen: Endpoint
    send: Endpoint
    accept: Endpoint  # the sender of the inputs; the port 0 stands for any port
    inputs: tuple[PacketValue, ...]
    outputs: tuple[PacketValue, ...]
    align: int  # bytes: each value begins at a multiple of this
    safe: Mapping[str, float]  # by output; any other output is safe at 0
    timeout: float  # s without a valid packet, after which the safe values are sent


@dataclass(frozen=True)
class FmuPlant:
    """An FMU for co-simulation."""

    path: str
    step: float | None  # s; None for one step in each period


@dataclass(frozen=True)
class Outside:
    """An outside plant."""

    device: FmuPlant | UdpPlant
    signals: Mapping[str, Mapping[str, str]]  # the names that the user gives, by node and role
    initial: Mapping[str, float]  # the first values of other inputs, and an FMU's parameters
    written: Mapping[str, Any] = field(compare=False)  # the table `plant`, with full paths

    def signal(self, node: str, role: str) -> str:
        """Return the name of a node's signal."""
        return self.signals.get(node, {}).get(role, f"{role}_{node}")


@dataclass(frozen=True)
class SetSignal(Event):
    """Drive an input of an outside plant."""

    do = "set"
    signal: str
    value: float

    @classmethod
    def read(cls, keys: EventKeys) -> Self:
        """Read the input's name and its value."""
        value = keys.quantity("value", "number", required=True, zero=True, signed=True)
        return cls(keys.name("signal", required=True) or "", value or 0.0)

    @override
    def apply(self, network: Network) -> Network:
        return network

    @override
    def describe(self) -> str:
        return f"{self.signal} becomes {self.value:g}"
