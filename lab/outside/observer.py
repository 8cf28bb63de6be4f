"""The grid's state and the sensors' readings, from the samples that an outside plant gives.

What is not measured is estimated. Integrals are summed from the samples by the trapezoidal rule.
The currents of lines and loads, and the voltages of other buses, follow from the scenario's own
values, as if the lines had no inductance.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pnpgrid.bus.hardware import Hardware
from pnpgrid.plant.backend import Meter, Readings
from pnpgrid.plant.emulator.circuit import Circuit
from pnpgrid.plant.emulator.sensors import Sensors
from pnpgrid.plant.grid.experiment import Experiment
from pnpgrid.plant.grid.load import Loads
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.grid.wording import list_ids

from .wiring import Signal

_ANY_CAPACITANCE = 1.0  # F; it only marks a bus's voltage as known


class Observer:
    """Follows one run. A *sample* has a number for each of `signals`, in their order."""

    def __init__(self, experiment: Experiment, signals: list[Signal]) -> None:
        self.sensors = Sensors(experiment)  # which add any noise and bias
        self.meters: dict[int, Meter] = {}
        self.state: Array = np.zeros(experiment.network.shape.size)
        self.peak_I: list[float] | None = None
        self._column = {signal: k for k, signal in enumerate(signals)}
        self._dgus = list(experiment.network.dgu_index)
        self._V, self._I = (self._columns(role) for role in "VI")
        self._last = np.zeros(len(signals))
        self._integrals = np.zeros((2, len(self._dgus)))  # of V and of I
        self._energy = np.zeros(len(self._dgus))  # J from each source
        self._rt = np.array([dgu.hardware.rt for dgu in experiment.network.dgus])
        self.follow(experiment.network)

    @property
    def V_integral(self) -> list[float]:
        """Each DGU's ∫V dt so far, in V s."""
        values: list[float] = self._integrals[0].tolist()
        return values

    def _columns(self, role: str) -> list[int]:
        return [self._column[role, dgu] for dgu in self._dgus]

    def follow(self, network: Network) -> None:
        """Take a changed network."""
        self._network = network
        known = {k: self._column.get(("V", bus.id)) for k, bus in enumerate(network.buses)}
        self._known_buses = {k: column for k, column in known.items() if column is not None}
        buses = [
            replace(bus, c=_ANY_CAPACITANCE if k in self._known_buses else 0.0)
            for k, bus in enumerate(network.buses)
        ]
        dgus = [replace(dgu, hardware=Hardware(1.0, 1.0, 1.0, 1.0)) for dgu in network.dgus]
        lines = [replace(line, l=0.0) for line in network.lines]
        self._static = Circuit(Network(tuple(dgus), lines=tuple(lines), buses=tuple(buses)))
        self._loads = Loads([dgu.load for dgu in network.dgus])
        self.sensors.follow(network, self.state.tolist())
        self._estimate_state()

    def begin(self, sample: Array) -> None:
        """Take the sample at tick 0."""
        self._last = sample
        self._estimate_state()

    def advance(self, samples: Array, dt: float, own_dt: float | None) -> None:
        """Take the evenly spaced samples of the last `dt` seconds, each in a row.

        `own_dt` is that time on the outside plant's clock. Without it, the plant's own integrals
        are not used.
        """
        points = np.vstack([self._last, samples])
        V, I = points[:, self._V], points[:, self._I]
        means = _mean(np.stack([V, I], axis=1))
        for row, role in enumerate(("V_integral", "I_integral")):
            for j, dgu in enumerate(self._dgus) if own_dt else ():
                if (column := self._column.get((role, dgu))) is not None:
                    means[row, j] = (points[-1, column] - points[0, column]) / own_dt
        self._integrals = self._integrals + means * dt
        if self._network.not_plain:
            self._energy = self._energy + _mean(self._source_power(V, I)) * dt
        self._last, self.peak_I = points[-1], np.abs(I[1:]).max(axis=0).tolist()
        self._estimate_state()

    def _source_power(self, V: Array, I: Array) -> Array:
        power: Array = (V + self._rt * I) * I
        for j, dgu in enumerate(self._network.dgus):
            if dgu.hardware.boost:
                power[:, j] = dgu.hardware.vdc * I[:, j]
        return power

    def _estimate_state(self) -> None:
        network, state = self._network, self.state.copy()
        state[network.shape.V], state[network.shape.I] = self._last[self._V], self._last[self._I]
        state[list(self._known_buses)] = self._last[list(self._known_buses.values())]
        self.state = self._static.settle(state)
        self.meters = {
            j: Meter(
                soc=None,
                cut_integral=0.0,
                I_integral=float(self._integrals[1, j]),
                energy=float(self._energy[j]),
                limited_time=0.0,
                V_source=network.dgus[j].hardware.vdc,
            )
            for j in network.not_plain
        }

    def readings(self) -> Readings:
        """Return what the agents are told. Call it once a tick, as it draws any noise."""
        V, I = self._last[self._V], self._last[self._I]
        I_load = self._loads.current(V).tolist()
        for j, dgu in enumerate(self._dgus):
            if (column := self._column.get(("I_load", dgu))) is not None:
                I_load[j] = float(self._last[column])
        V_integral, I_integral = self._integrals.tolist()
        true = Readings(V.tolist(), I.tolist(), V_integral, I_load, I_integral, self.sensors.biases)
        return self.sensors.with_errors(true)

    def caveats(self) -> Iterator[str]:
        """Yield what the user must know of the figures of this run."""
        yield (
            "the plant is an outside one, so a certificate or a stability holds only if its "
            "filters, lines and loads are what the scenario says"
        )
        estimated = "the currents of lines and loads, their energies, and any bus without a signal"
        yield f"{estimated} are estimated from the measured voltages and the scenario's values"
        if summed := [dgu for dgu in self._dgus if ("V_integral", dgu) not in self._column]:
            yield (
                f"the integral of V for DGU {list_ids(summed)} is summed from samples, so ringing "
                "that is faster than those samples can alias into the integrator"
            )


def _mean(points: Array) -> Array:
    """Return the mean along the first axis, by the trapezoidal rule."""
    mean: Array = (points[1:] + points[:-1]).mean(axis=0) / 2
    return mean
