"""Droop control, the worked example of a controller class: `controller = "droop"`."""

from .sample import Nameplate, Sample


class Droop:
    """A controller that regulates V to Vref - resistance × I, so DGUs share a load without talking.

    The law is a pure integrator: u' = gain (Vref - resistance × I - V).
    """

    def __init__(self, dgu: Nameplate, resistance: float = 0.1, gain: float = 20.0) -> None:
        self.u_max = dgu.u_max
        self.resistance = float(resistance) * dgu.current_ratio  # Ω, for the current at the output
        self.gain = float(gain)  # 1/s
        self.last: Sample | None = None
        self.u = 0.0

    def command(self, now: Sample) -> float:
        """Integrate the error since the last sample, and return u in volts, from 0 to `u_max`."""
        if self.last is None or now.restart:  # a bumpless start from the command in force
            self.u = now.u
        else:
            wanted_integral = (now.vref - self.resistance * now.I) * (now.t - self.last.t)
            measured_integral = now.V_integral - self.last.V_integral
            cut_integral = now.cut_integral - self.last.cut_integral  # by a current limit
            self.u += self.gain * (wanted_integral - measured_integral - cut_integral)
            self.u = min(max(self.u, 0.0), self.u_max)  # saturation, which is also the anti-windup
        self.last = now
        return self.u
