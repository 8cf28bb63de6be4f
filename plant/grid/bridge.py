"""The equations of a converter and its source, stated once. docs/converters.md explains them.

A converter has two states: the voltage V at its node, and the current I in its inductor.

    Ct V' = (its node current) - (the current that leaves its node through loads and lines)
    Lt I' = (its inductor voltage)

Its *bridge* sets both. For a buck, `bridge` is the bridge's mean output in volts. For a boost it is
the ratio m = 1 - duty. E is the source's open-circuit voltage, and u is the command. All is in SI
units, and I is positive from the source towards the grid.

The emulator compiles these functions, and the linear model calls them with complex numbers. So they
use only arithmetic, and compare real parts.
"""

from typing import Any, NamedTuple

import numpy as np

# What keeps a converter from following its command. A *mode* is a sum of these, or 0.
AT_LOWER_LIMIT = 1  # of the current
AT_UPPER_LIMIT = 2
CLIPPED = 4  # the bridge is at an end of its range
LIMITED = AT_LOWER_LIMIT | AT_UPPER_LIMIT

UNLIMITED = 1e12  # A or W; infinity would not survive complex arithmetic
_LEAST_PULL = 0.01  # of E: the least voltage that counts as moving a current to its limit
_LEAST_VOLTAGE = 1e-9  # V; a voltage may be a divisor

Number = Any  # a float, or a complex number


class Parameters(NamedTuple):
    """One converter and its source, as plain numbers."""

    is_boost: bool
    rt: float
    lt: float
    a: float  # of the inner loop; 1 without one
    rv: float  # Ω, of the inner loop, for each ampere of the inductor
    max_duty: float
    low: float  # the lowest current that its `i_limit` allows
    high: float  # the highest
    power: float  # that PV has available; UNLIMITED for another source
    r_source: float
    soc_per_coulomb: float  # 0 without a battery
    soc_min: float
    soc_max: float


def clip(x: Number, low: Number, high: Number) -> Number:
    """Return the nearest value to x from `low` to `high`."""
    if x.real < low.real:
        return low
    return high if x.real > high.real else x


def current_limits(p: Parameters, V: Number, E: float, soc: float) -> tuple[Number, Number]:
    """Return the lowest and the highest current that the converter and its source allow now."""
    low, high = p.low, p.high
    if p.power < UNLIMITED:
        low = 0.0
        if p.is_boost:
            high = min(high, p.power / E)
        else:  # solve (V + Rt I) I = power
            volts = clip(V, _LEAST_VOLTAGE, UNLIMITED)
            root = np.sqrt(volts * volts + 4 * p.rt * p.power)
            return low, clip(2 * p.power / (volts + root), 0.0, high)
    if p.soc_per_coulomb:
        if soc >= p.soc_max:
            low = 0.0
        if soc <= p.soc_min:
            high = 0.0
    return low, high


def is_off(p: Parameters, u: Number) -> bool:
    """Tell whether the source is disconnected. A command of 0 V does that to a boost."""
    return bool(p.is_boost and u.real == 0)


def control(
    p: Parameters, V: Number, I: Number, u: Number, E: float, least: Number, most: Number
) -> tuple[Number, Number, int]:
    """Run the converter's firmware: the inner loop, the limiter and the modulator.

    The limiter keeps the inductor's voltage from `least` to `most`, as far as the bridge can.
    Return the bridge, the volts n that the limits have cut off u, and the mode.
    """
    wanted = u + (p.a - 1) * (u - V) - p.rv * I  # the bridge's set-point
    if p.is_boost:
        drive, volts = E - (p.rt + p.r_source) * I, clip(V, _LEAST_VOLTAGE, UNLIMITED)
        lowest, highest = E, E / (1 - p.max_duty)
        # The inductor's voltage is drive - E V/b. So it rises with the set-point b.
        for_least = E * volts / clip(drive - least, _LEAST_VOLTAGE, np.inf)
        for_most = E * volts / clip(drive - most, _LEAST_VOLTAGE, np.inf)
        for_rest = E * volts / clip(drive, _LEAST_VOLTAGE, np.inf)
    else:
        lowest, highest = 0.0, E - p.r_source * I
        for_rest = V + p.rt * I
        for_least, for_most = for_rest + least, for_rest + most

    possible = clip(wanted, lowest, highest)
    limited = clip(possible, for_least, for_most)
    b = clip(limited, lowest, highest)
    if limited.real == possible.real:
        mode = 0 if possible.real == wanted.real else CLIPPED
    else:
        is_upper = limited.real < possible.real
        mode = AT_UPPER_LIMIT if is_upper else AT_LOWER_LIMIT
        # After a limit has jumped, the whole range of the bridge brings the current to it. That is
        # the limiter at work. The bridge counts as clipped only if it fails to do so.
        pull = (for_rest - b).real if is_upper else (b - for_rest).real
        if b.real != limited.real and pull < _LEAST_PULL * E:
            mode = CLIPPED
    return E / b if p.is_boost else b, (wanted - b) / p.a, mode


def rates(p: Parameters, V: Number, I: Number, E: float, bridge: Number) -> tuple[Number, Number]:
    """Return the node current and the inductor voltage."""
    if p.is_boost:
        return bridge * I, E - (p.rt + p.r_source) * I - bridge * V
    return I, bridge - V - p.rt * I


def source_voltage(p: Parameters, I: float, E: float, bridge: float) -> float:
    """Return the voltage at the source's terminals. A capacitor smooths a buck's input current."""
    if p.is_boost:
        return E - p.r_source * I
    if not p.r_source:
        return E
    root: float = np.sqrt(max(E * E - 4 * p.r_source * bridge * I, 0.0))
    return (E + root) / 2  # which solves (E - terminals)/r × terminals = bridge × I


def source_current(p: Parameters, I: float, terminals: float, bridge: float) -> float:
    """Return the current that the source gives, with this voltage at its terminals."""
    return I if p.is_boost else bridge * I / terminals


def time_on(duty: Number, t: float) -> Number:
    """Return for how long a bridge with centred pulses has been on, from a tick to the time t.

    Both times are counted in periods of the carrier. So at a tick, the rippling current equals its
    mean.
    """
    whole_periods, fraction = divmod(t, 1.0)
    return whole_periods * duty + np.minimum(np.maximum(fraction - (1 - duty) / 2, 0.0), duty)
