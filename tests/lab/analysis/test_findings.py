"""Verdicts on features in combination. The report, `check` and the live status must agree."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import DEADLINE, ROOT, alone, dgu, feeder, line, load, shared, simulate, trio
from support.pair import Pair

from pnpgrid import lab
from pnpgrid.agents.examination import examine
from pnpgrid.lab.checking.model import model_result
from pnpgrid.plant import certification
from pnpgrid.plant.certification import Workers
from pnpgrid.plant.core import Pace, Plant
from pnpgrid.plant.emulator.backend import Emulator
from pnpgrid.plant.grid.findings import FAILURE, KINDS
from pnpgrid.plant.recording.memory import MemoryRecording
from pnpgrid.plant.status_reply import status, with_status

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def steady(values):
    return {**values, "start": "equilibrium"}


def kinds(findings, severity=None):
    rows = [found if isinstance(found, dict) else vars(found) for found in findings]
    return [found["kind"] for found in rows if severity in (None, found["severity"])]


def live(values):
    pair = Pair(values)
    pair.run(values["duration"])
    return status(pair.plant, 0)


IDLE_BUSES = {
    "bus": [{"id": f"b{k}", "load": {"r": 1e6}} for k in range(1250)],
    "line": [line(1, f"b{k}") for k in range(1250)],
}
CASES = {  # the scenario; its stability, its failures, and its loads without supply
    "sound": (steady(trio(duration=0.2)), "certified", [], []),
    "a constant power at a bus": (
        steady(feeder(0.1, duration=0.2, load={"p": 150})),
        "certified",
        [],
        [],
    ),
    "blackout": (
        steady(feeder(0.1, event=[{"at": 0.5, "do": "unplug", "dgu": 1}], load={"r": 10})),
        *("certified", ["unserved"], ["b"]),
    ),
    "saturated from the start": (
        alone(1, rt=2, lt=1e-3, ct=5e-4, vref=12, vdc=48, load={"i": -12}),
        *("certified", ["saturated"], []),
    ),
    "no command ever": (alone(1, link={"loss": 1}), "stable", ["unserved", "starved"], ["1"]),
    "killed": (steady(alone(1, [{"at": 0.1, "do": "kill", "dgu": 1}])), "stable", ["no agent"], []),
    "an overloaded line": (
        steady({**feeder(0.1, duration=0.2, load={"r": 10}), "line": [line(1, "b", rating=4)]}),
        *("certified", ["overloaded"], []),
    ),
    "a collapsed bus": (feeder(3, load={"r": 5}), "certified", ["collapsed"], []),
    "unstable but undisturbed": (steady(alone(0.2, load={"p": 650})), "unstable", ["unstable"], []),
    "sharing": (steady(shared()), "stable", [], []),
    "an own controller": (alone(2, controller="droop"), "unknown", [], []),
}


@pytest.mark.parametrize("name", CASES)
def test_the_report_check_and_the_live_status_agree(report_of, name):
    values, stability, failures, unserved = CASES[name]
    report, check, now = report_of(values), lab.check(values), live(values)
    healthy = not failures and stability != "unknown"
    for whole in (report, vars(check), vars(now)):
        assert (whole["stability"], whole["healthy"]) == (stability, healthy)
        assert kinds(whole["findings"], FAILURE) == failures
    assert report["unserved"] == check.topologies[-1].unserved == now.unserved == unserved
    assert report["load_margin"] == check.load_margin == now.load_margin


@pytest.mark.parametrize("name", ["blackout", "sharing", "unstable but undisturbed"])
def test_every_view_has_every_finding_and_the_worst_first(tmp_path, call, name):
    run = simulate(tmp_path, CASES[name][0])
    report, order = run.report(), [kind for each in KINDS.values() for kind in each]
    assert kinds(report["findings"]) == sorted(kinds(report["findings"]), key=order.index)
    assert report["verdict"] == " ".join(found["text"] for found in report["findings"])
    for text in (str(run), str(lab.compare(run, run.folder))):
        assert all(text.count(found["text"]) >= 1 for found in report["findings"])
    assert all(str(run).count(found["text"]) == 1 for found in report["findings"])


def test_the_manual_lists_every_kind_under_its_severity():
    _, table = (ROOT / "docs" / "verdicts.md").read_text(encoding="utf-8").split("## Kinds of")
    for (severity, own), part in zip(
        KINDS.items(), table.split("| Kind | Meaning |")[1:], strict=True
    ):
        listed = re.findall(r"`([a-z ]+)`", " ".join(re.findall(r"^\|([^|]*)", part, re.MULTILINE)))
        assert sorted(listed) == sorted(own), severity


def test_the_time_without_supply_counts_also_if_the_supply_comes_back(report_of):
    events = [
        {"at": at, "do": do, "between": [1, "b"]} for at, do in ((0.2, "open"), (0.5, "close"))
    ]
    report = report_of(steady(feeder(0.1, event=events, load={"r": 10})))
    assert (report["unserved"], report["unserved_time"], report["healthy"]) == ([], 0.3, True)
    assert kinds(report["findings"])[0] == "was unserved"


def test_a_tripped_dgus_own_load_has_no_supply(report_of):
    report = report_of(steady(alone(1, [load(0.2, r=1)], i_trip=20)))
    assert kinds(report["findings"], FAILURE) == ["unserved", "tripped"]
    assert report["unserved_time"] == pytest.approx(1 - report["trips"][0]["at"])


def test_a_command_that_never_leaves_zero_is_saturated_and_check_knows_its_voltage(report_of):
    values = CASES["saturated from the start"][0]
    result = report_of(values)["dgus"]["1"]
    assert (result["saturated_time"], result["final_voltage"]) == pytest.approx((1, 24), abs=0.005)
    assert lab.check(values).topologies[0].islands[0].voltages == {"1": pytest.approx(24)}


def test_a_tiny_ripple_in_a_profile_does_not_hide_an_oscillation(report_of):
    rows = [{"t": k / 20, "p": 650 + k % 2} for k in range(80)]
    report = report_of(steady(alone(4, load={"v_min": 45.5}, profile=rows)))
    assert (report["outcome"], report["stability"]) == ("oscillating", "unstable")
    assert "between 44.85 and 51.16 V" in report["verdict"]


def test_noise_and_a_switch_do_not_hide_a_current_that_still_moves(report_of):
    values = trio(dgu=[dgu(1), dgu(2)], bus=[{"id": "bar"}], noise={"v": 0.01})
    values["line"] = [line(1, "bar", 0), line("bar", 2, 0.005)]
    report = report_of(
        steady({**values, "event": [{"at": 1, "do": "vref", "dgu": 1, "vref": 48.08}]})
    )
    assert (report["outcome"], report["healthy"]) == ("moving", False)
    assert "on its way to 16 A" in report["verdict"]


def test_a_dip_between_ticks_is_uncertified_live_as_in_the_report(report_of):
    values = steady(alone(0.6, [load(0.24, p=200, i=8)], load={"p": 200}, max_age=0.024))
    values["period"] = 0.012
    time = report_of(values)["dgus"]["1"]["uncertified_time"]
    assert live(values).dgus["1"].uncertified_time == time == 0.012
    assert not live({**values, "duration": 0.3}).dgus["1"].certified


def test_a_dip_at_a_bare_bus_is_seen_live_too(report_of):
    values = steady(feeder(0.01, 0, 0.6, [load(0.24, "b", p=400, i=8)], load={"p": 400}))
    values.update(period=0.012, max_age=0.024)
    time = report_of(values)["dgus"]["1"]["uncertified_time"]
    assert live(values).dgus["1"].uncertified_time == time > 0


def test_each_cause_of_uncertified_time_has_its_own_total_and_lateness_is_named(report_of):
    report = report_of(steady(shared(link={"loss": 0.85}, duration=2)))
    sharing, held = report["uncertified_causes"]
    assert ("sharing is on" in sharing["reason"], sharing["time"]) == (True, 2)
    assert ("age limit" in held["reason"], held["time"]) == (True, pytest.approx(1.8, abs=0.15))
    assert "late" in kinds(report["findings"])


def test_under_droop_the_table_leads_with_the_change_that_an_event_caused(tmp_path):
    run = simulate(tmp_path, steady(alone(2, [load(1, r=4.05)], droop=0.15, load={"r": 4})))
    (event,), V = run.report()["events"], run.arrays("0.1 ms")["V"]
    assert event["peak_change"] == pytest.approx(abs(V - V[0]).max(), rel=1e-3)
    assert event["peak_change"] < 0.15 < 1.7 < event["peak_deviation"]
    assert str(run).index("peak change") < str(run).index("peak deviation")
    assert "off band" not in str(run)


def test_the_start_from_equilibrium_shows_its_deviation_and_not_only_its_overshoot(tmp_path):
    run = simulate(tmp_path, steady(alone(1, profile=[{"t": 0, "r": 10}, {"t": 0.2, "r": 5}])))
    assert f"{48 - run.arrays('20 us')['V'].min():.3g} V at 1" in str(run)


@pytest.mark.slow
def test_buses_without_capacitance_are_no_states_and_too_many_states_are_unknown(report_of):
    values = steady({**alone(0.1, load={"p": 650}), **IDLE_BUSES})
    (unstable,) = report_of(values)["unstable_rests"]
    assert unstable["growth_rate"] == pytest.approx(7, abs=0.5)
    values["bus"] = [{**bus, "c": 1e-9} for bus in values["bus"]]
    report = report_of(values, "large")
    assert (report["stability"], report["healthy"], lab.check(values).stability) == (
        "unknown",
        False,
        "unknown",
    )


def test_check_tells_loads_apart_whose_hashes_are_equal():
    values = feeder(0.1, event=[load(1, "b", i=-2)], c=1e-3, load={"i": -1})
    values["line"][0]["rating"] = 1.5
    assert [topology.healthy for topology in lab.check(values).topologies] == [True, False]


def test_check_foresees_a_plug_that_is_impossible(report_of):
    plug = {"at": 0.1, "do": "plug", "dgu": 2, "lines": [{"to": "b", "r": 0.1, "l": 2e-6}]}
    values = feeder(0.1, duration=0.2, event=[plug], load={"p": 100})
    values["dgu"].append(dgu(2, plugged=False))
    (foreseen,), (denied,) = lab.check(values).denials, report_of(values)["denials"]
    assert (foreseen.dgu, foreseen.reason) == (denied["dgu"], denied["reason"])


@pytest.mark.parametrize("name", ["village", "building"])
def test_the_realistic_examples_are_certified_in_every_steady_state(name):
    check = lab.check(name)
    assert (check.certified, check.healthy, check.skipped) == (True, True, 0)
    assert check.load_margin > 1.5


def test_in_real_time_ticks_go_on_while_an_analysis_is_stuck_and_the_status_says_unknown(
    monkeypatch,
):
    monkeypatch.setattr(certification, "_PATIENCE", 0.01)
    released, ticking_thread = threading.Event(), threading.current_thread()

    def slow_model(*arguments):
        assert threading.current_thread() is not ticking_thread
        released.wait(DEADLINE)
        return model_result(*arguments)

    experiment = lab.scenario(steady(trio(duration="forever"))).experiment
    with ThreadPoolExecutor(1) as tracking, ThreadPoolExecutor(1) as analysis:
        parts = experiment, Pace(), Emulator(experiment), MemoryRecording(), examine, slow_model
        plant = Plant(*parts, workers=Workers(tracking, analysis))
        plant.begin()
        plant.measure()
        asked = with_status(plant, 0, lambda whole: whole)
        for _ in range(200):
            plant.step(0.0)
        assert (plant.tick, asked.result(DEADLINE).stability) == (200, "unknown")
        released.set()
        analysis.submit(int).result(DEADLINE)
        monkeypatch.setattr(certification, "_PATIENCE", DEADLINE)
        assert (
            status(plant, 0).stability == "stable"
        )  # no agent has joined, so all commands are held
