"""`pnpgrid design` and `pnpgrid certify`: the gains of one DGU, and their certificate."""

from argparse import ArgumentParser, Namespace

from pnpgrid.lab.checking.designing import certify_from, design_from
from pnpgrid.lab.inputs.flags.agent import (
    add_droop,
    add_gains,
    add_hardware,
    add_line_tau,
    add_recipe,
)
from pnpgrid.lab.inputs.flags.common import add_json
from pnpgrid.lab.inputs.values.keys import Flags

from .output import print_result


def _add_operating_conditions(parser: ArgumentParser, max_age_help: str) -> None:
    parser.add_argument("--max-age", metavar="TIME", help=f"{max_age_help} (default: 20ms)")
    parser.add_argument("--vref", metavar="VOLTS", help="at which to give the certified power")
    add_droop(parser)


def design_flags(parser: ArgumentParser) -> None:
    """Declare the flags that describe a DGU's filter and choose the design method."""
    add_hardware(parser)
    parser.add_argument("--sigma", help="the common constant; it only scales P (default: 10)")
    _add_operating_conditions(parser, "the oldest command")
    add_recipe(parser)
    add_json(parser)


def design_command(args: Namespace) -> None:
    """Design gains for the filter, and print them with their certificate."""
    print_result(design_from(Flags(vars(args))), as_json=args.json)


def certify_flags(parser: ArgumentParser) -> None:
    """Declare the flags that describe a DGU's filter and the gains to test."""
    add_hardware(parser)
    add_gains(parser)
    _add_operating_conditions(parser, "the oldest command, for the certified power")
    add_line_tau(parser)
    add_json(parser)


def certify_command(args: Namespace) -> None:
    """Print what the given gains are certified for."""
    print_result(certify_from(Flags(vars(args))), as_json=args.json)
