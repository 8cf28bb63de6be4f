"""The HTML page of a sweep: the headline, the worst runs, and the plots."""

from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np

from pnpgrid.lab.analysis.pages.page import MOST_ROWS, Page
from pnpgrid.lab.analysis.pages.plotting import style
from pnpgrid.lab.output.palette import PALETTE
from pnpgrid.plant.grid.state import Array

from .overview import Overview
from .plots import Key, draw_curves, draw_maps
from .states import RANK_OF
from .store import TABLE, Store

_MOST_MAP_LEVELS = 200  # values of a key on a map's axis
_MOST_KEYS_PLOTTED = 6
_MOST_RUNS_LISTED = 12  # with more runs, the table of all is folded
_EXAMPLES = 2  # runs of each state that are then listed


def _keys_to_plot(keys: list[Key]) -> list[Key]:
    """Return the keys that have several values. Seeds are only repeats, unless no other varies."""
    varied = [key for key in keys if len(key.levels) > 1] or keys[:1]
    return [key for key in varied if key.name != "seed"] or varied


def _as_arrays(columns: dict[str, list[Any]]) -> dict[str, Array]:
    """Return the columns as arrays, with NaN for a value that is missing or infinite."""
    arrays = {label: np.array(values, float) for label, values in columns.items()}
    return {label: np.where(np.isfinite(x), x, np.nan) for label, x in arrays.items()}


def _add_plots(page: Page, overview: Overview) -> None:
    """Add maps over the first two keys, and curves against each key."""
    keys = _keys_to_plot(
        [Key.of(name, overview.units[name], values) for name, values in overview.values.items()]
    )
    ranks = np.array([RANK_OF[state] for state in overview.states])
    figures, metrics = _as_arrays(overview.figures()), _as_arrays(overview.metrics())
    if len(keys) > 1 and max(len(key.levels) for key in keys[:2]) <= _MOST_MAP_LEVELS:
        caption = (
            "Each cell has the worst of its runs. A hatched cell has a run with a failure or a "
            "fault, or one that still moves or does not share, so a low figure there is no merit. "
            "A cell is blank where there is no run, or where one has no such figure."
        )
        page.figure(draw_maps(keys[0], keys[1], ranks, figures), "map", caption)
    for number, key in enumerate(keys[:_MOST_KEYS_PLOTTED], 1):
        others = (each for each in keys if each is not key and len(each.levels) <= len(PALETTE))
        second = next(others, None)
        for_each = f", with a curve for each value of {second.name}" if second else ""
        caption = (
            f"Against {key.name}{for_each}. Each mark is a run, and a mark above a panel is a run "
            "without that figure. A curve is the median of its runs, in which one that has a "
            "failure or still moves counts as the worst."
        )
        for name, panels in ((f"curve-{number}", figures), (f"metrics-{number}", metrics)):
            if panels:
                page.figure(draw_curves(key, second, ranks, panels), name, caption)


def _add_tables(page: Page, overview: Overview) -> None:
    """Add a table of the runs, the worst first. Of many runs, it has a few in each state."""
    rows = overview.worst_first()
    if len(rows) <= _MOST_RUNS_LISTED:
        page.heading("Each run, the worst first")
        page.table(overview.table(rows))
        return
    by_state = groupby(rows, key=overview.states.__getitem__)
    page.heading("Some runs in each state, the worst first")
    page.table(overview.table([row for _, same in by_state for row in islice(same, _EXAMPLES)]))
    title = f"The worst {MOST_ROWS} runs" if len(rows) > MOST_ROWS else "Each run"
    page.table(overview.table(rows[:MOST_ROWS]), folded=title)


def write_page(store: Store, name: str) -> tuple[Path, str]:
    """Write sweep.html for the scenario `name`. Return its path, and a summary for the terminal."""
    overview = Overview(store)
    headline, details = overview.headline(), [*overview.details(), *store.warnings()]
    page = Page(f"pnpgrid sweep: {name}", store.folder)
    page.verdict(headline, good=overview.is_clean, details=details)
    _add_tables(page, overview)
    page.text(
        f"{TABLE} has every figure and finding. `pnpgrid run FOLDER --row N` makes one run again."
    )
    with style():
        _add_plots(page, overview)
    return page.write("sweep.html"), "\n  ".join([headline, *details])
