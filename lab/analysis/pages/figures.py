"""Figures of a run's waveforms."""

from collections.abc import Sequence
from math import ceil
from pathlib import Path
from typing import Any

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

_MOST_MARKS = 100
_ZOOMED_DGUS = 3
_ZOOM_POINTS = 3000  # at least
_ZOOM_TICKS = 1000  # at most
_LETTER = 0.0105  # of a plot's width


def outline_curves(stats: Statistics, name: str) -> tuple[Array, Array]:
    values, in_bin = stats.outlines[name].zigzag(), stats.outlines[name].ticks_in_bin
    return np.arange(len(values)) * in_bin * stats.record.period / 2, values


def draw(
    axes: Any,
    t: Array,
    values: Array,
    labels: Sequence[str],
    colours: Sequence[int] = (),
    **look: Any,
) -> None:
    if len(labels) > len(PALETTE):  # too many to name
        lines = [np.column_stack([t, column]) for column in values.T]
        axes.add_collection(LineCollection(lines, colors=PALETTE, linewidths=0.5, rasterized=True))
        axes.autoscale_view()
        return
    for j, label in enumerate(labels):
        axes.plot(t, values[:, j], color=colour(colours[j] if colours else j), label=label, **look)


def finish_axes(axes: Any, record: Record, label: str, *, legend: bool = True) -> None:
    ticks = sorted({event.tick for event in record.listed_events})
    for tick in ticks if len(ticks) <= _MOST_MARKS else ():
        axes.axvline(record.time(tick), color="0.5", linewidth=0.6, linestyle=":", zorder=0)
    axes.set_ylabel(label)
    if legend and axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0))


def _label_events(axes: Any, record: Record) -> None:
    """Name the events above a plot, in two rows. One that finds no room joins the label before."""
    end, labels = max(record.rows - 1, 1), list[tuple[float, int, list[str]]]()
    free = [-np.inf, -np.inf]  # each row is free to the right of this share of the width
    for event in record.listed_events:
        name = "–".join(event.between) if isinstance(event, PairEvent) else event.node or ""
        text, at = f"{event.do} {short(name, 10)}".strip(), event.tick / end
        width = _LETTER * (len(text) + 5)
        left = min(at, 1.12 - width)
        if (row := next((row for row in (0, 1) if free[row] <= left), None)) is None:
            labels[-1][2].append(text)
        else:
            labels.append((left, row, [text]))
            free[row] = left + width
    for left, row, (text, *others) in labels:
        axes.annotate(
            text + f" +{len(others)}" * bool(others),
            *((left, 1), (0, 2 + 9 * row)),
            xycoords="axes fraction",
            textcoords="offset points",
            va="bottom",
            fontsize=7.5,
            annotation_clip=False,
        )


def _dgu_label(dgu: str) -> str:
    return f"DGU {short(dgu)}"


def _dgu_labels(record: Record) -> list[str]:
    return list(map(_dgu_label, record.final.dgu_index))


def fit_voltage_axis(axes: Any, V: Array, vref: Array) -> None:
    """Fit the voltage axis to what happens once each DGU has come up from 0 V."""
    risen = np.maximum.accumulate(np.nan_to_num(V) > 0.99 * vref, axis=0) | ~(0.99 * vref < V).any(
        0
    )
    if (shown := V[risen & np.isfinite(V)]).size and len(V) > 2:
        margin = 0.06 * np.ptp(shown) + 0.02
        axes.set_ylim(shown.min() - margin, shown.max() + margin)


def voltages(stats: Statistics) -> Figure:
    record = stats.record
    figure, (whole, close) = panels(2, 1, 4.4, sharex=True, height_ratios=(1, 2))
    t, V = outline_curves(stats, "V")
    for axes in (whole, close):
        draw(axes, t, V, _dgu_labels(record))
        finish_axes(axes, record, "voltage (V)", legend=axes is close)
    if record.final.buses:
        buses = [f"bus {short(bus.id)}" for bus in record.final.buses]
        draw(
            whole,
            *outline_curves(stats, "bus_V"),
            buses,
            range(len(record.final.dgus), len(record.final.nodes)),
            linestyle="--",
        )
        if named := whole.get_lines()[-len(buses) :] if len(buses) <= 4 else []:
            whole.legend(handles=named, loc="upper left", bbox_to_anchor=(1.0, 1.0))
    fit_voltage_axis(close, V, np.array([dgu.vref for dgu in record.final.dgus]))
    levels = [
        *V[-1],
        *(
            dgu.vref
            for network in (record.experiment.network, record.final)
            for dgu in network.dgus
        ),
    ]
    low, high = close.get_ylim()  # a larger swing is left to the upper panel
    close.set_ylim(max(low, min(levels) - 0.04 * max(levels)), min(high, 1.04 * max(levels)))
    _label_events(whole, record)
    close.set(title="The DGUs, near their references", xlabel="time (s)")
    return figure


def save_voltages(stats: Statistics, path: Path) -> Path:
    with style():
        voltages(stats).savefig(path)
    return path


def currents(stats: Statistics) -> Figure:
    record = stats.record
    lines = [" → ".join(map(short, line.between)) for line in record.final.lines]
    buses = [f"bus {short(bus.id)}" for bus in record.final.buses]
    plots = [
        ("I", "filter current (A)", _dgu_labels(record)),
        ("line_I", "line current (A)", lines),
        ("u", "command u (V)", _dgu_labels(record)),
        ("bus_V", "bus voltage (V)", buses),
    ]
    plots = [plot for plot in plots if plot[2]]
    figure, axes = panels(len(plots), 1, 1.9 * len(plots), sharex=True)
    for panel, (name, label, labels) in zip(axes, plots, strict=True):
        draw(panel, *outline_curves(stats, name), labels)
        finish_axes(panel, record, label)
        low, high = panel.get_ylim()
        panel.set_ylim(min(low, high - 0.01), max(high, low + 0.01))  # rounding is not a signal
    axes[-1].set_xlabel("time (s)")
    return figure


def sharing(stats: Statistics) -> Figure:
    record, (t, I) = stats.record, outline_curves(stats, "I")
    figure, (loadings, error, mean) = panels(3, 1, 5.0, sharex=True)
    rated = [j for j, dgu in enumerate(record.final.dgus) if dgu.rating]
    ratings = np.array([record.final.dgus[j].rating for j in rated])
    draw(loadings, t, 100 * I[:, rated] / ratings, [_dgu_labels(record)[j] for j in rated], rated)
    finish_axes(loadings, record, "loading (%)")
    _label_events(loadings, record)
    t, values = outline_curves(stats, "sharing")
    error.plot(t, np.log10(np.maximum(100 * values[:, 0], 1e-3)), color=colour(9))
    error.axhline(0, color=BAD, linewidth=0.6, linestyle="--")
    error.yaxis.set_major_locator(MultipleLocator(1))
    error.yaxis.set_major_formatter(lambda power, _: f"{10**power:g}")
    finish_axes(error, record, "sharing error (%)")
    mean.plot(t, values[:, 1], color=colour(9), label="mean")
    mean.plot(t, values[:, 2], color=colour(1), linestyle="--", label="reference")
    fit_voltage_axis(mean, values[:, 1:2], np.nanmin(values[:, 2:], axis=0))
    finish_axes(mean, record, "weighted voltage (V)")
    mean.set_xlabel("time (s)")
    return figure


def signals(stats: Statistics, names: Sequence[str]) -> Figure:
    """A panel for each name, with a line for each DGU whose controller records it."""
    record, (t, values) = stats.record, outline_curves(stats, "signals")
    figure, axes = panels(len(names), 1, 0.5 + 1.4 * len(names), sharex=True)
    recorded, index = [record.signals[k] for k in stats.own_signals], record.final.dgu_index
    for panel, name in zip(axes, names, strict=True):
        own = sorted((index[s.dgu], k) for k, s in enumerate(recorded) if s.name == name)
        labels = [_dgu_label(recorded[k].dgu) for _, k in own]
        draw(panel, t, values[:, [k for _, k in own]], labels, [j for j, _ in own])
        finish_axes(panel, record, short(name, 20))
    axes[-1].set_xlabel("time (s)")
    return figure


def lyapunov(stats: Statistics) -> Figure | None:
    stats.add_lyapunov()
    t, values = outline_curves(stats, "lyapunov")
    if not (values > 0).any():
        return None
    figure, (axes,) = panels(1, 1, 2.4)
    floor = np.nanmax(values) * 1e-20
    axes.plot(t, np.log10(np.maximum(values[:, 0], floor)), color=colour(0))
    finish_axes(axes, stats.record, "log₁₀ of the Lyapunov function")
    axes.set_xlabel("time (s)")
    return figure


def transient_length(event: EventResult, period: float) -> float:
    """How much of an event's window is worth a close look, in seconds."""
    calm = event.rest_time if event.settling_time is None else event.settling_time
    length = np.inf if calm is None else max(1.3 * calm, 25 * period)
    return min(length, event.until - event.at, _ZOOM_TICKS * period)


def zoom(record: Record, event: EventResult, band: float) -> Figure:
    """The DGUs that an event disturbed most, each on its own axes as in the paper."""
    at, period, each = event.at, record.period, event.dgus or {}
    ticks = ceil(transient_length(event, period) / period)
    tick = round(at / period)
    network = next(record.stretches(tick, tick + 1)).network
    waveforms = waveforms_of(record)
    points = waveforms.points_in_tick(network)
    if waveforms.known_between_ticks:
        points = min(max(_ZOOM_POINTS // max(ticks, 1), points), 100)
    samples = gather(
        resample(record, period / points, max(0, tick - ticks // 10 - 1), tick + ticks + 1)
    )
    ranked = sorted(each, key=lambda dgu: (dgu != event.worst_dgu, -each[dgu].peak_deviation))
    chosen = sorted(network.dgu_index[dgu] for dgu in ranked[:_ZOOMED_DGUS] or [event.worst_dgu])
    figure, axes = panels(1, len(chosen), 2.0, sharex=True)
    for panel, j in zip(axes, chosen, strict=True):
        dgu = network.dgus[j]
        panel.axhspan(dgu.vref * (1 - band), dgu.vref * (1 + band), color="0.88", linewidth=0)
        panel.axvline(at, color="0.5", linewidth=0.6, linestyle=":")
        panel.plot(samples.t, samples.V[:, j], color=colour(j))
        panel.set(
            title=f"DGU {short(dgu.id)}{'' if dgu.plugged else ', unplugged'}", xlabel="time (s)"
        )
        panel.locator_params(axis="x", nbins=4)
    axes[0].set_ylabel("voltage (V)")
    return figure
