"""What the report says of a run, on inputs for which a careless verdict would flatter."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import alone, dgu, feeder, line, load, simulate, trio, write

from pnpgrid.lab.analysis.pages.page import Page
from pnpgrid.lab.analysis.pages.report import write_report
from pnpgrid.lab.analysis.verdict.judgement import is_clean
from pnpgrid.lab.analysis.verdict.summary import analyse

SETTLED = "Every DGU settled"


def test_the_papers_experiment_is_clean(paper_run):
    report = paper_run.report()
    windows = [report["black_start"], *report["events"]]
    assert [window["outcome"] for window in (report, *windows)] == ["at rest"] * 5
    assert all(w["settling_time"] < w["rest_time"] < 4 for w in windows)  # currents take longer
    assert report["verdict"] == (
        "The grid ended at rest. Every DGU settled, and ended within 0.8 mV of its reference. "
        "It was certified throughout."
    )
    x = paper_run.arrays("0.1 ms")
    assert report["black_start"]["overshoot"] == pytest.approx(0.196, abs=1e-3)
    assert (report["v_min"], report["v_max"], report["peak_current"]) == pytest.approx(
        (x["V"][x["t"] > 1].min(), x["V"].max(), x["I"].max()), rel=1e-4
    )
    loads = (x["V"][-1] ** 2 / [10, 6, 4, 2, 3, 4]).sum()
    assert report["losses"] == pytest.approx(x["V"][-1] @ x["I"][-1] - loads, abs=2e-3)
    last, late = report["events"][-1], x["t"] >= 12
    others = np.delete(x["V"][late], 2, axis=1)  # DGU 3 has left
    assert (last["v_min"], last["v_max"]) == pytest.approx((others.min(), others.max()), abs=2e-3)


def test_a_limit_cycle_is_oscillating_and_uncertified(report_of):
    report = report_of(feeder(0.02, 1e-5, 1.6, [load(0.8, "b", p=2500)], c=1e-3, load={"p": 50}))
    event, bus = report["events"][0], report["buses"]["b"]
    assert (report["outcome"], event["outcome"], event["rest_time"]) == ("oscillating",) * 2 + (
        None,
    )
    assert (report["black_start"]["outcome"], bus["settled"]) == ("at rest", False)
    assert "DGU 1 swings between 22.6 and 75.5 V" in report["verdict"]
    assert ", and the voltage of bus b swings between" in report["verdict"]
    assert "The grid was uncertified for 0.8 s of the 1.6 s" in report["verdict"]


def test_an_oscillation_that_was_put_right_is_still_named(report_of):
    report = report_of(alone(3, [load(0.7, p=900), load(1.7, r=10)]))
    assert [report["outcome"], *(e["outcome"] for e in report["events"])] == [
        "at rest",
        "oscillating",
        "at rest",
    ]
    assert "did not settle after 1 of 2 events: it was oscillating at 1.7 s." in report["verdict"]
    assert "The grid was uncertified for 1 s of the 3 s, as" in report["verdict"]
    assert SETTLED not in report["verdict"]
    first = report_of(alone(2, [load(1, r=10)], load={"p": 900}), "first")
    assert "The black start left it oscillating." in first["verdict"]


@pytest.mark.parametrize("controller", [None, "droop"])
def test_a_current_that_is_still_on_its_way_is_moving(report_of, controller):
    own = {"controller": controller, "options": {"resistance": 0}} if controller else {}
    units = [dgu(1, **own), dgu(2, rt=0.3, lt=2e-3, ct=1.9e-3, vref=48.08, **own)]
    report = report_of(trio(dgu=units, line=[line(1, 2, 0.001)], duration=3))
    assert (report["outcome"], report["black_start"]["rest_time"]) == ("moving", None)
    assert all(facts["settled"] for facts in report["dgus"].values())
    assert SETTLED not in report["verdict"]
    words = "from 2 to 1 is 13.4 A, on its way to 80 A with a time constant of 17 s."
    assert ("had not come to rest" if controller else words) in report["verdict"]


@pytest.mark.parametrize(("c", "words"), [(10, "4.5 V, on its way to 48 V"), (1e4, "0 V, on its")])
def test_a_bus_that_is_still_charging_is_moving_and_not_collapsed(report_of, c, words):
    report = report_of(feeder(5, c=c, duration=5))
    assert (report["outcome"], report["buses"]["b"]["settled"]) == ("moving", False)
    assert words in report["verdict"]
    assert report["warnings"] == []


def test_a_black_start_that_is_cut_short_is_moving(report_of):
    report = report_of(alone(0.02))
    assert (report["outcome"], report["warnings"]) == ("moving", [])
    assert "DGU 1 had not settled within 0.1 % of the reference" in report["verdict"]


def test_droop_is_at_rest_and_its_offset_is_told_apart(report_of):
    report = report_of(alone(3, [load(1.5, r=5)], controller="droop"))
    (event,) = report["events"]
    assert (report["outcome"], event["settled"], 0.05 < event["rest_time"] < 0.5) == (
        "at rest",
        False,
        True,
    )
    assert "offset is that of DGU 1, 0.941 V below its reference" in report["verdict"]  # 0.1 Ω × I
    assert "not settle" not in report["verdict"]


@pytest.mark.parametrize("changes", [{"noise": {"v": 0.25}}, {"noise": {"i": 3}}])
def test_sensor_noise_is_a_floor_and_no_oscillation(tmp_path, changes):
    values = trio(duration=3, event=[load(1.5, r=5)], line=[line(1, 2, 0.04), line(2, 3, 0.04)])
    run = simulate(tmp_path, {**values, **changes})
    report = run.report()
    assert (report["outcome"], report["events"][0]["rest_time"] < 0.5) == ("at rest", True)
    assert report["noise_floor"] == pytest.approx(run.arrays()["V"][-190:].std(axis=0).max(), 0.05)
    assert "above a noise floor of" in report["verdict"]


def test_noise_hides_neither_a_limit_cycle_nor_a_slow_current(report_of):
    assert report_of(alone(load={"p": 900}, noise={"v": 0.25}), "a")["outcome"] == "oscillating"
    units = [dgu(1, noise={"v": 0.05}), dgu(2, vref=48.08)]
    assert report_of(trio(dgu=units, line=[line(1, 2, 0.001)]))["outcome"] == "moving"


def test_switching_ripple_is_no_oscillation_but_counts_in_the_extremes(report_of):
    report = report_of({**alone(1), "model": "switching", "switching_frequency": 1000})
    assert (report["outcome"], report["dgus"]["1"]["settled"]) == ("at rest", False)
    assert report["peak_current"] > 4.8 + 0.95 * 100 / 4 / 1.8 / 2  # half the textbook ripple


def test_an_excursion_is_named_in_the_verdict(tmp_path):
    run = simulate(tmp_path, alone(2.5, [load(1, r=0.5), load(1.5, r=10)]))
    report = run.report()
    assert (report["outcome"], round(report["v_max"], 1)) == ("at rest", 128.5)
    assert report["verdict"].startswith(
        "DGU 1 peaked at 128.5 V at 1.5 s, 168 % above 48 V. DGU 1 fell to 15.2 V at 1 s, "
        "68 % below 48 V. The grid ended at rest. Each DGU ended within 0.1 mV of its reference. "
        "It was certified throughout, which promises stability but no limit on peaks."
    )
    assert report["events"][1]["overshoot"] == pytest.approx(80.5, abs=0.05)
    assert not is_clean(analyse(run.folder)[2])


@pytest.mark.parametrize(("r", "beyond"), [(2.9, False), (2.2, True)])
def test_an_excursion_begins_at_a_fifth_of_the_reference(report_of, r, beyond):
    report = report_of(alone(1.5, [load(1, r=r)]))
    assert (report["v_min"] < 38.4, bool(report["excursions"])) == (beyond, beyond)


def test_neither_a_new_reference_nor_a_climb_is_an_excursion(report_of):
    steps = [
        {"at": at, "do": "vref", "dgu": 1, "vref": V} for at, V in ((0.02, 48.1), (1, 24), (2, 60))
    ]
    report = report_of(feeder(0.1, event=steps, duration=3, load={"r": 50}))
    assert (report["excursions"], report["outcome"]) == ([], "at rest")
    assert 22 < report["buses"]["b"]["v_min"] < report["dgus"]["1"]["v_min"] < 24


def test_a_collapse_comes_first_among_many_alike_warnings(report_of):
    values = alone(0.6)
    values["bus"] = [
        {"id": f"h{k}", "c": 1e-3, "load": {"p": 700 if k == 7 else 20}} for k in range(9)
    ]
    values["line"] = [line(1, f"h{k}", 1) for k in range(9)]
    report = report_of(values)
    collapse, uncertified = report["warnings"]
    assert (report["outcome"], report["black_start"]["outcome"]) == ("collapsed",) * 2
    assert collapse.startswith(
        "The voltage has COLLAPSED: bus h7 is at 29.63 V, below its load's v_min of 33.6 V"
    )  # 33.6²/P
    assert "constant power at h7, h0, h1 and 6 more" in uncertified
    assert report["verdict"].startswith(collapse)


@pytest.mark.parametrize(("r", "outcome"), [(2.3, "collapsed"), (2.4, "at rest")])
def test_a_sag_below_seven_tenths_is_a_collapse_and_a_lesser_one_is_named(report_of, r, outcome):
    report = report_of(feeder(1, load={"r": r}))
    assert report["outcome"] == outcome
    assert report["buses"]["b"]["v_min"] == pytest.approx(48 * r / (r + 1), rel=2e-3)
    assert ("below 70 %" if r < 2.35 else "bus b STAYS 29 % below") in report["verdict"]


def test_a_bus_that_is_cut_off_has_not_collapsed_but_its_lowest_voltage_is_zero(report_of):
    cut = {"at": 1, "do": "open", "between": [1, "b"]}
    report = report_of(feeder(0.1, event=[cut], c=1e-3, load={"r": 50}))
    assert (report["outcome"], report["excursions"]) == ("at rest", [])
    assert report["buses"]["b"]["v_min"] == pytest.approx(0, abs=1e-6)
    assert report["warnings"] == ["The load at bus b has NO supply: no DGU is connected to it."]
    slow = report_of(feeder(0.1, event=[cut], c=0.02, load={"r": 500}), "slow")
    assert (slow["outcome"], slow["events"][0]["outcome"]) == ("moving", "at rest")


@pytest.mark.parametrize(("c", "l"), [(2e-5, 2e-4), (2e-8, 2e-7)])
def test_a_buss_spike_is_found_between_ticks(tmp_path, c, l):
    run = simulate(tmp_path, feeder(0.4, l, 1.02, [load(1, "b", r=50)], c=c, load={"r": 2.4}))
    x = run.arrays()

    def slope(_, y):
        bus, V, I, i = y
        return (
            (i - bus / 50) / c,
            (I - V / 10 - i) / 2.2e-3,
            (x["u"][250, 0] - V - 0.2 * I) / 1.8e-3,
            (V - bus - 0.4 * i) / l,
        )

    start = [x[key][250, 0] for key in ("bus_V", "V", "I", "line_I")]
    times = np.linspace(0, 8 * np.sqrt(l * c), 4000)
    path = solve_ivp(slope, times[[0, -1]], start, t_eval=times, rtol=1e-9, atol=1e-9).y
    stats, _, report = analyse(run.folder)
    assert x["bus_V"].max() < 70 < path[0].max() == pytest.approx(report.buses["b"].v_max, rel=1e-3)
    assert np.nanmax(stats.outlines["bus_V"].high) == report.buses["b"].v_max  # and it is plotted


def test_compare_sees_between_ticks_and_shows_a_black_starts_overshoot(tmp_path, call):
    quick = {"rt": 0.1, "lt": 4e-4, "ct": 1e-3}
    a, b = (
        simulate(tmp_path, alone(1.5, events, **quick), name).folder
        for name, events in (("a", [load(1, r=5)]), ("b", []))
    )
    gaps = json.loads(call("compare", a, b, "--json").out)
    assert gaps["voltage_differences"]["1"]["largest"] == pytest.approx(2.85, abs=0.005)
    assert gaps["current_differences"]["1"]["largest"] == pytest.approx(7.71, abs=0.01)
    late = simulate(tmp_path, alone(1.5, link={"delay": "12 ms"}, **quick), "late")
    rows = {
        r["name"]: r for r in json.loads(call("compare", b, late.folder, "--json").out)["figures"]
    }
    overshoot = rows["black start: overshoot (V)"]
    assert (
        overshoot["a"]
        < 0.1
        < overshoot["b"]
        == pytest.approx(late.arrays("0.1 ms")["V"].max() - 48, 1e-3)
    )


def test_a_trip_is_the_outcome_of_the_windows_that_it_touches(report_of):
    units = [dgu(1, vdc=70), dgu(2)]
    events = [load(0.7, r=0.6), load(1.3, r=100), load(2, 2, r=9)]
    report = report_of(trio(dgu=units, line=[], event=events, duration=3))
    assert "beyond 1.5 times its vdc" in report["trips"][0]["text"]
    assert report["outcome"] == "tripped"
    assert [e["outcome"] for e in report["events"]] == ["at rest", "tripped", "tripped", "at rest"]
    assert [found["kind"] for found in report["findings"]][:2] == ["unserved", "tripped"]
    assert "Apart from what tripped, the grid ended at rest." in report["verdict"]
    assert "The island of DGU 1 was uncertified for" in report["verdict"]
    assert min(e["at"] for e in report["excursions"] if e["share"] < 0) < 1  # off is no excursion


def test_the_final_error_in_the_verdict_is_the_worst_dgus(report_of):
    report = report_of(trio(duration=0.7))
    errors = sorted(abs(facts["final_error"]) * 1e3 for facts in report["dgus"].values())
    claimed = float(report["verdict"].partition("ended within ")[2].split()[0])
    assert errors[0] + 0.1 < errors[-1] <= claimed <= errors[-1] + 0.1


@pytest.mark.parametrize(("ticks_inside", "settled"), [(1, False), (12, False), (13, True)])
def test_settling_needs_fifty_milliseconds_in_the_band(report_of, ticks_inside, settled):
    time = report_of(alone(1), "whole")["black_start"]["settling_time"]
    start = report_of(alone(time + (ticks_inside - 1) * 0.004))["black_start"]
    assert (start["settled"], start["settling_time"]) == (settled, time if settled else None)


def test_late_commands_are_counted(report_of):
    values = trio(duration=0.5)
    values["dgu"][0]["link"] = {"delay": "4 ms"}
    report = report_of(values)
    assert [facts["late_fraction"] for facts in report["dgus"].values()] == [1, 0, 0]
    assert report["timing"]["late_fraction"] == pytest.approx(1 / 3)


def test_users_choose_the_band(tmp_path, call):
    run = simulate(tmp_path, alone(2, [load(1, r=8)], controller="droop"))
    usual, wide = run.report(), run.report("2 %")
    assert (usual["events"][0]["settled"], wide["events"][0]["settled"]) == (False, True)
    assert wide["events"][0]["rest_time"] < usual["events"][0]["rest_time"]
    assert json.loads(call("report", run.folder, "--band=2%", "--json").out) == wide
    again = json.loads(call("run", "run.toml", "--clock=offline", "--band=0.02", "--json").out)
    assert (again["band"], again["events"]) == (0.02, wide["events"])
    rows = json.loads(call("compare", run.folder, run.folder, "--band=2%", "--json").out)["figures"]
    assert "not settled" not in [row["a"] for row in rows]
    assert 'such as 0.005 or "0.5%"' in call("report", run.folder, "--band=0.5", status=2).err


@pytest.mark.parametrize(
    ("changes", "words", "steps"),
    [
        (
            {"profile": [{"t": 0.101, "r": 0.01}, {"t": 0.103, "r": 10}]},
            "first change never acts",
            0,
        ),
        (
            {"profile": [{"t": 0.101, "r": 0.01}, {"t": 0.103, "r": 9}]},
            "within one tick of 4 ms",
            1,
        ),
        ({"profile": [{"t": 0.103, "r": 9}, {"t": 0.105, "r": 10}]}, "it lasts a whole tick", 2),
        ({"link": {"delay": "1 ms"}}, "delay of 1 ms is rounded up to whole ticks of 4 ms", 0),
        ({"link": {"delay": "2 ms", "jitter": "7 ms"}}, "acts as 4 to 12 ms", 0),
    ],
)
def test_what_whole_ticks_change_is_told_before_and_after_the_run(
    tmp_path, call, changes, words, steps
):
    scenario = write(tmp_path / "s.toml", alone(0.2, **changes))
    printed = call("run", scenario, "--clock=offline", "--json")
    report = json.loads(printed.out)
    assert words in printed.err
    assert words in " ".join(report["warnings"])
    assert report["black_start"]["profile_steps"] == steps


def test_a_load_profile_that_never_pauses_is_motion_and_hides_no_limit_cycle(report_of):
    for power, outcome in ((100, "moving"), (900, "oscillating")):
        rows = [{"t": 0.02 * k, "p": power + 50 * (k % 2)} for k in range(50)]
        assert report_of(alone(1, load={}, profile=rows), outcome)["outcome"] == outcome


def test_alike_journal_warnings_are_merged(report_of):
    units = [dgu(n, plugged=False, compensator=1) for n in (1, 2, 3)]
    plugs = [{"at": 0.1, "do": "plug", "dgu": n} for n in (1, 2, 3)]
    uncertified, denied = report_of(trio(dgu=units, event=plugs, duration=0.2))["warnings"]
    assert uncertified.startswith("The grid was uncertified throughout")
    assert denied.endswith("(and 2 more like it, for DGU 2, 3).")


@pytest.mark.parametrize(
    ("values", "clean"),
    [
        (alone(1), True),
        (alone(0.1), False),
        (alone(1, controller="droop"), False),
        (alone(1.5, [load(0.7, r=9), load(0.72, r=10)]), False),
        (feeder(5, c=10), False),
    ],
)
def test_the_verdicts_box_is_green_only_for_a_clean_run(tmp_path, monkeypatch, values, clean):
    monkeypatch.setattr(Page, "figure", lambda *_: None)  # saving the figures takes seconds
    page = write_report(*analyse(simulate(tmp_path, values).folder), tmp_path / "page")
    assert ('class="verdict good"' in page.read_text(encoding="utf-8")) == clean


def test_a_list_that_is_cut_says_so_and_keeps_its_worst(tmp_path, call):
    values = alone(0.6)
    values["bus"] = [{"id": f"h{k}", "load": {"r": 5 if k == 23 else 500}} for k in range(25)]
    values["line"] = [line(1, f"h{k}") for k in range(25)]
    printed = call("run", write(tmp_path / "s.toml", values), "--clock=offline").out
    assert "\nh23 " in printed
    assert "and 5 more, which --json lists" in printed
