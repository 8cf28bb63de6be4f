"""Peak deviation, settling time and final error after each event. docs/analysis.md defines them."""

from bisect import bisect_left
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...plant.grid.events import Event, NodeEvent, Unplug
from ...plant.grid.network import Network
from ...plant.grid.state import Array
from .record import Record, Stretch

BAND = 0.001  # of the reference
DWELL = 0.05  # s: the least time in the band that counts as settled


@dataclass
class _Span:
    """From one event to the next. The arrays have an entry for each DGU."""

    start: int
    end: int
    network: Network
    closes_window: bool  # it starts with an electrical event
    peak: Array
    outside_until: Array  # the tick at which it last came into the band; 0 if it never left
    error: Array
    profile_steps: int = 0


class Transients:
    def __init__(self, record: Record) -> None:
        self._record = record
        self._spans: list[_Span] = []

    def add(self, stretch: Stretch, low: Array, high: Array) -> None:
        network, rows, events = stretch
        vref = np.array([dgu.vref for dgu in network.dgus])
        events = [event for event in events if event.by != "profile"]
        if events and self._spans:  # the voltages here are those at the end of the span before
            before = self._spans[-1]
            references = [dgu.vref for dgu in before.network.dgus]
            before.error = rows.column("V")[0, : len(references)] - references
        if events or not self._spans:
            electrical = any(event.electrical for event in events)
            zeros = np.zeros((3, len(vref)))
            self._spans.append(_Span(rows.tick, rows.end, network, electrical, *zeros))
        span = self._spans[-1]
        span.profile_steps += len(stretch.events) - len(events)
        deviation = np.maximum(high - vref, vref - low)
        outside = deviation > BAND * vref
        span.end, span.error = rows.end, rows.column("V")[-1] - vref
        span.peak = np.maximum(span.peak, deviation.max(axis=0))
        last = rows.end - outside[::-1].argmax(axis=0)
        span.outside_until = np.where(outside.any(axis=0), last, span.outside_until)

    def after(self, event: Event | None) -> dict[str, Any]:
        """The figures for an event, or with None for the black start."""
        spans = self._spans
        first = last = bisect_left(spans, event.tick if event else 0, key=lambda span: span.start)
        while last + 1 < len(spans) and not spans[last + 1].closes_window:
            last += 1
        window = spans[first : last + 1]
        network = window[0].network
        each = {dgu.id: self._of_dgu(j, window) for j, dgu in enumerate(network.dgus)}
        judged = [dgu.id for dgu in network.dgus if event is None or dgu.plugged]
        named = isinstance(event, NodeEvent) and event.dgu
        if named and named in each and not (judged and isinstance(event, Unplug)):
            judged.append(named)
        figures = [each[dgu] for dgu in judged or each]
        times = [figure["settling_time"] for figure in figures]
        return {
            "until": self._record.time(min(window[-1].end, self._record.rows - 1)),
            "peak_deviation": max(figure["peak_deviation"] for figure in figures),
            "worst_dgu": max(judged or each, key=lambda dgu: each[dgu]["peak_deviation"]),
            "settled": None not in times,
            "settling_time": None if None in times else max(times),
            "final_error": max(abs(figure["final_error"]) for figure in figures),
            "profile_steps": sum(span.profile_steps for span in window),
            "dgus": each,
        }

    def settled_at_end(self) -> list[bool]:
        """For each DGU, whether it ends the run settled."""
        spans = self._spans
        last_tick = self._record.rows - 1  # an event there has had no time to act
        first = max(
            i for i, s in enumerate(spans) if i == 0 or (s.closes_window and s.start < last_tick)
        )
        return [
            self._of_dgu(j, [s for s in spans[first:] if j < len(s.peak)])["settling_time"]
            is not None
            for j in range(len(spans[-1].peak))
        ]

    def _of_dgu(self, j: int, window: list[_Span]) -> dict[str, Any]:
        start, end, period = window[0].start, window[-1].end, self._record.period
        inside_from = max(start, *(int(span.outside_until[j]) for span in window))
        # A waveform that is only passing through the band when the window ends has not settled.
        dwell = min(max(0.1 * (end - start) * period, DWELL), 1.0)
        settled = (end - inside_from) * period >= dwell
        return {
            "peak_deviation": max(float(span.peak[j]) for span in window),
            "settling_time": self._record.time(inside_from - start) if settled else None,
            "final_error": float(window[-1].error[j]),
        }
