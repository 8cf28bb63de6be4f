"""The control law:  u = k1 V + k2 I + k3 v,  v' = Vref - V.

With droop, v' = Vref - V - droop I. A second layer's shift of the reference acts as a source in
series with the filter: it is added to v', and (1 - k1) times to u.
"""

from math import isnan

from .config import Gains
from .sample import Sample
from .shaping import Compensator, Prefilter


class PaperLaw:
    def __init__(
        self,
        gains: Gains,
        vdc: float,
        droop: float = 0.0,
        prefilter: Prefilter | None = None,
        compensator: Compensator | None = None,
    ) -> None:
        self.v = 0.0
        self._gains = (*gains,)  # a plain tuple unpacks faster
        self._vdc = vdc
        self._droop = droop
        self._prefilter = prefilter
        self._compensator = compensator
        self._last: Sample | None = None
        self._shift = 0.0  # since the last sample

    def command(self, now: Sample, shift: float = 0.0) -> float:
        k1, k2, k3 = self._gains
        last, shifted = self._last, self._shift
        self._last, self._shift = now, shift
        direct = k1 * now.V + k2 * now.I + (1.0 - k1) * shift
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
            wanted += shifted * dt
            if self._droop and not isnan(charge := now.I_integral - last.I_integral):
                wanted -= self._droop * charge
            # The integrals are exact. Summing samples would alias the LC resonance into v.
            self.v += wanted - (now.V_integral - last.V_integral)
            u = direct + k3 * self.v
            if 0.0 <= u <= self._vdc:
                return u
            u = 0.0 if u < 0.0 else self._vdc  # saturation
        if k3:  # the v that gives this u: the restart, and the anti-windup
            self.v = (u - direct) / k3
        return u
