"""The plant's half of a scenario, and the plant's time."""

from dataclasses import dataclass

from .events import Event, SetLoad
from .network import Network, load_rate


def plant_time(tick: int, period: float) -> float:
    return round(tick * period, 12)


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

    @property
    def load_rate(self) -> float:
        """That of the quickest load that the grid will ever have."""
        network = self.network
        later = (network.loaded(e.dgu, e.load) for e in self.events if isinstance(e, SetLoad))
        return max([network.load_rate, *map(load_rate, later)])
