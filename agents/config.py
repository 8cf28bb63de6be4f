"""All that an agent is told. Everything is in SI units."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

METHODS = ("lmi", "explicit")
SOLVERS = ("scs", "clarabel")
LINE_TAU = 1e-4  # s: the largest L/R of the cables. It is their type, and no knowledge of any line


class Filter(NamedTuple):
    """The converter's output filter."""

    rt: float
    lt: float
    ct: float


class Gains(NamedTuple):
    """u = k1 V + k2 I + k3 v, with v' = Vref - V."""

    k1: float
    k2: float
    k3: float


class Weights(NamedTuple):
    """The LMI's cost."""

    speed: float = 1.0
    damping: float = 1.0
    effort: float = 1.0
    condition: float = 1.0


@dataclass(frozen=True)
class Recipe:
    """How to design."""

    method: str = "lmi"
    solver: str = "scs"
    weights: Weights = field(default_factory=Weights)
    link_constraints: bool = True
    tolerance: float = 0.2  # of the inductor, δ
    constant_power: float | None = None  # in watts, that the rating must reach
    line_tau: float = LINE_TAU  # for that rating


@dataclass(frozen=True)
class AgentConfig:
    id: str
    filter: Filter
    vref: float
    vdc: float
    max_age: float | None = None  # None: `default_max_age`, unless it is measured
    measure_age: bool = False
    recipe: Recipe = field(default_factory=Recipe)
    gains: Gains | None = None  # instead of a design
    controller: str | None = None  # the user's own class, instead of the paper's law
    options: Mapping[str, Any] = field(default_factory=dict)  # for that class
    prefilter: float | None = None  # time constant
    compensator: float | None = None  # time constant
    sigma: float | None = None  # instead of the bus's
    layer: str | None = None  # the user's own class, on top of the paper's law

    @property
    def own_class(self) -> str | None:
        return self.controller or self.layer

    @property
    def needs_solver(self) -> bool:
        return self.recipe.method == "lmi" and not (self.gains or self.controller)


def default_max_age(period: float) -> float:
    return max(0.02, 5 * period)
