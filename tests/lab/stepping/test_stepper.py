"""Stepping a scenario from Python, and the environments on top of that."""

import warnings
from math import nan
from pathlib import Path

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test
from support import event, eventful, load, recorded, shared, simulate, trio
from support.converters import mixed

from pnpgrid import lab

LAW = """
class Law:
    def __init__(self, dgu):
        pass

    def command(self, now):
        return min(now.u + 0.04 * (now.vref - now.V), 100)
"""


def voltages(sim, commands=lambda _: None, seed=None):
    rows = [now := sim.reset(seed)]
    while not sim.done:
        rows.append(now := sim.step(commands(now)))
    return np.array([[sample.V for sample in row.values()] for row in rows])


@pytest.mark.parametrize("values", [eventful(), shared(duration=1), mixed()])
def test_without_own_dgus_it_gives_the_offline_trace(tmp_path, values):
    offline, sim = simulate(tmp_path, values), lab.simulate(values, out="stepped")
    voltages(sim)
    np.testing.assert_array_equal(recorded(sim.finish().folder), recorded(offline.folder))


def test_a_command_acts_as_that_of_a_class_does_and_needs_no_folder(tmp_path):
    values = trio(event=[load(1, r=5)], link={"delay": "8 ms", "loss": 0.1})
    sim = lab.simulate(values, own=[2])
    stepped = voltages(sim, lambda now: {2: now["2"].u + 0.04 * (now["2"].vref - now["2"].V)})
    assert sim.t == 2
    assert sim.finish() is None
    assert not list(tmp_path.iterdir())
    Path("law.py").write_text(LAW)
    values["dgu"][1]["controller"] = "law.py:Law"
    np.testing.assert_array_equal(stepped, simulate(tmp_path, values).arrays()["V"])


def test_a_seed_repeats_a_run_and_a_reset_does_not_design_again(monkeypatch):
    sim = lab.simulate(trio(duration=0.2, method="lmi", noise={"v": 0.01}))
    first = voltages(sim, seed=1)
    monkeypatch.setattr("cvxpy.Problem.solve", None)
    assert (voltages(sim, seed=1) == first).all()
    assert (voltages(sim, seed=2) != first).any()


def test_an_applied_event_acts_as_one_in_the_file_does(tmp_path, call):
    with lab.simulate(trio(), out="stepped") as sim:
        sim.reset()
        while not sim.done:
            if sim.t == 1:
                sim.apply({"do": "load", "dgu": 1, "load": {"r": 5}})
            sim.step()
    planned = simulate(tmp_path, trio(event=[load(1, r=5)]))
    np.testing.assert_allclose(lab.load("stepped").arrays()["V"], planned.arrays()["V"])
    call("replay", "stepped")


def test_the_run_of_an_own_dgu_opens_and_is_not_certified(call):
    sim = lab.simulate(trio(duration=0.5), own=[1], out="stepped")
    voltages(sim, lambda _: {1: 48})
    assert sim.finish().report()["stability"] == "unknown"
    with pytest.raises(lab.BadInputError, match="holds one run"):
        sim.reset()
    call("report", "stepped")
    call("replay", "stepped")
    assert "lab.simulate" in call("run", "stepped/scenario.toml", "--clock=offline", status=2).err


def test_wrong_use_is_explained():
    with pytest.raises(lab.BadInputError, match="no DGU 9"):
        lab.simulate(trio(), own=[9])
    sim = lab.simulate(trio(duration=0.004), own=[1])
    with pytest.raises(lab.BadInputError, match=r"call reset\(\) first"):
        sim.step({1: 48})
    sim.reset()
    with pytest.raises(lab.BadInputError, match="dict of volts"):
        sim.step([48])
    for commands, text in (({}, "for DGU 1"), ({1: 1, 2: 1}, "for DGU 1"), ({1: nan}, "finite")):
        with pytest.raises(lab.BadInputError, match=text):
            sim.step(commands)
    with pytest.raises(lab.BadInputError, match="9"):
        sim.apply({"do": "unplug", "dgu": 9})
    sim.step({1: 48})
    with pytest.raises(lab.BadInputError, match="reached its end"):
        sim.step({1: 48})


def episode(**changes):
    events = [event(0.1, "unplug", dgu=3), event(0.2, "kill", dgu=2)]
    return trio(duration=0.4, start="equilibrium", noise={"v": 0.01}, event=events) | changes


@pytest.mark.parametrize("action", ["command", "shift"])
def test_the_environments_pass_their_libraries_checkers(action):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(lab.gym_env(episode(), action=action), skip_render_check=True)
        parallel_api_test(lab.parallel_env(episode(), action=action), num_cycles=150)
        parallel_seed_test(lambda: lab.parallel_env(episode(), [1, 3], action), num_cycles=50)


def test_no_shift_is_the_certified_law_and_a_shift_is_bounded():
    values = trio(duration=3, line=[])
    plain = voltages(lab.simulate(values))[-1]
    env = lab.gym_env(values, [1, 2], "shift", reward=lambda now: {"1": now["1"].V, "2": 0})
    env.reset()
    while not (result := env.step([0, 0]))[3]:
        pass
    assert result[1] == plain[0] / 2
    env.reset()
    while not (result := env.step([7, 0]))[3]:
        pass
    assert result[1] * 2 == pytest.approx(48 * 1.05, abs=1e-3)


def test_a_learner_observes_only_its_own_dgu():
    def observed(far_load):
        env = lab.parallel_env(episode(line=[], event=[load(0.02, 2, r=far_load)]), action="shift")
        env.reset(seed=0)
        for _ in range(20):
            observations, *_ = env.step(dict.fromkeys(env.agents, 0))
        return observations

    light, heavy = observed(20), observed(2)
    assert (light["1"] == heavy["1"]).all()
    assert (light["2"] != heavy["2"]).any()


def test_a_trip_ends_the_episode():
    env = lab.gym_env(episode(i_trip=30), [1])
    env.reset()
    results = [env.step([1.0]) for _ in range(5)]
    assert results[-1][2:4] == (True, False)
