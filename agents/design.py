"""Step A of the paper's Algorithm 1: gains from the DGU's own filter, and from nothing else.

A design has three steps (docs/theory.md, "The passivity guarantee"):

1. Find k3_max, the largest k3 that the age limit, the droop and the wanted constant power allow.
2. Choose the gains. The explicit method takes k3 = k3_max, and the LMI may choose less.
3. Check the result without the solver.
"""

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

# The fraction of the delay margin that a design uses.
SAFETY = 0.8
# The certified power exceeds the wanted constant power by this fraction. Otherwise any dip of the
# voltage would take the load out of the certified range.
HEADROOM = 0.05
# The smallest k3 that is tried, as a fraction of the usual k3. A still smaller k3 would add under
# 2 % to the certified power, and would take minutes to settle.
SLOWEST = 0.02
_K3_RESOLUTION = 1.0001  # a search for k3 ends when the ratio of its bounds is below this


class Solution(NamedTuple):
    """A design that has passed its check."""

    gains: Gains
    P: Matrix  # the Lyapunov matrix, for the state (V, I, v)
    tests: frozenset[str]  # the tests that the gains pass at their age limit
    reason: str  # why they pass no test; empty if they pass one


@lru_cache(maxsize=1024)  # the runs of a sweep mostly ask for the same designs
def design(
    filt: Filter,
    sigma: float,
    max_age: float,
    recipe: Recipe,
    vref: float = 0.0,
    droop: float = 0.0,
) -> Solution:
    """Return checked gains for commands up to `max_age` seconds old, or raise RunError.

    `sigma` is σ̄, which only scales P. `vref` (V) matters only to a recipe with a constant power.
    `droop` is in ohms.
    """
    problem = _Problem(filt=filt, max_age=max_age, recipe=recipe, vref=vref, droop=droop)
    power = recipe.constant_power

    k3_max = largest_k3(filt, max_age, recipe.tolerance)
    if droop >= filt.rt and recipe.link_constraints:
        k3_max = problem.k3_for_droop(k3_max)
    if power:
        k3_max = problem.k3_for_power(power, k3_max)

    P: Matrix
    if recipe.method == "explicit":
        gains = _passive_gains(filt, k3_max)
        P = lyapunov_matrix(filt, gains, sigma)
    else:
        from .lmi import solve_lmi  # noqa: PLC0415 (cvxpy costs seconds and 110 MB)

        gains, P = solve_lmi(filt, sigma, k3_max if recipe.link_constraints else None, recipe)

    if faults := lyapunov_faults(filt, gains, P, sigma):
        raise RunError(f"the design failed its check: {'; '.join(faults)}")
    if power and problem.certified_power(gains) < power:
        raise RunError(f"the design failed its check: its certified power is below {power:g} W")
    tests = tests_passed(filt, gains, max_age, droop=droop)
    reason = "" if tests else why_uncertified(filt, gains, max_age, droop)
    return Solution(gains=gains, P=P, tests=tests, reason=reason)


def largest_k3(filt: Filter, max_age: float, tolerance: float) -> float:
    """Return k3_max = 0.8/(h + δ Lt/Rt) in 1/s, for the age limit h and Lt's tolerance δ."""
    return SAFETY / (max_age + tolerance * filt.lt / filt.rt)


def _passive_gains(filt: Filter, k3: float) -> Gains:
    """Return the gains of the passivity guarantee: k1 = 0 and k2 = -k3 Lt."""
    return Gains(k1=0.0, k2=-k3 * filt.lt, k3=k3)


def _largest_passing(test: Callable[[float], bool], low: float, high: float) -> float:
    """Return the largest value up to `high` for which `test` is true. `test(low)` must be true."""
    if test(high):
        return high
    while high > low * _K3_RESOLUTION:
        middle = sqrt(low * high)
        if test(middle):
            low = middle
        else:
            high = middle
    return low


class _Problem(NamedTuple):
    """The arguments of `design`, with the searches that may lower k3_max."""

    filt: Filter
    max_age: float
    recipe: Recipe
    vref: float
    droop: float

    def certified_power(self, gains: Gains) -> float:
        """Return the certified power in watts: the smaller of those for τ = 0 and the largest τ.

        The certified power may rise a little with τ, and the real cables may be less inductive
        than the recipe allows for.
        """
        return min(
            certified_power(self.filt, gains, self.max_age, tau, self.vref, self.droop)
            for tau in (0.0, self.recipe.line_tau)
        )

    def k3_for_droop(self, k3_max: float) -> float:
        """Return the largest k3 up to `k3_max` that passes the link test at 1.25 age limits.

        The passivity guarantee does not cover a droop of Rt or more, so only the link test can.
        """

        def passes(k3: float) -> bool:
            gains = _passive_gains(self.filt, k3)
            return all(
                passes_link_test(self.filt, gains, self.max_age / SAFETY, tau, 0.0, self.droop)
                for tau in (0.0, self.recipe.line_tau)
            )

        k3_min = k3_max * SLOWEST
        if not passes(k3_min):
            raise RunError(
                f"no design is certified with a droop of {self.droop:g} Ω on this filter; any "
                f"below its Rt of {self.filt.rt:g} Ω is"
            )
        return _largest_passing(passes, k3_min, k3_max)

    def k3_for_power(self, power: float, k3_max: float) -> float:
        """Return the largest k3 up to `k3_max` that is certified for `power` watts, with headroom.

        A smaller k3 leaves more damping, and so raises the certified power.
        """

        def power_with(k3: float) -> float:
            return self.certified_power(_passive_gains(self.filt, k3))

        k3_min = k3_max * SLOWEST
        max_power = power_with(k3_min)
        if max_power <= power:
            raise RunError(
                f"no design is certified for {power:g} W of constant power: the most that this "
                f"filter allows is {floor(max_power)} W, at {self.vref:g} V, for commands up to "
                f"{self.max_age * 1e3:.4g} ms old and cables with L/R up to "
                f"{self.recipe.line_tau * 1e3:.4g} ms. The filter's damping sets that limit: a "
                "larger Ct or Rt raises it, and so does a smaller Lt"
            )
        wanted = min(power * (1 + HEADROOM), (power + max_power) / 2)
        return _largest_passing(lambda k3: power_with(k3) >= wanted, k3_min, k3_max)
