"""The plots of a sweep: curves against one key, and maps over two keys.

Each array here has one element for each run. `ranks` holds the index of each run's state in STATES.
`figures` holds an array for each label, with NaN where a run lacks that figure.
"""

import textwrap
from collections.abc import Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pnpgrid.lab.analysis.pages.plotting import BAD, colour, label_plainly, panels, short
from pnpgrid.lab.analysis.verdict.tables import cell
from pnpgrid.plant.grid.state import Array

from . import states
from .overview import with_unit
from .row import FAILED, REFUSED
from .states import BROKEN, RANK_OF, STATES


class _Look(NamedTuple):
    """How the runs in one state are drawn."""

    colour: str
    marker: Any  # as matplotlib names it; each state has its own, to tell them without colour


_LOOKS = {
    FAILED: _Look("#222222", "H"),
    REFUSED: _Look("#777777", "d"),
    "unserved": _Look("#5c0a2e", "v"),
    "collapsed": _Look("#7a52c7", "p"),
    "tripped": _Look("#8c5a2b", "P"),
    "unstable": _Look(BAD, "X"),
    "oscillating": _Look("#e07000", "*"),
    "overloaded": _Look("#cc3d7e", "^"),
    "saturated": _Look("#e8836f", (3, 1, 0)),
    "starved": _Look("#c99a8a", "<"),
    "moving": _Look("#e0b820", ">"),
    states.NOT_SHARED: _Look("#b56bd0", "D"),
    states.FAULTY: _Look("#f0a868", (4, 1, 0)),
    states.STABILITY_UNKNOWN: _Look("#9fb0c4", "s"),
    states.NOT_JUDGED: _Look("#c4c4c4", "s"),
    states.WARNED: _Look("#b3cf72", "o"),
    states.HEALTHY: _Look("#3fa877", "o"),
}
_LOOK_OF_RANK = [_LOOKS.get(state, _Look("#d23b2e", (6, 1, 0))) for state in STATES]
_NEUTRAL = "#48525c"  # the colour of a single curve
_ROUNDING = 1e-6  # of a figure's size; smaller differences are taken for rounding errors

_LEGEND_COLUMNS = 4
_MOST_LABELS = 14  # on an axis
_MOST_LABEL_LENGTH = 18  # characters
_MOST_NAME_LENGTH = 40  # characters
_MOST_FIGURE_LENGTH = 20  # characters in a line beside a panel
_MOST_UPRIGHT_TEXT = 30  # characters along an x axis; longer labels are slanted
_MOST_VECTOR_DOTS = 2000  # more are drawn as a bitmap, to keep the file small
_MOST_MAPPED_FIGURES = 3
_LOG_SCALE_RATIO = 30  # of the largest value to the smallest, above which a scale is logarithmic


class Key(NamedTuple):
    """A key that the sweep varies, as an axis of a plot."""

    name: str
    unit: str  # the symbol of its SI unit, or empty
    levels: list[Any]  # the distinct values: sorted if all are numbers, else in the runs' order
    level_of_run: Any  # for each run, the index of its value in `levels`

    @classmethod
    def of(cls, name: str, unit: str, values: Sequence[Any]) -> "Key":
        """Return the key that has these values, one for each run."""
        levels = list(dict.fromkeys(values))
        if _are_numbers(levels):
            levels.sort()
        index = {value: k for k, value in enumerate(levels)}
        return cls(name, unit, levels, np.array([index[value] for value in values]))

    @property
    def title(self) -> str:
        """The key's name with its unit, such as "link.delay (s)"."""
        return with_unit(short(self.name, _MOST_NAME_LENGTH), self.unit)

    def label(self, axis: Any) -> None:
        """Write the key's name and values on a matplotlib axis that has level k at position k."""
        step = ceil(len(self.levels) / _MOST_LABELS)
        texts = list(map(_level_text, self.levels[::step]))
        slanted = axis.axis_name == "x" and sum(map(len, texts)) > _MOST_UPRIGHT_TEXT
        look = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
        axis.set_ticks(range(0, len(self.levels), step), texts, **look)
        axis.set_label_text(self.title)


def _level_text(value: Any) -> str:
    return short(cell(value) or "as it is", _MOST_LABEL_LENGTH)


def _are_numbers(values: Sequence[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _needs_log_scale(values: Array) -> bool:
    known = values[np.isfinite(values)]
    return bool(known.size and known.min() > 0 and known.max() > _LOG_SCALE_RATIO * known.min())


def _limits_if_constant(values: Array) -> tuple[float, float] | None:
    """Return axis limits that hide the differences, if the values differ only by rounding."""
    known = values[np.isfinite(values)]
    if not known.size or np.ptp(known) > _ROUNDING * abs(known).max():
        return None
    twice = 2 * float(known.max()) or 1.0
    return min(twice, 0.0), max(twice, 0.0)


def _medians(level_of_run: Any, count: int, ranks: Array, values: Array) -> Array:
    """Return the median of the values at each of a key's `count` levels.

    A run counts as worse than all others if it lacks the value or its state is one of BROKEN. The
    median is NaN where it falls on such a run, and where there is no run.
    """
    counted = np.where(np.isnan(values) | (ranks < len(BROKEN)), np.inf, values)
    order = np.argsort(level_of_run, kind="stable")
    runs_by_level = np.split(order, np.searchsorted(level_of_run[order], range(1, count)))
    medians = np.array(
        [np.median(counted[runs]) if runs.size else np.inf for runs in runs_by_level]
    )
    return np.where(np.isinf(medians), np.nan, medians)


def _mark(rank: int, fill: str | None) -> dict[str, Any]:
    """Return the style of a run's mark. `fill` is its curve's colour, if there are several."""
    look = _LOOK_OF_RANK[rank]
    is_wrong = rank < RANK_OF[states.STABILITY_UNKNOWN]
    face = fill or look.colour
    edge = "#222222" if is_wrong else face
    return {
        "marker": look.marker,
        "markersize": 7 if is_wrong else 3.5,
        "markerfacecolor": "white" if fill and STATES[rank] == states.WARNED else face,
        "markeredgecolor": edge,
        "markeredgewidth": 0.7,
        "linestyle": "",
        "clip_on": False,  # a mark may lie on the edge of its panel
        "in_layout": False,
        "zorder": 4 if is_wrong else 3,
    }


def _plot_runs(panel: Any, x: Array, ranks: Array, values: Array, fill: str | None) -> None:
    """Draw a mark for each run in the shape of its state, above the panel if it has no value."""
    for rank in np.unique(ranks).tolist():
        runs, mark = ranks == rank, _mark(rank, fill)
        as_bitmap = runs.sum() > _MOST_VECTOR_DOTS
        panel.plot(x[runs], values[runs], rasterized=as_bitmap, **mark)
        absent = np.unique(x[runs & np.isnan(values)])
        top = panel.get_xaxis_transform()
        panel.plot(absent, np.full(len(absent), 1.06), transform=top, **mark)
    if np.isnan(values).any():
        place = {"transform": panel.transAxes, "ha": "right", "va": "center"}
        panel.text(-0.01, 1.06, "none", fontsize="small", style="italic", **place)


def _add_curve_legends(figure: Figure, second: Key | None, ranks: Array) -> None:
    """Add a legend of the states that occur, and one of the second key's values."""
    fill = _NEUTRAL if second else None
    marks = [Line2D([], [], label=STATES[k], **_mark(k, fill)) for k in np.unique(ranks).tolist()]
    figure.legend(handles=marks, loc="outside upper center", ncols=_LEGEND_COLUMNS)
    if second:
        lines = [Line2D([], [], color=colour(k)) for k in range(len(second.levels))]
        texts = list(map(_level_text, second.levels))
        figure.legend(lines, texts, title=second.title, loc="outside lower center", ncols=5)


def draw_curves(key: Key, second: Key | None, ranks: Array, figures: dict[str, Array]) -> Figure:
    """Return a plot with a panel for each figure: all runs against the key, and their median.

    With a `second` key, each of its values has a curve of its own.
    """
    numeric = _are_numbers(key.levels)
    x = np.array(key.levels if numeric else range(len(key.levels)), float)
    median_look = {} if numeric else {"marker": "_", "markersize": 16, "linestyle": ""}
    curve_of_run = second.level_of_run if second else np.zeros(len(ranks), int)
    figure, axes = panels(len(figures), 1, 1.3 + 1.4 * len(figures), sharex=True)
    for panel, (label, values) in zip(axes, figures.items(), strict=True):
        for curve in np.unique(curve_of_run).tolist():
            runs, fill = curve_of_run == curve, colour(curve) if second else None
            levels = key.level_of_run[runs]
            medians = _medians(levels, len(x), ranks[runs], values[runs])
            panel.plot(x, medians, color=fill or _NEUTRAL, **median_look)
            _plot_runs(panel, x[levels], ranks[runs], values[runs], fill)
        panel.set(ylabel=textwrap.fill(label, _MOST_FIGURE_LENGTH), xmargin=0.03, ymargin=0.1)
        if limits := _limits_if_constant(values):
            panel.set_ylim(limits)
        elif _needs_log_scale(values):
            panel.set_yscale("log")
            label_plainly(panel.yaxis)
    bottom = axes[-1]
    if numeric and _needs_log_scale(x):
        bottom.set_xscale("log")
        label_plainly(bottom.xaxis)
    if numeric:
        bottom.update_datalim([(x[0], 1), (x[-1], 1)], updatey=False)  # also runs without a figure
    else:
        key.label(bottom.xaxis)
        bottom.set_xlim(-0.5, len(x) - 0.5)
    bottom.set(xlabel=key.title)
    figure.align_ylabels()
    figure.set_layout_engine("constrained", h_pad=0.09)  # room for the marks above the panels
    _add_curve_legends(figure, second, ranks)
    return figure


def _colour_scale(values: Array) -> Normalize | None:
    """Return the scale of a map's colours, or None for matplotlib's linear default."""
    if limits := _limits_if_constant(values):
        return Normalize(*limits)
    return LogNorm() if _needs_log_scale(values) else None


def _hatch(panel: Any, cells: Any) -> None:
    """Hatch the cells of a map that are true in `cells`, which has a row for each y."""
    squares = [
        [(x - 0.5, y - 0.5), (x + 0.5, y - 0.5), (x + 0.5, y + 0.5), (x - 0.5, y + 0.5)]
        for y, x in np.argwhere(cells).tolist()
    ]
    look: Any = {"facecolor": "none", "edgecolor": "#e04040", "linewidth": 0, "hatch": "///"}
    many = len(squares) > _MOST_VECTOR_DOTS
    panel.add_collection(PolyCollection(squares, rasterized=many, **look), autolim=False)


def draw_maps(x_key: Key, y_key: Key, ranks: Array, figures: dict[str, Array]) -> Figure:
    """Return maps of the state and of the first figures. A cell shows the worst of its runs."""
    mapped = list(figures.items())[:_MOST_MAPPED_FIGURES]
    rows = 1 + len(mapped) // 2
    figure, axes = panels(rows, 2, 2.9 * rows)
    cell_of_run = (y_key.level_of_run, x_key.level_of_run)
    shape = (len(y_key.levels), len(x_key.levels))
    look = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}

    worst = np.full(shape, np.inf)
    np.minimum.at(worst, cell_of_run, ranks)
    colours, top = ListedColormap([each.colour for each in _LOOK_OF_RANK]), len(STATES) - 0.5
    axes[0].imshow(np.ma.masked_invalid(worst), colours, vmin=-0.5, vmax=top, **look)
    axes[0].set_title("state")
    is_wrong = worst < RANK_OF[states.STABILITY_UNKNOWN]

    for panel, (label, values) in zip(axes[1:], mapped, strict=False):
        highest = np.full(shape, -np.inf)
        with np.errstate(invalid="ignore"):
            np.maximum.at(highest, cell_of_run, values)  # one NaN makes its cell blank
        scale = _colour_scale(highest)
        image = panel.imshow(np.ma.masked_invalid(highest), "viridis_r", scale, **look)
        label_plainly(figure.colorbar(image).ax.yaxis)
        _hatch(panel, is_wrong)
        panel.set_title(label)

    for number, panel in enumerate(axes):
        panel.set_visible(number <= len(mapped))
        panel.grid(visible=False)
        x_key.label(panel.xaxis)
        y_key.label(panel.yaxis)
    shown = np.unique(worst[np.isfinite(worst)]).astype(int).tolist()
    patches = [Patch(color=_LOOK_OF_RANK[k].colour, label=STATES[k]) for k in shown]
    figure.legend(handles=patches, loc="outside upper center", ncols=_LEGEND_COLUMNS)
    return figure
