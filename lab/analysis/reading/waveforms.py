"""Where the analysis gets a run's waveforms from.

A trace holds the state at each tick. What is known between the ticks depends on the plant that
made the trace, so a run folder names its source of waveforms. To add a source, give it a name in
lab/storage/run_folder.py and a class in `_SOURCES` below.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from pnpgrid.lab.storage.run_folder import WaveformSource
from pnpgrid.plant.grid.events import Event
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.recording.trace import Rows

from .envelope import Envelope, Final
from .rebuilding import RebuiltWaveforms
from .record import Record, Stretch
from .tally import Tally, final_sample


class Waveforms(Protocol):
    """The voltages and currents of one run, as finely as they are known."""

    known_between_ticks: bool

    @property
    def final(self) -> Final:
        """The state and the losses at the end of the run, without switching ripple."""

    def envelope(self, stretch: Stretch) -> Envelope:
        """Return the extremes, the means and the totals within the ticks of a stretch."""

    def points_in_tick(self, network: Network, events: Sequence[Event] = ()) -> int:
        """Return how many evenly spaced points show the peaks of a tick that has these events."""

    def states(self, network: Network, rows: Rows, points: int) -> Iterator[Array]:
        """Yield the states at `points` evenly spaced times in a tick. The first is at the tick.

        Each array that is yielded has a row for each of `rows`. `points` must be 1 unless
        `known_between_ticks` is true.
        """


class TicksOnly:
    """The waveforms of a run of which only the samples at the ticks are known."""

    known_between_ticks = False

    def __init__(self, record: Record) -> None:
        self._record = record
        self._tally = Tally(record.experiment.network, record.period)  # of the latest network

    @property
    def final(self) -> Final:
        """The last row."""
        return final_sample(self._record)

    def envelope(self, stretch: Stretch) -> Envelope:
        """Return the envelope of a waveform that stays at each sample until the next tick."""
        network, rows, _ = stretch
        if network is not self._tally.network:
            self._tally = Tally(network, self._record.period)
        envelope = self._tally.begin(rows, has_ripple=False)
        ticks = np.arange(self._record.steps_in(rows))
        self._tally.add(ticks, np.stack([rows.state[ticks]] * 2), step=1.0)
        return envelope

    def points_in_tick(self, network: Network, events: Sequence[Event] = ()) -> int:
        """Return 1, since a tick has only its sample."""
        return 1

    def states(self, network: Network, rows: Rows, points: int) -> Iterator[Array]:
        """Yield the samples themselves."""
        if points != 1:
            raise ValueError(f"a tick has one known point, not {points}")
        yield rows.state


_SOURCES: dict[WaveformSource, Callable[[Record], Waveforms]] = {
    "emulator": RebuiltWaveforms,
    "ticks": TicksOnly,
}


def waveforms_of(record: Record) -> Waveforms:
    """Return the source of waveforms that a run's folder names.

    A source keeps its model of the latest network, so use one source for a whole pass over a run.
    """
    return _SOURCES[record.waveform_source](record)
