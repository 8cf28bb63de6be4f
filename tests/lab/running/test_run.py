"""`pnpgrid run` from start to end: the clocks, its processes, and what it says when it cannot."""

import json
import resource
import signal
import socket
import subprocess
import sys

import numpy as np
import psutil
import pytest
from support import (
    BROKERS,
    PNPGRID,
    eventful,
    paper,
    pnpgrid,
    pnpgrid_json,
    recorded,
    simulate,
    trio,
    wait_for,
    write,
)
from support.live import unhurried

from pnpgrid import lab

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("kind", BROKERS)
def test_lockstep_and_offline_give_the_same_trace(tmp_path, kind):
    offline = simulate(tmp_path, eventful())
    report = pnpgrid_json(
        "run", "run.toml", "--clock", "lockstep", "--private-broker", kind, "--out", "mqtt"
    )
    assert np.array_equal(recorded(tmp_path / "mqtt"), recorded(offline.folder), equal_nan=True)
    assert report["events"] == offline.report()["events"]
    pids = [pid for dgu in report["dgus"].values() for pid in dgu["pids"]]
    assert len(set(pids)) == 7
    assert not any(map(psutil.pid_exists, pids))
    assert (report["agent_to_agent_messages"], report["unattributed_messages"]) == (0, 0)
    pnpgrid("replay", "mqtt")


def test_the_papers_experiment_in_real_time(tmp_path):
    done = pnpgrid("run")
    (folder,) = (tmp_path / "runs").iterdir()
    report = lab.load(folder).report()
    assert [event["do"] for event in report["events"]] == ["plug", "load", "unplug"]
    assert (report["complete"], report["timing"]["ticks"]) == (True, 4000)
    assert report["timing"]["wall_time"] > 15.9  # it was paced
    assert {(dgu["designs"], dgu["method"]) for dgu in report["dgus"].values()} == {(1, "lmi")}
    assert report["agent_to_agent_messages"] == 0
    assert {row["sender"] for row in report["traffic"]["published"]} == {"plant"} | {
        f"dgu/{n}" for n in range(1, 7)
    }
    assert "late:" in done.stderr
    assert "peak deviation" in done.stdout
    assert (folder / "voltages.png").read_bytes().startswith(b"\x89PNG")
    logs = sorted((folder / "logs").iterdir())
    assert len(logs) == 7
    assert {
        json.loads(line)["format"] for log in logs for line in log.read_text().splitlines()
    } == {1}
    pnpgrid("replay", folder)


def test_a_disturbed_real_time_run_replays(tmp_path):
    values = eventful()
    values["dgu"][4]["compensator"] = "0.5 s"
    run = simulate(tmp_path, {**values, "duration": 4}, clock="realtime")
    outcome = pnpgrid_json("replay", run.folder)
    assert outcome["largest_difference"] < 1e-9
    assert (outcome["ticks"], outcome["not_recomputed"]) == (1000, ["2"])
    assert outcome["commands"] > 100


def test_slow_motion_is_not_presented_as_real_time(tmp_path):
    timing = pnpgrid_json("run", write(tmp_path / "s.toml", trio(duration=0.1)), "--speed", "0.1")[
        "timing"
    ]
    assert (timing["real_time"], timing["speed"], timing["wall_time"] > 0.9) == (False, 0.1, True)


@pytest.mark.parametrize("kind", BROKERS)
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGHUP, signal.SIGKILL, "plant"])
def test_no_process_is_left_behind(tmp_path, spawn, kind, ending):
    if ending == signal.SIGKILL and sys.platform != "linux":
        pytest.skip("only Linux has a parent-death signal")
    scenario = write(tmp_path / "s.toml", unhurried())
    launcher = spawn("run", scenario, "--private-broker", kind, "--out", "run")
    launcher.await_output("late:")
    children = psutil.Process(launcher.pid).children(recursive=True)
    assert len(children) >= 5

    def named(word):
        return next(child for child in children if child.is_running() and word in child.cmdline())

    named("agent").suspend()
    named("plant").kill() if ending == "plant" else launcher.send_signal(ending)
    launcher.await_status({signal.SIGKILL: -9, "plant": 1}.get(ending, 0))

    def alive(child):
        try:
            return child.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    wait_for(lambda: not any(map(alive, children)), "the children to end")
    assert lab.load(tmp_path / "run").report()["complete"] == (
        ending in (signal.SIGINT, signal.SIGHUP)
    )


def test_an_earlier_run_is_never_overwritten(tmp_path, call):
    scenario = write(tmp_path / "s.toml", trio(duration=0.1, name="../up"))
    for _ in range(2):
        call("run", scenario, "--clock", "offline")
    first, _second = (tmp_path / "runs").iterdir()
    trace = (first / "trace.bin").read_bytes()
    assert "never overwritten" in call("run", scenario, "--out", first, status=2).err
    assert (first / "trace.bin").read_bytes() == trace


@pytest.fixture
def taken_port():
    """A port of ours. Connections to it are refused, until a test makes it listen."""
    with socket.socket() as sock:
        sock.bind(("127.0.0.1", 0))
        yield sock, sock.getsockname()[1]


@pytest.mark.parametrize("command", [["run"], ["plant"], ["status"]])
def test_an_unreachable_broker_is_named(tmp_path, call, taken_port, command):
    url = f"mqtt://127.0.0.1:{taken_port[1]}"
    error = call(*command, "--broker", url, status=1).err
    assert f"cannot reach the broker at {url}: connection refused" in error
    assert not (tmp_path / "runs").exists()


def test_a_port_in_use_and_a_silent_server_are_named(call, taken_port):
    sock, port = taken_port
    sock.listen()
    assert f"port {port}: address already in use" in call("broker", "--port", port, status=1).err
    assert "no MQTT answer" in call("status", "--broker", f"127.0.0.1:{port}", status=1).err


def test_an_agent_or_a_plant_that_never_appears_is_named(broker):
    where = "--broker", broker.address.url, "--wait", "0.5s"
    assert "no agent has appeared for DGU 1 to 5" in pnpgrid("plant", *where, status=1).stderr
    flags = "--id 1 --rt 0.2 --lt 2mH --ct 2mF --vref 48 --method explicit".split()  # noqa: SIM905
    assert 'no plant answers for grid "paper"' in pnpgrid("agent", *flags, *where, status=1).stderr


def test_an_agent_that_dies_at_its_start_fails_the_run_at_once(tmp_path):
    (tmp_path / "law.py").write_text(
        "import sys\nassert 'agent' not in sys.argv, 'no licence here'\n"
        "class Law:\n    def __init__(self, dgu): ...\n    def command(self, now): ...\n"
    )
    values = trio()
    values["dgu"][1]["controller"] = "law.py:Law"
    error = pnpgrid("run", write(tmp_path / "s.toml", values), status=1).stderr
    assert "the agent of DGU 2 has ended" in error
    assert "no licence here" in error


def test_lockstep_fails_when_an_agent_cannot_be_started_again(tmp_path):
    (tmp_path / "law.py").write_text(
        "import os, sys\nif 'agent' in sys.argv: os.mkdir('only once')\n"
        "class Law:\n    def __init__(self, dgu): ...\n    def command(self, now): return 1\n"
    )
    values = trio(event=[{"at": 0.1, "do": do, "dgu": 2} for do in ("kill", "start")])
    values["dgu"][1]["controller"] = "law.py:Law"
    error = pnpgrid("run", write(tmp_path / "s.toml", values), "--clock=lockstep", status=1).stderr
    assert "FileExistsError" in error


@pytest.mark.parametrize("kind", BROKERS)
def test_the_broker_command_listens_on_loopback_only(spawn, kind):
    broker = spawn("broker", "--port", "0", "--kind", kind)
    broker.await_output("is listening")
    (child,) = psutil.Process(broker.pid).children()
    assert {c.laddr.ip for c in child.net_connections() if c.status == "LISTEN"} == {"127.0.0.1"}
    broker.terminate()
    broker.await_status(0)
    assert not child.is_running()


def test_a_full_disk_stops_the_recording_but_not_the_grid(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (700_000, 700_000))

    values = paper(duration=64)
    values["event"][-1]["at"] = 60  # later than the recorder can lag
    command = [*PNPGRID, "run", write(tmp_path / "s.toml", values), "--clock=offline", "--out=run"]
    done = subprocess.run(command, preexec_fn=limit, capture_output=True, text=True, check=False)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert done.stderr.index("the recording has stopped") < done.stderr.index("unplug DGU 3")
    report = lab.load(tmp_path / "run").report()
    fitted = 700_000 / (8 * 50) * 0.004  # seconds of rows of 50 numbers
    assert not report["complete"]
    assert fitted - 1 < report["duration"] < fitted
