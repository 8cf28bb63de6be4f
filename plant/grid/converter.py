"""A DGU's converter: its equations, and all that follows from them.

A converter has two states: the voltage V at its node, and the current I in its inductor. Its input
is the command u, in volts. Averaged over a switching period, it obeys

    Ct V' = node_current(V, I, u) - (the current that leaves its node through loads and lines)
    Lt I' = inductor_voltage(V, I, u)

A kind of converter states those two functions, and the command that belongs to a duty cycle.
`Converter` derives the steady state, the linear model and the range of commands from them.

Rt, Lt and Ct are the resistance, inductance and capacitance of the filter. Vdc is the source's
voltage at no load, `source.voltage(0.0)`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, lru_cache
from math import nan, sqrt
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.hardware import Hardware
from pnpgrid.bus.limits import MAX_DGUS

from .source import Source, source_of
from .state import DGU_STATES, Array

OVERVOLTAGE = 1.5  # times Vdc: the voltage at which a DGU trips
_MOST_NEWTON_STEPS = 50
_NEWTON_TOLERANCE = 1e-12  # relative
_COMPLEX_STEP = 2.0**-100  # a power of two, so that the slopes of a linear equation are exact

Number = TypeVar("Number", float, complex)  # the equations are also called with complex numbers


class CommandRange(NamedTuple):
    """The commands that a converter can follow, in volts. This alone defines saturation."""

    low: float
    high: float

    def clip(self, u: float) -> float:
        """Return the nearest command within the range."""
        return min(max(u, self.low), self.high)

    def contains(self, u: float) -> bool:
        """Tell whether the converter can follow this command."""
        return self.low <= u <= self.high

    def is_at_limit(self, u: float) -> bool:
        """Tell whether a command is at an end of the range, or beyond it."""
        return not self.low < u < self.high


class Slopes(NamedTuple):
    """The partial derivatives of one equation with respect to V, I and u."""

    V: float
    I: float
    u: float


class Linearised(NamedTuple):
    """A converter's linear model at one operating point."""

    node_current: Slopes  # in A/V, A/A and A/V
    inductor_voltage: Slopes  # in V/V, V/A and V/V


class SteadyState(NamedTuple):
    """The inductor current (A) and the command (V) that keep a converter's states constant."""

    I: float
    u: float


class Thevenin(NamedTuple):
    """A voltage (V) behind a resistance (Ω)."""

    voltage: float
    resistance: float


class Converter(ABC):
    """One kind of converter, on its source. I is positive from the source towards the grid."""

    kind: ClassVar[str]  # its name; a certificate's test applies only to the kinds that it names
    states: ClassVar[tuple[str, ...]]  # the names of its state variables
    linear: ClassVar[bool]  # both equations are linear in V, I and u
    duty_range = 0.0, 1.0  # the lowest and the highest duty cycle

    def __init__(self, hardware: Hardware, source: Source) -> None:
        self.hardware = hardware
        self.source = source

    @abstractmethod
    def node_current(self, V: Number, I: Number, u: Number) -> Number:
        """Return the current that the converter drives into its node, in amperes."""

    @abstractmethod
    def inductor_voltage(self, V: Number, I: Number, u: Number) -> Number:
        """Return Lt I', in volts."""

    @abstractmethod
    def command_at(self, duty: float) -> float:
        """Return the command that gives this duty cycle, in volts."""

    @cached_property
    def command_range(self) -> CommandRange:
        """The commands at the lowest and at the highest duty cycle."""
        lowest, highest = self.duty_range
        return CommandRange(low=self.command_at(lowest), high=self.command_at(highest))

    @property
    def resonance(self) -> float:
        """The natural frequency of the filter, in rad/s."""
        return 1 / sqrt(self.hardware.lt * self.hardware.ct)

    @property
    def trip_voltage(self) -> float:
        """The node voltage above which the DGU trips, in volts."""
        return OVERVOLTAGE * self.source.voltage(0.0)

    def can_reach(self, vref: float) -> bool:
        """Tell whether the converter can hold this voltage at no load, without saturating."""
        return not self.command_range.is_at_limit(self.steady_state(vref, 0.0).u)

    def linearised(self, V: float, I: float, u: float) -> Linearised:
        """Return the linear model at an operating point."""
        if self.linear:
            return self._constant_slopes
        return self._differentiate(V, I, u)

    def as_linear_circuit(self) -> Linearised:
        """Return the linear model that is exact at every point, or else raise BadInputError."""
        if not self.linear or self.states != DGU_STATES or self.source.states:
            raise BadInputError(
                f"the emulator cannot step a {self.kind} converter on a {self.source.kind} source: "
                f"it needs linear equations in the states {' and '.join(DGU_STATES)} alone"
            )
        return self._constant_slopes

    def steady_state(self, V: float, delivered: float) -> SteadyState:
        """Return the I and u that hold V while the converter delivers this many amperes.

        Newton's method finds them, in one step for linear equations. Both are NaN if it fails.
        """
        I, u = delivered, V
        for _ in range(_MOST_NEWTON_STEPS):
            node, inductor = self.linearised(V, I, u)
            current_error = self.node_current(V, I, u) - delivered
            voltage_error = self.inductor_voltage(V, I, u)
            # Cramer's rule gives the two steps that cancel both errors in the linear model.
            determinant = node.I * inductor.u - node.u * inductor.I
            I_step = (inductor.u * current_error - node.u * voltage_error) / determinant
            u_step = (node.I * voltage_error - inductor.I * current_error) / determinant
            I, u = I - I_step, u - u_step
            if self.linear or abs(I_step) + abs(u_step) <= _NEWTON_TOLERANCE * (abs(I) + abs(u)):
                return SteadyState(I, u)
        return SteadyState(nan, nan)

    def under_held_command(self, u: float) -> Thevenin:
        """Return the converter's Thévenin equivalent in steady state, for a constant command u.

        In steady state the inductor's voltage is zero. With the slopes at V = I = 0, that equation
        is solved for V, which gives V = voltage - resistance × node current.
        """
        node, inductor = self.linearised(0.0, 0.0, u)
        voltage = -self.inductor_voltage(0.0, 0.0, u) / inductor.V
        return Thevenin(voltage, resistance=inductor.I / inductor.V / node.I)

    @cached_property
    def _constant_slopes(self) -> Linearised:
        return self._differentiate(0.0, 0.0, 0.0)

    def _differentiate(self, V: float, I: float, u: float) -> Linearised:
        """Return the slopes of both equations, by the complex-step method.

        For a tiny h, f'(x) = Im f(x + jh) / h. Unlike a finite difference, this subtracts no
        nearly equal numbers, so it loses no digits.
        """
        step = _COMPLEX_STEP * 1j

        def slopes(equation: Callable[[complex, complex, complex], complex]) -> Slopes:
            return Slopes(
                V=equation(V + step, I, u).imag / _COMPLEX_STEP,
                I=equation(V, I + step, u).imag / _COMPLEX_STEP,
                u=equation(V, I, u + step).imag / _COMPLEX_STEP,
            )

        return Linearised(slopes(self.node_current), slopes(self.inductor_voltage))


class BuckConverter(Converter):
    """A bridge whose mean output is the command u, behind the filter Rt, Lt, Ct."""

    kind = "buck"
    states = "V", "I"
    linear = True

    def node_current(self, V: Number, I: Number, u: Number) -> Number:
        """Return I, since the inductor leads straight into the node."""
        return I

    def inductor_voltage(self, V: Number, I: Number, u: Number) -> Number:
        """Return u - V - Rt I: the inductor and Rt lie between the bridge and the node."""
        return u - V - self.hardware.rt * I

    def command_at(self, duty: float) -> float:
        """Return the bridge's mean output: it connects the source for this share of the time."""
        return duty * self.source.voltage(0.0)


@lru_cache(maxsize=MAX_DGUS)
def converter_of(hardware: Hardware) -> Converter:
    """Return the converter that a DGU's hardware describes."""
    return BuckConverter(hardware, source_of(hardware))


def switched_output(u: Array, vdc: Array, start: float, end: float) -> Array:
    """Return the mean output of switching buck bridges between two times, in volts.

    `u` and `vdc` have an entry for each bridge. The times are counted in periods of the PWM
    carrier, from a tick. Each pulse is centred in its carrier period, so at a tick the rippling
    current equals its mean.
    """
    duty = u / vdc
    pulse_start = (1 - duty) / 2  # within each carrier period

    def time_on(t: float) -> Array:
        """Return the time that each bridge spends at Vdc between the tick and t."""
        whole_periods, fraction = divmod(t, 1.0)
        in_last_period = np.minimum(np.maximum(fraction - pulse_start, 0.0), duty)
        total: Array = whole_periods * duty + in_last_period
        return total

    mean: Array = vdc * (time_on(end) - time_on(start)) / (end - start)
    return mean
