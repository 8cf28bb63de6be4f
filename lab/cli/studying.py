"""`pnpgrid check` and `pnpgrid reproduce`: a scenario's stability, and the paper's results."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from pnpgrid.lab.inputs.flags.common import add_json, add_row, add_scenario
from pnpgrid.lab.inputs.values.problems import warn

from .output import print_result


def check_flags(parser: ArgumentParser) -> None:
    """Declare the flags that choose the scenario to analyse and the form of the output."""
    add_scenario(parser)
    add_row(parser)
    add_json(parser)


def check_command(args: Namespace) -> int:
    """Print the stability analysis. Return the exit status 1 only if a grid is found unstable."""
    from pnpgrid.lab.checking.check import check
    from pnpgrid.lab.storage.origin import read_scenario

    scenario = read_scenario(args.scenario, args.row)
    warn(scenario.warnings)
    report = check(scenario)
    print_result(report, as_json=args.json)
    return 1 if report.stable is False else 0


def reproduce_flags(parser: ArgumentParser) -> None:
    """Declare the flag that chooses the folder for the results."""
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        help="for the page, its figures and its numbers (default: a new folder under runs/)",
    )


def reproduce_command(args: Namespace) -> None:
    """Compute the paper's results, write their page, and print the findings."""
    from pnpgrid.lab.paper.reproduce import reproduce

    page, parts = reproduce(args.out, lambda text: print(text, file=sys.stderr))
    for part in parts:
        print(part.question, *(f"  - {finding}" for finding in part.findings), "", sep="\n")
    print(f"The page is {page}, with its figures and results.json beside it.")
