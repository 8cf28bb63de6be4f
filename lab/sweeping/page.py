"""A sweep's page: a curve against each key, and a map over the first two."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pnpgrid.lab.analysis.measures.outcome import AT_REST, OUTCOMES
from pnpgrid.lab.analysis.pages.page import MOST_ROWS, Page
from pnpgrid.lab.analysis.pages.plotting import BAD, colour, label_plainly, panels, short, style
from pnpgrid.lab.analysis.verdict.tables import cell
from pnpgrid.lab.output.wording import counted
from pnpgrid.plant.grid.state import Array

from .job import FAILED, REFUSED
from .store import TABLE, Store

_STARVED = "at rest, unregulated"
_RANKS = (FAILED, REFUSED, *OUTCOMES[:-1], _STARVED, AT_REST)  # the worst first
_COLOURS = ("#222222", "#999999", BAD, "#e07000", "#7a52c7", "#f0d060", "#c99a8a", "#8fd0ae")
_PLOTTED = {
    "peak_deviation": "peak deviation (V)",
    "rest_time": "time to rest (s)",
    "final_error": "final error (V)",
    "v_max": "highest voltage (V)",
    "sharing_error": "sharing error",
}
_ROUNDING = 1e-6
_MOST_LABELS = 14  # on an axis
_MOST_LEVELS = 200  # of a map's axis


class _Key(NamedTuple):
    name: str
    levels: list[Any]  # its different values: numbers in order, and others as they came
    level: Any  # for each run, its place among those

    @classmethod
    def of(cls, name: str, values: Sequence[Any]) -> "_Key":
        levels = list(dict.fromkeys(values))
        levels = sorted(levels) if _are_numbers(levels) else levels
        place = {value: k for k, value in enumerate(levels)}
        return cls(name, levels, np.array([place[value] for value in values]))

    def label(self, axis: Any) -> None:
        every = -(-len(self.levels) // _MOST_LABELS)
        texts = [short(cell(value) or "as it is", 18) for value in self.levels[::every]]
        slanted = axis.axis_name == "x" and sum(map(len, texts)) > 30
        look = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
        axis.set_ticks(range(0, len(self.levels), every), texts, **look)
        axis.set_label_text(short(self.name, 40))


def _are_numbers(values: Sequence[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _spans_decades(values: Array) -> bool:
    known = values[np.isfinite(values)]
    return bool(known.size and known.min() > 0 and known.max() > 30 * known.min())


def _calm_limits(values: Array) -> tuple[float, float] | None:
    """For values that differ only by rounding, a scale on which they look alike."""
    known = values[np.isfinite(values)]
    if not known.size or np.ptp(known) > _ROUNDING * max(known.max(), 1):
        return None
    return 0.0, max(2 * float(known.max()), 1e3 * _ROUNDING)


def _curve(key: _Key, ranks: Array, figures: dict[str, Array]) -> Figure:
    numeric = _are_numbers(key.levels)
    x = np.array(key.levels if numeric else range(len(key.levels)), float)
    figure, axes = panels(len(figures), 1, 0.7 + 1.5 * len(figures), sharex=True)
    order = np.argsort(key.level, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(key.level[order])) + 1)
    for panel, (name, values) in zip(axes, figures.items(), strict=True):
        # A run that lacks the figure, or did not end at rest, is worse than any other.
        ranked = np.where(np.isnan(values) | (ranks != _RANKS.index(AT_REST)), np.inf, values)
        medians = np.array([np.median(ranked[own]) for own in groups])
        medians[np.isinf(medians)] = np.nan
        look = {"marker": "_", "markersize": 16, "linestyle": ""} if not numeric else {}
        panel.plot(x, medians, color=colour(0), **look)
        for rank in np.unique(ranks).tolist():
            own, shade = ranks == rank, colour(0) if _RANKS[rank] == AT_REST else _COLOURS[rank]
            points = x[key.level[own]]
            panel.plot(
                points, values[own], "o", color=shade, markersize=3, rasterized=own.sum() > 2000
            )
            absent = np.unique(points[np.isnan(values[own])])
            top = panel.get_xaxis_transform()
            panel.plot(absent, np.ones(len(absent)), "x", color=shade, transform=top, clip_on=False)
        panel.set(ylabel=_PLOTTED[name], xmargin=0.03)
        if limits := _calm_limits(values):
            panel.set_ylim(limits)
        elif _spans_decades(values):
            panel.set_yscale("log")
            label_plainly(panel.yaxis)
    if not numeric:
        key.label(axes[-1].xaxis)
    axes[-1].set(xlabel=short(key.name, 40))
    if numeric and _spans_decades(x):
        axes[-1].set_xscale("log")
        label_plainly(axes[-1].xaxis)
    _legend(figure, ranks, colour(0))
    return figure


def _legend(figure: Figure, ranks: Array, at_rest: str) -> None:
    shades = (*_COLOURS[:-1], at_rest)
    patches = [Patch(color=shades[k], label=_RANKS[k]) for k in np.unique(ranks).tolist()]
    figure.legend(handles=patches, loc="outside upper center", ncols=len(patches))


def _map(across: _Key, up: _Key, ranks: Array, figures: dict[str, Array]) -> Figure:
    """Each cell has the worst of its runs."""
    shown = list(figures.items())[:3]
    figure, axes = panels(1 + len(shown) // 2, 2, 2.9 * (1 + len(shown) // 2))
    where, size = (up.level, across.level), (len(up.levels), len(across.levels))
    worst = np.full(size, np.inf)
    np.minimum.at(worst, where, ranks)
    look = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    shades = ListedColormap(_COLOURS)
    axes[0].imshow(np.ma.masked_invalid(worst), shades, vmin=-0.5, vmax=len(_RANKS) - 0.5, **look)
    axes[0].set_title("outcome")
    for panel, (name, values) in zip(axes[1:], shown, strict=False):
        highest = np.full(size, -np.inf)
        with np.errstate(invalid="ignore"):
            np.maximum.at(highest, where, values)  # and blank if any of its runs has none
        limits = _calm_limits(highest)
        norm = Normalize(*limits) if limits else LogNorm() if _spans_decades(highest) else None
        image = panel.imshow(np.ma.masked_invalid(highest), "viridis_r", norm, **look)
        label_plainly(figure.colorbar(image).ax.yaxis)
        panel.set_title(_PLOTTED[name])
    for number, panel in enumerate(axes):
        panel.set_visible(number <= len(shown))
        panel.grid(visible=False)
        across.label(panel.xaxis)
        up.label(panel.yaxis)
    _legend(figure, ranks, _COLOURS[-1])
    return figure


def _plots(page: Page, keys: list[_Key], ranks: Array, figures: dict[str, Array]) -> None:
    varied = [key for key in keys if len(key.levels) > 1] or keys[:1]
    axes = [key for key in varied if key.name != "seed"] or varied  # seeds are repeats
    if len(axes) > 1 and max(len(key.levels) for key in axes[:2]) <= _MOST_LEVELS:
        caption = (
            "Each cell has the worst of its runs. It is blank where there is no run, or where one "
            "has no such figure, as when it never came to rest."
        )
        page.figure(_map(axes[0], axes[1], ranks, figures), "map", caption)
    for number, key in enumerate(axes[:6] if figures else (), 1):
        caption = (
            f"Against {key.name}, in SI units. Each dot is a run, and the line is their median, "
            "with runs that did not end at rest counted as the worst. "
            "A cross at the top is a run without that figure. Errors are drawn from 1 µV."
        )
        page.figure(_curve(key, ranks, figures), f"curve-{number}", caption)


def write_page(store: Store, name: str, keys: Sequence[str]) -> tuple[Path, str]:
    """Return the page, and a sentence that sums the sweep up."""
    shown = [*keys, "outcome", *_PLOTTED, "certified_throughout", "reason", "row"]
    columns: dict[str, list[Any]] = {column: [] for column in shown if column != "reason"}
    table, reasons, unsettled = [shown], Counter[str](), 0
    for values in store.rows():
        row = dict(zip(store.columns, values, strict=True))
        if row["starved"] and row["outcome"] == AT_REST:
            row["outcome"] = _STARVED
        for column, own in columns.items():
            own.append(row[column])
        table += [[cell(row[column]) for column in shown]] * (len(table) <= MOST_ROWS)
        unsettled += row["outcome"] == AT_REST != row["worst_outcome"]
        if row["reason"] and (row["reason"] in reasons or len(reasons) < 100):
            reasons[row["reason"]] += 1
    ranks, count = np.array([_RANKS.index(x) for x in columns["outcome"]]), len(columns["row"])
    outcomes = Counter(columns["outcome"])
    summary = (
        f"{counted(count, 'run')}: "
        f"{', '.join(f'{outcomes[x]} {x}' for x in _RANKS[::-1] if outcomes[x])}. "
        + f"{unsettled} of those at rest had not come to rest after an earlier event. "
        * bool(unsettled)
        + f"Certified throughout: {sum(map(bool, columns['certified_throughout']))}."
    )
    details = [f"{counted(n, 'run')}: {text}" for text, n in reasons.most_common(3)]
    details += [f"and other reasons, which {TABLE} gives"] * (len(reasons) > 3)
    details += store.idle_keys()
    page = Page(f"pnpgrid sweep: {name}", store.folder)
    page.verdict(summary, good=None, details=details)
    figures = {column: np.array(columns[column], float) for column in _PLOTTED}
    figures["final_error"] = np.maximum(figures["final_error"], _ROUNDING)  # less is no finding
    with style():
        known = {column: x for column, x in figures.items() if np.isfinite(x).any()}
        _plots(page, [_Key.of(key, columns[key]) for key in keys], ranks, known)
    page.table(table, folded=f"The first {MOST_ROWS} runs" if count > MOST_ROWS else "Each run")
    page.text(f"{TABLE} has every figure. `pnpgrid run FOLDER --row N` makes one run again.")
    return page.write("sweep.html"), "\n  ".join([summary, *details])
