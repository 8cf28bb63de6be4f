"""`pnpgrid check` and `pnpgrid reproduce`."""

import sys
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from ..checking.results import Check, IslandCheck, TopologyCheck
from ..plain_data import as_data
from ..wording import milliseconds
from .flags import add_json, add_scenario
from .output import print_cut, print_json, print_table, warn

_SHOWN = 40  # rows of the table, and warnings
_HEADER = (
    *("from", "after", "DGUs", "continuous", "sampled", "age"),
    *("delay margin", "certified age", "certified", "verdict"),
)
_LEGEND = (
    "continuous, sampled: the rightmost eigenvalue in 1/s, with ideal feedback, and as run.\n"
    "delay margin: the oldest commands, the same constant age for all, that this grid bears;\n"
    "  the plant discards those older than max_age, whatever the margin.\n"
    "certified age: what the certificates guarantee for any grid and any pattern of ages.\n"
    "certified: its gains, ages, lines and loads are covered together; with loss or long jitter\n"
    "  that is unknown, since it depends on chance."
)


def _mode(real: float, imaginary: float) -> str:
    return f"{real:+.3g}" + (f" ± {imaginary:.0f}j" if imaginary >= 0.5 else "")


def _age(age: float | None) -> str:
    return "-" if age is None else f"{milliseconds(age)} ms" if age else "none"


def _row(topology: TopologyCheck, island: IslandCheck) -> tuple[str, ...]:
    from ...plant.grid.network import list_ids

    events, sampled = topology.events, island.sampled
    after = events[0] + f" (+{len(events) - 1})" * (len(events) > 1) if events else "the start"
    first = island is topology.islands[0]
    return (
        *((f"{topology.at:g} s", after) if first else ("", "")),
        list_ids(island.dgus),
        _mode(*island.continuous.eigenvalues[0]) if island.continuous else "-",
        _mode(sampled.growth_rate, sampled.frequency) if sampled else "-",
        *map(_age, (island.age, island.delay_margin, island.certified_age)),
        {True: "yes", False: "NO", None: "unknown"}[island.certified],
        {True: "stable", False: "UNSTABLE", None: "not analysed"}[island.stable]
        + ", COLLAPSED" * bool(island.collapsed),
    )


def _urgency(island: IslandCheck) -> tuple[bool, ...]:
    return island.stable is not False, not island.collapsed, island.certified is not False


def _print_check(report: Check) -> None:
    found = [(t, island) for t in report.topologies for island in t.islands]
    urgent = sorted(range(len(found)), key=lambda i: _urgency(found[i][1]))
    rows = []
    for i in sorted(urgent[:_SHOWN]):
        topology, island = found[i]
        cut = len(found) > _SHOWN  # then every row names its topology
        rows.append(_row(replace(topology, islands=[island]) if cut else topology, island))
    print_table([_HEADER, *rows])
    print_cut(len(found) - _SHOWN)
    print(f"\n{_LEGEND}\n")
    notes = dict.fromkeys(island.not_analysed for _, island in found if island.not_analysed)
    lines = [f"warning: {text}" for text in report.warnings]
    lines += [f"not analysed: {text}" for text in notes]
    for line in lines[:_SHOWN]:
        print(line)
    print_cut(len(lines) - _SHOWN)
    print(report.verdict)


def check_flags(parser: ArgumentParser) -> None:
    add_scenario(parser)
    add_json(parser)


def check_command(args: Namespace) -> int:
    from ..checking.check import check
    from ..inputs.scenario import load_scenario

    scenario = load_scenario(args.scenario)
    warn(scenario.warnings)
    report = check(scenario)
    print_json(as_data(report)) if args.json else _print_check(report)
    return int(report.stable is False)


def reproduce_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        help="for the page, its figures and its numbers (default: a new folder under runs/)",
    )


def reproduce_command(args: Namespace) -> None:
    from ..paper.reproduce import reproduce

    page, parts = reproduce(args.out, lambda text: print(text, file=sys.stderr))
    for part in parts:
        print(part.question, *(f"  - {finding}" for finding in part.findings), "", sep="\n")
    print(f"The page is {page}, with its figures and results.json beside it.")
