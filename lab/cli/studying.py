"""`pnpgrid check` and `pnpgrid reproduce`."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from pnpgrid.lab.inputs.flags.common import add_json, add_row, add_scenario
from pnpgrid.lab.inputs.values.problems import warn

from .output import print_result


def check_flags(parser: ArgumentParser) -> None:
    add_scenario(parser)
    add_row(parser)
    add_json(parser)


def check_command(args: Namespace) -> int:
    from pnpgrid.lab.checking.check import check
    from pnpgrid.lab.storage.origin import read_scenario

    scenario = read_scenario(args.scenario, args.row)
    warn(scenario.warnings)
    report = check(scenario)
    print_result(report, as_json=args.json)
    return int(report.stable is False)


def reproduce_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        help="for the page, its figures and its numbers (default: a new folder under runs/)",
    )


def reproduce_command(args: Namespace) -> None:
    from pnpgrid.lab.paper.reproduce import reproduce

    page, parts = reproduce(args.out, lambda text: print(text, file=sys.stderr))
    for part in parts:
        print(part.question, *(f"  - {finding}" for finding in part.findings), "", sep="\n")
    print(f"The page is {page}, with its figures and results.json beside it.")
