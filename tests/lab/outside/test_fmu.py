"""An FMU as the plant, and as a controller."""

from ctypes.util import find_library
from pathlib import Path

import numpy as np
import pytest
from support import alone, event, line, load, paper, recorded, simulate, trio, write
from support.fmu import grid_fmu, integral_fmu, needs_fmus

from pnpgrid import lab

pytestmark = needs_fmus


def short_paper(**changes):
    values = paper(duration=1.6, **changes)
    for each, at in zip(values["event"], (0.6, 0.9, 1.2), strict=True):
        each["at"] = at
    return values


def outside(values, version=2, **options):
    return {**values, "plant": {"fmu": grid_fmu("grid.fmu", values, version, **options)}}


def largest_gap(first, second, name="V"):
    return abs(first.arrays()[name] - second.arrays()[name]).max()


@pytest.mark.parametrize("version", [2, 3])
def test_the_papers_experiment_agrees_with_the_emulator(tmp_path, version):
    theirs = simulate(tmp_path, outside(paper(), version), "theirs")
    ours = simulate(tmp_path, paper(), "ours")
    assert largest_gap(ours, theirs) < 1e-3
    assert largest_gap(ours, theirs, "I") < 1e-3
    report = theirs.report()
    assert len(report["events"]) == len(ours.report()["events"])
    assert report["healthy"]
    assert "DIFFERS" not in report["verdict"]
    assert any("only if its filters, lines and loads" in text for text in report["warnings"])
    assert not any("summed from samples" in text for text in report["warnings"])


@pytest.mark.skipif(not find_library("ngspice"), reason="libngspice is not installed")
@pytest.mark.slow
def test_a_closed_loop_with_ngspice_agrees(tmp_path, call):
    write(tmp_path / "spice.toml", outside(short_paper(), spice=True))
    call("run", "spice.toml", "--clock=offline", "--out=theirs")
    gap = largest_gap(simulate(tmp_path, short_paper()), lab.load("theirs"))
    assert gap < 1e-3


@pytest.mark.slow
def test_the_other_clocks(tmp_path):
    values = outside(short_paper(period="10 ms", max_age="60 ms"))
    offline, lockstep, live = (
        simulate(tmp_path, values, clock, clock) for clock in ("offline", "lockstep", "realtime")
    )
    np.testing.assert_array_equal(recorded(offline.folder), recorded(lockstep.folder))
    assert live.report()["complete"]
    assert live.arrays()["V"][-1].min() > 30


def test_an_integral_from_samples_is_said_to_be_so_and_improves_with_the_step(tmp_path):
    values, ours = outside(short_paper(), integrals=False), simulate(tmp_path, short_paper())
    coarse = simulate(tmp_path, values, "coarse")
    values["plant"]["step"] = "0.1 ms"
    fine = simulate(tmp_path, values, "fine")
    assert largest_gap(ours, fine) < 1e-3 < largest_gap(ours, coarse)
    assert any("summed from samples" in text for text in fine.report()["warnings"])


def test_every_command_takes_the_run_or_says_why_not(tmp_path, call):
    run = simulate(tmp_path, outside(short_paper()))
    call("report", run.folder)
    assert "cannot be replayed" in call("replay", run.folder, status=2).err
    call("export", run.folder, "--out=table.csv", "--lines")
    call("export", run.folder, "--out=again.toml")
    again = lab.run("again.toml", clock="offline")
    assert largest_gap(run, again) == 0
    call("compare", run.folder, again.folder)
    assert "not of its outside plant" in call("check", "again.toml").out
    assert "cannot hold grid.fmu" in call("bundle", "again.toml", "--out=b", status=2).err
    assert "needs the emulator" in call("margin", "again.toml", "vref", 40, 50, status=2).err
    table = lab.sweep("again.toml", {"dgu.1.vref": [47.8, 48]}, out="sweep", jobs=1)
    assert table["peak_change"].notna().all()


def test_a_plant_that_differs_from_the_scenario_is_not_called_healthy(tmp_path):
    """Its filters are barely damped, so the gains for the scenario's own filters fail."""
    real = short_paper()
    for dgu in real["dgu"]:
        dgu.update(rt=0.001, lt="100 mH")
    values = {**short_paper(), "plant": {"fmu": grid_fmu("grid.fmu", real)}}
    assert not simulate(tmp_path, values).report()["healthy"]


def test_a_plant_with_other_lines_comes_to_rest_and_is_said_to_differ(tmp_path):
    real = trio(line=[line(1, 2, 0.05, l=2e-6), line(2, 3, 0.3, l=2e-6)], duration=5)
    values = trio(duration=5, plant={"fmu": grid_fmu("grid.fmu", real)})
    report = simulate(tmp_path, values).report()
    assert (report["outcome"], report["stability"]) == ("at rest", "unknown")
    assert not report["healthy"]
    assert (report["findings"][0]["kind"], sorted(report["findings"][0]["nodes"])) == (
        "differs",
        ["1", "2"],
    )


def test_signals_have_other_names_and_a_wrong_name_lists_the_variables(tmp_path):
    values = outside(short_paper(), name="c{id}.{role}")
    with pytest.raises(lab.BadInputError, match=r'(?s)no output "V_1".*outputs are c1\.V, c2\.V'):
        simulate(tmp_path, values)
    assert not Path("run").exists()
    for dgu in values["dgu"]:
        dgu["signals"] = {role: f"c{dgu['id']}.{role}" for role in ("V", "I", "u", "V_integral")}
    ours = simulate(tmp_path, short_paper(), "ours")
    assert largest_gap(simulate(tmp_path, values), ours) < 1e-3


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"event": [event(1, "open", between=[1, 2])]}, "lines are its own"),
        ({"event": [load(1, p=50)]}, 'no input "load_p_1"'),
        ({"event": [event(1, "set", signal="u_1", value=1)]}, 'no free input "u_1"'),
        ({"model": "switching"}, "has its own model"),
        ({"start": "equilibrium"}, "starts as it is"),
        ({"i_limit": 30}, "i_limit needs the emulator"),
        ({"plant": {"fmu": "none.fmu"}}, "cannot read the FMU"),
        ({"plant": {"fmu": "grid.fmu", "step": "3 ms"}}, "whole number of times"),
    ],
)
def test_what_does_not_apply_is_refused_at_the_start(tmp_path, changes, text):
    with pytest.raises(lab.BadInputError, match=text):
        simulate(tmp_path, outside(short_paper()) | changes)
    assert not Path("run").exists()


@pytest.mark.parametrize(("fault", "text"), [(1, "failed in its step"), (2, "is not finite")])
def test_a_failing_fmu_ends_the_run_and_keeps_its_trace(tmp_path, fault, text):
    values = outside(short_paper()) | {"event": [event(0.4, "set", signal="fault", value=fault)]}
    with pytest.raises(lab.RunError, match=text):
        simulate(tmp_path, values)
    run = lab.load("run")
    assert not run.report()["complete"]
    assert not run.report()["healthy"]
    assert run.arrays()["V"][:100].max() > 40


def test_the_emulator_has_no_signals():
    with pytest.raises(lab.BadInputError, match=r"add a \[plant\] table"):
        lab.scenario(trio(event=[event(1, "set", signal="x", value=1)]))


SAME_IN_PYTHON = """
class Law:
    def __init__(self, dgu, gain):
        self.gain, self.period, self.u = gain, dgu.period, 0.0

    def command(self, now):
        self.u += self.gain * (now.vref - now.V) * self.period
        return self.u

    shift = command
"""


@pytest.mark.parametrize(("version", "key"), [(2, "controller"), (3, "controller"), (2, "layer")])
def test_a_controllers_fmu_runs_as_the_same_law_in_python_does(tmp_path, version, key):
    integral_fmu("law.fmu", version, "u" if key == "controller" else "shift")
    Path("law.py").write_text(SAME_IN_PYTHON)
    options = {"gain": 8 if key == "controller" else 0.5}
    ours = simulate(tmp_path, alone(**{key: "law.py:Law"}, options=options), "ours")
    theirs = simulate(tmp_path, alone(**{key: "law.fmu"}, options=options), "theirs")
    assert largest_gap(ours, theirs) < 1e-9
    assert theirs.arrays()["V"][-1, 0] == pytest.approx(48, rel=0.1)
    Path("law.fmu").unlink()  # the run folder has a copy
    assert largest_gap(lab.run(theirs.folder / "scenario.toml", clock="offline"), theirs) == 0


@pytest.mark.slow
def test_a_controllers_fmu_runs_in_an_agents_process(tmp_path):
    values = alone(controller=integral_fmu("law.fmu"), duration=0.5)
    runs = [simulate(tmp_path, values, clock, clock) for clock in ("offline", "lockstep")]
    assert largest_gap(*runs) == 0


def test_a_wrong_option_lists_the_controllers_variables(tmp_path):
    with pytest.raises(lab.BadInputError, match=r"no parameter gian.*parameters are gain"):
        simulate(tmp_path, alone(controller=integral_fmu("law.fmu"), options={"gian": 1}))
