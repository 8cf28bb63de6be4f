"""One DGU's gains: designing them, and saying what they are certified for."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from pnpgrid.agents.config import Gains
from pnpgrid.agents.design import design as solve
from pnpgrid.agents.examination import Examination
from pnpgrid.bus.hardware import BOOST, Hardware
from pnpgrid.bus.messages import LINK_TEST, PASSIVITY
from pnpgrid.lab.inputs.scenario.agent import (
    read_droop,
    read_gains,
    read_line_tau,
    read_max_age,
    read_recipe,
)
from pnpgrid.lab.inputs.scenario.hardware import read_filter, read_hardware
from pnpgrid.lab.inputs.values.keys import Arguments, Table
from pnpgrid.lab.inputs.values.units import Quantity
from pnpgrid.lab.output.shown import Block, Shown
from pnpgrid.lab.output.wording import milliseconds, watts

_LINES_COVERED = {PASSIVITY: "any resistive or RL lines", LINK_TEST: "any resistive lines"}
_DEFAULT_MAX_AGE = 0.02  # s
_DEFAULT_SIGMA = 10.0


@dataclass(frozen=True)
class Conditions:
    """The operating conditions for which gains are judged."""

    max_age: float  # s: the age of the oldest command
    line_tau: float  # s: the largest L/R of the lines
    vref: float | None  # V
    droop: float  # Ω


@dataclass(frozen=True, kw_only=True, repr=False)
class Certificate(Shown):
    """What a set of gains is certified for, in SI units."""

    gains: Gains  # k1, k2 and k3
    line_independent: bool  # the gains meet the paper's condition
    certified: bool  # the gains pass a test at the age `asked.max_age`
    reason: str  # why the gains are not certified, or ""
    max_age: float  # s: the largest command age at which the gains pass a test
    tests: dict[str, float]  # s: for each test, the largest age at which the gains pass it, or 0
    constant_power: float | None  # W: the certified power; None without a vref
    asked: Conditions
    filter: dict[str, float]  # rt, lt and ct of the plain buck that the gains see
    inner_loop: dict[str, float] | None  # its a and rv
    currents: list[float] | None  # A: the range for which a boost is certified
    source_voltages: list[float] | None  # V: likewise

    def to_dict(self) -> dict[str, Any]:
        """Return the data that `pnpgrid design` or `pnpgrid certify` prints with --json."""
        data: dict[str, Any] = json.loads(json.dumps(asdict(self)))
        return data

    def _blocks(self) -> Iterator[Block]:
        verdict = "meet" if self.line_independent else "do NOT meet"
        condition = "k1 < 1, k2 < Rt, 0 < k3 < (1-k1)(Rt-k2)/Lt"
        yield "\n".join(
            [f"the gains {verdict} the paper's condition: {condition}", *self._limits()]
        )

    def _limits(self) -> Iterator[str]:
        """Yield lines of text on the ages and the constant power that are certified."""
        asked = self.asked
        if loop := self.inner_loop:
            yield f"inner loop: a = {loop['a']:.6g}, rv = {loop['rv']:.6g} Ω"
        if loop or self.currents:
            rt, lt = self.filter["rt"], self.filter["lt"] * 1e3
            gains = ", ".join(f"{k:.6g}" for k in self.gains)
            yield f"the agent sees Rt = {rt:.4g} Ω and Lt = {lt:.4g} mH, and runs the gains {gains}"
        if self.currents and self.source_voltages:
            currents = " to ".join(f"{I:.4g}" for I in self.currents)
            volts = " to ".join(dict.fromkeys(f"{E:.4g}" for E in self.source_voltages))
            yield f"small-signal, near each operating point with {currents} A from {volts} V:"
        if asked.droop:
            yield f"with a droop of {asked.droop:g} Ω:"
        for test, age in self.tests.items():
            if age:
                lines, shown = _LINES_COVERED[test], milliseconds(age)
                yield f"{test}: stable with {lines}, for commands up to {shown} ms old"
        if not self.max_age:
            yield "no command age is certified"
        elif not self.certified:
            yield f"so commands of {asked.max_age * 1e3:g} ms (the max age) are NOT certified"
        scope = (
            f"for commands up to {asked.max_age * 1e3:g} ms old and lines with L/R up to "
            f"{asked.line_tau * 1e3:g} ms"
        )
        if self.constant_power is None:
            yield "constant power: give a vref for the certified power in watts"
        elif self.constant_power:
            less_droop = " less its droop" if asked.droop else ""
            yield (
                f"constant power: up to {watts(self.constant_power)} at its own node, at "
                f"{asked.vref:g} V{less_droop}, {scope}"
            )
            yield (
                "  that holds near the reference; on a black start's way up, such a load may swing"
            )
            if asked.line_tau:
                yield "  `check` and a run use the grid's own lines, and may certify more"
        else:
            yield f"constant power: none is certified {scope}"


@dataclass(frozen=True, kw_only=True, repr=False)
class Design(Certificate):
    """Designed gains, with their certificate and their Lyapunov matrix P."""

    P: list[list[float]]  # 3 by 3, for the state (V, I, v)

    def _blocks(self) -> Iterator[Block]:
        yield f"gains: --gains={','.join(map(repr, self.gains))}"
        rows = zip(("V", "I", "v"), self.P, strict=True)
        yield [("P", "V", "I", "v"), *((name, *(f"{x:.6g}" for x in row)) for name, row in rows)]
        age = f"{self.asked.max_age * 1e3:g} ms"
        checked = "checked without the solver: P > 0, P11 = sigma Ct, F'P + PF <= 0"
        if self.asked.droop:
            checked += ", for the law without its droop"
        verdict = f"certified for {age}" if self.certified else f"NOT certified: {self.reason}"
        yield "\n".join([checked, verdict, *self._limits()])


def _read_conditions(table: Table) -> Conditions:
    vref = table.quantity("vref", "voltage", usual=(0.5, 1e4))
    return Conditions(
        max_age=read_max_age(table) or _DEFAULT_MAX_AGE,
        line_tau=read_line_tau(table),
        vref=vref,
        droop=read_droop(table),
    )


def _read_converter(table: Table, asked: Conditions) -> tuple[Hardware, Gains | None]:
    """Return the hardware, and the part of any given gains that its agent runs."""
    if table.is_word("converter", BOOST) and table.get("vref") is None:
        table.complain(f"a boost converter needs {table.label('vref')}")
    return read_hardware(table, read_filter(table), asked.vref, read_gains(table))


def _certificate(hardware: Hardware, gains: Gains, asked: Conditions) -> Certificate:
    tested = Examination(hardware, gains, asked.max_age, asked.droop, asked.vref or 0.0)
    loop, currents = hardware.inner_loop, tested.small_signal_range
    return Certificate(
        gains=gains,
        line_independent=tested.line_independent,
        certified=bool(tested.tests),
        reason=tested.reason,
        max_age=max(tested.ages.values()),
        tests=tested.ages,
        constant_power=tested.certified_power(asked.line_tau) if asked.vref else None,
        asked=asked,
        filter=hardware.effective_filter._asdict(),
        inner_loop={"a": loop.a, "rv": loop.rv} if loop else None,
        currents=list(currents) if currents else None,
        source_voltages=[hardware.lowest_source_voltage, hardware.vdc] if currents else None,
    )


def design_from(table: Table) -> Design:
    """Do what `design` does, with the arguments read from a table of flags or keywords."""
    recipe, asked = read_recipe(table), _read_conditions(table)
    hardware, _ = _read_converter(table, asked)
    sigma = table.quantity("sigma", "number") or _DEFAULT_SIGMA
    if recipe.constant_power and table.get("vref") is None:
        power, vref = table.label("constant_power"), table.label("vref")
        table.complain(f"{power} needs {vref}, since the certified power depends on the voltage")
    table.settle()
    solution = solve(hardware, sigma, asked.max_age, recipe, asked.vref or 0.0, asked.droop)
    certificate = _certificate(hardware, solution.gains, asked)
    return Design(**vars(certificate), P=[list(row) for row in solution.P])


def certify_from(table: Table) -> Certificate:
    """Do what `certify` does, with the arguments read from a table of flags or keywords."""
    asked = _read_conditions(table)
    table.get("gains", required=True)
    hardware, gains = _read_converter(table, asked)
    table.settle()
    return _certificate(hardware, gains or Gains(0, 0, 0), asked)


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
    inner_loop: Quantity | Mapping[str, Quantity] | None = None,
    converter: str = "buck",
    vdc: Quantity | None = None,
    max_duty: Quantity | None = None,
    i_limit: Quantity | Sequence[Quantity] | None = None,
    rating: Quantity | None = None,
    battery: Mapping[str, Any] | None = None,
    pv: Mapping[str, Any] | None = None,
) -> Design:
    """Design the gains of one DGU from its filter, as its agent would.

    A quantity is an SI number or a text with a unit, such as "1.8 mH". With `vref`, the result has
    the certified power. The arguments from `inner_loop` on are the keys of a scenario's DGU.
    Raises BadInputError, or RunError if no design is found.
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
    inner_loop: Quantity | Mapping[str, Quantity] | None = None,
    converter: str = "buck",
    vdc: Quantity | None = None,
    max_duty: Quantity | None = None,
    i_limit: Quantity | Sequence[Quantity] | None = None,
    rating: Quantity | None = None,
    battery: Mapping[str, Any] | None = None,
    pv: Mapping[str, Any] | None = None,
) -> Certificate:
    """Return what the gains (k1, k2, k3) of u = k1 V + k2 I + k3 v are certified for.

    The other arguments are as for `design`. Raises BadInputError for a wrong argument.
    """
    return certify_from(Arguments(**locals()))
