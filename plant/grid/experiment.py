"""The plant's half of a scenario, and the plant's time."""

from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from .equilibrium import operating_point
from .events import Event, SetLoad
from .network import Network, load_rate
from .state import Array


def plant_time(tick: int, period: float) -> float:
    return round(tick * period, 12)


class Start(NamedTuple):
    network: Network  # from an equilibrium, with the first rows of its profiles
    state: Array
    commands: dict[str, float]


@dataclass(frozen=True)
class Experiment:
    name: str
    sigma: float
    period: float
    ticks: int | None  # None: open-ended
    network: Network
    events: tuple[Event, ...] = ()  # in order of time
    seed: int = 0
    switching_frequency: float | None = None  # None: the averaged model
    from_equilibrium: bool = False  # or from 0 V

    @cached_property
    def start(self) -> Start:
        """Raises BadInputError if it is to be an equilibrium, and there is none."""
        network = self.network
        if not self.from_equilibrium:
            return Start(
                network, np.zeros(network.shape.size), dict.fromkeys(network.dgu_index, 0.0)
            )
        for event in takewhile(lambda event: event.tick == 0, self.events):
            network = event.apply(network) if event.by == "profile" else network
        return Start(network, *operating_point(network))

    @property
    def load_rate(self) -> float:
        """That of the quickest load that the grid will ever have."""
        network = self.network
        later = (network.loaded(e.dgu, e.load) for e in self.events if isinstance(e, SetLoad))
        return max([network.load_rate, *map(load_rate, later)])
