"""What the plant's core needs from whatever plays the electrical grid.

The built-in backend is `emulator.backend.Emulator`, and lab/outside/ has others. The core calls a
backend in this order on every tick: `sense`, then `change` if there were events, then `step`.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, Protocol

from .grid.events import Event
from .grid.network import Network
from .grid.state import Array


class Readings(NamedTuple):
    """What the sensors say at one tick. Each list has one number for each DGU."""

    V: list[float]  # V, at the DGU's node
    I: list[float]  # A, in its inductor, positive towards the grid
    V_integral: list[float]  # V s, since the DGU was added
    I_load: list[float]  # A, into its own load
    I_integral: list[float]  # A s, since the DGU was added
    biased: Collection[int]  # the indices of the DGUs whose sensors have ever had a bias


class Meter(NamedTuple):
    """What a converter that is not plain has counted, up to one tick. No sensor errs in these."""

    soc: float | None  # of its battery
    cut_integral: float  # V s: ∫n dt, where n is what its limits cut off its command
    I_integral: float  # A s
    energy: float  # J that its source has given, less what that source has taken
    limited_time: float  # s at a current limit
    V_source: float  # V, now, at its source's terminals


class Step(NamedTuple):
    """What happened during one period. These are true values, with no error of a sensor."""

    state: Array  # at the end of the period, laid out as the network's `shape` says
    V_integral: list[float]  # V s: each DGU's ∫V dt, up to the end of the period
    applied: list[float]  # V: the command that each converter really followed
    modes: Mapping[int, int]  # as in grid/bridge.py, by the index of each DGU that met a limit
    # V: each node's lowest voltage within the period, as far as it is known. It matters only at a
    # constant power. None means that only the voltages at the ticks are known.
    lowest: Array | None
    peak_I: list[float] | None  # A: each DGU's largest |I| within the period, if that is known


class Sampled(NamedTuple):
    """What a backend that keeps its own time has measured at one tick."""

    step: Step  # the period that has just ended; its `applied` is not used
    readings: Readings
    is_fresh: bool  # False if nothing new has come; the agents then get no measurement
    forced: list[float] | None  # V: the safe commands, while they replace those of the agents


class Backend(Protocol):
    """An electrical grid that can be measured, changed and stepped."""

    warnings: list[str]  # for the journal; the plant takes them out of the list

    @property
    def meters(self) -> Mapping[int, Meter]:
        """The counters at the present tick, by the index of each DGU that has some."""

    def start(self) -> Array:
        """Return the state at tick 0. It is called once, before any other method."""

    def sense(self) -> Readings | Sampled:
        """Read the sensors. It is called once a tick."""

    def objection(self, event: Event) -> str:
        """Return why this backend cannot carry out an event, or ""."""

    def prepare(self, network: Network) -> bool:
        """Get ready for a network that may come. Return whether `change` could take it at once."""

    def change(self, network: Network, events: Sequence[Event]) -> Array:
        """Take all the events of one tick, which lead to `network`. Return the state after them."""

    def step(self, commands: list[float]) -> Step:
        """Let one period pass, under one command (V) for each DGU."""

    def close(self) -> None:
        """Leave the grid in a safe state, and free all resources. It may be called again."""
