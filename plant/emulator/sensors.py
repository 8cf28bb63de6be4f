"""What the DGUs' sensors say: the true values, with any noise and bias."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from operator import add, mul

import numpy as np

from pnpgrid.bus.hot_path import from_fields
from pnpgrid.plant.backend import Meter, Readings
from pnpgrid.plant.grid.experiment import Experiment
from pnpgrid.plant.grid.load import Loads
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Bias


@dataclass
class _Drift:
    """The integrals of the errors of one DGU's sensors."""

    V: float = 0.0  # V s
    I: float = 0.0  # A s


class Sensors:
    """The sensors of all DGUs. Their counters of ∫V dt and ∫I dt are exact between ticks."""

    def __init__(self, experiment: Experiment) -> None:
        self.V_integral: list[float] = []  # V s; the true value, with no error of a sensor
        self.biases: dict[int, Bias] = {}  # by the index of each DGU that has ever had one
        self._period = experiment.period
        self._command_sums: list[float] = []  # V: each DGU's commands, summed over the ticks
        self._drifts: list[_Drift] = []
        self._noisy = [
            (j, dgu.noise, np.random.default_rng([experiment.seed, j]))
            for j, dgu in enumerate(experiment.network.dgus)
            if dgu.noise
        ]

    def follow(self, network: Network, state: list[float]) -> None:
        """Take a changed circuit. The counters of a new DGU start at zero."""
        self._V, self._I = network.shape.V, network.shape.I
        self._lt = [dgu.hardware.lt for dgu in network.dgus]
        self._rt = [dgu.hardware.rt or inf for dgu in network.dgus]  # a plain DGU has some Rt
        loads = [dgu.load for dgu in network.dgus]
        self._conductances = [load.conductance for load in loads]
        self._nonlinear_loads = Loads(loads) if any(load.nonlinear for load in loads) else None
        new_dgus = range(len(self._drifts), len(loads))
        self.V_integral = self.V_integral + [0.0] * len(new_dgus)
        for j in new_dgus:
            self._drifts.append(_Drift())
            # This first sum makes `charges` start at zero.
            self._command_sums.append(self._lt[j] * state[self._I.start + j] / self._period)

    def count(self, commands: list[float], V_integral: list[float]) -> None:
        """Add one period to the counters: its commands (V), and its ∫V dt (V s)."""
        self.V_integral = list(map(add, self.V_integral, V_integral))
        self._command_sums = list(map(add, self._command_sums, commands))

    def read(self, state: list[float], meters: Mapping[int, Meter]) -> Readings:
        """Return the readings in this state. Call it once a tick, as it draws that tick's noise."""
        V, I = state[self._V], state[self._I]
        if self._nonlinear_loads:
            I_load = self._nonlinear_loads.current(np.array(V)).tolist()
        else:
            I_load = list(map(mul, self._conductances, V))
        V_integral, I_integral = self.V_integral, self.charges(I)
        if meters:
            for j, meter in meters.items():
                I_integral[j] = meter.I_integral
        readings = from_fields(Readings, (V, I, V_integral, I_load, I_integral, self.biases))
        return self.with_errors(readings) if self._noisy or self.biases else readings

    def charges(self, currents: list[float]) -> list[float]:
        """Return each plain DGU's exact ∫I dt, from Lt I = ∫u dt - ∫V dt - Rt ∫I dt."""
        period = self._period
        each = zip(self._lt, self._rt, self._command_sums, self.V_integral, currents, strict=False)
        return [
            (u_sum * period - V_integral - lt * I) / rt for lt, rt, u_sum, V_integral, I in each
        ]

    def with_errors(self, readings: Readings) -> Readings:
        """Add bias and noise. A counter integrates the error of its sensor too."""
        readings = readings._replace(V_integral=readings.V_integral.copy())
        errors = {j: (bias.v, bias.i) for j, bias in self.biases.items()}
        for j, noise, rng in self._noisy:
            on_V, on_I, on_load = rng.standard_normal(3).tolist()
            V_bias, I_bias = errors.get(j, (0.0, 0.0))
            errors[j] = V_bias + noise.v * on_V, I_bias + noise.i * on_I
            readings.I_load[j] += noise.i * on_load
        for j, (V_error, I_error) in errors.items():
            drift = self._drifts[j]
            drift.V += V_error * self._period
            drift.I += I_error * self._period
            readings.V[j] += V_error
            readings.I[j] += I_error
            readings.V_integral[j] += drift.V
            readings.I_integral[j] += drift.I
        return readings
