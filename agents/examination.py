"""What one DGU's gains are certified for, on its hardware. Agents and the plant ask here.

Ages and `tau`, the largest L/R of the lines, are in seconds. The slope dI/dV of the DGU's own load
is at least -g, in siemens.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

from pnpgrid.bus.hardware import CurrentLimit, Filter, Hardware
from pnpgrid.bus.messages import LINK_TEST, PASSIVITY, Join

from . import boost
from .certificate import TYPING_ERROR, line_independent, passive_age, tests_passed
from .config import Gains
from .link_test import Model, largest_age, largest_conductance, passes_link_test


@dataclass(frozen=True)
class Examination:
    """The tests of a DGU's gains. It is the plant's `Certificate`."""

    hardware: Hardware
    gains: Gains
    max_age: float
    droop: float = 0.0  # Ω
    vref: float = 0.0  # V; it matters only to a boost, and to the certified power
    lt_error: float = 0.0  # H: how far the design's effective Lt is from the true one
    counts_cut: bool = True  # the law subtracts what a current limit cuts off its command

    @cached_property
    def tests(self) -> frozenset[str]:
        """The tests that the gains pass at their age limit, with tau = g = 0."""
        if self.hardware.boost:
            return frozenset({LINK_TEST} if self.passes_link_test(0.0, 0.0) else ())
        filt = self.hardware.effective_filter
        return tests_passed(filt, self.gains, self.max_age, self.lt_error, self.droop)

    @cached_property
    def reason(self) -> str:
        """Why `tests` is empty, or ""."""
        if self.tests:
            return ""
        if not self.line_independent:
            return (
                "its gains break the paper's condition k1 < 1, k2 < Rt, 0 < k3 < (1-k1)(Rt-k2)/Lt, "
                "so the lines may destabilise it"
            )
        if not self._models:
            return boost.why_no_range(self.hardware, self.vref, self.droop)
        best_age = max(self.ages.values())
        ages = f"up to {best_age * 1e3:.3g} ms old" if best_age else "of no age"
        scope = "over its whole range, " if self.hardware.boost else ""
        return (
            f"{scope}its gains are certified for commands {ages}, but its limit is "
            f"{self.max_age * 1e3:.4g} ms"
        )

    @property
    def line_independent(self) -> bool:
        """Whether the gains meet the paper's condition on the effective filter."""
        return line_independent(self.hardware.effective_filter, self.gains)

    @cached_property
    def ages(self) -> dict[str, float]:
        """The largest command age that passes each test, with tau = g = 0, or 0 if none does."""
        return {PASSIVITY: self.passive_age(), LINK_TEST: self.link_age(0.0, 0.0)}

    @property
    def exact_inductor(self) -> bool:
        """Whether the design used the true Lt."""
        return self.lt_error <= TYPING_ERROR * self.hardware.effective_filter.lt

    @property
    def small_signal_range(self) -> CurrentLimit | None:
        """For a boost, the currents near which the certificate holds. For a buck, None."""
        return self.hardware.design_currents if self.hardware.boost else None

    @property
    def fault_at_limit(self) -> str:
        """Why the law may be unstable while the DGU is at a current limit, or ""."""
        if not self.counts_cut:
            return "its agent is too old to notice that, so its integrator winds up"
        if self.gains.k3 * self.max_age >= 1:
            return "its k3 is not below 1/max_age, so its anti-windup may swing"
        return ""

    def at_reference(self, vref: float) -> "Examination":
        """Return the examination for another reference."""
        return replace(self, vref=vref) if self.hardware.boost and vref != self.vref else self

    def passes_link_test(self, tau: float, g: float, age: float | None = None) -> bool:
        """Return whether the gains pass the link test at `age`, by default at their age limit."""
        h, gains, droop = age or self.max_age, self.gains, self.droop
        each = (passes_link_test(model, gains, h, tau, g, droop) for model in self._models)
        return bool(self._models) and all(each)

    def conductance(self, tau: float, age: float | None = None) -> float:
        """Return the largest g that passes, by default at the age limit. It may be negative."""
        h, gains, droop, least = age or self.max_age, self.gains, self.droop, inf
        for model in self._models:  # one test costs far less than a search
            if least == inf or not passes_link_test(model, gains, h, tau, least, droop):
                least = largest_conductance(model, gains, h, tau, droop)
            if least == -inf:
                break
        return least if self._models else -inf

    def passive_age(self) -> float:
        """Return the largest age that passes PASSIVITY with no error in Lt, or 0 if none does."""
        if self.hardware.boost:
            return 0.0
        return passive_age(self.hardware.effective_filter, self.gains, self.droop)

    def link_age(self, tau: float, g: float) -> float:
        """Return the largest age that passes the link test, or 0 if none does."""
        if not self.line_independent:
            return 0.0
        ages = (largest_age(model, self.gains, tau, g, self.droop) for model in self._models)
        return min(ages, default=0.0)

    def certified_power(self, tau: float) -> float:
        """Return the constant power that the DGU may feed alone, in watts.

        This is g V², with the largest g that passes the link test. V is `vref`, less the drop that
        the droop causes under that power.
        """
        g = max(self.conductance(tau), 0.0)
        return g * (self.vref / (1 + self.droop * g)) ** 2

    @cached_property
    def _models(self) -> tuple[Model, ...]:
        """All that must pass the link test: a buck's filter, or the corners of a boost's range."""
        if self.hardware.boost:
            return boost.corners(self.hardware, self.vref, self.droop)
        return (self.hardware.effective_filter,)


def plain_buck(filt: Filter) -> Hardware:
    """Return the paper's converter with this filter, for tests that ignore its source."""
    return Hardware(*filt, vdc=inf)


def certified_ages(filt: Filter, gains: Gains, droop: float = 0.0) -> dict[str, float]:
    """Return a plain buck's largest command age for each test, or 0 if no age passes it."""
    return Examination(plain_buck(filt), gains, max_age=0.0, droop=droop).ages


def examine(join: Join, hardware: Hardware) -> Examination:
    """Test the gains that a Join declares, on the true hardware."""
    return Examination(
        hardware,
        Gains(*(join.gains or ())),
        join.max_age,
        droop=join.droop,
        vref=join.vref,
        lt_error=abs(Hardware.of(join).effective_filter.lt - hardware.effective_filter.lt),
        counts_cut=join.law_revision > 1,
    )
