"""The paper's appendix B.1: over which filters the LMI yields a controller."""

from collections import Counter
from itertools import product
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pnpgrid.agents.certificate import line_independent, lyapunov_faults
from pnpgrid.agents.config import Filter, Recipe
from pnpgrid.agents.design import largest_k3
from pnpgrid.agents.lmi import solve_lmi
from pnpgrid.bus.errors import RunError
from pnpgrid.lab.analysis.pages.page import Page
from pnpgrid.lab.analysis.pages.plotting import colour, panels

from .common import Study
from .printed import SIGMA
from .printed_lmi import ITERATIONS, SOLVER_NAMES, Solution, solve_printed

AXES = {
    "rt": np.geomspace(0.01, 2, 5).tolist(),
    "lt": np.geomspace(1e-4, 2e-2, 5).tolist(),
    "ct": np.geomspace(1e-4, 2e-2, 5).tolist(),
}
OUTCOMES = {
    "verified": "gains and P verified",
    "gains_only": "gains usable, P fails",
    "unstable": "gains unstable",
    "no_answer": "no answer",
}
FORMS = {"printed": "printed", "repaired": "repaired", "link": "repaired, link"}
VARIANTS = [*product(("printed", "repaired"), SOLVER_NAMES), ("link", "scs")]
_SHADES = (0, 5, 3, 7)
_MAX_AGE = 0.02  # s, of the link constraints


def _solve(filt: Filter, form: str, solver: str) -> Solution:
    if form == "printed":
        return solve_printed(filt, SIGMA * filt.ct, solver)
    recipe = Recipe(solver=solver)
    k3_max = largest_k3(filt, _MAX_AGE, recipe.tolerance) if form == "link" else None
    try:
        return Solution("", *solve_lmi(filt, SIGMA, k3_max, recipe))
    except RunError:
        return Solution("")


def outcome(filt: Filter, answer: Solution) -> str:
    """Judge an answer without its solver. Gains outside the region are unstable even alone."""
    if answer.gains is None or answer.P is None:
        return "no_answer"
    if not line_independent(filt, answer.gains):
        return "unstable"
    return "gains_only" if lyapunov_faults(filt, answer.gains, answer.P, SIGMA) else "verified"


def _variant(form: str, solver: str) -> dict[str, Any]:
    filters = [Filter(*point) for point in product(*AXES.values())]
    answers = [_solve(filt, form, solver) for filt in filters]
    outcomes = list(map(outcome, filters, answers))
    return {
        "form": form,
        "solver": solver,
        "counts": {name: outcomes.count(name) for name in OUTCOMES},
        "statuses": dict(Counter(a.status for a in answers if a.status).most_common()),
        "outcomes": outcomes,  # Ct changes fastest, then Lt, then Rt
    }


def _figure(variants: list[dict[str, Any]]) -> Figure:
    shape = tuple(map(len, AXES.values()))
    figure, axes = panels(len(variants), shape[0], 7.0, sharex=True, sharey=True)
    shades = ListedColormap([colour(shade) for shade in _SHADES])
    for row, variant in enumerate(variants):
        codes = np.reshape([list(OUTCOMES).index(name) for name in variant["outcomes"]], shape)
        for panel, rt, plane in zip(axes[row * shape[0] :], AXES["rt"], codes, strict=False):
            panel.pcolormesh(plane.T, cmap=shades, vmin=-0.5, vmax=3.5, edgecolors="w", lw=0.5)
            panel.grid(visible=False)
            panel.set_title(f"Rt = {rt:.2g} Ω" if row == 0 else "")
        label = f"{FORMS[variant['form']]}\n{SOLVER_NAMES[variant['solver']]}\nCt (mF)"
        axes[row * shape[0]].set_ylabel(label)
    for axis, key in ((axes[0].xaxis, "lt"), (axes[0].yaxis, "ct")):
        values = AXES[key][::2]
        axis.set_ticks(2 * np.arange(len(values)) + 0.5, [f"{x * 1e3:.2g}" for x in values])
    for panel in axes[-shape[0] :]:
        panel.set_xlabel("Lt (mH)")
    keys = [Patch(color=shades(i), label=label) for i, label in enumerate(OUTCOMES.values())]
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys))
    return figure


def _findings(variants: list[dict[str, Any]]) -> list[str]:
    total = len(variants[0]["outcomes"])
    repaired = min(v["counts"]["verified"] for v in variants if v["form"] != "printed")
    share = f"all {total}" if repaired == total else f"at least {repaired} of {total}"
    return [
        f"The repaired LMI gives a verified design for {share} filters, with either solver."
    ] + [
        f"The LMI as printed, solved by {SOLVER_NAMES[v['solver']]}, gives usable gains for "
        f"{v['counts']['verified'] + v['counts']['gains_only']} filters, unstable gains for "
        f"{v['counts']['unstable']}, and no answer for {v['counts']['no_answer']}."
        for v in variants
        if v["form"] == "printed"
    ]


def study() -> Study:
    variants = [_variant(*variant) for variant in VARIANTS]

    def show(page: Page) -> None:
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
        page.table(
            [("LMI", "solver", "verified", "only usable", "unstable", "none", "the solver says")]
            + [
                (
                    *(FORMS[v["form"]], SOLVER_NAMES[v["solver"]], *map(str, v["counts"].values())),
                    ", ".join(f"{n} {word.replace('_', ' ')}" for word, n in v["statuses"].items()),
                )
                for v in variants
            ]
        )
        caption = (
            f"The outcome at each filter, for σ̄ = {SIGMA:g}. The last row has the link constraints "
            f"for {_MAX_AGE * 1e3:g} ms."
        )
        page.figure(_figure(variants), "appendix-b1", caption)

    numbers = {"axes": AXES, "iterations": ITERATIONS, "variants": variants}
    question = "Appendix B.1: for which filters does the LMI give a controller?"
    return Study(numbers, question, _findings(variants), show)
