"""One pass over a run that gathers all that a report shows, in bounded memory."""

from collections import Counter
from math import ceil

import numpy as np

from pnpgrid.lab.analysis.reading.envelope import Envelope, Final
from pnpgrid.lab.analysis.reading.record import Record, Stretch
from pnpgrid.lab.analysis.reading.waveforms import waveforms_of
from pnpgrid.lab.inputs.values.band import BAND
from pnpgrid.plant.grid.condition import Condition
from pnpgrid.plant.grid.margins import LoadMargin, load_margin
from pnpgrid.plant.recording import trace
from pnpgrid.plant.recording.trace import Rows

from .extremes import Extremes
from .guarantee import Control, Guarantee
from .loading import Loading
from .lyapunov import Lyapunov
from .outline import Outline, add_envelope
from .phase_watch import PhaseWatch
from .phases import Ending, Phase, phases
from .sharing import SHARING_COLUMNS, SharingWatch
from .sources import Sources, source_curves
from .transients import Transients

LAG_EDGES = np.concatenate([[0.0], np.logspace(-5, 2, 57), [np.inf]])  # s: the bins of `lags`

MOST_EARLIER_PHASES = 40
_OUTLINE_NUMBERS = 400_000  # bins times entries of the state, so a larger grid gets fewer bins
_LEAST_BINS, _MOST_BINS = 100, 2000


class Statistics:
    """The measures of a run. Making this object reads the whole trace once.

    `band` is the share of its reference within which a voltage counts as settled.
    """

    def __init__(self, record: Record, band: float = BAND) -> None:
        self.record = record
        self.band = band
        # The places in `record.signals` of the signals that the controllers themselves record.
        self.own_signals = [
            k for k, signal in enumerate(record.signals) if signal.kind == trace.OWN
        ]
        self.outlines = self._empty_outlines()
        self.sharing = SharingWatch(record)
        self.transients = Transients(record, band, self.sharing)
        self.extremes = Extremes(record)
        self.guarantee = Guarantee(record)
        self.loading = Loading(record)
        self.sources = Sources(record)

        # The commands of each DGU. Ages are in ticks, and count only while the DGU has an agent.
        dgus = record.final.shape.dgus
        self.expected = np.zeros(dgus, int)  # how many commands were due
        self.late = np.zeros(dgus, int)  # how many of those did not come in time
        self.oldest = np.zeros(dgus, int)  # the greatest age that a command reached
        self.ages: Counter[int] = Counter()  # how often each age was reached, over all DGUs

        # How far the ticks of a real-time run began behind their deadlines.
        self.lags = np.zeros(len(LAG_EDGES) - 1, int)  # a histogram
        self.overruns = 0  # ticks that began more than a period late
        self.worst_lag = 0.0  # s

        # The end of the run. A phase that begins at the very last tick has had no time to act, so
        # the phase before it counts as the last.
        self.last: Rows  # the last rows of the trace
        self.final: Final  # the last state and losses, without switching ripple
        self.last_phase: tuple[int, Phase]  # with its number
        self.endings: list[Ending]  # of the islands in the last phase
        self.control: Control  # at the end of the last phase
        self.final_control: Control  # at the very last tick
        self.final_endings: list[Ending]  # likewise
        # The first phases before the last that ended uncertified, each with the grid at its end.
        self.uncertified_phases: list[tuple[Phase, Condition]] = []
        self._load_margins: dict[object, LoadMargin | None] = {}  # of the latest phase's islands
        self._measure()

    def add_lyapunov(self) -> None:
        """Add the outline "lyapunov". It takes a pass of its own, since only the page shows it."""
        record, lyapunov = self.record, Lyapunov(self.record)
        outline = Outline(record.rows, 1, self.outlines["V"].ticks_in_bin)
        for stretch in record.all_stretches("plotting"):
            outline.add(stretch.rows.tick, lyapunov.along(stretch)[:, None])
        self.outlines["lyapunov"] = outline

    def _empty_outlines(self) -> dict[str, Outline]:
        ticks, shape = self.record.rows, self.record.final.shape
        bins = min(max(_OUTLINE_NUMBERS // shape.size, _LEAST_BINS), _MOST_BINS)
        columns = {
            "V": shape.dgus,
            "I": shape.dgus,
            "u": shape.dgus,
            "bus_V": shape.buses,
            "signals": len(self.own_signals),
            "line_I": shape.lines,
            "sharing": SHARING_COLUMNS,
            # These have a column for each DGU, if any DGU is not plain.
            **dict.fromkeys(
                ("power", "available", "soc"), shape.dgus if self.record.final.not_plain else 0
            ),
        }
        return {name: Outline(ticks, count, ceil(ticks / bins)) for name, count in columns.items()}

    def _measure(self) -> None:
        record, last_tick = self.record, self.record.rows - 1
        waveforms = waveforms_of(record)
        stretches = record.all_stretches("analysing")
        endings, load_margins = [], []  # of each phase
        for number, phase in enumerate(phases(record, self.band)):
            watch = PhaseWatch(record, phase, self.band)
            for stretch in stretches:  # each phase takes its stretches from the same iterator
                envelope = waveforms.envelope(stretch)
                watch.add(envelope)
                self.extremes.add(stretch, envelope, watch.final, last_phase=phase.end >= last_tick)
                self._add(stretch, envelope, number)
                if stretch.rows.end == phase.end:
                    control = self.guarantee.control(stretch)
                    endings.append(watch.endings(control))
                    load_margins.append(self._load_margin(control))
                    self._note_if_uncertified(phase, control.condition)
                    break
            if number == 0 or phase.start < last_tick:
                self.last_phase, self.endings, self.control = (number, phase), endings[-1], control
        self.final_control, self.final_endings = control, endings[-1]
        next(stretches, None)  # exhausting the iterator closes its progress bar
        self.final = waveforms.final
        self.transients.finish(endings, load_margins)

    def _note_if_uncertified(self, phase: Phase, condition: Condition) -> None:
        is_certified = len(condition.certified) == len(condition.network.dgus)
        is_earlier = phase.end < self.record.rows - 1
        if is_earlier and not is_certified and len(self.uncertified_phases) < MOST_EARLIER_PHASES:
            self.uncertified_phases.append((phase, condition))

    def _load_margin(self, control: Control) -> float | None:
        """Return the least load margin of the islands. One that has not changed is not redone."""
        known, self._load_margins = self._load_margins, {}
        for island in control.condition.network.islands:
            if any(load.draws_power for load in island.loads):
                key = island, tuple(control.certificates.get(dgu) for dgu in island.dgu_index)
                self._load_margins[key] = known.get(key) or load_margin(
                    island, control.certificates
                )
        return min(
            (margin.factor for margin in self._load_margins.values() if margin), default=None
        )

    def _add(self, stretch: Stretch, envelope: Envelope, phase_number: int) -> None:
        rows = self.last = stretch.rows
        self.transients.add(stretch, envelope, phase_number)
        self.guarantee.add(stretch, envelope)
        self.loading.add(envelope)
        self.sources.add(stretch, envelope)
        if stretch.network.not_plain:
            self._outline_sources(stretch)
        add_envelope(self.outlines, rows.tick, envelope)
        if recorded := [k for k in self.own_signals if k < len(rows.signals)]:
            self.outlines["signals"].add(rows.tick, rows.signal_values[:, recorded])
        self.outlines["sharing"].add(rows.tick, self.sharing.add(stretch, envelope, phase_number))
        self._count_commands(rows)
        if self.record.manifest["clock"] == "realtime":
            self._count_lags(rows)

    def _outline_sources(self, stretch: Stretch) -> None:
        for name, values in source_curves(stretch).items():
            self.outlines[name].add(stretch.rows.tick, values)

    def _count_commands(self, rows: Rows) -> None:
        flags, present = rows.column("flags").astype(int), slice(rows.shape.dgus)
        expected = (flags & trace.EXPECTED) > 0
        self.expected[present] += expected.sum(axis=0)
        self.late[present] += ((flags & trace.LATE) > 0).sum(axis=0)
        # The age that each command reaches by the next tick. "source" is its measurement's tick.
        age = np.arange(rows.tick, rows.end)[:, None] + 1 - rows.column("source").astype(int)
        age_with_agent = np.where(expected, age, 0)
        self.oldest[present] = np.maximum(self.oldest[present], age_with_agent.max(axis=0))
        values, counts = np.unique(age[expected], return_counts=True)
        self.ages.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))

    def _count_lags(self, rows: Rows) -> None:
        wall_period = self.record.period / self.record.manifest["speed"]
        lag = np.maximum(rows.wall - np.arange(rows.tick, rows.end) * wall_period, 0.0)
        self.lags += np.histogram(lag, LAG_EDGES)[0]
        self.overruns += int((lag > wall_period).sum())
        self.worst_lag = max(self.worst_lag, float(lag.max()))
