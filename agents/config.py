"""All that an agent is told. Everything is in SI units."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pnpgrid.bus.hardware import Hardware
from pnpgrid.bus.messages import Join

METHODS = ("lmi", "explicit")
SOLVERS = ("scs", "clarabel")
LINE_TAU = 1e-4  # s: the largest L/R of the cables. It is their type, and no knowledge of any line


class Filter(NamedTuple):
    """The converter's output filter."""

    rt: float
    lt: float
    ct: float

    @classmethod
    def of(cls, hardware: Hardware) -> "Filter":
        """Return the filter of a DGU's hardware."""
        return cls(rt=hardware.rt, lt=hardware.lt, ct=hardware.ct)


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
    constant_power: float | None = None  # in watts, that the certified power must reach
    line_tau: float = LINE_TAU  # for that certified power


@dataclass(frozen=True)
class AgentConfig:
    id: str
    hardware: Hardware
    vref: float
    max_age: float | None = None  # None: `default_max_age`, unless it is measured
    measure_age: bool = False
    recipe: Recipe = field(default_factory=Recipe)
    gains: Gains | None = None  # instead of a design
    controller: str | None = None  # the user's own class, instead of the paper's law
    options: Mapping[str, Any] = field(default_factory=dict)  # for that class, or a layer
    prefilter: float | None = None  # time constant
    compensator: float | None = None  # time constant
    sigma: float | None = None  # instead of the bus's
    layer: str | None = None  # the user's own class, on top of the paper's law
    droop: float = 0.0  # Ω
    sharing_gain: float = 1.0  # times the usual κ

    @property
    def filter(self) -> Filter:
        """The part of the hardware that the design needs."""
        return Filter.of(self.hardware)

    @property
    def own_class(self) -> str | None:
        return self.controller or self.layer

    @property
    def own_method(self) -> str:
        """Of that class, which is called at each tick."""
        return "shift" if self.layer else "command"

    @property
    def can_share(self) -> bool:
        """With the built-in layer."""
        return bool(self.hardware.rating and not self.own_class)

    def declaration(self, sigma: float, max_age: float, gains: Gains | None) -> Join:
        """What its Join says of its DGU and its law."""
        return Join(
            sender="",
            plant="",
            agent="",
            **vars(self.hardware),
            vref=self.vref,
            sigma=self.sigma or sigma,
            max_age=max_age,
            gains=list(gains) if gains else None,
            tolerance=self.recipe.tolerance,
            prefilter=self.prefilter,
            compensator=self.compensator,
            droop=self.droop,
            sharing_gain=self.sharing_gain if self.can_share else None,
            layer=self.layer and self.layer.rpartition(":")[2],
        )

    @property
    def needs_solver(self) -> bool:
        return self.recipe.method == "lmi" and not (self.gains or self.controller)


def default_max_age(period: float) -> float:
    return max(0.02, 5 * period)
