"""What the DGUs' sensors say: the true values, with any noise and bias."""

from operator import add, mul
from typing import NamedTuple

import numpy as np

from pnpgrid.plant.grid.experiment import Experiment
from pnpgrid.plant.grid.load import Loads
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Bias


class Readings(NamedTuple):
    """For each DGU."""

    V: list[float]
    I: list[float]
    V_integral: list[float]
    I_load: list[float]
    I_integral: list[float]


class Sensors:
    def __init__(self, experiment: Experiment) -> None:
        self.V_integral: list[float] = []  # the true one
        self.biases: dict[int, Bias] = {}  # of each DGU that has ever had one
        self._period = experiment.period
        self._commands: list[float] = []  # summed over the ticks
        self._drift: list[list[float]] = []  # the errors of V and of I, integrated
        self._noisy = [
            (j, dgu.noise, np.random.default_rng([experiment.seed, j]))
            for j, dgu in enumerate(experiment.network.dgus)
            if dgu.noise
        ]

    def follow(self, network: Network, state: list[float]) -> None:
        """Call it when the circuit has changed."""
        self._V, self._I, loads = network.shape.V, network.shape.I, [d.load for d in network.dgus]
        self._inductors = [
            (dgu.hardware.lt, *dgu.converter.as_linear_circuit().inductor_voltage)
            for dgu in network.dgus
        ]
        self._conductances = [load.conductance for load in loads]
        self._loads = Loads(loads) if any(load.nonlinear for load in loads) else None
        for j in range(len(self._drift), len(loads)):
            self._drift.append([0.0, 0.0])
            self.V_integral.append(0.0)
            lt, _, _, per_u = self._inductors[j]  # start the sum so that ∫I dt starts at zero
            self._commands.append(lt * state[self._I.start + j] / self._period / per_u)

    def count(self, u: list[float], V_integral: list[float]) -> None:
        """Take a tick that has passed."""
        self.V_integral = list(map(add, self.V_integral, V_integral))
        self._commands = list(map(add, self._commands, u))

    def read(self, state: list[float]) -> Readings:
        """Call it once a tick: it draws that tick's noise."""
        V, I, V_integral = state[self._V], state[self._I], self.V_integral
        I_load = (
            self._loads.current(np.array(V)).tolist()
            if self._loads
            else list(map(mul, self._conductances, V))
        )
        I_integral = self._charges(I)
        readings = tuple.__new__(Readings, (V, I, V_integral, I_load, I_integral))
        return self._falsified(readings) if self._noisy or self.biases else readings

    def _charges(self, currents: list[float]) -> list[float]:
        """Return each DGU's exact ∫I dt, by integrating the linear equation of its inductor:

        Lt I = per_V ∫V dt + per_I ∫I dt + per_u ∫u dt
        """
        period = self._period
        each = zip(self._inductors, self._commands, self.V_integral, currents, strict=False)
        return [
            (per_u * u_sum * period + per_V * V_integral - lt * I) / -per_I
            for (lt, per_V, per_I, per_u), u_sum, V_integral, I in each
        ]

    def _falsified(self, readings: Readings) -> Readings:
        readings = readings._replace(V_integral=readings.V_integral.copy())
        errors = {j: (bias.v, bias.i) for j, bias in self.biases.items()}
        for j, noise, rng in self._noisy:
            on_V, on_I, on_load = rng.standard_normal(3).tolist()
            v, i = errors.get(j, (0.0, 0.0))
            errors[j] = v + noise.v * on_V, i + noise.i * on_I
            readings.I_load[j] += noise.i * on_load
        for j, (v, i) in errors.items():
            drift = self._drift[j]
            drift[0] += v * self._period
            drift[1] += i * self._period
            readings.V[j] += v
            readings.I[j] += i
            readings.V_integral[j] += drift[0]
            readings.I_integral[j] += drift[1]
        return readings
