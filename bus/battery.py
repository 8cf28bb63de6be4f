"""A battery, as both its agent and the plant describe it."""

from bisect import bisect_right
from dataclasses import dataclass
from itertools import pairwise

from .limits import MAX_OCV_POINTS

Curve = tuple[tuple[float, float], ...]  # points (state of charge, volts), joined by straight lines


@dataclass(frozen=True)
class Battery:
    """An open-circuit voltage that depends on the state of charge, behind a resistance.

    A state of charge (`soc`) is a share of the capacity, from 0 to 1.
    """

    capacity: float  # Ah
    soc: float  # at the start
    ocv: Curve  # the open-circuit voltage. It stays level beyond the first and the last point
    r: float = 0.0  # Ω
    soc_min: float = 0.0  # at or below this it is empty, and gives no current
    soc_max: float = 1.0  # at or above this it is full, and takes no current
    soc_droop: float = 0.0  # V: its DGU's reference is raised by this times (soc - ½)
    speed: float = 1.0  # seconds of charging or discharging in each second of the run

    @property
    def soc_per_coulomb(self) -> float:
        """How far the state of charge falls when it gives one ampere for a second of the run."""
        return self.speed / (3600 * self.capacity)

    @property
    def soc_range(self) -> tuple[float, float]:
        """The lowest and the highest state of charge that it can have in a run."""
        return min(self.soc, self.soc_min), max(self.soc, self.soc_max)

    def tangent(self, soc: float) -> tuple[float, float]:
        """Return the open-circuit voltage, and its slope in volts for the whole capacity."""
        after = bisect_right(self.ocv, soc, key=lambda point: point[0])
        if not 0 < after < len(self.ocv):
            return self.ocv[min(after, len(self.ocv) - 1)][1], 0.0
        (soc_a, volts_a), (soc_b, volts_b) = self.ocv[after - 1 : after + 1]
        slope = (volts_b - volts_a) / (soc_b - soc_a)
        return volts_a + slope * (soc - soc_a), slope

    def voltage(self, soc: float) -> float:
        """Return the open-circuit voltage at a state of charge, in volts."""
        volts, _ = self.tangent(soc)
        return volts

    def shift(self, soc: float) -> float:
        """Return by how many volts `soc_droop` raises the reference at a state of charge."""
        return self.soc_droop * (soc - 0.5)

    def fault(self) -> str:
        """Return what is wrong with these values, or ""."""
        for key, share in (("soc", self.soc), ("soc_min", self.soc_min), ("soc_max", self.soc_max)):
            if not 0 <= share <= 1:
                return f'{key} = {share:g} should be a share from 0 to 1, such as 0.6 or "60 %"'
        if self.soc_min >= self.soc_max:
            return f"soc_min = {self.soc_min:g} must be below soc_max = {self.soc_max:g}"
        if not 0 < len(self.ocv) <= MAX_OCV_POINTS:
            return f"ocv needs 1 to {MAX_OCV_POINTS} points"
        if not all(0 <= soc <= 1 for soc, _ in self.ocv):
            return "each point of ocv is [soc, volts], with a soc from 0 to 1"
        if not all(a[0] < b[0] and a[1] <= b[1] for a, b in pairwise(self.ocv)):
            return "from one point of ocv to the next, soc must rise and the volts must not fall"
        return ""
