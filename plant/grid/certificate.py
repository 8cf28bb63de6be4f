"""What one agent's gains are certified for. The plant judges them against the true parameters.

The mathematics is the agents'. The plant must not import them, so it is handed an `Examiner`.
"""

from dataclasses import dataclass, field
from math import inf, isclose
from typing import Protocol

from pnpgrid.bus.hardware import Hardware
from pnpgrid.bus.messages import Join

from .parts import Dgu


class Certificate(Protocol):
    """τ is the largest L/R of the lines, and g the negative conductance of the DGU's own load."""

    @property
    def tests(self) -> frozenset[str]:
        """That the gains pass at their age limit, with τ = g = 0. Empty if there is none."""

    @property
    def reason(self) -> str:
        """Why there is none."""

    @property
    def exact_inductor(self) -> bool:
        """The gains were made for the true Lt."""

    def passes_link_test(self, tau: float, g: float, age: float | None = None) -> bool:
        """By default at their age limit."""

    def conductance(self, tau: float) -> float:
        """The largest g that passes the link test."""

    def passive_age(self) -> float: ...

    def link_age(self, tau: float, g: float) -> float: ...


class Examiner(Protocol):
    """Applies the agents' tests to the gains of a Join, on the DGU's true hardware."""

    def __call__(
        self, join: Join, hardware: Hardware, *, converter: str, source: str
    ) -> Certificate | None:
        """Return None if no test knows this kind of converter on this kind of source."""


@dataclass(frozen=True)
class Unexamined:
    """The certificate of a controller to which the tests cannot be applied."""

    reason: str
    tests: frozenset[str] = field(default_factory=frozenset)  # that it is known to pass anyway
    max_age: float = 0.0  # up to which it passes them
    exact_inductor: bool = True

    def passes_link_test(self, tau: float, g: float, age: float | None = None) -> bool:
        return False

    def conductance(self, tau: float) -> float:
        return -inf

    def passive_age(self) -> float:
        return self.max_age

    def link_age(self, tau: float, g: float) -> float:
        return 0.0


def nameplate_differences(join: Join, dgu: Dgu) -> str:
    declared = {**Hardware.of(join).given(), "vref": join.vref}
    return ", ".join(
        f"{key} = {declared[key]:g} where the plant has {true:g}"
        for key, true in dgu.nameplate.items()
        if key in declared and not isclose(declared[key], true, rel_tol=1e-6)
    )


def judge(join: Join, dgu: Dgu, sigma: float, examine: Examiner) -> Certificate:
    lt_error = abs(join.lt - dgu.hardware.lt)
    if not isclose(join.sigma, sigma, rel_tol=1e-9):
        return Unexamined(f"it has another sigma: {join.sigma:g}, and the grid's is {sigma:g}")
    if join.gains is None:
        return Unexamined("it runs the user's own controller, which no test covers")
    if join.compensator:
        return Unexamined("its load compensator is a feedback path that no test covers")
    if lt_error > join.tolerance * join.lt * (1 + 1e-9):
        return Unexamined(
            f"the true lt is {lt_error / join.lt:.0%} off its nameplate, "
            f"beyond the tolerance of {join.tolerance:.0%}"
        )
    converter, source = dgu.converter.kind, dgu.converter.source.kind
    certificate = examine(join, dgu.hardware, converter=converter, source=source)
    return certificate or Unexamined(f"no test covers a {converter} converter on a {source} source")
