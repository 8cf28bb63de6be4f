"""The report's tables, and the two sentences above them, for both the terminal and the page.

A table is a list of rows of text. Its first row is the header. The caller shows only the `most`
rows after the header, so a longer table has its worst rows first.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeVar

from pnpgrid.lab.analysis.measures.outcome import AT_REST, OUTCOMES
from pnpgrid.lab.analysis.measures.results import (
    DguResult,
    EventResult,
    LineResult,
    Report,
    Response,
)
from pnpgrid.lab.output.shown import IN_JSON, MOST_ROWS, Block, TextTable, cut_short
from pnpgrid.lab.output.wording import (
    counted,
    energy_sentence,
    loading_words,
    margin_words,
    rounded_down,
    spread_words,
    volts,
)
from pnpgrid.plant.grid.condition import EXCURSION
from pnpgrid.plant.grid.events import Unplug
from pnpgrid.plant.grid.findings import as_lines, headline
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import SWITCH

from .energy_tables import has_sources, source_rows
from .history import start_name
from .sharing import is_meant_to_share

_Row = TypeVar("_Row")

_MOST_FINDINGS = 40  # that the summary prints


def _worst_first(
    rows: Iterable[_Row], most: int, severity: Callable[[_Row], tuple[float, ...]]
) -> list[_Row]:
    """Move the `most` rows of the highest severity to the front. Both groups keep their order."""
    listed = list(rows)
    ranked = sorted(range(len(listed)), key=lambda k: severity(listed[k]), reverse=True)
    return [listed[k] for k in (*sorted(ranked[:most]), *sorted(ranked[most:]))]


def summary_blocks(report: Report) -> Iterator[Block]:
    """Yield the text and the tables that `run` and `report` print, and that a `Run` shows."""
    lines = [headline(healthy=report.healthy, stability=report.stability)]
    lines += [f"  {line}" for line in as_lines(report.findings[:_MOST_FINDINGS])]
    if len(report.findings) > _MOST_FINDINGS:
        lines.append(f"and {len(report.findings) - _MOST_FINDINGS} more{IN_JSON}")
    yield "\n".join([*lines, range_sentence(report), timing_sentence(report)])
    for make_rows in (event_rows, dgu_rows, bus_rows, line_rows):
        yield from cut_short(make_rows(report, MOST_ROWS), MOST_ROWS, IN_JSON)
    if has_sources(report):
        yield from cut_short(source_rows(report), MOST_ROWS, IN_JSON)
        yield energy_sentence(report.energy, report.duration)


def timing_sentence(report: Report) -> str:
    """Describe the run's clock, its late commands, and the messages between its agents."""
    timing = report.timing
    clock = {"lockstep": "in lockstep", "offline": "offline"}.get(timing.clock, "in real time")
    if timing.clock == "realtime" and not timing.real_time:
        clock = f"paced at {timing.speed:g}× real time"
        if timing.overruns:
            clock += f" with {counted(timing.overruns, 'overrun')}"
    between_agents, between_peers = report.agent_to_agent_messages, report.peer_messages
    messages = "not counted" if between_agents is None else str(between_agents)
    if between_peers:
        share = "all" if between_peers == between_agents else f"{between_peers} of them"
        messages += f", {share} between declared peers"
    return (
        f"{report.duration:g} s ({counted(timing.ticks, 'tick')}) {clock}, taking "
        f"{timing.wall_time:.2f} s. {timing.late_fraction:.2%} of commands were late. "
        f"Messages between agents: {messages}."
    )


def _range(low: float, high: float, unit: str = "V") -> str:
    return f"{low:z.2f} to {high:z.2f} {unit}"


def range_sentence(report: Report) -> str:
    """Describe the range of the voltages, the peak current, and the losses in the lines."""
    losses = f", and the lines lose {_watts(report.losses)} at the end" if report.lines else ""
    span = f"Once up, the voltages spanned {_range(report.v_min, report.v_max)}"
    if all(dgu.v_max < (1 - EXCURSION) * dgu.vref for dgu in report.dgus.values()):
        span = f"No DGU came up: the highest voltage was {report.v_max:z.2f} V"
    if bus := report.lowest_bus:
        span += f". The lowest bus was {bus.id}, at {bus.v_min:z.2f} V"
    return f"{span}. The peak current was {report.peak_current:z.2f} A{losses}."


def _watts(power: float) -> str:
    return f"{power / 1e3:.6g} kW" if power >= 1e4 else f"{round(power, 9):.4g} W"


def _event_cell(event: Response, report: Report) -> str:
    """Name the event, and say what the other cells of its row leave out or include.

    Those cells leave out the deviation of a DGU that was unplugged. They include the steps of load
    profiles.
    """
    text = event.text if isinstance(event, EventResult) else start_name(report)
    if isinstance(event, EventResult) and event.do == Unplug.do and event.dgus and event.dgu:
        text += f" (itself {volts(event.dgus[event.dgu].peak_deviation)})"
    if event.profile_steps:
        text += f", and {counted(event.profile_steps, 'profile step')}"
    return text


def _outcome_cell(event: Response) -> str:
    return f"at rest in {event.rest_time:.4g} s" if event.outcome == AT_REST else event.outcome


def _sharing_cell(event: Response) -> str:
    if event.sharing_error is None:
        return ""
    since = f" (within 1 % from {event.sharing_time:.3g} s)" if event.sharing_time else ""
    return f"{spread_words(event.sharing_error)}{since}; {event.mean_voltage:.3f} V"


def _event_row(
    at: float, event: Response, report: Report, *, by_change: bool, with_margin: bool
) -> dict[str, str]:
    """Return a window's cells by their headings.

    Under droop or a second layer, the distance from the reference is no fault. The change that
    the event caused then leads, and the settling at the reference is left out.
    """
    from_zero = not isinstance(event, EventResult) and report.start == "black"
    row = {"at": f"{at:g} s", "event": _event_cell(event, report), "outcome": _outcome_cell(event)}
    if by_change:
        row["peak change"] = "" if from_zero else volts(event.peak_change)
    if from_zero:
        row["peak deviation"] = f"overshoot {volts(event.overshoot)}"
    else:
        row["peak deviation"] = f"{volts(event.peak_deviation)} at {event.worst_dgu}"
    row["DGUs' voltages"] = _range(event.v_min, event.v_max)
    row["peak current"] = f"{event.peak_current:z.2f} A"
    if not by_change:
        unsettled = "off band" if event.outcome == AT_REST else "not settled"
        row["settling time"] = f"{event.settling_time:.4g} s" if event.settled else unsettled
        row["final error"] = volts(event.final_error)
    if with_margin:
        row["load margin"] = (
            "" if event.load_margin is None else f"× {rounded_down(event.load_margin, 3)}"
        )
    if report.sharing:
        row["sharing error; mean voltage"] = _sharing_cell(event)
    return row


def event_rows(report: Report, most: int) -> TextTable:
    """Return the table of the grid's response to the start and to each event."""
    by_change = is_meant_to_share(report)

    def severity(event: Response) -> tuple[float, float]:
        size = event.peak_change if by_change else event.peak_deviation
        return -OUTCOMES.index(event.outcome), size

    events = _worst_first(report.events, most - 1, severity)  # the start takes one row
    with_margin = any(each.load_margin for each in (report.black_start, *report.events))
    row_of = partial(_event_row, report=report, by_change=by_change, with_margin=with_margin)
    rows = [row_of(0.0, report.black_start), *(row_of(event.at, event) for event in events)]
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def _certificate_cell(dgu: DguResult) -> str:
    if not dgu.certified:
        return "no"
    margin = "" if dgu.power_margin is None else f", {margin_words(dgu.power_margin)}"
    return f"{dgu.covered_by}{'' if dgu.proved else ' (by evidence)'}{margin}"


def _gains_cell(dgu: DguResult) -> str:
    if not dgu.gains:
        return dgu.method or ""
    gains = ", ".join(f"{gain:.4g}" for gain in dgu.gains)
    return f"{gains}; droop {dgu.droop:g} Ω" if dgu.droop else gains


def dgu_rows(report: Report, most: int) -> TextTable:
    """Return the table of each DGU's voltage, current, controller and certificate."""

    def severity(name: str) -> tuple[float, float]:
        dgu = report.dgus[name]
        return dgu.uncertified_time, dgu.v_max - dgu.v_min

    has_ratings = any(dgu.rating for dgu in report.dgus.values())
    header = ["DGU", "final V", "offset", "voltage", "current", "gains k1, k2, k3", "designs"]
    header += ["max age", "certified at the end", "uncertified"]
    if has_ratings:
        header.append("loading")
    rows = [header]
    for name in _worst_first(report.dgus, most, severity):
        dgu = report.dgus[name]
        row = [
            name,
            f"{dgu.final_voltage:.3f} V",
            volts(dgu.final_error),
            _range(dgu.v_min, dgu.v_max),
            _range(dgu.i_min, dgu.i_max, "A"),
            _gains_cell(dgu),
            str(dgu.designs),
            f"{dgu.max_age * 1e3:.4g} ms" if dgu.max_age else "",
            _certificate_cell(dgu),
            f"{dgu.uncertified_time:g} s",
        ]
        if has_ratings:
            row.append(_loading_cell(dgu))
        rows.append(row)
    return rows


def _loading_cell(part: DguResult | LineResult) -> str:
    if not part.rating:
        return ""
    over = f", over for {part.overload_time:g} s" if part.overload_time else ""
    return (
        f"{loading_words(part.loading)} of {part.rating:g} A; peak "
        f"{loading_words(part.peak_loading)}{over}"
    )


def line_rows(report: Report, most: int) -> TextTable:
    """Return the table of the lines. In a grid without buses it lists only lines with a rating."""
    lines = _worst_first(report.lines, most, lambda line: (line.peak_loading or 0, line.losses))
    return [("line", "final current", "peak current", "final losses", "loading")] + [
        (
            " → ".join(line.between),
            f"{line.final_current:z.2f} A",
            f"{line.peak_current:z.2f} A",
            _watts(line.losses),
            _loading_cell(line),
        )
        for line in lines
        if report.buses or line.rating
    ]


def bus_rows(report: Report, most: int) -> TextTable:
    """Return the table of the buses' voltages."""
    names = _worst_first(report.buses, most, lambda name: (-report.buses[name].v_min,))
    buses = {name: report.buses[name] for name in names}
    return [("bus", "final V", "voltage", "")] + [
        (
            name,
            f"{bus.final_voltage:.3f} V",
            _range(bus.v_min, bus.v_max),
            "" if bus.settled else "not at rest",
        )
        for name, bus in buses.items()
    ]


def signal_rows(report: Report) -> TextTable:
    """Return the table of the signals that the controllers recorded."""
    return [("DGU", "signal", "final", "lowest", "highest")] + [
        (dgu_id, name, cell(signal.final), cell(signal.min), cell(signal.max))
        for dgu_id, dgu in report.dgus.items()
        for name, signal in dgu.signals.items()
    ]


def cell(value: float | str | None) -> str:
    """Format a value for a table: a float with five significant digits, and None as empty."""
    if value is None:
        return ""
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def _quantity(number: float, unit: str) -> str:
    """Format a positive number with the prefix m or µ if it is small, and zero as "none"."""
    if not number:
        return "none"
    if number >= 1:
        return f"{number:.6g} {unit}"
    if number * 1e3 >= 1:
        return f"{number * 1e3:.6g} m{unit}"
    return f"{number * 1e6:.6g} µ{unit}"


def parameter_tables(network: Network, report: Report) -> list[TextTable]:
    """Return tables of the parameters of the DGUs, buses and lines. Empty tables are left out.

    `network` holds each part as it was when the run began, or when the part was added.
    """
    dgus = [
        (
            dgu.id,
            _quantity(dgu.hardware.rt, "Ω"),
            _quantity(dgu.hardware.lt, "H"),
            _quantity(dgu.hardware.ct, "F"),
            _quantity(dgu.hardware.vdc, "V"),
            _quantity(dgu.i_trip or 0, "A"),
            _quantity(dgu.vref, "V"),
            dgu.load.describe(),
            "plugged" if dgu.plugged else "unplugged",
            dgu.link.describe() if dgu.link else "",
            f"{_quantity(dgu.noise.v, 'V')}, {_quantity(dgu.noise.i, 'A')}" if dgu.noise else "",
        )
        for dgu in network.dgus
    ]
    buses = [(bus.id, _quantity(bus.c, "F"), bus.load.describe()) for bus in network.buses]
    lines = [
        (
            " → ".join(line.between),
            "switch" if line.r <= SWITCH else _quantity(line.r, "Ω"),
            _quantity(line.l, "H"),
            "closed" if line.closed else "open",
            f"{result.peak_current:z.2f} A",
            f"{result.final_current:z.2f} A",
            _watts(result.losses),
        )
        for line, result in zip(network.lines, report.lines, strict=True)
    ]
    headers = (
        ("DGU", "Rt", "Lt", "Ct", "Vdc", "trips at", "Vref", "load", "starts", "link", "noise"),
        ("bus", "C", "load"),
        ("line", "R", "L", "starts", "peak current", "final current", "final losses"),
    )
    bodies: tuple[TextTable, ...] = dgus, buses, lines
    return [[header, *rows] for header, rows in zip(headers, bodies, strict=True) if rows]
