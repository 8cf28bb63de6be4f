"""Trying the rules on one seed, for the tests and for a longer search."""

import tempfile
import traceback
from pathlib import Path
from typing import NamedTuple

from .case import Case
from .rules import ALL_RULES, usual_rules
from .scenarios import generate


class Result(NamedTuple):
    seed: int
    outcome: str
    broken: dict  # what is wrong, by the name of each broken rule


def _crash(error):
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}: {error}"


def examine(seed, rule_names=None):
    """Try these rules, or else the usual ones. Any exception breaks its rule."""
    with tempfile.TemporaryDirectory() as folder:
        case, broken = Case(seed, generate(seed), Path(folder)), {}
        try:
            outcome = case.report["outcome"]
        except Exception as error:
            return Result(seed, "crashed", {"runs_and_reports": _crash(error)})
        for name in rule_names or usual_rules(case):
            try:
                ALL_RULES[name](case)
            except AssertionError as error:
                broken[name] = str(error)
            except Exception as error:
                broken[name] = _crash(error)
        return Result(seed, outcome, broken)
