"""`pnpgrid design` and `pnpgrid certify`."""

from argparse import ArgumentParser, Namespace

from ...agents.certificate import LINK_TEST, PASSIVITY, certified_ages, line_independent
from ...agents.config import Gains
from ...agents.design import design
from ..inputs.agent import read_filter, read_gains, read_max_age, read_recipe
from ..inputs.fields import Flags
from ..wording import milliseconds
from .agent import add_filter, add_gains, add_recipe
from .flags import add_json, settle
from .output import print_json

_SCOPE = {PASSIVITY: "any resistive or RL lines", LINK_TEST: "any resistive lines"}


def _print_ages(ages: dict[str, float]) -> None:
    for test, age in ages.items():
        if age:
            shown = milliseconds(age)
            print(f"{test}: stable with {_SCOPE[test]}, for commands up to {shown} ms old")
    if not any(ages.values()):
        print("no command age is certified")


def design_flags(parser: ArgumentParser) -> None:
    add_filter(parser)
    parser.add_argument(
        "--sigma", default="10", help="the common constant; it only scales P (default: 10)"
    )
    parser.add_argument(
        "--max-age", default="20ms", metavar="TIME", help="the oldest command (default: 20ms)"
    )
    add_recipe(parser)
    add_json(parser)


def design_command(args: Namespace) -> None:
    flags = Flags(vars(args))
    filt, recipe = read_filter(flags), read_recipe(flags)
    sigma, max_age = flags.quantity("sigma", "number") or 1.0, read_max_age(flags) or 1.0
    settle(flags)
    result = design(filt, sigma, max_age, recipe)
    ages = certified_ages(filt, result.gains)
    if args.json:
        print_json(
            {
                "gains": list(result.gains),
                "P": result.P,
                "certified": bool(result.tests),
                "max_age": max(ages.values()),
                "tests": ages,
            }
        )
        return
    print(f"gains: --gains={','.join(map(repr, result.gains))}")
    for label, row in zip(("P:", "", ""), result.P, strict=True):
        print(label.ljust(6), *(f"{value:13.6g}" for value in row))
    print("checked without the solver: P > 0, P11 = sigma Ct, F'P + PF <= 0")
    print(
        f"certified for {max_age * 1e3:g} ms" if result.tests else f"NOT certified: {result.reason}"
    )
    _print_ages(ages)


def certify_flags(parser: ArgumentParser) -> None:
    add_filter(parser)
    add_gains(parser)
    add_json(parser)


def certify_command(args: Namespace) -> None:
    flags = Flags(vars(args))
    filt = read_filter(flags)
    flags.get("gains", required=True)
    gains = read_gains(flags) or Gains(0, 0, 0)
    settle(flags)
    independent, ages = line_independent(filt, gains), certified_ages(filt, gains)
    if args.json:
        print_json({"line_independent": independent, "max_age": max(ages.values()), "tests": ages})
        return
    verdict = "meet" if independent else "do NOT meet"
    print(f"the gains {verdict} the paper's condition: k1 < 1, k2 < Rt, 0 < k3 < (1-k1)(Rt-k2)/Lt")
    _print_ages(ages)
