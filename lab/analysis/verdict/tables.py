"""The report's tables as rows of text, the first being the header, for terminal and page alike.

A table that is going to be cut after `most` rows puts its worst ones first.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple
from typing import TypeVar

from pnpgrid.lab.analysis.measures.outcome import AT_REST, OUTCOMES
from pnpgrid.lab.analysis.measures.phases import EXCURSION
from pnpgrid.lab.analysis.measures.results import (
    DguResult,
    EventResult,
    LineResult,
    Report,
    Response,
)
from pnpgrid.lab.output.shown import IN_JSON, MOST_ROWS, Block, TextTable, cut_short
from pnpgrid.lab.output.wording import counted, loading_words, margin_words, spread_words, volts
from pnpgrid.plant.grid.events import Unplug
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import SWITCH

from .sentences import start_name

_Row = TypeVar("_Row")


def _worst_first(
    rows: Iterable[_Row], most: int, badness: Callable[[_Row], tuple[float, ...]]
) -> list[_Row]:
    """The `most` worst in their own order, and then the others."""
    listed = list(rows)
    ranked = sorted(range(len(listed)), key=lambda k: badness(listed[k]), reverse=True)
    return [listed[k] for k in (*sorted(ranked[:most]), *sorted(ranked[most:]))]


def summary_blocks(report: Report) -> Iterator[Block]:
    """What `run` and `report` print, and a `Run` shows."""
    texts = [f"  warning: {text}" for text in report.warnings[:MOST_ROWS]]
    texts += [f"and {len(report.warnings) - MOST_ROWS} more{IN_JSON}"] * (
        len(report.warnings) > MOST_ROWS
    )
    texts += [f"  {trip.text}" for trip in report.trips[:3]]
    yield "\n".join([report.verdict, range_sentence(report), timing_sentence(report), *texts])
    for rows in (event_rows, dgu_rows, bus_rows, line_rows):
        yield from cut_short(rows(report, MOST_ROWS), MOST_ROWS, IN_JSON)


def timing_sentence(report: Report) -> str:
    timing = report.timing
    clock = {"lockstep": "in lockstep", "offline": "offline"}.get(timing.clock, "in real time")
    if timing.clock == "realtime" and not timing.real_time:
        clock = f"paced at {timing.speed:g}× real time"
        clock += f" with {counted(timing.overruns, 'overrun')}" * bool(timing.overruns)
    between, declared = report.agent_to_agent_messages, report.peer_messages
    share = "all" if declared == between else f"{declared} of them"
    return (
        f"{report.duration:g} s ({counted(timing.ticks, 'tick')}) {clock}, taking "
        f"{timing.wall_time:.2f} s. {timing.late_fraction:.2%} of commands were late. "
        f"Messages between agents: {'not counted' if between is None else between}"
        f"{f', {share} between declared peers' * bool(declared)}."
    )


def _range(low: float, high: float, unit: str = "V") -> str:
    return f"{low:z.2f} to {high:z.2f} {unit}"


def range_sentence(report: Report) -> str:
    losses = f", and the lines lose {_watts(report.losses)} at the end" * bool(report.lines)
    span = f"Once up, the voltages spanned {_range(report.v_min, report.v_max)}"
    if all(dgu.v_max < (1 - EXCURSION) * dgu.vref for dgu in report.dgus.values()):
        span = f"No DGU came up: the highest voltage was {report.v_max:z.2f} V"
    if bus := report.lowest_bus:
        span += f". The lowest bus was {bus.id}, at {bus.v_min:z.2f} V"
    return f"{span}. The peak current was {report.peak_current:z.2f} A{losses}."


def _watts(power: float) -> str:
    return f"{power / 1e3:.6g} kW" if power >= 1e4 else f"{round(power, 9):.4g} W"


def _described(event: Response, report: Report) -> str:
    """With what its figures leave out, as a leaving DGU's own swing, or take in besides."""
    text = event.text if isinstance(event, EventResult) else start_name(report)
    if isinstance(event, EventResult) and event.do == Unplug.do and event.dgus and event.dgu:
        text += f" (itself {volts(event.dgus[event.dgu].peak_deviation)})"
    if event.profile_steps:
        text += f", and {counted(event.profile_steps, 'profile step')}"
    return text


def _outcome(event: Response) -> str:
    return f"at rest in {event.rest_time:.4g} s" if event.outcome == AT_REST else event.outcome


def _shared(event: Response) -> str:
    if event.sharing_error is None:
        return ""
    since = f" (within 1 % from {event.sharing_time:.3g} s)" if event.sharing_time else ""
    return f"{spread_words(event.sharing_error)}{since}; {event.mean_voltage:.3f} V"


def event_rows(report: Report, most: int) -> TextTable:
    def row(at: float, event: Response) -> Sequence[str]:
        deviation = f"{volts(event.peak_deviation)} at {event.worst_dgu}"
        unsettled = "off band" if event.outcome == AT_REST else "not settled"
        return (
            f"{at:g} s",
            _described(event, report),
            _outcome(event),
            deviation if isinstance(event, EventResult) else f"overshoot {volts(event.overshoot)}",
            _range(event.v_min, event.v_max),
            f"{event.peak_current:z.2f} A",
            f"{event.settling_time:.4g} s" if event.settled else unsettled,
            volts(event.final_error),
            *[_shared(event)] * bool(report.sharing),
        )

    events = _worst_first(
        report.events, most - 1, lambda e: (-OUTCOMES.index(e.outcome), e.peak_deviation)
    )
    header = "at", "event", "outcome", "peak deviation", "DGUs' voltages", "peak current"
    return [
        (
            *header,
            "settling time",
            "final error",
            *["sharing error; mean voltage"] * bool(report.sharing),
        ),
        row(0.0, report.black_start),
        *(row(event.at, event) for event in events),
    ]


def _certificate(dgu: DguResult) -> str:
    if not dgu.certified:
        return "no"
    margin = "" if dgu.power_margin is None else f", {margin_words(dgu.power_margin)}"
    return f"{dgu.covered_by}{'' if dgu.proved else ' (by evidence)'}{margin}"


def dgu_rows(report: Report, most: int) -> TextTable:
    header = "DGU", "final V", "offset", "voltage", "current", "gains k1, k2, k3", "designs"
    dgus = _worst_first(
        report.dgus.items(), most, lambda d: (d[1].uncertified_time, d[1].v_max - d[1].v_min)
    )
    rated = any(dgu.rating for dgu in report.dgus.values())
    return [(*header, "max age", "certified at the end", "uncertified", *["loading"] * rated)] + [
        (
            name,
            f"{dgu.final_voltage:.3f} V",
            volts(dgu.final_error),
            _range(dgu.v_min, dgu.v_max),
            _range(dgu.i_min, dgu.i_max, "A"),
            ", ".join(f"{k:.4g}" for k in dgu.gains) + f"; droop {dgu.droop:g} Ω" * bool(dgu.droop)
            if dgu.gains
            else dgu.method or "",
            str(dgu.designs),
            f"{dgu.max_age * 1e3:.4g} ms" if dgu.max_age else "",
            _certificate(dgu),
            f"{dgu.uncertified_time:g} s",
            *[_loading(dgu)] * rated,
        )
        for name, dgu in dgus
    ]


def _loading(part: DguResult | LineResult) -> str:
    if not part.rating:
        return ""
    over = f", over for {part.overload_time:g} s" * bool(part.overload_time)
    return (
        f"{loading_words(part.loading)} of {part.rating:g} A; peak "
        f"{loading_words(part.peak_loading)}{over}"
    )


def line_rows(report: Report, most: int) -> TextTable:
    """For a grid with buses or rated lines."""
    lines = _worst_first(report.lines, most, lambda line: (line.peak_loading or 0, line.losses))
    return [("line", "final current", "peak current", "final losses", "loading")] + [
        (
            " → ".join(line.between),
            *(f"{line.final_current:z.2f} A", f"{line.peak_current:z.2f} A"),
            *(_watts(line.losses), _loading(line)),
        )
        for line in lines
        if report.buses or line.rating
    ]


def bus_rows(report: Report, most: int) -> TextTable:
    buses = _worst_first(report.buses.items(), most, lambda bus: (-bus[1].v_min,))
    return [("bus", "final V", "voltage", "")] + [
        (
            name,
            f"{bus.final_voltage:.3f} V",
            _range(bus.v_min, bus.v_max),
            "" if bus.settled else "not at rest",
        )
        for name, bus in buses
    ]


def signal_rows(report: Report) -> TextTable:
    return [("DGU", "signal", "final", "lowest", "highest")] + [
        (dgu, name, *map(cell, astuple(signal)))
        for dgu, facts in report.dgus.items()
        for name, signal in facts.signals.items()
    ]


def cell(value: float | str | None) -> str:
    return "" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)


def parameter_tables(network: Network, report: Report) -> list[TextTable]:
    """The DGUs, buses and lines as the run began with them, or as they joined."""

    def value(number: float, unit: str) -> str:
        prefix, scale = next((p for p in (("", 1), ("m", 1e3)) if number * p[1] >= 1), ("µ", 1e6))
        return f"{number * scale:.6g} {prefix}{unit}" if number else "none"

    dgus = [
        (
            dgu.id,
            value(dgu.hardware.rt, "Ω"),
            value(dgu.hardware.lt, "H"),
            value(dgu.hardware.ct, "F"),
            value(dgu.hardware.vdc, "V"),
            value(dgu.i_trip or 0, "A"),
            value(dgu.vref, "V"),
            dgu.load.describe(),
            "plugged" if dgu.plugged else "unplugged",
            dgu.link.describe() if dgu.link else "",
            f"{value(dgu.noise.v, 'V')}, {value(dgu.noise.i, 'A')}" if dgu.noise else "",
        )
        for dgu in network.dgus
    ]
    buses = [(bus.id, value(bus.c, "F"), bus.load.describe()) for bus in network.buses]
    lines = [
        (
            " → ".join(line.between),
            *(
                "switch" if line.r <= SWITCH else value(line.r, "Ω"),
                value(line.l, "H"),
                "closed" if line.closed else "open",
            ),
            *(f"{end.peak_current:z.2f} A", f"{end.final_current:z.2f} A", _watts(end.losses)),
        )
        for line, end in zip(network.lines, report.lines, strict=True)
    ]
    headers = (
        ("DGU", "Rt", "Lt", "Ct", "Vdc", "trips at", "Vref", "load", "starts", "link", "noise"),
        ("bus", "C", "load"),
        ("line", "R", "L", "starts", "peak current", "final current", "final losses"),
    )
    bodies: tuple[TextTable, ...] = dgus, buses, lines
    return [[header, *rows] for header, rows in zip(headers, bodies, strict=True) if rows]
