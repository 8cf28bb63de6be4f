"""`pnpgrid design` and `pnpgrid certify`."""

from argparse import ArgumentParser, Namespace

from pnpgrid.lab.checking.designing import certify_from, design_from
from pnpgrid.lab.inputs.flags.agent import (
    add_droop,
    add_filter,
    add_gains,
    add_line_tau,
    add_recipe,
)
from pnpgrid.lab.inputs.flags.common import add_json
from pnpgrid.lab.inputs.values.keys import Flags

from .output import print_result


def _add_duty(parser: ArgumentParser, max_age: str) -> None:
    parser.add_argument("--max-age", metavar="TIME", help=f"{max_age} (default: 20ms)")
    parser.add_argument("--vref", metavar="VOLTS", help="at which to give the certified power")
    add_droop(parser)


def design_flags(parser: ArgumentParser) -> None:
    add_filter(parser)
    parser.add_argument("--sigma", help="the common constant; it only scales P (default: 10)")
    _add_duty(parser, "the oldest command")
    add_recipe(parser)
    add_json(parser)


def design_command(args: Namespace) -> None:
    print_result(design_from(Flags(vars(args))), as_json=args.json)


def certify_flags(parser: ArgumentParser) -> None:
    add_filter(parser)
    add_gains(parser)
    _add_duty(parser, "the oldest command, for the certified power")
    add_line_tau(parser)
    add_json(parser)


def certify_command(args: Namespace) -> None:
    print_result(certify_from(Flags(vars(args))), as_json=args.json)
