"""Repeating a run's lateness and loss offline."""

import signal

import numpy as np
import pytest
from support import eventful, load, shared, simulate, trio
from support.live import Live

from pnpgrid import lab


def assert_same(first, second):
    for name in ("V", "I", "u"):
        np.testing.assert_array_equal(first.arrays()[name], second.arrays()[name])


BAD_LINK = {"delay": "4 ms", "jitter": "12 ms", "loss": 0.3}


@pytest.mark.parametrize("values", [eventful(), shared(link=BAD_LINK, peer_link=BAD_LINK)])
def test_a_timing_takes_the_place_of_the_emulated_links(tmp_path, call, values):
    run = simulate(tmp_path, values)
    call("export", run.folder, "--out=again.toml", "--timing")
    again = lab.scenario("again.toml")
    assert_same(run, lab.run(again, clock="offline"))
    if "noise" not in values:  # the seed then only chooses the links' losses
        assert_same(run, lab.run(again, clock="offline", seed=99))
    longer = call("run", "again.toml", "--clock=offline", "--duration=9", status=2)
    assert "recorded timing ends at" in longer.err
    assert "needs the offline clock" in call("run", "again.toml", status=2).err
    assert "timing" in call("bundle", "again.toml", "--out=b", status=2).err


@pytest.mark.parametrize("make", [trio, shared])
def test_a_live_run_repeats_exactly_and_another_controller_meets_the_same_network(
    tmp_path, spawn, broker, make
):
    values = make(duration="forever", event=[load(0.5, r=5)], noise={"v": 0.01})
    live = Live(tmp_path, spawn, broker.address.url, values)
    live.start_plant()
    for dgu in live.configs:
        live.start_agent(dgu)
    began = live.when(lambda now: now["running"] and now["t"] > 0.3)["t"]
    live.agents["2"].send_signal(signal.SIGSTOP)
    live.when(lambda now: now["t"] > began + 0.2)
    live.agents["2"].send_signal(signal.SIGCONT)
    live.when(lambda now: now["t"] > began + 1.5)
    run = live.finish()
    timed = run.scenario(timing=True)
    assert_same(run, lab.run(timed, clock="offline"))
    assert (lab.run(run.scenario(), clock="offline").arrays()["V"] != run.arrays()["V"]).any()
    other = lab.run(timed.replace({"dgu.2.droop": 0.1, "dgu.2.gains": None}), clock="offline")
    late, late_again = (each.report()["dgus"]["2"]["late_fraction"] for each in (run, other))
    assert late_again == pytest.approx(late)
    assert late > 0
