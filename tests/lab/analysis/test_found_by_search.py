"""Faults that generated scenarios and trials have shown, each in its smallest form."""

import pytest
from support import dgu, event, line, simulate, trio

from pnpgrid import lab

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHARING = {"rating": 20, "sharing": True, "peer": "lines", "start": "equilibrium"}


def kinds(report):
    return [found["kind"] for found in report["findings"]]


def test_an_idle_bus_does_not_collapse_on_an_island_that_is_switched_off(tmp_path):
    values = trio(dgu=[dgu(1, link={"loss": 1})], bus=[{"id": "b"}], line=[line(1, "b")])
    report = simulate(tmp_path, values).report()
    assert kinds(report)[:2] == ["unserved", "starved"]


def test_an_event_at_the_last_tick_leaves_the_grid_not_healthy(tmp_path):
    values = trio(start="equilibrium", duration=1, event=[event(1, "vref", dgu=1, vref=47)])
    report = simulate(tmp_path, values).report()
    assert (report["outcome"], report["healthy"]) == ("at rest", False)
    assert "the last tick" in report["findings"][0]["text"]


def test_commands_that_were_lost_just_now_do_not_make_a_class_of_your_own_stable(tmp_path):
    lossy = [event(0.9, "link", dgu=1, link={"loss": 0.999})]
    units = [dgu(1, controller="droop")]
    values = trio(dgu=units, line=[], start="equilibrium", duration=1, event=lossy)
    assert simulate(tmp_path, values).report()["stability"] == "unknown"


@pytest.mark.parametrize(("loss", "stability"), [(0.1, "stable"), (0.95, "unknown")])
def test_peers_that_fall_silent_by_chance_are_not_called_stable(loss, stability):
    values = trio(**SHARING, sharing_gain=0.2, peer_link={"loss": loss})
    assert lab.check(values).stability == stability


def test_sharing_replays_through_a_long_loss_of_commands(tmp_path, call):
    outage = [
        event(0.1, "link", dgu=1, link={"loss": 1}),
        event(0.1, "sharing", on=False),
        event(0.3, "link", dgu=1, link={}),
    ]
    units = [dgu(1, load={"r": 4}), dgu(2), dgu(3)]
    call(
        "replay", simulate(tmp_path, trio(**SHARING, dgu=units, duration=0.5, event=outage)).folder
    )


def test_a_voltage_that_stays_far_off_is_no_passing_dip(tmp_path):
    buses = [{"id": "b", "load": {"r": 3}}]
    values = trio(dgu=[dgu(1)], bus=buses, line=[line(1, "b", 1.2)], start="equilibrium")
    sentence = "The voltage of bus b STAYS 29 % below its reference."  # 3/4.2 of 48 V
    assert simulate(tmp_path, values).report()["warnings"] == [sentence]
    assert lab.check(values).warnings == [sentence]


def test_an_earlier_unstable_state_is_reported(tmp_path):
    relief = [event(0.5, "load", dgu=1, load={"p": 100})]
    values = trio(dgu=[dgu(1, load={"p": 650})], line=[], start="equilibrium", event=relief)
    report = simulate(tmp_path, values).report()
    assert "Just before 0.5 s, the island of DGU 1 was UNSTABLE." in report["warnings"]


def test_a_tripped_dgu_is_not_praised_as_stable(tmp_path):
    report = simulate(tmp_path, trio(dgu=[dgu(1, i_trip=2)], line=[])).report()
    assert "tripped" in kinds(report)
    assert "stable" not in kinds(report)


@pytest.mark.parametrize(("loss", "stability"), [(0.3, "stable"), (0.97, "unknown")])
def test_a_dgu_that_is_mostly_held_is_not_called_stable(loss, stability):
    assert lab.check(trio(link={"loss": loss})).stability == stability


@pytest.mark.parametrize(("jitter", "stability"), [(0.004, "stable"), (0.016, "unknown")])
def test_a_dgu_that_jitter_mostly_holds_is_not_called_stable(jitter, stability):
    unit = dgu(1, compensator=0.02, link={"jitter": jitter}, max_age=0.012)
    assert lab.check(trio(dgu=[unit], line=[])).stability == stability


def test_a_profiles_step_at_the_last_tick_does_not_turn_ripple_into_movement(tmp_path):
    unit = dgu(1, rt=0.4, lt=8e-4, vdc=60, profile=[{"t": 0.2, "r": 10.00001}])
    values = trio(dgu=[unit], line=[], duration=0.2, start="equilibrium", model="switching")
    assert (
        simulate(tmp_path, {**values, "switching_frequency": 2e3}).report()["outcome"] == "at rest"
    )


def test_an_export_keeps_a_kill_before_a_plug_of_the_same_tick(tmp_path):
    events = [event(0.1, "kill", dgu=3), event(0.1, "plug", dgu=3)]
    values = trio(start="equilibrium", duration=0.2, event=events)
    values["dgu"][2]["plugged"] = False
    assert simulate(tmp_path, values).scenario().to_dict()["event"] == [
        {**each, "dgu": "3"} for each in events
    ]
