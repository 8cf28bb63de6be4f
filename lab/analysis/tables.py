"""The report's tables as rows of text, the first being the header, for terminal and page alike."""

from collections.abc import Sequence
from typing import Any

from ...plant.grid.events import Unplug
from .results import Comparison, EventResult, Report, Response

TextTable = Sequence[Sequence[str]]


def volts(value: float) -> str:
    return f"{value:.3g} V" if abs(value) >= 0.1 else f"{value * 1e3:z.2f} mV"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def timing_sentence(report: Report) -> str:
    timing = report.timing
    clock = {"lockstep": "in lockstep", "offline": "offline"}.get(timing.clock, "in real time")
    if timing.clock == "realtime" and not timing.real_time:
        clock = f"paced at {timing.speed:g}× real time"
        clock += f" with {counted(timing.overruns, 'overrun')}" * bool(timing.overruns)
    between = report.agent_to_agent_messages
    return (
        f"{report.duration:g} s ({counted(timing.ticks, 'tick')}) {clock}, taking "
        f"{timing.wall_time:.2f} s. {timing.late_fraction:.2%} of commands were late. "
        f"Messages between agents: {'not counted' if between is None else between}."
    )


def _described(event: Response) -> str:
    """With what its figures leave out, as a leaving DGU's own swing, or take in besides."""
    text = event.text if isinstance(event, EventResult) else "black start"
    if isinstance(event, EventResult) and event.do == Unplug.do and event.dgus and event.dgu:
        text += f" (itself {volts(event.dgus[event.dgu].peak_deviation)})"
    if event.profile_steps:
        text += f", and {counted(event.profile_steps, 'profile step')}"
    return text


def event_rows(report: Report) -> TextTable:
    events = [(0.0, report.black_start), *((event.at, event) for event in report.events)]
    return [("at", "event", "peak deviation", "at DGU", "settling time", "final error")] + [
        (
            f"{at:g} s",
            _described(event),
            volts(event.peak_deviation),
            event.worst_dgu,
            f"{event.settling_time:.4g} s" if event.settled else "not settled",
            volts(event.final_error),
        )
        for at, event in events
    ]


def dgu_rows(report: Report) -> TextTable:
    header = (
        "DGU",
        "final V",
        "error",
        "gains k1, k2, k3",
        "designs",
        "certificate",
        "uncertified",
    )
    return [header] + [
        (
            name,
            f"{dgu.final_voltage:.3f} V",
            volts(dgu.final_error),
            ", ".join(f"{k:.4g}" for k in dgu.gains) if dgu.gains else dgu.method or "",
            str(dgu.designs),
            f"up to {dgu.max_age * 1e3:.4g} ms" if dgu.certified and dgu.max_age else "none",
            f"{dgu.uncertified_time:g} s",
        )
        for name, dgu in report.dgus.items()
    ]


def comparison_rows(comparison: Comparison) -> TextTable:
    def cell(value: Any) -> str:
        return "" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)

    return [("", "A", "B", "B - A")] + [
        (row.name, cell(row.a), cell(row.b), cell(row.difference))
        for row in comparison.figures
        if not (row.name.startswith("DGU") and row.a == row.b)
    ]


def difference_rows(comparison: Comparison) -> TextTable:
    return [("DGU", "largest voltage difference while both ran", "RMS")] + [
        (dgu, f"{gap.largest:.3g} V", f"{gap.rms:.3g} V")
        for dgu, gap in comparison.voltage_differences.items()
    ]
