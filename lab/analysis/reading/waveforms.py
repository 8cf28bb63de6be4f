"""Where the analysis gets a run's waveforms from.

A trace holds the state at each tick. What is known between the ticks depends on the plant that
made the trace, so a run folder names its source of waveforms. To add a source, give it a name in
lab/storage/run_folder.py and a class in `_SOURCES` below.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from pnpgrid.lab.storage.run_folder import WaveformSource
from pnpgrid.plant.grid.events import Event
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array

from .envelope import Envelope
from .rebuilding import RebuiltWaveforms
from .record import Record, Stretch


class Waveforms(Protocol):
    """The voltages and currents of one run, as finely as they are known."""

    known_between_ticks: bool

    def envelope(self, stretch: Stretch) -> Envelope:
        """Return the lowest and the highest values within each tick of a stretch."""

    def points_in_tick(self, network: Network, events: Sequence[Event] = ()) -> int:
        """Return how many evenly spaced points show the peaks of a tick that has these events."""

    def states(self, network: Network, state: Array, u: Array, points: int) -> Iterator[Array]:
        """Yield the states at `points` evenly spaced times in a tick. The first is `state` itself.

        `state` and the commands `u` have a row for each tick, and so has each array that is
        yielded. `points` must be 1 unless `known_between_ticks` is true.
        """


class TicksOnly:
    """The waveforms of a run of which only the samples at the ticks are known."""

    known_between_ticks = False

    def envelope(self, stretch: Stretch) -> Envelope:
        """Return each tick's sample as both the lowest and the highest value of that tick."""
        state = stretch.rows.state
        return Envelope(
            rows=stretch.rows,
            low=state,
            high=state,
            low_without_ripple=state,
            high_without_ripple=state,
            has_ripple=False,
        )

    def points_in_tick(self, network: Network, events: Sequence[Event] = ()) -> int:
        """Return 1, since a tick has only its sample."""
        return 1

    def states(self, network: Network, state: Array, u: Array, points: int) -> Iterator[Array]:
        """Yield the samples themselves."""
        if points != 1:
            raise ValueError(f"a tick has one known point, not {points}")
        yield state


_SOURCES: dict[WaveformSource, Callable[[Record], Waveforms]] = {
    "emulator": RebuiltWaveforms,
    "ticks": lambda _: TicksOnly(),
}


def waveforms_of(record: Record) -> Waveforms:
    """Return the source of waveforms that a run's folder names.

    A source keeps its model of the latest network, so use one source for a whole pass over a run.
    """
    return _SOURCES[record.waveform_source](record)
