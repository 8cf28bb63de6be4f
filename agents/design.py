"""Step A of the paper's Algorithm 1: gains from the DGU's own filter, and nothing else."""

from typing import NamedTuple

from ..bus.errors import RunError
from .certificate import Matrix, lyapunov_faults, lyapunov_matrix, tests_passed, why_uncertified
from .config import Filter, Gains, Recipe

SAFETY = 0.8  # the share of the delay margin that a design uses


class Design(NamedTuple):
    gains: Gains
    P: Matrix
    tests: frozenset[str]  # those that it passes at its age limit
    reason: str  # why it passes none, or empty


def largest_k3(filt: Filter, max_age: float, tolerance: float) -> float:
    return SAFETY / (max_age + tolerance * filt.lt / filt.rt)


def design(filt: Filter, sigma: float, max_age: float, recipe: Recipe) -> Design:
    """Design, then check the result without the solver. Raises RunError if that check fails."""
    k3_max = largest_k3(filt, max_age, recipe.tolerance)
    P: Matrix
    if recipe.method == "explicit":
        gains = Gains(0.0, -k3_max * filt.lt, k3_max)
        P = lyapunov_matrix(filt, gains, sigma)
    else:
        from .lmi import solve_lmi  # noqa: PLC0415 (cvxpy costs seconds and 110 MB)

        gains, P = solve_lmi(filt, sigma, k3_max if recipe.link_constraints else None, recipe)
    if faults := lyapunov_faults(filt, gains, P, sigma):
        raise RunError(f"the design failed its check: {'; '.join(faults)}")
    tests = tests_passed(filt, gains, max_age)
    return Design(gains, P, tests, "" if tests else why_uncertified(filt, gains, max_age))
