"""The built-in backend: it solves the circuit's equations. Runs and replays both use it."""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Executor, Future

import numpy as np

from pnpgrid.bus.hot_path import from_fields
from pnpgrid.plant.backend import Readings, Step
from pnpgrid.plant.grid.events import Event
from pnpgrid.plant.grid.experiment import Experiment
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.peer_events import SetSensors
from pnpgrid.plant.grid.state import Array

from .circuit import Circuit
from .dips import Dips
from .sensors import Sensors
from .stepper import Stepper
from .ticks import LoadedTick

_STEPPERS_KEPT = 8  # in real time; the other clocks keep only the present one


class StepperCache:
    """The steppers of recent and coming networks. A `worker` builds them on another thread."""

    def __init__(self, build: Callable[[Network], Stepper], worker: Executor | None) -> None:
        self._build = build
        self._worker = worker
        self._cache: dict[Hashable, Future[Stepper]] = {}  # the most recently used is last

    def prepare(self, network: Network) -> bool:
        """Start to build a network's stepper. Return whether `get` may be called for it now."""
        return self._worker is None or self._find(network, self._worker).done()

    def get(self, network: Network) -> Stepper:
        """Return a network's stepper. If nobody has begun to build it, build it on this thread."""
        return self._find(network, None).result()

    def _find(self, network: Network, worker: Executor | None) -> Future[Stepper]:
        key = network.circuit_key
        future = self._cache.pop(key, None)
        if future is None and worker:
            future = worker.submit(self._build, network)
        elif future is None:
            future = Future()
            future.set_result(self._build(network))
        self._cache[key] = future
        if len(self._cache) > (_STEPPERS_KEPT if self._worker else 1):
            del self._cache[next(iter(self._cache))]
        return future


class Emulator:
    """A `Backend` that computes the grid of an experiment.

    With a `worker`, the matrices of a new circuit are computed there, so that no tick waits.
    """

    def __init__(self, experiment: Experiment, worker: Executor | None = None) -> None:
        def build(network: Network) -> Stepper:
            stepper = Stepper(Circuit(network), experiment.period, experiment.switching_frequency)
            return stepper.with_tick()

        self.state = experiment.start.state.copy()
        self._network = experiment.start.network
        self._sensors = Sensors(experiment)
        self._steppers = StepperCache(build, worker)
        self._calm = False  # a whole period has passed since the circuit last changed

    def start(self) -> Array:
        """Return the experiment's first state."""
        self._use_new_circuit()
        return self.state

    def sense(self) -> Readings:
        """Read the sensors, with their noise and bias."""
        return self._sensors.read(self.state.tolist())

    def prepare(self, network: Network) -> bool:
        """Start to compute a network's matrices. Return whether `change` would not have to wait."""
        return self._steppers.prepare(network)

    def change(self, network: Network, events: Sequence[Event]) -> Array:
        """Switch to the network that the events lead to, and return the state just after."""
        before, self._network = self._network, network
        self.state = before.shape.grow(self.state, network.shape)
        for event in events:
            if isinstance(event, SetSensors):
                self._sensors.biases[network.dgu_index[event.dgu]] = event.bias
        if network.circuit_key != before.circuit_key:
            self._use_new_circuit()
        return self.state

    def step(self, commands: list[float]) -> Step:
        """Solve the circuit over one period. Each command must be within its converter's range."""
        stepper, start = self._stepper, self.state
        moved = stepper.tick(start, commands) if stepper.tick else None
        if moved is None:
            dips = Dips(stepper.circuit) if stepper.nonlinear else None
            state, integral = stepper.advance(start, np.array(commands), calm=self._calm, dips=dips)
            moved, lowest = (state, integral.tolist()), dips.lowest(start) if dips else None
        else:
            lowest = stepper.tick.lowest(start) if isinstance(stepper.tick, LoadedTick) else None
        self.state, V_integral_of_period = moved
        self._calm = True
        self._sensors.count(commands, V_integral_of_period)
        return from_fields(Step, (self.state, self._sensors.V_integral, commands, (), lowest))

    def _use_new_circuit(self) -> None:
        self._stepper, self._calm = self._steppers.get(self._network), False
        self.state = self._stepper.circuit.settle(self.state)
        self._sensors.follow(self._network, self.state.tolist())
