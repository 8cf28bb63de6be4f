"""The paper's LMIs as they are printed, in SI units, solved with a limited number of iterations.

    minimise    w1 Σγ + w2 β + w3 ζ        over Y = [[1/η, 0, 0], [0, •, •], [0, •, •]] and G
    subject to  [[M, Y], [Y, -Γ]] ≤ 0,     [[βI, G'], [G, 1]] ≥ 0,     [[Y, I], [I, ζI]] ≥ 0

with M = AY + BG + (AY + BG)'. M33 is 0 whatever the variables are, so the first constraint has no
solution. A solver returns a point that violates this constraint, by a little or by a lot.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from pnpgrid.agents.config import Gains
from pnpgrid.bus.hardware import Filter

from .common import dgu_matrices

ITERATIONS = {"scs": 2500, "clarabel": 200}  # the most that each solver may use
SOLVER_NAMES = {"scs": "SCS", "clarabel": "Clarabel"}


class Solution(NamedTuple):
    """A solver's answer, unchecked. The gains and P are None if the solver gave no answer."""

    status: str  # what the solver says of its answer
    gains: Gains | None = None
    P: list[list[float]] | None = None  # the Lyapunov matrix, Y⁻¹


def solve_printed(
    filt: Filter,
    eta: float,
    solver: str,
    weights: Sequence[float] = (1.0, 1.0, 1.0),
    conductance: float | None = None,
) -> Solution:
    """Return what a solver makes of the printed LMI for one DGU. `eta` is η, the first entry of P.

    Without `conductance` this is the line-independent LMI, whose Γ is diagonal. With the
    conductance of the DGU's lines, in siemens, it is the line-dependent LMI, whose Γ is γ I.
    """
    A, B = dgu_matrices(filt, conductance or 0.0)
    bmat: Any = cp.bmat
    y, G, beta, zeta = cp.Variable(3), cp.Variable((1, 3)), cp.Variable(), cp.Variable()
    gamma: Any = cp.Variable(3 if conductance is None else 1)
    I = np.eye(3)
    Y = bmat([[1 / eta, 0, 0], [0, y[0], y[1]], [0, y[1], y[2]]])
    Gamma = cp.diag(gamma) if conductance is None else gamma[0] * I
    half_M = A @ Y + B @ G
    w1, w2, w3 = weights
    problem: Any = cp.Problem(
        cp.Minimize(w1 * cp.sum(gamma) + w2 * beta + w3 * zeta),
        [
            bmat([[half_M + half_M.T, Y], [Y, -Gamma]]) << 0,
            bmat([[beta * I, G.T], [G, np.eye(1)]]) >> 0,
            bmat([[Y, I], [I, zeta * I]]) >> 0,
        ],
    )
    iteration_limit = {"max_iters" if solver == "scs" else "max_iter": ITERATIONS[solver]}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver=solver.upper(), **iteration_limit)
        if G.value is None:
            return Solution(problem.status)
        P = np.linalg.inv(Y.value)
    except (cp.SolverError, np.linalg.LinAlgError):
        return Solution("failed")
    K = (G.value @ P)[0]
    if not (np.isfinite(K).all() and np.isfinite(P).all()):
        return Solution("failed")
    return Solution(problem.status, Gains(*K.tolist()), P.tolist())
