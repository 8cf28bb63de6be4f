"""A DGU's converter: a buck stage, whose mean output is the command u, behind an RLC filter.

Lt I' = u - V - Rt I        Ct V' = I - (all that leaves its node)        0 ≤ u ≤ Vdc
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import pi, sqrt

import numpy as np

from .fields import Fields, quantity
from .link import Impairment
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

    def period_advice(self, period: float, link: Impairment | None) -> str:
        """Why a controller that acts on the ringing of this filter would be too late, or "".

        A command acts one and a half periods after its measurement, on average, and later still
        on a slow link.
        """
        link = link or Impairment()
        delay, late = link.longest_delay, (link.lags(period)[1] + 0.5) * period
        if self.resonance * late < 1.5 * _LONGEST_PERIOD:
            return ""
        cycle, advised = 2 * pi / self.resonance, _ADVISED_PERIOD / self.resonance
        cause = f"the period of {period * 1e3:g} ms"
        cure = f"a period of {float(f'{advised * 1e3:.1g}'):g} ms or less"
        if delay > advised:
            cause += f" with the link's delay of {delay * 1e3:g} ms"
            cure += " and a delay as short"
        return (
            f"{cause} is too long for the filter's resonance: it rings every {cycle * 1e3:.3g} ms, "
            f"and a command comes {late / cycle * 360:.0f}° of that late. That is the usual cause; "
            f"try {cure}, or lower gains"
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


def charges(
    filters: Sequence[tuple[float, float]],
    period: float,
    commands: Sequence[float],
    V_integrals: Sequence[float],
    currents: Sequence[float],
) -> list[float]:
    """∫I dt of each (Rt, Lt), exactly and up to a constant, from the sum of its ticks' commands."""
    each = zip(filters, commands, V_integrals, currents, strict=False)
    return [(u * period - of_V - lt * I) / rt for (rt, lt), u, of_V, I in each]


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
