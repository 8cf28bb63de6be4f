"""Simulating recorded ticks again in small steps, with the emulator's own stepper."""

from collections.abc import Iterator

from pnpgrid.plant.emulator.circuit import Circuit
from pnpgrid.plant.emulator.meters import set_charges
from pnpgrid.plant.emulator.stepper import Stepper
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.recording.trace import Rows

from .record import Record

# Beyond this many entries of a state, a matrix exponential for each step length costs more than
# sparse solves.
_LARGE_STATE = 250


class Substepper:
    """Steps through the ticks of one run, and keeps the steppers of the latest circuit.

    A `rough` substepper is faster for large grids. It is accurate enough only for envelopes.
    """

    def __init__(self, record: Record, *, rough: bool) -> None:
        self._period = record.period
        self._frequency = record.experiment.switching_frequency
        self._rough = rough
        self._network: Network | None = None
        self._circuit: Circuit
        self._steppers: dict[int, Stepper] = {}  # by the number of steps in a tick

    def states(
        self, network: Network, rows: Rows, steps: int, *, calm: bool = False
    ) -> Iterator[Array]:
        """Yield the state after each of `steps` equal steps. The last is at the next tick.

        All `rows` are stepped together, and need not follow each other. `calm` promises that
        the last event is at least a period ago.
        """
        stepper, state, u = self._stepper(network, steps), rows.state, rows.column("u")
        work = stepper.new_work([dgu.converter for dgu in network.dgus], len(state))
        if work and network.batteries:
            set_charges(network, work, rows.socs(network))
        for step in range(steps):
            state, _ = stepper.advance(state, u, step, calm=calm, work=work)
            # A mode that is too fast for a rough step has died away within that step.
            calm = calm or self._rough
            yield state

    def _stepper(self, network: Network, steps: int) -> Stepper:
        if self._network is None or network.circuit_key != self._network.circuit_key:
            sparse = self._rough and not self._frequency and network.shape.size > _LARGE_STATE
            self._circuit = Circuit(network, always_sparse=sparse)
            self._network, self._steppers = network, {}
        if steps not in self._steppers:
            self._steppers[steps] = Stepper(
                self._circuit, self._period, self._frequency, steps, rough=self._rough
            )
        return self._steppers[steps]
