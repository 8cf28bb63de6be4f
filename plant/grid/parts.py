"""DGUs, buses, lines and pairs of peers. Everything is in SI units."""

from dataclasses import dataclass
from functools import cached_property

from pnpgrid.bus.hardware import HARDWARE_KEYS, Hardware

from .converter import Converter, converter_of
from .fields import Fields, name, optional, pair, quantity
from .link import Impairment
from .load import Load

SWITCH = 1e-6  # Ω, for a line of zero resistance: less would only add rounding


def loading(current: float, rating: float | None) -> float | None:
    return abs(current) / rating if rating else None


@dataclass(frozen=True)
class Noise:
    """Standard deviations of the voltage and current sensors."""

    v: float = 0.0
    i: float = 0.0


@dataclass(frozen=True)
class Bias:
    """What the voltage and current sensors read too much."""

    v: float = 0.0
    i: float = 0.0


@dataclass(frozen=True)
class Dgu:
    id: str
    hardware: Hardware
    vref: float
    load: Load = Load()  # noqa: RUF009 (it is frozen)
    plugged: bool = True
    link: Impairment | None = None
    noise: Noise | None = None
    i_trip: float | None = None
    droop: float = 0.0  # of its agent's law
    layer: bool = False  # its agent runs the user's own second layer
    sharing: bool = False  # the operator's switch
    bias: Bias | None = None

    @classmethod
    def newcomer(cls, dgu: str, nameplate: Fields) -> "Dgu":
        """A DGU that no scenario lists: islanded, and without a load."""
        dgu, hardware = name(dgu), {}
        for key, about in HARDWARE_KEYS.items():
            if nameplate.get(key) or not about.optional:
                hardware[key] = quantity(nameplate, key, about.kind)
        return cls(dgu, Hardware(**hardware), quantity(nameplate, "vref", "voltage"), plugged=False)

    @cached_property
    def converter(self) -> Converter:
        """The equations of its hardware."""
        return converter_of(self.hardware)

    @property
    def rating(self) -> float | None:
        """The current that it may carry for long, in amperes."""
        return self.hardware.rating

    @property
    def setpoint(self) -> float:
        """Its law brings V + droop I to this, unless a second layer shifts it."""
        return self.vref - (self.bias.v + self.droop * self.bias.i) if self.bias else self.vref

    @property
    def nameplate(self) -> dict[str, float]:
        return {**self.hardware.given(), "vref": self.vref}

    @property
    def c(self) -> float:
        """The capacitance at its node, as for a bus."""
        return self.hardware.ct


@dataclass(frozen=True)
class Bus:
    """A node without a DGU. If it has no capacitance it is Kron-reduced."""

    id: str
    c: float = 0.0
    load: Load = Load()  # noqa: RUF009 (it is frozen)


@dataclass(frozen=True)
class Line:
    between: tuple[str, str]
    r: float
    l: float = 0.0
    closed: bool = True
    rating: float | None = None  # the current that it may carry for long

    @classmethod
    def from_fields(cls, fields: Fields) -> "Line":
        if fields.get("r") == 0:
            return cls(pair(fields.get("between")), SWITCH)
        r, l = quantity(fields, "r", "resistance"), optional(fields, "l", "inductance")
        return cls(
            pair(fields.get("between")), r, l, True, optional(fields, "rating", "current") or None
        )

    def joins(self, ends: tuple[str, str]) -> bool:
        return self.between in (ends, ends[::-1])


@dataclass(frozen=True)
class Tampering:
    """A fault in what one end of a pair hears from the other."""

    hearer: str
    bias: tuple[tuple[str, float], ...] = ()  # added to the numbers of these names
    freeze: bool = False  # fresh messages keep the numbers that were last heard


@dataclass(frozen=True)
class PeerPair:
    """Two DGUs that may talk to each other."""

    between: tuple[str, str]
    link: Impairment | None = None  # of their messages, either way
    tampering: tuple[Tampering, ...] = ()

    def joins(self, ends: tuple[str, str]) -> bool:
        return self.between in (ends, ends[::-1])


Node = Dgu | Bus
