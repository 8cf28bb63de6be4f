"""A plant and its agents in one process, stepped by the caller. It needs no broker and no folder.

Offline runs, sweeps and tests all go through this class. The plant and the agents are the same
cores that run over MQTT, so the numbers are those of the lockstep clock.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from pnpgrid.agents.caller import Caller
from pnpgrid.agents.config import AgentConfig
from pnpgrid.agents.core import Agent, Note
from pnpgrid.agents.examination import examine
from pnpgrid.agents.sample import Sample
from pnpgrid.bus import messages as m
from pnpgrid.bus.errors import BadInputError, RunError
from pnpgrid.lab.checking.model import model_result
from pnpgrid.lab.inputs.scenario.own_classes import KeptSources
from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.lab.output.progress import tracked
from pnpgrid.lab.outside.choice import backend_for
from pnpgrid.plant.channel import Channel
from pnpgrid.plant.core import Pace, Plant, Recording
from pnpgrid.plant.recording.memory import MemoryRecording

Wire = Callable[[m.Message], Iterable[m.Message]]  # what arrives, for each message that is sent


def _no_log(_dgu: str) -> Note:
    return lambda _kind, _text, _details: None


@dataclass(frozen=True, slots=True)
class _DirectLoop:
    """An agent whose commands go straight into its channel."""

    agent: Agent
    channel: Channel
    first_tick: int  # that was measured for this agent


class Simulation:
    """One scenario. Call `reset`, then `step` until `done`, then `finish`.

    `log_of` gives the log of a DGU's agent. `kept` holds the user's own classes as they were at the
    start, for an agent that is started again.

    `callers` stand in for the classes of some DGUs. Their owner calls `sample` and
    `answer_and_step` in turn, instead of `step`.

    With a `wire`, every message passes through that function, which may lose, repeat or change
    it. The agents then also send their heartbeats, and the caller starts them with `start_agent`.
    The plant treats them as it would on the real-time clock.
    """

    plant: Plant
    recording: Recording

    def __init__(
        self,
        scenario: Scenario,
        *,
        log_of: Callable[[str], Note] = _no_log,
        kept: KeptSources | None = None,
        wire: Wire | None = None,
        callers: Mapping[str, Caller] | None = None,
    ) -> None:
        self.scenario = scenario
        self.wire = wire
        self.agents: list[Agent] = []  # all that were started since the last reset
        self.now = 0.0  # s: the time that the agents' timers see
        self.stopping = False
        self.log_of = log_of
        self._callers = callers or {}
        self._sampled: list[tuple[str, m.Measurement, Sample]] = []  # by `sample`, with the topics
        self._kept = kept
        self._loops: dict[str, _DirectLoop] = {}  # by the topic on which each agent listens
        self._journal_is_open = False

    @property
    def done(self) -> bool:
        """Whether the last tick has been recorded."""
        return self.plant.finished

    def reset(self, recording: Recording | None = None) -> None:
        """Go to tick 0, with a new plant and new agents. By default, record in memory."""
        experiment, offline = self.scenario.experiment, self.wire is None
        if experiment.keeps_own_time:
            raise BadInputError(
                "a plant over UDP keeps its own time, so it needs the realtime clock"
            )
        if problem := experiment.beyond_timing():
            raise BadInputError(problem)
        self.recording = recording or MemoryRecording()
        self.finish()
        self.plant = Plant(
            experiment,
            Pace("offline" if offline else "realtime"),
            backend_for(experiment),
            self.recording,
            examine,
            model_result,
            supervised=offline,
        )
        self.agents, self._loops, self.now = [], {}, 0.0
        self._journal_is_open = True
        if offline:
            configs = self.scenario.agents.values()
            for config in tracked(configs, len(configs), "designing"):
                if self.stopping:
                    raise RunError("it was stopped before it began")
                self.start_agent(config)
            self.plant.begin()

    def step(self, wall: float = 0.0) -> None:
        """Let one period pass. `wall` is the wall time that the trace gives this tick, in s."""
        plant = self.plant
        if self.stopping:
            plant.stop()
        if plant.roster.awaited:
            self._start_awaited()
        if self.wire:
            self.exchange(plant.measure())
        else:
            self._answer_directly()
        plant.step(wall)
        self.now += plant.experiment.period

    def sample(self) -> dict[str, Sample]:
        """Do the first half of `step`. Return what each DGU's sensors say, by the DGU's id."""
        plant = self.plant
        if plant.roster.awaited:
            self._start_awaited()
        samples, self._sampled = {}, []
        for topic, measurement in self._measurements():
            agent = self._loops[topic].agent
            if agent.state != "ended" and (sample := agent.sample(measurement, self.now)):
                sample.I_integral = measurement.I_integral or 0.0
                samples[agent.config.id] = sample
                self._sampled.append((topic, measurement, sample))
        dgus = plant.grid.network.dgus
        if len(samples) == len(dgus):
            return samples
        return {dgu.id: samples.get(dgu.id) or self._unseen(j) for j, dgu in enumerate(dgus)}

    def answer_and_step(self) -> None:
        """Do the second half of `step`."""
        plant, loops = self.plant, self._loops
        if self.stopping:
            plant.stop()
        for topic, measurement, sample in self._sampled:
            loop = loops[topic]
            answer = loop.agent.command(measurement, sample)
            if type(answer) is m.Command:
                loop.channel.offer(answer, plant.tick)
            else:
                plant.receive(loop.agent.up, answer, self.now)
        plant.step(0.0)
        self.now += plant.experiment.period

    def _unseen(self, j: int) -> Sample:
        """Return the sample of a DGU whose agent did not get it."""
        plant, readings = self.plant, self.plant.readings
        dgu = plant.grid.network.dgus[j]
        sample = Sample(
            t=plant.tick * plant.experiment.period,
            V=readings.V[j],
            I=readings.I[j],
            V_integral=readings.V_integral[j],
            I_load=readings.I_load[j],
            vref=dgu.vref,
            u=plant.roster.channels[dgu.id].u,
            restart=True,
        )
        sample.I_integral = readings.I_integral[j]
        if meter := plant.grid.meters.get(j):
            sample.cut_integral, sample.V_source = meter.cut_integral, meter.V_source
            sample.soc = meter.soc
        return sample

    def _start_awaited(self) -> None:
        for dgu in sorted(self.plant.roster.awaited):
            config = self.scenario.agents[dgu]
            self.start_agent(self._kept.for_restart(config) if self._kept else config)

    def _measurements(self) -> list[tuple[str, m.Measurement]]:
        """Return the measurements that reach their agents. A recorded timing may lose some."""
        plant = self.plant
        posts = plant.measure()
        if not plant.experiment.timings:
            return posts
        timings = plant.experiment.timings
        lost = {plant.topics.down(each.dgu) for each in timings if each.is_missed(plant.tick)}
        return [(topic, measurement) for topic, measurement in posts if topic not in lost]

    def finish(self, failure: str = "") -> None:
        """Close the journal, with the reason if the run has failed."""
        if self._journal_is_open:
            self._journal_is_open = False
            for topic in list(self._loops):
                self._end_loop(topic)
            self.plant.finish(failure)

    def start_agent(self, config: AgentConfig) -> Agent:
        """Start an agent, and let it join. Without a wire, raise RunError if it cannot."""
        note, caller = self.log_of(config.id), self._callers.get(config.id)
        agent = Agent(config, self.plant.topics, note, caller=caller)
        self.agents.append(agent)
        if self.wire:
            self.exchange()
            return agent
        topic = self.plant.topics.down(config.id)
        if topic in self._loops:
            self._end_loop(topic)
        try:
            while agent.state in ("seeking", "joining"):
                # No time needs to pass for the agent's next message.
                self._pass_messages([agent], [], max(agent.due, 0.0))
        except RunError as error:
            raise RunError(f"DGU {config.id}: {error}") from None
        if agent.state == "ended":
            raise RunError(f"DGU {config.id}: {agent.ending}")
        channel = self.plant.roster.channels[config.id]
        self._loops[topic] = _DirectLoop(agent, channel, self.plant.measured + 1)
        return agent

    def exchange(self, posts: Iterable[m.Post] = ()) -> None:
        """Deliver these posts and all other messages that are due, until nobody has an answer."""
        self._pass_messages(self.agents, list(posts), self.now)

    def _pass_messages(self, agents: list[Agent], posts: list[m.Post], now: float) -> None:
        plant = self.plant
        wire = self.wire or (lambda message: [message])
        to_plant = [(agent, message) for agent in agents for message in agent.poll(now)]
        while posts or to_plant or plant.outbox:
            posts = [*plant.outbox, *posts]
            plant.outbox.clear()
            for topic, sent in posts:
                plant.traffic.see(m.PLANT, topic)
                for agent in [agent for agent in agents if topic in agent.subscriptions]:
                    for message in wire(sent):
                        to_plant += [(agent, answer) for answer in agent.receive(message, now)]
            for agent, sent in to_plant:
                for message in wire(sent):
                    plant.receive(agent.up, message, now)
            posts, to_plant = [], []

    def _answer_directly(self) -> None:
        """Hand each measurement to its agent. Nobody else can send here, so nothing is checked."""
        plant, loops, now = self.plant, self._loops, self.now
        tick = plant.tick
        for topic, measurement in self._measurements():
            loop = loops[topic]
            agent = loop.agent
            sample = agent.sample(measurement, now) if agent.state != "ended" else None
            answer = sample and agent.command(measurement, sample)
            if type(answer) is m.Command:
                loop.channel.offer(answer, tick)
            else:
                plant.traffic.see(m.PLANT, topic)
                if answer:  # the agent leaves
                    plant.receive(agent.up, answer, now)

    def _end_loop(self, topic: str) -> None:
        """Count the messages of a direct loop. Each of its commands answered one measurement."""
        loop = self._loops.pop(topic)
        if count := loop.channel.newest + 1 - loop.first_tick:
            self.plant.traffic.see(m.PLANT, topic, count)
            self.plant.traffic.see(loop.agent.sender, loop.agent.up, count)
