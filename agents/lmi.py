"""The paper's LMI, repaired so that a solver can solve it. docs/theory.md derives it.

Time is scaled by t0 = √(Lt Ct) and impedance by Z = √(Lt/Ct), with r = Rt/Z. Then

    Y = [[1, 0, 0], [0, a, 1], [0, 1, s]]        G = [1 - a, g, r]        K = G Y⁻¹

and the link constraints are a = 1, g = 0 and s ≥ 1 + Rt/(Lt k3_max).
"""

import warnings
from math import sqrt
from typing import Any

import cvxpy as cp
import numpy as np

from pnpgrid.bus.errors import RunError

from .config import Filter, Gains, Recipe

_SETTINGS: dict[str, dict[str, Any]] = {
    "scs": {"solver": "SCS", "eps": 1e-7, "max_iters": 20_000},
    "clarabel": {"solver": "CLARABEL"},
}
_ACTIVE = 1e-4  # a solution this close to the bound on s is taken to lie on it


def _minimise(r: float, s_min: float | None, recipe: Recipe) -> tuple[float, float, float]:
    a, g, s, gamma, beta, zeta = (cp.Variable() for _ in range(6))
    bmat: Any = cp.bmat
    Y, G, one = bmat([[1, 0, 0], [0, a, 1], [0, 1, s]]), bmat([[1 - a, g, r]]), np.eye(3)
    constraints = [
        bmat([[2 * (r * a - g), 1], [1, gamma]]) >> 0,
        bmat([[beta * one, G.T], [G, np.eye(1)]]) >> 0,
        bmat([[Y, one], [one, zeta * one]]) >> 0,
    ]
    if s_min is not None:
        constraints += [a == 1, g == 0, s >= s_min]
    w = recipe.weights
    cost = w.speed * s + w.damping * gamma + w.effort * beta + w.condition * zeta
    problem: Any = cp.Problem(cp.Minimize(cost), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # its status is not believed either way
            problem.solve(**_SETTINGS[recipe.solver])
    except cp.SolverError:
        pass
    if a.value is None or g.value is None or s.value is None:
        raise RunError(
            f"{recipe.solver} found no solution of the LMI; "
            "try the other solver, milder weights, or the explicit method"
        )
    return float(a.value), float(g.value), float(s.value)


def solve_lmi(
    filt: Filter, sigma: float, k3_max: float | None, recipe: Recipe
) -> tuple[Gains, list[list[float]]]:
    """Return the gains and P, unchecked. `k3_max` is None to go without the link constraints."""
    rt, lt, ct = filt
    t0, Z = sqrt(lt * ct), sqrt(lt / ct)
    r = rt / Z
    s_min = None if k3_max is None else 1 + rt / (lt * k3_max)
    a, g, s = _minimise(r, s_min, recipe)
    if s_min is not None:  # the solver only nearly meets them, and the guarantee needs them exactly
        a, g, s = 1.0, 0.0, s_min if s < s_min * (1 + _ACTIVE) else s
    det = a * s - 1
    if not det > 0:
        raise RunError(f"{recipe.solver} returned a Y that is not positive definite")
    gains = Gains(1 - a, Z * (g * s - r) / det, (r * a - g) / (det * t0))
    c = sigma * ct / det  # P = σ̄ Ct S⁻¹ Y⁻¹ S⁻¹ with S = diag(1, 1/Z, t0)
    P = [
        [sigma * ct, 0.0, 0.0],
        [0.0, c * s * Z * Z, -c * Z / t0],
        [0.0, -c * Z / t0, c * a / (t0 * t0)],
    ]
    return gains, P
