"""Step A of the paper's Algorithm 1: gains from the DGU's own filter, and nothing else."""

from collections.abc import Callable
from functools import lru_cache
from math import floor, sqrt
from typing import NamedTuple

from pnpgrid.bus.errors import RunError

from .certificate import (
    Matrix,
    certified_power,
    lyapunov_faults,
    lyapunov_matrix,
    tests_passed,
    why_uncertified,
)
from .config import Filter, Gains, Recipe
from .link_test import passes_link_test

SAFETY = 0.8  # the share of the delay margin that a design uses
HEADROOM = (
    0.05  # of the certified power over the power that it is designed for, or any dip would leave it
)
SLOWEST = (
    0.02  # of the usual k3: slower still gains under 2 % of power, and takes minutes to settle
)


class Solution(NamedTuple):
    gains: Gains
    P: Matrix
    tests: frozenset[str]  # those that it passes at its age limit
    reason: str  # why it passes none, or empty


def largest_k3(filt: Filter, max_age: float, tolerance: float) -> float:
    return SAFETY / (max_age + tolerance * filt.lt / filt.rt)


def _passive_gains(filt: Filter, k3: float) -> Gains:
    return Gains(0.0, -k3 * filt.lt, k3)


def _largest_k3_that(passes: Callable[[float], bool], low: float, high: float) -> float:
    """`low` passes."""
    if passes(high):
        return high
    while high > low * 1.0001:
        middle = sqrt(low * high)
        low, high = (middle, high) if passes(middle) else (low, middle)
    return low


class _Task(NamedTuple):
    filt: Filter
    max_age: float
    recipe: Recipe
    vref: float
    droop: float

    def power(self, gains: Gains) -> float:
        """It may rise a little with τ, and the cables may be less inductive than allowed for."""
        return min(
            certified_power(self.filt, gains, self.max_age, tau, self.vref, self.droop)
            for tau in (0.0, self.recipe.line_tau)
        )

    def k3_for_droop(self, high: float) -> float:
        """From Rt on, a droop is beyond passivity, and the link test may need a smaller k3."""

        def passes(k3: float) -> bool:
            gains, age = _passive_gains(self.filt, k3), self.max_age / SAFETY
            taus = 0.0, self.recipe.line_tau
            return all(passes_link_test(self.filt, gains, age, t, 0.0, self.droop) for t in taus)

        if not passes(high * SLOWEST):
            raise RunError(
                f"no design is certified with a droop of {self.droop:g} Ω on this filter; any "
                f"below its Rt of {self.filt.rt:g} Ω is"
            )
        return _largest_k3_that(passes, high * SLOWEST, high)

    def k3_for_power(self, power: float, high: float) -> float:
        """The largest k3 that is certified for `power`. A smaller k3 leaves more damping."""

        def certified(k3: float) -> float:
            return self.power(_passive_gains(self.filt, k3))

        if (most := certified(high * SLOWEST)) <= power:
            raise RunError(
                f"no design is certified for {power:g} W of constant power: the most that this "
                f"filter allows is {floor(most)} W, at {self.vref:g} V, for commands up to "
                f"{self.max_age * 1e3:.4g} ms old and cables with L/R up to "
                f"{self.recipe.line_tau * 1e3:.4g} ms. The filter's damping sets that limit: a "
                "larger Ct or Rt raises it, and so does a smaller Lt"
            )
        wanted = min(power * (1 + HEADROOM), (power + most) / 2)
        return _largest_k3_that(lambda k3: certified(k3) >= wanted, high * SLOWEST, high)


@lru_cache(maxsize=1024)  # the runs of a sweep mostly ask for the same
def design(
    filt: Filter,
    sigma: float,
    max_age: float,
    recipe: Recipe,
    vref: float = 0.0,
    droop: float = 0.0,
) -> Solution:
    """Design, then check the result without the solver. Raises RunError if that check fails.

    `vref` matters only to a recipe with a constant power.
    """
    k3_max, power = largest_k3(filt, max_age, recipe.tolerance), recipe.constant_power
    task = _Task(filt, max_age, recipe, vref, droop)
    if droop >= filt.rt and recipe.link_constraints:
        k3_max = task.k3_for_droop(k3_max)
    if power:
        k3_max = task.k3_for_power(power, k3_max)
    P: Matrix
    if recipe.method == "explicit":
        gains = _passive_gains(filt, k3_max)
        P = lyapunov_matrix(filt, gains, sigma)
    else:
        from .lmi import solve_lmi  # noqa: PLC0415 (cvxpy costs seconds and 110 MB)

        gains, P = solve_lmi(filt, sigma, k3_max if recipe.link_constraints else None, recipe)
    if faults := lyapunov_faults(filt, gains, P, sigma):
        raise RunError(f"the design failed its check: {'; '.join(faults)}")
    if power and task.power(gains) < power:
        raise RunError(f"the design failed its check: its certified power is below {power:g} W")
    tests = tests_passed(filt, gains, max_age, droop=droop)
    return Solution(gains, P, tests, "" if tests else why_uncertified(filt, gains, max_age, droop))
