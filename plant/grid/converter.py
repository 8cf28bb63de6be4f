"""A DGU's converter: a buck stage, whose mean output is the command u, behind an RLC filter.

Lt I' = u - V - Rt I        Ct V' = I - (all that leaves its node)        0 ≤ u ≤ Vdc
"""

from dataclasses import dataclass
from math import pi, sqrt

import numpy as np

from .fields import Fields, quantity
from .state import Array

OVERVOLTAGE = 1.5  # times Vdc, beyond which it trips
_LONGEST_PERIOD = pi / 6  # rad of the resonance: beyond this a command is over 45° late
_ADVISED_PERIOD = 0.15  # rad


@dataclass(frozen=True)
class Converter:
    rt: float
    lt: float
    ct: float
    vdc: float

    @classmethod
    def from_fields(cls, fields: Fields) -> "Converter":
        return cls(
            quantity(fields, "rt", "resistance"),
            quantity(fields, "lt", "inductance"),
            quantity(fields, "ct", "capacitance"),
            quantity(fields, "vdc", "voltage"),
        )

    @property
    def resonance(self) -> float:
        """Of the filter, in rad/s."""
        return 1 / sqrt(self.lt * self.ct)

    def period_advice(self, period: float) -> str:
        """Why a controller that acts on the ringing of this filter would be too late, or "".

        A command acts one and a half periods after its measurement, on average.
        """
        if self.resonance * period < _LONGEST_PERIOD:
            return ""
        cycle, advised = 2 * pi / self.resonance, _ADVISED_PERIOD / self.resonance
        return (
            f"the period of {period * 1e3:g} ms is too long for the filter's resonance: it rings "
            f"every {cycle * 1e3:.3g} ms, and a command comes {1.5 * period / cycle * 360:.0f}° "
            f"of that late. That is the usual cause; try a period of "
            f"{float(f'{advised * 1e3:.1g}'):g} ms or "
            "less, or lower gains"
        )

    @property
    def trip_voltage(self) -> float:
        return OVERVOLTAGE * self.vdc

    def equations(self, V: int, I: int) -> list[tuple[int, int, float]]:
        """The terms of Ct V' and Lt I' as (row, column, value), given where V and I stand."""
        return [(V, I, 1.0), (I, V, -1.0), (I, I, -self.rt)]

    def steady_command(self, V: float, I: float) -> float:
        """The command under which V and I stay as they are."""
        return V + self.rt * I

    def clip(self, u: float) -> float:
        return min(max(u, 0.0), self.vdc)

    def can_reach(self, vref: float) -> bool:
        return vref < self.vdc


def charge(rt: Array, lt: Array, of_u: Array, of_V: Array, change: Array) -> Array:
    """∫I dt over an interval, exactly: from ∫u dt, ∫V dt and the change of I."""
    integral: Array = (of_u - of_V - lt * change) / rt
    return integral


def switched_output(u: Array, vdc: Array, start: float, end: float) -> Array:
    """The bridge's mean output between two times, counted in carrier periods from a tick.

    Its pulses are centred in their carrier period, so a tick falls on the mean of the current's
    ripple.
    """
    duty = u / vdc

    def on(t: float) -> Array:  # carrier periods spent at Vdc since the tick
        whole, part = divmod(t, 1.0)
        total: Array = whole * duty + np.minimum(np.maximum(part - (1 - duty) / 2, 0.0), duty)
        return total

    mean: Array = vdc * (on(end) - on(start)) / (end - start)
    return mean
