"""Step B of the paper's Algorithm 1: the reference pre-filter and the load compensator.

With a = 1 - k1 and b = Rt - k2, an islanded DGU without a load has the transfer function

    V/Vref = F = k3 / (Lt Ct s³ + b Ct s² + a s + k3).

docs/theory.md describes both parts under "The optional step".
"""

from math import exp, expm1

from pnpgrid.bus.hardware import Filter

from .config import Gains


class Prefilter:
    """The filter F_wanted/F for the reference, where F_wanted = 1/(τs + 1)³ and τ is in seconds.

    Three first-order lags in a row, y1, y2 and y3, turn Vref into the wanted voltage y3. The output
    is y3/F = y3 + c1 y3' + c2 y3'' + c3 y3'''. The filter is outside the feedback loop, so the
    certificate still holds.
    """

    def __init__(self, filt: Filter, gains: Gains, tau: float) -> None:
        self._tau = tau
        self.terms = (  # c1, c2 and c3: the coefficients of s, s² and s³ in 1/F
            (1 - gains.k1) / gains.k3,
            (filt.rt - gains.k2) * filt.ct / gains.k3,
            filt.lt * filt.ct / gains.k3,
        )
        self._lags = (0.0, 0.0, 0.0)  # y1, y2 and y3, in volts

    def reset(self, V: float) -> None:
        """Put the filter into its steady state at the voltage V."""
        self._lags = (V, V, V)

    def advance(self, vref: float, dt: float) -> float:
        """Advance by `dt` under a constant `vref`. Return the output's exact integral, in V·s."""
        before = self._antiderivative()
        e1, e2, e3 = (y - vref for y in self._lags)
        n = dt / self._tau  # the step, in time constants
        decay = exp(-n)
        self._lags = (
            vref + decay * e1,
            vref + decay * (e2 + n * e1),
            vref + decay * (e3 + n * e2 + n * n * e1 / 2),
        )
        return vref * dt + self._antiderivative() - before

    def _antiderivative(self) -> float:
        """Return ∫(output - vref) dt, up to a constant."""
        y1, y2, y3 = self._lags
        c1, c2, c3 = self.terms
        tau = self._tau
        slope = (y2 - y3) / tau  # y3'
        curvature = (y1 - 2 * y2 + y3) / tau**2  # y3''
        # The last term is ∫(y3 - vref) dt, since τ (y1 + y2 + y3)' = vref - y3.
        return c1 * y3 + c2 * slope + c3 * curvature - tau * (y1 + y2 + y3)


class Compensator:
    """The term (Lt s + b)/(τs + 1) I_load of u, which supplies the load before V has to sag.

    τ is in seconds. A load's current depends on V, so this term closes a feedback loop that the
    certificate does not cover.
    """

    def __init__(self, filt: Filter, gains: Gains, tau: float) -> None:
        self._tau = tau
        self._lt = filt.lt
        self._b = filt.rt - gains.k2
        self._I_filtered = 0.0  # A: I_load/(τs + 1)

    def reset(self, I_load: float) -> float:
        """Go to the steady state for the load current `I_load`, and return the term in volts."""
        self._I_filtered = I_load
        return self._b * I_load

    def advance(self, I_load: float, dt: float) -> float:
        """Advance by `dt` under the load current `I_load`, and return the term in volts."""
        change = -expm1(-dt / self._tau) * (I_load - self._I_filtered)
        self._I_filtered += change
        return self._lt * change / dt + self._b * self._I_filtered
