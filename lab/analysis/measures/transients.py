"""The figures of the window after each event. docs/analysis.md defines them.

A *span* lasts from one listed event to the next. An event's *window* lasts to the end of its phase,
so it consists of several spans if events that are not electrical follow.
"""

from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pnpgrid.lab.analysis.reading.envelope import Envelope
from pnpgrid.lab.analysis.reading.record import Record, Stretch
from pnpgrid.plant.grid.events import Event, Trip, Unplug
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array

from .outcome import TRIPPED, worst
from .phases import Ending, dwell
from .results import DguResponse, Response
from .sharing import SharingWatch


class _Maxima(NamedTuple):
    """The greatest values over some ticks. Each array has an entry for each DGU."""

    V: Array
    minus_V: Array  # so this is minus the lowest voltage
    above_vref: Array  # V - Vref
    below_vref: Array  # Vref - V
    current: Array  # |I|
    in_band_from: Array  # the tick after the last one in which V was outside its band, or 0

    def merged(self, later: "_Maxima") -> "_Maxima":
        """Return the maxima of both together, without the DGUs that only `later` has."""
        return _Maxima(*np.maximum(self, np.array(later)[:, : len(self.V)]))


@dataclass
class _Span:
    """The ticks from `start` up to `end`: one span, or a window of several."""

    start: int
    end: int
    network: Network  # at the start
    phase: int  # its number
    maxima: _Maxima
    first_V: Array  # of each DGU; no event moves it at once, so it is also that just before
    final_error: Array  # V - Vref of each DGU
    profile_steps: int

    def followed_by(self, later: "_Span") -> "_Span":
        """Return this span, extended to the end of a later one."""
        return replace(
            self,
            end=later.end,
            maxima=self.maxima.merged(later.maxima),
            final_error=later.final_error[: len(self.final_error)],
            profile_steps=self.profile_steps + later.profile_steps,
        )


class Transients:
    """Measures the response to each event. Call `add` for each stretch, and then `finish`."""

    def __init__(self, record: Record, band: float, sharing: SharingWatch) -> None:
        self._sharing = sharing
        self._record = record
        self._band = band
        self._spans: list[_Span] = []
        self._windows: list[_Span] = []  # from each span's start to the end of its phase
        self._stepped: _Span | None = None  # the first span, from a profile's first step in it
        self._endings: list[list[Ending]] = []  # of each phase
        self._load_margins: list[float | None] = []  # at the end of each phase
        self._previous_network = record.experiment.network

    def add(self, stretch: Stretch, envelope: Envelope, phase: int) -> None:
        """Take the next stretch, which belongs to the phase with this number."""
        network, rows, events = stretch
        vref = np.array([dgu.vref for dgu in network.dgus])
        span = _Span(
            start=rows.tick,
            end=rows.end,
            network=network,
            phase=phase,
            maxima=self._maxima(envelope, vref),
            first_V=rows.column("V")[0].copy(),
            final_error=rows.column("V")[-1] - vref,
            profile_steps=self._profile_steps(stretch),
        )
        if not self._spans:
            self._spans.append(span)
        elif any(event.by != "profile" for event in events):
            # The voltages at the event's tick are those at the end of the span before.
            before = self._spans[-1]
            references = [dgu.vref for dgu in before.network.dgus]
            before.final_error = rows.column("V")[0, : len(references)] - references
            self._spans.append(span)
        else:
            self._spans[-1] = self._spans[-1].followed_by(span)
            if len(self._spans) == 1 and (self._stepped or span.profile_steps):
                self._stepped = self._stepped.followed_by(span) if self._stepped else span

    def finish(self, endings: list[list[Ending]], load_margins: list[float | None]) -> None:
        """Join the spans into windows. Both arguments have an item for each phase."""
        self._endings, self._load_margins = endings, load_margins
        windows: list[_Span] = []  # the last first
        for span in reversed(self._spans):
            phase_goes_on = windows and windows[-1].phase == span.phase
            windows.append(span.followed_by(windows[-1]) if phase_goes_on else span)
        self._windows = windows[::-1]

    def after(self, event: Event | None, *, detailed: bool = True) -> Response:
        """Return the figures of an event's window, or with None those of the black start.

        Only a `detailed` response lists the figures of each DGU.
        """
        tick = event.tick if event else 0
        window = self._windows[bisect_left(self._windows, tick, key=lambda span: span.start)]
        return self._response(window, event, detailed=detailed)

    def from_first_profile_step(self) -> Response | None:
        """Return the figures from a profile's first step to the first event, if there is one."""
        return self._response(self._stepped, None, detailed=False) if self._stepped else None

    def _response(self, window: _Span, event: Event | None, *, detailed: bool) -> Response:
        record = self._record
        ids, maxima = list(window.network.dgu_index), window.maxima
        judged = _judged_dgus(event, window.network)
        deviations = np.maximum(maxima.above_vref, maxima.below_vref)
        changes = np.maximum(maxima.V - window.first_V, window.first_V + maxima.minus_V)
        settling_times = self._settling_times(window)
        judged_times = [time for j in judged if (time := settling_times[j]) is not None]
        settled = len(judged_times) == len(judged)
        endings = self._endings_of(window, {ids[j] for j in judged}, with_dead=event is None)
        sharing = self._sharing.of_window(window.phase, window.start)
        dgus = None
        if detailed:
            dgus = {
                dgu: DguResponse(
                    peak_deviation=float(deviations[j]),
                    peak_change=float(changes[j]),
                    settling_time=settling_times[j],
                    final_error=float(window.final_error[j]),
                )
                for j, dgu in enumerate(ids)
            }
        return Response(
            until=record.time(min(window.end, record.rows - 1)),
            outcome=TRIPPED if isinstance(event, Trip) else worst([e.outcome for e in endings]),
            rest_time=self._time_to_steady_state(window, endings),
            peak_deviation=float(deviations[judged].max()),
            worst_dgu=ids[judged[int(deviations[judged].argmax())]],
            peak_change=float(changes[judged].max()),
            load_margin=self._load_margins[window.phase],
            overshoot=max(0.0, float(maxima.above_vref[judged].max())),
            v_min=0.0 - float(maxima.minus_V[judged].max()),  # a plain minus could give -0.0
            v_max=float(maxima.V[judged].max()),
            peak_current=float(maxima.current[judged].max()),
            settled=settled,
            settling_time=max(judged_times) if settled else None,
            final_error=float(np.abs(window.final_error[judged]).max()),
            profile_steps=window.profile_steps,
            sharing_error=sharing.error,
            sharing_time=sharing.time,
            mean_voltage=sharing.mean_voltage,
            dgus=dgus,
        )

    def settled_at_end(self, phase: int) -> list[bool]:
        """Tell for each DGU whether it is settled at the end of the run.

        `phase` is the number of the last phase that has had time to act. A later phase can only
        be the run's last tick, which then counts as a part of that phase.
        """
        windows = [window for window in self._windows if window.phase >= phase]
        last_tick = next((window for window in windows if window.phase > phase), None)
        settled: list[bool] = []
        for window in windows:  # a newcomer is judged from the span in which it appears
            if len(window.final_error) > len(settled):
                whole = window
                if last_tick and window.phase == phase:
                    whole = window.followed_by(last_tick)
                new_times = self._settling_times(whole)[len(settled) :]
                settled += [time is not None for time in new_times]
        return settled

    def _maxima(self, envelope: Envelope, vref: Array) -> _Maxima:
        rows, shape = envelope.rows, envelope.rows.shape
        low, high = envelope.low[:, shape.V], envelope.high[:, shape.V]
        lowest, highest = low.min(axis=0), high.max(axis=0)
        outside = np.maximum(high - vref, vref - low) > self._band * vref
        after_last_outside = rows.end - outside[::-1].argmax(axis=0)
        return _Maxima(
            V=highest,
            minus_V=-lowest,
            above_vref=highest - vref,
            below_vref=vref - lowest,
            current=np.maximum(envelope.high[:, shape.I], -envelope.low[:, shape.I]).max(axis=0),
            in_band_from=np.where(outside.any(axis=0), after_last_outside, 0),
        )

    def _profile_steps(self, stretch: Stretch) -> int:
        """Count the steps of load profiles at the start of a stretch.

        A profile's rows that share a tick are one step, or none if they undo each other.
        """
        rows_of_node = Counter(e.node or "" for e in stretch.events if e.by == "profile")
        before, self._previous_network = self._previous_network, stretch.network
        return sum(
            1
            for node, count in rows_of_node.items()
            if count == 1 or before.node(node) != stretch.network.node(node)
        )

    def _endings_of(self, window: _Span, dgus: set[str], *, with_dead: bool) -> list[Ending]:
        """Return how the islands of these DGUs ended a window, and perhaps the dead nodes too."""
        return [
            ending
            for ending in self._endings[window.phase]
            if dgus.intersection(ending.dgus) or (with_dead and not ending.dgus)
        ]

    def _time_to_steady_state(self, window: _Span, endings: list[Ending]) -> float | None:
        ticks = [ending.steady_from for ending in endings if ending.steady_from is not None]
        if len(ticks) < len(endings):
            return None
        return self._record.time(max(0, max(ticks) - window.start))

    def _settling_times(self, window: _Span) -> list[float | None]:
        """Return each DGU's settling time in s, or None for a DGU that has not settled."""
        record = self._record
        least = dwell(window.end - window.start, record.period)
        times: list[float | None] = []
        for tick in np.maximum(window.maxima.in_band_from, window.start).astype(int).tolist():
            settled = (window.end - tick) * record.period >= least
            times.append(record.time(tick - window.start) if settled else None)
        return times


def _judged_dgus(event: Event | None, network: Network) -> list[int]:
    """Return the indices of the DGUs whose worst figures are those of an event.

    They are the plugged DGUs and the DGU that the event names. A DGU that has just left counts
    only if no DGU is plugged. If that leaves none, or for the black start, all DGUs count.
    """
    every_dgu = list(range(len(network.dgus)))
    if event is None:
        return every_dgu
    judged = [j for j, dgu in enumerate(network.dgus) if dgu.plugged]
    named = network.dgu_index.get(event.node or "")
    if named is not None and not (judged and isinstance(event, Unplug)):
        judged.append(named)
    return judged or every_dgu
