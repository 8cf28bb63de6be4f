"""An agent that starts in a steady state leaves it undisturbed, whichever options its law has."""

from itertools import product

import numpy as np
import pytest
from support import alone, event, shared, simulate

from pnpgrid import lab
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.replay import replay

OPTIONS = {
    "droop": 0.15,
    "prefilter": "20 ms",
    "compensator": "0.5 s",
    "gains": [-0.48, -0.108, 30.673],
}
MIXES = [
    {key: value for (key, value), on in zip(OPTIONS.items(), choice, strict=True) if on}
    for choice in product([False, True], repeat=len(OPTIONS))
]


def interruptions(at):
    """A restart of the agent of DGU 1, and then a hold."""
    return [
        event(at, "kill", dgu=1),
        event(at + 0.04, "start", dgu=1),
        event(at + 0.2, "link", dgu=1, link={"loss": 1}),
        event(at + 0.26, "link", dgu=1, link={}),
    ]


def movement(run, start=0):
    x = run.arrays()
    return np.ptp(x["V"][x["t"] >= start], axis=0).max()


@pytest.mark.parametrize("options", MIXES, ids="+".join)
def test_nothing_moves_from_equilibrium_or_at_a_restart(tmp_path, options):
    values = alone(0.6, interruptions(0.2), load={"r": 2.4}, **options)
    run = simulate(tmp_path, {**values, "start": "equilibrium"})
    assert movement(run) < 1e-8
    result = replay(Record(run.folder))
    assert (result.first_difference, result.not_recomputed) == (None, [])


def test_nothing_moves_at_a_restart_with_biased_sensors(tmp_path):
    events = [event(0, "sensor", dgu=1, bias={"v": 0.5, "i": -2}), *interruptions(3)]
    values = alone(3.5, events, load={"r": 2.4}, **OPTIONS)
    run = simulate(tmp_path, {**values, "start": "equilibrium"})
    assert movement(run, 2.9) < 1e-3 < 0.1 < movement(run)


def test_a_prefilter_adds_no_movement_to_a_restart_under_sharing(tmp_path):
    values = shared(duration=4.5, start="equilibrium", event=interruptions(4))
    plain = simulate(tmp_path, values, "plain")
    shaped = simulate(tmp_path, {**values, "prefilter": "20 ms"}, "shaped")
    assert abs(shaped.report()["dgus"]["1"]["signals"]["shift"]["final"]) > 0.1
    assert shaped.arrays()["V"] == pytest.approx(plain.arrays()["V"], abs=1e-3)


def test_gains_without_an_integrator_draw_a_warning():
    with pytest.warns(UserWarning, match="DGU 1 have k3 = 0, so it cannot stay"):
        lab.scenario({**alone(gains=[-0.5, -0.1, 0]), "start": "equilibrium"})
