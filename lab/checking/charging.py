"""Foreseeing the batteries' charge between events. The grid is taken to stay at its equilibrium."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import ceil, inf

import numpy as np
from typing_extensions import override

from pnpgrid.plant.grid.equilibrium import Equilibrium
from pnpgrid.plant.grid.events import NodeEvent
from pnpgrid.plant.grid.limit_findings import soc_rate
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array

_LARGEST_STEP = 0.01  # of a state of charge
_SMALLEST_STEP = 1e-5  # batteries whose steps have been halved to this are balanced
_MOST_STEPS = 2000  # between two events
_AT_REST = 1e-12  # 1/s

EquilibriumOf = Callable[[Network, Network], Equilibrium | None]  # of a network's island


@dataclass(frozen=True)
class Charged(NodeEvent):
    """A moment at which `check` looks at a battery. No run has this event."""

    do = "charge"
    state: str  # in words

    @override
    def apply(self, network: Network) -> Network:
        return network

    @override
    def describe(self) -> str:
        return f"battery of DGU {self.dgu} is {self.state}"


def _rates(network: Network, equilibrium_of: EquilibriumOf) -> Array:
    """Return how fast each battery's state of charge rises, in 1/s. It is 0 if that is unknown."""
    rates = {}
    for island in (island for island in network.islands if island.batteries):
        if point := equilibrium_of(network, island):
            for j in island.batteries:
                dgu, V = island.dgus[j], float(point.V[island.shape.V][j])
                rates[dgu.id] = soc_rate(dgu, V, float(point.I[j]))
    return np.array([rates.get(network.dgus[j].id, 0.0) for j in network.batteries])


def charge(
    network: Network, start: int, end: float, period: float, equilibrium_of: EquilibriumOf
) -> Iterator[tuple[float, Network, Charged | None]]:
    """Follow the batteries from the tick `start` to `end`, which may be infinite.

    Yield the tick, the network and an event whenever a battery becomes full or empty. At last,
    yield `end` and the network then, without an event.
    """
    own = [network.dgus[j].converter.parameters for j in network.batteries]
    low, high = np.array([(each.soc_min, each.soc_max) for each in own]).T
    socs = np.array([network.dgus[j].soc for j in network.batteries], float)
    tick, step, last_rates = float(start), _LARGEST_STEP, np.zeros(len(own))
    for _ in range(_MOST_STEPS):
        if tick >= end or step < _SMALLEST_STEP:
            break
        rates = _rates(network, equilibrium_of) * period  # for each tick
        room = np.where(rates > 0, high - socs, socs - low)
        rates[(np.abs(rates) < _AT_REST * period) | (room <= 0)] = 0.0
        if not rates.any():
            break
        if np.dot(rates, last_rates) < 0:  # it has stepped past a balance
            step /= 2
        with np.errstate(divide="ignore", invalid="ignore"):
            until_bound = np.where(rates != 0, room / np.abs(rates), inf)
        ticks = min(end - tick, step / np.abs(rates).max(), until_bound.min())
        arrived = until_bound <= ticks
        socs = np.where(arrived, np.where(rates > 0, high, low), socs + rates * ticks)
        tick, last_rates, network = tick + ticks, rates, network.with_charges(socs.tolist())
        for k in np.flatnonzero(arrived):
            event = Charged(
                network.dgus[network.batteries[k]].id, "full" if rates[k] > 0 else "empty"
            )
            yield tick, network, replace(event, tick=ceil(tick), by="battery")
    yield end, network, None
