"""How far the waveforms of two runs lie apart."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.reading.resampling import gather, resample
from pnpgrid.lab.analysis.reading.waveforms import waveforms_of
from pnpgrid.lab.output.progress import tracked
from pnpgrid.plant.grid.state import Array

_BLOCK = 2**20  # numbers that are compared at a time
_MOST_EVENTS = 200  # of each run, whose ticks are compared again at a finer step
_TIME_MARGIN = 1e-11  # s, for rounding
_COUNT_MARGIN = 1e-6  # for rounding, where a ratio of times should be a whole number


@dataclass(frozen=True)
class Difference:
    """The absolute gap between two waveforms, in V or A."""

    largest: float
    rms: float


class Gaps:
    """The gaps between the waveforms of two runs, over the time that both cover.

    The runs are compared between ticks too, if both are known there.
    """

    def __init__(self, a: Record, b: Record) -> None:
        ticks_only = [run for run in (a, b) if not waveforms_of(run).known_between_ticks]
        # The gaps are taken at the times of the first of `_runs`. That must be the run of which
        # least is known, or else its samples would be interpolated.
        coarsest = max(ticks_only, key=lambda run: run.period, default=a)
        self._runs = (a, b) if coarsest is a else (b, a)
        # The DGUs and the buses that both runs have.
        self.dgus = [dgu for dgu in a.final.dgu_index if dgu in b.final.dgu_index]
        buses_of_b = {bus.id for bus in b.final.buses}
        self.buses = [bus.id for bus in a.final.buses if bus.id in buses_of_b]
        self._end = min(run.time(run.rows - 1) for run in self._runs)  # s
        # The columns are the DGUs' voltages, then the buses' voltages, then the DGUs' currents.
        columns = 2 * len(self.dgus) + len(self.buses)
        self._largest, self._squares, self._counts = np.zeros((3, columns))
        if columns:
            step = self._finest_step()
            self._compare_all(step)
            if not ticks_only:
                self._compare_events(step)

    def differences(self) -> list[dict[str, Difference]]:
        """Return the gaps by id: of the DGUs' voltages, the buses' voltages and the DGUs' currents.

        An id is left out if it never existed in both runs at the same time.
        """
        rms = np.sqrt(self._squares / np.maximum(self._counts, 1))
        groups, first_column = [], 0
        for ids in (self.dgus, self.buses, self.dgus):
            groups.append(
                {
                    name: Difference(largest=float(self._largest[k]), rms=float(rms[k]))
                    for k, name in enumerate(ids, first_column)
                    if self._counts[k]
                }
            )
            first_column += len(ids)
        return groups

    def _finest_step(self) -> float:
        """Return the step, in s, that shows the peaks of both runs in ticks without an event."""
        return min(
            run.period / waveforms_of(run).points_in_tick(network)
            for run in self._runs
            for network in (run.experiment.network, run.final)
        )

    def _compare_all(self, step: float) -> None:
        period = max(run.period for run in self._runs)
        size = max(run.final.shape.size for run in self._runs)
        length = period * max(1, int(_BLOCK / size * step / period))  # s in a block
        starts = np.arange(0.0, self._end or length, length).tolist()
        for start in tracked(starts, len(starts), "comparing"):
            gap = self._compare(start, start + length, step)
            self._squares += np.nansum(gap**2, axis=0)
            self._counts += np.isfinite(gap).sum(axis=0)

    def _compare_events(self, step: float) -> None:
        """Look for larger gaps in the ticks of events that need a finer step than `step`."""
        for run in self._runs:
            events = [event for event in run.listed_events if event.electrical]
            for event in events[:_MOST_EVENTS]:
                finer = run.period / waveforms_of(run).points_in_tick(run.final, [event])
                if finer < step and run.time(event.tick) < self._end:
                    self._compare(run.time(event.tick), run.time(event.tick + 1), finer)

    def _compare(self, start: float, stop: float, step: float) -> Array:
        """Return the gaps from the time `start` up to `stop`, and note the largest of them."""
        (t, first), (other_t, second) = (self._sample(run, start, stop, step) for run in self._runs)
        if not np.array_equal(t, other_t):
            second = np.column_stack([np.interp(t, other_t, column) for column in second.T])
        keep = (t > start - _TIME_MARGIN) & (t < min(stop - _TIME_MARGIN, self._end + _TIME_MARGIN))
        gap: Array = (first - second)[keep]
        self._largest = np.fmax(self._largest, np.fmax.reduce(np.abs(gap), axis=0, initial=0.0))
        return gap

    def _sample(self, run: Record, start: float, stop: float, step: float) -> tuple[Array, Array]:
        """Return a run's times and columns, over the whole ticks that cover `start` to `stop`."""
        first_tick = min(int(start / run.period + _COUNT_MARGIN), run.rows - 1)
        last_tick = ceil(stop / run.period - _COUNT_MARGIN)
        points = 1
        if waveforms_of(run).known_between_ticks:
            points = ceil(run.period / step - _COUNT_MARGIN)
        samples = gather(resample(run, run.period / points, first_tick, last_tick + 1))
        dgus = [run.final.dgu_index[dgu] for dgu in self.dgus]
        buses = [run.final.node_index[bus] for bus in self.buses]
        columns = np.hstack([samples.V[:, dgus], samples.bus_V[:, buses], samples.I[:, dgus]])
        return samples.t, columns
