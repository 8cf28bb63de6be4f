"""The paper's appendix A: two regulators that are stable decoupled and unstable coupled."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import solve_continuous_are
from scipy.signal import place_poles

from pnpgrid.agents.certificate import line_independent
from pnpgrid.agents.config import Gains, Recipe
from pnpgrid.agents.design import design
from pnpgrid.lab.analysis.pages.page import Page
from pnpgrid.lab.analysis.pages.plotting import colour, panels
from pnpgrid.lab.analysis.reading.resampling import Samples, gather, resample
from pnpgrid.lab.checking.systems import real_and_imaginary
from pnpgrid.lab.inputs.scenario.scenario import load_scenario

from .common import Study, dgu_matrices, own_poles, show_gains, show_poles, stability, star_poles
from .printed import COUPLED, DECOUPLED, LQR_WEIGHTS, PAIR, PAIR_LINE, SIGMA
from .trials import bundled, trial

LABELS = {"lqr": "LQR", "pole_placement": "Placement", "link": "Link design"}
_RUN_TITLES = {"denied": "LQR, denied", "forced": "LQR, forced", "link": "Link design, admitted"}
_MAX_AGE = 0.02  # s: the command age for which the link design is made
_MISPRINT = 0.2  # a printed eigenvalue is pointed out if it is wrong by more than this share
_PLOT_FROM, _PLOT_TO = 0.45, 0.8  # s, around the plug-in


def _gains() -> dict[str, list[Gains]]:
    """Return the gains of the two DGUs, for each design in LABELS."""
    gains: dict[str, list[Gains]] = {name: [] for name in LABELS}
    for filt, (q, r), poles in zip(PAIR, LQR_WEIGHTS, DECOUPLED["pole_placement"], strict=True):
        A, B = dgu_matrices(filt, 1 / PAIR_LINE)
        # The law is u = +K x, so K has the opposite sign to the textbook's.
        K_lqr = -B.T @ solve_continuous_are(A, B, np.diag(q), [[r]]) / r
        K_placed = -place_poles(A, B, poles).gain_matrix
        gains["lqr"].append(Gains(*K_lqr[0].tolist()))
        gains["pole_placement"].append(Gains(*K_placed[0].tolist()))
        gains["link"].append(design(filt, SIGMA, _MAX_AGE, Recipe()).gains)
    return gains


def _numbers(name: str, gains: list[Gains]) -> dict[str, Any]:
    """Return one design's entry in results.json. Eigenvalues are listed rightmost first."""
    dgus = list(zip(PAIR, gains, strict=True))
    return {
        "gains": [list(K) for K in gains],
        "line_independent": [line_independent(filt, K) for filt, K in dgus],
        "decoupled": [real_and_imaginary(own_poles(filt, K, 1 / PAIR_LINE)) for filt, K in dgus],
        "islanded": [real_and_imaginary(own_poles(filt, K)) for filt, K in dgus],
        "coupled": real_and_imaginary(star_poles(PAIR, gains, [PAIR_LINE])),
        "printed_coupled": real_and_imaginary(np.array(COUPLED.get(name, ()), complex)),
    }


def _growth_rate(poles: list[list[float]]) -> float:
    """Return the real part of the rightmost pole, in 1/s, from a list in results.json."""
    real, _ = poles[0]
    return real


def _runs(scenarios: Path) -> tuple[dict[str, Any], dict[str, Samples]]:
    """Run the plug-in in three ways. Return each run's outcome, and its waveforms."""
    # The forced scenario, but with designed gains, which need no force.
    link = bundled("appendix-a-forced", max_age=_MAX_AGE, duration=2.5)
    for dgu in link["dgu"]:
        del dgu["gains"]
    del link["event"][0]["force"]
    cases = {"denied": bundled("appendix-a"), "forced": bundled("appendix-a-forced"), "link": link}
    numbers, waves = {}, {}
    for name, values in cases.items():
        with trial(values, scenarios / f"appendix-a-{name}.toml") as (record, report):
            numbers[name] = {
                "denied": bool(report.denials),
                "first_trip": report.trips[0].at if report.trips else None,
                "settled": all(dgu.settled for dgu in report.dgus.values()),
            }
            wave = gather(resample(record))
            plotted = (wave.t >= _PLOT_FROM) & (wave.t <= _PLOT_TO)
            waves[name] = Samples._make(series[plotted] for series in wave)
    return numbers, waves


def _figure(waves: dict[str, Samples]) -> Figure:
    figure, axes = panels(1, 3, 2.5, sharey=True)
    for panel, (name, wave) in zip(axes, waves.items(), strict=True):
        for j, width in enumerate((1.4, 0.6)):
            panel.plot(wave.t, wave.V[:, j], color=colour(j), linewidth=width, label=f"DGU {j + 1}")
        panel.set(title=_RUN_TITLES[name], xlabel="time (s)")
    axes[0].set_ylabel("voltage (V)")
    axes[0].legend()
    return figure


def _poles_text(values: list[list[float]]) -> str:
    return show_poles(complex(*value) for value in values)


def _comparison(numbers: dict[str, Any]) -> list[tuple[str, ...]]:
    """Return the table of printed and recomputed eigenvalues."""
    rows: list[tuple[str, ...]] = [("design", "system", "printed", "recomputed")]
    for name, label in LABELS.items():
        case = numbers[name]
        for j, printed in enumerate(DECOUPLED.get(name, ())):
            cells = show_poles(printed), _poles_text(case["decoupled"][j])
            rows.append((label, f"DGU {j + 1} decoupled", *cells))
        rows.append(
            (label, "coupled", _poles_text(case["printed_coupled"]), _poles_text(case["coupled"]))
        )
    return rows


def _misprints(numbers: dict[str, Any]) -> list[str]:
    """Return a clause for each printed eigenvalue of the coupled pair that is far from ours."""
    found = []
    for name, printed in COUPLED.items():
        computed = [complex(*value) for value in numbers[name]["coupled"]]
        ordered = sorted(map(complex, printed), key=lambda pole: (-pole.real, -pole.imag))
        found += [
            f"{show_poles([theirs])} comes out as {show_poles([ours])}"
            for theirs, ours in zip(ordered, computed, strict=True)
            if abs(theirs - ours) > _MISPRINT * abs(ours)
        ]
    return found


def _ending(run: dict[str, Any]) -> str:
    if run["first_trip"] is not None:
        return f"trips at {run['first_trip']:.2f} s"
    return "settles" if run["settled"] else "does not settle"


def _findings(numbers: dict[str, Any]) -> list[str]:
    designs = {"lqr": "LQR", "pole_placement": "pole placement", "link": "pnpgrid's design"}
    findings = [
        f"With {label}, the coupled pair is {stability(_growth_rate(numbers[name]['coupled']))}."
        for name, label in designs.items()
    ]
    islanded = [poles for name in COUPLED for poles in numbers[name]["islanded"]]
    unstable = [poles for poles in islanded if _growth_rate(poles) > 0]
    findings.append(
        f"{len(unstable)} of the paper's {len(islanded)} regulators are unstable even alone, once "
        "islanded and unloaded."
    )
    runs = numbers["runs"]
    answer = "denied" if runs["denied"]["denied"] else "admitted"
    findings.append(
        f"In a run, the plug-in with LQR gains is {answer}. "
        f"When it is forced, the grid {_ending(runs['forced'])}."
    )
    return findings


def _islanded_table(numbers: dict[str, Any]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [
        ("design", "DGU", "gains k1, k2, k3", "islanded, no load", "the paper's condition")
    ]
    for name, label in LABELS.items():
        case = numbers[name]
        for j in range(len(PAIR)):
            gains, poles = show_gains(case["gains"][j]), _poles_text(case["islanded"][j])
            condition = "met" if case["line_independent"][j] else "broken"
            rows.append((label, str(j + 1), gains, poles, condition))
    return rows


def study(scenarios: Path) -> Study:
    """Recompute the appendix, and run its plug-in. The runs' scenarios are saved in `scenarios`."""
    numbers = {name: _numbers(name, gains) for name, gains in _gains().items()}
    numbers["runs"], waves = _runs(scenarios)
    loads = load_scenario("appendix-a").experiment.network.loads
    lqr = [Gains(*K) for K in numbers["lqr"]["gains"]]
    with_load = star_poles(PAIR, lqr, [PAIR_LINE], loads)
    numbers["lqr"]["coupled_with_load"] = real_and_imaginary(with_load)
    return Study(
        numbers,
        "Appendix A: can two regulators that are stable apart be unstable together?",
        _findings(numbers),
        partial(_show, numbers=numbers, waves=waves),
    )


def _show(page: Page, numbers: dict[str, Any], waves: dict[str, Samples]) -> None:
    """Write this part of the page."""
    page.heading("2. Appendix A: stable decoupled, unstable coupled")
    page.table(_comparison(numbers))
    if misprints := _misprints(numbers):
        page.text(f"Eigenvalues are in 1/s. The printed {'; '.join(misprints)}.")
    page.text(
        "The paper's decoupled DGU keeps the line's conductance in its own matrix, as if the "
        "neighbour were an ideal voltage source. That is a heavy damper. An islanded DGU has "
        "none, and without a load it is stable exactly if it meets the paper's condition."
    )
    page.table(_islanded_table(numbers))
    caption = (
        "DGU 2 asks to plug in at 0.5 s. Until then a 2 Ω load damps it. In the second and "
        "third runs it sheds that load as it plugs in, which leaves the paper's unloaded pair. "
        "With the load kept, the LQR pair would be "
        f"{stability(_growth_rate(numbers['lqr']['coupled_with_load']))}. "
        f"The forced run {_ending(numbers['runs']['forced'])}."
    )
    page.figure(_figure(waves), "appendix-a", caption)
