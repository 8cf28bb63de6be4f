"""The paper's LMIs as they are printed, in SI units, handed to a solver with a bounded effort.

    minimise    w1 Σγ + w2 β + w3 ζ        over Y = [[1/η, 0, 0], [0, •, •], [0, •, •]] and G
    subject to  [[M, Y], [Y, -Γ]] ≤ 0,     [[βI, G'], [G, 1]] ≥ 0,     [[Y, I], [I, ζI]] ≥ 0

with M = AY + BG + (AY + BG)'. M33 is 0 whatever the variables are, so the first constraint has no
solution. What a solver returns is a point that misses it by little, or by much.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from pnpgrid.agents.config import Filter, Gains

from .common import dgu_matrices

ITERATIONS = {"scs": 2500, "clarabel": 200}
SOLVER_NAMES = {"scs": "SCS", "clarabel": "Clarabel"}


class Solution(NamedTuple):
    status: str  # the solver's own claim
    gains: Gains | None = None
    P: list[list[float]] | None = None


def solve_printed(
    filt: Filter,
    eta: float,
    solver: str,
    weights: Sequence[float] = (1.0, 1.0, 1.0),
    conductance: float | None = None,
) -> Solution:
    """With its lines' `conductance` it is the line-dependent LMI, whose Γ is one γ times I."""
    A, B = dgu_matrices(filt, conductance or 0.0)
    bmat: Any = cp.bmat
    y, G, beta, zeta = cp.Variable(3), cp.Variable((1, 3)), cp.Variable(), cp.Variable()
    gamma: Any = cp.Variable(3 if conductance is None else 1)
    one = np.eye(3)
    Y = bmat([[1 / eta, 0, 0], [0, y[0], y[1]], [0, y[1], y[2]]])
    Gamma = cp.diag(gamma) if conductance is None else gamma[0] * one
    half = A @ Y + B @ G
    problem: Any = cp.Problem(
        cp.Minimize(weights[0] * cp.sum(gamma) + weights[1] * beta + weights[2] * zeta),
        [
            bmat([[half + half.T, Y], [Y, -Gamma]]) << 0,
            bmat([[beta * one, G.T], [G, np.eye(1)]]) >> 0,
            bmat([[Y, one], [one, zeta * one]]) >> 0,
        ],
    )
    bound = {"max_iters" if solver == "scs" else "max_iter": ITERATIONS[solver]}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver=solver.upper(), **bound)
        if G.value is None:
            return Solution(problem.status)
        P = np.linalg.inv(Y.value)
    except (cp.SolverError, np.linalg.LinAlgError):
        return Solution("failed")
    K = (G.value @ P)[0]
    if not (np.isfinite(K).all() and np.isfinite(P).all()):
        return Solution("failed")
    return Solution(problem.status, Gains(*K.tolist()), P.tolist())
