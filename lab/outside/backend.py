"""What every outside plant does alike as a `Backend`."""

from collections.abc import Mapping, Sequence

from pnpgrid.plant.backend import Meter, Step
from pnpgrid.plant.grid.events import Event
from pnpgrid.plant.grid.experiment import Experiment
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.outside import Outside, SetSignal
from pnpgrid.plant.grid.peer_events import SetSensors
from pnpgrid.plant.grid.state import Array

from .observer import Observer
from .wiring import Wiring


class OutsideBackend:
    """Keeps the outside plant's inputs as the events set them. A subclass reaches that plant."""

    def __init__(self, experiment: Experiment, outside: Outside, wiring: Wiring) -> None:
        network = experiment.network
        self.observer = Observer(experiment, list(wiring.measured))
        self.warnings = list(self.observer.caveats())
        self._period = experiment.period
        self._wiring = wiring
        self._commands = [wiring.driven["u", dgu.id] for dgu in network.dgus]  # their names
        self._inputs = {
            **dict.fromkeys(self._commands, 0.0),
            **wiring.inputs_for(network),
            **{name: x for name, x in outside.initial.items() if name in wiring.other_inputs},
        }

    @property
    def meters(self) -> Mapping[int, Meter]:
        """The counters of each converter that is not plain."""
        return self.observer.meters

    def objection(self, event: Event) -> str:
        """Return why the outside plant cannot carry out an event, or ""."""
        return self._wiring.objection(event)

    def prepare(self, network: Network) -> bool:
        """Return True, as nothing needs preparing."""
        return True

    def change(self, network: Network, events: Sequence[Event]) -> Array:
        """Set the inputs for the events of one tick. They go out with that tick's commands."""
        self._inputs |= self._wiring.inputs_for(network)
        for event in events:
            if isinstance(event, SetSignal):
                self._inputs[event.signal] = event.value
            elif isinstance(event, SetSensors):
                self.observer.sensors.biases[network.dgu_index[event.dgu]] = event.bias
        self.observer.follow(network)
        return self.observer.state

    def _observed(self, applied: list[float]) -> Step:
        observer = self.observer
        return Step(observer.state, observer.V_integral, applied, {}, None, observer.peak_I)
