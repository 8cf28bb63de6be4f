"""The paper's experiment against values from independent prototypes."""

import pytest
from support import LABORATORY_GAINS, paper, simulate


def transients(report):
    return [(event["peak_deviation"], event["settling_time"]) for event in report["events"]]


def assert_rounds_to(report, expected):
    for got, wanted in zip(transients(report), expected, strict=True):
        assert got == pytest.approx(wanted, abs=0.011)


def test_link_design(paper_run):
    report = paper_run.report()
    assert_rounds_to(report, [(0.22, 0.72), (1.06, 0.62), (1.38, 0.39)])
    k3 = [dgu["gains"][2] for dgu in report["dgus"].values()]
    assert k3 == pytest.approx([36.70, 37.50, 32.79, 37.74, 38.83, 38.40], abs=0.006)
    for dgu in report["dgus"].values():
        assert abs(dgu["final_error"]) < 0.01
        assert (dgu["designs"], dgu["uncertified_time"], dgu["saturated_time"]) == (1, 0, 0)
    assert (report["complete"], report["warnings"], report["failures"]) == (True, [], [])
    assert (report["timing"]["ticks"], report["timing"]["late_fraction"]) == (4000, 0)


@pytest.mark.slow
def test_lmi_without_link_constraints(tmp_path):
    fast = paper(method="lmi", link_constraints=False, weights=[10, 10, 0.1, 1], duration=2)
    fast.update(period="0.1 ms", max_age="0.2 ms")
    for event, at in zip(fast["event"], (0.8, 1.2, 1.6), strict=True):
        event.update(at=at, **({"force": True} if event["do"] == "plug" else {}))
    assert_rounds_to(simulate(tmp_path, fast).report(), [(0.20, 0.05), (0.66, 0.05), (0.79, 0.04)])


def test_laboratory_gains_diverge_at_4_ms_and_trip(tmp_path):
    values = paper(duration=2, event=[])
    for dgu, gains in zip(values["dgu"], LABORATORY_GAINS, strict=True):
        dgu["gains"] = gains
    run = simulate(tmp_path, values)
    report = run.report()
    assert report["trips"]
    assert report["failures"]
    assert "tripped" in report["verdict"]
    assert all(dgu["uncertified_time"] == 2 for dgu in report["dgus"].values())
    assert abs(run.arrays()["V"]).max() < 1000  # and so not NaN either


def test_gains_do_not_depend_on_the_lines(tmp_path, paper_run):
    values = paper(method="lmi", duration=0.1, event=[])
    values["line"] = [{"between": ["1", str(n)], "r": 0.01 * n} for n in range(2, 7)]
    other, original = simulate(tmp_path, values).report()["dgus"], paper_run.report()["dgus"]
    assert [dgu["gains"] for dgu in other.values()] == [dgu["gains"] for dgu in original.values()]
