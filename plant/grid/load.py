"""The load law: a resistance, a constant current and a constant power in parallel.

    current = V/r + i + p/V        at or above v_min

Below v_min the last two act as the resistance that they have at v_min, so that a black start works.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, sqrt

import numpy as np

from .fields import Fields, optional
from .state import Array

KNEE = 0.7  # the default v_min, as a share of the reference
_ROUNDING = 1e-12  # keeps a load on the very edge outside

# Each key of a load, and its kind of quantity.
LOAD_KEYS = {"r": "resistance", "i": "current", "p": "power", "v_min": "voltage"}


@dataclass(frozen=True)
class Load:
    r: float | None = None
    i: float = 0.0
    p: float = 0.0
    v_min: float | None = None

    @classmethod
    def from_fields(cls, fields: Fields) -> "Load":
        given = {key: optional(fields, key, kind) for key, kind in LOAD_KEYS.items()}
        return cls(**{key: value for key, value in given.items() if value})

    @property
    def conductance(self) -> float:
        return 1 / self.r if self.r else 0.0

    @property
    def nonlinear(self) -> bool:
        return bool(self.i or self.p)

    @property
    def steepest(self) -> float:
        """A bound on |dI/dV| of the nonlinear part, in siemens."""
        return (self.i + self.p / self.v_min) / self.v_min if self.v_min else 0.0

    def is_starved(self, V: float) -> bool:
        """Whether it does not get its constant current or power at this voltage."""
        return self.nonlinear and (self.v_min or 0.0) > V

    def slope(self, V: float) -> float:
        """dI/dV at this voltage."""
        if self.is_starved(V):
            return self.conductance + self.steepest
        return self.conductance - (self.p / (V * V) if self.p else 0.0)

    def negative_slope(self, V: float) -> float:
        """The largest -dI/dV that it has at or above this voltage."""
        return -self.slope(max(V, self.v_min or 0.0))

    def floor(self, g: float) -> float:
        """The voltage above which its slope stays above -g: 0 if it always does, inf if never."""
        if not self.p:
            return 0.0
        V = sqrt(self.p / (g + self.conductance)) if g + self.conductance > 0 else inf
        return V * (1 + _ROUNDING) if self.v_min is None or self.v_min < V else 0.0

    def margin(self, g: float, V: float) -> float:
        """How much more constant power it could have, with its floor for g still below V."""
        return (g + self.conductance) * max(V, self.v_min or 0.0) ** 2 - self.p

    def describe(self) -> str:
        parts = ((self.r, "Ω"), (self.i, "A"), (self.p, "W"))
        return " ∥ ".join(f"{value:g} {unit}" for value, unit in parts if value) or "nothing"


class Loads:
    """The law for many loads at once. The last axis of a voltage runs over them."""

    def __init__(self, loads: Sequence[Load]) -> None:
        self.conductance = np.array([load.conductance for load in loads])
        self._i = np.array([load.i for load in loads], float)
        self._p = np.array([load.p for load in loads], float)
        self._knee = np.array([load.v_min or 1.0 for load in loads])

    def nonlinear_current(self, V: Array) -> Array:
        clamped = np.maximum(V, self._knee)
        current: Array = V / clamped * (self._i + self._p / clamped)
        return current

    def current(self, V: Array) -> Array:
        current: Array = self.conductance * V + self.nonlinear_current(V)
        return current

    def current_per_volt(self, V: Array) -> Array:
        """The conductance that would draw the same current; defined at 0 V too."""
        clamped = np.maximum(V, self._knee)
        ratio: Array = self.current(clamped) / clamped
        return ratio
