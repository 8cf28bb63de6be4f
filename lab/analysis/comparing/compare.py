"""Runs side by side: how their scenarios differ, their figures, and the gaps between them."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import InitVar, dataclass
from pathlib import Path
from typing import Any

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.analysis.measures.results import Report, Response
from pnpgrid.lab.analysis.measures.statistics import Statistics
from pnpgrid.lab.analysis.verdict.summary import analyse
from pnpgrid.lab.analysis.verdict.tables import cell
from pnpgrid.lab.output.names import numbered
from pnpgrid.lab.output.plain_data import as_data
from pnpgrid.lab.output.shown import IN_JSON, Block, Shown, TextTable, cut_short

from .differences import ScenarioDifference, scenario_differences
from .event_names import event_names
from .gaps import Difference, Gaps


@dataclass(frozen=True)
class ComparedFigure:
    name: str
    values: list[float | str | None]  # for each run
    a: float | str | None  # the first two, and the second less the first
    b: float | str | None
    difference: float | None


@dataclass(frozen=True)
class Differences:
    """From the first run, over the time that both cover, and between ticks too."""

    voltage_differences: dict[str, Difference]  # of the DGUs
    bus_voltage_differences: dict[str, Difference]
    current_differences: dict[str, Difference]


@dataclass(frozen=True, kw_only=True, repr=False)
class Comparison(Shown, Differences):
    """Several runs against the first. Its own differences are the largest of any run's."""

    runs: list[str]  # their folders
    names: list[str]
    verdicts: list[str]
    scenario_differences: list[ScenarioDifference]
    differences: dict[str, Differences]  # by the name of each run but the first
    figures: list[ComparedFigure]
    analysed: InitVar[Sequence[tuple[Statistics, Report]]]

    def __post_init__(self, analysed: Sequence[tuple[Statistics, Report]]) -> None:
        vars(self)["_analysed"] = analysed

    def to_dict(self) -> dict[str, Any]:
        """What `pnpgrid compare --json` prints."""
        return as_data(self)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write a page with overlays and close-ups into this folder, and return its path."""
        from .overlays import write_comparison  # noqa: PLC0415 (matplotlib is slow to load)

        verdicts = zip(self.names, self.runs, self.verdicts, strict=True)
        return write_comparison(
            Path(folder),
            vars(self)["_analysed"],
            self.names,
            self.voltage_differences,
            verdicts=[("run", "folder", "verdict"), *verdicts],
            scenarios=self._scenario_rows(),
            figures=self._figure_rows(),
            gaps=self._gap_rows(),
        )

    def _blocks(self) -> Iterator[Block]:
        yield "\n".join(
            f"{name}: {text}" for name, text in zip(self.names, self.verdicts, strict=True)
        )
        if len(self.names) > 1:
            same = not self.scenario_differences
            yield from (
                ["Their scenarios are the same."]
                if same
                else cut_short(self._scenario_rows(), where=IN_JSON)
            )
        yield from cut_short(self._figure_rows(), 200, IN_JSON)
        yield from cut_short(self._gap_rows(), where=IN_JSON)

    def _scenario_rows(self) -> TextTable:
        rows = (
            (row.key, *(cell(x) or "-" for x in row.values)) for row in self.scenario_differences
        )
        return [("how the scenarios differ", *self.names), *rows]

    def _figure_rows(self) -> TextTable:
        pair = len(self.names) == 2
        return [("", *self.names, *["difference"] * pair)] + [
            (row.name, *map(cell, row.values), *[cell(row.difference)] * pair)
            for row in self.figures
            if not (row.name.startswith("DGU") and len(set(row.values)) == 1)
        ]

    def _gap_rows(self) -> TextTable:
        """The largest voltage difference first."""

        def cells(gap: Difference | None, unit: str) -> tuple[str, str]:
            return (f"{gap.largest:.3g} {unit}", f"{gap.rms:.3g} {unit}") if gap else ("", "")

        rows: list[tuple[str, str, Difference, Difference | None]] = []
        for name, own in self.differences.items():
            currents = own.current_differences
            rows += [
                (name, f"DGU {d}", gap, currents[d]) for d, gap in own.voltage_differences.items()
            ]
            rows += [
                (name, f"bus {b}", gap, None) for b, gap in own.bus_voltage_differences.items()
            ]
        header = f"against {self.names[0]}", "at", "largest voltage difference", "RMS"
        return [(*header, "largest current difference", "RMS")] + [
            (name, node, *cells(V, "V"), *cells(I, "A"))
            for name, node, V, I in sorted(rows, key=lambda row: -row[2].largest)
        ]


def _of_window(name: str, window: Response) -> dict[str, Any]:
    settling = window.settling_time if window.settled else "not settled"
    return {
        f"{name}: outcome": window.outcome,
        f"{name}: time to rest (s)": window.rest_time,
        f"{name}: settling time (s)": settling,
        f"{name}: highest voltage (V)": window.v_max,
        f"{name}: peak current (A)": window.peak_current,
    } | ({} if window.sharing_error is None else {f"{name}: sharing error": window.sharing_error})


def _figures(report: Report) -> dict[str, Any]:
    """The figures worth comparing, under names that match from one run to another."""
    dgus = report.dgus.values()
    figures: dict[str, Any] = {
        "outcome": report.outcome,
        "complete": report.complete,
        "clock": report.timing.clock,
        "model": report.model,
        "period (s)": report.period,
        "duration (s)": report.duration,
        "late commands (share)": report.timing.late_fraction,
        "overruns": report.timing.overruns,
        "uncertified time, worst DGU (s)": max(dgu.uncertified_time for dgu in dgus),
        "final error, worst DGU (V)": max(abs(dgu.final_error) for dgu in dgus),
        "trips": len(report.trips),
        "lowest voltage, once up (V)": report.v_min,
        "highest voltage (V)": report.v_max,
        "peak current (A)": report.peak_current,
        "final losses in the lines (W)": report.losses,
        "black start: overshoot (V)": report.black_start.overshoot,
        **_of_window("black start", report.black_start),
    }
    for name, event in event_names(report).items():
        figures[f"{name}: at (s)"] = event.at
        figures[f"{name}: peak deviation (V)"] = event.peak_deviation
        figures[f"{name}: lowest voltage (V)"] = event.v_min
        figures |= _of_window(name, event)
    for name, bus in report.buses.items():
        figures[f"bus {name}: final voltage (V)"] = bus.final_voltage
        figures[f"bus {name}: lowest voltage (V)"] = bus.v_min
        figures[f"bus {name}: highest voltage (V)"] = bus.v_max
    for name, dgu in report.dgus.items():
        for label, gain in zip(("k1", "k2", "k3"), dgu.gains or (), strict=False):
            figures[f"DGU {name}: {label}"] = gain
    return figures


def _labels(folders: Sequence[Path]) -> list[str]:
    """The shortest ends of their paths that tell them apart."""
    paths = [Path(os.path.abspath(folder)).parts for folder in folders]
    length = 1
    while len({path[-length:] for path in paths}) < len(set(paths)):
        length += 1
    return ["/".join(path[-length:]) for path in paths]


def _compared(name: str, values: list[Any]) -> ComparedFigure:
    padded: list[Any] = [*values, None]
    a, b = padded[:2]
    numbers = all(type(x) in (int, float) for x in (a, b))
    return ComparedFigure(name, values, a, b, b - a if numbers else None)


def compare_runs(folders: Sequence[Path], names: Sequence[str] | None, band: float) -> Comparison:
    if not folders:
        raise BadInputError("there is no run to compare")
    if names and len(names) != len(folders):
        raise BadInputError(f"there are {len(names)} names for {len(folders)} runs")
    names = numbered([str(name).strip() for name in names] if names else _labels(folders))
    analysed = [(stats, report) for stats, _, report in (analyse(f, band) for f in folders)]
    first, *others = records = [stats.record for stats, _ in analysed]
    gaps = [Gaps(first, other).differences() for other in others]
    worst: list[dict[str, Difference]] = [{}, {}, {}]
    for own in gaps:
        for kept, found in zip(worst, own, strict=True):
            kept |= {k: x for k, x in found.items() if k not in kept or x.largest > kept[k].largest}
    figures = [_figures(report) for _, report in analysed]
    keys = dict.fromkeys(key for own in figures for key in own)
    return Comparison(
        *worst,
        runs=[str(folder) for folder in folders],
        names=names,
        verdicts=[report.verdict for _, report in analysed],
        scenario_differences=scenario_differences(records),
        differences={name: Differences(*own) for name, own in zip(names[1:], gaps, strict=True)},
        figures=[_compared(key, [own.get(key) for own in figures]) for key in keys],
        analysed=analysed,
    )
