"""Figures of a run's topology and timing."""

from math import ceil

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pnpgrid.lab.analysis.measures.statistics import LAG_EDGES, Statistics
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.plant.grid.events import AddDgu
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Dgu

from .plotting import BAD, colour, label_plainly, panels, short

MOST_SNAPSHOTS = 8
_NAMED, _ROOMY = 24, 10  # nodes
_MOST_BARS = 60


def topologies(record: Record) -> list[tuple[int, Network]]:
    """Each topology that the run passed through, with the tick at which it began."""
    found = [(0, network := record.experiment.network)]
    for event in record.events:
        if event.switches or isinstance(event, AddDgu):
            network = event.apply(network)
            if found[-1][0] == event.tick:
                found.pop()
            found.append((event.tick, network))
    return found


def snapshots(record: Record) -> Figure:
    shown = topologies(record)[:MOST_SNAPSHOTS]
    columns, count = min(len(shown), 4), len(record.final.nodes)
    rows = ceil(len(shown) / columns)
    figure, axes = panels(rows, columns, 1.9 * rows)
    angle = np.pi / 2 - 2 * np.pi * np.arange(count) / count
    place = np.column_stack([np.cos(angle), np.sin(angle)])
    for panel in axes:
        panel.set(aspect="equal", xlim=(-1.3, 1.3), ylim=(-1.3, 1.3))
        panel.axis("off")
    for panel, (tick, network) in zip(axes, shown, strict=False):
        ends = [place[[network.node_index[end] for end in line.between]] for line in network.lines]
        colours = ["0.2" if on else "0.8" for on in network.live]
        styles = ["solid" if on else "dotted" for on in network.live]
        if ends:
            panel.add_collection(
                LineCollection(ends, colors=colours, linestyles=styles, linewidths=1)
            )
        faces = [
            ("#cfe4f3" if node.plugged else "white") if isinstance(node, Dgu) else "0.8"
            for node in network.nodes
        ]
        size = min(200, 9000 / count**1.5) + 1
        panel.scatter(
            *place[: len(faces)].T, size, faces, edgecolors="0.3", linewidths=0.5, zorder=2
        )
        for (x, y), node in zip(place, network.nodes if count <= _NAMED else (), strict=False):
            label = short(node.id, 9 if count <= _ROOMY else 7)
            panel.text(x, y, label, ha="center", va="center_baseline", fontsize=7)
        panel.set_title(f"from {record.time(tick):g} s", loc="center")
    return figure


def timeline(stats: Statistics) -> Figure:
    """For each DGU: when it was plugged, and when it was uncertified."""
    record, dgus = stats.record, stats.record.final.dgus
    figure, (axes,) = panels(1, 1, 1.0 + 0.2 * min(len(dgus), _NAMED))
    spans: dict[str, list[list[tuple[float, int]]]] = {
        "plugged": [],
        "unplugged": [],
        "uncertified": [],
    }
    history = topologies(record)
    for (start, network), end in zip(
        history, [t for t, _ in history[1:]] + [record.rows], strict=True
    ):
        for j, dgu in enumerate(network.dgus):
            segment = [(record.time(start), j), (record.time(end), j)]
            spans["plugged" if dgu.plugged else "unplugged"].append(segment)
    for j, intervals in enumerate(stats.guarantee.intervals):
        spans["uncertified"] += [[(record.time(a), j), (record.time(b), j)] for a, b in intervals]
    colours = {"plugged": "#8fc1e3", "unplugged": "0.88", "uncertified": BAD}
    width = min(9.0, 250 / len(dgus))
    for name, segments in spans.items():
        thin = name == "uncertified"  # and capped, so that a single tick can still be seen
        bars = LineCollection(
            segments, colors=colours[name], linewidths=width * (0.4 if thin else 1)
        )
        bars.set_capstyle("projecting" if thin else "butt")
        axes.add_collection(bars)
    axes.set(xlim=(0, record.time(record.rows)), ylim=(len(dgus) - 0.4, -0.6), xlabel="time (s)")
    every = ceil(len(dgus) / _NAMED)
    axes.set_yticks(range(0, len(dgus), every), [f"DGU {short(dgu.id)}" for dgu in dgus[::every]])
    axes.grid(axis="y", visible=False)
    handles = [Patch(color=value, label=name) for name, value in colours.items()]
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.0, 1.0))
    return figure


def timing(stats: Statistics, max_ages: set[float]) -> Figure:
    record, paced = stats.record, stats.record.manifest["clock"] == "realtime"
    figure, axes = panels(1, 1 + paced, 2.4)
    tick = record.period * 1e3
    limit = max(round(max(max_ages, default=0) / record.period), 2)
    in_bar = ceil(limit / _MOST_BARS)  # ticks
    within = ceil(limit / in_bar) + 1
    counts = np.zeros(within + 1)  # the last bar takes all that are older than every limit
    for age, count in stats.ages.items():
        counts[ceil(age / in_bar) if age <= limit else within] += count
    colours, width = [colour(0)] * within + [BAD], in_bar * tick
    axes[0].bar(np.arange(within + 1) * width, counts, 0.8 * width, color=colours)
    for max_age in sorted(max_ages)[:5]:
        axes[0].axvline(max_age * 1e3, color=BAD, linestyle="--")
    axes[0].set(
        xlabel="age reached (ms)",
        ylabel="commands in force",
        title="Command age; the limit is dashed",
    )
    if paced:
        edges = np.clip(LAG_EDGES, 7.5e-6, 133) * 1e3
        axes[1].stairs(stats.lags, edges, fill=True, color=colour(0))
        interval = tick / record.manifest["speed"]
        axes[1].axvline(interval, color=BAD, linestyle="--")
        axes[1].set(xscale="log", xlim=(edges[0], 3 * max(interval, stats.worst_lag * 1e3)))
        axes[1].set(
            xlabel="lag behind the deadline (ms)",
            ylabel="ticks",
            title="Tick lag; one period is dashed",
        )
        label_plainly(axes[1].xaxis)
    for panel in axes:
        panel.set_ylim(0.5, 3 * max(counts.max(), record.rows))
        panel.set_yscale("log")
        label_plainly(panel.yaxis, "{x:,.0f}")
    return figure
