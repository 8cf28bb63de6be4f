"""The grid's electrical state and its sensors. Runs and replays both go through this class."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import numpy as np

from ..grid.converter import charge
from ..grid.events import Event
from ..grid.experiment import Experiment
from ..grid.network import Network
from ..grid.parts import Bias
from ..grid.peer_events import SetSensors
from ..grid.state import Array
from .circuit import Circuit
from .stepper import Stepper

_KEPT = 8  # models


class Models:
    """Steppers for recent and coming networks. With a `worker` they are built off the clock."""

    def __init__(self, build: Callable[[Network], Stepper], worker: Executor | None) -> None:
        self._build = build
        self._worker = worker
        self._cache: dict[Any, Future[Stepper]] = {}

    def prepare(self, network: Network) -> bool:
        """Start to build a network's model, and say whether `get` may be called for it now."""
        return self._worker is None or self._find(network, self._worker).done()

    def get(self, network: Network) -> Stepper:
        return self._find(network, None).result()

    def _find(self, network: Network, worker: Executor | None) -> Future[Stepper]:
        key = network.circuit_key
        future = self._cache.pop(key, None)
        if future is None and worker:
            future = worker.submit(self._build, network)
        elif future is None:
            future = Future()
            future.set_result(self._build(network))
        self._cache[key] = future  # last, as the most recently used
        if len(self._cache) > (_KEPT if self._worker else 1):
            del self._cache[next(iter(self._cache))]
        return future


class Readings(NamedTuple):
    """What the sensors say, for each DGU."""

    V: list[float]
    I: list[float]
    V_integral: list[float]
    I_load: list[float]
    I_integral: list[float]


class Physics:
    """Each tick: `sense`, `apply` any events, `commit`, then `step`."""

    def __init__(self, experiment: Experiment, worker: Executor | None = None) -> None:
        self.network = network = experiment.start.network
        self.shape = network.shape
        self.state = experiment.start.state.copy()
        self.V_integral, self._I_integral = np.zeros((2, self.shape.dgus))
        self._period = period = experiment.period
        self.models = Models(
            lambda n: Stepper(Circuit(n), period, experiment.switching_frequency), worker
        )
        self._noisy = [
            (j, dgu.noise, np.random.default_rng([experiment.seed, j]))
            for j, dgu in enumerate(network.dgus)
            if dgu.noise
        ]
        self._drift = [[0.0, 0.0] for _ in network.dgus]  # the sensors' errors, integrated
        self.biases: dict[int, Bias] = {}  # of each DGU that has ever had one
        self._committed = network
        self._calm = False  # a period has passed since the circuit last changed
        self._adopt()

    def apply(self, event: Event) -> None:
        self.network = event.apply(self.network)
        if (shape := self.network.shape) != self.shape:
            self.state = self.shape.grow(self.state, shape)
            added = 0, shape.dgus - self.shape.dgus
            self.V_integral = np.pad(self.V_integral, added)
            self._I_integral = np.pad(self._I_integral, added)
            self._drift += [[0.0, 0.0] for _ in range(added[1])]
            self.shape = shape
        if isinstance(event, SetSensors):
            self.biases[self.network.dgu_index[event.dgu]] = event.bias

    def commit(self) -> None:
        """Let the events of this tick act on the circuit, all at once."""
        if self.network is not self._committed:
            if self.network.circuit_key != self._committed.circuit_key:
                self._adopt()
            self._committed = self.network

    def step(self, u: Array) -> None:
        I, before = self.shape.I, self.state
        self.state, integral = self._stepper.advance(before, u, calm=self._calm)
        self._calm = True
        self.V_integral += integral
        self._I_integral += charge(
            self._rt, self._lt, u * self._period, integral, self.state[I] - before[I]
        )

    def sense(self) -> Readings:
        """Read the sensors. Call it once a tick: it draws that tick's noise."""
        V, circuit = self.state[self.shape.V], self._stepper.circuit
        I_load = self._conductance * V
        if len(circuit.loaded):
            w = np.zeros(len(circuit.dynamic))
            w[circuit.loaded] = circuit.w(self.state[circuit.dynamic[circuit.loaded]])
            I_load += w[circuit.V]
        readings = Readings(
            V.tolist(),
            self.state[self.shape.I].tolist(),
            self.V_integral.tolist(),
            I_load.tolist(),
            self._I_integral.tolist(),
        )
        if self._noisy or self.biases:
            self._falsify(readings)
        return readings

    def _falsify(self, readings: Readings) -> None:
        errors = {j: [bias.v, bias.i] for j, bias in self.biases.items()}
        for j, noise, rng in self._noisy:
            on_V, on_I, on_load = rng.standard_normal(3).tolist()
            v, i = errors.get(j, (0.0, 0.0))
            errors[j] = [v + noise.v * on_V, i + noise.i * on_I]
            readings.I_load[j] += noise.i * on_load
        for j, (v, i) in errors.items():
            drift = self._drift[j]
            drift[0] += v * self._period
            drift[1] += i * self._period
            readings.V[j] += v
            readings.I[j] += i
            readings.V_integral[j] += drift[0]
            readings.I_integral[j] += drift[1]

    def _adopt(self) -> None:
        self._stepper, self._calm = self.models.get(self.network), False
        self._conductance = np.array([dgu.load.conductance for dgu in self.network.dgus])
        self._rt, self._lt = np.array(
            [(d.converter.rt, d.converter.lt) for d in self.network.dgus]
        ).T
        self.state = self._stepper.circuit.settle(self.state)
