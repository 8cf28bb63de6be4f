"""The certified power: its values, and designing for a wattage."""

import json

import pytest
from support import dgu, line, paper, simulate, trio, write

from pnpgrid.lab.inputs.scenario.agent import agent_arguments
from pnpgrid.lab.inputs.scenario.scenario import load_scenario

FLAGS = ("--rt", "0.2", "--lt", "1.8mH", "--ct", "2.2mF")
EXPLICIT = (*FLAGS, "--method=explicit")


@pytest.mark.parametrize(
    ("share_of_k3", "tau", "prototype"),
    [
        (1, "0.1ms", [265, 279, 104, 293, 521, 398]),
        (1, "1ms", [235, 239, 102, 261, 387, 357]),
        (0.25, "0.1ms", [360, 381, 148, 407, 760, 588]),
    ],
)
def test_the_papers_dgus_against_an_independent_prototype(call, share_of_k3, tau, prototype):
    ratings = []
    for unit in paper()["dgu"]:
        flags = [f"--{key}={unit[key]}" for key in ("rt", "lt", "ct")]
        flags += ["--max-age=20ms", "--vref=48", f"--line-tau={tau}", "--json"]
        designed = json.loads(call("design", *flags, "--method=explicit").out)
        gains = ",".join(str(share_of_k3 * k) for k in designed["gains"])
        ratings.append(
            json.loads(call("certify", *flags, f"--gains={gains}").out)["constant_power"]
        )
        assert (ratings[-1] == designed["constant_power"]) == (share_of_k3 == 1)
    assert ratings == pytest.approx(prototype, abs=1.6)


def test_the_text_gives_a_rating_that_is_never_rounded_up(call):
    assert "up to 265.4 W at its own node" in call("design", *EXPLICIT, "--vref=48").out
    assert "give a vref" in call("design", *EXPLICIT).out
    assert json.loads(call("design", *EXPLICIT, "--json").out)["constant_power"] is None
    assert "none is certified" in call("certify", *FLAGS, "--gains=-1,0,9", "--vref=48").out


@pytest.mark.parametrize("method", ["explicit", "lmi"])
def test_a_design_for_a_wattage_is_the_fastest_that_bears_it(call, method):
    def design(*flags):
        return json.loads(
            call("design", *FLAGS, f"--method={method}", "--vref=48", *flags, "--json").out
        )

    usual, slower = design(), design("--constant-power=300W")
    assert design("--constant-power=200W") == usual
    assert slower["constant_power"] == pytest.approx(315, rel=1e-3)
    assert (slower["certified"], slower["gains"][2] < usual["gains"][2]) == (True, True)
    assert 395 < design("--constant-power=395W")["constant_power"] < 401


def test_a_wattage_out_of_reach_is_refused_with_the_most_that_is_possible(call, tmp_path):
    error = call("design", *EXPLICIT, "--vref=48", "--constant-power=1kW", status=1).err
    assert "no design is certified for 1000 W" in error
    assert "is 400 W" in error
    call("design", *EXPLICIT, "--vref=48", "--constant-power=400W")
    scenario = write(tmp_path / "s.toml", trio(constant_power="1 kW"))
    for command in (["check"], ["run", "--clock=offline"]):
        assert "DGU 1: no design is certified" in call(*command, scenario, status=1).err


def test_bad_flags(call):
    assert "needs --vref" in call("design", *FLAGS, "--constant-power=1W", status=2).err
    flags = "--vref=48", "--constant-power=1W", "--no-link-constraints", "--line-tau=1mH"
    error = call("design", *FLAGS, *flags, status=2).err
    assert "needs the link constraints" in error
    assert "is an inductance" in error


@pytest.mark.slow
def test_an_agent_that_is_told_its_wattage_makes_the_run_certified(tmp_path):
    values = trio(dgu=[dgu(1, load={"p": 320}), dgu(2)], line=[line(1, 2, 0.3, l=6e-5)], duration=3)
    assert simulate(tmp_path, values, "usual").report()["dgus"]["2"]["uncertified_time"] == 3
    values["dgu"][0].update(constant_power="320 W", line_tau="0.2 ms")
    run = simulate(tmp_path, values)
    report, first = run.report(), run.report()["dgus"]["1"]
    assert (report["certified_throughout"], report["outcome"]) == (True, "at rest")
    assert (first["covered_by"], first["power_margin"]) == ("link test", pytest.approx(16, abs=0.1))
    flags = " ".join(agent_arguments(load_scenario(run.folder / "scenario.toml").agents["1"]))
    assert "--constant-power 320.0 --line-tau 0.0002" in flags
