"""`sharing_limit` bounds each DGU's shift, however it is given and wherever it is used."""

import json
from pathlib import Path

import pytest
from support import dgu, line, shared, simulate, write

from pnpgrid import lab
from pnpgrid.lab.inputs.flags.agent import agent_from_file


def apart(*limits, **changes):
    """Equal loadings need both DGUs at 48 V: shifts of 4/44 and of -4/52."""
    units = [dgu(1, vref=44, rating=20), dgu(2, vref=52, rating=20)]
    for unit, limit in zip(units, limits, strict=False):
        unit["sharing_limit"] = limit
    return shared(dgu=units, line=[line(1, 2)], **changes)


def shifts(report):
    return [each["signals"]["shift"]["final"] for each in report["dgus"].values()]


def test_a_wider_limit_lets_the_loadings_meet(tmp_path, call):
    values = apart(sharing_limit="10 %")
    run = simulate(tmp_path, values)
    report = run.report()
    assert shifts(report) == pytest.approx([4, -4], abs=1e-4)
    assert (report["sharing"]["error"] < 1e-4, report["sharing"]["at_limit"]) == (True, [])
    assert lab.check(values).stable
    call("replay", run.folder)
    call("export", run.folder, "--out=again.toml")
    assert shifts(lab.run("again.toml", clock="offline").report()) == shifts(report)


def test_the_bound_on_a_pairs_state_grows_with_the_limit(report_of):
    values = apart(sharing_limit=0.7, duration=8, start="equilibrium")
    values["dgu"][0]["vref"], values["dgu"][1]["vref"] = 30, 66  # 18 V is beyond 5 × 5 % of 66 V
    values["line"] = [line(1, 2, 0.3)]
    assert shifts(report_of(values)) == pytest.approx([18, -18], abs=0.01)


@pytest.mark.parametrize(
    ("limits", "held", "shift", "words"),
    [((), "1", 44 * 0.05, "5 %"), ((0.1, 0.07), "2", -52 * 0.07, "7 %")],
)
def test_the_report_and_check_name_the_limit_that_holds(report_of, limits, held, shift, words):
    report = report_of(apart(*limits))
    assert report["dgus"][held]["signals"]["shift"]["final"] == pytest.approx(shift)
    assert held in report["sharing"]["at_limit"]
    assert any(f"limit of {words} (sharing_limit)" in text for text in report["warnings"])
    verdict = lab.check(apart(*limits)).verdict
    assert f"reference of DGU {held} by" in verdict
    assert f"limit of {words} (sharing_limit)" in verdict


@pytest.mark.parametrize("limit", [10, "100 %", 0, -0.1, "2 V", True])
def test_a_limit_that_is_no_share_is_refused(limit):
    with pytest.raises(lab.BadInputError, match="sharing_limit"):
        lab.scenario(apart(limit))


def test_a_class_of_the_user_takes_no_limit():
    values = apart(0.1, sharing_limit=0.2)
    values["dgu"][1]["controller"] = "droop"
    assert lab.scenario(values).agents["2"].sharing_limit == 0.05
    values["dgu"][0]["controller"] = "droop"
    with pytest.raises(lab.BadInputError, match="sharing_limit is for the built-in sharing"):
        lab.scenario(values)


@pytest.mark.parametrize(
    ("heading", "cell"),
    [("sharing_limit", "0.1"), ("sharing_limit", "10 %"), ("Sharing limit (%)", "10")],
)
def test_a_table_may_give_it(heading, cell):
    rows = [f"id,rt,lt,ct,vref,rating,{heading}", f"1,0.2,2e-3,2e-3,48,9,{cell}"]
    Path("dgus.csv").write_text("\n".join([*rows, "2,0.2,2e-3,2e-3,48,9,"]), encoding="utf-8")
    agents = lab.scenario({"dgu": "dgus.csv", "sharing_limit": 0.07}).agents
    assert [agent.sharing_limit for agent in agents.values()] == [0.1, 0.07]


@pytest.mark.slow
def test_a_bundle_hands_it_to_its_agents(call):
    call("bundle", write(Path("s.toml"), apart("8 %")), "--out=site")
    plate = "--rt=0.2", "--lt=2mH", "--ct=2mF", "--vref=48", "--rating=9"
    call("bundle", "--out=site", "--add=3", *plate, "--sharing-limit=12%")
    agents = [agent_from_file(f"site/agents/{name}/agent.args") for name in "123"]
    assert [agent.sharing_limit for agent in agents] == [0.08, 0.05, 0.12]


@pytest.mark.slow
def test_an_agents_own_flag_decides_and_is_exported(call, spawn, broker):
    where = "--broker", broker.address.url, "--grid=trio"
    scenario = write(Path("s.toml"), apart(duration=1))
    plant = spawn("plant", scenario, "--clock=lockstep", "--out=run", *where)
    for unit in apart()["dgu"]:
        flags = [f"--{key}={value}" for key, value in unit.items() if key != "load"]
        spawn("agent", *flags, "--method=explicit", "--sharing-limit=10%", *where)
    plant.await_status(0)
    report = json.loads(call("report", "run", "--json").out)
    assert [each["sharing_limit"] for each in report["dgus"].values()] == [0.1, 0.1]
    assert shifts(report)[0] > 3
    call("replay", "run")
    assert shifts(lab.run(lab.load("run").scenario(), clock="offline").report()) == shifts(report)
