"""DGUs, buses, lines and pairs of peers. Everything is in SI units."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pnpgrid.bus.hardware import CurrentLimit, Hardware

from .converter import Converter, converter_of
from .keys import Ends, Keys, checked_id
from .link import Impairment
from .load import Load
from .nameplate import read_nameplate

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
    # These start as its hardware has them, and change in a run:
    i_limit: CurrentLimit | None = None
    available_power: float | None = None  # W, of PV
    soc: float | None = None  # of a battery; see `Network.with_charges`

    def __post_init__(self) -> None:
        hardware, values = self.hardware, vars(self)  # `vars` gets past `frozen`
        values["i_limit"] = self.i_limit or hardware.i_limit
        if hardware.pv and self.available_power is None:
            values["available_power"] = hardware.pv.power
        if hardware.battery and self.soc is None:
            values["soc"] = hardware.battery.soc

    @classmethod
    def newcomer(cls, dgu: str, nameplate: Mapping[str, Any]) -> "Dgu":
        """Return a DGU that no scenario lists: unplugged, and without a load.

        `nameplate` is in SI units. A wrong value raises BadInputError.
        """
        return cls(checked_id(dgu), *read_nameplate(nameplate), plugged=False)

    @cached_property
    def converter(self) -> Converter:
        """Its hardware as it is now."""
        return converter_of(self.hardware, self.i_limit, self.available_power, self.soc)

    @property
    def rating(self) -> float | None:
        """The current that it may carry for long, in amperes."""
        return self.hardware.rating

    @property
    def setpoint(self) -> float:
        """The true value of V + droop I in steady state, unless a second layer shifts it."""
        volts, bias, battery = self.vref, self.bias, self.hardware.battery
        if bias:
            volts -= bias.v + self.droop_per_ampere * bias.i
        return volts + battery.shift(self.soc or 0.0) if battery else volts

    @property
    def droop_per_ampere(self) -> float:
        """Its droop for each ampere of the inductor, in ohms. For a buck that is `droop`."""
        return self.droop * self.hardware.current_ratio

    @property
    def holds_reference(self) -> bool:
        """Whether its voltage is its reference in every steady state in which it regulates."""
        return self.converter.is_plain and not (self.droop or self.bias)

    @property
    def nameplate(self) -> dict[str, Any]:
        """Its hardware and its reference, by the names that a `Join` uses."""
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
