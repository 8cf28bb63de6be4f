"""Figures of a run's topology and timing."""

from math import ceil
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pnpgrid.lab.analysis.measures.statistics import LAG_EDGES, Statistics
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.plant.grid.events import AddDgu
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Dgu
from pnpgrid.plant.grid.state import Array

from .plotting import BAD, colour, label_plainly, panels, short

MOST_SNAPSHOTS = 8  # topologies that are drawn
_SNAPSHOTS_IN_ROW = 4
_MOST_NAMED = 24  # nodes that get a label
_MOST_WITH_LONG_NAMES = 10  # nodes; with more, the labels are cut shorter
_MOST_BARS = 60  # in the histogram of ages
_MOST_LIMITS = 5  # different max ages that are marked
_LAG_RANGE = 7.5e-6, 133  # s: stands in for the outer edges of the lags' bins, 0 and infinity


class Topology(NamedTuple):
    """A network, and the tick from which the run had that network."""

    tick: int
    network: Network


def topologies(record: Record) -> list[Topology]:
    """Return the topologies of a run in order. Events at the same tick give one topology."""
    network = record.experiment.network
    history = [Topology(0, network)]
    for event in record.events:
        if event.switches or isinstance(event, AddDgu):
            network = event.apply(network)
            if history[-1].tick == event.tick:
                history.pop()
            history.append(Topology(event.tick, network))
    return history


def snapshots(record: Record) -> Figure:
    """Draw the first topologies of a run side by side, with the nodes on a circle."""
    shown = topologies(record)[:MOST_SNAPSHOTS]
    columns = min(len(shown), _SNAPSHOTS_IN_ROW)
    rows = ceil(len(shown) / columns)
    figure, axes = panels(rows, columns, 1.9 * rows)
    count = len(record.final.nodes)
    angles = np.pi / 2 - 2 * np.pi * np.arange(count) / count  # clockwise from the top
    positions = np.column_stack([np.cos(angles), np.sin(angles)])
    for panel in axes:
        panel.set(aspect="equal", xlim=(-1.3, 1.3), ylim=(-1.3, 1.3))
        panel.axis("off")
    for panel, (tick, network) in zip(axes, shown, strict=False):
        _draw_network(panel, network, positions)
        panel.set_title(f"from {record.time(tick):g} s", loc="center")
    return figure


def _draw_network(panel: Any, network: Network, positions: Array) -> None:
    """Draw lines and nodes. `positions` has x and y for every node that the run ever has."""
    index, count = network.node_index, len(positions)
    segments = [positions[[index[end] for end in line.between]] for line in network.lines]
    colours = ["0.2" if live else "0.8" for live in network.live]
    styles = ["solid" if live else "dotted" for live in network.live]
    if segments:
        panel.add_collection(
            LineCollection(segments, colors=colours, linestyles=styles, linewidths=1)
        )
    faces = [
        ("#cfe4f3" if node.plugged else "white") if isinstance(node, Dgu) else "0.8"
        for node in network.nodes
    ]
    size = min(200, 9000 / count**1.5) + 1  # a marker's area, in square points
    xs, ys = positions[: len(faces)].T
    panel.scatter(xs, ys, s=size, c=faces, edgecolors="0.3", linewidths=0.5, zorder=2)
    if count <= _MOST_NAMED:
        for x, y, node in zip(xs, ys, network.nodes, strict=True):
            label = short(node.id, 9 if count <= _MOST_WITH_LONG_NAMES else 7)
            panel.text(x, y, label, ha="center", va="center_baseline", fontsize=7)


def timeline(stats: Statistics) -> Figure:
    """Draw a bar for each DGU that shows when it was plugged, and when it was uncertified."""
    record, dgus = stats.record, stats.record.final.dgus
    figure, (axes,) = panels(1, 1, 1.0 + 0.2 * min(len(dgus), _MOST_NAMED))
    spans: dict[str, list[list[tuple[float, int]]]] = {
        "plugged": [],
        "unplugged": [],
        "uncertified": [],
    }
    history = topologies(record)
    ends = [*(topology.tick for topology in history[1:]), record.rows]
    for (start, network), end in zip(history, ends, strict=True):
        for j, dgu in enumerate(network.dgus):
            segment = [(record.time(start), j), (record.time(end), j)]
            spans["plugged" if dgu.plugged else "unplugged"].append(segment)
    for j, intervals in enumerate(stats.guarantee.intervals):
        for start, end in intervals:
            spans["uncertified"].append([(record.time(start), j), (record.time(end), j)])
    colours = {"plugged": "#8fc1e3", "unplugged": "0.88", "uncertified": BAD}
    width = min(9.0, 250 / len(dgus))
    for name, segments in spans.items():
        # An uncertified bar is thin. Its ends project, so that a single tick can still be seen.
        thin = name == "uncertified"
        bars = LineCollection(
            segments, colors=colours[name], linewidths=width * (0.4 if thin else 1)
        )
        bars.set_capstyle("projecting" if thin else "butt")
        axes.add_collection(bars)
    axes.set(xlim=(0, record.time(record.rows)), ylim=(len(dgus) - 0.4, -0.6), xlabel="time (s)")
    every = ceil(len(dgus) / _MOST_NAMED)
    axes.set_yticks(range(0, len(dgus), every), [f"DGU {short(dgu.id)}" for dgu in dgus[::every]])
    axes.grid(axis="y", visible=False)
    handles = [Patch(color=value, label=name) for name, value in colours.items()]
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.0, 1.0))
    return figure


def timing(stats: Statistics, max_ages: set[float]) -> Figure:
    """Draw a histogram of the commands' ages and, for a real-time run, one of the ticks' lags.

    `max_ages` are the agents' limits on the age of a command, in seconds.
    """
    record = stats.record
    paced = record.manifest["clock"] == "realtime"
    figure, axes = panels(1, 2 if paced else 1, 2.4)
    tallest_bar = _draw_ages(axes[0], stats, max_ages)
    if paced:
        _draw_lags(axes[1], stats)
    for panel in axes:
        panel.set_ylim(0.5, 3 * max(tallest_bar, record.rows))
        panel.set_yscale("log")
        label_plainly(panel.yaxis, "{x:,.0f}")
    return figure


def _draw_ages(panel: Any, stats: Statistics, max_ages: set[float]) -> float:
    """Draw the histogram of the ages that commands reached, and return its largest count."""
    period = stats.record.period
    limit = max(round(max(max_ages, default=0) / period), 2)  # ticks
    ticks_in_bar = ceil(limit / _MOST_BARS)
    last_bar = ceil(limit / ticks_in_bar) + 1  # for all commands that are older than every limit
    counts = np.zeros(last_bar + 1)
    for age, count in stats.ages.items():
        counts[ceil(age / ticks_in_bar) if age <= limit else last_bar] += count
    colours = [colour(0)] * last_bar + [BAD]
    width = ticks_in_bar * (period * 1e3)  # ms
    panel.bar(np.arange(last_bar + 1) * width, counts, 0.8 * width, color=colours)
    for max_age in sorted(max_ages)[:_MOST_LIMITS]:
        panel.axvline(max_age * 1e3, color=BAD, linestyle="--")
    panel.set(
        xlabel="age reached (ms)",
        ylabel="commands in force",
        title="Command age; the limit is dashed",
    )
    return float(counts.max())


def _draw_lags(panel: Any, stats: Statistics) -> None:
    """Draw the histogram of how long after its deadline each tick began."""
    edges = np.clip(LAG_EDGES, *_LAG_RANGE) * 1e3
    panel.stairs(stats.lags, edges, fill=True, color=colour(0))
    interval = stats.record.period * 1e3 / stats.record.manifest["speed"]  # ms of wall time
    panel.axvline(interval, color=BAD, linestyle="--")
    panel.set(xscale="log", xlim=(edges[0], 3 * max(interval, stats.worst_lag * 1e3)))
    panel.set(
        xlabel="lag behind the deadline (ms)",
        ylabel="ticks",
        title="Tick lag; one period is dashed",
    )
    label_plainly(panel.xaxis)
