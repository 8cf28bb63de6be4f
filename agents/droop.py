"""Droop control, the worked example of a controller class: `controller = "droop"`."""

from .sample import Nameplate, Sample


class Droop:
    """Regulate V to Vref - resistance × I, so that DGUs share a load without talking."""

    def __init__(self, dgu: Nameplate, resistance: float = 0.1, gain: float = 20.0) -> None:
        self.vdc = dgu.vdc
        self.resistance = float(resistance)  # Ω
        self.gain = float(gain)  # 1/s
        self.last: Sample | None = None
        self.u = 0.0

    def command(self, now: Sample) -> float:
        if self.last is None or now.restart:
            self.u = now.u
        else:
            wanted = (now.vref - self.resistance * now.I) * (now.t - self.last.t)
            self.u += self.gain * (wanted - (now.V_integral - self.last.V_integral))
            self.u = min(max(self.u, 0.0), self.vdc)
        self.last = now
        return self.u
