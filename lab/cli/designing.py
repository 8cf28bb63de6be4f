"""`pnpgrid design` and `pnpgrid certify`."""

from argparse import ArgumentParser, Namespace
from typing import NamedTuple

from ...agents.certificate import certified_ages, line_independent, power_rating
from ...agents.config import Filter, Gains
from ...agents.design import design
from ...bus.messages import LINK_TEST, PASSIVITY
from ..inputs.agent import read_filter, read_gains, read_line_tau, read_max_age, read_recipe
from ..inputs.fields import Flags
from ..wording import milliseconds, watts
from .agent import add_filter, add_gains, add_line_tau, add_recipe
from .flags import add_json, settle
from .output import print_json

_SCOPE = {PASSIVITY: "any resistive or RL lines", LINK_TEST: "any resistive lines"}


class _Duty(NamedTuple):
    """What a constant-power rating is given for."""

    max_age: float
    line_tau: float
    vref: float | None

    def rating(self, filt: Filter, gains: Gains) -> float | None:
        return self.vref and power_rating(filt, gains, self.max_age, self.line_tau, self.vref)


def _add_duty(parser: ArgumentParser, max_age: str) -> None:
    parser.add_argument(
        "--max-age", default="20ms", metavar="TIME", help=f"{max_age} (default: 20ms)"
    )
    parser.add_argument(
        "--vref", metavar="VOLTS", help="at which to give the constant-power rating"
    )


def _read_duty(flags: Flags) -> _Duty:
    vref = flags.quantity("vref", "voltage", usual=(0.5, 1e4))
    return _Duty(read_max_age(flags) or 1.0, read_line_tau(flags), vref)


def _print_limits(ages: dict[str, float], duty: _Duty, rating: float | None) -> None:
    for test, age in ages.items():
        if age:
            shown = milliseconds(age)
            print(f"{test}: stable with {_SCOPE[test]}, for commands up to {shown} ms old")
    if not any(ages.values()):
        print("no command age is certified")
    elif max(ages.values()) < duty.max_age:
        print(f"so commands of {duty.max_age * 1e3:g} ms (--max-age) are NOT certified")
    scope = (
        f"for commands up to {duty.max_age * 1e3:g} ms old and lines with L/R up to "
        f"{duty.line_tau * 1e3:g} ms"
    )
    if rating is None:
        print("constant power: add --vref for the rating in watts")
    elif rating:
        print(f"constant power: up to {watts(rating)} at its own node, at {duty.vref:g} V, {scope}")
        print("  that holds near the reference; on a black start's way up, such a load may swing")
    else:
        print(f"constant power: none is certified {scope}")


def design_flags(parser: ArgumentParser) -> None:
    add_filter(parser)
    parser.add_argument(
        "--sigma", default="10", help="the common constant; it only scales P (default: 10)"
    )
    _add_duty(parser, "the oldest command")
    add_recipe(parser)
    add_json(parser)


def design_command(args: Namespace) -> None:
    flags = Flags(vars(args))
    filt, recipe, duty = read_filter(flags), read_recipe(flags), _read_duty(flags)
    sigma = flags.quantity("sigma", "number") or 1.0
    if recipe.constant_power and args.vref is None:
        flags.complain("--constant-power needs --vref, since a rating depends on the voltage")
    settle(flags)
    result = design(filt, sigma, duty.max_age, recipe, duty.vref or 0.0)
    ages, rating = certified_ages(filt, result.gains), duty.rating(filt, result.gains)
    if args.json:
        print_json(
            {
                "gains": list(result.gains),
                "P": result.P,
                "certified": bool(result.tests),
                "max_age": max(ages.values()),
                "tests": ages,
                "constant_power": rating,
            }
        )
        return
    print(f"gains: --gains={','.join(map(repr, result.gains))}")
    for label, row in zip(("P:", "", ""), result.P, strict=True):
        print(label.ljust(6), *(f"{value:13.6g}" for value in row))
    print("checked without the solver: P > 0, P11 = sigma Ct, F'P + PF <= 0")
    age = f"{duty.max_age * 1e3:g} ms"
    print(f"certified for {age}" if result.tests else f"NOT certified: {result.reason}")
    _print_limits(ages, duty, rating)


def certify_flags(parser: ArgumentParser) -> None:
    add_filter(parser)
    add_gains(parser)
    _add_duty(parser, "the oldest command, for the rating")
    add_line_tau(parser)
    add_json(parser)


def certify_command(args: Namespace) -> None:
    flags = Flags(vars(args))
    filt, duty = read_filter(flags), _read_duty(flags)
    flags.get("gains", required=True)
    gains = read_gains(flags) or Gains(0, 0, 0)
    settle(flags)
    independent, ages = line_independent(filt, gains), certified_ages(filt, gains)
    rating = duty.rating(filt, gains)
    if args.json:
        limits = {"max_age": max(ages.values()), "tests": ages, "constant_power": rating}
        print_json({"line_independent": independent, **limits})
        return
    verdict = "meet" if independent else "do NOT meet"
    print(f"the gains {verdict} the paper's condition: k1 < 1, k2 < Rt, 0 < k3 < (1-k1)(Rt-k2)/Lt")
    _print_limits(ages, duty, rating)
