"""Runs side by side: how their scenarios differ, their figures, and the gaps between them."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import InitVar, dataclass
from pathlib import Path
from typing import Any

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.analysis.measures.results import Report, Response
from pnpgrid.lab.analysis.verdict.energy_tables import has_sources
from pnpgrid.lab.analysis.verdict.summary import Analysis, analyse
from pnpgrid.lab.analysis.verdict.tables import cell
from pnpgrid.lab.output.names import numbered
from pnpgrid.lab.output.plain_data import as_data
from pnpgrid.lab.output.shown import IN_JSON, Block, Shown, TextTable, cut_short
from pnpgrid.plant.grid.findings import Finding, headline

from .differences import ScenarioDifference, scenario_differences
from .event_names import event_names
from .gaps import Difference, Gaps

_MOST_FIGURES = 200  # rows that are printed


@dataclass(frozen=True)
class ComparedFigure:
    """One figure of the report, such as the peak current, in each of the runs."""

    name: str  # with the unit in brackets
    values: list[float | str | None]  # for each run; None where a run lacks this figure
    a: float | str | None  # in the first run
    b: float | str | None  # in the second run
    difference: float | None  # b - a, if both are numbers


@dataclass(frozen=True)
class Differences:
    """How far a run's waveforms lie from those of the first run, by the id of a DGU or bus.

    They are compared over the time that both runs cover, and also between ticks.
    """

    voltage_differences: dict[str, Difference]  # V, of the DGUs
    bus_voltage_differences: dict[str, Difference]  # V
    current_differences: dict[str, Difference]  # A, of the DGUs


@dataclass(frozen=True, kw_only=True, repr=False)
class Comparison(Shown, Differences):
    """Several runs, each compared with the first run.

    The fields that it inherits from `Differences` hold the largest differences of any run.
    """

    runs: list[str]  # their folders
    names: list[str]  # of the runs, in tables and legends
    verdicts: list[str]  # of each run's report
    findings: list[list[Finding]]  # likewise
    stability: list[str]
    healthy: list[bool]
    scenario_differences: list[ScenarioDifference]
    differences: dict[str, Differences]  # by the name of each run but the first
    figures: list[ComparedFigure]
    analysed: InitVar[Sequence[Analysis]]

    def __post_init__(self, analysed: Sequence[Analysis]) -> None:
        # The analyses are no field, so they stay out of the JSON. `vars` gets past `frozen`.
        vars(self)["_analysed"] = analysed

    def to_dict(self) -> dict[str, Any]:
        """Return what `pnpgrid compare --json` prints."""
        return as_data(self)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write a page with overlays and close-ups into this folder, and return its path."""
        from .overlays import write_comparison  # noqa: PLC0415 (matplotlib is slow to load)

        verdicts = zip(self.names, self.runs, self._whole_verdicts(), strict=True)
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

    def _whole_verdicts(self) -> list[str]:
        each = zip(self.healthy, self.stability, self.verdicts, strict=True)
        return [f"{headline(healthy=ok, stability=word)} {text}" for ok, word, text in each]

    def _blocks(self) -> Iterator[Block]:
        yield "\n".join(
            f"{name}: {text}" for name, text in zip(self.names, self._whole_verdicts(), strict=True)
        )
        if len(self.names) > 1:
            if self.scenario_differences:
                yield from cut_short(self._scenario_rows(), where=IN_JSON)
            else:
                yield "Their scenarios are the same."
        yield from cut_short(self._figure_rows(), _MOST_FIGURES, IN_JSON)
        yield from cut_short(self._gap_rows(), where=IN_JSON)

    def _scenario_rows(self) -> TextTable:
        rows = (
            (row.key, *(cell(value) or "-" for value in row.values))
            for row in self.scenario_differences
        )
        return [("how the scenarios differ", *self.names), *rows]

    def _figure_rows(self) -> TextTable:
        """Return the table of figures. A DGU's figure that is the same in all runs is left out."""
        two_runs = len(self.names) == 2
        header = ["", *self.names]
        if two_runs:
            header.append("difference")
        rows = [header]
        for figure in self.figures:
            if figure.name.startswith("DGU") and len(set(figure.values)) == 1:
                continue
            row = [figure.name, *map(cell, figure.values)]
            if two_runs:
                row.append(cell(figure.difference))
            rows.append(row)
        return rows

    def _gap_rows(self) -> TextTable:
        """Return the table of differences between waveforms, the largest voltage gap first."""

        def cells(gap: Difference, unit: str) -> list[str]:
            return [f"{gap.largest:.3g} {unit}", f"{gap.rms:.3g} {unit}"]

        rows: list[tuple[float, list[str]]] = []  # each with its largest voltage difference
        for name, gaps in self.differences.items():
            for dgu, gap in gaps.voltage_differences.items():
                current = cells(gaps.current_differences[dgu], "A")
                rows.append((gap.largest, [name, f"DGU {dgu}", *cells(gap, "V"), *current]))
            for bus, gap in gaps.bus_voltage_differences.items():
                rows.append((gap.largest, [name, f"bus {bus}", *cells(gap, "V"), "", ""]))
        rows.sort(key=lambda entry: -entry[0])
        header = [f"against {self.names[0]}", "at", "largest voltage difference", "RMS"]
        header += ["largest current difference", "RMS"]
        return [header, *(row for _, row in rows)]


def _window_figures(name: str, window: Response) -> dict[str, Any]:
    """Return the figures of the response to the start, or to the event with this name."""
    settling = window.settling_time if window.settled else "not settled"
    figures = {
        f"{name}: outcome": window.outcome,
        f"{name}: time to rest (s)": window.rest_time,
        f"{name}: settling time (s)": settling,
        f"{name}: highest voltage (V)": window.v_max,
        f"{name}: peak current (A)": window.peak_current,
    }
    if window.sharing_error is not None:
        figures[f"{name}: sharing error"] = window.sharing_error
    return figures


def _source_figures(report: Report) -> dict[str, Any]:
    """Return the energies, and each DGU's time at a limit and state of charge."""
    energy = report.energy
    figures: dict[str, Any] = {
        "energy supplied in the run (J)": energy.supplied,
        "energy consumed in the run (J)": energy.consumed,
        "energy lost in the run (J)": energy.converter_losses + energy.line_losses,
        "energy curtailed in the run (J)": energy.curtailed,
    }
    for name, dgu in report.dgus.items():
        figures[f"DGU {name}: time at a limit (s)"] = dgu.limited_time
        if dgu.soc:
            figures[f"DGU {name}: lowest state of charge (share)"] = dgu.soc.min
            figures[f"DGU {name}: final state of charge (share)"] = dgu.soc.final
    return figures


def _figures(report: Report, *, with_sources: bool) -> dict[str, Any]:
    """Return the figures worth comparing, under names that match from one run to another."""
    dgus = report.dgus.values()
    figures: dict[str, Any] = {
        "healthy": report.healthy,
        "stability": report.stability,
        "time unserved (s)": report.unserved_time,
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
        **(_source_figures(report) if with_sources else {}),
        "black start: overshoot (V)": report.black_start.overshoot,
        **_window_figures("black start", report.black_start),
    }
    for name, event in event_names(report).items():
        figures[f"{name}: at (s)"] = event.at
        figures[f"{name}: peak deviation (V)"] = event.peak_deviation
        figures[f"{name}: peak change (V)"] = event.peak_change
        figures[f"{name}: lowest voltage (V)"] = event.v_min
        figures |= _window_figures(name, event)
    for name, bus in report.buses.items():
        figures[f"bus {name}: final voltage (V)"] = bus.final_voltage
        figures[f"bus {name}: lowest voltage (V)"] = bus.v_min
        figures[f"bus {name}: highest voltage (V)"] = bus.v_max
    for name, dgu in report.dgus.items():
        for label, gain in zip(("k1", "k2", "k3"), dgu.gains or (), strict=False):
            figures[f"DGU {name}: {label}"] = gain
    return figures


def _default_names(folders: Sequence[Path]) -> list[str]:
    """Name the runs by as few last parts of their paths as tell the folders apart."""
    paths = [Path(os.path.abspath(folder)).parts for folder in folders]
    length = 1
    while len({path[-length:] for path in paths}) < len(set(paths)):
        length += 1
    return ["/".join(path[-length:]) for path in paths]


def _compare_figure(name: str, values: list[Any]) -> ComparedFigure:
    a: Any = values[0]
    b: Any = values[1] if len(values) > 1 else None
    both_numbers = type(a) in (int, float) and type(b) in (int, float)  # a bool is no number here
    return ComparedFigure(name, values, a=a, b=b, difference=b - a if both_numbers else None)


def _largest(runs: Iterable[dict[str, Difference]]) -> dict[str, Difference]:
    """Return, for each DGU or bus, the difference of the run in which it is largest."""
    worst: dict[str, Difference] = {}
    for gaps in runs:
        for node, gap in gaps.items():
            if node not in worst or gap.largest > worst[node].largest:
                worst[node] = gap
    return worst


def compare_runs(folders: Sequence[Path], names: Sequence[str] | None, band: float) -> Comparison:
    """Analyse the runs in these folders, and compare each with the first.

    Without `names`, the runs are named after their folders. `band` is the settling band, as a share
    of a reference.
    """
    if not folders:
        raise BadInputError("there is no run to compare")
    if names and len(names) != len(folders):
        raise BadInputError(f"there are {len(names)} names for {len(folders)} runs")
    names = numbered([str(name).strip() for name in names] if names else _default_names(folders))
    analysed = [analyse(folder, band) for folder in folders]
    records = [run.stats.record for run in analysed]
    gaps = [Differences(*Gaps(records[0], other).differences()) for other in records[1:]]
    with_sources = any(has_sources(run.report) for run in analysed)
    figures_by_run = [_figures(run.report, with_sources=with_sources) for run in analysed]
    figure_names = dict.fromkeys(name for figures in figures_by_run for name in figures)
    return Comparison(
        voltage_differences=_largest(run.voltage_differences for run in gaps),
        bus_voltage_differences=_largest(run.bus_voltage_differences for run in gaps),
        current_differences=_largest(run.current_differences for run in gaps),
        runs=[str(folder) for folder in folders],
        names=names,
        verdicts=[run.report.verdict for run in analysed],
        findings=[run.report.findings for run in analysed],
        stability=[run.report.stability for run in analysed],
        healthy=[run.report.healthy for run in analysed],
        scenario_differences=scenario_differences(records),
        differences=dict(zip(names[1:], gaps, strict=True)),
        figures=[
            _compare_figure(name, [figures.get(name) for figures in figures_by_run])
            for name in figure_names
        ],
        analysed=analysed,
    )
