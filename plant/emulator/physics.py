"""The grid's electrical state and its sensors. Runs and replays both go through this class."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np

from pnpgrid.plant.grid.events import Event
from pnpgrid.plant.grid.experiment import Experiment
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.peer_events import SetSensors

from .circuit import Circuit
from .sensors import Readings, Sensors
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


class Physics:
    """Each tick: `sense`, `apply` any events, `commit`, then `step`."""

    def __init__(
        self, experiment: Experiment, worker: Executor | None = None, *, shortcuts: bool = True
    ) -> None:
        self.network = network = experiment.start.network
        self.shape = network.shape
        self.state = experiment.start.state.copy()
        self.values: list[float] = []  # the state as a list
        self.sensors = Sensors(experiment)
        period, frequency = experiment.period, experiment.switching_frequency
        self.models = Models(
            lambda n: Stepper(Circuit(n), period, frequency, shortcuts=shortcuts).with_tick(),
            worker,
        )
        self._committed = network
        self._calm = False  # a period has passed since the circuit last changed
        self._adopt()

    def apply(self, event: Event) -> None:
        self.network = event.apply(self.network)
        if (shape := self.network.shape) != self.shape:
            self.state, self.shape = self.shape.grow(self.state, shape), shape
        if isinstance(event, SetSensors):
            self.sensors.biases[self.network.dgu_index[event.dgu]] = event.bias

    def commit(self) -> None:
        """Let the events of this tick act on the circuit, all at once."""
        if self.network is not self._committed:
            if self.network.circuit_key != self._committed.circuit_key:
                self._adopt()
            self._committed = self.network

    def step(self, u: list[float]) -> None:
        tick = self._stepper.tick
        if not (moved := tick and tick(self.state, u)):
            state, integral = self._stepper.advance(self.state, np.array(u), calm=self._calm)
            moved = state, integral.tolist()
        self.state, self.values, self._calm = moved[0], moved[0].tolist(), True
        self.sensors.count(u, moved[1])

    def sense(self) -> Readings:
        return self.sensors.read(self.values)

    def _adopt(self) -> None:
        self._stepper, self._calm = self.models.get(self.network), False
        self.state = self._stepper.circuit.settle(self.state)
        self.values = self.state.tolist()
        self.sensors.follow(self.network, self.values)
