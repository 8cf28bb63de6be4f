"""The paper's appendix A: two regulators that are stable decoupled and unstable coupled."""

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
_RUNS = {"denied": "LQR, denied", "forced": "LQR, forced", "link": "Link design, admitted"}
_MAX_AGE = 0.02  # s, of the link design
_OFF = 0.2  # a printed eigenvalue that is off by this share is pointed out


def _gains() -> dict[str, list[Gains]]:
    gains: dict[str, list[Gains]] = {name: [] for name in LABELS}
    for filt, (q, r), poles in zip(PAIR, LQR_WEIGHTS, DECOUPLED["pole_placement"], strict=True):
        A, B = dgu_matrices(filt, 1 / PAIR_LINE)
        lqr = -B.T @ solve_continuous_are(A, B, np.diag(q), [[r]]) / r
        gains["lqr"].append(Gains(*lqr[0].tolist()))
        gains["pole_placement"].append(Gains(*(-place_poles(A, B, poles).gain_matrix[0]).tolist()))
        gains["link"].append(design(filt, SIGMA, _MAX_AGE, Recipe()).gains)
    return gains


def _numbers(name: str, gains: list[Gains]) -> dict[str, Any]:
    units = list(zip(PAIR, gains, strict=True))
    return {
        "gains": [list(k) for k in gains],
        "line_independent": [line_independent(*unit) for unit in units],
        "decoupled": [real_and_imaginary(own_poles(*unit, 1 / PAIR_LINE)) for unit in units],
        "islanded": [real_and_imaginary(own_poles(*unit)) for unit in units],
        "coupled": real_and_imaginary(star_poles(PAIR, gains, [PAIR_LINE])),
        "printed_coupled": real_and_imaginary(np.array(COUPLED.get(name, ()), complex)),
    }


def _runs(scenarios: Path) -> tuple[dict[str, Any], dict[str, Samples]]:
    ours = bundled("appendix-a-forced", max_age=_MAX_AGE, duration=2.5)
    for dgu in ours["dgu"]:
        del dgu["gains"]
    del ours["event"][0]["force"]
    cases = {"denied": bundled("appendix-a"), "forced": bundled("appendix-a-forced"), "link": ours}
    numbers, waves = {}, {}
    for name, values in cases.items():
        with trial(values, scenarios / f"appendix-a-{name}.toml") as (record, report):
            numbers[name] = {
                "denied": bool(report.denials),
                "first_trip": report.trips[0].at if report.trips else None,
                "settled": all(dgu.settled for dgu in report.dgus.values()),
            }
            wave = gather(resample(record))
            waves[name] = Samples(*(x[(wave.t >= 0.45) & (wave.t <= 0.8)] for x in wave))
    return numbers, waves


def _figure(waves: dict[str, Samples]) -> Figure:
    figure, axes = panels(1, 3, 2.5, sharey=True)
    for panel, (name, wave) in zip(axes, waves.items(), strict=True):
        for j, width in enumerate((1.4, 0.6)):
            panel.plot(wave.t, wave.V[:, j], color=colour(j), linewidth=width, label=f"DGU {j + 1}")
        panel.set(title=_RUNS[name], xlabel="time (s)")
    axes[0].set_ylabel("voltage (V)")
    axes[0].legend()
    return figure


def _poles(values: list[list[float]]) -> str:
    return show_poles(complex(*value) for value in values)


def _comparison(numbers: dict[str, Any]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("design", "system", "printed", "recomputed")]
    for name, label in LABELS.items():
        case = numbers[name]
        for j, printed in enumerate(DECOUPLED.get(name, ())):
            cells = show_poles(printed), _poles(case["decoupled"][j])
            rows.append((label, f"DGU {j + 1} decoupled", *cells))
        rows.append((label, "coupled", _poles(case["printed_coupled"]), _poles(case["coupled"])))
    return rows


def _misprints(numbers: dict[str, Any]) -> list[str]:
    found = []
    for name, printed in COUPLED.items():
        computed = [complex(*value) for value in numbers[name]["coupled"]]
        ordered = sorted(map(complex, printed), key=lambda pole: (-pole.real, -pole.imag))
        found += [
            f"{show_poles([old])} comes out as {show_poles([new])}"
            for old, new in zip(ordered, computed, strict=True)
            if abs(old - new) > _OFF * abs(new)
        ]
    return found


def _ending(run: dict[str, Any]) -> str:
    trip = run["first_trip"]
    return (
        ("settles" if run["settled"] else "does not settle")
        if trip is None
        else f"trips at {trip:.2f} s"
    )


def _findings(numbers: dict[str, Any]) -> list[str]:
    runs = numbers["runs"]
    alone = [poles[0][0] > 0 for name in COUPLED for poles in numbers[name]["islanded"]]
    designs = {"lqr": "LQR", "pole_placement": "pole placement", "link": "pnpgrid's design"}
    return [
        *(
            f"With {label}, the coupled pair is {stability(numbers[name]['coupled'][0][0])}."
            for name, label in designs.items()
        ),
        (
            f"{sum(alone)} of the paper's {len(alone)} regulators are unstable even alone, once "
            f"islanded "
            "and unloaded."
        ),
        (
            f"In a run, the plug-in with LQR gains is "
            f"{'denied' if runs['denied']['denied'] else 'admitted'}. "
            f"When it is forced, the grid {_ending(runs['forced'])}."
        ),
    ]


def study(scenarios: Path) -> Study:
    numbers = {name: _numbers(name, gains) for name, gains in _gains().items()}
    numbers["runs"], waves = _runs(scenarios)
    scenario = load_scenario("appendix-a").experiment.network
    lqr = [Gains(*k) for k in numbers["lqr"]["gains"]]
    numbers["lqr"]["coupled_with_load"] = real_and_imaginary(
        star_poles(PAIR, lqr, [PAIR_LINE], scenario.loads)
    )

    def show(page: Page) -> None:
        page.heading("2. Appendix A: stable decoupled, unstable coupled")
        page.table(_comparison(numbers))
        if misprints := _misprints(numbers):
            page.text(f"Eigenvalues are in 1/s. The printed {'; '.join(misprints)}.")
        page.text(
            "The paper's decoupled DGU keeps the line's conductance in its own matrix, as if the "
            "neighbour were an ideal voltage source. That is a heavy damper. An islanded DGU has "
            "none, and without a load it is stable exactly if it meets the paper's condition."
        )
        page.table(
            [("design", "DGU", "gains k1, k2, k3", "islanded, no load", "the paper's condition")]
            + [
                (
                    *(label, str(j + 1), show_gains(numbers[name]["gains"][j])),
                    _poles(numbers[name]["islanded"][j]),
                    "met" if numbers[name]["line_independent"][j] else "broken",
                )
                for name, label in LABELS.items()
                for j in range(len(PAIR))
            ]
        )
        caption = (
            "DGU 2 asks to plug in at 0.5 s. Until then a 2 Ω load damps it. In the second and "
            "third runs it sheds that load as it plugs in, which leaves the paper's unloaded pair. "
            "With the load kept, the LQR pair would be "
            f"{stability(numbers['lqr']['coupled_with_load'][0][0])}. "
            f"The forced run {_ending(numbers['runs']['forced'])}."
        )
        page.figure(_figure(waves), "appendix-a", caption)

    return Study(
        numbers,
        "Appendix A: can two regulators that are stable apart be unstable together?",
        _findings(numbers),
        show,
    )
