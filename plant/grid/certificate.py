"""What one agent's gains are certified for. The plant judges them on the true hardware.

The tests are in the agents' package. The plant must not import that package, so it is handed an
`Examiner` that applies them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf, isclose
from typing import Any, Protocol

from pnpgrid.bus.hardware import CurrentLimit, Hardware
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

    @property
    def small_signal_range(self) -> CurrentLimit | None:
        """The currents for which it holds, if it holds only near each operating point."""

    @property
    def fault_at_limit(self) -> str:
        """Why the law may be unstable while the DGU is at a current limit, or ""."""

    def at_reference(self, vref: float) -> "Certificate":
        """Return the certificate for this reference, in volts. A boost's depends on it."""

    def passes_link_test(self, tau: float, g: float, age: float | None = None) -> bool:
        """Tell whether the gains pass the link test at this age, by default at their limit."""

    def conductance(self, tau: float, age: float | None = None) -> float:
        """Return the largest g that passes the link test at this age, by default at the limit."""

    def passive_age(self) -> float:
        """Return the largest age at which the gains pass the passivity test, or 0."""

    def link_age(self, tau: float, g: float) -> float:
        """Return the largest age at which the gains pass the link test, or 0."""


# Applies the agents' tests to the gains of a Join, on the DGU's true hardware.
Examiner = Callable[[Join, Hardware], Certificate]


@dataclass(frozen=True)
class Unexamined:
    """The `Certificate` of a controller to which the tests cannot be applied."""

    reason: str  # why the tests cannot be applied
    tests: frozenset[str] = field(default_factory=frozenset)  # known to pass by construction
    max_age: float = 0.0  # s: the age up to which it passes `tests`
    exact_inductor: bool = True
    small_signal_range: None = None
    fault_at_limit: str = ""

    def at_reference(self, vref: float) -> "Unexamined":
        """Return this certificate, which is the same at every reference."""
        return self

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


@dataclass(frozen=True)
class AtLimit:
    """The `Certificate` of a DGU at a current limit. To the link test it is a bus with its Ct."""

    regulating: Certificate

    def __getattr__(self, name: str) -> Any:
        return getattr(self.regulating, name)

    def passes_link_test(self, tau: float, g: float, age: float | None = None) -> bool:
        """Tell whether its load is passive, since it covers nothing."""
        return g <= 0

    def conductance(self, tau: float, age: float | None = None) -> float:
        """Return 0, since it covers nothing."""
        return 0.0


def nameplate_differences(join: Join, dgu: Dgu) -> str:
    """Return a text that lists what an agent declares wrongly of its DGU, or "" if nothing."""
    declared = {**Hardware.of(join).given(), "vref": join.vref}
    differences = []
    for key, true in dgu.nameplate.items():
        value = declared.get(key, true)
        if not isinstance(true, float | int):
            differences += [f"{key} is not as the plant has it"] if value != true else []
        elif not isclose(value, true, rel_tol=_SAME_NAMEPLATE):
            differences.append(f"{key} = {value:g} where the plant has {true:g}")
    return ", ".join(differences)


def lacking_in_agent(join: Join, dgu: Dgu) -> str:
    """Return why an agent cannot control this DGU, or "". Its law must be for the same parts."""

    def parts(hardware: Hardware) -> str:
        text = f"a {hardware.converter} converter"
        if hardware.inner_loop:
            text += " with an inner loop"
        if hardware.battery and hardware.battery.soc_droop:
            text += f" on a battery with a soc_droop of {hardware.battery.soc_droop:g} V"
        return text

    true, declared = parts(dgu.hardware), parts(Hardware.of(join))
    if true == declared:
        return ""
    if join.law_revision < 2:
        return f"this agent is too old for {true}; upgrade it"
    return f"the plant has {true}, but this agent was started for {declared}; correct its flags"


def judge(join: Join, dgu: Dgu, sigma: float, examine: Examiner) -> Certificate:
    """Return the certificate of an agent's gains on its true DGU. `sigma` is the grid's σ̄."""
    declared, true = Hardware.of(join), dgu.hardware
    lt = declared.effective_filter.lt
    lt_error = abs(lt - true.effective_filter.lt)
    if not isclose(join.sigma, sigma, rel_tol=_ROUNDING):
        return Unexamined(f"it has another sigma: {join.sigma:g}, and the grid's is {sigma:g}")
    if join.gains is None:
        return Unexamined("it runs the user's own controller, which no test covers")
    if join.compensator:
        return Unexamined("its load compensator is a feedback path that no test covers")
    if lt_error > join.tolerance * lt * (1 + _ROUNDING):
        return Unexamined(
            f"the true lt is {lt_error / lt:.0%} off its nameplate, "
            f"beyond the tolerance of {join.tolerance:.0%}"
        )
    if not isclose(declared.current_ratio, true.current_ratio, rel_tol=_SAME_NAMEPLATE):
        return Unexamined("its boost converter has other voltages than its nameplate says")
    return examine(join, true)
