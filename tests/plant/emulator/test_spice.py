"""The plant against ngspice, driven by the same commands and events."""

import subprocess

import numpy as np
import pytest
from support import DEADLINE, dgu, feeder, line, needs, paper, simulate, trio

pytestmark = [pytest.mark.slow, needs("ngspice")]


def event(at, do, **keys):
    return {"at": at, "do": do, **keys}


@pytest.fixture
def worst_gap(tmp_path, call):
    def worst_gap(values):
        run = simulate(tmp_path, values)
        call("export", run.folder, "--out", "Net list.cir", "--step", "5us")
        done = subprocess.run(
            ["ngspice", "-b", "Net list.cir"], capture_output=True, check=True, timeout=DEADLINE
        )
        spice, ours = np.loadtxt("net_list.txt"), run.arrays()
        assert spice[:, 0] == pytest.approx(ours["t"], abs=1e-9), done.stdout
        assert ours["V"].max() > 40
        gap = np.abs(spice[:, 1:] - np.hstack([ours["bus_V"], ours["V"]]))
        for happened in run.report()["events"]:  # a bus without capacitance jumps just there
            gap[round(happened["at"] / 0.004), : len(ours["buses"])] = 0
        return gap.max()

    return worst_gap


def meshed():
    values = paper(duration=0.8)
    for scripted, at in zip(values["event"], (0.3, 0.4, 0.5), strict=True):
        scripted.update(at=at, **({"force": True} if scripted["do"] == "plug" else {}))
    values["event"] += [
        event(0.6, "open", between=[1, 2]),
        event(0.648, "close", between=[2, 1]),
        event(0.7, "vref", dgu=5, vref=47),
    ]
    return values


def test_meshed_grid_with_rl_lines(worst_gap):
    assert worst_gap(meshed()) < 1e-3


def test_meshed_grid_with_resistive_lines(worst_gap):
    values = meshed()
    for each in values["line"]:
        del each["l"]
    assert worst_gap(values) < 1e-3


def test_zip_loads_from_a_black_start(worst_gap):
    values = trio(duration=0.6, event=[event(0.4, "load", dgu=2, load={"r": 4, "p": 500})])
    values["dgu"][0]["load"] = {"r": 10, "i": 3, "p": 150}
    values["dgu"][2]["load"] = {"i": 5}
    values["bus"] = [{"id": "b", "c": 1e-3, "load": {"r": 20, "p": 100}}]
    values["line"].append(line("b", 3, 0.1, l=5e-6))
    assert worst_gap(values) < 1e-3


def test_buses_without_a_dgu(worst_gap):
    values = trio(duration=0.6)
    values["bus"] = [
        {"id": "loaded", "load": {"r": 5}},
        {"id": "stored", "c": 5e-4, "load": {"r": 12}},
        {"id": "junction"},  # only inductors meet here
        {"id": "beyond", "load": {"r": 30}},
    ]
    values["line"] = [
        line(1, "loaded", 0.1, l=1e-4),
        line(2, "loaded", 0.2),
        line("loaded", "stored", 0.1, l=2e-5),
        line("stored", "junction", 0.1, l=3e-4),
        line(3, "junction", 0.2, l=1e-4),
        line(1, "junction", 0.3, l=5e-4),
        line("beyond", "loaded", 0.5),
    ]
    values["event"] = [
        event(0.3, "load", bus="loaded", load={"r": 2}),
        event(0.4, "open", between=[3, "junction"]),
    ]
    assert worst_gap(values) < 1e-3


@pytest.mark.parametrize("start", ["black", "equilibrium"])
def test_generation_and_loads_at_buses_without_capacitance(worst_gap, start):
    values = trio(duration=0.6, start=start)
    values["dgu"][0]["load"] = {"r": 10, "p": -200}
    values["bus"] = [
        {"id": "house", "load": {"p": 400, "i": 1}},
        {"id": "pv", "load": {"p": -300, "i": -1}},
        {"id": "tie"},
        {"id": "stored", "c": 5e-4, "load": {"r": 10, "p": -100}},
    ]
    values["line"] += [line(1, "house", 0.15), line("house", "tie", 0), line("tie", "pv", 0.2)]
    values["line"] += [line(3, "stored", 0.1, l=2e-5), line("pv", 3, 0.4)]
    values["event"] = [
        event(0.3, "load", bus="house", load={"p": 650}),
        event(0.4, "load", bus="pv", load={"p": 50}),
        event(0.5, "open", between=[3, "stored"]),
    ]
    assert worst_gap(values) < 1e-3


def test_a_lone_dgu_that_a_bare_constant_power_nearly_undamps(worst_gap):
    """Its black start rings through v_min, where the law has a kink."""
    assert worst_gap(feeder(0.1, duration=0.2, load={"p": 470})) < 1e-3


@pytest.mark.parametrize("load", [{"r": 6}, {"r": 6, "p": 100}])
def test_switching_model(worst_gap, load):
    values = trio(duration=0.12, model="switching", switching_frequency="5 kHz")
    values.update(dgu=[dgu(1), dgu(2, load=load)], line=[line(1, 2, 0.2, l=2e-6)])
    assert worst_gap(values) < 1e-3
