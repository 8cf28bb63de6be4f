"""The lowest and highest voltages and currents of a whole run, and its excursions.

A black start climbs from 0 V, which is no excursion. So a node's lowest voltage counts only once
the node has *come up*, in any of these ways:

- It has reached its reference, or the level at which it is going to stay.
- An event has happened while it was within 20 % of its reference.
- It has passed half of its reference, and then fallen back by a tenth of its reference.

A bus does not come up before all DGUs of its island have.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pnpgrid.lab.analysis.reading.envelope import Envelope
from pnpgrid.lab.analysis.reading.record import Record, Stretch
from pnpgrid.plant.grid.condition import EXCURSION
from pnpgrid.plant.grid.events import Trip
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.grid.tracking import REACHED

from .results import Excursion


class Extremes:
    """Follows the extremes of a run. `low` and `high` are laid out as the run's last state."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._shape = shape = record.final.shape
        self.low = np.full(shape.size, np.inf)  # V and A
        self.high = np.full(shape.size, -np.inf)
        nodes = len(record.final.nodes)
        self._is_up = np.zeros(nodes, bool)
        self._has_been_up = np.zeros(nodes, bool)
        self._highest_V = np.zeros(nodes)  # at the ticks so far
        self._tripped: set[int] = set()  # the nodes of tripped DGUs that have not come up again
        # After a reference has changed, its old value counts too, until the voltage has followed.
        self._lower_vref = np.full(shape.dgus, np.inf)
        self._higher_vref = np.zeros(shape.dgus)
        self._worst: dict[tuple[int, bool], Excursion] = {}  # by the node, and whether it is high

    def add(self, stretch: Stretch, envelope: Envelope, level: Array, *, last_phase: bool) -> None:
        """Take the next stretch. `level` is the state at the end of the present phase."""
        network, rows, events = stretch
        nodes = len(network.nodes)
        tripped = [network.node_index[event.dgu] for event in events if isinstance(event, Trip)]
        self._tripped.update(tripped)
        self._has_been_up[tripped] = True  # the ringing of a tripped DGU counts as it falls
        arrived = self._arrivals(stretch, envelope, level[:nodes], last_phase=last_phase)
        up = self._nodes_up(stretch, arrived)
        been_up = np.logical_or.accumulate(up, axis=0) | self._has_been_up[:nodes]
        self._is_up[:nodes], self._has_been_up[:nodes] = up[-1], been_up[-1]

        low = envelope.low.copy()
        low[:, :nodes][~been_up] = np.inf
        self.low = np.minimum(self.low, rows.shape.grow(low.min(axis=0), self._shape, np.inf))
        high = rows.shape.grow(envelope.high.max(axis=0), self._shape, -np.inf)
        self.high = np.maximum(self.high, high)

        lower, higher = self._reference_range(stretch)
        low_V = np.where(up, envelope.low[:, :nodes], np.inf)
        self._note_excursions(stretch, low_V, lower, high=False)
        self._note_excursions(stretch, envelope.high[:, :nodes], higher, high=True)

    def lowest(self, node: int, final: float) -> float:
        """Return a node's lowest voltage. If it never came up, that is its `final` voltage."""
        return min(float(self.low[node]), final)

    def excursions(self) -> list[Excursion]:
        """Return each node's worst excursion above and below its reference, the largest first."""
        return sorted(self._worst.values(), key=lambda excursion: -abs(excursion.share))

    def _arrivals(
        self, stretch: Stretch, envelope: Envelope, level: Array, *, last_phase: bool
    ) -> NDArray[np.bool_]:
        """Tell for each tick and node whether the node meets a condition for coming up."""
        network, rows, events = stretch
        buses, nodes = len(network.buses), len(network.nodes)
        V = rows.state[:, :nodes]
        references = _for_nodes(network, np.array([dgu.vref for dgu in network.dgus]), np.min)
        target = np.minimum(references, level)
        if not last_phase:  # a DGU that is still climbing may yet reach its reference
            target[buses:] = references[buses:]
        highest = np.maximum(np.maximum.accumulate(V, axis=0), self._highest_V[:nodes])
        self._highest_V[:nodes] = highest[-1]
        fall = highest - envelope.low[:, :nodes]
        fallen_back = (highest > references / 2) & (fall > references / 10)
        arrived: NDArray[np.bool_] = (REACHED * target <= V) | fallen_back
        if any(event.electrical for event in events):
            arrived[0] |= V[0] >= (1 - EXCURSION) * references
        for node in list(self._tripped):
            # A tripped DGU is down until a new agent has brought it to its reference.
            commanded = np.logical_or.accumulate(rows.column("u")[:, node - buses] > 0)
            arrived[:, node] &= commanded & (V[:, node] >= REACHED * references[node])
            self._is_up[node] = False
            if arrived[:, node].any():
                self._tripped.remove(node)
        return arrived

    def _nodes_up(self, stretch: Stretch, arrived: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Tell for each tick and node whether the node is up. A bus that no DGU feeds is not."""
        network = stretch.network
        dgus = slice(len(network.buses), len(network.nodes))
        up = np.zeros(arrived.shape, bool)
        up[:, dgus] = np.logical_or.accumulate(arrived[:, dgus], axis=0) | self._is_up[dgus]
        for island, places in zip(network.islands, network.places, strict=True):
            if buses := places.nodes[: len(island.buses)]:
                dgus_up = up[:, places.nodes[len(buses) :]].all(axis=1, keepdims=True)
                come_up = np.logical_or.accumulate(arrived[:, buses] & dgus_up, axis=0)
                up[:, buses] = come_up | self._is_up[buses]
        return up

    def _reference_range(self, stretch: Stretch) -> tuple[Array, Array]:
        """Return the lower and the higher reference of each node. A bus has those of its island."""
        network, rows, _ = stretch
        vref = np.array([dgu.vref for dgu in network.dgus])
        present = slice(len(vref))
        lower = np.minimum(self._lower_vref[present], vref)
        higher = np.maximum(self._higher_vref[present], vref)
        followed = np.abs(rows.column("V")[-1] - vref) < EXCURSION / 2 * vref
        self._lower_vref[present] = np.where(followed, vref, lower)
        self._higher_vref[present] = np.where(followed, vref, higher)
        return _for_nodes(network, lower, np.min), _for_nodes(network, higher, np.max)

    def _note_excursions(
        self, stretch: Stretch, V: Array, references: Array, *, high: bool
    ) -> None:
        """Keep each node's worst excursion above its reference if `high`, and else below it."""
        share = V / references - 1
        beyond = share if high else -share
        for node in np.flatnonzero(beyond.max(axis=0) > EXCURSION).tolist():
            row, known = int(beyond[:, node].argmax()), self._worst.get((node, high))
            if known is None or beyond[row, node] > abs(known.share):
                self._worst[node, high] = Excursion(
                    node=stretch.network.nodes[node].id,
                    at=self._record.time(stretch.rows.tick + row),
                    voltage=float(V[row, node]),
                    reference=float(references[node]),
                    share=float(share[row, node]),
                )


def _for_nodes(network: Network, of_dgus: Array, choose: Callable[[Array], float]) -> Array:
    """Extend a value for each DGU to a value for each node.

    `choose` picks a bus's value from those of its island's DGUs, or for a dead bus from all.
    """
    values = np.concatenate([np.full(len(network.buses), choose(of_dgus)), of_dgus])
    for island, places in zip(network.islands, network.places, strict=True):
        if island.buses:
            values[places.nodes[: len(island.buses)]] = choose(of_dgus[places.dgus])
    return values
