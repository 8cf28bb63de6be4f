"""`pnpgrid check`, `margin` and `reproduce`: a scenario's stability, and the paper's results."""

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


def margin_flags(parser: ArgumentParser) -> None:
    """Declare the scenario, the key to vary, and the range of its values."""
    parser.epilog = (
        "For example: pnpgrid margin sharing peer_link.delay 0 1s. Eigenvalues decide where there "
        "is a linear model. For your own class, a small kick is simulated."
    )
    parser.add_argument("scenario", metavar="SCENARIO", help="a TOML file, or a bundled name")
    parser.add_argument("key", metavar="KEY", help="as in a sweep, such as dgu.3.load.p")
    parser.add_argument("low", metavar="LOW", help="the first value to try")
    parser.add_argument("high", metavar="HIGH", help="the last value to try")
    add_row(parser)
    add_json(parser)


def margin_command(args: Namespace) -> None:
    """Print where the grid turns unstable, and how that was found."""
    from pnpgrid.lab.stepping.margin import search_margin
    from pnpgrid.lab.storage.origin import read_scenario

    scenario = read_scenario(args.scenario, args.row)
    warn(scenario.warnings)
    print_result(search_margin(scenario, args.key, args.low, args.high), as_json=args.json)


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
