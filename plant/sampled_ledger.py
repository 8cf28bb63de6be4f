"""The energies of a running grid, for `status`.

They are summed from the samples at the ticks, except those that a meter counts. The report uses the
waveform instead, and so closes more tightly through transients.
"""

from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np

from .assessment import Snapshot
from .backend import Meter
from .grid.energy import EnergyBalance, Ledger, Sinks, SourceEnergy
from .grid.network import Network
from .grid.state import Array


class SampledLedger(Ledger):
    """A `Ledger` that takes each tick's sample for its whole period."""

    def add_samples(
        self,
        network: Network,
        states: Array,
        commands: Sequence[Sequence[float]],
        meters: Sequence[Mapping[int, Meter]],
    ) -> None:
        """Take consecutive ticks of one network."""
        self.add_sinks(Sinks(network).spent(states[None], np.array([self._period])))
        u = np.fromiter(chain.from_iterable(commands), float).reshape(len(states), -1)
        self.add_ticks(network, u * states[:, network.shape.I] * self._period)
        self._read(network, meters)

    def now(self, snapshot: Snapshot) -> tuple[list[SourceEnergy], EnergyBalance]:
        """Return the energy of each source and the balance, up to a snapshot of the next tick."""
        network = snapshot.condition.network
        self._read(network, [snapshot.meters])
        return self.of_sources(network), self.balance(network, snapshot.condition.state)

    def _read(self, network: Network, meters: Sequence[Mapping[int, Meter]]) -> None:
        if network.not_plain:
            readings = [[each[j].energy for j in network.not_plain] for each in meters]
            self.add_meters(network, np.array(readings))
