"""All that an agent is told at its start. Everything is in SI units."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pnpgrid.bus.hardware import Filter, Hardware
from pnpgrid.bus.messages import DEFAULT_SHARING_LIMIT, LAW_REVISION, Join

METHODS = ("lmi", "explicit")  # the ways to design gains
SOLVERS = ("scs", "clarabel")  # for the LMI
# The default for the largest L/R of the cables, in seconds. It describes the type of cable, so it
# tells an agent nothing about any one line.
LINE_TAU = 1e-4
_MIN_DEFAULT_AGE = 0.02  # s
_DEFAULT_AGE_PERIODS = 5


class Gains(NamedTuple):
    """The gains of the law u = k1 V + k2 I + k3 v, with v' = Vref - V."""

    k1: float  # no unit
    k2: float  # Ω
    k3: float  # 1/s


class Weights(NamedTuple):
    """The weights in the LMI's cost (lmi.py). Each comment says what a larger weight favours."""

    speed: float = 1.0  # on s: a faster integrator
    damping: float = 1.0  # on γ: stronger damping
    effort: float = 1.0  # on β: smaller gains
    condition: float = 1.0  # on ζ: a better conditioned Y


@dataclass(frozen=True)
class Recipe:
    """The settings with which an agent designs its gains (design.py)."""

    method: str = "lmi"  # one of METHODS
    solver: str = "scs"  # one of SOLVERS
    weights: Weights = field(default_factory=Weights)
    link_constraints: bool = True  # restrict the LMI to gains that tolerate late commands
    tolerance: float = 0.2  # δ: how far the true Lt may be from the given Lt, as a fraction
    constant_power: float | None = None  # W: the least certified power that the design must have
    line_tau: float = LINE_TAU  # s: the largest L/R of the cables, for the link test


@dataclass(frozen=True)
class AgentConfig:
    """One agent's settings: its own DGU and its law. They name no line and no other DGU."""

    id: str  # the DGU's id
    hardware: Hardware
    vref: float  # V: the voltage reference, until an operator sets another
    max_age: float | None = None  # s: the age limit of commands; None for `default_max_age`
    measure_age: bool = False  # choose the age limit from measured round trips instead
    recipe: Recipe = field(default_factory=Recipe)
    gains: Gains | None = None  # given gains, instead of a design
    controller: str | None = None  # the user's own class, instead of the paper's law
    options: Mapping[str, Any] = field(default_factory=dict)  # arguments for the user's class
    prefilter: float | None = None  # s: the pre-filter's time constant; None for no pre-filter
    compensator: float | None = None  # s: the same for the load compensator
    sigma: float | None = None  # σ̄, instead of the value that the plant sends
    layer: str | None = None  # the user's own class, on top of the paper's law
    droop: float = 0.0  # Ω: the DGU regulates to Vref - droop × I
    sharing_gain: float = 1.0  # multiplies the usual κ of the built-in sharing
    sharing_limit: float = DEFAULT_SHARING_LIMIT  # its largest shift, as a share of Vref

    @property
    def filter(self) -> Filter:
        """Return the filter for which the gains are designed."""
        return self.hardware.effective_filter

    @property
    def own_class(self) -> str | None:
        """Return the name of the user's class, be it a controller or a layer, or None."""
        return self.controller or self.layer

    @property
    def own_method(self) -> str:
        """Return the name of the method of the user's class that is called at each tick."""
        return "shift" if self.layer else "command"

    @property
    def can_share(self) -> bool:
        """Return whether the built-in sharing can run: it needs a rating, and no user's class."""
        return bool(self.hardware.rating and not self.own_class)

    def declaration(self, sigma: float, max_age: float, gains: Gains | None) -> Join:
        """Return a Join that describes the DGU and its law. The agent adds who it is.

        `sigma` is the plant's σ̄, and `max_age` is the chosen age limit in seconds.
        """
        layer_class = self.layer
        if layer_class:
            _source, _, layer_class = layer_class.rpartition(":")
        return Join(
            sender="",
            plant="",
            agent="",
            **self.hardware.given(),
            vref=self.vref,
            sigma=self.sigma or sigma,
            max_age=max_age,
            gains=list(gains) if gains else None,
            tolerance=self.recipe.tolerance,
            prefilter=self.prefilter,
            compensator=self.compensator,
            droop=self.droop,
            sharing_gain=self.sharing_gain if self.can_share else None,
            layer=layer_class,
            law_revision=LAW_REVISION,
            sharing_limit=self.sharing_limit,
        )

    @property
    def lacking_in_first_law(self) -> list[str]:
        """Return what of these settings revision 1 of the law cannot do, in words."""
        lacking = []
        if self.prefilter and (self.droop or self.layer or self.can_share):
            lacking.append("a start of the pre-filter that allows for droop and sharing")
        if self.can_share and self.sharing_limit != DEFAULT_SHARING_LIMIT:
            lacking.append(f"a sharing_limit other than {DEFAULT_SHARING_LIMIT * 100:g} %")
        return lacking

    @property
    def needs_solver(self) -> bool:
        """Return whether the agent will solve the LMI, and so must import cvxpy."""
        return self.recipe.method == "lmi" and not (self.gains or self.controller)


def default_max_age(period: float) -> float:
    """Return the age limit in seconds when none is given: five periods, and at least 20 ms."""
    return max(_MIN_DEFAULT_AGE, _DEFAULT_AGE_PERIODS * period)
