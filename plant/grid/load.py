"""The load law: a resistance, a constant current and a constant power in parallel.

    current = V/r + i + p/V        at or above v_min

A negative i or p is generation. Below v_min, so that a black start works, what consumes acts as the
resistance that it has at v_min, and what generates keeps the current that it has there. So
generation never has a negative slope, and is passive at every voltage.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf, sqrt
from typing import Any

import numpy as np

from .keys import Keys
from .state import Array

KNEE = 0.7  # the default v_min, as a share of the reference
_ROUNDING = 1e-12  # keeps a load on the very edge outside

# Each key of a load, and its kind of quantity.
LOAD_KEYS = {"r": "resistance", "i": "current", "p": "power", "v_min": "voltage"}
SIGNED = ("i", "p")
_USUAL = {"r": (0.01, 1e9)}


@dataclass(frozen=True)
class Load:
    """The load at one node."""

    r: float | None = None  # Ω
    i: float = 0.0  # A; positive if it consumes
    p: float = 0.0  # W; likewise
    v_min: float | None = None  # V: the knee, below which i and p are not constant

    @classmethod
    def read(cls, keys: Keys) -> "Load":
        """Return the load that these keys describe. Any of them may be absent."""
        given = {
            key: keys.quantity(key, kind, signed=key in SIGNED, usual=_USUAL.get(key))
            for key, kind in LOAD_KEYS.items()
        }
        return cls(**{key: value for key, value in given.items() if value})

    @property
    def conductance(self) -> float:
        """1/r in siemens, or 0 without a resistance."""
        return 1 / self.r if self.r else 0.0

    @property
    def nonlinear(self) -> bool:
        """Whether it has a constant current or a constant power."""
        return bool(self.i or self.p)

    @property
    def draws_power(self) -> bool:
        """Whether it consumes constant power. Only that part can have a negative slope."""
        return self.p > 0

    @property
    def consumes(self) -> bool:
        """Whether any of its parts takes power."""
        return bool(self.r) or self.i > 0 or self.p > 0

    @property
    def generates(self) -> bool:
        """Whether its constant current or its constant power feeds the node."""
        return self.i < 0 or self.p < 0

    def without_generation(self) -> "Load":
        """Return the load with only the parts that consume."""
        return replace(self, i=max(self.i, 0.0), p=max(self.p, 0.0)) if self.generates else self

    @property
    def steepest(self) -> float:
        """A bound on |dI/dV| of the nonlinear part, in siemens."""
        return (max(self.i, 0.0) + abs(self.p) / self.v_min) / self.v_min if self.v_min else 0.0

    def is_starved(self, V: float) -> bool:
        """Tell whether this voltage is too low for it to get its constant current or power."""
        return (self.i > 0 or self.p > 0) and (self.v_min or 0.0) > V

    def slope(self, V: float) -> float:
        """Return dI/dV at this voltage, in siemens."""
        if (self.v_min or 0.0) > V:
            return self.conductance + self.without_generation().steepest
        return self.conductance - (self.p / (V * V) if self.p else 0.0)

    def negative_slope(self, V: float) -> float:
        """Return the largest -dI/dV that it has at or above this voltage, in siemens."""
        return -self.slope(max(V, self.v_min or 0.0)) if self.draws_power else -self.conductance

    def floor(self, g: float) -> float:
        """Return the voltage above which its slope stays above -g: 0 if always, inf if never."""
        if not self.draws_power:
            return 0.0
        V = sqrt(self.p / (g + self.conductance)) if g + self.conductance > 0 else inf
        return V * (1 + _ROUNDING) if self.v_min is None or self.v_min < V else 0.0

    def margin(self, g: float, V: float) -> float:
        """Return how many more watts it could draw, with its `floor(g)` still below V."""
        return (g + self.conductance) * max(V, self.v_min or 0.0) ** 2 - self.p

    def describe(self) -> str:
        """Return its parts in words, such as 10 Ω ∥ 200 W."""
        parts = ((self.r, "Ω"), (self.i, "A"), (self.p, "W"))
        return " ∥ ".join(f"{value:g} {unit}" for value, unit in parts if value) or "nothing"


def nonlinear_current(V: Any, i: Any, p: Any, generated_i: Any, generated_p: Any, knee: Any) -> Any:
    """Return the current of a load's constant-current and constant-power parts, in amperes.

    The arguments are all numbers or all arrays. Only V may be negative.
    """
    clamped = np.maximum(V, knee)
    return V / clamped * (i + p / clamped) - generated_i - generated_p / clamped


class Loads:
    """The law for many loads at once. The last axis of a voltage runs over them."""

    def __init__(self, loads: Sequence[Load]) -> None:
        self.conductance = np.array([load.conductance for load in loads])
        i, p = (np.array([getattr(load, key) for load in loads], float) for key in SIGNED)
        self._i, self._p = np.maximum(i, 0.0), np.maximum(p, 0.0)
        self._generated_i, self._generated_p = np.maximum(-i, 0.0), np.maximum(-p, 0.0)
        self.generates = any(load.generates for load in loads)
        self._knee = np.array([load.v_min or 1.0 for load in loads])

    @property
    def columns(self) -> tuple[Array, Array, Array, Array, Array]:
        """The arguments of `nonlinear_current` that follow V, each as an array."""
        return self._i, self._p, self._generated_i, self._generated_p, self._knee

    def nonlinear_current(self, V: Array) -> Array:
        """Return the current of the constant-current and constant-power parts, in amperes."""
        current: Array = nonlinear_current(V, *self.columns)
        return current

    def current(self, V: Array) -> Array:
        """Return the whole current of each load, in amperes. It is negative for generation."""
        current: Array = self.conductance * V + self.nonlinear_current(V)
        return current

    def as_sources(self, V: Array) -> tuple[Array, Array]:
        """Return a conductance G and a current source J, so that current = G V - J here."""
        clamped = np.maximum(V, self._knee)
        drawn = (self.conductance * clamped + (self._i + self._p / clamped)) / clamped
        generated = self._generated_p / clamped
        tangent = generated / clamped * (self._knee <= V)  # zero below the knee
        return drawn + tangent, self._generated_i + generated + tangent * V

    @property
    def most_generated(self) -> Array:
        """The largest current that each load can generate, in amperes."""
        most: Array = self._generated_i + self._generated_p / self._knee
        return most
