"""The promise to users: their programs, stored runs, agents and plants keep working."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, needs, pnpgrid, simulate, trio, write
from support.live import Live

from pnpgrid import lab
from pnpgrid.lab.inputs.scenario.generated import generate
from pnpgrid.lab.storage.run_folder import FORMAT

RELEASED = ROOT / "tests" / "released"
COMMIT = "a549a32"


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_run_folder_opens_replays_and_runs_again(call, version):
    folder = RELEASED / f"format-{version}"
    run = lab.load(folder)
    report = run.report()
    assert (report["complete"], report["logs"]["missing"], report["timing"]["ticks"]) == (
        True,
        [],
        100,
    )
    assert [event["do"] for event in report["events"]] == [
        "plug",
        "load",
        "kill",
        "start",
        "unplug",
    ]
    call("replay", folder)
    again = lab.run(folder / "scenario.toml", clock="offline", out="again")
    assert again.arrays()["V"] == pytest.approx(run.arrays()["V"], abs=1e-9)


@pytest.mark.slow
def test_a_released_program_finds_every_name_flag_field_and_figure():
    found = json.loads(subprocess.check_output([sys.executable, RELEASED / "program.py"]))
    released = json.loads((RELEASED / "surface.json").read_text(encoding="utf-8"))
    assert sorted(set(released["names"]) - set(found["names"])) == []
    for name, figures in released["figures"].items():
        now, then = (np.array(each, float) for each in (found["figures"][name], figures))
        assert now == pytest.approx(then, rel=1e-3, abs=1e-6, nan_ok=True), name


@pytest.fixture
def released_code(tmp_path):
    """The environment in which `python -m pnpgrid.lab` is the released one, from git's history."""
    (package := tmp_path / "released" / "pnpgrid").mkdir(parents=True)
    command = "git", "-C", ROOT, "archive", COMMIT, "agents", "bus", "plant", "lab"
    archive = subprocess.run(command, capture_output=True, check=False)
    if archive.returncode:
        pytest.skip(f"this checkout lacks the commit {COMMIT}")
    subprocess.run(["tar", "-x", "-C", package], input=archive.stdout, check=True)
    environment = {**os.environ, "PYTHONPATH": str(package.parent)}
    where = [sys.executable, "-c", "import pnpgrid.plant.core as c; print(c.__file__)"]
    assert str(package) in subprocess.check_output(where, env=environment, text=True)
    return environment


@needs("git")
@pytest.mark.parametrize("old", ["agent", "plant"])
def test_released_agents_and_plants_work_with_new_ones(tmp_path, spawn, broker, released_code, old):
    def spawn_mixed(command, *arguments):
        return spawn(command, *arguments, env=released_code if command == old else None)

    values = trio(duration=1, event=[{"at": 0.5, "do": "unplug", "dgu": 3}])
    grid = Live(tmp_path, spawn_mixed, broker.address.url, values)
    grid.start_plant("--clock=lockstep")
    for dgu in grid.configs:
        grid.start_agent(dgu)
    grid.plant.await_status(0)
    mixed, offline = lab.load(grid.folders[0]), simulate(tmp_path, values)
    assert np.array_equal(mixed.arrays()["V"], offline.arrays()["V"])
    assert mixed.report()["events"] == offline.report()["events"]


@needs("git")
@pytest.mark.parametrize("old", ["agent", "plant"])
def test_they_do_so_without_droop_and_sharing(tmp_path, spawn, broker, released_code, old):
    def spawn_mixed(command, *arguments):
        return spawn(command, *arguments, env=released_code if command == old else None)

    plain = trio(duration=1)
    grid = Live(tmp_path, spawn_mixed, broker.address.url, plain)
    if old == "agent":
        write(
            grid.scenario, {**plain, "droop": 0.1, "rating": 20, "sharing": True, "peer": "lines"}
        )
    grid.start_plant("--clock=lockstep")
    for dgu in grid.configs:
        grid.start_agent(dgu, *("--droop=0.1", "--rating=20") * (old == "plant"))
    grid.plant.await_status(0)
    mixed = lab.load(grid.folders[0])
    assert np.array_equal(mixed.arrays()["V"], simulate(tmp_path, plain).arrays()["V"])
    told = grid.plant if old == "agent" else grid.agents["1"]
    assert ("takes no part" if old == "agent" else "runs without its droop") in told.output
    assert mixed.report()["dgus"]["1"]["droop"] == 0


@pytest.mark.slow
@needs("git")
@pytest.mark.parametrize("count", [3, 130])
def test_a_released_run_with_constant_power_or_a_large_grid_replays(call, released_code, count):
    values = {**generate("ring", count, 0), "duration": 0.1, "event": []}
    values["dgu"][0]["load"] = {"r": 10, "p": 100}
    pnpgrid("run", write(Path("s.toml"), values), "--clock=offline", "--out=old", env=released_code)
    assert "The trace is confirmed" in call("replay", "old").out
