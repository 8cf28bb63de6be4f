"""A grid put together by hand from real processes, as it would be across machines."""

from contextlib import suppress

import numpy as np

from pnpgrid import lab
from pnpgrid.lab.inputs.scenario.agent import agent_arguments
from pnpgrid.lab.inputs.scenario.scenario import load_scenario
from support import trio, wait_for, write


def unhurried(**changes):
    """Slow enough for a busy test machine."""
    return trio(**{"duration": "forever", "period": "10 ms", "max_age": "60 ms", **changes})


def is_steady(status):
    return status["running"] and all(
        dgu["state"] == "controlling" and abs(dgu["V"] - dgu["vref"]) < 2e-4
        for dgu in status["dgus"].values()
    )


def status_when(url, name, condition, what="the grid"):
    """The first status that meets the condition, through any outage of plant or broker."""

    def attempt():
        with suppress(lab.RunError), lab.connect(url, name, timeout=1) as grid:
            status = grid.status()
            return condition(status) and status
        return None

    return wait_for(attempt, what)


class Live:
    def __init__(self, folder, spawn, url, values=None):
        values = values or unhurried()
        self.name, self.url = values["name"], url
        self.where = ["--broker", url, "--grid", self.name]
        self.scenario = write(folder / f"{len(self.name)}.toml", values)
        self.configs = load_scenario(self.scenario).agents
        self.agents, self.folders = {}, []
        self._spawn = spawn

    def start_plant(self, *flags, **options):
        self.folders.append(self.scenario.with_name(f"run-{len(self.name)}-{len(self.folders)}"))
        self.plant = self._spawn(
            "plant", self.scenario, *self.where, "--out", self.folders[-1], *flags, **options
        )

    def start_agent(self, dgu, *flags, **options):
        self.agents[dgu] = self._spawn(
            "agent", *agent_arguments(self.configs[dgu]), *self.where, *flags, **options
        )
        return self.agents[dgu]

    def start(self):
        self.start_plant()
        for dgu in self.configs:
            self.start_agent(dgu)
        return self.when(is_steady)

    def connect(self):
        return lab.connect(self.url, self.name, timeout=30)

    def when(self, condition):
        return status_when(self.url, self.name, condition)

    def when_dgu(self, dgu, **wanted):
        return self.when(lambda status: wanted.items() <= status["dgus"].get(dgu, {}).items())

    def finish(self):
        self.plant.terminate()
        self.plant.await_status(0)
        return lab.load(self.folders[-1])


def movement(run, since):
    """The largest share by which any voltage's true waveform has moved since a time."""
    fine = run.arrays("0.5 ms")
    V = fine["V"][fine["t"] >= since]
    return np.abs(V / V[0] - 1).max()
