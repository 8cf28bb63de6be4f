"""One pass over a run that gathers all that a report shows, in bounded memory."""

from collections import Counter
from math import ceil

import numpy as np

from pnpgrid.lab.analysis.reading.envelope import Envelope
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.reading.waveforms import waveforms_of
from pnpgrid.lab.inputs.values.band import BAND
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.recording import trace
from pnpgrid.plant.recording.trace import Rows

from .extremes import Extremes
from .guarantee import Guarantee
from .loading import Loading
from .lyapunov import Lyapunov
from .phases import Control, Ending, Phase, PhaseWatch, phases
from .sharing import SharingWatch
from .transients import Transients

LAG_EDGES = np.concatenate([[0.0], np.logspace(-5, 2, 57), [np.inf]])  # s
_OF_STATE = ("V", "I", "bus_V", "line_I")


class Outline:
    """The lowest and highest value of each column in each of a fixed number of time bins."""

    def __init__(self, rows: int, columns: int, ticks_in_bin: int) -> None:
        self.ticks_in_bin = ticks_in_bin
        self.low, self.high = np.full((2, ceil(rows / ticks_in_bin), columns), np.nan)

    def add(self, tick: int, low: Array, high: Array | None = None) -> None:
        bins, starts = np.unique(
            (tick + np.arange(len(low))) // self.ticks_in_bin, return_index=True
        )
        at = (slice(bins[0], bins[-1] + 1), slice(low.shape[1]))
        self.low[at] = np.fmin(self.low[at], np.fmin.reduceat(low, starts))
        self.high[at] = np.fmax(
            self.high[at], np.fmax.reduceat(low if high is None else high, starts)
        )

    def in_turn(self) -> Array:
        """A curve that visits each bin's lowest and highest value, so that no peak is lost."""
        return np.stack([self.low, self.high], axis=1).reshape(2 * len(self.low), self.low.shape[1])


class Statistics:
    def __init__(self, record: Record, band: float = BAND) -> None:
        self.record = record
        self.band = band
        shape = record.final.shape
        ticks_in_bin = ceil(record.rows / min(max(400_000 // shape.size, 100), 2000))
        widths = {"V": shape.dgus, "I": shape.dgus, "u": shape.dgus, "bus_V": shape.buses}
        self.own_signals = [
            k for k, signal in enumerate(record.signals) if signal.kind == trace.OWN
        ]
        widths["signals"] = len(self.own_signals)
        self.outlines = {
            name: Outline(record.rows, width, ticks_in_bin)
            for name, width in {
                **widths,
                "line_I": shape.lines,
                "sharing": 3,
            }.items()
        }
        self.sharing = SharingWatch(record)
        self.transients = Transients(record, band, self.sharing)
        self.extremes = Extremes(record)
        self.guarantee = Guarantee(record)
        self.loading = Loading(record)
        self.expected, self.late, self.oldest, self.final_age = np.zeros(
            (4, shape.dgus), int
        )  # in ticks
        self.ages: Counter[int] = Counter()  # that commands reached, in ticks, while agents ran
        self.lags = np.zeros(len(LAG_EDGES) - 1, int)  # of ticks behind their deadline
        self.overruns, self.worst_lag = 0, 0.0
        self.last: Rows
        # The run ends as its last phase does, unless that begins at the very last tick.
        self.last_phase: tuple[int, Phase]
        self.endings: list[Ending]
        self.control: Control
        self._follow()

    def _follow(self) -> None:
        record, endings = self.record, []
        waveforms = waveforms_of(record)
        stretches = record.all_stretches("analysing")
        for number, phase in enumerate(phases(record)):
            watch, last = PhaseWatch(record, phase, self.band), phase.end >= record.rows - 1
            for stretch in stretches:
                rows = self.last = stretch.rows
                envelope = waveforms.envelope(stretch)
                watch.add(envelope)
                self.transients.add(stretch, envelope, number)
                self.extremes.add(stretch, envelope, watch.final, last_phase=last)
                self.guarantee.add(stretch, envelope)
                self.loading.add(stretch.network, envelope)
                self._outline(envelope)
                self.outlines["sharing"].add(rows.tick, self.sharing.add(stretch, number))
                self._count_commands(rows)
                if record.manifest["clock"] == "realtime":
                    self._count_lags(rows)
                if rows.end == phase.end:
                    control = self.guarantee.control(stretch)
                    endings.append(watch.endings(control))
                    break
            if number == 0 or phase.start < record.rows - 1:
                self.last_phase, self.endings = (number, phase), endings[-1]
                self.control = control
        next(stretches, None)  # which ends its bar
        self.transients.finish(endings)

    def add_lyapunov(self) -> None:
        """It takes a pass of its own, since only the page shows it."""
        record, lyapunov = self.record, Lyapunov(self.record)
        outline = self.outlines["lyapunov"] = Outline(
            record.rows, 1, self.outlines["V"].ticks_in_bin
        )
        for stretch in record.all_stretches("plotting"):
            outline.add(stretch.rows.tick, lyapunov.along(stretch)[:, None])

    def _outline(self, envelope: Envelope) -> None:
        rows = envelope.rows
        for name in _OF_STATE:
            part = getattr(rows.shape, name)
            self.outlines[name].add(rows.tick, envelope.low[:, part], envelope.high[:, part])
        self.outlines["u"].add(rows.tick, rows.column("u"))
        if own := [k for k in self.own_signals if k < len(rows.signals)]:
            self.outlines["signals"].add(rows.tick, rows.signal_values[:, own])

    def _count_commands(self, rows: Rows) -> None:
        flags, n = rows.column("flags").astype(int), rows.shape.dgus
        expected = (flags & trace.EXPECTED) > 0
        self.expected[:n] += expected.sum(axis=0)
        self.late[:n] += ((flags & trace.LATE) > 0).sum(axis=0)
        age = np.arange(rows.tick, rows.end)[:, None] + 1 - rows.column("source").astype(int)
        self.oldest[:n] = np.maximum(self.oldest[:n], (age * expected).max(axis=0))
        self.final_age[:n] = age[-1] * expected[-1]
        values, counts = np.unique(age[expected], return_counts=True)
        self.ages.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))

    def _count_lags(self, rows: Rows) -> None:
        interval = self.record.period / self.record.manifest["speed"]
        lag = np.maximum(rows.wall - np.arange(rows.tick, rows.end) * interval, 0.0)
        self.lags += np.histogram(lag, LAG_EDGES)[0]
        self.overruns += int((lag > interval).sum())
        self.worst_lag = max(self.worst_lag, float(lag.max()))
