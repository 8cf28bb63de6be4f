"""Step B of the paper's Algorithm 1: the reference pre-filter and the load compensator.

With a = 1 - k1 and b = Rt - k2, an islanded DGU without a load has

    V/Vref = F = k3 / (Lt Ct s³ + b Ct s² + a s + k3).
"""

from math import exp, expm1

from .config import Filter, Gains


class Prefilter:
    """F_wanted/F with F_wanted = 1/(τs + 1)³. It is outside the loop, so the certificate holds."""

    def __init__(self, filt: Filter, gains: Gains, tau: float) -> None:
        self._tau = tau
        self.terms = (  # of s, s² and s³ in 1/F
            (1 - gains.k1) / gains.k3,
            (filt.rt - gains.k2) * filt.ct / gains.k3,
            filt.lt * filt.ct / gains.k3,
        )
        self._lags = (0.0, 0.0, 0.0)  # three first-order lags in a row; the last is the wanted V

    def reset(self, V: float) -> None:
        self._lags = (V, V, V)

    def advance(self, vref: float, dt: float) -> float:
        """Move on by `dt` under a constant `vref`, and return the exact integral of the output."""
        before = self._primitive()
        e1, e2, e3 = (y - vref for y in self._lags)
        n = dt / self._tau
        decay = exp(-n)
        self._lags = (
            vref + decay * e1,
            vref + decay * (e2 + n * e1),
            vref + decay * (e3 + n * e2 + n * n * e1 / 2),
        )
        return vref * dt + self._primitive() - before

    def _primitive(self) -> float:
        """∫(output - vref) dt, up to a constant."""
        (y1, y2, y3), (c0, c1, c2), tau = self._lags, self.terms, self._tau
        slope, curvature = (y2 - y3) / tau, (y1 - 2 * y2 + y3) / tau**2
        return c0 * y3 + c1 * slope + c2 * curvature - tau * (y1 + y2 + y3)


class Compensator:
    """Adds (Lt s + b)/(τs + 1) I_load to u.

    A load's current depends on V, so this closes a loop that the certificate knows nothing of.
    """

    def __init__(self, filt: Filter, gains: Gains, tau: float) -> None:
        self._tau = tau
        self._lt = filt.lt
        self._b = filt.rt - gains.k2
        self._current = 0.0

    def reset(self, I_load: float) -> float:
        self._current = I_load
        return self._b * I_load

    def advance(self, I_load: float, dt: float) -> float:
        change = -expm1(-dt / self._tau) * (I_load - self._current)
        self._current += change
        return self._lt * change / dt + self._b * self._current
