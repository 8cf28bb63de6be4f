"""DGUs, buses, lines and pairs of peers. Everything is in SI units."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pnpgrid.bus.hardware import HARDWARE_KEYS, Hardware

from .converter import Converter, converter_of
from .keys import Ends, Fields, Keys, checked_id
from .link import Impairment
from .load import Load

SWITCH = 1e-6  # Ω, for a line of zero resistance: less would only add rounding


def loading(current: float, rating: float | None) -> float | None:
    """Return a current as a share of its rating, or None if there is no rating."""
    return abs(current) / rating if rating else None


@dataclass(frozen=True)
class Noise:
    """Standard deviations of the voltage and current sensors."""

    v: float = 0.0  # V
    i: float = 0.0  # A


@dataclass(frozen=True)
class Bias:
    """What the voltage and current sensors read too much."""

    v: float = 0.0  # V
    i: float = 0.0  # A

    @classmethod
    def read(cls, keys: Keys) -> "Bias":
        """Return the bias that these keys describe. A key that is absent is zero."""
        return cls(
            v=keys.quantity("v", "voltage", signed=True) or 0.0,
            i=keys.quantity("i", "current", signed=True) or 0.0,
        )


@dataclass(frozen=True)
class Dgu:
    """A distributed generation unit: a converter, its load, and what the plant knows of its law."""

    id: str
    hardware: Hardware
    vref: float  # V
    load: Load = Load()  # noqa: RUF009 (it is frozen)
    plugged: bool = True  # its breaker is closed
    link: Impairment | None = None  # of its commands
    noise: Noise | None = None
    i_trip: float | None = None  # A: the current at which it trips
    droop: float = 0.0  # Ω, in its agent's law
    layer: bool = False  # its agent runs the user's own second layer
    sharing: bool = False  # the operator's switch
    bias: Bias | None = None

    @classmethod
    def newcomer(cls, dgu: str, nameplate: Mapping[str, Any]) -> "Dgu":
        """Return a DGU that no scenario lists: unplugged, and without a load.

        `nameplate` is in SI units. A wrong value raises BadInputError.
        """
        dgu, keys = checked_id(dgu), Fields(nameplate)
        hardware: dict[str, Any] = {
            key: keys.quantity(key, about.kind, required=not about.optional)
            for key, about in HARDWARE_KEYS.items()
        }
        vref = keys.quantity("vref", "voltage", required=True) or 0.0
        return cls(dgu, Hardware(**hardware), vref, plugged=False)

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
        """The true value of V + droop I in steady state, unless a second layer shifts it."""
        return self.vref - (self.bias.v + self.droop * self.bias.i) if self.bias else self.vref

    @property
    def nameplate(self) -> dict[str, float]:
        """Its hardware and its reference, by the names that a scenario uses."""
        return {**self.hardware.given(), "vref": self.vref}

    @property
    def c(self) -> float:
        """The capacitance at its node, as for a bus."""
        return self.hardware.ct


@dataclass(frozen=True)
class Bus:
    """A node without a DGU. If it has no capacitance it is Kron-reduced."""

    id: str
    c: float = 0.0  # F
    load: Load = Load()  # noqa: RUF009 (it is frozen)


@dataclass(frozen=True)
class Line:
    """A resistance and an inductance in series. Its current is positive from the first end."""

    between: Ends
    r: float  # Ω
    l: float = 0.0  # H
    closed: bool = True
    rating: float | None = None  # A: the current that it may carry for long

    @classmethod
    def read(cls, keys: Keys, between: Ends) -> "Line":
        """Return the line that these keys describe. An r of 0 makes a switch, which has no l."""
        r = keys.quantity("r", "resistance", required=True, zero=True, usual=(SWITCH, 19))
        l = keys.quantity("l", "inductance", zero=True, usual=(1e-10, 0.099)) or 0.0
        return cls(
            between,
            r=1.0 if r is None else max(r, SWITCH),  # None: a scenario's table has noted a problem
            l=l if r else 0.0,
            rating=keys.quantity("rating", "current"),
            closed=keys.truth("closed", default=True),
        )

    def joins(self, ends: Ends) -> bool:
        """Tell whether the line is between these two nodes, in either order."""
        return self.between in (ends, ends[::-1])


@dataclass(frozen=True)
class Tampering:
    """A fault in what one end of a pair hears from the other."""

    receiver: str
    bias: tuple[tuple[str, float], ...] = ()  # added to the numbers of these names
    freeze: bool = False  # fresh messages keep the numbers that were last heard


@dataclass(frozen=True)
class PeerPair:
    """Two DGUs that may talk to each other."""

    between: Ends
    link: Impairment | None = None  # of their messages, either way
    tampering: tuple[Tampering, ...] = ()

    def joins(self, ends: Ends) -> bool:
        """Tell whether these two DGUs are the pair, in either order."""
        return self.between in (ends, ends[::-1])


Node = Dgu | Bus
