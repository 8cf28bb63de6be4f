"""Stepping a scenario in memory."""

from pathlib import Path

import numpy as np
from support import simulate, trio

from pnpgrid import lab
from pnpgrid.lab.running.simulation import Simulation

EVENTS = [{"at": 0.1, "do": "kill", "dgu": 2}, {"at": 0.2, "do": "start", "dgu": 2}]
VALUES = trio(duration=0.4, noise={"v": 0.01}, event=EVENTS)


def voltages(simulation):
    simulation.reset()
    while not simulation.done:
        simulation.step()
    simulation.finish()
    return np.vstack([rows.column("V") for rows in simulation.recording.rows])


def test_it_writes_no_file_and_gives_the_numbers_of_an_offline_run(tmp_path):
    V = voltages(simulation := Simulation(lab.scenario(VALUES)))
    assert list(Path().iterdir()) == []
    assert simulation.recording.entries[-1].complete
    assert np.array_equal(V, simulate(tmp_path, VALUES).arrays()["V"])


def test_a_reset_starts_the_same_run_again():
    simulation = Simulation(lab.scenario(VALUES))
    assert np.array_equal(voltages(simulation), voltages(simulation))
