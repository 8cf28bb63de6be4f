"""The reference is independent of the product, and the comparison with it can fail."""

import ast
from copy import deepcopy
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest
from support import dgu, event, line

from . import comparison, recording
from .case import Case

SCENARIO = {
    "method": "explicit",
    "period": 0.004,
    "duration": 0.3,
    "start": "equilibrium",
    "sharing": True,
    "peer": "lines",
    "dgu": [
        dgu(1, rating=20, droop=0.05, prefilter=0.02, noise={"v": 0.01}),
        dgu(2, rating=10, compensator=0.02, sharing_gain=0.8, link={"loss": 0.2}),
    ],
    "bus": [{"id": "b", "c": 1e-3, "load": {"r": 20}}],
    "line": [line(1, "b", 0.2, l=1e-4), line(2, "b", 0.3)],
    "event": [event(0.1, "load", dgu="2", load={"r": 5}), event(0.2, "vref", dgu="1", vref=47)],
}

# The place of a value in the scenario, and the factor that makes it wrong.
WRONG_VALUES = [
    (("dgu", 0, "rt"), 1.001),
    (("dgu", 0, "lt"), 1.001),
    (("dgu", 1, "ct"), 1.001),
    (("dgu", 0, "droop"), 1.001),
    (("dgu", 0, "prefilter"), 1.001),
    (("dgu", 0, "noise", "v"), 1.01),
    (("dgu", 1, "compensator"), 1.001),
    (("dgu", 1, "sharing_gain"), 1.001),
    (("bus", 0, "c"), 1.01),
    (("bus", 0, "load", "r"), 1.001),
    (("line", 0, "l"), 1.1),
    (("line", 1, "r"), 1.001),
    (("event", 0, "at"), 1.04),  # one tick
]


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    return recording.read(Case(0, SCENARIO, tmp_path_factory.mktemp("case")).run.folder)


def test_the_right_scenario_agrees(recorded):
    comparison.assert_agreement(SCENARIO, *recorded)


@pytest.mark.parametrize(("place", "factor"), WRONG_VALUES, ids=str)
def test_a_wrong_value_is_noticed(recorded, place, factor):
    wrong = deepcopy(SCENARIO)
    *owner, key = place
    reduce(getitem, owner, wrong)[key] *= factor
    with pytest.raises(AssertionError, match="but the reference gives"):
        comparison.assert_agreement(wrong, *recorded)


def test_a_wrong_constant_power_is_noticed_in_spite_of_the_wider_tolerance(tmp_path):
    def with_power(watts):
        return {**SCENARIO, "bus": [{"id": "b", "c": 1e-3, "load": {"p": watts}}]}

    recorded = recording.read(Case(0, with_power(100), tmp_path).run.folder)
    comparison.assert_agreement(with_power(100), *recorded)
    with pytest.raises(AssertionError, match="but the reference gives"):
        comparison.assert_agreement(with_power(100.1), *recorded)


def test_the_closed_loop_notices_a_wrong_law_on_its_own(recorded, monkeypatch):
    monkeypatch.setattr(comparison, "COMMAND", 100.0)
    wrong = deepcopy(SCENARIO)
    wrong["event"][1]["vref"] = 46
    with pytest.raises(AssertionError, match="in a closed loop"):
        comparison.assert_agreement(wrong, *recorded)


def test_the_reference_imports_only_libraries_and_itself():
    imported = set()
    for path in Path(__file__).with_name("reference").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level != 1:
                imported.add("." * node.level + (node.module or "").partition(".")[0])
    standard = {"collections", "copy", "dataclasses", "itertools", "math", "typing"}
    assert imported - standard == {"numba", "numpy", "scipy"}
