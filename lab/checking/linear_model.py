"""A grid and its controllers as one linear system, in deviations from an equilibrium.

The state s has the circuit's states, each controller's integrator v, and the states that the
controllers' options add. The loop is cut at the converters: u is the commands that they follow, and
c is the commands that the controllers compute.

    s' = A s + B u + E w        c = C s + F w

Continuous feedback is u = c. In a run, u is constant over a period, and equals the c of `lag` ticks
before. The lag is 1 for a command on time, and a command reaches an age of lag + 1 periods. The
inputs w are the references and further load currents; `check` leaves them out.

assembly.py builds the matrices.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pnpgrid.plant.grid.equilibrium import Equilibrium
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array

from .assembly import Assembly, Law
from .circulation import without_circulation
from .linear_circuit import LinearCircuit
from .sharing import Pair
from .systems import Model, Spectrum, System, rightmost_first


class Loop:
    """A network with its control laws, linearised at an equilibrium."""

    def __init__(
        self,
        network: Network,
        laws: Mapping[str, Law],
        point: Equilibrium | Array,
        sharing: Sequence[Pair] = (),
        *,
        driven: bool = False,
    ) -> None:
        """`point` is as for `LinearCircuit`. A DGU without a law holds its command.

        Only a `driven` loop has the inputs w, and the pre-filters that the references pass through.
        """
        self.circuit = LinearCircuit(network, point, with_loads=driven)
        # This matrix gives the DGUs' voltages from the circuit's part of s.
        self.voltages: Array = self.circuit.lift[network.shape.V]
        self.network, self.sharing, self.driven = network, sharing, driven
        self.laws = {dgu: laws[dgu] for dgu in network.dgu_index if dgu in laws}  # in DGU order

    def model(self, period: float | None = None) -> Model:
        """Return the continuous model, or the model that is sampled with this period, in seconds.

        The sampled model is exact: its integrators see ∫V dt, and not samples of V.
        """
        assembly = Assembly(
            self.network, self.circuit, self.laws, self.sharing, period=period, driven=self.driven
        )
        return without_circulation(assembly.model(), self.sharing)

    def eigenvalues(self) -> Spectrum:
        """Return the eigenvalues under continuous feedback, in 1/s, the rightmost first."""
        A, B, C = self.model().system
        return rightmost_first(np.linalg.eigvals(A + B @ C).astype(complex))

    def sampled(self, period: float) -> System:
        """Return A, B and C of the model that is sampled with this period, in seconds."""
        return self.model(period).system

    def steady_state(self, grid_state: Array, lags: Sequence[int]) -> Array:
        """Return the state of `close_loop` that belongs to a steady state of the grid.

        The converters must be plain, and the laws without compensator, pre-filter or sharing.
        """
        network, shape = self.network, self.network.shape
        commands, integrators = [], []
        for dgu, law in self.laws.items():
            j, (k1, k2, k3) = network.dgu_index[dgu], law.gains
            V, I = grid_state[shape.V][j], grid_state[shape.I][j]
            u = network.dgus[j].converter.steady_command(V, I)
            commands.append(u)
            integrators.append((u - k1 * V - k2 * I) / k3)
        queues = np.repeat(commands, lags)
        return np.concatenate([grid_state[self.circuit.places], integrators, queues])
