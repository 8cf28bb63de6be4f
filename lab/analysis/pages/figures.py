"""Figures of a run's waveforms."""

from collections.abc import Sequence
from math import ceil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from pnpgrid.lab.analysis.measures.results import EventResult
from pnpgrid.lab.analysis.measures.statistics import Statistics
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.reading.resampling import gather, resample
from pnpgrid.lab.analysis.reading.waveforms import waveforms_of
from pnpgrid.lab.output.palette import PALETTE
from pnpgrid.plant.grid.events import PairEvent
from pnpgrid.plant.grid.state import Array

from .plotting import BAD, colour, panels, short, style

_MOST_MARKS = 100  # events; with more, none is marked
_MOST_NAMED_BUSES = 4  # in the legend of the voltages
_ZOOMED_DGUS = 3
_ZOOM_POINTS = 3000  # that a close-up aims at
_MOST_ZOOM_POINTS_IN_TICK = 100
_LEAST_ZOOM_TICKS, _MOST_ZOOM_TICKS = 25, 1000
_LETTER = 0.0105  # the width of a letter in an event's label, as a share of the plot's width
_LABELS_END = 1.12  # the share of the plot's width up to which a label may reach
_NEAR_REFERENCE = 0.04  # of the highest reference: the most that the lower voltage panel adds
_LEGEND_PLACE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}


class _EventLabel(NamedTuple):
    left: float  # a share of the plot's width
    row: int
    texts: list[str]  # the first is shown, and the others are counted


def outline_curves(stats: Statistics, name: str) -> tuple[Array, Array]:
    """Return the times, in s, and the values of one of `stats.outlines`, ready to be plotted."""
    outline = stats.outlines[name]
    values = outline.zigzag()
    return np.arange(len(values)) * outline.ticks_in_bin * stats.record.period / 2, values


def draw_lines(
    axes: Any,
    t: Array,
    values: Array,
    labels: Sequence[str],
    colours: Sequence[int] = (),
    **look: Any,
) -> None:
    """Draw a line for each column of `values`. `colours` has their places in the palette."""
    if len(labels) > len(PALETTE):  # too many to name
        lines = [np.column_stack([t, column]) for column in values.T]
        axes.add_collection(LineCollection(lines, colors=PALETTE, linewidths=0.5, rasterized=True))
        axes.autoscale_view()
        return
    for j, label in enumerate(labels):
        axes.plot(t, values[:, j], color=colour(colours[j] if colours else j), label=label, **look)


def finish_axes(axes: Any, record: Record, label: str, *, legend: bool = True) -> None:
    """Mark the run's events with dotted lines, label the y axis, and add the legend."""
    ticks = sorted({event.tick for event in record.listed_events})
    if len(ticks) <= _MOST_MARKS:
        for tick in ticks:
            axes.axvline(record.time(tick), color="0.5", linewidth=0.6, linestyle=":", zorder=0)
    axes.set_ylabel(label)
    named_lines, _ = axes.get_legend_handles_labels()
    if legend and named_lines:
        axes.legend(**_LEGEND_PLACE)


def _label_events(axes: Any, record: Record) -> None:
    """Name the events above a plot, in two rows. An event without room joins the label before."""
    last_tick = max(record.rows - 1, 1)
    labels: list[_EventLabel] = []
    free_from = [-np.inf, -np.inf]  # each row is free to the right of this share of the width
    for event in record.listed_events:
        name = "–".join(event.between) if isinstance(event, PairEvent) else event.node or ""
        text = f"{event.do} {short(name, 10)}".strip()
        width = _LETTER * (len(text) + 5)  # with room for a count and a space
        left = min(event.tick / last_tick, _LABELS_END - width)
        row = next((row for row in (0, 1) if free_from[row] <= left), None)
        if row is None:
            labels[-1].texts.append(text)
        else:
            labels.append(_EventLabel(left, row, [text]))
            free_from[row] = left + width
    for label in labels:
        text, *others = label.texts
        axes.annotate(
            f"{text} +{len(others)}" if others else text,
            xy=(label.left, 1),
            xytext=(0, 2 + 9 * label.row),
            xycoords="axes fraction",
            textcoords="offset points",
            va="bottom",
            fontsize=7.5,
            annotation_clip=False,
        )


def dgu_label(dgu: str) -> str:
    """Return a DGU's name in a legend."""
    return f"DGU {short(dgu)}"


def _dgu_labels(record: Record) -> list[str]:
    return list(map(dgu_label, record.final.dgu_index))


def _bus_labels(record: Record) -> list[str]:
    return [f"bus {short(bus.id)}" for bus in record.final.buses]


def fit_voltage_axis(axes: Any, V: Array, vref: Array) -> None:
    """Fit the y axis to the voltages once each has come up from 0 V. `V` has a column for each.

    A voltage that never comes near its reference counts throughout.
    """
    near = np.nan_to_num(V) > 0.99 * vref
    counts = np.logical_or.accumulate(near, axis=0) | ~near.any(axis=0)
    shown = V[counts & np.isfinite(V)]
    if shown.size and len(V) > 2:
        margin = 0.06 * np.ptp(shown) + 0.02
        axes.set_ylim(shown.min() - margin, shown.max() + margin)


def voltages(stats: Statistics) -> Figure:
    """Plot all voltages in full, and below that the DGUs' voltages near their references."""
    record, network = stats.record, stats.record.final
    figure, (whole, near) = panels(2, 1, 4.4, sharex=True, height_ratios=(1, 2))
    t, V = outline_curves(stats, "V")
    for axes in (whole, near):
        draw_lines(axes, t, V, _dgu_labels(record))
        finish_axes(axes, record, "voltage (V)", legend=axes is near)
    if buses := _bus_labels(record):
        colours = range(len(network.dgus), len(network.nodes))
        draw_lines(whole, *outline_curves(stats, "bus_V"), buses, colours, linestyle="--")
        if len(buses) <= _MOST_NAMED_BUSES:
            whole.legend(handles=whole.get_lines()[-len(buses) :], **_LEGEND_PLACE)
    fit_voltage_axis(near, V, np.array([dgu.vref for dgu in network.dgus]))
    # The lower panel keeps near the final voltages and the references at the start and the end.
    # A larger swing is left to the upper panel.
    references = [dgu.vref for dgu in (*record.experiment.network.dgus, *network.dgus)]
    levels = [*V[-1], *references]
    low, high = near.get_ylim()
    near.set_ylim(
        max(low, min(levels) - _NEAR_REFERENCE * max(levels)),
        min(high, (1 + _NEAR_REFERENCE) * max(levels)),
    )
    _label_events(whole, record)
    near.set(title="The DGUs, near their references", xlabel="time (s)")
    return figure


def save_voltages(stats: Statistics, path: Path) -> Path:
    """Write the figure of `voltages` to a file, and return its path."""
    with style():
        voltages(stats).savefig(path)
    return path


def currents(stats: Statistics) -> Figure:
    """Plot the filter currents, line currents, commands and bus voltages that the grid has."""
    record = stats.record
    lines = [" → ".join(map(short, line.between)) for line in record.final.lines]
    possible = [
        ("I", "filter current (A)", _dgu_labels(record)),
        ("line_I", "line current (A)", lines),
        ("u", "command u (V)", _dgu_labels(record)),
        ("bus_V", "bus voltage (V)", _bus_labels(record)),
    ]
    plots = [(name, y_label, labels) for name, y_label, labels in possible if labels]
    figure, axes = panels(len(plots), 1, 1.9 * len(plots), sharex=True)
    for panel, (name, y_label, labels) in zip(axes, plots, strict=True):
        draw_lines(panel, *outline_curves(stats, name), labels)
        finish_axes(panel, record, y_label)
        low, high = panel.get_ylim()
        panel.set_ylim(min(low, high - 0.01), max(high, low + 0.01))  # do not magnify rounding
    axes[-1].set_xlabel("time (s)")
    return figure


def sharing(stats: Statistics) -> Figure:
    """Plot the rated DGUs' loadings, the sharing error, and the mean voltage."""
    record = stats.record
    figure, (loading_axes, error_axes, mean_axes) = panels(3, 1, 5.0, sharex=True)

    t, I = outline_curves(stats, "I")
    rated = [j for j, dgu in enumerate(record.final.dgus) if dgu.rating]
    ratings = np.array([record.final.dgus[j].rating for j in rated])
    labels = [dgu_label(record.final.dgus[j].id) for j in rated]
    draw_lines(loading_axes, t, 100 * I[:, rated] / ratings, labels, colours=rated)
    finish_axes(loading_axes, record, "loading (%)")
    _label_events(loading_axes, record)

    t, values = outline_curves(stats, "sharing")
    error, mean_voltage, mean_reference = values.T
    # The logarithm of the error is plotted, and the axis is labelled with the error itself.
    error_axes.plot(t, np.log10(np.maximum(100 * error, 1e-3)), color=colour(9))
    error_axes.axhline(0, color=BAD, linewidth=0.6, linestyle="--")  # at 1 %
    error_axes.yaxis.set_major_locator(MultipleLocator(1))
    error_axes.yaxis.set_major_formatter(lambda power, _: f"{10**power:g}")
    finish_axes(error_axes, record, "sharing error (%)")

    mean_axes.plot(t, mean_voltage, color=colour(9), label="mean")
    mean_axes.plot(t, mean_reference, color=colour(1), linestyle="--", label="reference")
    fit_voltage_axis(mean_axes, mean_voltage[:, None], np.array([np.nanmin(mean_reference)]))
    finish_axes(mean_axes, record, "weighted voltage (V)")
    mean_axes.set_xlabel("time (s)")
    return figure


def signals(stats: Statistics, names: Sequence[str]) -> Figure:
    """Plot a panel for each name, with a line for each DGU whose controller records that signal."""
    record = stats.record
    t, values = outline_curves(stats, "signals")
    recorded = [record.signals[k] for k in stats.own_signals]  # one for each column of `values`
    figure, axes = panels(len(names), 1, 0.5 + 1.4 * len(names), sharex=True)
    for panel, name in zip(axes, names, strict=True):
        column_of = {signal.dgu: k for k, signal in enumerate(recorded) if signal.name == name}
        dgus = [dgu for dgu in record.final.dgu_index if dgu in column_of]
        draw_lines(
            panel,
            t,
            values[:, [column_of[dgu] for dgu in dgus]],
            labels=[dgu_label(dgu) for dgu in dgus],
            colours=[record.final.dgu_index[dgu] for dgu in dgus],
        )
        finish_axes(panel, record, short(name, 20))
    axes[-1].set_xlabel("time (s)")
    return figure


def lyapunov(stats: Statistics) -> Figure | None:
    """Plot the logarithm of the Lyapunov function. Return None if it is never known and above 0."""
    stats.add_lyapunov()
    t, values = outline_curves(stats, "lyapunov")
    if not (values > 0).any():
        return None
    figure, (axes,) = panels(1, 1, 2.4)
    floor = np.nanmax(values) * 1e-20  # so that 0 has a logarithm
    axes.plot(t, np.log10(np.maximum(values[:, 0], floor)), color=colour(0))
    finish_axes(axes, stats.record, "log₁₀ of the Lyapunov function")
    axes.set_xlabel("time (s)")
    return figure


def transient_length(event: EventResult, period: float) -> float:
    """Return how much of an event's window a close-up should show, in s."""
    duration = event.rest_time if event.settling_time is None else event.settling_time
    length = np.inf if duration is None else max(1.3 * duration, _LEAST_ZOOM_TICKS * period)
    return min(length, event.until - event.at, _MOST_ZOOM_TICKS * period)


def zoom(record: Record, event: EventResult, band: float) -> Figure:
    """Plot the DGUs that an event disturbed most, each on its own axes as in the paper.

    `band` is the share of the reference that is shaded around it.
    """
    period = record.period
    tick, ticks = round(event.at / period), ceil(transient_length(event, period) / period)
    network = next(record.stretches(tick, tick + 1)).network
    waveforms = waveforms_of(record)
    points = waveforms.points_in_tick(network)
    if waveforms.known_between_ticks:
        points = min(max(_ZOOM_POINTS // max(ticks, 1), points), _MOST_ZOOM_POINTS_IN_TICK)
    start = max(0, tick - ticks // 10 - 1)  # a little before the event
    samples = gather(resample(record, period / points, start, tick + ticks + 1))
    chosen = sorted(network.dgu_index[dgu] for dgu in _most_disturbed(event))
    figure, axes = panels(1, len(chosen), 2.0, sharex=True)
    for panel, j in zip(axes, chosen, strict=True):
        dgu = network.dgus[j]
        panel.axhspan(dgu.vref * (1 - band), dgu.vref * (1 + band), color="0.88", linewidth=0)
        panel.axvline(event.at, color="0.5", linewidth=0.6, linestyle=":")
        panel.plot(samples.t, samples.V[:, j], color=colour(j))
        title = dgu_label(dgu.id) if dgu.plugged else f"{dgu_label(dgu.id)}, unplugged"
        panel.set(title=title, xlabel="time (s)")
        panel.locator_params(axis="x", nbins=4)
    axes[0].set_ylabel("voltage (V)")
    return figure


def _most_disturbed(event: EventResult) -> list[str]:
    """Return the event's worst DGU, and then the others that deviated most."""
    responses = event.dgus or {}
    others = [dgu for dgu in responses if dgu != event.worst_dgu]
    others.sort(key=lambda dgu: -responses[dgu].peak_deviation)
    return [event.worst_dgu, *others][:_ZOOMED_DGUS]
