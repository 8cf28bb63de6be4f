"""Verdicts on slow starts, noise, ripple, profiles and newcomers."""

import pytest
from support import alone, dgu, feeder, line, load, simulate, trio

from pnpgrid.lab.analysis.verdict.judgement import is_clean
from pnpgrid.lab.analysis.verdict.summary import analyse
from pnpgrid.lab.analysis.verdict.tables import range_sentence

SLOW = [0, 0, 1.5]  # gains
SINE = """
from math import sin

class Sine:
    def __init__(self, dgu): ...
    def command(self, now): return 49 + sin(19 * now.t)
"""


@pytest.fixture
def sine(tmp_path):
    (tmp_path / "sine.py").write_text(SINE)
    return "sine.py:Sine"


def toggling(low, high, every, until):
    return [{"t": k * every, "r": (high, low)[k % 2]} for k in range(int(until / every) + 1)]


@pytest.mark.slow
def test_a_swing_on_the_way_up_to_a_constant_power_is_neither_certified_nor_hidden(report_of):
    cut = report_of(alone(2, constant_power=397, load={"p": 397}), "cut")
    assert (cut["outcome"], cut["certified_throughout"]) == ("oscillating", False)
    whole = report_of(alone(9, constant_power=397, load={"p": 397}))
    assert (whole["outcome"], whole["dgus"]["1"]["certified"]) == ("at rest", True)
    assert whole["v_min"] == pytest.approx(35.2, abs=0.1)
    assert whole["dgus"]["1"]["uncertified_time"] > 3
    calm = report_of(alone(2, load={"p": 200}), "calm")
    assert "certified throughout, though for constant power that leaves out" in calm["verdict"]


def test_a_dip_on_the_way_up_is_the_lowest_voltage(report_of):
    report = report_of(alone(6, [load(1.0, r=0.5), load(1.2, r=10)], gains=SLOW))
    assert report["v_min"] == report["events"][0]["v_min"] < 15


def test_an_event_near_the_reference_ends_the_climb(report_of):
    for at, counts in ((1.6, True), (0.6, False)):
        report = report_of(alone(8, [load(at, r=9.9)], gains=SLOW), f"at-{at}")
        assert (report["v_min"] == report["events"][0]["v_min"]) == counts


def test_a_grid_that_never_came_up_is_not_said_to_be_up(tmp_path):
    report = analyse(simulate(tmp_path, alone(0.3, gains=SLOW)).folder)[2]
    assert range_sentence(report).startswith("No DGU came up: the highest voltage was 16.9")


def test_noise_widens_the_band_by_what_reaches_the_voltage_and_says_so(report_of):
    report = report_of(alone(3, [load(1.5, r=5)], noise={"v": 0.5}))
    assert (report["outcome"], report["events"][0]["rest_time"] > 0) == ("at rest", True)
    assert "which widens the band of rest to ±" in report["verdict"]


def test_a_sine_is_no_noise_floor(report_of, sine):
    assert report_of(alone(4, controller=sine, noise={"v": 0.5}))["outcome"] == "oscillating"


@pytest.mark.parametrize(("power", "rates"), [(600, [pytest.approx(2.44, abs=0.05)]), (400, [])])
def test_a_rest_on_an_unstable_equilibrium_is_named(tmp_path, power, rates):
    values = alone(2.3, [load(1.5, p=power)], load={"r": 48**2 / power})
    report = analyse(simulate(tmp_path, values).folder)[2]
    assert (report.outcome, [rest.growth_rate for rest in report.unstable_rests]) == (
        "at rest",
        rates,
    )
    assert ("is UNSTABLE" in report.verdict) == bool(rates)


def test_a_profile_is_blamed_for_its_own_islands_swing_and_no_others(report_of, sine):
    driven = dgu(1, profile=toggling(2, 10, 0.08, 3))
    report = report_of(trio(dgu=[driven], line=[], duration=3), "forced")
    assert (report["outcome"], report["certified_throughout"]) == ("moving", True)
    assert "under a load profile that steps to the end" in report["verdict"]
    report = report_of(trio(dgu=[driven, dgu(2, controller=sine)], line=[], duration=3))
    assert "ended oscillating: the voltage of DGU 2" in report["verdict"]


def test_ripple_is_no_offset(report_of):
    own = report_of({**alone(1.5), "model": "switching", "switching_frequency": 500})["dgus"]["1"]
    assert own["final_error"] > 1 > 1e3 * abs(own["offset"])


def test_the_warning_gives_the_reason_that_held_longest(report_of):
    report = report_of(alone(2, [load(0.5, p=400)], load={"p": 300}))
    assert any("longest as the constant power at 1, 400 W" in text for text in report["warnings"])


def test_a_tripped_dgu_that_is_started_again_has_its_dips_counted_again(report_of):
    events = [load(1.2, r=10), {"at": 1.6, "do": "start", "dgu": 1}, load(3, r=1)]
    report = report_of(alone(4, events, vdc=80, load={"r": 0.35}))
    assert len(report["trips"]) == 1
    (dip,) = (e for e in report["excursions"] if e["share"] < 0)
    assert (dip["at"] >= 3, dip["voltage"]) == (True, report["events"][-1]["v_min"])


@pytest.mark.parametrize(("r", "words"), [(1.2, "DGU 1 peaked at 7"), (10, "Every DGU settled")])
def test_only_a_calm_event_leaves_a_run_clean(tmp_path, r, words):
    values = alone(3, [load(1, r=r), load(2, r=11)])
    report = analyse(simulate(tmp_path, values).folder)[2]
    assert (is_clean(report), words in report.verdict) == (r == 10, True)


def test_a_spike_at_a_bus_without_capacitance_comes_with_its_cause(report_of):
    report = report_of(feeder(0.05, 1e-4, 1.5, [load(1, "b", r=1000)], load={"r": 5}))
    assert "without capacitance it takes the lines' whole kick" in report["warnings"][0]


def test_a_moving_current_is_named_by_its_dgu_or_by_its_lines_direction(report_of):
    for vref, words in ((48.01, "line from 2 to 1"), (47.99, "line from 1 to 2")):
        values = trio(dgu=[dgu(1), dgu(2, vref=vref)], line=[line(1, 2, 1e-3)])
        assert words in report_of(values, f"at-{vref}")["verdict"]


def test_an_excursion_is_dated_by_its_peak_and_not_by_its_event(tmp_path):
    values = alone(0.3, [load(0.1, r=1000)], lt=0.02, ct=0.01, load={"r": 2})
    run = simulate(tmp_path, {**values, "start": "equilibrium"})
    fine = run.arrays("0.1 ms")
    (peak,) = (found for found in run.report()["excursions"] if found["share"] > 0)
    assert 0.11 < peak["at"] <= fine["t"][fine["V"].argmax()] <= peak["at"] + 0.004


def test_each_dgu_comes_up_by_itself(report_of):
    report = report_of(trio(dgu=[dgu(1), dgu(2, max_age="100 ms")], line=[], duration=1.5))
    assert [facts["v_min"] > 47 for facts in report["dgus"].values()] == [True, True]
    assert not report["excursions"]


def test_the_lowest_of_several_collapsed_buses_is_named_first(report_of):
    buses = [{"id": name, "load": {"r": 5}} for name in "abc"]
    lines = [line(1, name, r) for name, r in zip("abc", (3, 15, 5), strict=True)]
    verdict = report_of({**alone(0.6), "bus": buses, "line": lines})["verdict"]
    assert "COLLAPSED: bus b is at 12.00 V" in verdict
    assert "(likewise c, a)" in verdict
