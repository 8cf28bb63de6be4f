"""The paper's LMI, repaired so that a solver can solve it.

docs/theory.md derives it under "The LMI and its repair", with the same letters.

Time is scaled by t0 = √(Lt Ct) and impedance by Z = √(Lt/Ct), with r = Rt/Z. Then

    Y = [[1, 0, 0], [0, a, 1], [0, 1, s]]        G = [1 - a, g, r]        K = G Y⁻¹

and the link constraints are a = 1, g = 0 and s ≥ 1 + Rt/(Lt k3_max).
"""

import warnings
from math import sqrt
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from pnpgrid.bus.errors import RunError
from pnpgrid.bus.hardware import Filter

from .config import Gains, Recipe

_SETTINGS: dict[str, dict[str, Any]] = {
    "scs": {"solver": "SCS", "eps": 1e-7, "max_iters": 20_000},
    "clarabel": {"solver": "CLARABEL"},
}
_ON_BOUND = 1e-4  # relative; an s this close to its lower bound is taken to lie on the bound


class _Variables(NamedTuple):
    """The free entries of Y and G, without units."""

    a: float
    g: float
    s: float


def _minimise(r: float, s_min: float | None, recipe: Recipe) -> _Variables:
    """Run the solver, or raise RunError. With `s_min`, impose the link constraints."""
    a, g, s, gamma, beta, zeta = (cp.Variable() for _ in range(6))
    bmat: Any = cp.bmat
    Y = bmat([[1, 0, 0], [0, a, 1], [0, 1, s]])
    G = bmat([[1 - a, g, r]])
    I = np.eye(3)
    constraints = [
        bmat([[2 * (r * a - g), 1], [1, gamma]]) >> 0,  # a small γ means strong damping
        bmat([[beta * I, G.T], [G, np.eye(1)]]) >> 0,  # β bounds |G|², the effort
        bmat([[Y, I], [I, zeta * I]]) >> 0,  # ζ bounds Y⁻¹, the conditioning
    ]
    if s_min is not None:
        constraints += [a == 1, g == 0, s >= s_min]
    w_speed, w_damping, w_effort, w_condition = recipe.weights
    cost = w_speed * s + w_damping * gamma + w_effort * beta + w_condition * zeta
    problem: Any = cp.Problem(cp.Minimize(cost), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # `design` checks the result, whatever the status
            problem.solve(**_SETTINGS[recipe.solver])
    except cp.SolverError:
        pass  # the variables have no values then, which is reported below
    if a.value is None or g.value is None or s.value is None:
        raise RunError(
            f"{recipe.solver} found no solution of the LMI; "
            "try the other solver, milder weights, or the explicit method"
        )
    return _Variables(a=float(a.value), g=float(g.value), s=float(s.value))


def solve_lmi(
    filt: Filter, sigma: float, k3_max: float | None, recipe: Recipe
) -> tuple[Gains, list[list[float]]]:
    """Return the gains and P, which the caller must check. Raises RunError if the solver fails.

    `k3_max` is the bound on k3 in the link constraints, in 1/s. None leaves those constraints out.
    """
    rt, lt, ct = filt
    t0, Z = sqrt(lt * ct), sqrt(lt / ct)
    r = rt / Z
    s_min = None if k3_max is None else 1 + rt / (lt * k3_max)
    a, g, s = _minimise(r, s_min, recipe)
    if s_min is not None:
        # The solver meets the link constraints only nearly, and the guarantee needs them exactly.
        a, g = 1.0, 0.0
        if s < s_min * (1 + _ON_BOUND):
            s = s_min
    det = a * s - 1  # the determinant of Y
    if not det > 0:
        raise RunError(f"{recipe.solver} returned a Y that is not positive definite")
    gains = Gains(k1=1 - a, k2=Z * (g * s - r) / det, k3=(r * a - g) / (det * t0))
    scale = sigma * ct / det  # P = σ̄ Ct S⁻¹ Y⁻¹ S⁻¹ with S = diag(1, 1/Z, t0)
    P = [
        [sigma * ct, 0.0, 0.0],
        [0.0, scale * s * Z * Z, -scale * Z / t0],
        [0.0, -scale * Z / t0, scale * a / (t0 * t0)],
    ]
    return gains, P
