"""Faults that generated scenarios have shown, each in its smallest form."""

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
