"""Boosts, limits, inner loops and sources against ngspice, driven by the same commands."""

import subprocess

import numpy as np
import pytest
from support import DEADLINE, dgu, load, needs, simulate
from support.converters import boost, grid, mixed

pytestmark = [pytest.mark.slow, needs("ngspice")]

STEPS = {"duration": 0.1, "event": [load(0.02, r=4), load(0.06, r=12, p=50)]}
GRIDS = {
    "boost": grid(boost(1, i_limit=40), **STEPS),
    "boost at its limit": grid(boost(1, inner_loop=150), **STEPS),
    "limit": grid(dgu(1, i_limit=10), **STEPS),
    "inner loop": grid(dgu(1, inner_loop=500, rt=0), **STEPS),
    "all at once": mixed(**STEPS),
}


@pytest.mark.parametrize("model", ["averaged", "switching"])
@pytest.mark.parametrize("name", GRIDS)
def test_the_voltages_are_within_a_ten_thousandth(tmp_path, call, name, model):
    run = simulate(tmp_path, {**GRIDS[name], "model": model})
    call("export", run.folder, "--out", "net.cir", "--step", "2us")
    subprocess.run(["ngspice", "-b", "net.cir"], capture_output=True, check=True, timeout=DEADLINE)
    spice, ours = np.loadtxt("net.txt")[:, 1:], run.arrays()["V"]
    print(f"{name}, {model}: {abs(spice / ours - 1).max():.5%}")
    assert np.ptp(ours[:, 0]) > 0.5
    assert spice == pytest.approx(ours, rel=1e-4)
