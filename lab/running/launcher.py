"""Launching the plant and one process for each agent, with the commands that a user would type."""

import json
import os
import selectors
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pnpgrid.agents.config import AgentConfig
from pnpgrid.bus.address import Address
from pnpgrid.bus.errors import RunError
from pnpgrid.lab.inputs.scenario.agent import agent_arguments
from pnpgrid.lab.inputs.scenario.own_classes import KeptSources
from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.lab.storage.run_folder import SCENARIO, agent_log
from pnpgrid.plant.core import Pace
from pnpgrid.plant.grid.events import KillAgent, StartAgent
from pnpgrid.plant.grid.parts import Dgu
from pnpgrid.plant.recording.journal import (
    Began,
    Entry,
    Happened,
    Joined,
    Warned,
    entry_from_fields,
)
from pnpgrid.plant.recording.writer import Watcher

from .affinity import AwakeCores
from .children import PNPGRID, Broker, Child, end_all, stop_signals


class Options(NamedTuple):
    """How the processes of a run are set up."""

    address: Address | None = None  # of the user's broker; without one, a private one is started
    broker_kind: str | None = None  # of that private one
    dashboard: list[str] | None = None  # that command's flags, if it is wanted
    spread: bool = False  # never gather the loop on cores that are kept awake
    stoppable: bool = True  # offline, a signal ends the run in order, and is not passed on


class Launcher:
    """Starts the processes of one run, and starts or kills agents as the plant's journal says."""

    def __init__(
        self,
        scenario: Scenario,
        kept: KeptSources,
        broker: Address | Broker,
        folder: Path,
        watcher: Watcher,
    ) -> None:
        """`broker` is the user's by its address, or a private one, which is kept alive."""
        self._configs = dict(scenario.agents)
        self._kept = kept
        self._period = scenario.experiment.period
        self._grid = f"--grid={scenario.experiment.name}"
        self._private = broker if isinstance(broker, Broker) else None
        self._address = broker.address if isinstance(broker, Broker) else broker
        self._folder = folder.absolute()
        self._watcher = watcher
        self._agents: dict[str, Child] = {}
        self._plant: Child | None = None
        self._dashboard: Child | None = None
        self._cores = AwakeCores()
        self._starting: set[str] = set()  # agents that have not joined yet
        self._begun = self._lockstep = False
        self._stops = 0  # how often the user has asked to stop

    def run(self, pace: Pace, options: Options) -> None:
        """Start the processes, follow the run to its end, and end them all."""
        self._lockstep = pace.clock == "lockstep"
        with stop_signals(self._stop):
            try:
                plant = self._spawn_plant(pace)
                if options.dashboard is not None:
                    self._dashboard = self._spawn("dashboard", self._grid, *options.dashboard)
                for dgu in self._configs:
                    self._start(dgu)
                claim_cores = pace.clock == "realtime" and not options.spread
                for entry in self._read_journal(plant):
                    self._watcher(entry)
                    self._act_on(entry)
                    if claim_cores and (self._begun or not self._starting):  # before the first tick
                        claim_cores = False
                        self._claim_cores(plant, pace.speed)
                self._check_exit(plant)
            finally:
                self._cores.release()
                if self._plant:  # first, so that it records no agent's leaving
                    end_all([self._plant])
                dashboards = [self._dashboard] if self._dashboard else []
                end_all([*self._agents.values(), *dashboards])

    def _claim_cores(self, plant: Child, speed: float) -> None:
        agents = [child.pid for child in self._agents.values()]
        broker = self._private.child.pid if self._private else None
        self._cores.claim(plant.pid, broker, agents, self._period / speed)

    def _stop(self) -> None:
        self._stops += 1
        if self._plant:
            self._plant.terminate()

    def _spawn(self, *arguments: str, piped: bool = False) -> Child:
        command = [*PNPGRID, *arguments, "--broker", self._address.url]
        return Child(command, self._address.environment(), piped=piped)

    def _spawn_plant(self, pace: Pace) -> Child:
        patience = 20 + 3 * len(self._configs)  # s for the agents to start and design
        plant = self._spawn(
            *("plant", str(self._folder / SCENARIO), "--supervised", "--out", str(self._folder)),
            *("--clock", pace.clock, "--wait", str(patience)),
            *(("--speed", repr(pace.speed)) if pace.clock == "realtime" else ()),
            piped=True,
        )
        self._plant = plant
        if self._stops:
            plant.terminate()
        return plant

    def _start(self, dgu: str) -> None:
        self._kill(dgu)
        self._starting.add(dgu)
        log = str(agent_log(self._folder, dgu))
        config = self._configs[dgu]
        flags = agent_arguments(self._kept.for_restart(config) if self._begun else config)
        self._agents[dgu] = self._spawn("agent", *flags, self._grid, "--log", log)

    def _kill(self, dgu: str) -> None:
        if child := self._agents.pop(dgu, None):
            self._cores.remove(child.pid)
            child.kill_and_close()

    def _read_journal(self, plant: Child) -> Iterator[Entry]:
        """Yield the entries that the plant writes to its standard output, until it ends."""
        assert plant.stdout is not None
        unfinished_line = b""
        selector = selectors.PollSelector()  # select() fails among many open files
        selector.register(plant.stdout, selectors.EVENT_READ)
        while self._stops < 2:  # a second Ctrl-C does not wait for the plant's answer
            if selector.select(0.2):
                data = os.read(plant.stdout.fileno(), 2**16)
                if not data:
                    return
                *lines, unfinished_line = (unfinished_line + data).split(b"\n")
                yield from filter(None, (entry_from_fields(json.loads(line)) for line in lines))
            self._look_for_ended_processes()
            self._cores.review()

    def _look_for_ended_processes(self) -> None:
        for dgu, child in list(self._agents.items()):
            if child.status is not None:
                text = f"the agent of DGU {dgu} has ended: {child.exit_reason()}"
                self._kill(dgu)
                if not self._begun or (self._lockstep and dgu in self._starting):
                    raise RunError(text)
                self._warn(text)
        if (dashboard := self._dashboard) and dashboard.status is not None:
            self._warn(f"the dashboard has ended: {dashboard.exit_reason()}")
            self._dashboard = None
            dashboard.kill_and_close()
        if (private := self._private) and private.child.status is not None:
            self._warn(f"restarting the private broker: {private.child.exit_reason()}")
            private.child.kill_and_close()
            private.start()
            self._cores.move_restarted_broker(private.child.pid)

    def _act_on(self, entry: Entry) -> None:
        match entry:
            case Began():
                self._begun = True
            case Joined(dgu=dgu) if dgu in self._agents:
                self._starting.discard(dgu)
                self._cores.add(self._agents[dgu].pid)
            case Joined(dgu=dgu, agent=join) if dgu not in self._configs:
                unit = Dgu.newcomer(dgu, join._asdict())
                self._add_config(replace(unit, droop=join.droop), join.max_age)
            case Happened(event=KillAgent(dgu=dgu)):
                self._kill(dgu)
            case Happened(event=StartAgent(dgu=dgu, unit=new)):
                if new:
                    self._add_config(new, None)
                self._start(dgu)

    def _add_config(self, dgu: Dgu, max_age: float | None) -> None:
        """Learn how to start the agent of a DGU that the scenario does not list."""
        self._configs[dgu.id] = AgentConfig(
            dgu.id, dgu.hardware, dgu.vref, max_age, droop=dgu.droop
        )

    def _check_exit(self, plant: Child) -> None:
        status = plant.wait()
        if self._stops and not self._begun:
            raise RunError("the run was stopped before it began")
        if status:
            raise RunError(f"the plant failed: {plant.exit_reason()}")

    def _warn(self, text: str) -> None:
        self._watcher(Warned(text))
