"""The plots of a sweep: curves against one key, and maps over two keys.

Each array here has one element for each run. `ranks` holds the index of each run's outcome in
RANKED_OUTCOMES. `figures` holds an array for each name in PLOTTED, with NaN where a run lacks it.
"""

from collections.abc import Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pnpgrid.lab.analysis.measures.outcome import AT_REST, OUTCOMES
from pnpgrid.lab.analysis.pages.plotting import BAD, colour, label_plainly, panels, short
from pnpgrid.lab.analysis.verdict.tables import cell
from pnpgrid.plant.grid.state import Array

from .job import FAILED, REFUSED

UNREGULATED = "at rest, unregulated"  # in steady state, but some DGU gets no commands
RANKED_OUTCOMES = (FAILED, REFUSED, *OUTCOMES[:-1], UNREGULATED, AT_REST)  # the worst first
# The colour of each of RANKED_OUTCOMES.
_COLOURS = ("#222222", "#999999", BAD, "#e07000", "#7a52c7", "#f0d060", "#c99a8a", "#8fd0ae")

PLOTTED = {  # the columns of the table that are plotted, with their labels
    "peak_deviation": "peak deviation (V)",
    "rest_time": "time to rest (s)",
    "final_error": "final error (V)",
    "v_max": "highest voltage (V)",
    "sharing_error": "sharing error",
}
ROUNDING = 1e-6  # in a figure's own unit; smaller differences are taken for rounding errors

_MOST_LABELS = 14  # on an axis
_MOST_LABEL_LENGTH = 18  # characters
_MOST_NAME_LENGTH = 40  # characters
_MOST_UPRIGHT_TEXT = 30  # characters along an x axis; longer labels are slanted
_MOST_VECTOR_DOTS = 2000  # more are drawn as a bitmap, to keep the file small
_MOST_MAPPED_FIGURES = 3
_LOG_SCALE_RATIO = 30  # of the largest value to the smallest, above which a scale is logarithmic


class Key(NamedTuple):
    """A key that the sweep varies, as an axis of a plot."""

    name: str
    levels: list[Any]  # the distinct values: sorted if all are numbers, else in the runs' order
    level_of_run: Any  # for each run, the index of its value in `levels`

    @classmethod
    def of(cls, name: str, values: Sequence[Any]) -> "Key":
        """Return the key that has these values, one for each run."""
        levels = list(dict.fromkeys(values))
        if _are_numbers(levels):
            levels.sort()
        index = {value: k for k, value in enumerate(levels)}
        return cls(name, levels, np.array([index[value] for value in values]))

    def label(self, axis: Any) -> None:
        """Write the key's name and values on a matplotlib axis that has level k at position k."""
        step = ceil(len(self.levels) / _MOST_LABELS)
        texts = [
            short(cell(value) or "as it is", _MOST_LABEL_LENGTH) for value in self.levels[::step]
        ]
        slanted = axis.axis_name == "x" and sum(map(len, texts)) > _MOST_UPRIGHT_TEXT
        look = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
        axis.set_ticks(range(0, len(self.levels), step), texts, **look)
        axis.set_label_text(short(self.name, _MOST_NAME_LENGTH))


def _are_numbers(values: Sequence[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _needs_log_scale(values: Array) -> bool:
    known = values[np.isfinite(values)]
    return bool(known.size and known.min() > 0 and known.max() > _LOG_SCALE_RATIO * known.min())


def _limits_if_constant(values: Array) -> tuple[float, float] | None:
    """Return axis limits that hide the differences, if the values differ only by rounding."""
    known = values[np.isfinite(values)]
    if not known.size or np.ptp(known) > ROUNDING * max(known.max(), 1):
        return None
    return 0.0, max(2 * float(known.max()), 1e3 * ROUNDING)


def _add_legend(figure: Figure, ranks: Array, steady_colour: str) -> None:
    """Add a legend of the outcomes that occur. `steady_colour` is the colour of AT_REST."""
    colours = (*_COLOURS[:-1], steady_colour)
    patches = [Patch(color=colours[k], label=RANKED_OUTCOMES[k]) for k in np.unique(ranks).tolist()]
    figure.legend(handles=patches, loc="outside upper center", ncols=len(patches))


def _medians(key: Key, ranks: Array, values: Array) -> Array:
    """Return the median of the values at each level of the key.

    A run counts as worse than all others if it lacks the value or did not end in steady state.
    The median is NaN where it falls on such a run.
    """
    order = np.argsort(key.level_of_run, kind="stable")
    runs_by_level = np.split(order, np.flatnonzero(np.diff(key.level_of_run[order])) + 1)
    is_worst = np.isnan(values) | (ranks != RANKED_OUTCOMES.index(AT_REST))
    counted = np.where(is_worst, np.inf, values)
    medians = np.array([np.median(counted[runs]) for runs in runs_by_level])
    medians[np.isinf(medians)] = np.nan
    return medians


def _plot_runs(panel: Any, x: Array, ranks: Array, values: Array) -> None:
    """Draw a dot for each run in its outcome's colour, or a cross at the top if it has no value."""
    for rank in np.unique(ranks).tolist():
        runs = ranks == rank
        shade = colour(0) if RANKED_OUTCOMES[rank] == AT_REST else _COLOURS[rank]
        as_bitmap = runs.sum() > _MOST_VECTOR_DOTS
        panel.plot(x[runs], values[runs], "o", color=shade, markersize=3, rasterized=as_bitmap)
        absent = np.unique(x[runs & np.isnan(values)])
        top = panel.get_xaxis_transform()
        panel.plot(absent, np.ones(len(absent)), "x", color=shade, transform=top, clip_on=False)


def draw_curves(key: Key, ranks: Array, figures: dict[str, Array]) -> Figure:
    """Return a plot with a panel for each figure: all runs against the key, and their median."""
    numeric = _are_numbers(key.levels)
    x = np.array(key.levels if numeric else range(len(key.levels)), float)
    median_look = {} if numeric else {"marker": "_", "markersize": 16, "linestyle": ""}
    figure, axes = panels(len(figures), 1, 0.7 + 1.5 * len(figures), sharex=True)
    for panel, (name, values) in zip(axes, figures.items(), strict=True):
        panel.plot(x, _medians(key, ranks, values), color=colour(0), **median_look)
        _plot_runs(panel, x[key.level_of_run], ranks, values)
        panel.set(ylabel=PLOTTED[name], xmargin=0.03)
        if limits := _limits_if_constant(values):
            panel.set_ylim(limits)
        elif _needs_log_scale(values):
            panel.set_yscale("log")
            label_plainly(panel.yaxis)
    bottom = axes[-1]
    if not numeric:
        key.label(bottom.xaxis)
    bottom.set(xlabel=short(key.name, _MOST_NAME_LENGTH))
    if numeric and _needs_log_scale(x):
        bottom.set_xscale("log")
        label_plainly(bottom.xaxis)
    _add_legend(figure, ranks, colour(0))
    return figure


def _colour_scale(values: Array) -> Normalize | None:
    """Return the scale of a map's colours, or None for matplotlib's linear default."""
    if limits := _limits_if_constant(values):
        return Normalize(*limits)
    return LogNorm() if _needs_log_scale(values) else None


def draw_maps(x_key: Key, y_key: Key, ranks: Array, figures: dict[str, Array]) -> Figure:
    """Return maps of the outcome and of the first figures. A cell shows the worst of its runs."""
    mapped = list(figures.items())[:_MOST_MAPPED_FIGURES]
    rows = 1 + len(mapped) // 2
    figure, axes = panels(rows, 2, 2.9 * rows)
    cell_of_run = (y_key.level_of_run, x_key.level_of_run)
    shape = (len(y_key.levels), len(x_key.levels))
    look = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}

    worst = np.full(shape, np.inf)
    np.minimum.at(worst, cell_of_run, ranks)
    colours, top = ListedColormap(_COLOURS), len(RANKED_OUTCOMES) - 0.5
    axes[0].imshow(np.ma.masked_invalid(worst), colours, vmin=-0.5, vmax=top, **look)
    axes[0].set_title("outcome")

    for panel, (name, values) in zip(axes[1:], mapped, strict=False):
        highest = np.full(shape, -np.inf)
        with np.errstate(invalid="ignore"):
            np.maximum.at(highest, cell_of_run, values)  # one NaN makes its cell blank
        scale = _colour_scale(highest)
        image = panel.imshow(np.ma.masked_invalid(highest), "viridis_r", scale, **look)
        label_plainly(figure.colorbar(image).ax.yaxis)
        panel.set_title(PLOTTED[name])

    for number, panel in enumerate(axes):
        panel.set_visible(number <= len(mapped))
        panel.grid(visible=False)
        x_key.label(panel.xaxis)
        y_key.label(panel.yaxis)
    _add_legend(figure, ranks, _COLOURS[-1])
    return figure
