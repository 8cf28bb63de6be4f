"""The figure of the DGUs' power and of their batteries' states of charge."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pnpgrid.lab.analysis.measures.statistics import Statistics

from .day_axis import label_with_time_of_day
from .figures import dgu_label, draw_lines, finish_axes, outline_curves
from .plotting import panels

_KILO_FROM = 2000.0  # W


def _draw_dgus(
    axes: Any, stats: Statistics, name: str, dgus: list[int], scale: float, **look: Any
) -> None:
    """Draw the outline `name` of the DGUs with these indices, each in its own colour."""
    t, values = outline_curves(stats, name)
    suffix = ", available" if name == "available" else ""
    labels = [dgu_label(stats.record.final.dgus[j].id) + suffix for j in dgus]
    draw_lines(axes, t, scale * values[:, dgus], labels, colours=dgus, **look)


def power_and_charge(stats: Statistics) -> Figure:
    """Plot each DGU's power with PV's available power, and below that any state of charge."""
    record, dgus = stats.record, stats.record.final.dgus
    batteries = list(record.final.batteries)
    heights = (2.8, 1.7) if batteries else (2.8,)
    figure, axes = panels(len(heights), 1, sum(heights), sharex=True, height_ratios=heights)

    largest = np.nanmax(np.abs(stats.outlines["power"].zigzag()), initial=0.0)
    unit, scale = ("kW", 1e-3) if largest >= _KILO_FROM else ("W", 1.0)
    _draw_dgus(axes[0], stats, "power", list(range(len(dgus))), scale)
    with_pv = [j for j, dgu in enumerate(dgus) if dgu.hardware.pv]
    _draw_dgus(axes[0], stats, "available", with_pv, scale, linestyle="--", linewidth=0.7)
    axes[0].axhline(0, color="0.5", linewidth=0.6, zorder=0)
    finish_axes(axes[0], record, f"power ({unit})")
    if batteries:
        _draw_dgus(axes[1], stats, "soc", batteries, 100)
        axes[1].set_ylim(-2, 102)
        finish_axes(axes[1], record, "state of charge (%)")

    axes[-1].set_xlabel("time (s)")
    if day := record.experiment.day:
        label_with_time_of_day(axes[-1], day, 0.0, record.time(record.rows - 1))
        axes[0].secondary_xaxis("top").set_xlabel("time (s)")
    return figure
