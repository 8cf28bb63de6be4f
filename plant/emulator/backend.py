"""The built-in backend: it solves the circuit's equations. Runs and replays both use it."""

import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor, Future

import numpy as np

from pnpgrid.bus.hot_path import from_fields
from pnpgrid.plant.backend import Meter, Readings, Step
from pnpgrid.plant.grid.converter_events import SetCurrentLimit
from pnpgrid.plant.grid.events import Event, SetLoad
from pnpgrid.plant.grid.experiment import Experiment
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.outside import SetSignal
from pnpgrid.plant.grid.peer_events import SetSensors
from pnpgrid.plant.grid.state import Array

from .circuit import Circuit
from .kernel_data import Work
from .meters import carry_over, follow_batteries, read_meters
from .sensors import Sensors
from .stepper import Stepper

_STEPPERS_KEPT = 8  # in real time; the other clocks keep only the present one
_NO_MODES: Mapping[int, int] = {}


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
        self.state = experiment.start.state.copy()
        self.meters: Mapping[int, Meter] = {}
        self.warnings: list[str] = []
        self._experiment = experiment
        self._network = experiment.start.network
        self._sensors = Sensors(experiment)
        self._steppers = StepperCache(self._build, worker)
        self._work: Work | None = None  # of the kernel, if the circuit needs it
        self._calm = False  # a whole period has passed since the circuit last changed
        if worker:
            self._compile_ahead()

    def start(self) -> Array:
        """Return the experiment's first state."""
        self._use_new_circuit()
        self._use_new_converters(self._network)
        return self.state

    def sense(self) -> Readings:
        """Read the sensors, with their noise and bias."""
        return self._sensors.read(self.state.tolist(), self.meters)

    def objection(self, event: Event) -> str:
        """Return why the emulator cannot carry out an event, or ""."""
        return "only an outside plant has signals to set" if isinstance(event, SetSignal) else ""

    def close(self) -> None:
        """Do nothing, as the emulator holds only memory."""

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
        self._use_new_converters(before)
        return self.state

    def step(self, commands: list[float]) -> Step:
        """Solve the circuit over one period. Each command must be within its converter's range."""
        stepper, work = self._stepper, self._work
        modes, lowest, peak_I = _NO_MODES, None, None
        if stepper.tick:
            self.state, V_integral = stepper.tick(self.state, commands)
        elif work is None:
            self.state, integral = stepper.advance(self.state, np.array(commands), calm=self._calm)
            V_integral = integral.tolist()
        else:
            lowest, modes = self._step_kernel(work, commands)
            V_integral, peak_I = work.V_integral[0].tolist(), work.peak[0].tolist()
        self._calm = True
        self._sensors.count(commands, V_integral)
        V_integral = self._sensors.V_integral
        return from_fields(Step, (self.state, V_integral, commands, modes, lowest, peak_I))

    def continue_from(self, state: Array, V_integral: list[float]) -> None:
        """Replace the present state and each DGU's ∫V dt, for a replay."""
        self.state, self._sensors.V_integral = state, V_integral

    def _step_kernel(self, work: Work, commands: list[float]) -> tuple[Array, Mapping[int, int]]:
        """Take the step. Return the `lowest` and the `modes` of its `Step`."""
        network, start = self._network, self.state
        if network.batteries:
            follow_batteries(network, work)
        self.state, _ = self._stepper.advance(start, commands, calm=self._calm, work=work)
        lowest = start[: len(network.nodes)].copy()
        lowest[self._watched_nodes] = work.lowest[0]
        if not network.not_plain:
            return lowest, _NO_MODES
        self.meters, seen = read_meters(network, work), work.units["modes"][0]
        modes = {j: mode for j, mode in zip(network.not_plain, seen.tolist(), strict=True) if mode}
        seen[:] = 0
        return lowest, modes

    def _build(self, network: Network) -> Stepper:
        period, frequency = self._experiment.period, self._experiment.switching_frequency
        can_trip = any(dgu.i_trip for dgu in network.dgus)
        return Stepper(Circuit(network), period, frequency, peaks=can_trip).with_tick()

    def _compile_ahead(self) -> None:
        """If one of the scenario's events will need the kernel, get it ready before the run."""
        for event in self._experiment.events:
            is_nonlinear_load = isinstance(event, SetLoad) and event.load.nonlinear
            if is_nonlinear_load or isinstance(event, SetCurrentLimit):
                self._build(event.apply(self._network))
                return

    def _use_new_circuit(self) -> None:
        self._stepper, self._calm = self._steppers.get(self._network), False
        circuit = self._stepper.circuit
        self.state = circuit.settle(self.state)
        bare_nodes = circuit.bare.places if circuit.bare else circuit.loaded[:0]
        self._watched_nodes = np.concatenate([circuit.dynamic[circuit.loaded], bare_nodes])
        self._sensors.follow(self._network, self.state.tolist())

    def _use_new_converters(self, before: Network) -> None:
        """Give the kernel the present limits of the converters, and keep their counters."""
        network, old = self._network, self._work
        self._work = work = self._stepper.new_work([dgu.converter for dgu in network.dgus])
        if work and network.not_plain:
            state = self.state.tolist()
            charges = self._sensors.charges(state[network.shape.I])
            carry_over(old and (before, old), network, work, state, charges)
            self.meters = read_meters(network, work)


def seconds_for_a_step(experiment: Experiment) -> float:
    """Return the processor time that one period of an experiment's first circuit takes here."""
    emulator = Emulator(experiment)
    emulator.start()
    commands = [dgu.vref for dgu in experiment.network.dgus]
    times = []
    for _ in range(3):
        start = time.thread_time()
        emulator.step(commands)
        times.append(time.thread_time() - start)
    return max(min(times), 1e-6)
