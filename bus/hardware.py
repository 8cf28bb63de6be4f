"""The hardware of one DGU. The agent and the plant both describe it with `Hardware`.

A field that is a single quantity carries a `Key`. The scenario's keys, the flags, the columns of a
table and the dashboard's form are made from those. A `Join` has the names that `given` returns.
docs/converters.md has the equations of the optional parts.
"""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from math import inf, pi
from typing import Any, NamedTuple, Self

from .battery import Battery

BUCK, BOOST = CONVERTERS = "buck", "boost"
DEFAULT_MAX_DUTY = 0.9

_SLOW_BALANCING = 0.1  # see `Hardware.too_fast_balancing`


class Key(NamedTuple):
    """How users give one field of `Hardware`."""

    kind: str  # the kind of quantity, as `limits.RANGES` names it
    meaning: str  # the help text of its flag
    usual: tuple[float, float] | None  # in SI units; a value outside this range draws a warning
    shared: bool  # the value may be given once, at the top of a scenario, for all DGUs
    optional: bool  # a DGU may have no value for this field
    zero: bool  # the value may be 0


def _key(
    kind: str,
    meaning: str,
    *,
    usual: tuple[float, float] | None = None,
    shared: bool = False,
    optional: bool = False,
    zero: bool = False,
) -> Any:
    """Return a dataclass field that carries its `Key`. An optional field defaults to None."""
    key = Key(kind, meaning, usual=usual, shared=shared, optional=optional, zero=zero)
    return field(default=None if optional else MISSING, metadata={"key": key})


class Filter(NamedTuple):
    """The output filter of a buck converter."""

    rt: float  # Ω: the series resistance
    lt: float  # H: the series inductance
    ct: float  # F: the capacitance at the output


class CurrentLimit(NamedTuple):
    """A range of the inductor's current, in amperes. Positive is towards the grid."""

    low: float
    high: float

    def describe(self) -> str:
        """Return the range in words, such as ±20 A."""
        return f"±{self.high:g} A" if self.low == -self.high else f"{self.low:g} to {self.high:g} A"

    def fault(self) -> str:
        """Return what is wrong with this range, or ""."""
        is_valid = self.low <= 0 <= self.high and self.low < self.high
        return "" if is_valid else "must include 0 A, as 20 or [-5, 20] do"


@dataclass(frozen=True)
class Boost:
    """What a two-way boost converter has beyond a buck. Rt and Lt are on its source's side."""

    max_duty: float  # the largest duty cycle
    vout: float  # V: its nominal output, to which its current is referred


@dataclass(frozen=True)
class InnerLoop:
    """A fast loop in the converter's firmware: the bridge puts out V + a (u - V) - rv I."""

    a: float  # no unit
    rv: float  # Ω
    bandwidth: float | None = None  # Hz, if a and rv were chosen for that

    @classmethod
    def for_bandwidth(cls, hertz: float, filt: Filter) -> Self:
        """Return the loop that gives this filter a bandwidth, with a damping ratio of 1/√2."""
        resistance = max(filt.rt, 2 * pi * hertz * filt.lt)
        a = max(1.0, resistance**2 * filt.ct / (2 * filt.lt))
        return cls(a, rv=resistance - filt.rt, bandwidth=hertz)


@dataclass(frozen=True)
class Pv:
    """A photovoltaic source. It gives at most its available power, and takes none."""

    power: float  # W: available at the start
    peak: float  # W: the most that is ever available; a boost is designed for it


@dataclass(frozen=True)
class Hardware:
    """A DGU's filter, converter and source. With a battery, `vdc` is its highest voltage."""

    rt: float = _key(
        "resistance", "the filter's resistance, such as 0.2", usual=(1e-4, 20), zero=True
    )
    lt: float = _key("inductance", "the filter's inductance, such as 1.8mH", usual=(1e-6, 0.099))
    ct: float = _key("capacitance", "the filter's capacitance, such as 2.2mF", usual=(1e-6, 0.099))
    vdc: float = _key(
        "voltage", "the source voltage (default: twice vref)", usual=(0.5, 8e4), shared=True
    )
    rating: float | None = _key(
        "current", "the current it may carry, for sharing", shared=True, optional=True
    )
    boost: Boost | None = None  # None for a buck converter
    inner_loop: InnerLoop | None = None
    i_limit: CurrentLimit | None = None
    battery: Battery | None = None
    pv: Pv | None = None

    @classmethod
    def of(cls, message: object) -> Self:
        """Return the hardware that a `Join` declares. The values are not checked."""
        return cls.from_given({name: getattr(message, name) for name in GIVEN_NAMES})

    @classmethod
    def from_given(cls, given: Mapping[str, Any]) -> Self:
        """Undo `given`. Values of a wrong shape raise TypeError, ValueError or KeyError."""
        values = {name: given.get(name) for name in HARDWARE_KEYS}
        if given.get("converter") == BOOST:
            values["boost"] = Boost(given["max_duty"], given["vout"])
        if loop := given.get("inner_loop"):
            values["inner_loop"] = InnerLoop(**loop)
        if limit := given.get("i_limit"):
            values["i_limit"] = CurrentLimit(*limit)
        if battery := given.get("battery"):
            curve = tuple((soc, volts) for soc, volts in given["ocv"])
            values["battery"] = Battery(**battery, ocv=curve)
        if pv := given.get("pv"):
            values["pv"] = Pv(**pv)
        return cls(**values)  # type: ignore[arg-type]

    def given(self) -> dict[str, Any]:
        """Return the hardware as plain data. What the DGU does not have is left out."""
        values = {name: getattr(self, name) for name in HARDWARE_KEYS}
        if self.boost:
            values.update(converter=BOOST, **vars(self.boost))
        if self.inner_loop:
            values["inner_loop"] = _without_none(vars(self.inner_loop))
        if self.i_limit:
            values["i_limit"] = list(self.i_limit)
        if self.battery:
            values["battery"] = dict(vars(self.battery))
            values["ocv"] = [list(point) for point in values["battery"].pop("ocv")]
        if self.pv:
            values["pv"] = dict(vars(self.pv))
        return _without_none(values)

    @property
    def converter(self) -> str:
        """One of CONVERTERS."""
        return BOOST if self.boost else BUCK

    @property
    def parts(self) -> list[str]:
        """The optional parts that it has, in words. Without any it is the paper's converter."""
        names = {
            "a boost converter": self.boost,
            "an inner loop": self.inner_loop,
            "a current limit": self.i_limit,
            "a battery": self.battery,
            "PV": self.pv,
        }
        return [name for name, part in names.items() if part]

    @property
    def source_resistance(self) -> float:
        """The resistance of its source, in ohms."""
        return self.battery.r if self.battery else 0.0

    def source_voltage(self, soc: float | None) -> float:
        """Return its source's open-circuit voltage in volts. `soc` matters only to a battery."""
        return self.battery.voltage(soc) if self.battery and soc is not None else self.vdc

    @property
    def lowest_source_voltage(self) -> float:
        """The lowest open-circuit voltage that its source can have in a run, in volts."""
        return self.source_voltage(self.battery.soc_range[0] if self.battery else None)

    @property
    def current_ratio(self) -> float:
        """The factor that refers the inductor's current to the output.

        It is 1 for a buck. For a boost it is the middle of its source's voltages over `vout`.
        """
        return (self.lowest_source_voltage + self.vdc) / 2 / self.boost.vout if self.boost else 1.0

    @property
    def referred_filter(self) -> Filter:
        """The filter as the output sees it."""
        if not self.boost:
            return Filter(self.rt, self.lt, self.ct)
        square = self.current_ratio**2
        return Filter((self.rt + self.source_resistance) / square, self.lt / square, self.ct)

    @property
    def effective_filter(self) -> Filter:
        """The filter of the plain buck converter that this hardware is, as seen from its agent."""
        filt, loop = self.referred_filter, self.inner_loop
        return Filter((filt.rt + loop.rv) / loop.a, filt.lt / loop.a, filt.ct) if loop else filt

    @property
    def highest_command(self) -> float:
        """The largest command, in volts. The smallest is 0 V.

        Behind an inner loop, the command for the bridge's highest output depends on the current.
        So there is room for twice that output, and the bridge itself clips.
        """
        highest = self.vdc / (1 - self.boost.max_duty) if self.boost else self.vdc
        return 2 * highest if self.inner_loop else highest

    @property
    def design_currents(self) -> CurrentLimit | None:
        """The currents for which a boost is designed and certified, or None if none are given."""
        low, high = self.i_limit or (-(self.rating or inf), self.rating or inf)
        if self.pv:
            low, high = 0.0, min(high, self.pv.peak / self.vdc)
        return CurrentLimit(low, high) if high < inf else None

    def faults(self, vref: float) -> list[str]:
        """Return a sentence for each way in which the values do not fit together, or fit `vref`."""
        faults = []
        if self.battery and self.pv:
            faults.append("a DGU has one source: give it a battery or pv, and not both")
        if not (self.inner_loop or self.rt):
            faults.append("rt = 0 needs an inner_loop, which then damps the filter")
        if self.inner_loop and not (self.inner_loop.a > 0 and self.effective_filter.rt > 0):
            faults.append("an inner loop needs a > 0 and Rt + rv > 0, that is k1 < 1 and k2 < Rt")
        if self.boost:
            faults += self._faults_of_boost(self.boost, vref)
        return faults

    def _faults_of_boost(self, boost: Boost, vref: float) -> list[str]:
        if not 0 < boost.max_duty < 1:
            return ['max_duty is a share above 0 and below 1, such as 0.9 or "90 %"']
        faults, lowest = [], self.lowest_source_voltage
        if self.vdc >= vref:
            faults.append(
                f"a boost converter needs its source (up to {self.vdc:g} V) below vref ({vref:g} V)"
            )
        if lowest <= vref * (1 - boost.max_duty):
            faults.append(
                f"from {lowest:g} V, a max_duty of {boost.max_duty:g} gives less than vref "
                f"({vref:g} V); raise max_duty or the source's voltage"
            )
        if self.design_currents is None:
            faults.append("a boost converter needs i_limit or rating: the current to design it for")
        return faults

    def too_fast_balancing(self, max_age: float) -> str:
        """Return why soc_droop is too strong for commands up to `max_age` seconds old, or "".

        It acts as a capacitor in series with the filter. The tests and the linear model leave that
        capacitor out, so within one command's age it must drop far less than the filter's Rt does.
        """
        if not self.battery:
            return ""
        per_volt = self.battery.soc_per_coulomb * max_age / self.current_ratio
        most = _SLOW_BALANCING * self.effective_filter.rt / per_volt
        if self.battery.soc_droop <= most:
            return ""
        return (
            f"a soc_droop of {self.battery.soc_droop:g} V moves the reference too fast with this "
            f"capacity and speed; use at most {most:.2g} V, a larger capacity or a lower speed"
        )


def _without_none(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


HARDWARE_KEYS: dict[str, Key] = {
    each.name: each.metadata["key"] for each in fields(Hardware) if each.metadata
}
PART_KEYS = "converter", "max_duty", "inner_loop", "i_limit", "battery", "pv"  # as users give them
GIVEN_NAMES = (*HARDWARE_KEYS, *PART_KEYS, "vout", "ocv")  # all that `given` may return
NAMEPLATE = (*HARDWARE_KEYS, *PART_KEYS, "vref")  # all that users give to add a DGU to a grid
