"""The paper's appendix B.1: over which filters the LMI yields a controller."""

from collections import Counter
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pnpgrid.agents.certificate import line_independent, lyapunov_faults
from pnpgrid.agents.config import Recipe
from pnpgrid.agents.design import largest_k3
from pnpgrid.agents.lmi import solve_lmi
from pnpgrid.bus.errors import RunError
from pnpgrid.bus.hardware import Filter
from pnpgrid.lab.analysis.pages.page import Page
from pnpgrid.lab.analysis.pages.plotting import colour, panels

from .common import Study
from .printed import SIGMA
from .printed_lmi import ITERATIONS, SOLVER_NAMES, Solution, solve_printed

# The values of Rt (Ω), Lt (H) and Ct (F). Every combination is tried.
AXES = {
    "rt": np.geomspace(0.01, 2, 5).tolist(),
    "lt": np.geomspace(1e-4, 2e-2, 5).tolist(),
    "ct": np.geomspace(1e-4, 2e-2, 5).tolist(),
}
# How an answer is judged: its name in results.json, and its label.
OUTCOMES = {
    "verified": "gains and P verified",
    "gains_only": "gains usable, P fails",
    "unstable": "gains unstable",
    "no_answer": "no answer",
}
# The forms of the LMI. "link" is the repaired form with the link constraints.
FORMS = {"printed": "printed", "repaired": "repaired", "link": "repaired, link"}
VARIANTS = [*product(("printed", "repaired"), SOLVER_NAMES), ("link", "scs")]  # form and solver
_OUTCOME_COLOURS = (0, 5, 3, 7)  # numbers in the palette, in the order of OUTCOMES
_MAX_AGE = 0.02  # s: the command age for the link constraints


def _solve(filt: Filter, form: str, solver: str) -> Solution:
    if form == "printed":
        return solve_printed(filt, SIGMA * filt.ct, solver)
    recipe = Recipe(solver=solver)
    k3_max = largest_k3(filt, _MAX_AGE, recipe.tolerance) if form == "link" else None
    try:
        gains, P = solve_lmi(filt, SIGMA, k3_max, recipe)
    except RunError:
        return Solution(status="")
    return Solution(status="", gains=gains, P=P)


def outcome(filt: Filter, answer: Solution) -> str:
    """Return the key in OUTCOMES for a solver's answer. The solver's own status is ignored.

    Gains that break the paper's condition are unstable even in a DGU on its own.
    """
    if answer.gains is None or answer.P is None:
        return "no_answer"
    if not line_independent(filt, answer.gains):
        return "unstable"
    return "gains_only" if lyapunov_faults(filt, answer.gains, answer.P, SIGMA) else "verified"


def _variant(form: str, solver: str) -> dict[str, Any]:
    """Return the entry in results.json for one form of the LMI and one solver."""
    filters = [Filter(*point) for point in product(*AXES.values())]
    answers = [_solve(filt, form, solver) for filt in filters]
    outcomes = list(map(outcome, filters, answers))
    statuses = Counter(answer.status for answer in answers if answer.status)
    return {
        "form": form,
        "solver": solver,
        "counts": {name: outcomes.count(name) for name in OUTCOMES},
        "statuses": dict(statuses.most_common()),
        "outcomes": outcomes,  # Ct changes fastest, then Lt, then Rt
    }


def _figure(variants: list[dict[str, Any]]) -> Figure:
    """Draw maps of the outcome over Lt and Ct, with a row for each variant and a column per Rt."""
    shape = tuple(len(values) for values in AXES.values())
    columns = len(AXES["rt"])
    figure, axes = panels(len(variants), columns, 7.0, sharex=True, sharey=True)
    shades = ListedColormap([colour(number) for number in _OUTCOME_COLOURS])
    for row, variant in enumerate(variants):
        row_axes = axes[row * columns : (row + 1) * columns]
        codes = np.reshape([list(OUTCOMES).index(name) for name in variant["outcomes"]], shape)
        for panel, rt, plane in zip(row_axes, AXES["rt"], codes, strict=True):
            panel.pcolormesh(plane.T, cmap=shades, vmin=-0.5, vmax=3.5, edgecolors="w", lw=0.5)
            panel.grid(visible=False)
            panel.set_title(f"Rt = {rt:.2g} Ω" if row == 0 else "")
        label = f"{FORMS[variant['form']]}\n{SOLVER_NAMES[variant['solver']]}\nCt (mF)"
        row_axes[0].set_ylabel(label)
    for axis, key in ((axes[0].xaxis, "lt"), (axes[0].yaxis, "ct")):
        values = AXES[key][::2]  # every second cell gets a label, at its centre
        axis.set_ticks(2 * np.arange(len(values)) + 0.5, [f"{x * 1e3:.2g}" for x in values])
    for panel in axes[-columns:]:
        panel.set_xlabel("Lt (mH)")
    keys = [Patch(color=shades(i), label=label) for i, label in enumerate(OUTCOMES.values())]
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys))
    return figure


def _findings(variants: list[dict[str, Any]]) -> list[str]:
    total = len(variants[0]["outcomes"])
    printed = [variant for variant in variants if variant["form"] == "printed"]
    repaired = [variant for variant in variants if variant["form"] != "printed"]
    verified = min(variant["counts"]["verified"] for variant in repaired)
    share = f"all {total}" if verified == total else f"at least {verified} of {total}"
    findings = [
        f"The repaired LMI gives a verified design for {share} filters, with either solver."
    ]
    for variant in printed:
        solver, counts = SOLVER_NAMES[variant["solver"]], variant["counts"]
        findings.append(
            f"The LMI as printed, solved by {solver}, gives usable gains for "
            f"{counts['verified'] + counts['gains_only']} filters, unstable gains for "
            f"{counts['unstable']}, and no answer for {counts['no_answer']}."
        )
    return findings


def _row(variant: dict[str, Any]) -> tuple[str, ...]:
    counts = [str(count) for count in variant["counts"].values()]
    statuses = ", ".join(
        f"{count} {status.replace('_', ' ')}" for status, count in variant["statuses"].items()
    )
    return FORMS[variant["form"]], SOLVER_NAMES[variant["solver"]], *counts, statuses


def study() -> Study:
    """Solve each variant of the LMI for every filter, and count the outcomes."""
    variants = [_variant(form, solver) for form, solver in VARIANTS]
    numbers = {"axes": AXES, "iterations": ITERATIONS, "variants": variants}
    question = "Appendix B.1: for which filters does the LMI give a controller?"
    return Study(numbers, question, _findings(variants), partial(_show, variants=variants))


def _show(page: Page, variants: list[dict[str, Any]]) -> None:
    """Write this part of the page."""
    page.heading("3. Appendix B.1: where the LMI yields a controller")
    page.text(
        "The paper solved its LMI with SeDuMi, and found it feasible for typical converters "
        "but not at every point. Its text gives neither the points nor the weights, so the "
        "grid and the unit weights are ours. The manual's page on theory proves that the "
        "printed LMI has no exact solution, so its map shows how a solver rounds."
    )
    page.text(
        f"The printed form gets {ITERATIONS['scs']} iterations of SCS or "
        f"{ITERATIONS['clarabel']} of Clarabel. Each answer is judged without the solver. "
        "Verified means P > 0 and F'P + PF ≤ 0, within 1e-9 of its largest term. Usable gains "
        "meet the paper's condition, so a valid P exists, though not the one returned."
    )
    header = ("LMI", "solver", "verified", "only usable", "unstable", "none", "the solver says")
    page.table([header, *map(_row, variants)])
    caption = (
        f"The outcome at each filter, for σ̄ = {SIGMA:g}. The last row has the link constraints "
        f"for {_MAX_AGE * 1e3:g} ms."
    )
    page.figure(_figure(variants), "appendix-b1", caption)
