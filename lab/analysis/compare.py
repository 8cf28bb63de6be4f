"""The differences between two runs."""

from collections import Counter
from typing import Any

import numpy as np

from .record import Record
from .results import ComparedFigure, Comparison, Difference, Report
from .waveform import gather, resample

_WINDOW = 2**18  # numbers compared at a time


def _voltage_differences(a: Record, b: Record, common: list[str]) -> dict[str, Difference]:
    """At the ticks of the run with the longer period, over the time that both runs cover."""
    coarse, fine = (a, b) if a.period >= b.period else (b, a)
    ticks = min(coarse.rows, int((fine.rows - 1) * fine.period / coarse.period + 1e-6) + 1)
    columns = [[run.final.dgu_index[dgu] for dgu in common] for run in (coarse, fine)]
    largest, squares, counts = np.zeros((3, len(common)))
    size = max(1, _WINDOW // len(coarse.final.nodes))
    for start in range(0, ticks, size):
        first = gather(resample(coarse, None, start, min(start + size, ticks)))
        span = [int(t / fine.period + 1e-6) for t in first.t[[0, -1]]]
        second = gather(resample(fine, coarse.period, span[0], span[1] + 1))
        at = np.searchsorted(second.t, first.t - 1e-10)
        gap = first.V[:, columns[0]] - second.V[at][:, columns[1]]
        largest = np.fmax(largest, np.fmax.reduce(np.abs(gap), axis=0))
        squares += np.nansum(gap**2, axis=0)
        counts += np.isfinite(gap).sum(axis=0)
    rms = np.sqrt(squares / np.maximum(counts, 1))
    return {
        dgu: Difference(float(largest[j]), float(rms[j]))
        for j, dgu in enumerate(common)
        if counts[j]
    }


def _figures(report: Report) -> dict[str, Any]:
    """The figures worth comparing, under names that match from one run to another."""
    dgus = report.dgus.values()
    figures: dict[str, Any] = {
        "complete": report.complete,
        "clock": report.timing.clock,
        "model": report.model,
        "period (s)": report.period,
        "duration (s)": report.duration,
        "late commands (share)": report.timing.late_fraction,
        "overruns": report.timing.overruns,
        "uncertified time, worst DGU (s)": max(dgu.uncertified_time for dgu in dgus),
        "final error, worst DGU (V)": max(abs(dgu.final_error) for dgu in dgus),
        "trips": len(report.trips),
    }
    seen = Counter[str]()
    for event in report.events:
        name = f"{event.do} {event.dgu or '–'.join(event.between or ())}"
        seen[name] += 1
        name += f" #{seen[name]}" * (seen[name] > 1)
        figures[f"{name}: at (s)"] = event.at
        figures[f"{name}: peak deviation (V)"] = event.peak_deviation
        settling = event.settling_time if event.settled else "not settled"
        figures[f"{name}: settling time (s)"] = settling
    for name, bus in report.buses.items():
        figures[f"bus {name}: final voltage (V)"] = bus.final_voltage
    for name, dgu in report.dgus.items():
        for label, gain in zip(("k1", "k2", "k3"), dgu.gains or (), strict=False):
            figures[f"DGU {name}: {label}"] = gain
    return figures


def compare(records: tuple[Record, Record], reports: tuple[Report, Report]) -> Comparison:
    a, b = map(_figures, reports)
    common = [dgu for dgu in records[0].final.dgu_index if dgu in records[1].final.dgu_index]

    def difference(name: str) -> float | None:
        numbers = all(type(figures.get(name)) in (int, float) for figures in (a, b))
        return b[name] - a[name] if numbers else None

    return Comparison(
        runs=[str(record.folder) for record in records],
        voltage_differences=_voltage_differences(*records, common) if common else {},
        figures=[ComparedFigure(key, a.get(key), b.get(key), difference(key)) for key in a | b],
    )
