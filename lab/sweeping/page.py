"""The HTML page of a sweep: a summary, the plots, and the first rows of the table."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pnpgrid.lab.analysis.measures.outcome import AT_REST
from pnpgrid.lab.analysis.pages.page import MOST_ROWS, Page
from pnpgrid.lab.analysis.pages.plotting import style
from pnpgrid.lab.analysis.verdict.tables import cell
from pnpgrid.lab.output.wording import counted

from .plots import PLOTTED, RANKED_OUTCOMES, ROUNDING, UNREGULATED, Key, draw_curves, draw_maps
from .store import TABLE, Store

_MOST_MAP_LEVELS = 200  # values of a key on a map's axis
_MOST_CURVES = 6  # keys that get curves
_MOST_REASONS_COUNTED = 100  # distinct reasons, to bound the memory
_MOST_REASONS_SHOWN = 3


class _Overview:
    """What the page needs from the sweep's rows, collected in one pass over them."""

    def __init__(self, store: Store, keys: Sequence[str]) -> None:
        header = [*keys, "outcome", *PLOTTED, "certified_throughout", "reason", "row"]
        self.table = [header]  # the first rows, as text
        self.columns: dict[str, list[Any]] = {name: [] for name in header if name != "reason"}
        self.reasons = Counter[str]()
        self.recovered = 0  # runs that ended in steady state, but missed it after an earlier event
        for values in store.rows():
            row = dict(zip(store.columns, values, strict=True))
            if row["starved"] and row["outcome"] == AT_REST:
                row["outcome"] = UNREGULATED
            for name, column in self.columns.items():
                column.append(row[name])
            if len(self.table) <= MOST_ROWS:
                self.table.append([cell(row[name]) for name in header])
            if row["outcome"] == AT_REST and row["worst_outcome"] != AT_REST:
                self.recovered += 1
            reason = row["reason"]
            if reason and (reason in self.reasons or len(self.reasons) < _MOST_REASONS_COUNTED):
                self.reasons[reason] += 1
        self.run_count = len(self.columns["row"])

    def summary(self) -> str:
        """Return how many runs had each outcome, and how many were certified throughout."""
        counts = Counter(self.columns["outcome"])
        outcomes = [f"{counts[name]} {name}" for name in reversed(RANKED_OUTCOMES) if counts[name]]
        sentences = [f"{counted(self.run_count, 'run')}: {', '.join(outcomes)}."]
        if self.recovered:
            sentences.append(
                f"{self.recovered} of those at rest had not come to rest after an earlier event."
            )
        certified = self.columns["certified_throughout"].count(True)
        sentences.append(f"Certified throughout: {certified}.")
        return " ".join(sentences)

    def common_reasons(self) -> list[str]:
        """Return a line for each of the most frequent reasons why runs went wrong."""
        common = self.reasons.most_common(_MOST_REASONS_SHOWN)
        lines = [f"{counted(count, 'run')}: {reason}" for reason, count in common]
        if len(self.reasons) > _MOST_REASONS_SHOWN:
            lines.append(f"and other reasons, which {TABLE} gives")
        return lines


def _keys_to_plot(keys: list[Key]) -> list[Key]:
    """Return the keys that have several values. Seeds are only repeats, unless no other varies."""
    varied = [key for key in keys if len(key.levels) > 1] or keys[:1]
    return [key for key in varied if key.name != "seed"] or varied


def _add_plots(page: Page, key_names: Sequence[str], columns: dict[str, list[Any]]) -> None:
    """Add maps over the first two keys, and curves against each key."""
    keys = _keys_to_plot([Key.of(name, columns[name]) for name in key_names])
    ranks = np.array([RANKED_OUTCOMES.index(outcome) for outcome in columns["outcome"]])
    figures = {name: np.array(columns[name], float) for name in PLOTTED}
    figures["final_error"] = np.maximum(figures["final_error"], ROUNDING)  # less is only rounding
    figures = {name: values for name, values in figures.items() if np.isfinite(values).any()}
    if len(keys) > 1 and max(len(key.levels) for key in keys[:2]) <= _MOST_MAP_LEVELS:
        caption = (
            "Each cell has the worst of its runs. It is blank where there is no run, or where one "
            "has no such figure, as when it never came to rest."
        )
        page.figure(draw_maps(keys[0], keys[1], ranks, figures), "map", caption)
    if not figures:
        return
    for number, key in enumerate(keys[:_MOST_CURVES], 1):
        caption = (
            f"Against {key.name}, in SI units. Each dot is a run, and the line is their median, "
            "with runs that did not end at rest counted as the worst. "
            "A cross at the top is a run without that figure. Errors are drawn from 1 µV."
        )
        page.figure(draw_curves(key, ranks, figures), f"curve-{number}", caption)


def write_page(store: Store, name: str, keys: Sequence[str]) -> tuple[Path, str]:
    """Write sweep.html for the scenario `name`. Return its path, and a summary for the terminal."""
    overview = _Overview(store, keys)
    summary = overview.summary()
    details = [*overview.common_reasons(), *store.warnings()]
    page = Page(f"pnpgrid sweep: {name}", store.folder)
    page.verdict(summary, good=None, details=details)
    with style():
        _add_plots(page, keys, overview.columns)
    title = f"The first {MOST_ROWS} runs" if overview.run_count > MOST_ROWS else "Each run"
    page.table(overview.table, folded=title)
    page.text(f"{TABLE} has every figure. `pnpgrid run FOLDER --row N` makes one run again.")
    return page.write("sweep.html"), "\n  ".join([summary, *details])
