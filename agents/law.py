"""The paper's control law (docs/theory.md, "The model"; the numbers are this file's own):

    v' = Vref - V                     (1)
    u  = k1 V + k2 I + k3 v           (2)

V is the DGU's voltage (V), and I its filter current (A, positive towards the grid). v is the state
of the integrator (V·s). u is the command: the converter's mean output voltage (V).

Five options extend the law. Without them, each line marked "option" below adds nothing.

    pre-filter     replaces Vref in (1) by a filtered reference                ("The optional step")
    compensator    adds (Lt s + b)/(τs + 1) I_load to (2)                      ("The optional step")
    droop r        adds -r I to (1)                                            ("Droop")
    shift          adds shift to (1), and (1 - k1) shift to (2); it is -ω      ("Sharing")
    current limit  adds -n to (1), where n is what the converter cuts off u    ("Current limits")

The paper has no limits on u. This law adds saturation with anti-windup, and a bumpless start.
For a boost converter, I is its inductor's current referred to the output.
"""

from math import isnan

from pnpgrid.bus.messages import LAW_REVISION

from .config import Gains
from .sample import Sample
from .shaping import Compensator, Prefilter


class PaperLaw:
    """Equations (1) and (2), sampled. `u_max` is the largest command in V, and `droop` is r in Ω.

    `current_ratio` refers the measured current to the output. Revision 1 of the law ignores a
    current limit, and starts its pre-filter at V, which disturbs a DGU under droop or a shift. It
    is kept for older plants and agents, and for the replay of their runs.
    """

    def __init__(
        self,
        gains: Gains,
        u_max: float,
        droop: float = 0.0,
        prefilter: Prefilter | None = None,
        compensator: Compensator | None = None,
        revision: int = LAW_REVISION,
        current_ratio: float = 1.0,
    ) -> None:
        self.v = 0.0
        self._k1, self._k2, self._k3 = gains.k1, gains.k2 * current_ratio, gains.k3
        self._u_max = u_max
        self._droop = droop * current_ratio
        self._prefilter = prefilter
        self._compensator = compensator
        self._revision = revision
        self._last_sample: Sample | None = None
        self._last_shift = 0.0

    def command(self, now: Sample, shift: float = 0.0) -> float:
        """Advance v to this sample, and return u in volts.

        `shift` is the voltage by which a second layer raises the reference, from this sample on.
        """
        k1, k2, k3 = self._k1, self._k2, self._k3
        last, last_shift = self._last_sample, self._last_shift
        self._last_sample, self._last_shift = now, shift

        # Equation (2), without its term k3 v.
        u_direct = k1 * now.V + k2 * now.I
        u_direct += (1.0 - k1) * shift  # option
        if last is None or now.restart:
            return self._start_bumpless(now, shift, u_direct)
        dt = now.t - last.t
        if self._compensator:  # option
            u_direct += self._compensator.advance(now.I_load, dt)

        # Equation (1), integrated since the last sample: v += ∫Vref dt - ∫V dt.
        # The plant measures ∫V dt exactly. A sum of samples would alias the LC resonance into v.
        vref_integral = now.vref * dt
        if self._prefilter:  # option
            vref_integral = self._prefilter.advance(now.vref, dt)
        vref_integral += last_shift * dt  # option
        if self._droop:  # option
            I_integral = now.I_integral - last.I_integral
            if not isnan(I_integral):  # an older plant does not measure ∫I dt
                vref_integral -= self._droop * I_integral
        if now.cut_integral != last.cut_integral and self._revision > 1:  # option
            vref_integral -= now.cut_integral - last.cut_integral
        self.v += vref_integral - (now.V_integral - last.V_integral)

        # Equation (2).
        u = u_direct + k3 * self.v

        # Saturation, with anti-windup.
        if not 0.0 <= u <= self._u_max:
            u = 0.0 if u < 0.0 else self._u_max
            self._set_v_to_give(u, u_direct)
        return u

    def _start_bumpless(self, now: Sample, shift: float, u_direct: float) -> float:
        """Set every state so that the law returns the command in force, and return that command."""
        if self._prefilter:
            # In steady state, equation (1) needs this reference for the present V, I and shift.
            reference = now.V + self._droop * now.I - shift
            self._prefilter.reset(reference if self._revision > 1 else now.V)
        if self._compensator:
            u_direct += self._compensator.reset(now.I_load)
        self._set_v_to_give(now.u, u_direct)
        return now.u

    def _set_v_to_give(self, u: float, u_direct: float) -> None:
        """Solve equation (2) for v. With k3 = 0, v has no effect and is left alone."""
        if self._k3:
            self.v = (u - u_direct) / self._k3
