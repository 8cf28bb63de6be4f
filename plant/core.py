"""The plant as a state machine: messages in, messages out, and no I/O of its own.

Its host calls `measure` and then `step` once a tick, and `receive` at any time between the two.
A measurement depends on nothing that `step` decides at the same tick. So lockstep can keep two
ticks in flight, and every clock gives the same numbers when every command is on time.
"""

from concurrent.futures import Executor
from typing import NamedTuple, Protocol

from pnpgrid.bus import messages as m
from pnpgrid.bus.topics import Topics, dots_rewritten, no_dots

from .certification import Certification
from .channel import Channel
from .emulator.physics import Physics
from .grid.certificate import Examiner
from .grid.experiment import Experiment, plant_time
from .grid.link import Impairment
from .grid.network import Network
from .grid.state import Array, Shape
from .operations import Operations
from .peers import Peers
from .protection import Protection
from .recording.journal import (
    Began,
    Ended,
    Entry,
    Gap,
    Held,
    Journal,
    MessageCounts,
    Refused,
    TrafficCounted,
    Warned,
)
from .recording.trace import EXPECTED, LATE, OWN, SENSED, Signal, row_filler
from .roster import Roster
from .signals import Signals
from .traffic import Traffic

CLOCKS = ("realtime", "lockstep", "offline")

_new = tuple.__new__  # a third of the cost of calling a message's class


class Pace(NamedTuple):
    clock: str = "realtime"
    speed: float = 1.0


class _End(NamedTuple):
    """The plant's end of one DGU's loop."""

    dgu: str
    channel: Channel
    topic: str
    link: Impairment | None


class Recording(Protocol):
    failure: str  # why it has stopped

    def row(self, tick: int, shape: Shape, signals: tuple[Signal, ...]) -> Array: ...
    def entry(self, entry: Entry) -> None: ...
    def flush(self) -> None: ...


class Plant:
    def __init__(
        self,
        experiment: Experiment,
        pace: Pace,
        recording: Recording,
        examine: Examiner,
        *,
        supervised: bool = False,
        worker: Executor | None = None,
    ) -> None:
        self.experiment = experiment
        self.pace = pace
        self.supervised = supervised
        self.incarnation = m.new_incarnation()
        self.topics = Topics(experiment.name)
        self.journal = Journal(experiment.period, recording.entry)
        self.physics = Physics(experiment, worker)
        self.roster = Roster(experiment, self.journal, examine)
        self.certification = Certification(
            self.physics, self.roster, self.journal, experiment.period, worker
        )
        speed = pace.speed if pace.clock == "realtime" else 0.0
        self.operations = Operations(
            experiment,
            self.physics,
            self.roster,
            self.certification,
            self.journal,
            supervised=supervised,
            speed=speed,
        )
        self.traffic = Traffic(self.topics)
        self.signals = Signals(self.journal)
        self.peers = Peers(experiment, self.signals, self.journal)
        self.outbox: list[m.Post] = []
        self.tick = 0  # the next one to be stepped
        self.measured = -1  # the last one measured
        self.commands: list[float] = []  # in force since the last step
        self.finished = False
        self.stopping = False  # the next tick is the last
        self.expected = self.late = self.overruns = 0
        self._recording = recording
        self._network: Network | None = None  # that the following are for
        self._ends: list[_End] = []
        self._owners: dict[str, str] = {}  # of the DGUs' topics
        self._swinging = False  # some command has run into saturation again
        self._hold_noted: dict[str, int] = {}
        self._leaving: set[str] = set()
        self._signalling: set[str] = set()
        self._protection = Protection(self.physics, self.roster, self.journal, experiment.period)
        self._follow_network()

    def sigma(self, echo: int | None = None, link_delay: float = 0.0) -> m.Sigma:
        e = self.experiment
        return m.Sigma(m.PLANT, self.incarnation, e.sigma, e.period, *self.pace, echo, link_delay)

    def receive(self, topic: str, message: m.Message, now: float) -> None:
        """Take a message that was seen on one of the DGUs' topics."""
        self.traffic.see(message.sender, topic)
        dgu = self._owners.get(topic) or self.topics.owner(topic)
        if dgu is None or message.sender != m.AGENT + dgu:
            fault = "wrong_sender"
            self._refuse_if_rewritten(topic, message)
        elif isinstance(message, m.Command):
            fault = self._on_command(dgu, message, now)
        else:
            fault = self._on_notice(dgu, message, now)
        if fault:
            self.traffic.dropped[fault] += 1

    def measure(self) -> list[tuple[str, m.Measurement]]:
        self.measured = tick = self.tick
        physics, vrefs, plant = self.physics, self.roster.vrefs, self.incarnation
        posts: list[tuple[str, m.Measurement]] = []
        readings = physics.sense()
        for j in physics.sensors.biases:
            sensed = {"V": readings.V[j], "I": readings.I[j]}
            self.signals.put(SENSED, physics.network.dgus[j].id, sensed)
        for (dgu, channel, topic, _), V, I, V_integral, I_load, I_integral in zip(
            self._ends, *readings, strict=False
        ):
            channel.announced_held = held = channel.holding
            if channel.first is not None:
                measurement = _new(m.Measurement, (
                    m.PLANT, plant, channel.agent, tick, V, I, V_integral, I_load, channel.u, held,
                    vrefs.get(dgu), I_integral, None, None, None, None,
                ))  # fmt: skip
                posts.append((topic, measurement))
        if self.peers.ways:
            return [
                (topic, self.peers.tell(physics.network, self._owners[topic], x))
                for topic, x in posts
            ]
        return posts

    def missing_commands(self) -> list[str]:
        """The DGUs whose command for the coming step has not arrived."""
        return [
            dgu
            for dgu, channel in self.roster.channels.items()
            if channel.first is not None
            and channel.newest < self.tick - 1
            and dgu not in self._leaving
        ]

    def step(self, wall: float) -> None:
        """Act on this tick's events, choose its commands, record it, and move to the next."""
        tick, physics = self.tick, self.physics
        if self._leaving:
            self._detach_leaving_agents()
        if self._recording.failure:
            self._warn_of_stopped_recording()
        if self._swinging or not self._protection.is_calm():
            self._swinging = False
            for dgu, cause in self._protection.causes():
                self.operations.trip(dgu, cause, tick)
        self.operations.run(tick)
        if physics.network is not self._network:
            physics.commit()
            self._follow_network()

        flags, u, source, v = [], [], [], []
        for dgu, channel, _, link in self._ends:
            flags.append(
                (not link and channel.select_usual(tick)) or self._select(dgu, channel, link)
            )
            u.append(channel.u)
            source.append(channel.source)
            v.append(channel.v)
        self.commands, signals = u, self.signals.values
        self.expected += len(flags)
        self.certification.observe(flags)
        row = self._recording.row(tick, physics.shape, self.signals.settle())
        state = *physics.values, *physics.sensors.V_integral
        row_filler(len(row))(row, 0, wall, *state, *u, *source, *v, *flags, *signals)
        if signals:
            self.peers.forget()
            self.peers.deliver(tick)
        if self.pace.clock == "realtime":
            self.overruns += wall * self.pace.speed > (tick + 1) * self.experiment.period

        if tick == self.experiment.ticks or self.stopping:
            self.finished = True
        else:
            physics.step(u)
            self.journal.tick = self.tick = tick + 1

    def stop(self) -> None:
        self.stopping = True

    @property
    def time(self) -> float:
        return plant_time(self.tick, self.experiment.period)

    @property
    def late_fraction(self) -> float:
        return self.late / max(1, self.expected)

    def message_counts(self) -> MessageCounts:
        members, dropped = self.roster.members, self.traffic.dropped + self.peers.dropped
        for channel in self.roster.channels.values():
            dropped.update(channel.counts)
        undeclared = self.traffic.between_agents(self.roster.subscriptions)
        return MessageCounts(
            agent_to_agent_messages=self.peers.messages + undeclared,
            peer_messages=self.peers.messages,
            unattributed_messages=self.traffic.unattributed,
            dropped=dict(dropped),
            dropped_by_agents={
                dgu: member.join.dropped for dgu, member in members.items() if member.join.dropped
            },
        )

    def begin(self) -> None:
        if self.pace.clock == "realtime":
            self.certification.certified_powers()  # now, so that no tick has to wait for them
        self.journal.add(Began("the run begins", plant=self.incarnation))

    def note_traffic(self) -> None:
        counts = vars(self.message_counts())
        self.journal.add(TrafficCounted(**counts, published=self.traffic.table()))

    def finish(self, failure: str = "") -> None:
        """Close the journal. The run is complete if it reached its end, or had none."""
        self.operations.abandon()
        self._recording.flush()  # the last entry vouches for every row before it
        self.note_traffic()
        ticks = self.experiment.ticks
        complete = self.finished and not failure and ticks in (None, self.tick)
        stopped = "it was stopped" + ("" if ticks is None else " before its end")
        reason = failure or ("it reached its end" if ticks == self.tick else stopped)
        self.journal.add(Ended(f"the run has ended: {reason}", complete=complete, reason=reason))

    def _refuse_if_rewritten(self, topic: str, message: m.Message) -> None:
        """An agent whose topics the broker rewrites is led as far as a join, to be told why not."""
        dgu = message.sender.removeprefix(m.AGENT)
        if not dots_rewritten(self.topics.up(dgu), topic):
            return
        reason = no_dots("id", dgu)
        self.journal.once(Refused(f"refused an agent of DGU {dgu}: {reason}", dgu=dgu))
        if isinstance(message, m.Join):
            verdict = m.Verdict(m.PLANT, self.incarnation, message.agent, "refused", False, reason)
            self.outbox.append((self.topics.down(dgu), verdict))
        elif isinstance(message, m.Hello):
            self.outbox.append((self.topics.down(dgu), self.sigma(message.echo)))

    def _on_command(self, dgu: str, command: m.Command, now: float) -> str:
        member = self.roster.members.get(dgu)
        if not member or command.agent != member.join.agent or command.plant != self.incarnation:
            return "other_incarnation"
        if not member.attached:
            return "not_attached"
        fault = self.roster.channels[dgu].offer(command, self.measured)
        if not fault:
            member.heard = now
        return fault

    def _on_notice(self, dgu: str, message: m.Message, now: float) -> str:
        network = self.physics.network
        if isinstance(message, m.Hello):
            link = network.dgu(dgu).link if dgu in network.dgu_index else None
            delay = link.longest_delay if link else 0.0
            self.outbox.append((self.topics.down(dgu), self.sigma(message.echo, delay)))
        elif isinstance(message, m.Join):
            if message.plant != self.incarnation:
                self.outbox.append((self.topics.down(dgu), self.sigma()))
                return ""
            self._on_join(dgu, message, now)
        elif isinstance(message, m.Leave):
            self._on_leave(dgu, message)
        else:
            return "unexpected"
        return ""

    def _on_join(self, dgu: str, join: m.Join, now: float) -> None:
        decision = self.roster.on_join(dgu, join, self.physics.network, self.measured + 1, now)
        if decision:
            outcome, reason = decision
            certified = outcome == "accepted" and not reason
            verdict = m.Verdict(m.PLANT, self.incarnation, join.agent, outcome, certified, reason)
            self.outbox.append((self.topics.down(dgu), verdict))

    def _on_leave(self, dgu: str, leave: m.Leave) -> None:
        member = self.roster.attached(dgu)
        if member is None or member.join.agent != leave.agent:
            return
        if leave.tick is None and leave.connection < member.join.connection:
            return  # a cluster may send the will of a connection that has long been replaced
        if leave.tick is not None and self.tick <= leave.tick <= self.measured:
            member.leaving = leave.tick + 1, leave.reason  # its earlier commands still count
            self._leaving.add(dgu)
        elif leave.tick is not None or self.pace.clock == "realtime":
            # Lockstep sits out a will, as the agent may only be reconnecting.
            self.roster.detach(dgu, leave.reason, planned=leave.tick is not None)

    def _warn_of_stopped_recording(self) -> None:
        text = f"the recording has stopped ({self._recording.failure}); the grid carries on"
        self.journal.once(Warned(text, topic="recording"))

    def _detach_leaving_agents(self) -> None:
        for dgu in sorted(self._leaving):
            leaving = self.roster.members[dgu].leaving
            if leaving is None or leaving[0] <= self.tick:
                self._leaving.remove(dgu)
                if leaving:
                    self.roster.detach(dgu, leaving[1], planned=True)

    def _admit_newcomers(self) -> None:
        for dgu, (join, heard) in list(self.roster.newcomers.items()):
            if dgu in self.roster.channels:
                del self.roster.newcomers[dgu]
                self._on_join(dgu, join, heard)

    def _follow_network(self) -> None:
        network, channels = self.physics.network, self.roster.channels
        before, self._network = self._network, network
        self.peers.follow(network)
        if before is None or network.dgus is not before.dgus:
            topics = [end.topic for end in self._ends]
            for dgu in network.dgus[len(topics) :]:
                topics.append(self.topics.down(dgu.id))
                self._owners |= dict.fromkeys((topics[-1], self.topics.up(dgu.id)), dgu.id)
            each = zip(network.dgus, topics, strict=True)
            self._ends = [_End(dgu.id, channels[dgu.id], topic, dgu.link) for dgu, topic in each]
        if before is None or network.shape != before.shape:
            self._protection.follow_network()
            self._admit_newcomers()

    def _select(self, dgu: str, channel: Channel, link: Impairment | None) -> int:
        """Settle a command that is out of the ordinary, and take what came with it."""
        flags = channel.select(self.tick, link)
        self.expected -= not flags & EXPECTED
        self._swinging |= channel.swings > 1
        if channel.signals or dgu in self._signalling:
            self._signalling.add(dgu)
            self.signals.put(OWN, dgu, channel.signals or {})
        while channel.posted:
            self.peers.post(dgu, channel.posted.pop(0), self.tick)
        if channel.gaps:
            self.journal.add(Gap(dgu=dgu, missed=channel.gaps))
            channel.gaps = []
        if flags & LATE:
            self.late += 1
            quiet = self.tick >= self._hold_noted.get(dgu, 0)
            if channel.holding and not channel.announced_held and quiet:
                self._hold_noted[dgu] = self.tick + round(1 / self.experiment.period)
                text = f"DGU {dgu} has no command within its age limit; the last one is held"
                self.journal.add(Held(text, dgu=dgu))
        return flags
