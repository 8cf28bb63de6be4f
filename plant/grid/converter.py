"""One DGU's converter at one moment, and what follows from the equations in bridge.py.

A *plain* converter is the paper's: a buck on an ideal source, with no inner loop and no current
limit. Its equations are linear.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import pi, sqrt
from typing import NamedTuple

from pnpgrid.bus.hardware import CurrentLimit, Hardware
from pnpgrid.bus.limits import MAX_DGUS

from . import bridge
from .bridge import UNLIMITED, Number, Parameters

_BEYOND = 0.01  # A: a current that is further past its limit is beyond it
OVERVOLTAGE = 1.5  # times Vdc: the voltage at which a buck converter trips
_COMPLEX_STEP = 2.0**-100  # a power of two, so that the slopes of a linear equation are exact
_LIMITER_LAG = 1e-5  # s: in a linear model, the time constant with which I follows its limit


class CommandRange(NamedTuple):
    """The commands that a converter takes, in volts."""

    low: float
    high: float

    def clip(self, u: float) -> float:
        """Return the nearest command within the range."""
        return min(max(u, self.low), self.high)

    def contains(self, u: float) -> bool:
        """Tell whether the converter takes this command."""
        return self.low <= u <= self.high

    def is_at_limit(self, u: float) -> bool:
        """Tell whether a command is at an end of the range, or beyond it."""
        return not self.low < u < self.high


class Slopes(NamedTuple):
    """The partial derivatives of one equation with respect to V, I and u."""

    V: float = 0.0
    I: float = 0.0
    u: float = 0.0


class Linearised(NamedTuple):
    """A converter's linear model at one operating point."""

    node_current: Slopes  # in A/V, A/A and A/V
    inductor_voltage: Slopes  # in V/V, V/A and V/V
    cut: Slopes = Slopes()  # of the volts that its limits cut off u; likewise


class Thevenin(NamedTuple):
    """A voltage (V) behind a resistance (Ω)."""

    voltage: float
    resistance: float


@dataclass(frozen=True)
class Converter:
    """A DGU's hardware, with all that changes in a run. I is positive towards the grid."""

    hardware: Hardware
    i_limit: CurrentLimit | None
    available_power: float | None  # W, of PV
    soc: float | None  # of a battery

    @cached_property
    def is_plain(self) -> bool:
        """Whether it is the paper's converter."""
        return not (self.hardware.parts or self.i_limit)

    @cached_property
    def parameters(self) -> Parameters:
        """The numbers for the functions of bridge.py."""
        hardware = self.hardware
        boost, loop, battery = hardware.boost, hardware.inner_loop, hardware.battery
        low, high = self.i_limit or (-UNLIMITED, UNLIMITED)
        return Parameters(
            is_boost=bool(boost),
            rt=hardware.rt,
            lt=hardware.lt,
            a=loop.a if loop else 1.0,
            rv=loop.rv * hardware.current_ratio if loop else 0.0,
            max_duty=boost.max_duty if boost else 1.0,
            low=low,
            high=high,
            power=UNLIMITED if self.available_power is None else self.available_power,
            r_source=hardware.source_resistance,
            soc_per_coulomb=battery.soc_per_coulomb if battery else 0.0,
            soc_min=battery.soc_min if battery else 0.0,
            soc_max=battery.soc_max if battery else 1.0,
        )

    @cached_property
    def E(self) -> float:
        """The source's open-circuit voltage, in volts."""
        return self.hardware.source_voltage(self.soc)

    @cached_property
    def command_range(self) -> CommandRange:
        """The commands that it takes."""
        return CommandRange(low=0.0, high=self.hardware.highest_command)

    @property
    def resonance(self) -> float:
        """The natural frequency of the filter as the commands see it, in rad/s."""
        filt = self.hardware.effective_filter
        return 1 / sqrt(filt.lt * filt.ct)

    @property
    def fastest_rate(self) -> float:
        """A bound on the rates of its own modes, in any mode of its bridge, in 1/s."""
        hardware, p = self.hardware, self.parameters
        ratio = hardware.current_ratio
        most = max(map(abs, hardware.design_currents or (0.0,))) if hardware.boost else 0.0
        return max(
            self.resonance,
            1 / sqrt(hardware.lt * hardware.ct),
            (hardware.rt + p.r_source + p.rv * ratio) / hardware.lt,
            p.a * most * ratio**2 / hardware.lowest_source_voltage / hardware.ct,  # a G/Ct
        )

    @property
    def bandwidth(self) -> float:
        """The bandwidth of its inner loop in Hz, or 0 without one."""
        loop, filt = self.hardware.inner_loop, self.hardware.effective_filter
        return (loop.bandwidth or filt.rt / filt.lt / (2 * pi)) if loop else 0.0

    @property
    def trip_voltage(self) -> float:
        """The node voltage above which the DGU trips, in volts.

        A boost's is that of a buck whose Vdc is the default, twice the reference.
        """
        boost = self.hardware.boost
        return OVERVOLTAGE * (2 * boost.vout if boost else self.hardware.vdc)

    def unreachable(self, vref: float) -> str:
        """Return a phrase if no state of its source lets it hold this voltage, and else ""."""
        hardware = self.hardware
        low, high = 0.0, hardware.vdc
        if hardware.boost:
            low, high = hardware.vdc, hardware.lowest_source_voltage / (1 - hardware.boost.max_duty)
        if low < vref < high:
            return ""
        if hardware.boost:
            return f"with its boost converter, which gives {low:.4g} to {high:.4g} V"
        return f"from its vdc of {hardware.vdc:g} V"

    def current_limits(self, V: float) -> CurrentLimit:
        """Return the currents that its limiter allows at this voltage."""
        low, high = bridge.current_limits(self.parameters, V, self.E, self.soc or 0.0)
        return CurrentLimit(float(low), float(high))

    def is_beyond_limit(self, V: float, I: float) -> bool:
        """Tell whether a current is one that trips the DGU if it lasts.

        A boost without an `i_limit` is held to its rating.
        """
        low, high = self.current_limits(V)
        if self.hardware.boost and self.parameters.high == bridge.UNLIMITED:
            high = min(high, self.hardware.rating or high)
        return not low - _BEYOND < I < high + _BEYOND

    # In steady state, the inductor's voltage is zero.

    @property
    def resistance(self) -> float:
        """The resistance in the inductor's path, in ohms. A boost's includes its source's."""
        p = self.parameters
        return p.rt + p.r_source if p.is_boost else p.rt

    def power(self, V: Number, I: Number) -> Number:
        """Return the watts that it delivers to its node in steady state. V and I may be arrays."""
        return (self.E - self.resistance * I) * I if self.hardware.boost else V * I

    def delivered(self, V: float, I: float) -> float:
        """Return the node current that belongs to an inductor current, in steady state."""
        current: float = self.power(V, I) / V if self.hardware.boost else I
        return current

    def inductor_current(self, V: float, delivered: float) -> float:
        """Undo `delivered`. Beyond a boost's largest power, the result goes on rising."""
        if not self.hardware.boost:
            return delivered
        power = V * delivered
        return 2 * power / (self.E + sqrt(max(self.E**2 - 4 * self.resistance * power, 0.0)))

    def source_current(self, V: float, I: float) -> float:
        """Return the current that its source gives in steady state."""
        p, output = self.parameters, V + self.hardware.rt * I
        return bridge.source_current(p, I, bridge.source_voltage(p, I, self.E, output), output)

    def steady_command(self, V: float, I: float) -> float:
        """Return the command that holds V and I, if no limit cuts into it."""
        p = self.parameters
        b = self.E * V / (self.E - self.resistance * I) if p.is_boost else V + p.rt * I
        return V + (b - V + p.rv * I) / p.a if self.hardware.inner_loop else b

    def voltage_under(self, u: float, I: float) -> float:
        """Undo `steady_command`: return the voltage at which the command u holds this current."""
        p = self.parameters
        if not p.is_boost:
            return u - (p.rt + p.rv) / p.a * I
        kappa = 1 - self.resistance * I / self.E
        return kappa * (p.a * u - p.rv * I) / (1 + kappa * (p.a - 1))

    def at_end_of_range(self, *, top: bool) -> Thevenin:
        """Return what the converter is in steady state, with its bridge at an end of its range."""
        p = self.parameters
        if not p.is_boost:
            return Thevenin(self.E, p.rt + p.r_source) if top else Thevenin(0.0, p.rt)
        m = 1 - p.max_duty if top else 1.0
        return Thevenin(self.E / m, self.resistance / m**2)

    def above_end_of_range(self, V: float, I: float, *, top: bool) -> float:
        """Return how far V is above the voltage at which that end of the range gives I."""
        end = self.at_end_of_range(top=top)
        ratio = self.E / end.voltage if self.hardware.boost else 1.0
        return V - (end.voltage - end.resistance * ratio * I)

    def can_hold(self, V: float, I: float) -> bool:
        """Tell whether its bridge can hold this voltage and current."""
        return (
            self.above_end_of_range(V, I, top=True) <= 0 <= self.above_end_of_range(V, I, top=False)
        )

    def linearised(self, V: float, I: float, u: float) -> Linearised:
        """Return the linear model at an operating point, by the complex-step method.

        For a tiny h, f'(x) = Im f(x + jh) / h. Unlike a finite difference, this subtracts no
        nearly equal numbers, so it loses no digits.
        """
        if self.is_plain:
            return self.plain_model
        step = _COMPLEX_STEP * 1j
        points = (V + step, I, u), (V, I + step, u), (V, I, u + step)
        by_equation = zip(*(self._equations(*point) for point in points), strict=True)
        return Linearised(
            *(Slopes(*(float(x.imag) / _COMPLEX_STEP for x in each)) for each in by_equation)
        )

    @cached_property
    def plain_model(self) -> Linearised:
        """The model of a plain converter, which holds at every point. Its bridge puts out u."""
        by_input = [
            bridge.rates(self.parameters, V, I, self.E, bridge=u)
            for V, I, u in ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
        ]
        node_current, inductor_voltage = (Slopes(*each) for each in zip(*by_input, strict=True))
        return Linearised(node_current, inductor_voltage)

    def _equations(self, V: Number, I: Number, u: Number) -> tuple[Number, Number, Number]:
        """Return the node current, the inductor voltage, and the volts that are cut off u."""
        p, E, ohms = self.parameters, self.E, self.hardware.lt / _LIMITER_LAG
        if bridge.is_off(p, u):
            return 0.0, -ohms * I, 0.0
        low, high = bridge.current_limits(p, V, E, self.soc or 0.0)
        output, cut, _ = bridge.control(p, V, I, u, E, ohms * (low - I), ohms * (high - I))
        return *bridge.rates(p, V, I, E, output), cut


converter_of = lru_cache(maxsize=MAX_DGUS)(Converter)  # equal converters share what they compute
