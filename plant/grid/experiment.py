"""The part of a scenario that the plant needs, and the plant's time."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from .capacitance import load_rate
from .equilibrium import operating_point
from .events import Event, SetLoad
from .link import Impairment
from .network import Network
from .outside import Outside, UdpPlant
from .parts import Dgu
from .state import Array
from .timing import Path, Timing

DEFAULT_FREQUENCY = 1e4  # Hz, of switching


def plant_time(tick: int, period: float) -> float:
    """Return the time of a tick in seconds, rounded so that it prints as a short decimal."""
    return round(tick * period, 12)


class Day(NamedTuple):
    """The time of day of a run that plays back a profile. It is only shown, and changes nothing."""

    start: float  # s after midnight, at the start of the run
    speed: float  # seconds of that day in a second of the run

    def at(self, t: float) -> float:
        """Return the seconds since the first midnight, at the run's time t."""
        return self.start + self.speed * t

    def text(self, t: float) -> str:
        """Return the time of day at the run's time t, such as 14:05."""
        hours, minutes = divmod(int(self.at(t) / 60 + 1e-6), 60)
        return f"{hours % 24:02}:{minutes:02}"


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
    # Hz: the switching frequency that the averaged model stands for, if the scenario gives it
    assumed_frequency: float | None = None
    day: Day | None = None
    timings: tuple[Timing, ...] = ()  # of a recorded run
    outside: Outside | None = None  # None for the emulator

    @property
    def keeps_own_time(self) -> bool:
        """Whether the plant is an outside one that nobody can step, stop or slow down."""
        return self.outside is not None and isinstance(self.outside.device, UdpPlant)

    def beyond_timing(self) -> str:
        """Return a problem if the run would go on after its recorded timing has ended, or ""."""
        until = min((each.until for each in self.timings if each.until), default=None)
        if until is None or (self.ticks is not None and self.ticks <= until):
            return ""
        end = plant_time(until, self.period)
        return f"the recorded timing ends at {end:g} s, so the duration cannot be longer"

    def with_seed(self, seed: int) -> "Experiment":
        """Return a copy with another seed. It shares `start`, which may be slow to find."""
        experiment = replace(self, seed=seed)
        vars(experiment)["start"] = self.start
        return experiment

    def path(self, link: Impairment | None, dgu: str, peer: str = "") -> Path | None:
        """Return what delays a DGU's commands, or its messages to a peer, on this emulated link.

        A recorded timing includes the effect of the link, and so replaces it.
        """
        return self._timing_of.get((dgu, peer), link)

    @cached_property
    def _timing_of(self) -> dict[tuple[str, str], Timing]:
        return {(timing.dgu, timing.peer): timing for timing in self.timings}

    def too_fast_loop(self, dgu: Dgu) -> str:
        """Return why a DGU's inner loop is too fast for the switching frequency, or ""."""
        frequency = self.switching_frequency or self.assumed_frequency or DEFAULT_FREQUENCY
        bandwidth = dgu.converter.bandwidth
        if bandwidth <= frequency / 10 * (1 + 1e-9):
            return ""
        return (
            f"its inner loop's bandwidth of {bandwidth:.4g} Hz is above {frequency / 10:g} Hz, a "
            "tenth of the switching frequency; lower it, or give a higher switching_frequency"
        )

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
