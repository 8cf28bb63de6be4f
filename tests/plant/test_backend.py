"""The plant's core with a backend other than the emulator."""

import numpy as np
import pytest
from support import trio

from pnpgrid import lab
from pnpgrid.lab.running import simulation
from pnpgrid.plant.backend import Readings, Step
from pnpgrid.plant.grid.bridge import CLIPPED
from pnpgrid.plant.recording.trace import SATURATED
from pnpgrid.plant.status_reply import status

LIMIT = 30.0  # V


class WeakBackend:
    """Each voltage moves halfway to its command in a tick. No converter gives more than LIMIT."""

    def __init__(self, experiment):
        self.shape, self.period = experiment.network.shape, experiment.period
        self.state, self.V_integral = np.zeros(self.shape.size), np.zeros(self.shape.dgus)
        self.changes, self.meters, self.warnings = [], {}, []

    def start(self):
        return self.state

    def sense(self):
        zeros = [0.0] * self.shape.dgus
        V = self.state[self.shape.V].tolist()
        return Readings(V, zeros, self.V_integral.tolist(), zeros, zeros, biased=())

    def objection(self, event):
        return ""

    def close(self):
        pass

    def prepare(self, network):
        return True

    def change(self, network, events):
        self.changes.append([event.do for event in events])
        return self.state

    def step(self, commands):
        applied = np.minimum(commands, LIMIT)
        self.state = self.state.copy()
        self.state[self.shape.V] = (self.state[self.shape.V] + applied) / 2
        self.V_integral = self.V_integral + self.state[self.shape.V] * self.period
        modes = dict.fromkeys(np.flatnonzero(applied < commands).tolist(), CLIPPED)
        return Step(self.state, self.V_integral.tolist(), applied.tolist(), modes, None, None)


@pytest.fixture
def run_on_weak_backend(monkeypatch):
    def run(values):
        scenario = lab.scenario(values)
        backend = WeakBackend(scenario.experiment)
        monkeypatch.setattr(simulation, "backend_for", lambda _experiment: backend)
        running = simulation.Simulation(scenario)
        running.reset()
        while not running.done:
            running.step()
        return running, backend

    return run


def test_the_trace_has_what_the_backend_applied_and_where_it_was_limited(run_on_weak_backend):
    running, backend = run_on_weak_backend(trio(duration=2))
    row = running.recording.rows[-2]  # the last tick is not stepped
    assert row.column("u").tolist() == [[LIMIT] * 3]
    assert row.column("V")[0] == pytest.approx(LIMIT)
    assert (row.column("flags").astype(int) & SATURATED).all()
    assert running.recording.rows[-1].column("V_integral")[0] == pytest.approx(backend.V_integral)
    assert pytest.approx(LIMIT) == status(running.plant, 0).dgus["1"].V


def test_the_backend_gets_the_events_of_a_tick_together(run_on_weak_backend):
    events = [
        {"at": 0.1, "do": "unplug", "dgu": 3},
        {"at": 0.1, "do": "load", "dgu": 1, "load": {"r": 5}},
        {"at": 0.2, "do": "vref", "dgu": 2, "vref": 20},
    ]
    _, backend = run_on_weak_backend(trio(duration=0.3, event=events))
    assert backend.changes == [["unplug", "load"], ["vref"]]
