"""The page that `compare` writes: runs drawn over each other, whole and around each event."""

from collections.abc import Mapping, Sequence
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pnpgrid.lab.analysis.measures.results import EventResult
from pnpgrid.lab.analysis.pages.curves import curves
from pnpgrid.lab.analysis.pages.figures import (
    finish_axes,
    fit_voltage_axis,
    outline_curves,
    transient_length,
)
from pnpgrid.lab.analysis.pages.page import Page
from pnpgrid.lab.analysis.pages.plotting import colour, panels, short, style
from pnpgrid.lab.analysis.verdict.summary import Analysis
from pnpgrid.lab.output.palette import PALETTE
from pnpgrid.lab.output.shown import TextTable
from pnpgrid.lab.output.wording import counted
from pnpgrid.plant.grid.actions import KINDS
from pnpgrid.plant.grid.wording import list_ids

from .event_names import event_names
from .gaps import Difference

MOST_DGUS = 8  # that are plotted over the whole run
MOST_CLOSE_UPS = 12  # events that get a figure of their own
_DASHES = ("-", "--", ":")  # the next is used each time that the colours run out


def _line_style(number: int, names: Sequence[str]) -> dict[str, Any]:
    """Return the style of a run's curves. Earlier runs are wider, so that none is hidden."""
    width = 0.7 + 1.1 * (len(names) - 1 - number) / max(len(names) - 1, 1)
    dashes = _DASHES[number // len(PALETTE) % len(_DASHES)]
    return {"color": colour(number), "linewidth": width, "linestyle": dashes}


def _legend(figure: Figure, names: Sequence[str], drawn: Sequence[int] = ()) -> None:
    """Add a legend for the runs with the numbers `drawn`, by default for all runs."""
    drawn = drawn or range(len(names))
    lines = [Line2D([], [], **_line_style(number, names)) for number in drawn]
    labels = [short(names[number], 30) for number in drawn]
    figure.legend(lines, labels, loc="outside upper center", ncols=min(len(names), 4))


def _whole_runs(
    runs: Sequence[Analysis], names: Sequence[str], dgus: Sequence[str], quantity: str
) -> Figure:
    """Plot the `quantity` "V" or "I" from start to end, with a panel for each DGU."""
    unit = "V" if quantity == "V" else "A"
    figure, axes = panels(len(dgus), 1, 0.8 + 1.2 * len(dgus), sharex=True)
    for panel, dgu in zip(axes, dgus, strict=True):
        limits: list[float] = []
        for number, run in enumerate(runs):
            network = run.stats.record.final
            if (j := network.dgu_index.get(dgu)) is not None:
                t, values = outline_curves(run.stats, quantity)
                panel.plot(t, values[:, j], **_line_style(number, names))
                if quantity == "V":
                    fit_voltage_axis(panel, values[:, [j]], np.array([network.dgus[j].vref]))
                    limits += panel.get_ylim()
        if limits:
            panel.set_ylim(min(limits), max(limits))
        finish_axes(panel, runs[0].stats.record, f"DGU {short(dgu)} ({unit})")
    axes[-1].set_xlabel("time (s)")
    _legend(figure, names)
    return figure


def _close_up(
    runs: Sequence[Analysis], names: Sequence[str], events: Mapping[int, EventResult]
) -> Figure:
    """Plot the DGU that one event disturbed most in any run, with the event at time zero.

    `events` holds that event for each run in which it happened, by the run's number. Every run is
    drawn for as long as the slowest run, even past a trip that ends the event's window.
    """
    records = [run.stats.record for run in runs]
    dgu = max(events.values(), key=lambda event: event.peak_deviation).worst_dgu
    length = max(
        transient_length(event, records[number].period) for number, event in events.items()
    )
    figure, (voltage, current) = panels(1, 2, 2.3, sharex=True)
    for number, event in events.items():
        record = records[number]
        if (j := record.final.dgu_index.get(dgu)) is not None:
            tick = round(event.at / record.period)
            ticks_after = ceil(length / record.period)
            ticks_before = ticks_after // 10 + 1
            samples = curves(record, max(0, tick - ticks_before), tick + max(ticks_after, 1))
            voltage.plot(samples.t - event.at, samples.V[:, j], **_line_style(number, names))
            current.plot(samples.t - event.at, samples.I[:, j], **_line_style(number, names))
    for panel, label in ((voltage, "voltage (V)"), (current, "current (A)")):
        panel.axvline(0, color="0.5", linewidth=0.6, linestyle=":")
        panel.set(title=f"DGU {short(dgu)}", xlabel="time after it (s)", ylabel=label)
    _legend(figure, names, list(events))
    return figure


def _close_ups(page: Page, runs: Sequence[Analysis], names: Sequence[str]) -> None:
    """Add a figure to the page for each of the first electrical events."""
    by_name: dict[str, dict[int, EventResult]] = {}  # and then by the run's number
    for number, run in enumerate(runs):
        for event_name, event in event_names(run.report).items():
            if KINDS[event.do].electrical:
                by_name.setdefault(event_name, {})[number] = event
    if by_name:
        page.heading("Each event")
    for k, event_name in enumerate(list(by_name)[:MOST_CLOSE_UPS], 1):
        events = by_name[event_name]
        caption = f"{event_name}."
        if lacking := [name for number, name in enumerate(names) if number not in events]:
            caption += f" It did not happen in {list_ids(lacking)}."
        page.figure(_close_up(runs, names, events), f"event-{k}", caption)
    if len(by_name) > MOST_CLOSE_UPS:
        page.text(f"Only the first {MOST_CLOSE_UPS} of {len(by_name)} events are plotted.")


def write_comparison(
    folder: Path,
    runs: Sequence[Analysis],
    names: Sequence[str],
    voltage_gaps: Mapping[str, Difference],
    *,
    verdicts: TextTable,
    scenarios: TextTable,
    figures: TextTable,
    gaps: TextTable,
) -> Path:
    """Write compare.html and its figures into `folder`, and return the page's path.

    `voltage_gaps` tells how far each DGU's voltage differs among the runs, which decides the DGUs
    that are plotted. The four tables are shown as they are.
    """
    page = Page(f"pnpgrid: {counted(len(names), 'run')} compared", folder)
    page.table(verdicts)
    if len(scenarios) > 1:
        page.table(scenarios)
    else:
        page.text("Their scenarios are the same.")
    if len(runs) > 1:
        common = list(voltage_gaps)
        ranked = sorted(common, key=lambda dgu: -voltage_gaps[dgu].largest)
    else:
        ranked = common = list(runs[0].report.dgus)
    shown = [dgu for dgu in common if dgu in ranked[:MOST_DGUS]]
    with style():
        if shown:
            which = "the DGUs that differ most" if len(shown) < len(common) else "the DGUs"
            caption = f"The voltages of {which}, once they have come up."
            page.figure(_whole_runs(runs, names, shown, "V"), "overlay", caption)
            page.figure(_whole_runs(runs, names, shown, "I"), "currents", "Their currents.")
        else:
            page.text("The runs have no DGU in common.")
        _close_ups(page, runs, names)
    page.heading("Figures")
    for table in (gaps, figures):
        if len(table) > 1:
            page.table(table)
    return page.write("compare.html")
