"""Sweeps: their table, their failures, and their independence of who ran them."""

import json
import os
import signal
import tempfile
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from support import PNPGRID, pnpgrid, wait_for
from support.sweeps import base, done, sweep, with_own_files

from pnpgrid import lab
from pnpgrid.bus.broker import LOOPBACK, claim_port

SEEDS = int(os.environ.get("PNPGRID_TEST_SEEDS", "30"))


@pytest.mark.slow
def test_each_row_has_its_keys_in_si_and_the_figures_of_its_own_run():
    table = sweep(base(), {"link.delay": ["0 ms", "8 ms"], "seed": range(2)})
    assert list(table.columns[:4]) == ["link.delay", "seed", "outcome", "peak_deviation"]
    assert table.iloc[:, :2].to_numpy().tolist() == [[0, 0], [0, 1], [0.008, 0], [0.008, 1]]
    assert table["peak_deviation"].nunique() == 4
    report = lab.run(base(link={"loss": 0.2, "delay": 0.008}, seed=1), clock="offline").report()
    last = table.iloc[3]
    assert last["peak_deviation"] == report["events"][0]["peak_deviation"]
    assert (last["verdict"], last["v_max"]) == (report["verdict"], report["v_max"])


@pytest.mark.slow
def test_a_run_that_trips_is_refused_or_raises_is_a_row_with_its_reason():
    own = {"dgu.3.options.fate": "1 / 0"}
    cases = [{"i_trip": 1}, {"dgu.1.lt": -1}, own, {"constant_power": 1e6}, {"seed": 1}]
    cases += [{"dgu.3.controller": "absent.py:Law"}]
    table = sweep(with_own_files(), cases)
    assert list(table["outcome"]) == ["tripped", "refused", "failed", "failed", "moving", "refused"]
    words = (
        "beyond its i_trip",
        "lt = -1 must be above",
        "ZeroDivisionError",
        "no design",
        "",
        "absent",
    )
    assert all(word in reason for word, reason in zip(words, table["reason"], strict=True))


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ({"seed": range(10**12)}, "the limit is 100,000"),
        ({"seed": count()}, "the limit is 100,000"),
        ({"seed": range(400), "sigma": range(1, 400)}, "159,600 runs"),
        ({"perod": [1]}, 'did you mean "period"'),
        ({"dgu.7.lt": [1]}, 'there is no dgu "7"'),
        ({"seed": 3}, "should have a list of values"),
        ({"seed": []}, "has no value"),
        ([1, 2], "a list of cases"),
    ],
)
def test_what_would_spoil_every_run_is_refused_at_once(vary, words):
    with pytest.raises(lab.BadInputError, match=words):
        lab.sweep(base(), vary, out="out")
    assert not Path("out").exists()


@pytest.mark.slow
def test_the_command_writes_a_table_and_a_page_and_any_row_runs_again(tmp_path, call):
    Path("cases.csv").write_text("name;line.*.r\n=1+1;0,5\nb;\n")
    flags = "--cases=cases.csv", "--vary=period=2ms,4ms", "--out=out", "--keep-traces"
    assert "4 runs: " in pnpgrid("sweep", with_own_files(), *flags).stdout
    table = pd.read_csv("out/results.csv", float_precision="round_trip")
    assert list(table["name"]) == ["'=1+1"] * 2 + ["b"] * 2
    assert list(table["line.*.r"].fillna(0)) == [0.5, 0.5, 0, 0]
    assert {path.stem for path in Path("out").glob("*.svg")} == {
        "map",
        "curve-1",
        "curve-2",
        "curve-3",
    }
    for name in ("law.py", "gains.py", "lines.csv"):
        Path(name).unlink()
    Path("out").rename("moved")
    again = json.loads(call("run", "moved", "--row=1", "--clock=offline", "--json").out)
    assert again["events"][0]["peak_deviation"] == table["peak_deviation"][1]
    kept = lab.run("moved/runs/1/scenario.toml", clock="offline").arrays()["V"]
    assert np.array_equal(kept, lab.load("moved/runs/1").arrays()["V"])
    assert "from 0 to 3" in call("run", "moved", "--row=4", status=2).err


@pytest.mark.slow
def test_a_folder_takes_up_only_its_own_sweep():
    scenario, vary = with_own_files(), {"seed": range(3)}
    first = sweep(scenario, vary, out="out")
    assert not Path("out/runs").exists()
    rows = Path("out/rows.jsonl").read_text()
    Path("out/rows.jsonl").write_text(rows[:-20])
    assert sweep(scenario, vary, out="out").equals(first)
    assert len(Path("out/rows.jsonl").read_text().splitlines()) == 4  # only one was made again
    Path("gains.py").write_text("GAIN = 0.09")
    with pytest.raises(lab.BadInputError, match="another controller's source"):
        sweep(scenario, vary, out="out")


@pytest.mark.slow
def test_a_run_that_kills_its_worker_fails_alone_and_leaves_no_files(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", None)
    fates = ["", "", "os._exit(1)", "", ""]
    table = lab.sweep(with_own_files(), {"dgu.3.options.fate": fates}, jobs=2, progress=False)
    assert [outcome == "failed" for outcome in table["outcome"]] == list(map(bool, fates))
    assert "ended its worker" in table["reason"][2]
    assert not list(tmp_path.glob("pnpgrid-*"))


def test_the_table_is_the_same_whoever_ran_it_and_whatever_befell_them(tmp_path, spawn):
    """PNPGRID_TEST_SEEDS makes it larger; the suite has 60 runs."""
    flags = with_own_files(), f"--vary=seed=1..{SEEDS}", "--vary=link.delay=0ms,8ms"
    patience = 90 + SEEDS
    pnpgrid("sweep", *flags, "--out=one", "--jobs=1")

    for number in (signal.SIGINT, signal.SIGKILL):
        before, command = done("all"), spawn("sweep", *flags, "--out=all", process_group=0)
        wait_for(lambda before=before: done("all") > before + 3)
        children = psutil.Process(command.pid).children()
        os.killpg(command.pid, number) if number == signal.SIGINT else command.kill()
        command.await_status(1 if number == signal.SIGINT else -9)
        wait_for(lambda children=children: not any(map(is_alive, children)))
    before, command = done("all"), spawn("sweep", *flags, "--out=all")
    wait_for(lambda: done("all") > before + 1)
    next(c for c in psutil.Process(command.pid).children() if "Loky" in str(c.cmdline())).kill()
    assert command.wait(patience) == 0, command.output

    port, dask = claim_port(LOOPBACK, 0), [PNPGRID[0], "-m", "dask"]
    address, local = f"tcp://{LOOPBACK}:{port}", ("--host", LOOPBACK, "--no-dashboard")
    local += ("--dashboard-address", f"{LOOPBACK}:0")
    spawn("scheduler", *local, "--port", port, program=dask).await_output("Scheduler at")
    workers = []
    for name in "ab":
        (tmp_path / name).mkdir()
        environment = {**os.environ, "TMPDIR": str(tmp_path / name)}
        own = "worker", address, *local, "--nthreads=1", "--no-nanny"
        workers.append(spawn(*own, program=dask, cwd=name, env=environment))
    for worker in workers:
        worker.await_output("Registered to")
    command = spawn("sweep", *flags, "--out=dask", "--scheduler", address)
    wait_for(lambda: done("dask") > 0)
    for name in ("law.py", "gains.py", "lines.csv"):
        Path(name).unlink()
    wait_for(lambda: done("dask") > 8)
    workers[0].kill()
    assert command.wait(patience) == 0, command.output

    tables = [Path(folder, "results.csv").read_text() for folder in ("one", "all", "dask")]
    assert tables[0] == tables[1] == tables[2]
    assert (tables[0].count("\n"), "failed" in tables[0]) == (2 * SEEDS + 1, False)


def is_alive(process):
    return process.is_running() and process.status() != psutil.STATUS_ZOMBIE


@pytest.mark.slow
def test_a_grid_that_no_command_reaches_is_not_shown_as_the_best():
    links = [{"link.loss": 0.2}, {"link.loss": 1}, {"link.delay": "40 ms"}]
    table = sweep(base(start="equilibrium", max_age="20 ms"), links, out="s")
    assert (list(table["starved"]), set(table["outcome"])) == ([0, 3, 3], {"at rest"})
    assert list(table["rest_time"].isna()) == [False, True, True]
    for text in ("reason", "verdict"):
        assert [
            "nothing regulates DGU 1 to 3" in x.replace("Nothing", "nothing") for x in table[text]
        ] == [False, True, True]
    assert "mathdefault" not in Path("s/curve-2.svg").read_text()
    assert "2 NOT healthy (2 starved), 1 healthy" in Path("s/sweep.html").read_text()


@pytest.mark.slow
def test_a_key_that_changes_nothing_is_named():
    vary = {"dgu.1.lt": ["1 mH", "3 mH"], "dgu.*.lt": ["2 mH"], "line.*.r": [0.1, 0.2]}
    with pytest.warns(UserWarning, match="changed no figure") as said:
        sweep(base(duration=0.1, event=[]), vary)
    assert [str(warning.message).split()[0] for warning in said] == ["dgu.1.lt"]


@pytest.mark.parametrize("key", ["perod", "dgu.1.laod", "dgu.1.load.x"])
def test_removing_a_misspelt_key_is_refused(key):
    scenario = lab.scenario(base())
    with pytest.raises(lab.BadInputError, match=key.rpartition(".")[2]):
        scenario.replace({key: None})
    assert scenario.replace({"dgu.1.load.p": None, "dgu.1.gains": None}) == scenario
