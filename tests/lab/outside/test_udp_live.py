"""The paper's grid in real time, against a separate process over UDP."""

import signal
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, paper, pnpgrid, wait_for, write
from support.live import Live

from pnpgrid import lab

SAFE = [0, 0, 0, 0, 0, 0, 0, 0, 50]


def free_udp_ports():
    with socket.socket(type=socket.SOCK_DGRAM) as a, socket.socket(type=socket.SOCK_DGRAM) as b:
        for each in (a, b):
            each.bind(("127.0.0.1", 0))
        return a.getsockname()[1], b.getsockname()[1]


def start_rig(spawn, preset, **changes):
    """Return the rig's process, and the scenario for it."""
    rigs, plants = free_udp_ports()
    rig = spawn(preset, rigs, plants, program=[sys.executable, ROOT / "tests/support/udp_rig.py"])
    rig.await_output("ready")
    roles = ("V", "I", "V_integral") if preset == "opal" else ("V", "I")
    inputs = [f"{role}_{k}" for role in roles for k in range(1, 7)]
    udp = {
        "preset": preset,
        "listen": plants,
        "send": f"127.0.0.1:{rigs}",
        "inputs": [*inputs, "time"] if preset == "opal" else inputs,
        "outputs": [*(f"u_{k}" for k in range(1, 7)), "plugged_3", "plugged_6", "load_r_6"],
        "safe": {"load_r_6": 50},
        "timeout": "2 s",
    }
    return rig, paper(plant={"udp": udp}, **changes)


def last_received():
    return [float(word) for word in Path("rig.log").read_text().split("\n")[-2].split()]


def is_regulated(status):
    dgus = status["dgus"].values()
    return status["running"] and all(abs(dgu["V"] - dgu["vref"]) < 0.02 for dgu in dgus)


@pytest.mark.parametrize(("preset", "end"), [("opal", signal.SIGTERM), ("rtds", signal.SIGINT)])
def test_the_papers_events_through_lost_packets_and_silence(tmp_path, spawn, broker, preset, end):
    rig, values = start_rig(
        spawn, preset, duration="forever", period="10 ms", max_age="60 ms", event=[]
    )
    live = Live(tmp_path, spawn, broker.address.url, values)
    live.start_plant()
    for dgu in live.configs:
        live.start_agent(dgu)
    live.when(is_regulated)
    with live.connect() as grid:
        grid.plug(6)
        grid.set_load(6, r=4)
        grid.unplug(3)
    wait_for(lambda: last_received()[6:] == [0, 1, 4])
    live.when(lambda now: is_regulated(now) and abs(now["dgus"]["3"]["I"] - 47.7 / 4) < 0.05)
    assert "lines are its own" in pnpgrid("set", 1, "--open=2", *live.where, status=2).stderr
    assert "no free input" in pnpgrid("set", "--signal=sun=1", *live.where, status=2).stderr

    rig.send_signal(signal.SIGUSR1)
    wait_for(lambda: last_received() == SAFE, "the safe values")
    silent = live.when(lambda now: now["running"])
    assert (silent["findings"][0]["kind"], silent["healthy"]) == ("silent", False)
    rig.send_signal(signal.SIGUSR1)
    wait_for(lambda: min(last_received()[:6]) > 45, "the commands")
    live.when(is_regulated)

    live.plant.send_signal(end)
    live.plant.wait(60)
    wait_for(lambda: last_received() == SAFE, "the safe values at the end")
    run = lab.load(live.folders[-1])
    warnings = "\n".join(run.report()["warnings"])
    assert "was silent and got the safe values" in warnings
    assert "had no fresh packet" in warnings
    assert ("summed from samples" in warnings) == (preset == "rtds")
    assert np.isfinite(run.arrays()["V"]).all()
    pnpgrid("report", run.folder)


def test_a_run_that_ends_in_silence_has_failed(tmp_path, spawn, broker):
    rig, values = start_rig(
        spawn, "rtds", duration="forever", period="10 ms", max_age="60 ms", event=[]
    )
    live = Live(tmp_path, spawn, broker.address.url, values)
    live.start_plant()
    for dgu in live.configs:
        live.start_agent(dgu)
    live.when(is_regulated)
    rig.kill()
    live.when(lambda now: any(each["kind"] == "silent" for each in now["findings"]))
    live.plant.terminate()
    live.plant.await_status(1)
    report = lab.load(live.folders[-1]).report()
    assert (report["healthy"], report["stability"]) == (False, "unknown")
    assert report["findings"][0]["kind"] == "silent"
    assert report["outcome"] != "at rest"
    assert "of its reference" not in report["verdict"]
    refusal = pnpgrid("export", live.folders[-1], "--out=again.toml", "--timing", status=2)
    assert "cannot run offline" in refusal.stderr


def test_watch_shows_the_packets_and_sends_none(tmp_path, spawn):
    _, values = start_rig(spawn, "rtds")
    watch = spawn("watch", write(tmp_path / "rig.toml", values), "--duration=forever")
    watch.await_output("V_1 = 0  V_2 = 0")
    watch.send_signal(signal.SIGINT)
    watch.await_status(0)
    values["plant"]["udp"]["inputs"].pop()
    watch = spawn("watch", write(tmp_path / "rig.toml", values), "--duration=forever")
    watch.await_output("has 48 bytes, but the inputs make 44 bytes")
    assert not Path("rig.log").read_text()
