"""The control laws (docs/theory.md; docs/protocol.md, "An agent's life")."""

from math import exp
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm


class Measurement(NamedTuple):
    """What a DGU's sensors read at a tick, before that tick's events."""

    V: float
    I: float
    I_load: float
    V_integral: float  # over the last period
    I_integral: float  # likewise
    cut_integral: float  # likewise
    soc: float
    u: float  # the command in force up to this tick
    restart: bool  # the command is held, or this is the agent's first measurement


class Prefilter:
    """F_wanted / F. With w = Vref / (τs + 1)³, it gives (Lt Ct s³ + b Ct s² + a s + k3) w / k3."""

    def __init__(self, dgu, gains, period):
        k1, k2, k3 = gains
        tau, a, b = dgu["prefilter"], 1 - k1, dgu["own"].rt - k2
        # The state is ∫w dt / τ, w, τ w', τ² w'' and Vref. Time is counted in τ.
        rates = np.eye(5, k=1)
        rates[3] = [0, -1, -3, -3, 1]
        self._step = expm(rates * period / tau)
        weights = [k3 * tau, a, b * dgu["ct"] / tau, dgu["own"].lt * dgu["ct"] / tau**2, 0]
        self._output_integral = np.array(weights) / k3
        self._state = np.zeros(5)

    def restart(self, V):
        self._state = np.array([0, V, 0, 0, 0.0])

    def advance(self, vref):
        """Return the integral of the output over one period."""
        before = np.array([0, *self._state[1:4], vref])
        self._state = self._step @ before
        return float(self._output_integral @ (self._state - before))


class PaperLaw:
    """v' = Vref - V - droop I - n + shift, and u = k1 V + k2 I + k3 v + (1 - k1) shift."""

    def __init__(self, dgu, gains, period):
        self._dgu, self._gains, self._period = dgu, gains, period
        self._prefilter = Prefilter(dgu, gains, period) if dgu.get("prefilter") else None
        self._v, self._soc = 0.0, None
        self._shift = 0.0  # in force since the last tick
        self._filtered_load = 0.0  # I_load / (τs + 1)

    def command(self, now, shift):
        dgu, (k1, k2, k3) = self._dgu, self._gains
        ratio = dgu["own"].ratio
        now = now._replace(I=ratio * now.I, I_integral=ratio * now.I_integral)
        # Convention: the state of charge is extrapolated to the middle of the next period.
        soc, self._soc = 1.5 * now.soc - 0.5 * (self._soc or now.soc), now.soc
        shift += dgu.get("battery", {}).get("soc_droop", 0.0) * (soc - 0.5)
        direct = k1 * now.V + k2 * now.I + (1 - k1) * shift + self._compensation(now)
        if now.restart:
            u = now.u
            if self._prefilter:
                # From the reference for which v stands still.
                self._prefilter.restart(now.V + dgu.get("droop", 0.0) * now.I - shift)
        else:
            wanted = dgu["vref"] * self._period
            if self._prefilter:
                wanted = self._prefilter.advance(dgu["vref"])
            wanted += self._shift * self._period - dgu.get("droop", 0.0) * now.I_integral
            self._v += wanted - now.V_integral - now.cut_integral
            u = min(max(direct + k3 * self._v, 0.0), dgu["own"].u_max)
        # Convention: anti-windup, like a restart, sets v so that the law gives exactly this u.
        self._v, self._shift = (u - direct) / k3, shift
        return u

    def _compensation(self, now):
        """Return (Lt s + b) / (τs + 1) I_load.

        Convention: the newest I_load counts for the whole last period, and s is a backward
        difference.
        """
        dgu = self._dgu
        if not dgu.get("compensator"):
            return 0.0
        before = now.I_load if now.restart else self._filtered_load
        decay = exp(-self._period / dgu["compensator"])
        self._filtered_load = now.I_load + decay * (before - now.I_load)
        slope = (self._filtered_load - before) / self._period
        return dgu["own"].lt * slope + (dgu["own"].rt - self._gains[1]) * self._filtered_load


class DroopClass:
    """`controller = "droop"`. Convention: u' = gain (Vref - resistance I - V), with I sampled."""

    def __init__(self, dgu, period):
        self._dgu, self._period = dgu, period
        self._u = 0.0

    def command(self, now, _shift):
        dgu, options = self._dgu, self._dgu["options"]
        wanted = (dgu["vref"] - options["resistance"] * dgu["own"].ratio * now.I) * self._period
        u = self._u + options["gain"] * (wanted - now.V_integral - now.cut_integral)
        self._u = now.u if now.restart else min(max(u, 0.0), dgu["own"].u_max)
        return self._u
