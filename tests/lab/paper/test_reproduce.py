"""One `pnpgrid reproduce`, against values from independent prototypes."""

import json
import re
from copy import deepcopy

import numpy as np
import pytest
from support import paper, pnpgrid, simulate

from pnpgrid.agents.config import Gains
from pnpgrid.bus.hardware import Filter
from pnpgrid.lab.inputs.scenario.scenario import load_scenario
from pnpgrid.lab.paper.appendix_b1 import outcome
from pnpgrid.lab.paper.printed_lmi import Solution
from pnpgrid.lab.paper.section_4 import findings as section_4_findings

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("reproduce") / "out"
    assert str(out / "index.html") in pnpgrid("reproduce", "--out", out).stdout
    return out


@pytest.fixture(scope="module")
def results(folder):
    return json.loads((folder / "results.json").read_text(encoding="utf-8"))


def transients(case):
    return np.array([(e["peak_deviation"], e["settling_time"]) for e in case["events"]])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("link", [(0.22, 0.72), (1.06, 0.62), (1.38, 0.39)]),
        ("fast_lmi", [(0.20, 0.05), (0.66, 0.05), (0.79, 0.04)]),
        # The black start has not died away at this plug-in. A prototype without anti-windup gave
        # (0.33, 2.11) for it, and the same with anti-windup gives this.
        ("laboratory_fast", [(0.32, 2.00), (0.80, 2.13), (0.88, 0.28)]),
    ],
)
def test_section_4(results, name, expected):
    case = results["section_4"][name]
    assert transients(case) == pytest.approx(np.array(expected), abs=0.0075)
    assert case["first_trip"] is None
    assert ("passivity" in case["tests"]) == (name == "link")


@pytest.mark.parametrize(
    ("name", "peak", "settling"), [("laboratory_split", 0.773, 2.13), ("inner_500", 0.448, 0.18)]
)
def test_section_4_with_an_inner_loop(results, name, peak, settling):
    case = results["section_4"][name]
    assert transients(case)[1] == pytest.approx([peak, settling], rel=0.003)
    assert (case["period"], case["outcome"]) == (0.004, "at rest")


def test_section_4_switching_and_unstable(results):
    cases = results["section_4"]
    gap = abs(transients(cases["link_switching"]) - transients(cases["link"])).max(axis=0)
    assert 0 < gap[0] < 0.01
    assert gap[1] < 0.04
    assert cases["link"]["most_designs"] == 1
    assert cases["laboratory"]["first_trip"] < 1


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("lqr", [17.5 + 562.8j, 17.5 - 562.8j, -11.1, -161.3, -683.6, -19076]),
        ("pole_placement", [22.9 + 2318.9j, 22.9 - 2318.9j, -1.33, -1.60, -237.3, -18803]),
    ],
)
def test_appendix_a_eigenvalues(results, name, expected):
    case = results["appendix_a"][name]
    for got, wanted in zip(case["coupled"], expected, strict=True):
        last_digit = 1 if abs(wanted) > 1e4 else 0.01 if abs(wanted) < 10 else 0.1
        assert got == pytest.approx([wanted.real, wanted.imag], abs=last_digit / 2)
    assert all(poles[0][0] < 0 for poles in case["decoupled"])
    assert [poles[0][0] < 0 for poles in case["islanded"]] == case["line_independent"]
    assert case["line_independent"] == [name == "lqr", False]


def test_appendix_a_scenarios(results):
    part = results["appendix_a"]
    assert part["link"]["coupled"][0][0] < 0
    assert part["runs"]["denied"] == {"denied": True, "first_trip": None, "settled": True}
    assert part["runs"]["link"] == {"denied": False, "first_trip": None, "settled": True}
    assert 0.5 < part["runs"]["forced"]["first_trip"] < 1
    for name in ("appendix-a", "appendix-a-forced"):
        bundled = np.array([agent.gains for agent in load_scenario(name).agents.values()])
        assert bundled == pytest.approx(np.array(part["lqr"]["gains"]), abs=1e-5)


def test_appendix_b1(results):
    variants = results["appendix_b1"]["variants"]
    assert [v["form"] for v in variants] == ["printed", "printed", "repaired", "repaired", "link"]
    for variant in variants:
        assert sum(variant["counts"].values()) == 125
        assert (variant["counts"]["verified"] == 125) == (variant["form"] != "printed")


def test_an_answer_is_not_judged_by_its_status():
    filt, P = Filter(0.2, 1.8e-3, 2.2e-3), np.eye(3).tolist()
    assert outcome(filt, Solution("optimal", Gains(0, 0, -36), P)) == "unstable"
    assert outcome(filt, Solution("optimal", Gains(0, 0, 36), P)) == "gains_only"


def test_appendix_b2(results):
    part = results["appendix_b2"]
    redesigned, fixed = part["line_dependent"]["clarabel"], part["line_independent"]
    assert len({round(stage["gains"][2]) for stage in redesigned}) == 3
    assert len({tuple(stage["gains"]) for stage in fixed}) == 1
    assert all(stage["verified"] and stage["growth_rate"] < 0 for stage in fixed)


def test_delay(results, tmp_path):
    laboratory, link = results["delay"]["laboratory"], results["delay"]["link"]
    assert laboratory["first_unstable_period"] == 0.0006
    assert laboratory["least_delay_margin"] < 0.0012
    assert 0.02 < link["certified_age"] < link["least_delay_margin"] <= link["delay_margin"]
    for case in (laboratory, link):
        for point in case["points"]:
            assert (point["growth_rate"] < 0) == (point["age"] <= case["delay_margin"])

    point = next(point for point in link["points"] if point["age"] > 0.038)
    values = paper(period=0.001, max_age=0.02, duration=12)
    for unit, gains in zip(
        values["dgu"], results["section_4"]["link"]["gains"].values(), strict=True
    ):
        unit.update(gains=gains, plugged=True, max_age=0.05)
    late = {"at": 7, "do": "link", "link": {"delay": point["age"] - 0.002}}
    values["event"] = [{**late, "dgu": unit["id"]} for unit in values["dgu"]] + [values["event"][1]]
    real = simulate(tmp_path, values).report()["events"][-1]
    assert real["settling_time"] == pytest.approx(point["settling_time"], abs=0.02)
    assert real["peak_deviation"] == pytest.approx(point["peak_deviation"], rel=0.03)


def test_each_finding_is_a_question_and_its_answers_follow_the_numbers(results):
    section_4, appendix_a, *_ = findings = results["findings"]
    assert all("? " in finding for finding in findings)
    assert "deviates by 0.22 V at the plug-in" in section_4
    assert "With LQR, the coupled pair is unstable: a mode grows at 17.5/s." in appendix_a
    assert results["appendix_a"]["lqr"]["coupled_with_load"][0][0] < 0
    certified = [case["certified"] for case in results["section_4"].values()]
    assert certified == [True, True] + [False] * 7  # an inner loop's bridge clips in a black start

    other = deepcopy(results["section_4"])
    other["link"].update(most_designs=2, certified=False)
    other["laboratory"].update(first_trip=None, outcome="at rest")
    for text in ("NOT certified", "designs 2 times", "the grid ends at rest"):
        assert text in " ".join(section_4_findings(other))


def test_the_page_and_its_files(folder):
    page = (folder / "index.html").read_text(encoding="utf-8")
    assert re.findall(r"<h2>(\d)\.", page) == list("12345")
    assert "−0.16 comes out as −1.599" in page
    figures = re.findall(r"<code>(.*?\.pdf)</code>", page)
    assert len(figures) == page.count("<img") == 5
    assert all((folder / name).stat().st_size for name in figures)
    saved = [load_scenario(path) for path in (folder / "scenarios").iterdir()]
    assert len(saved) == 12


def test_nothing_is_overwritten(tmp_path, call):
    (kept := tmp_path / "index.html").write_text("mine")
    for out in (tmp_path, kept):
        assert "never overwritten" in call("reproduce", "--out", out, status=2).err
    assert "choose another --out" in call("reproduce", "--out", kept / "below", status=2).err
    assert kept.read_text() == "mine"
