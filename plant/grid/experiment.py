"""The part of a scenario that the plant needs, and the plant's time."""

from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from .capacitance import load_rate
from .equilibrium import operating_point
from .events import Event, SetLoad
from .network import Network
from .state import Array


def plant_time(tick: int, period: float) -> float:
    """Return the time of a tick in seconds, rounded so that it prints as a short decimal."""
    return round(tick * period, 12)


class Start(NamedTuple):
    """The initial condition of a run."""

    network: Network  # for a start at equilibrium, it has the loads of the profiles' first rows
    state: Array
    commands: dict[str, float]  # V, by DGU id


@dataclass(frozen=True)
class Experiment:
    """A grid, its events and the settings of its run. The agents' settings are not in it."""

    name: str  # of the grid on the broker
    sigma: float  # σ̄, the one number that the designs of all DGUs have in common
    period: float  # s between ticks
    ticks: int | None  # the length of the run; None if it is open-ended
    network: Network  # before any event
    events: tuple[Event, ...] = ()  # in order of time
    seed: int = 0  # for sensor noise and link impairments
    switching_frequency: float | None = None  # Hz; None for the averaged model
    from_equilibrium: bool = False  # false for a black start, from 0 V

    @cached_property
    def start(self) -> Start:
        """The initial condition. Raises BadInputError if it needs an equilibrium and has none."""
        network = self.network
        if not self.from_equilibrium:
            state, commands = np.zeros(network.shape.size), dict.fromkeys(network.dgu_index, 0.0)
            return Start(network, state, commands)
        for event in takewhile(lambda event: event.tick == 0, self.events):
            if event.by == "profile":
                network = event.apply(network)
        state, commands = operating_point(network)
        return Start(network, state, commands)

    @property
    def load_rate(self) -> float:
        """The `Network.load_rate` of the fastest load, at the start or after an event, in 1/s."""
        later_rates = (
            load_rate(self.network.loaded(event.dgu, event.load))
            for event in self.events
            if isinstance(event, SetLoad)
        )
        return max([self.network.load_rate, *later_rates])
