"""The grid at the present tick. Only this class speaks to the backend."""

from collections.abc import Mapping

from .backend import Backend, Readings, Sampled, Step
from .grid.events import Event
from .grid.network import Network


class LiveGrid:
    """The present network and its true state, whichever backend computes or measures that state.

    On each tick, call `sense`, `apply` for each event, `commit`, `step` and `advance`.
    """

    def __init__(self, network: Network, backend: Backend) -> None:
        self.network = network
        self.shape = network.shape
        self.state = backend.start()  # volts and amperes, laid out as `shape` says
        self.values: list[float] = self.state.tolist()  # the state again; a list is read faster
        self.V_integral = [0.0] * self.shape.dgus  # V s
        self.events: list[Event] = []  # applied on this tick, and not yet committed
        self.meters = backend.meters
        self.modes: Mapping[int, int] = {}  # of the last period; see `Step`
        self.peak_I: list[float] | None = None  # likewise
        self.sampled: Sampled | None = None  # at this tick, if the backend keeps its own time
        self.objection = backend.objection
        self._backend = backend

    def socs(self) -> list[float]:
        """Return the state of charge of each of the network's `batteries`."""
        return [self.meters[j].soc or 0.0 for j in self.network.batteries]

    def sense(self) -> Readings:
        """Read the sensors. Call it once a tick. It sets `sampled` if the backend gives that."""
        sensed = self._backend.sense()
        if isinstance(sensed, Sampled):
            self.sampled = sensed
            self.advance(sensed.step)
            return sensed.readings
        return sensed

    def prepare(self, network: Network) -> bool:
        """Tell the backend of a network that may come. Return whether it is ready for it."""
        return self._backend.prepare(network)

    def apply(self, event: Event) -> None:
        """Change the network. New DGUs and lines start at zero. The backend waits for `commit`."""
        self.network = event.apply(self.network)
        self.events.append(event)
        if self.network.shape != self.shape:
            self.state = self.shape.grow(self.state, self.network.shape)
            self.shape = self.network.shape

    def commit(self) -> None:
        """Let all the events of this tick act on the circuit at once."""
        if self.events:
            self.state = self._backend.change(self.network, self.events)
            self.values = self.state.tolist()
            self.V_integral = self.V_integral + [0.0] * (self.shape.dgus - len(self.V_integral))
            self.meters, self.events = self._backend.meters, []

    def step(self, commands: list[float]) -> Step:
        """Let the backend pass one period. This object stays at its tick until `advance`."""
        return self._backend.step(commands)

    def advance(self, step: Step) -> None:
        """Move on to the tick at the end of this step."""
        self.state, self.V_integral = step.state, step.V_integral
        self.values = step.state.tolist()
        self.meters, self.modes, self.peak_I = self._backend.meters, step.modes, step.peak_I
