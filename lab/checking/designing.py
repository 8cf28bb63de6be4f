"""One DGU's gains: designing them, and saying what they are certified for."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from pnpgrid.agents.certificate import (
    certified_ages,
    certified_power,
    line_independent,
    tests_passed,
    why_uncertified,
)
from pnpgrid.agents.config import Filter, Gains
from pnpgrid.agents.design import design as solve
from pnpgrid.bus.messages import LINK_TEST, PASSIVITY
from pnpgrid.lab.inputs.scenario.agent import (
    read_droop,
    read_filter,
    read_gains,
    read_line_tau,
    read_max_age,
    read_recipe,
)
from pnpgrid.lab.inputs.values.keys import Arguments, Table
from pnpgrid.lab.inputs.values.units import Quantity
from pnpgrid.lab.output.shown import Block, Shown
from pnpgrid.lab.output.wording import milliseconds, watts

_SCOPE = {PASSIVITY: "any resistive or RL lines", LINK_TEST: "any resistive lines"}


@dataclass(frozen=True)
class Duty:
    """What gains are judged for."""

    max_age: float
    line_tau: float
    vref: float | None
    droop: float


@dataclass(frozen=True, kw_only=True, repr=False)
class Certificate(Shown):
    """What a set of gains is certified for, in SI units."""

    gains: Gains  # k1, k2 and k3
    line_independent: bool  # they meet the paper's condition
    certified: bool  # they pass a test at the age that was asked about
    reason: str  # why not
    max_age: float  # the largest age at which they pass one
    tests: dict[str, float]  # that age, for each test
    constant_power: float | None  # the certified power in watts; None without a vref
    asked: Duty

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with --json."""
        data: dict[str, Any] = json.loads(json.dumps(asdict(self)))
        return data

    def _blocks(self) -> Iterator[Block]:
        verdict = "meet" if self.line_independent else "do NOT meet"
        condition = "k1 < 1, k2 < Rt, 0 < k3 < (1-k1)(Rt-k2)/Lt"
        yield "\n".join(
            [f"the gains {verdict} the paper's condition: {condition}", *self._limits()]
        )

    def _limits(self) -> Iterator[str]:
        duty = self.asked
        if duty.droop:
            yield f"with a droop of {duty.droop:g} Ω:"
        for test, age in self.tests.items():
            if age:
                shown = milliseconds(age)
                yield f"{test}: stable with {_SCOPE[test]}, for commands up to {shown} ms old"
        if not self.max_age:
            yield "no command age is certified"
        elif not self.certified:
            yield f"so commands of {duty.max_age * 1e3:g} ms (the max age) are NOT certified"
        scope = (
            f"for commands up to {duty.max_age * 1e3:g} ms old and lines with L/R up to "
            f"{duty.line_tau * 1e3:g} ms"
        )
        if self.constant_power is None:
            yield "constant power: give a vref for the certified power in watts"
        elif power := self.constant_power:
            yield (
                f"constant power: up to {watts(power)} at its own node, at {duty.vref:g} "
                f"V{' less its droop' * bool(duty.droop)}, {scope}"
            )
            yield (
                "  that holds near the reference; on a black start's way up, such a load may swing"
            )
        else:
            yield f"constant power: none is certified {scope}"


@dataclass(frozen=True, kw_only=True, repr=False)
class Design(Certificate):
    """Designed gains, with their certificate and their Lyapunov matrix P."""

    P: list[list[float]]

    def _blocks(self) -> Iterator[Block]:
        yield f"gains: --gains={','.join(map(repr, self.gains))}"
        rows = zip(("V", "I", "v"), self.P, strict=True)
        yield [("P", "V", "I", "v"), *((name, *(f"{x:.6g}" for x in row)) for name, row in rows)]
        age = f"{self.asked.max_age * 1e3:g} ms"
        lines = [
            "checked without the solver: P > 0, P11 = sigma Ct, F'P + PF <= 0"
            + ", for the law without its droop" * bool(self.asked.droop),
            f"certified for {age}" if self.certified else f"NOT certified: {self.reason}",
        ]
        yield "\n".join([*lines, *self._limits()])


def _read_duty(table: Table) -> Duty:
    vref = table.quantity("vref", "voltage", usual=(0.5, 1e4))
    return Duty(read_max_age(table) or 0.02, read_line_tau(table), vref, read_droop(table))


def _certificate(filt: Filter, gains: Gains, duty: Duty) -> Certificate:
    age, tau, vref, droop = duty.max_age, duty.line_tau, duty.vref, duty.droop
    ages, certified = certified_ages(filt, gains, droop), tests_passed(filt, gains, age, 0.0, droop)
    return Certificate(
        gains=gains,
        line_independent=line_independent(filt, gains),
        certified=bool(certified),
        reason="" if certified else why_uncertified(filt, gains, age, droop),
        max_age=max(ages.values()),
        tests=ages,
        constant_power=vref and certified_power(filt, gains, age, tau, vref, droop),
        asked=duty,
    )


def design_from(table: Table) -> Design:
    filt, recipe, duty = read_filter(table), read_recipe(table), _read_duty(table)
    sigma = table.quantity("sigma", "number") or 10.0
    if recipe.constant_power and table.get("vref") is None:
        power, vref = table.label("constant_power"), table.label("vref")
        table.complain(f"{power} needs {vref}, since the certified power depends on the voltage")
    table.settle()
    found = solve(filt, sigma, duty.max_age, recipe, duty.vref or 0.0, duty.droop)
    return Design(**vars(_certificate(filt, found.gains, duty)), P=[list(row) for row in found.P])


def certify_from(table: Table) -> Certificate:
    filt, duty = read_filter(table), _read_duty(table)
    table.get("gains", required=True)
    gains = read_gains(table) or Gains(0, 0, 0)
    table.settle()
    return _certificate(filt, gains, duty)


def design(
    *,
    rt: Quantity,
    lt: Quantity,
    ct: Quantity,
    max_age: Quantity = "20 ms",
    vref: Quantity | None = None,
    droop: Quantity = 0,
    constant_power: Quantity | None = None,
    line_tau: Quantity = "0.1 ms",
    method: str = "lmi",
    solver: str = "scs",
    weights: Sequence[float] = (1, 1, 1, 1),
    link_constraints: bool = True,
    tolerance: Quantity = 0.2,
    sigma: float = 10,
) -> Design:
    """Design the gains of one DGU from its filter, as its agent would.

    A quantity is an SI number or a text with a unit, such as "1.8 mH". With `vref`, the result has
    the certified power. Raises BadInputError, or RunError if no design is found.
    """
    return design_from(Arguments(**locals()))


def certify(
    *,
    rt: Quantity,
    lt: Quantity,
    ct: Quantity,
    gains: Sequence[float],
    max_age: Quantity = "20 ms",
    vref: Quantity | None = None,
    droop: Quantity = 0,
    line_tau: Quantity = "0.1 ms",
) -> Certificate:
    """Say what the gains (k1, k2, k3) of u = k1 V + k2 I + k3 v are certified for."""
    return certify_from(Arguments(**locals()))
