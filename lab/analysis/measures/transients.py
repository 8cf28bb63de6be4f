"""The figures of the window after each event. docs/analysis.md defines them."""

from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, replace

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


@dataclass
class _Span:
    """From one event to the next. The arrays have an entry for each DGU."""

    start: int
    end: int
    network: Network
    phase: int
    highs: Array  # a row for each of: V, -V, V - Vref, Vref - V, |I|, and the last tick off band
    error: Array
    profile_steps: int = 0

    def followed_by(self, later: "_Span") -> "_Span":
        count, steps = len(self.error), self.profile_steps + later.profile_steps
        highs, error = np.maximum(self.highs, later.highs[:, :count]), later.error[:count]
        return replace(self, end=later.end, highs=highs, error=error, profile_steps=steps)


class Transients:
    def __init__(self, record: Record, band: float, sharing: SharingWatch) -> None:
        self._sharing = sharing
        self._record = record
        self._band = band
        self._spans: list[_Span] = []
        self._windows: list[_Span] = []  # from each span's start to the end of its phase
        self._endings: list[list[Ending]] = []
        self._loads = record.experiment.network  # before the stretch in hand

    def add(self, stretch: Stretch, envelope: Envelope, phase: int) -> None:
        network, rows, all_events = stretch
        vref, shape = np.array([dgu.vref for dgu in network.dgus]), rows.shape
        events = [event for event in all_events if event.by != "profile"]
        if events and self._spans:  # the voltages here are those at the end of the span before
            before = self._spans[-1]
            references = [dgu.vref for dgu in before.network.dgus]
            before.error = rows.column("V")[0, : len(references)] - references
        if events or not self._spans:
            none = np.full((6, len(vref)), -np.inf)
            self._spans.append(_Span(rows.tick, rows.end, network, phase, none, vref))
        low, high = envelope.low[:, shape.V], envelope.high[:, shape.V]
        outside = np.maximum(high - vref, vref - low) > self._band * vref
        top, bottom = high.max(axis=0), low.min(axis=0)
        current = np.maximum(envelope.high[:, shape.I], -envelope.low[:, shape.I]).max(axis=0)
        off_band = np.where(outside.any(axis=0), rows.end - outside[::-1].argmax(axis=0), 0)
        span = self._spans[-1]
        span.highs = np.maximum(
            span.highs, [top, -bottom, top - vref, vref - bottom, current, off_band]
        )
        span.end, span.error = rows.end, rows.column("V")[-1] - vref
        span.profile_steps += self._steps_taken(stretch)

    def _steps_taken(self, stretch: Stretch) -> int:
        """Rows that share a tick are one step, or none if they undo each other."""
        rows = Counter(event.node or "" for event in stretch.events if event.by == "profile")
        before, self._loads = self._loads, stretch.network
        return sum(
            count == 1 or before.node(node).load != stretch.network.node(node).load
            for node, count in rows.items()
        )

    def finish(self, endings: list[list[Ending]]) -> None:
        """`endings` has those of each phase."""
        self._endings, windows = endings, list[_Span]()
        for span in reversed(self._spans):
            goes_on = windows and windows[-1].phase == span.phase
            windows.append(span.followed_by(windows[-1]) if goes_on else span)
        self._windows = windows[::-1]

    def after(self, event: Event | None, *, detailed: bool = True) -> Response:
        """The figures for an event, or with None for the black start."""
        tick, record = event.tick if event else 0, self._record
        window = self._windows[bisect_left(self._windows, tick, key=lambda span: span.start)]
        ids, at = list(window.network.dgu_index), _judged(event, window.network)
        top, minus_bottom, above, below, current, _ = window.highs
        peak, times = np.maximum(above, below), self._settling_times(window)
        judged_times = [time for j in at if (time := times[j]) is not None]
        settled, judged = len(judged_times) == len(at), {ids[j] for j in at}
        endings = [
            ending
            for ending in self._endings[window.phase]
            if not judged.isdisjoint(ending.dgus) or not (event or ending.dgus)  # or is dead
        ]
        rest_ticks = [ending.rest_tick for ending in endings if ending.rest_tick is not None]
        rested = len(rest_ticks) == len(endings)
        each = zip(ids, peak.tolist(), times, window.error.tolist(), strict=True)
        return Response(
            until=record.time(min(window.end, record.rows - 1)),
            outcome=TRIPPED if isinstance(event, Trip) else worst([e.outcome for e in endings]),
            rest_time=record.time(max(0, max(rest_ticks) - window.start)) if rested else None,
            peak_deviation=float(peak[at].max()),
            worst_dgu=ids[at[int(peak[at].argmax())]],
            overshoot=max(0.0, float(above[at].max())),
            v_min=0.0 - float(minus_bottom[at].max()),
            v_max=float(top[at].max()),
            peak_current=float(current[at].max()),
            settled=settled,
            settling_time=max(judged_times) if settled else None,
            final_error=float(np.abs(window.error[at]).max()),
            profile_steps=window.profile_steps,
            **self._sharing.of_window(window.phase, window.start),
            dgus={
                dgu: DguResponse(peak_deviation=deviation, settling_time=time, final_error=error)
                for dgu, deviation, time, error in each
            }
            if detailed
            else None,
        )

    def settled_at_end(self, phase: int) -> list[bool]:
        """For each DGU, whether it is settled from the last phase that has had time to act."""
        windows = [window for window in self._windows if window.phase >= phase]
        last = next((window for window in windows if window.phase > phase), None)
        settled: list[bool] = []
        for window in windows:  # a newcomer is judged from the span in which it appears
            if len(window.error) > len(settled):
                whole = window.followed_by(last) if last and window.phase == phase else window
                settled += [
                    time is not None for time in self._settling_times(whole)[len(settled) :]
                ]
        return settled

    def _settling_times(self, window: _Span) -> list[float | None]:
        record, least = self._record, dwell(window.end - window.start, self._record.period)
        return [
            record.time(inside - window.start)
            if (window.end - inside) * record.period >= least
            else None
            for inside in np.maximum(window.highs[-1], window.start).astype(int).tolist()
        ]


def _judged(event: Event | None, network: Network) -> list[int]:
    """The plugged DGUs and the one that the event names, except one that has just left."""
    at = [j for j, dgu in enumerate(network.dgus) if event is None or dgu.plugged]
    named = network.dgu_index.get(event.node or "") if event else None
    if named is not None and not (at and isinstance(event, Unplug)):
        at.append(named)
    return at or list(range(len(network.dgus)))
