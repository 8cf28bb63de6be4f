"""The style that all figures share, and the formats in which they are saved."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from pnpgrid.lab.output.palette import PALETTE

BAD, GOOD = "#b01e1e", "#12905a"  # red and green
WIDTH = 7.0  # inches: the text width of a two-column paper
FORMATS = ("svg", "pdf", "png")

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.0,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
    "svg.hashsalt": "pnpgrid",
    "text.parse_math": False,  # an id such as "$x$" stays text
}


@contextmanager
def style() -> Iterator[None]:
    """Apply the project's matplotlib style. Both draw and save a figure inside this context."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        warnings.filterwarnings("ignore", "constrained_layout not applied")
        yield


def colour(index: int) -> str:
    """Return the colour of the curve with this index. The palette repeats when it runs out."""
    return PALETTE[index % len(PALETTE)]


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, list[Any]]:
    """Return a new figure and its axes, listed row by row.

    `height` is in inches. `options` go to matplotlib's `Figure.subplots`.
    """
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def label_plainly(axis: Any, form: str = "{x:g}") -> None:
    """Label a logarithmic axis with plain numbers. This style shows its usual labels as raw TeX."""
    axis.set_major_formatter(form)
    axis.set_minor_formatter(NullFormatter())


def short(name: str, most: int = 16) -> str:
    """Shorten a name to `most` characters. The middle is cut, as ids often differ at their ends."""
    return name if len(name) <= most else f"{name[: most // 2]}…{name[-((most - 1) // 2) :]}"


def save(figure: Figure, stem: Path) -> Path:
    """Write a figure in every format, and return the path of the SVG file."""
    for suffix in FORMATS:
        figure.savefig(stem.with_suffix(f".{suffix}"))
    return stem.with_suffix(".svg")
