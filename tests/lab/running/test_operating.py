"""Operating a running grid by hand."""

import shutil

import pytest
from support import pnpgrid_json
from support.live import Live, is_steady

from pnpgrid import lab
from pnpgrid.lab.analysis.reading.logs import AgentLogs
from pnpgrid.lab.analysis.reading.record import Record

NAMEPLATE = ["--rt", "0.25", "--lt", "2 mH", "--ct", "2mF", "--vref", "48.2"]


@pytest.fixture
def grid(tmp_path, spawn, broker):
    live = Live(tmp_path, spawn, broker.address.url)
    live.start()
    return live


def test_a_newcomer_joins_by_hand_and_takes_kirchhoffs_current(grid, spawn, call, tmp_path):
    name, log = "=pi/7 #", tmp_path / "elsewhere" / "pi.jsonl"
    spawn("agent", "--id", name, *NAMEPLATE, "--max-age", "auto", "--log", log, *grid.where)
    islanded = grid.when_dgu(name, state="controlling")["dgus"][name]
    assert (islanded["plugged"], islanded["certified"]) == (False, True)

    for _ in range(2):
        call("plug", name, "--line", "1:0.4", "--line", "3:500mohm,2uH", *grid.where)
    status = grid.when(is_steady)
    assert len(status["lines"]) == 4
    current = (48.2 - 48.0) / 0.4 + (48.2 - 47.9) / 0.5
    assert status["dgus"][name]["I"] == pytest.approx(current, abs=2e-3)
    assert name in call("status", *grid.where).out

    run = grid.finish()
    assert [dgu["designs"] for dgu in run.report()["dgus"].values()] == [1, 1, 1, 1]
    assert [(e["do"], e["by"]) for e in run.report()["events"]] == [
        ("add", "agent"),
        ("plug", "operator"),
    ]
    added = run.report()["events"][0]["at"]  # its own climb is no part of the black start
    assert (run.report()["black_start"]["rest_time"] or 0) <= max(added, 0.6)
    assert run.frame()[f"V_{name}"].isna().iloc[[0, -1]].tolist() == [True, False]
    call("replay", run.folder)
    call("report", run.folder)

    assert name in run.report()["logs"]["missing"]
    for copy in ("pi.jsonl", "again.jsonl"):
        shutil.copy(log, run.folder / "logs" / copy)
    logs = AgentLogs(Record(run.folder))
    assert name not in logs.missing
    (designed,) = [remark for remark in logs.timeline() if remark.kind == "designed"]
    assert designed.t == pytest.approx(run.report()["events"][0]["at"], abs=0.02)
    assert "0.4" not in [word for remark in logs.remarks for word in remark.text.split()]


def test_every_operation_is_acknowledged_and_recorded(grid, call):
    call("set", "1", "--load", "r=5,i=1A", "--vref", "48.05V", *grid.where)
    call("set", "2", "--link", "delay=10ms,loss=5%", "--open", "3", *grid.where)
    status = grid.when(is_steady)
    assert status["dgus"]["1"]["I"] == pytest.approx(48.05 / 5 + 1 - 0.05 / 0.2, abs=3e-3)
    assert status["dgus"]["2"]["link"] == {"delay": 0.01, "jitter": 0, "loss": 0.05}
    assert [line["live"] for line in status["lines"]] == [True, False]
    call("set", "2", "--link", "none", "--close", "3", "--load", "4", *grid.where)
    at = pnpgrid_json("unplug", "3", *grid.where)["t"]
    call("set", "3", "--agent", "kill", *grid.where)
    grid.agents["3"].await_status(1)

    assert "no agent" in call("plug", "3", *grid.where, status=1).err
    assert "own machine" in call("set", "3", "--agent", "start", *grid.where, status=1).err
    assert 'no DGU "9"' in call("unplug", "9", *grid.where, status=2).err
    call("plug", "3", "--force", *grid.where)
    call("stop", *grid.where)
    grid.plant.await_status(0)

    report = lab.load(grid.folders[0]).report()
    done = ["load", "vref", "link", "open", "load", "link", "close", "unplug", "kill", "plug"]
    assert [event["do"] for event in report["events"]] == done
    assert (report["events"][7]["at"], report["events"][9]["forced"]) == (at, True)
    assert [denial["do"] for denial in report["denials"]] == ["plug", "start", "unplug"]
    assert report["complete"]
    call("replay", grid.folders[0])


def test_a_wrong_grid_name_is_named(broker):
    with lab.connect(broker.address.url, "typo", timeout=0.3) as remote:
        with pytest.raises(lab.RunError, match='no plant answers for grid "typo"'):
            remote.unplug(1)
        with pytest.raises(lab.BadInputError, match="is a capacitance"):
            remote.set_load(1, r="2 mF")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["set", "1"], "nothing to set"),
        (["set", "1", "--load", "q=4"], '"q" is not a key'),
        (["set", "1", "--load", "4,5"], "with decimal points"),
        (["set", "1", "--link", "loss=5"], "share from 0 to 1"),
        (["plug", "1", "--line", "2"], "like 1:0.05"),
        (["plug", "1", "--line", "2:0,05"], "write 0.05, not 0,05"),
        (["plug", "1", "--line", "2:-1"], "not be negative"),
    ],
)
def test_bad_flags_are_refused_before_any_request(call, broker, arguments, words):
    assert words in call(*arguments, "--broker", broker.address.url, status=2).err
