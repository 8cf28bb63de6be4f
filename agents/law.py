"""The control law:  u = k1 V + k2 I + k3 v,  v' = Vref - V."""

from typing import NamedTuple

from .config import Gains
from .shaping import Compensator, Prefilter


class Sample(NamedTuple):
    """What a controller knows at one tick, in SI units."""

    t: float  # plant time
    V: float  # voltage at the point of common coupling
    I: float  # filter current
    V_integral: float  # a running counter of ∫V dt: take differences
    I_load: float  # current of the DGU's own load
    vref: float
    u: float  # the command in force
    restart: bool  # a first sample, or commands were lost: set the state so as to return u


class PaperLaw:
    def __init__(
        self,
        gains: Gains,
        vdc: float,
        prefilter: Prefilter | None = None,
        compensator: Compensator | None = None,
    ) -> None:
        self.v = 0.0
        self._gains = gains
        self._vdc = vdc
        self._prefilter = prefilter
        self._compensator = compensator
        self._last: Sample | None = None

    def command(self, now: Sample) -> float:
        k1, k2, k3 = self._gains
        last, self._last = self._last, now
        direct = k1 * now.V + k2 * now.I

        if last is None or now.restart:
            if self._prefilter:
                self._prefilter.reset(now.V)
            if self._compensator:
                direct += self._compensator.reset(now.I_load)
            u = now.u  # a bumpless start
        else:
            dt = now.t - last.t
            if self._compensator:
                direct += self._compensator.advance(now.I_load, dt)
            wanted = self._prefilter.advance(now.vref, dt) if self._prefilter else now.vref * dt
            # The integral is exact. Summing samples would alias the LC resonance into v.
            self.v += wanted - (now.V_integral - last.V_integral)
            u = direct + k3 * self.v
            if 0.0 <= u <= self._vdc:
                return u
            u = 0.0 if u < 0.0 else self._vdc  # saturation

        if k3:  # the v that gives this u: the restart, and the anti-windup
            self.v = (u - direct) / k3
        return u
