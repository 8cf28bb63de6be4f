"""Hosting a plant in this process: behind a broker, or offline together with its agents."""

import gc
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path

from pnpgrid.agents.certificate import examine
from pnpgrid.agents.config import AgentConfig
from pnpgrid.agents.core import Agent
from pnpgrid.agents.process import logging_note
from pnpgrid.bus import messages as m
from pnpgrid.bus.address import Address
from pnpgrid.bus.errors import BadInputError, DiskError, RunError
from pnpgrid.bus.log import open_log
from pnpgrid.lab.inputs.scenario.own_classes import KeptSources
from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.lab.output.progress import tracked
from pnpgrid.lab.storage.run_folder import agent_log
from pnpgrid.plant.channel import Channel
from pnpgrid.plant.core import Pace, Plant
from pnpgrid.plant.grid.experiment import Experiment
from pnpgrid.plant.process import CHORES_EVERY, PlantProcess
from pnpgrid.plant.recording.writer import TraceWriter, Watcher
from pnpgrid.plant.telemetry import progress

from .children import stop_signals


@contextmanager
def _recording(folder: Path, period: float, watcher: Watcher, pace: Pace) -> Iterator[TraceWriter]:
    writer = TraceWriter(folder, period, watcher, may_block=pace.clock != "realtime")
    try:
        yield writer
    finally:
        writer.close()
    if writer.failure:
        raise DiskError(f"{folder} is incomplete, as the recording stopped: {writer.failure}")


@contextmanager
def _room_for_messages(dgus: int) -> Iterator[None]:
    """A large grid's messages would set the garbage collector off many times in every tick."""
    before = gc.get_threshold()
    gc.set_threshold(before[0] and max(before[0], 10 * dgus))
    try:
        yield
    finally:
        gc.set_threshold(*before)


def host_plant(
    experiment: Experiment,
    pace: Pace,
    address: Address,
    folder: Path,
    watcher: Watcher,
    *,
    supervised: bool,
    broker_patience: float,
    agent_patience: float,
) -> None:
    with (
        _recording(folder, experiment.period, watcher, pace) as writer,
        ThreadPoolExecutor(1) as pool,
    ):
        pool.submit(int).result()  # its thread starts now, before this one is tied to a core
        worker = pool if pace.clock == "realtime" else None
        plant = Plant(experiment, pace, writer, examine, supervised=supervised, worker=worker)
        with stop_signals(plant.stop):
            PlantProcess(plant, writer, address).run(broker_patience, agent_patience)


def host_offline(
    scenario: Scenario, kept: KeptSources, folder: Path, watcher: Watcher, *, stoppable: bool
) -> None:
    """The same cores as over MQTT, with the messages handed from one to the other."""
    pace = Pace("offline")
    with _recording(folder, scenario.experiment.period, watcher, pace) as writer:
        plant = Plant(scenario.experiment, pace, writer, examine, supervised=True)
        failure = ""

        def stop() -> None:
            if plant.stopping:  # asked twice: a user's controller may be stuck in a loop
                raise KeyboardInterrupt
            plant.stop()

        try:
            with (
                stop_signals(stop) if stoppable else nullcontext(),
                _room_for_messages(len(scenario.agents)),
            ):
                _Offline(scenario, plant, folder).run(writer, kept)
        except (RunError, BadInputError) as error:
            failure = str(error)
            raise
        finally:
            plant.finish(failure)


class _Offline:
    def __init__(self, scenario: Scenario, plant: Plant, folder: Path) -> None:
        self._scenario = scenario
        self._plant = plant
        self._folder = folder
        self._agents: dict[str, tuple[Agent, Channel]] = {}  # by the topic on which each listens
        self._since: dict[str, int] = {}  # the tick from which its messages are still to be counted

    def run(self, writer: TraceWriter, kept: KeptSources) -> None:
        plant, agents, awaited = self._plant, self._agents, self._plant.roster.awaited
        configs = self._scenario.agents.values()
        for config in tracked(configs, len(configs), "designing"):
            if plant.stopping:
                raise RunError("it was stopped before it began")
            self._start(config)
        plant.begin()
        start = due = time.monotonic()
        try:
            while not plant.finished:
                for dgu in sorted(awaited) if awaited else ():
                    self._start(kept.for_restart(self._scenario.agents[dgu]))
                now, tick = time.monotonic(), plant.tick
                # Nothing else can have written here, so there are no senders to check.
                for topic, measurement in plant.measure():
                    agent, channel = agents[topic]
                    answer = agent.answer(measurement, now) if agent.state != "ended" else None
                    if type(answer) is m.Command:
                        channel.offer(answer, tick)
                    else:
                        self._deliver_last(agent, topic, answer, now)
                plant.step(now - start)
                if now >= due:
                    due = now + CHORES_EVERY
                    writer.flush()
                    writer.entry(progress(plant))
        finally:
            for topic in list(self._since):
                self._count(topic)

    def _deliver_last(self, agent: Agent, topic: str, leave: m.Message | None, now: float) -> None:
        self._plant.traffic.see(m.PLANT, topic)
        if leave:
            self._plant.receive(agent.up, leave, now)

    def _count(self, topic: str) -> None:
        """Each of an agent's commands answered one measurement."""
        (agent, channel), traffic = self._agents[topic], self._plant.traffic
        if count := channel.newest + 1 - self._since.pop(topic):
            traffic.see(m.PLANT, topic, count)
            traffic.see(agent.sender, agent.up, count)

    def _deliver(self, agent: Agent, topic: str, message: m.Message, now: float) -> None:
        plant = self._plant
        plant.traffic.see(m.PLANT, topic)
        for answer in agent.receive(message, now):
            plant.receive(agent.up, answer, now)

    def _start(self, config: AgentConfig) -> None:
        plant, dgu = self._plant, config.id
        note = logging_note(dgu, open_log(agent_log(self._folder, dgu)), echo=False)
        agent = Agent(config, plant.topics, note)
        if (topic := plant.topics.down(dgu)) in self._since:
            self._count(topic)
        self._agents[topic] = agent, plant.roster.channels[dgu]
        try:
            while agent.state in ("seeking", "joining"):
                now = max(agent.due, 0.0)  # no time needs to pass for the agent's next message
                for message in agent.poll(now):
                    plant.receive(agent.up, message, now)
                while plant.outbox:
                    self._deliver(agent, *plant.outbox.pop(0), now)
        except RunError as error:
            raise RunError(f"DGU {dgu}: {error}") from None
        if agent.state == "ended":
            raise RunError(f"DGU {dgu}: {agent.ending}")
        self._since[topic] = plant.measured + 1
