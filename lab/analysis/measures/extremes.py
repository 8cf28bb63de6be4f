"""The lowest and highest voltages and currents of a whole run, and its excursions.

A black start climbs from 0 V, which is no excursion. So a node's lowest voltage counts only once
it has *come up*: it has reached its reference, or the level at which it is going to stay, or an
event has struck when it was within 20 % of its reference, or it has fallen back by a tenth of that
from beyond half way. A bus waits for its island's DGUs.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pnpgrid.lab.analysis.reading.envelope import Envelope
from pnpgrid.lab.analysis.reading.record import Record, Stretch
from pnpgrid.plant.grid.events import Trip
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.grid.tracking import REACHED

from .phases import EXCURSION
from .results import Excursion


class Extremes:
    def __init__(self, record: Record) -> None:
        self._record = record
        self._shape = shape = record.final.shape
        nodes = len(record.final.nodes)
        self.low, self.high = np.full((2, shape.size), [[np.inf], [-np.inf]])  # as a state
        self._up, self._has_been_up = np.zeros((2, nodes), bool)
        self._highest = np.zeros(nodes)
        self._off: set[int] = set()
        # A reference that has been changed counts on until the voltage has followed the new one.
        self._references = np.full((2, shape.dgus), [[np.inf], [0.0]])
        self._worst: dict[tuple[int, bool], Excursion] = {}  # by the node, and whether it is high

    def add(self, stretch: Stretch, envelope: Envelope, level: Array, *, last_phase: bool) -> None:
        """`level` is the state at the end of the present phase."""
        network, rows, _ = stretch
        nodes = len(network.nodes)
        up = self._come_up(stretch, envelope, level[:nodes], last_phase=last_phase)
        for trip in (event for event in stretch.events if isinstance(event, Trip)):
            self._has_been_up[network.node_index[trip.dgu]] = True  # its ringing down counts
        been_up = np.logical_or.accumulate(up, axis=0) | self._has_been_up[:nodes]
        self._up[:nodes], self._has_been_up[:nodes] = up[-1], been_up[-1]
        low = envelope.low.copy()
        low[:, :nodes][~been_up] = np.inf
        self.low = np.minimum(self.low, rows.shape.grow(low.min(axis=0), self._shape, np.inf))
        top = rows.shape.grow(envelope.high.max(axis=0), self._shape, -np.inf)
        self.high = np.maximum(self.high, top)

        least, most = self._bounds(stretch)
        self._note(stretch, np.where(up, envelope.low[:, :nodes], np.inf), least, high=False)
        self._note(stretch, envelope.high[:, :nodes], most, high=True)

    def lowest(self, node: int, final: float) -> float:
        """For a node that never came up, that is where it ended."""
        return min(float(self.low[node]), final)

    def excursions(self) -> list[Excursion]:
        return sorted(self._worst.values(), key=lambda excursion: -abs(excursion.share))

    def _come_up(
        self, stretch: Stretch, envelope: Envelope, level: Array, *, last_phase: bool
    ) -> NDArray[np.bool_]:
        network, rows, events = stretch
        buses, V = len(network.buses), rows.state[:, : len(network.nodes)]
        references = _of_nodes(network, np.array([dgu.vref for dgu in network.dgus]), np.min)
        target = np.minimum(references, level)
        if not last_phase:  # a DGU that is still climbing may yet reach its reference
            target[buses:] = references[buses:]
        highest = np.maximum(np.maximum.accumulate(V, axis=0), self._highest[: len(target)])
        self._highest[: len(target)] = highest[-1]
        fall = highest - envelope.low[:, : len(target)]
        hit = (REACHED * target <= V) | ((highest > references / 2) & (fall > references / 10))
        if any(event.electrical for event in events):
            hit[0] |= V[0] >= (1 - EXCURSION) * references
        before = self._up[: len(references)].copy()
        self._off |= {network.node_index[e.dgu] for e in events if isinstance(e, Trip)}
        for node in list(self._off):  # a tripped DGU is down until a new agent has brought it up
            driven = np.logical_or.accumulate(rows.column("u")[:, node - buses] > 0)
            hit[:, node] &= driven & (V[:, node] >= REACHED * references[node])
            before[node] = False
            self._off -= {node} if hit[:, node].any() else set()
        up = np.zeros(V.shape, bool)
        up[:, buses:] = np.logical_or.accumulate(hit[:, buses:], axis=0) | before[buses:]
        for island, places in zip(network.islands, network.places, strict=True):
            if own := places.nodes[: len(island.buses)]:
                ready = up[:, places.nodes[len(own) :]].all(axis=1, keepdims=True)
                up[:, own] = np.logical_or.accumulate(hit[:, own] & ready, axis=0) | before[own]
        return up

    def _bounds(self, stretch: Stretch) -> tuple[Array, Array]:
        """The lower and the higher reference of each node. A bus has those of its island."""
        network, rows, _ = stretch
        vref, kept = np.array([dgu.vref for dgu in network.dgus]), self._references
        least, most = np.minimum(kept[0, : len(vref)], vref), np.maximum(kept[1, : len(vref)], vref)
        followed = np.abs(rows.column("V")[-1] - vref) < EXCURSION / 2 * vref
        kept[:, : len(vref)] = np.where(followed, vref, [least, most])
        return _of_nodes(network, least, np.min), _of_nodes(network, most, np.max)

    def _note(self, stretch: Stretch, V: Array, references: Array, *, high: bool) -> None:
        beyond = (V / references - 1) * (1 if high else -1)
        for node in np.flatnonzero(beyond.max(axis=0) > EXCURSION).tolist():
            row, known = int(beyond[:, node].argmax()), self._worst.get((node, high))
            if known is None or beyond[row, node] > abs(known.share):
                self._worst[node, high] = Excursion(
                    node=stretch.network.nodes[node].id,
                    at=self._record.time(stretch.rows.tick + row),
                    voltage=float(V[row, node]),
                    reference=float(references[node]),
                    share=float(V[row, node] / references[node] - 1),
                )


def _of_nodes(network: Network, of_dgus: Array, choose: Callable[[Array], float]) -> Array:
    """Give each bus one of the values of its island's DGUs, or if it is dead, of all."""
    values = np.concatenate([np.full(len(network.buses), choose(of_dgus)), of_dgus])
    for island, places in zip(network.islands, network.places, strict=True):
        if island.buses:
            values[places.nodes[: len(island.buses)]] = choose(of_dgus[places.dgus])
    return values
