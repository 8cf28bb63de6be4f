"""Step A of the paper's Algorithm 1: gains from the DGU's own filter, and nothing else."""

from math import floor, sqrt
from typing import NamedTuple

from ..bus.errors import RunError
from .certificate import (
    Matrix,
    lyapunov_faults,
    lyapunov_matrix,
    power_rating,
    tests_passed,
    why_uncertified,
)
from .config import Filter, Gains, Recipe

SAFETY = 0.8  # the share of the delay margin that a design uses
HEADROOM = 0.05  # of a rating over the power that it is designed for, or any dip would leave it
SLOWEST = (
    0.02  # of the usual k3: slower still gains under 2 % of rating, and takes minutes to settle
)


class Design(NamedTuple):
    gains: Gains
    P: Matrix
    tests: frozenset[str]  # those that it passes at its age limit
    reason: str  # why it passes none, or empty


def largest_k3(filt: Filter, max_age: float, tolerance: float) -> float:
    return SAFETY / (max_age + tolerance * filt.lt / filt.rt)


def _passive_gains(filt: Filter, k3: float) -> Gains:
    return Gains(0.0, -k3 * filt.lt, k3)


def _rating(filt: Filter, gains: Gains, max_age: float, recipe: Recipe, vref: float) -> float:
    """A rating may rise a little with τ, and the cables may be less inductive than allowed for."""
    return min(power_rating(filt, gains, max_age, tau, vref) for tau in (0.0, recipe.line_tau))


def _k3_for_power(filt: Filter, max_age: float, recipe: Recipe, vref: float, power: float) -> float:
    """The largest k3 whose rating reaches `power`. A slower integrator leaves more damping."""

    def rating(k3: float) -> float:
        return _rating(filt, _passive_gains(filt, k3), max_age, recipe, vref)

    high = largest_k3(filt, max_age, recipe.tolerance)
    low = high * SLOWEST
    if (most := rating(low)) <= power:
        raise RunError(
            f"no design is certified for {power:g} W of constant power: the most that this filter "
            f"allows is {floor(most)} W, at {vref:g} V, for commands up to {max_age * 1e3:.4g} ms "
            f"old and cables with L/R up to {recipe.line_tau * 1e3:.4g} ms. The filter's damping "
            "sets that limit: a larger Ct or Rt raises it, and so does a smaller Lt"
        )
    wanted = min(power * (1 + HEADROOM), (power + most) / 2)
    if rating(high) >= wanted:
        return high
    while high > low * 1.0001:
        middle = sqrt(low * high)
        low, high = (middle, high) if rating(middle) >= wanted else (low, middle)
    return low


def design(filt: Filter, sigma: float, max_age: float, recipe: Recipe, vref: float = 0.0) -> Design:
    """Design, then check the result without the solver. Raises RunError if that check fails.

    `vref` matters only to a recipe with a constant power.
    """
    k3_max, power = largest_k3(filt, max_age, recipe.tolerance), recipe.constant_power
    if power:
        k3_max = _k3_for_power(filt, max_age, recipe, vref, power)
    P: Matrix
    if recipe.method == "explicit":
        gains = _passive_gains(filt, k3_max)
        P = lyapunov_matrix(filt, gains, sigma)
    else:
        from .lmi import solve_lmi  # noqa: PLC0415 (cvxpy costs seconds and 110 MB)

        gains, P = solve_lmi(filt, sigma, k3_max if recipe.link_constraints else None, recipe)
    if faults := lyapunov_faults(filt, gains, P, sigma):
        raise RunError(f"the design failed its check: {'; '.join(faults)}")
    if power and _rating(filt, gains, max_age, recipe, vref) < power:
        raise RunError(f"the design failed its check: its rating is below {power:g} W")
    tests = tests_passed(filt, gains, max_age)
    return Design(gains, P, tests, "" if tests else why_uncertified(filt, gains, max_age))
