"""The paper's appendix B.2: the earlier, line-dependent design at the hub of a growing star.

There a DGU's A holds the conductance g of its lines, and P11 = η is small and the same for all.
Against the line-independent model that only adds -2ηg/Ct to the corner of F'P + PF. So a
line-independent design for σ̄ = η/Ct is a witness: it gives F'P + PF ≤ 0 for every g.
"""

from typing import Any

import numpy as np

from pnpgrid.agents.certificate import Matrix
from pnpgrid.agents.config import Filter, Gains, Recipe
from pnpgrid.agents.design import design
from pnpgrid.lab.analysis.pages.page import Page

from .common import Study, dgu_matrices, show_gains, stability, star_poles
from .printed import STAR, STAR_ETA, STAR_FEASIBLE, STAR_LINES, STAR_WEIGHTS
from .printed_lmi import SOLVER_NAMES, Solution, solve_printed

_MAX_AGE = 0.02  # s, of the link design
_ROUNDING = 1e-9

Stages = list[dict[str, Any]]  # as they go into results.json


def decreases(filt: Filter, conductance: float, gains: Gains, P: Matrix) -> bool:
    """Whether P > 0 and F'P + PF ≤ 0 to rounding, in the line-dependent model."""
    (A, B), matrix = dgu_matrices(filt, conductance), np.array(P)
    if not (np.diag(matrix) > 0).all():
        return False
    unit = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    half = matrix @ (A + B @ np.array([gains])) / unit
    return bool(
        np.linalg.eigvalsh(matrix / unit)[0] > 0
        and np.linalg.eigvalsh(half + half.T)[-1] <= _ROUNDING * np.abs(half).max()
    )


def _growth(gains: list[Gains | None]) -> float | None:
    known = [k for k in gains if k]
    if len(known) < len(gains):
        return None
    return float(star_poles(STAR[: len(gains)], known, STAR_LINES[: len(gains) - 1])[0].real)


def _dependent(solver: str) -> list[dict[str, Any]]:
    def solve(filt: Filter, conductance: float) -> Solution:
        return solve_printed(filt, STAR_ETA, solver, STAR_WEIGHTS, conductance)

    leaves = [solve(filt, 1 / r).gains for filt, r in zip(STAR[1:], STAR_LINES, strict=True)]
    stages: list[dict[str, Any]] = []
    for count in range(1, len(STAR)):
        conductance = sum(1 / r for r in STAR_LINES[:count])
        status, gains, P = solve(STAR[0], conductance)
        first = stages[0]["gains"] if stages else gains
        stages.append(
            {
                "status": status,
                "gains": gains,
                "verified": bool(gains and P and decreases(STAR[0], conductance, gains, P)),
                "growth_rate": _growth([gains, *leaves[:count]]),
                "growth_rate_without_redesign": _growth([first, *leaves[:count]]),
            }
        )
    return stages


def _independent() -> list[dict[str, Any]]:
    designs = [design(filt, STAR_ETA / filt.ct, _MAX_AGE, Recipe()) for filt in STAR]
    hub = designs[0]
    return [
        {
            "gains": hub.gains,
            "verified": decreases(STAR[0], sum(1 / r for r in STAR_LINES[:count]), *hub[:2]),
            "growth_rate": _growth([d.gains for d in designs[: count + 1]]),
        }
        for count in range(1, len(STAR))
    ]


def _rate(growth: float | None) -> str:
    return "" if growth is None else f"{growth:+.2g}/s".replace("-", "−")


def _findings(dependent: dict[str, Stages], independent: Stages) -> list[str]:
    count, clarabel = len(independent), dependent["clarabel"]
    k3 = ", ".join(f"{s['gains'][2]:.3g}" if s["gains"] else "none" for s in clarabel)
    solved = [name for solver, name in SOLVER_NAMES.items() if dependent[solver][-1]["verified"]]
    return [
        f"As DGUs 2, 3 and 4 plug in, the line-dependent design gives DGU 1 k3 = {k3} (Clarabel).",
        *(
            f"{name} gives a verified design at {sum(s['verified'] for s in dependent[solver])} of "
            f"these {count} stages."
            for solver, name in SOLVER_NAMES.items()
        ),
        "The paper finds no design when DGU 4 plugs in. "
        + (
            f"{' and '.join(solved)} did find one."
            if solved
            else "Neither solver found one either."
        ),
        (
            f"One line-independent design, never changed, is verified at "
            f"{sum(s['verified'] for s in independent)} of the {count} stages."
        ),
    ]


def _conclusion(dependent: Stages, independent: Stages) -> str:
    text = (
        "With its margin term the rebuilt problem has no exact solution at any stage, as M33 = 0."
    )
    if all(stage["verified"] for stage in independent):
        text += (
            " Without that term it has one at every stage, as the last rows show. So the printed "
            "limit is most likely an effect of the solver."
        )
    if (kept := dependent[-1]["growth_rate_without_redesign"]) is not None:
        text += f" With its first gains from Clarabel kept, the star would be {stability(kept)}."
    return text


def study() -> Study:
    dependent, independent = {s: _dependent(s) for s in SOLVER_NAMES}, _independent()
    numbers = {
        "printed_feasible": STAR_FEASIBLE,
        "line_dependent": dependent,
        "line_independent": independent,
    }

    def show(page: Page) -> None:
        page.heading("4. Appendix B.2: the line-dependent design on a growing star")
        page.text(
            "The paper cites this LMI from earlier work. It is rebuilt here from the description: "
            f"the lines' conductance in A, η = {STAR_ETA:g}, one γ, and the weights "
            f"{', '.join(f'{w:g}' for w in STAR_WEIGHTS)}. Each new line changes the problem of "
            "DGU 1, which must solve it again. The last column is the real part of the whole "
            "star's rightmost eigenvalue, with every DGU designed in the same way; above zero "
            "is unstable. P is checked without the solver."
        )
        rows = [("design", "newcomer", "printed", "status", "gains of DGU 1", "P", "star")]
        cases = {f"dependent, {SOLVER_NAMES[s]}": stages for s, stages in dependent.items()}
        for label, stages in {**cases, "independent (link)": independent}.items():
            for j, stage in enumerate(stages):
                printed = "feasible" if STAR_FEASIBLE[j] or stages is independent else "infeasible"
                rows.append(
                    (
                        "" if j else label,
                        f"DGU {j + 2}",
                        printed,
                        stage.get("status", "").replace("optimal_", ""),
                        show_gains(stage["gains"], 2 if label.endswith("SCS") else 3),
                        "verified" if stage["verified"] else "fails",
                        _rate(stage["growth_rate"]),
                    )
                )
        page.table(rows)
        page.text(_conclusion(dependent["clarabel"], independent))

    question = "Appendix B.2: must the earlier, line-dependent design be redone as a star grows?"
    return Study(numbers, question, _findings(dependent, independent), show)
