"""Sweeps inside other pools, on clusters that lack or lose workers, and across releases."""

import json
import multiprocessing
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import PNPGRID, ROOT, alone, pnpgrid, simulate, write
from support.sweeps import done, with_own_files

from pnpgrid import lab
from pnpgrid.bus.broker import LOOPBACK, claim_port
from pnpgrid.lab.storage.release import RELEASE, SOURCE, VERSION, fingerprint_of_source

GRID = {**alone(duration=0.04), "start": "equilibrium"}
LOADS = {"dgu.1.load.r": [12, 6]}  # 4 A and 8 A
LETHAL = "os.system('echo >> {}') or os._exit(1)"  # each attempt adds a line to a file


@pytest.mark.slow
def test_a_sweep_runs_inside_a_pool_whose_processes_may_start_no_others():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        table = pool.apply(lab.sweep, (GRID, LOADS), {"jobs": 1, "progress": False})
    assert list(table["peak_current"]) == pytest.approx([4, 8])


@pytest.fixture
def cluster(spawn):
    """A Dask scheduler's address, and a function that starts one of its workers."""
    port, dask = claim_port(LOOPBACK, 0), [PNPGRID[0], "-m", "dask"]
    local = "--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"
    address = f"tcp://{LOOPBACK}:{port}"
    spawn("scheduler", *local, "--port", port, program=dask).await_output("Scheduler at")

    def start_worker(**options):
        Path("elsewhere").mkdir(exist_ok=True)
        flags = "worker", address, *local, "--nthreads=1", "--no-nanny"
        worker = spawn(*flags, program=dask, cwd="elsewhere", **options)
        worker.await_output("Registered to")
        return worker

    return address, start_worker


def test_a_sweep_says_that_it_waits_for_a_worker_and_sends_it_every_file(spawn, cluster):
    address, start_worker = cluster
    Path("day.csv").write_text("t (s),r (ohm)\n0,6\n")
    Path("own.py").write_text("def f(run): return {'amperes': run.arrays()['I'][-1, 0]}")
    flags = "--vary=dgu.1.profile=day.csv", "--metrics=own.py:f", "--scheduler", address
    command = spawn("sweep", write(Path("s.toml"), GRID), *flags, "--out=out")
    command.await_output(f"waiting for a worker, as the Dask scheduler at {address} has none")
    start_worker()
    command.await_status(0)
    assert list(pd.read_csv("out/results.csv")["amperes"]) == pytest.approx([8])


@pytest.mark.parametrize("count", [2, 3])
def test_a_run_that_kills_workers_is_tried_twice(spawn, cluster, tmp_path, count):
    address, start_worker = cluster
    workers = [start_worker() for _ in range(count)]
    fate = json.dumps(LETHAL.format(tmp_path / "attempts"))
    flags = f"--vary=dgu.3.options.fate={fate}", "--scheduler", address
    spawn("sweep", with_own_files(), *flags, "--out=out").await_status(0)
    assert list(pd.read_csv("out/results.csv")["outcome"]) == ["failed"]
    assert Path("attempts").read_text() == "\n\n"
    assert sum(worker.poll() is None for worker in workers) == count - 2


def copy_of_source(folder):
    for part in ("agents", "bus", "plant", "lab"):
        shutil.copytree(ROOT / part, folder / part, ignore=shutil.ignore_patterns("__pycache__"))
    return folder


@pytest.fixture
def edited(tmp_path):
    """The environment of a pnpgrid with the same version and one more comment."""
    package = copy_of_source(tmp_path / "edited" / "pnpgrid")
    with (package / "agents" / "law.py").open("a") as file:
        file.write("# edited\n")
    return {**os.environ, "PYTHONPATH": str(package.parent)}


@pytest.mark.parametrize("lacks_module", [False, True])
def test_a_worker_with_other_source_makes_no_row(spawn, cluster, edited, lacks_module):
    address, start_worker = cluster
    if lacks_module:
        Path("edited/pnpgrid/lab/sweeping/job.py").unlink()
    start_worker(env=edited)
    flags = "--vary=seed=1", "--out=out", "--scheduler", address
    command = spawn("sweep", write(Path("s.toml"), GRID), *flags)
    command.await_status(1)
    assert "a worker has" in command.output
    assert (RELEASE in command.output, done("out")) == (True, 0)


@pytest.mark.slow
def test_other_source_adds_no_row_to_a_folder(edited):
    command = "sweep", write(Path("s.toml"), GRID), "--vary=seed=1,2", "--out=out", "--jobs=1"
    pnpgrid(*command)
    rows = Path("out/rows.jsonl")
    rows.write_text(rows.read_text().splitlines(keepends=True)[0])
    assert f"1 of its 2 rows, from {RELEASE}" in pnpgrid(*command, env=edited, status=2).stderr
    assert done("out") == 1


def test_the_fingerprint_depends_on_the_modules_and_on_nothing_else(tmp_path):
    law = copy_of_source(tmp_path) / "agents" / "law.py"
    law.write_bytes(law.read_bytes().replace(b"\n", b"\r\n"))
    law.with_name(".#law.py").symlink_to("an editor's lock")
    assert fingerprint_of_source(tmp_path) == SOURCE
    law.write_bytes(law.read_bytes().replace(b"+", b"-", 1))
    assert fingerprint_of_source(tmp_path) != SOURCE


@pytest.mark.slow
def test_the_command_and_a_run_folder_name_the_source_and_an_agent_never_reads_it(tmp_path):
    assert pnpgrid("--version").stdout == f"pnpgrid {VERSION} (source {SOURCE})\n"
    manifest = json.loads((simulate(tmp_path, GRID).folder / "run.json").read_text())
    assert (manifest["versions"]["pnpgrid"], manifest["source"]) == (VERSION, SOURCE)
    command = [sys.executable, "-Ximporttime", *PNPGRID[1:], "agent", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "pnpgrid.lab.cli" in imports
    assert "release" not in imports
