"""Step A of the paper's Algorithm 1: gains from the DGU's own hardware, and from nothing else.

A design has three steps (docs/theory.md, "The passivity guarantee"):

1. Find k3_max: the largest k3 that the age limit, the droop, the range of a boost converter and the
   wanted constant power allow.
2. Choose the gains. The explicit method takes k3 = k3_max, and the LMI may choose less.
3. Check the result without the solver.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from math import floor, sqrt
from typing import Any, NamedTuple

from pnpgrid.bus.errors import RunError
from pnpgrid.bus.hardware import CurrentLimit, Filter, Hardware, InnerLoop

from .boost import why_no_range
from .certificate import (
    Matrix,
    lyapunov_faults,
    lyapunov_matrix,
)
from .config import AgentConfig, Gains, Recipe
from .examination import Examination, plain_buck

# The fraction of the delay margin that a design uses.
SAFETY = 0.8
# The certified power exceeds the wanted constant power by this fraction. Otherwise any dip of the
# voltage would take the load out of the certified range.
HEADROOM = 0.05
# The smallest k3 that is tried, as a fraction of the usual k3. A still smaller k3 would add under
# 2 % to the certified power, and would take minutes to settle.
SLOWEST = 0.02
_ADVISED_SPEED = 0.5  # of k3_max: what a change that an error advises should allow
_HIGHEST_BANDWIDTH = 1e3  # Hz: below this, an inner loop is tried for a boost that has none
_K3_RESOLUTION = 1.0001  # a search for k3 ends when the ratio of its bounds is below this


class Solution(NamedTuple):
    """A design that has passed its check."""

    gains: Gains
    P: Matrix  # the Lyapunov matrix, for the state (V, I, v)
    tests: frozenset[str]  # the tests that the gains pass at their age limit
    reason: str  # why they pass no test; empty if they pass one


@lru_cache(maxsize=1024)  # the runs of a sweep mostly ask for the same designs
def design(
    converter: Filter | Hardware,
    sigma: float,
    max_age: float,
    recipe: Recipe,
    vref: float = 0.0,
    droop: float = 0.0,
) -> Solution:
    """Return checked gains for commands up to `max_age` seconds old, or raise RunError.

    A filter stands for a plain buck converter. `sigma` is σ̄, which only scales P. `vref` (V)
    matters only to a boost, and to a recipe with a constant power. `droop` is in ohms.
    """
    hardware = plain_buck(converter) if isinstance(converter, Filter) else converter
    problem = _Problem(hardware, max_age=max_age, recipe=recipe, vref=vref, droop=droop)
    filt, power = hardware.effective_filter, recipe.constant_power

    k3_max = largest_k3(filt, max_age, recipe.tolerance)
    if (hardware.boost or droop >= filt.rt) and recipe.link_constraints:
        k3_max = problem.k3_for_link_test(k3_max)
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
    examined = problem.examine(gains)
    return Solution(gains=gains, P=P, tests=examined.tests, reason=examined.reason)


def design_agent(config: AgentConfig, sigma: float, max_age: float) -> Solution:
    """Return the design for an agent's settings. Bucks with the same filter share one design."""
    hardware, recipe = config.hardware, config.recipe
    vref = config.vref if hardware.boost or recipe.constant_power else 0.0
    converter = hardware if hardware.boost else config.filter
    return design(converter, sigma, max_age, recipe, vref, config.droop)


def largest_k3(filt: Filter, max_age: float, tolerance: float) -> float:
    """Return k3_max = 0.8/(h + δ Lt/Rt) in 1/s, for the age limit h and Lt's tolerance δ."""
    return SAFETY / (max_age + tolerance * filt.lt / filt.rt)


def _passive_gains(filt: Filter, k3: float) -> Gains:
    """Return the gains of the passivity guarantee: k1 = 0 and k2 = -k3 Lt."""
    return Gains(k1=0.0, k2=-k3 * filt.lt, k3=k3)


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")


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

    hardware: Hardware
    max_age: float
    recipe: Recipe
    vref: float
    droop: float

    def examine(self, gains: Gains) -> Examination:
        """Return the tests of some gains."""
        return Examination(self.hardware, gains, self.max_age, self.droop, self.vref)

    def certified_power(self, gains: Gains) -> float:
        """Return the certified power in watts: the smaller of those for τ = 0 and the largest τ.

        The certified power may rise a little with τ, and the real cables may be less inductive
        than the recipe allows for.
        """
        return min(map(self.examine(gains).certified_power, (0.0, self.recipe.line_tau)))

    def passes_with_margin(self, k3: float) -> bool:
        """Tell whether the gains for this k3 pass the link test at 1.25 times the age limit."""
        tests = self.examine(_passive_gains(self.hardware.effective_filter, k3))
        age = self.max_age / SAFETY
        return all(tests.passes_link_test(tau, 0.0, age) for tau in (0.0, self.recipe.line_tau))

    def k3_for_link_test(self, k3_max: float) -> float:
        """Return the largest k3 up to `k3_max` that passes the link test with a margin.

        The passivity guarantee covers neither a boost nor a droop of Rt or more.
        """
        k3_min = k3_max * SLOWEST
        if self.passes_with_margin(k3_min):
            return _largest_passing(self.passes_with_margin, k3_min, k3_max)
        if self.hardware.boost:
            raise RunError(f"no design is certified for this boost converter: {self._remedy()}")
        raise RunError(
            f"no design is certified with a droop of {self.droop:g} Ω on this filter; any "
            f"below its Rt of {self.hardware.effective_filter.rt:g} Ω is"
        )

    def _remedy(self) -> str:
        """Return why no design of a boost passes, and the changes of one value that would."""
        hardware, loop = self.hardware, self.hardware.inner_loop
        low, high = hardware.design_currents or (0.0, 0.0)
        filt, changes = hardware.referred_filter, dict[str, dict[str, _Problem]]()

        def having(**values: Any) -> _Problem:
            return self._replace(hardware=replace(hardware, **values))

        shares = [2.0 ** (-k / 2) for k in range(1, 13)]
        highest = (loop and loop.bandwidth) or _HIGHEST_BANDWIDTH
        changes["an inner_loop of"] = {
            f"{hertz:g} Hz": having(inner_loop=InnerLoop.for_bandwidth(hertz, filt))
            for hertz in (_two_digits(highest * share) for share in shares)
        }
        changes["an i_limit of"] = {
            limit.describe(): having(i_limit=limit)
            for limit in (
                CurrentLimit(max(low, -most), min(high, most))
                for most in (_two_digits(max(high, -low) * share) for share in shares)
            )
        }
        changes["a droop of"] = {"0 Ω": self._replace(droop=0.0)}
        remedies = []
        for change, tries in changes.items():
            # A value that only just passes gives a very slow design, so it is the last choice.
            passing = (
                value
                for share in (_ADVISED_SPEED, SLOWEST)
                for value, problem in tries.items()
                if problem._has_design(share)
            )
            remedies += [f"{change} {value}" for value in islice(passing, 1)]
        why = why_no_range(hardware, self.vref, self.droop) or (
            f"no k3 passes the link test at all currents from {low:.4g} to {high:.4g} A and all "
            "its source voltages. Its right-half-plane zero falls as the current rises, and an "
            "inner loop must be well below that zero"
        )
        return f"{why}. It would pass with {', or with '.join(remedies) or 'a smaller lt'}"

    def _has_design(self, share: float) -> bool:
        """Tell whether this share of the largest k3 passes the link test."""
        k3_max = largest_k3(self.hardware.effective_filter, self.max_age, self.recipe.tolerance)
        return self.passes_with_margin(k3_max * share)

    def k3_for_power(self, power: float, k3_max: float) -> float:
        """Return the largest k3 up to `k3_max` that is certified for `power` watts, with headroom.

        A smaller k3 leaves more damping, and so raises the certified power.
        """

        def power_with(k3: float) -> float:
            return self.certified_power(_passive_gains(self.hardware.effective_filter, k3))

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
