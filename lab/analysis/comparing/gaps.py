"""How far the waveforms of two runs lie apart."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.reading.resampling import gather, resample
from pnpgrid.lab.analysis.reading.waveforms import waveforms_of
from pnpgrid.lab.output.progress import tracked
from pnpgrid.plant.grid.state import Array

_WINDOW = 2**20  # numbers compared at a time
_MOST_CLOSE_LOOKS = 200  # ticks with an event, for each run


@dataclass(frozen=True)
class Difference:
    largest: float
    rms: float


class Gaps:
    """Between the waveforms of two runs, over the time that both cover and between ticks too."""

    def __init__(self, a: Record, b: Record) -> None:
        ticks_only = [run for run in (a, b) if not waveforms_of(run).known_between_ticks]
        self._between_ticks = not ticks_only
        # The gaps are taken at the times of the first of `_runs`. That must be the run of which
        # least is known, or else its samples would be interpolated.
        coarsest = max(ticks_only, key=lambda run: run.period, default=a)
        self._runs = (a, b) if coarsest is a else (b, a)
        self.dgus = [dgu for dgu in a.final.dgu_index if dgu in b.final.dgu_index]
        in_both = {bus.id for bus in b.final.buses}
        self.buses = [bus.id for bus in a.final.buses if bus.id in in_both]
        self._end = min(run.time(run.rows - 1) for run in self._runs)
        columns = 2 * len(self.dgus) + len(self.buses)
        self._largest, self._squares, self._counts = np.zeros((3, columns))
        if columns:
            self._measure()

    def differences(self) -> list[dict[str, Difference]]:
        """Of the DGUs' voltages, the buses' voltages and the DGUs' currents."""
        rms = np.sqrt(self._squares / np.maximum(self._counts, 1))
        found = zip(self._largest.tolist(), rms.tolist(), self._counts, strict=True)
        return [
            {name: Difference(*gap[:2]) for name, gap in zip(names, found, strict=False) if gap[2]}
            for names in (self.dgus, self.buses, self.dgus)
        ]

    def _measure(self) -> None:
        runs = self._runs
        step = min(
            run.period / waveforms_of(run).points_in_tick(network)
            for run in runs
            for network in (run.experiment.network, run.final)
        )
        longest = max(run.period for run in runs)
        size = max(run.final.shape.size for run in runs)
        length = longest * max(1, int(_WINDOW / size * step / longest))
        starts = np.arange(0.0, self._end or length, length).tolist()
        for start in tracked(starts, len(starts), "comparing"):
            gap = self._compare(start, start + length, step)
            self._squares += np.nansum(gap**2, axis=0)
            self._counts += np.isfinite(gap).sum(axis=0)
        if not self._between_ticks:
            return
        for run in runs:
            events = [event for event in run.listed_events if event.electrical]
            for event in events[:_MOST_CLOSE_LOOKS]:
                finer = run.period / waveforms_of(run).points_in_tick(run.final, [event])
                if finer < step and run.time(event.tick) < self._end:
                    self._compare(run.time(event.tick), run.time(event.tick + 1), finer)

    def _compare(self, start: float, stop: float, step: float) -> Array:
        (t, first), (other_t, second) = (self._waveform(r, start, stop, step) for r in self._runs)
        keep = (t > start - 1e-11) & (t < min(stop - 1e-11, self._end + 1e-11))
        if len(t) != len(other_t) or not np.array_equal(t, other_t):  # their periods differ
            second = np.column_stack([np.interp(t, other_t, column) for column in second.T])
        gap: Array = (first - second)[keep]
        self._largest = np.fmax(self._largest, np.fmax.reduce(np.abs(gap), axis=0, initial=0.0))
        return gap

    def _waveform(self, run: Record, start: float, stop: float, step: float) -> tuple[Array, Array]:
        first, last = int(start / run.period + 1e-6), ceil(stop / run.period - 1e-6)
        points = ceil(run.period / step - 1e-6) if waveforms_of(run).known_between_ticks else 1
        x = gather(resample(run, run.period / points, min(first, run.rows - 1), last + 1))
        dgus = [run.final.dgu_index[dgu] for dgu in self.dgus]
        buses = [run.final.node_index[bus] for bus in self.buses]
        return x.t, np.hstack([x.V[:, dgus], x.bus_V[:, buses], x.I[:, dgus]])
