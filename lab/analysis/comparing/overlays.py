"""The page that `compare` writes: runs drawn over each other, whole and around each event."""

from collections.abc import Mapping, Sequence
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pnpgrid.lab.analysis.measures.results import EventResult, Report
from pnpgrid.lab.analysis.measures.statistics import Statistics
from pnpgrid.lab.analysis.pages.curves import curves
from pnpgrid.lab.analysis.pages.figures import close_in, finish, outline, transient_length
from pnpgrid.lab.analysis.pages.page import Page
from pnpgrid.lab.analysis.pages.plotting import colour, panels, short, style
from pnpgrid.lab.output.shown import TextTable
from pnpgrid.lab.output.wording import counted
from pnpgrid.plant.grid.actions import KINDS
from pnpgrid.plant.grid.wording import list_ids

from .event_names import event_names
from .gaps import Difference

MOST_DGUS = 8
MOST_CLOSE_UPS = 12
_DASHES = ("-", "--", ":")  # once the colours have been used up

Analysed = Sequence[tuple[Statistics, Report]]


def _look(number: int, names: Sequence[str]) -> dict[str, Any]:
    """Earlier runs are drawn wider, so that they show from under later ones that are alike."""
    width = 0.7 + 1.1 * (len(names) - 1 - number) / max(len(names) - 1, 1)
    dashes = _DASHES[number // 10 % len(_DASHES)]
    return {"color": colour(number), "linewidth": width, "linestyle": dashes}


def _legend(figure: Figure, names: Sequence[str], drawn: Sequence[int] = ()) -> None:
    drawn = drawn or range(len(names))
    lines = [Line2D([], [], **_look(number, names)) for number in drawn]
    labels = [short(names[number], 30) for number in drawn]
    figure.legend(lines, labels, loc="outside upper center", ncols=min(len(names), 4))


def _whole(runs: Analysed, names: Sequence[str], dgus: Sequence[str], quantity: str) -> Figure:
    figure, axes = panels(len(dgus), 1, 0.8 + 1.2 * len(dgus), sharex=True)
    for panel, dgu in zip(axes, dgus, strict=True):
        limits: list[float] = []
        for number, (stats, _) in enumerate(runs):
            if (j := stats.record.final.dgu_index.get(dgu)) is not None:
                t, values = outline(stats, quantity)
                panel.plot(t, values[:, j], **_look(number, names))
                if quantity == "V":
                    close_in(panel, values[:, [j]], np.array([stats.record.final.dgus[j].vref]))
                    limits += panel.get_ylim()
        if limits:
            panel.set_ylim(min(limits), max(limits))
        finish(panel, runs[0][0].record, f"DGU {short(dgu)} ({'V' if quantity == 'V' else 'A'})")
    axes[-1].set_xlabel("time (s)")
    _legend(figure, names)
    return figure


def _close_up(runs: Analysed, names: Sequence[str], events: Sequence[EventResult | None]) -> Figure:
    """The DGU that the event disturbed most in any run. Time counts from the event in each.

    Every run is drawn for as long as the slowest, also past a trip that ends its own window.
    """
    own = [(n, runs[n][0].record, event) for n, event in enumerate(events) if event]
    dgu = max((event for _, _, event in own), key=lambda event: event.peak_deviation).worst_dgu
    length = max(transient_length(event, record.period) for _, record, event in own)
    figure, (volts, amps) = panels(1, 2, 2.3, sharex=True)
    for number, record, event in own:
        if (j := record.final.dgu_index.get(dgu)) is not None:
            tick, ticks = round(event.at / record.period), ceil(length / record.period)
            x = curves(record, max(0, tick - ticks // 10 - 1), tick + max(ticks, 1))
            volts.plot(x.t - event.at, x.V[:, j], **_look(number, names))
            amps.plot(x.t - event.at, x.I[:, j], **_look(number, names))
    for panel, label in ((volts, "voltage (V)"), (amps, "current (A)")):
        panel.axvline(0, color="0.5", linewidth=0.6, linestyle=":")
        panel.set(title=f"DGU {short(dgu)}", xlabel="time after it (s)", ylabel=label)
    _legend(figure, names, [number for number, _, _ in own])
    return figure


def _close_ups(page: Page, runs: Analysed, names: Sequence[str]) -> None:
    each = [event_names(report) for _, report in runs]
    listed = dict.fromkeys(
        key for own in each for key, event in own.items() if KINDS[event.do].electrical
    )
    if listed:
        page.heading("Each event")
    for number, key in enumerate(list(listed)[:MOST_CLOSE_UPS], 1):
        events = [own.get(key) for own in each]
        lacking = [name for name, event in zip(names, events, strict=True) if not event]
        caption = f"{key}." + f" It did not happen in {list_ids(lacking)}." * bool(lacking)
        page.figure(_close_up(runs, names, events), f"event-{number}", caption)
    if len(listed) > MOST_CLOSE_UPS:
        page.text(f"Only the first {MOST_CLOSE_UPS} of {len(listed)} events are plotted.")


def write_comparison(
    folder: Path,
    runs: Analysed,
    names: Sequence[str],
    apart: Mapping[str, Difference],
    *,
    verdicts: TextTable,
    scenarios: TextTable,
    figures: TextTable,
    gaps: TextTable,
) -> Path:
    """Write the page and return its path. `apart` tells how far each DGU's voltage differs."""
    page = Page(f"pnpgrid: {counted(len(names), 'run')} compared", folder)
    page.table(verdicts)
    page.table(scenarios) if len(scenarios) > 1 else page.text("Their scenarios are the same.")
    common = list(apart) if len(runs) > 1 else list(runs[0][1].dgus)
    most = sorted(common, key=lambda dgu: -apart[dgu].largest if apart else 0)[:MOST_DGUS]
    with style():
        if shown := [dgu for dgu in common if dgu in most]:
            which = "the DGUs" + " that differ most" * (len(shown) < len(common))
            caption = f"The voltages of {which}, once they have come up."
            page.figure(_whole(runs, names, shown, "V"), "overlay", caption)
            page.figure(_whole(runs, names, shown, "I"), "currents", "Their currents.")
        else:
            page.text("The runs have no DGU in common.")
        _close_ups(page, runs, names)
    page.heading("Figures")
    for table in (gaps, figures):
        if len(table) > 1:
            page.table(table)
    return page.write("compare.html")
