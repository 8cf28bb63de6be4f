"""What one agent's gains are certified for. The plant judges them on the true hardware.

The tests are in the agents' package. The plant must not import that package, so it is handed an
`Examiner` that applies them.
"""

from dataclasses import dataclass, field
from math import inf, isclose
from typing import Protocol

from pnpgrid.bus.hardware import Hardware
from pnpgrid.bus.messages import Join

from .parts import Dgu

_ROUNDING = 1e-9  # relative
_SAME_NAMEPLATE = 1e-6  # relative: values that are this close count as equal


class Certificate(Protocol):
    """The results of the two stability tests, passivity and the link test, for one DGU's gains.

    `tau` is the largest L/R of the lines, in seconds. `g` is the negative conductance -dI/dV of the
    DGU's own load, in siemens. An age is that of a command, in seconds.
    """

    @property
    def tests(self) -> frozenset[str]:
        """The tests that the gains pass at their age limit, with tau = g = 0. It may be empty."""

    @property
    def reason(self) -> str:
        """Why `tests` is empty."""

    @property
    def max_age(self) -> float:
        """The agent's limit on the age of its commands."""

    @property
    def exact_inductor(self) -> bool:
        """Whether the gains were designed for the true Lt."""

    def passes_link_test(self, tau: float, g: float, age: float | None = None) -> bool:
        """Tell whether the gains pass the link test at this age, by default at their limit."""

    def conductance(self, tau: float, age: float | None = None) -> float:
        """Return the largest g that passes the link test at this age, by default at the limit."""

    def passive_age(self) -> float:
        """Return the largest age at which the gains pass the passivity test, or 0."""

    def link_age(self, tau: float, g: float) -> float:
        """Return the largest age at which the gains pass the link test, or 0."""


class Examiner(Protocol):
    """Applies the agents' tests to the gains of a Join, on the DGU's true hardware."""

    def __call__(
        self, join: Join, hardware: Hardware, *, converter: str, source: str
    ) -> Certificate | None:
        """Return the certificate, or None if no test covers this converter and source."""


@dataclass(frozen=True)
class Unexamined:
    """The `Certificate` of a controller to which the tests cannot be applied."""

    reason: str  # why the tests cannot be applied
    tests: frozenset[str] = field(default_factory=frozenset)  # known to pass by construction
    max_age: float = 0.0  # s: the age up to which it passes `tests`
    exact_inductor: bool = True

    def passes_link_test(self, tau: float, g: float, age: float | None = None) -> bool:
        """Return False, since the link test was not applied."""
        return False

    def conductance(self, tau: float, age: float | None = None) -> float:
        """Return -inf, since no load is known to pass the link test."""
        return -inf

    def passive_age(self) -> float:
        """Return the age up to which the controller is known to be passive, in seconds."""
        return self.max_age

    def link_age(self, tau: float, g: float) -> float:
        """Return 0, since no age is known to pass the link test."""
        return 0.0


def nameplate_differences(join: Join, dgu: Dgu) -> str:
    """Return a text that lists what an agent declares wrongly of its DGU, or "" if nothing."""
    declared = {**Hardware.of(join).given(), "vref": join.vref}
    return ", ".join(
        f"{key} = {declared[key]:g} where the plant has {true:g}"
        for key, true in dgu.nameplate.items()
        if key in declared and not isclose(declared[key], true, rel_tol=_SAME_NAMEPLATE)
    )


def judge(join: Join, dgu: Dgu, sigma: float, examine: Examiner) -> Certificate:
    """Return the certificate of an agent's gains on its true DGU. `sigma` is the grid's σ̄."""
    lt_error = abs(join.lt - dgu.hardware.lt)
    if not isclose(join.sigma, sigma, rel_tol=_ROUNDING):
        return Unexamined(f"it has another sigma: {join.sigma:g}, and the grid's is {sigma:g}")
    if join.gains is None:
        return Unexamined("it runs the user's own controller, which no test covers")
    if join.compensator:
        return Unexamined("its load compensator is a feedback path that no test covers")
    if lt_error > join.tolerance * join.lt * (1 + _ROUNDING):
        return Unexamined(
            f"the true lt is {lt_error / join.lt:.0%} off its nameplate, "
            f"beyond the tolerance of {join.tolerance:.0%}"
        )
    converter, source = dgu.converter.kind, dgu.converter.source.kind
    certificate = examine(join, dgu.hardware, converter=converter, source=source)
    return certificate or Unexamined(
        f"no test covers its converter ({converter}) and its source ({source})"
    )
