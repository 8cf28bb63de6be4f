"""Means, energies and durations are those of the waveform, whatever its samples at ticks show."""

import re
import subprocess
from math import ceil, log
from pathlib import Path

import numpy as np
import pytest
from support import DEADLINE, dgu, event, line, load, needs, simulate, trio

PERIOD = 0.004


def pair(dgus, wire, bystanders=0, **changes):
    dgus = [*dgus, *(dgu(f"x{k}") for k in range(bystanders))]
    return trio(dgu=dgus, line=[wire], start="equilibrium", **changes)


def rippling(wire=None, **changes):
    """A small filter beside a large one, so that much of the ripple flows through the line."""
    small = dgu(1, lt=0.4e-3, ct=0.5e-3, vdc=200, rating=10, droop=0.1)
    large = dgu(2, rating=10, droop=0.1, load={"r": 7})
    changes = {"duration": 0.2, "model": "switching", **changes}
    return pair([small, large], wire or line(1, 2, 0.02, rating=5), **changes)


def test_the_final_figures_under_switching_are_means_over_the_last_tick(tmp_path):
    run = simulate(tmp_path, rippling())
    report, x = run.report(), run.arrays(PERIOD / 2560)
    V, I, line_I = (x[name][-2561:-1] for name in ("V", "I", "line_I"))
    (wire,), dgus = report["lines"], report["dgus"].values()
    losses = 0.02 * np.mean(line_I**2)
    assert abs(0.02 * x["line_I"][-1, 0] ** 2 / losses - 1) > 0.2  # the sample misleads
    assert report["losses"] == wire["losses"] == pytest.approx(losses, rel=0.005)
    assert report["energy_lost"] == pytest.approx(0.02 * np.mean(x["line_I"] ** 2) * 0.2, rel=0.005)
    assert wire["final_current"] == pytest.approx(line_I.mean(), abs=1e-3)
    assert wire["loading"] == pytest.approx(abs(line_I.mean()) / 5, abs=2e-4)
    assert [each["loading"] for each in dgus] == pytest.approx(I.mean(axis=0) / 10, abs=1e-5)
    assert [each["offset"] for each in dgus] == pytest.approx(V.mean(axis=0) - 48, abs=2e-5)
    sharing, window = report["sharing"], report["black_start"]
    error = np.ptp(I.mean(axis=0)) / 10
    assert sharing["error"] == window["sharing_error"] == pytest.approx(error, abs=1e-5)
    assert sharing["mean_voltage"] == window["mean_voltage"] == pytest.approx(V.mean(), abs=2e-5)


@pytest.mark.slow
@needs("ngspice")
def test_the_losses_under_switching_are_those_of_ngspice(tmp_path, call):
    run = simulate(tmp_path, rippling(duration=0.04))
    call("export", run.folder, "--out=grid.cir", "--step=1us")
    netlist = Path("grid.cir").read_text(encoding="utf-8")
    a, b = re.findall(r"v\(\w+\)", re.search("^wrdata.*", netlist, re.MULTILINE)[0])
    measure = f"let loss = ({a} - {b})^2 / 0.02\nmeas tran energy integ loss from=0 to=0.04\n"
    netlist = netlist.replace("\nrun\n", f"\nrun\n{measure}")
    Path("grid.cir").write_text(netlist, encoding="utf-8")
    output = subprocess.check_output(["ngspice", "-b", "grid.cir"], text=True, timeout=DEADLINE)
    energy = float(re.search(r"energy\s*=\s*(\S+)", output)[1])
    assert run.report()["energy_lost"] == pytest.approx(energy, rel=0.01)


def test_under_switching_the_mean_over_a_carrier_period_decides_on_an_overload(tmp_path):
    values = rippling(line(1, 2, 0.02, rating=1.3), event=[load(0.1, node=2, r=6.2)])
    run = simulate(tmp_path, values)
    report, x = run.report(), run.arrays(PERIOD / 2560)
    means = x["line_I"][:-1, 0].reshape(-1, 64).mean(axis=1)
    beyond = (abs(means) > 1.3).mean() * 0.2
    assert 0 < beyond < 0.1
    assert report["lines"][0]["overload_time"] == pytest.approx(beyond, abs=3e-4)
    small = report["dgus"]["1"]
    assert small["peak_loading"] > 1  # with its ripple
    beyond = (x["I"][:-1, 0].reshape(-1, 64).mean(axis=1) > 10).mean() * 0.2
    assert small["overload_time"] == pytest.approx(beyond, abs=3e-4)


def test_a_line_that_opens_at_the_last_tick_ends_without_losses(tmp_path):
    values = rippling(duration=0.02, event=[event(0.02, "open", between=[1, 2])])
    report = simulate(tmp_path, values).report()
    assert len(report["events"]) == 1
    assert (report["losses"], report["lines"][0]["final_current"]) == (0, 0)


@pytest.mark.parametrize("bystanders", [0, 40, 210])  # for each way of rebuilding a tick
@pytest.mark.parametrize("c", [1e-9, 1e-6, 1e-5])
def test_charging_a_capacitor_loses_half_the_energy_in_a_brief_overload(tmp_path, bystanders, c):
    source, wire = dgu(1, ct=0.09), line(1, "b", 0.05, closed=False, rating=100)
    closing = [event(0.008, "close", between=[1, "b"])]
    values = pair([source], wire, bystanders, duration=0.016, event=closing)
    report = simulate(tmp_path, {**values, "bus": [{"id": "b", "c": c}]}).report()
    assert report["energy_lost"] == pytest.approx(c * 48**2 / 2, rel=0.005)
    beyond = 0.05 * c * log(48 / 0.05 / 100)
    assert report["lines"][0]["overload_time"] == pytest.approx(beyond, rel=0.01)


@pytest.mark.parametrize("bystanders", [0, 40, pytest.param(130, marks=pytest.mark.slow)])
@pytest.mark.parametrize("step", [{"r": 10, "i": 7}, {"r": 10, "i": -7}])  # either direction
def test_a_ringing_current_is_overloaded_for_parts_of_ticks(tmp_path, bystanders, step):
    dgus = [dgu(1, rating=8), dgu(2)]
    values = pair(dgus, line(1, 2, 0.1, l=2e-6, rating=2.8), bystanders, duration=0.06)
    run = simulate(tmp_path, {**values, "event": [load(0.008, **step)]})
    report, x = run.report(), run.arrays("4 us")
    line_I = x["line_I"][:-1, 0]
    beyond = (abs(line_I) > 2.8).mean() * 0.06
    assert 0 < report["lines"][0]["overload_time"] == pytest.approx(beyond, rel=0.01)
    beyond = (abs(x["I"][:-1, 0]) > 8).mean() * 0.06
    assert report["dgus"]["1"]["overload_time"] == pytest.approx(beyond, rel=0.01)
    assert report["energy_lost"] == pytest.approx(0.1 * np.mean(line_I**2) * 0.06, rel=0.003)


def test_the_loadings_are_not_equal_while_they_ring_between_ticks(tmp_path):
    # The filters ring once and twice in each tick, so the samples hardly show it.
    filters = {1: 4.05e-4, 2: 1.013e-4}
    dgus = [dgu(k, rt=0.05, lt=1e-3, ct=ct, rating=10, load={}) for k, ct in filters.items()]
    steps = [load(0.008, node=k, i=1) for k in filters]
    run = simulate(tmp_path, pair(dgus, line(1, 2, "1 kohm"), duration=0.3, event=steps))
    assert np.ptp(run.arrays()["I"], axis=1).max() / 10 < 0.01
    x = run.arrays("10 us")
    ticks = ceil((x["t"][np.ptp(x["I"], axis=1) / 10 > 0.01][-1] - 0.008) / PERIOD)
    assert run.report()["events"][-1]["sharing_time"] == pytest.approx(ticks * PERIOD)
