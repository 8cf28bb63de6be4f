"""The promise to users: their released agents, plants and bundles work with new ones."""

import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from support import needs, simulate, trio, wait_for, write
from support.converters import boost, grid, overload
from support.releases import (
    FIRST,
    RELEASED,
    RELEASES,
    SECOND,
    copy_of,
)

from pnpgrid import lab

# Agents and plants of two releases in one grid


@pytest.fixture
def run_mixed(spawn, broker, released_code):
    def run_mixed(values, release, old, agent_flags=()):
        """Run in lockstep. `old` lists what the release runs: "plant", or the ids of DGUs."""

        def start(name, *arguments):
            environment = released_code(release) if name in old else None
            where = "--broker", broker.address.url, "--grid", values["name"]
            return spawn(*arguments, *where, env=environment)

        scenario = write(Path("mixed.toml"), values)
        plant = start("plant", "plant", scenario, "--clock=lockstep", "--out=mixed")
        agents = {}
        for dgu in values["dgu"]:
            flags = [f"--{key}={dgu[key]}" for key in ("id", "rt", "lt", "ct", "vref", "vdc")]
            agents[dgu["id"]] = start(dgu["id"], "agent", *flags, "--method=explicit", *agent_flags)
        plant.await_status(0)
        return lab.load("mixed"), plant, agents

    return run_mixed


OLD_PARTS = {"agents": ("1", "2", "3"), "plant": ("plant",), "one agent": ("2",)}
SHARING = {"droop": 0.1, "rating": 20, "sharing": True, "peer": "lines"}
SHARING_FLAGS = "--droop=0.1", "--rating=20"


@needs("git")
@pytest.mark.parametrize("old", ["agents", "plant"])
def test_agents_and_plants_of_the_first_release_work_with_new_ones(tmp_path, run_mixed, old):
    values = trio(duration=1, event=[{"at": 0.5, "do": "unplug", "dgu": 3}])
    mixed, _, _ = run_mixed(values, FIRST, OLD_PARTS[old])
    offline = simulate(tmp_path, values)
    assert np.array_equal(mixed.arrays()["V"], offline.arrays()["V"])
    assert mixed.report()["events"] == offline.report()["events"]


@needs("git")
@pytest.mark.parametrize("old", ["agents", "plant"])
def test_they_do_so_without_droop_and_sharing(tmp_path, run_mixed, old):
    plain = trio(duration=1)
    if old == "agents":
        mixed, plant, _ = run_mixed({**plain, **SHARING}, FIRST, OLD_PARTS[old])
        assert "takes no part" in plant.output
    else:
        mixed, _, agents = run_mixed(plain, FIRST, OLD_PARTS[old], SHARING_FLAGS)
        assert "runs without its droop" in agents["1"].output
    assert np.array_equal(mixed.arrays()["V"], simulate(tmp_path, plain).arrays()["V"])
    assert mixed.report()["dgus"]["1"]["droop"] == 0


@needs("git")
@pytest.mark.parametrize("old", OLD_PARTS)
def test_those_of_the_second_release_do_so_with_droop_and_sharing(tmp_path, run_mixed, old):
    events = [
        {"at": 0.3, "do": "sensor", "dgu": 1, "bias": {"v": 0.1, "i": 0.2}},
        {"at": 0.5, "do": "peer", "between": [1, 2], "link": {"delay": 0.008, "loss": 0.2}},
        {"at": 0.7, "do": "unplug", "dgu": 3},
    ]
    values = trio(duration=1, start="equilibrium", event=events, **SHARING)
    mixed, _, _ = run_mixed(values, SECOND, OLD_PARTS[old], SHARING_FLAGS)
    offline = simulate(tmp_path, values)
    columns = ["V_1", "V_2", "V_3", "signal_1_shift", "signal_2_shift", "heard_1_2_y"]
    assert mixed.frame()[columns].equals(offline.frame()[columns])
    report = mixed.report()
    assert report["events"] == offline.report()["events"]
    assert [dgu["droop"] for dgu in report["dgus"].values()] == [0.1] * 3
    assert abs(report["dgus"]["2"]["signals"]["shift"]["final"]) > 0.01


@needs("git")
@pytest.mark.parametrize("old", OLD_PARTS)
def test_a_mixed_run_replays_with_the_law_that_each_agent_ran(call, run_mixed, old):
    values = trio(duration=0.3, start="equilibrium", droop=0.1, prefilter="20 ms")
    mixed, _, agents = run_mixed(values, SECOND, OLD_PARTS[old], ["--droop=0.1", "--prefilter=.02"])
    replay = json.loads(call("replay", mixed.folder, "--json").out)
    assert (replay["confirmed"], replay["not_recomputed"]) == (True, [])
    assert np.ptp(mixed.arrays()["V"][:, 1]) > 0.01  # the released law starts with a dip
    assert ("too old for a start of the pre-filter" in agents["1"].output) == (old == "plant")


@needs("git")
@pytest.mark.parametrize("old", ["agents", "plant"])
def test_a_released_agent_or_plant_keeps_the_sharing_limit_at_5_percent(call, run_mixed, old):
    values, flags = trio(duration=2, **SHARING), SHARING_FLAGS
    values["dgu"][0]["vref"] = 40
    if old == "agents":
        values["sharing_limit"] = 0.2
    else:
        flags += ("--sharing-limit=20%",)
    mixed, _, agents = run_mixed(values, SECOND, OLD_PARTS[old], flags)
    first = mixed.report()["dgus"]["1"]
    assert (first["sharing_limit"], first["signals"]["shift"]["final"]) == (0.05, 2)
    assert ("too old for a sharing_limit" in agents["1"].output) == (old == "plant")
    call("replay", mixed.folder)


@needs("git")
def test_a_released_agent_runs_behind_a_current_limit_and_the_plant_warns_of_windup(
    call, run_mixed
):
    mixed, plant, _ = run_mixed(overload(), SECOND, ("1",))
    assert "too old to know of current limits" in plant.output
    assert mixed.report()["dgus"]["1"]["v_max"] > 80
    assert not mixed.report()["certified_throughout"]
    call("replay", mixed.folder)


@needs("git")
@pytest.mark.parametrize("old", ["agent", "plant"])
def test_a_released_agent_or_plant_and_a_boost_refuse_each_other(spawn, broker, released_code, old):
    where, unit = ("--broker", broker.address.url, "--grid", "trio"), boost(1)
    env = {"agent": None, "plant": None, old: released_code(SECOND)}
    scenario = write(Path("mixed.toml"), grid(unit) if old == "agent" else trio())
    spawn("plant", scenario, "--clock=lockstep", *where, env=env["plant"])
    flags = [
        "--id=1",
        "--method=explicit",
        *(f"--{k}={unit[k]}" for k in ("rt", "lt", "ct", "vref")),
    ]
    if old == "plant":
        flags += ["--converter=boost", "--vdc=24", "--i-limit=20"]
    spawn("agent", *flags, *where, env=env["agent"]).await_output("a boost converter")


# Bundles

STORED_PORT = "18883"
CREDENTIALS = "*.crt", "*.key", "password", "passwords"


@pytest.fixture(params=RELEASES)
def bundle(request, call, monkeypatch):
    """A released bundle with new credentials and a free port. Its scripts find the present code."""
    folder = copy_of("bundle", request.param)
    values = trio(name="site")
    call(
        "bundle",
        write(Path("new.toml"), {**values, "dgu": values["dgu"][:2], "line": []}),
        "--out=new",
    )
    for pattern in CREDENTIALS:
        for path in Path("new").rglob(pattern):
            (copy := folder / path.relative_to("new")).parent.mkdir(exist_ok=True)
            shutil.copy(path, copy)
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = str(server.getsockname()[1])
    for path in folder.rglob("*"):
        if path.is_file() and not any(map(path.match, CREDENTIALS)):
            text = path.read_text(encoding="utf-8")
            path.write_text(text.replace(STORED_PORT, port), encoding="utf-8")
    (program := Path("bin/pnpgrid").absolute()).parent.mkdir()
    program.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m pnpgrid.lab "$@"\n')
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{program.parent}{os.pathsep}{os.environ['PATH']}")
    return folder


def container_command(bundle, service, folder):
    """What Compose runs for a service, with this machine's folders and broker."""
    compose = yaml.safe_load((bundle / "compose.yaml").read_text(encoding="utf-8"))
    words = compose["services"][service]["entrypoint"] + compose["services"][service]["command"]
    places = {"/etc/pnpgrid": bundle / folder, "/data/logs": bundle, "//broker:": "//127.0.0.1:"}
    for there, here in places.items():
        words = [word.replace(there, str(here)) for word in words]
    return words


def systemd_command(bundle, label):
    """What the Raspberry Pi's service runs for an agent, with this machine's folders."""
    unit = (bundle / "pi" / "pnpgrid-agent@.service").read_text(encoding="utf-8")
    words = re.search("^ExecStart=/opt/pnpgrid/bin/(.*)", unit, re.MULTILINE)[1].split()
    return [word.replace("%i", label).replace("/var/log/pnpgrid", str(bundle)) for word in words]


@needs("mosquitto")
@pytest.mark.parametrize("by", ["scripts", "containers"])
def test_a_released_bundle_runs_and_takes_one_more_dgu(call, spawn, bundle, by):
    def start(folder, service):
        program = ["sh", "./run"]
        if by == "containers":
            program = container_command(bundle, service, folder)
        return spawn(program=program, cwd=bundle / folder)

    def operate(*arguments):
        command = ["sh", bundle / "operator" / "run", *arguments, "--json"]
        done = subprocess.run(command, capture_output=True, check=False)
        return done.returncode == 0 and json.loads(done.stdout)

    def all_control():
        status = operate("status")
        if not status or not status["running"]:
            return False
        return [dgu["state"] for dgu in status["dgus"].values()] == ["controlling"] * 3

    plate = "--rt=0.2", "--lt=1.8mH", "--ct=2.2mF", "--vref=48", "--method=explicit"
    call("bundle", "--out", bundle, "--add=3", *plate)
    with (bundle / "agents" / "3" / "agent.args").open("a", encoding="utf-8") as file:
        file.write("--max-age=2s\n")  # time to spare on a busy machine
    for name in ("compose.yaml", "kubernetes.yaml", "kustomization.yaml"):
        assert "dgu-3" in (bundle / name).read_text(encoding="utf-8")

    spawn(program=["sh", bundle / "broker" / "run"]).await_output(" running")
    plant = start("plant", "plant")
    start("agents/1", "dgu-1")
    start("agents/2", "dgu-2")
    spawn(program=systemd_command(bundle, "3"), cwd=bundle / "agents" / "3")
    wait_for(all_control, "three agents in control")
    assert operate("stop")
    plant.await_status(0)


@pytest.mark.slow
def test_the_modules_that_a_released_installer_runs_still_answer():
    """A bundle's install.sh and Dockerfile may be given a newer pnpgrid to install."""

    def answer(module, *arguments):
        return subprocess.check_output([sys.executable, "-m", module, *arguments], text=True)

    bundle = copy_of("bundle")
    texts = [(bundle / name).read_text("utf-8") for name in ("pi/install.sh", "image/Dockerfile")]
    needs_of, requirements_of = sorted(set(re.findall(r"-m (pnpgrid\.[\w.]+)", "".join(texts))))
    for part, package in (("agent", "paho-mqtt"), ("solver", "cvxpy"), ("all", "aiohttp")):
        assert any(line.startswith(package) for line in answer(requirements_of, part).splitlines())
    agents = [*bundle.glob("agents/*"), *(RELEASED / FIRST / "bundle").glob("agents/*")]
    assert answer(needs_of, *agents) == "agent\n"
    arguments = bundle / "agents" / "1" / "agent.args"
    arguments.write_text(arguments.read_text("utf-8").replace("=explicit", "=lmi"), "utf-8")
    assert answer(needs_of, *agents) == "solver\n"
