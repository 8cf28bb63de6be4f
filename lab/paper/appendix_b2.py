"""The paper's appendix B.2: the earlier, line-dependent design at the hub of a growing star.

In that design, a DGU's matrix A has the conductance g of its lines, and P11 = η is small and the
same for all DGUs. Compared with the line-independent model, g only adds -2ηg/Ct to the first entry
of F'P + PF. So a line-independent design for σ̄ = η/Ct gives F'P + PF ≤ 0 for every g. This shows
that a line-dependent design exists at every stage.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pnpgrid.agents.certificate import Matrix
from pnpgrid.agents.config import Gains, Recipe
from pnpgrid.agents.design import design
from pnpgrid.bus.hardware import Filter
from pnpgrid.lab.analysis.pages.page import Page

from .common import Study, dgu_matrices, show_gains, stability, star_poles
from .printed import STAR, STAR_ETA, STAR_FEASIBLE, STAR_LINES, STAR_WEIGHTS
from .printed_lmi import SOLVER_NAMES, Solution, solve_printed

_MAX_AGE = 0.02  # s: the command age for which the link design is made
_ROUNDING = 1e-9  # relative

Stages = list[dict[str, Any]]  # an entry of results.json for each DGU that joins the star


def _is_lyapunov_matrix(filt: Filter, conductance: float, gains: Gains, P: Matrix) -> bool:
    """Tell whether P > 0 and F'P + PF ≤ 0, up to rounding, in the line-dependent model."""
    A, B = dgu_matrices(filt, conductance)
    matrix = np.array(P)
    if not (np.diag(matrix) > 0).all():
        return False
    # Scale P to a unit diagonal, so that rounding has the same size in every entry.
    scale = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    PF = matrix @ (A + B @ np.array([gains])) / scale
    return bool(
        np.linalg.eigvalsh(matrix / scale)[0] > 0
        and np.linalg.eigvalsh(PF + PF.T)[-1] <= _ROUNDING * np.abs(PF).max()
    )


def _hub_conductance(leaf_count: int) -> float:
    """Return the total conductance of the lines to the first leaves of the star, in siemens."""
    return sum(1 / r for r in STAR_LINES[:leaf_count])


def _growth_rate(gains: list[Gains | None]) -> float | None:
    """Return the growth rate of the star of the first DGUs, in 1/s. None if one lacks gains."""
    known = [K for K in gains if K]
    if len(known) < len(gains):
        return None
    return float(star_poles(STAR[: len(gains)], known, STAR_LINES[: len(gains) - 1])[0].real)


def _dependent(solver: str) -> Stages:
    """Solve the hub's line-dependent LMI again each time that a leaf joins the star."""

    def solve(filt: Filter, conductance: float) -> Solution:
        return solve_printed(filt, STAR_ETA, solver, STAR_WEIGHTS, conductance)

    hub, *leaves = STAR
    leaf_gains = [solve(filt, 1 / r).gains for filt, r in zip(leaves, STAR_LINES, strict=True)]
    stages: Stages = []
    for count in range(1, len(STAR)):
        conductance = _hub_conductance(count)
        status, gains, P = solve(hub, conductance)
        first_gains = stages[0]["gains"] if stages else gains
        stages.append(
            {
                "status": status,
                "gains": gains,
                "verified": bool(gains and P and _is_lyapunov_matrix(hub, conductance, gains, P)),
                "growth_rate": _growth_rate([gains, *leaf_gains[:count]]),
                "growth_rate_without_redesign": _growth_rate([first_gains, *leaf_gains[:count]]),
            }
        )
    return stages


def _independent() -> Stages:
    """Design each DGU once, without its lines, and check the hub's design at each stage."""
    hub, *leaves = (design(filt, STAR_ETA / filt.ct, _MAX_AGE, Recipe()) for filt in STAR)
    return [
        {
            "gains": hub.gains,
            "verified": _is_lyapunov_matrix(STAR[0], _hub_conductance(count), hub.gains, hub.P),
            "growth_rate": _growth_rate([hub.gains, *(leaf.gains for leaf in leaves[:count])]),
        }
        for count in range(1, len(STAR))
    ]


def _rate_text(rate: float | None) -> str:
    return "" if rate is None else f"{rate:+.2g}/s".replace("-", "−")


def _count_verified(stages: Stages) -> int:
    return sum(1 for stage in stages if stage["verified"])


def _findings(dependent: dict[str, Stages], independent: Stages) -> list[str]:
    count = len(independent)
    hub_gains = [stage["gains"] for stage in dependent["clarabel"]]
    k3 = ", ".join(f"{gains.k3:.3g}" if gains else "none" for gains in hub_gains)
    solvers = [name for solver, name in SOLVER_NAMES.items() if dependent[solver][-1]["verified"]]
    found = "Neither solver found one either"
    if solvers:
        found = f"{' and '.join(solvers)} did find one"
    return [
        f"As DGUs 2, 3 and 4 plug in, the line-dependent design gives DGU 1 k3 = {k3} (Clarabel).",
        *(
            f"{name} gives a verified design at {_count_verified(dependent[solver])} of "
            f"these {count} stages."
            for solver, name in SOLVER_NAMES.items()
        ),
        f"The paper finds no design when DGU 4 plugs in. {found}.",
        (
            "One line-independent design, never changed, is verified at "
            f"{_count_verified(independent)} of the {count} stages."
        ),
    ]


def _rows(
    label: str, stages: Stages, printed_feasible: Sequence[bool], digits: int
) -> list[tuple[str, ...]]:
    """Return the table's rows for one design. The gains are shown with this many digits."""
    return [
        (
            label if j == 0 else "",
            f"DGU {j + 2}",
            "feasible" if printed_feasible[j] else "infeasible",
            stage.get("status", "").replace("optimal_", ""),
            show_gains(stage["gains"], digits),
            "verified" if stage["verified"] else "fails",
            _rate_text(stage["growth_rate"]),
        )
        for j, stage in enumerate(stages)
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
    """Grow the star one DGU at a time, with the line-dependent and the line-independent design."""
    dependent = {solver: _dependent(solver) for solver in SOLVER_NAMES}
    independent = _independent()
    numbers = {
        "printed_feasible": STAR_FEASIBLE,
        "line_dependent": dependent,
        "line_independent": independent,
    }

    question = "Appendix B.2: must the earlier, line-dependent design be redone as a star grows?"
    return Study(
        numbers,
        question,
        _findings(dependent, independent),
        partial(_show, dependent=dependent, independent=independent),
    )


def _show(page: Page, dependent: dict[str, Stages], independent: Stages) -> None:
    """Write this part of the page."""
    weights = ", ".join(f"{weight:g}" for weight in STAR_WEIGHTS)
    page.heading("4. Appendix B.2: the line-dependent design on a growing star")
    page.text(
        "The paper cites this LMI from earlier work. It is rebuilt here from the description: "
        f"the lines' conductance in A, η = {STAR_ETA:g}, one γ, and the weights "
        f"{weights}. Each new line changes the problem of "
        "DGU 1, which must solve it again. The last column is the real part of the whole "
        "star's rightmost eigenvalue, with every DGU designed in the same way; above zero "
        "is unstable. P is checked without the solver."
    )
    header = ("design", "newcomer", "printed", "status", "gains of DGU 1", "P", "star")
    rows = []
    for solver, stages in dependent.items():
        label = f"dependent, {SOLVER_NAMES[solver]}"
        rows += _rows(label, stages, STAR_FEASIBLE, digits=2 if solver == "scs" else 3)
    rows += _rows("independent (link)", independent, [True] * len(independent), digits=3)
    page.table([header, *rows])
    page.text(_conclusion(dependent["clarabel"], independent))
