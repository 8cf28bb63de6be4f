"""Search a range of seeds for broken rules. Run `python -m generated FIRST LAST` in tests/."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are small

import sys
from argparse import ArgumentParser
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from .rules import ALL_RULES
from .search import examine


def _arguments():
    parser = ArgumentParser(prog="python -m generated", description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("last", type=int, help="the last seed, which is included")
    parser.add_argument("--jobs", type=int, default=1, help="processes (default: 1)")
    parser.add_argument(
        "--rule",
        action="append",
        choices=[*ALL_RULES, "all"],
        help="try only this rule; may be repeated (default: all, but one variant for each seed)",
    )
    return parser.parse_args()


def _results(seeds, rule_names, jobs):
    examine_seed = partial(examine, rule_names=rule_names)
    if jobs == 1:
        yield from map(examine_seed, seeds)
        return
    with ProcessPoolExecutor(jobs) as pool:
        yield from pool.map(examine_seed, seeds)


def _listed(counts):
    return ", ".join(f"{name} {count}" for name, count in counts.most_common()) or "none"


def main():
    """Print each broken rule and then the counts. Return 1 if any rule is broken."""
    arguments = _arguments()
    rule_names = list(ALL_RULES) if "all" in (arguments.rule or ()) else arguments.rule
    outcomes, broken = Counter(), Counter()
    for result in _results(range(arguments.first, arguments.last + 1), rule_names, arguments.jobs):
        outcomes[result.outcome] += 1
        for name, text in result.broken.items():
            broken[name] += 1
            print(f"seed {result.seed}: {name}: {text}", flush=True)
    print(f"Broken rules: {_listed(broken)}")
    print(f"Outcomes of {outcomes.total()} seeds: {_listed(outcomes)}")
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main())
