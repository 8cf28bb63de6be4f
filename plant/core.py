"""The plant as a state machine: messages in, messages out, and no I/O of its own.

Its host calls `measure` and then `step` once a tick, and `receive` at any time between the two.
A measurement depends on nothing that `step` decides at the same tick. So lockstep can keep two
ticks in flight, and every clock gives the same numbers when every command is on time.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from pnpgrid.bus import messages as m
from pnpgrid.bus.hot_path import from_fields
from pnpgrid.bus.topics import Topics

from .backend import Backend, Readings, Sampled
from .certification import Certification, Workers
from .channel import Channel
from .grid.bridge import LIMITED
from .grid.certificate import Examiner
from .grid.condition import Model
from .grid.experiment import Experiment, plant_time
from .grid.network import Network
from .grid.state import Array, Shape
from .grid.timing import Path
from .live_grid import LiveGrid
from .operations import Operations
from .peers import Peers
from .protection import Protection
from .reception import Reception
from .recording.journal import (
    HEARD_AGAIN,
    SILENT,
    Began,
    Ended,
    Entry,
    Gap,
    Held,
    Journal,
    MessageCounts,
    TrafficCounted,
    Warned,
)
from .recording.trace import (
    ENERGY,
    EXPECTED,
    LATE,
    LIMITED_TIME,
    METER,
    MODE,
    OWN,
    SATURATED,
    SENSED,
    SOC,
    Signal,
    row_filler,
)
from .roster import Roster
from .signals import Signals

CLOCKS = ("realtime", "lockstep", "offline")


class Pace(NamedTuple):
    """How plant time passes."""

    clock: str = "realtime"  # one of CLOCKS
    speed: float = 1.0  # seconds of plant time in a second of wall time, on the real-time clock


@dataclass(frozen=True, slots=True)
class _Loop:
    """The plant's end of one DGU's control loop."""

    dgu: str
    channel: Channel
    topic: str  # of its measurements
    link: Path | None  # of its commands


class Recording(Protocol):
    """Where the plant puts its trace: a run folder, or memory."""

    failure: str  # why the recording has stopped, or ""

    def row(self, tick: int, shape: Shape, signals: tuple[Signal, ...]) -> Array:
        """Return the empty row of a tick, which the plant fills in at once."""

    def entry(self, entry: Entry) -> None:
        """Take an entry of the journal."""

    def flush(self) -> None:
        """Store all rows so far ahead of the next entry."""


class Plant:
    """The grid's side of every control loop: it measures, takes commands, steps and records.

    `backend` plays the electrical grid. `examine` says which tests an agent's gains pass, and
    `model` whether an uncertified island is stable. `supervised` means that the host can start
    agents. `workers` take the certification off the tick.
    """

    def __init__(
        self,
        experiment: Experiment,
        pace: Pace,
        backend: Backend,
        recording: Recording,
        examine: Examiner,
        model: Model,
        *,
        supervised: bool = False,
        workers: Workers | None = None,
    ) -> None:
        self.experiment = experiment
        self.pace = pace
        self.supervised = supervised
        self.incarnation = m.new_incarnation()
        self.topics = Topics(experiment.name)
        self.sigma = m.Sigma(  # what the plant announces to all agents
            sender=m.PLANT,
            plant=self.incarnation,
            sigma=experiment.sigma,
            period=experiment.period,
            clock=pace.clock,
            speed=pace.speed,
            law_revision=m.LAW_REVISION,
        )
        self.journal = journal = Journal(experiment.period, recording.entry)
        self.grid = grid = LiveGrid(experiment.start.network, backend)
        self.roster = roster = Roster(experiment, journal, examine)
        self.certification = Certification(grid, roster, journal, experiment.period, model, workers)
        self.operations = Operations(
            experiment,
            grid,
            roster,
            journal,
            supervised=supervised,
            speed=pace.speed if pace.clock == "realtime" else 0.0,
        )
        self.signals = Signals(journal)
        self.peers = Peers(experiment, self.signals, journal)
        self._protection = Protection(grid, roster, journal, experiment.period)
        self._reception = Reception(self.sigma, self.topics, grid, roster, journal)
        self.receive = self._reception.receive
        self.outbox = self._reception.outbox  # the host sends these messages, and clears the list
        self.traffic = self._reception.traffic

        self.tick = 0  # the next one to be stepped
        self.commands: list[float] = []  # V; applied in the last step
        self.readings: Readings  # of the last measurement
        self.is_silent = False  # an outside plant has stopped sending
        self.finished = False
        self.stopping = False  # the next tick is the last
        self.expected = 0  # commands that were due so far
        self.late = 0  # those of them that did not come in time
        self.overruns = 0  # ticks that began a period or more behind the wall clock
        self._recording = recording
        self._backend = backend
        self._network: Network | None = None  # the one that `_loops` belongs to
        self._loops: list[_Loop] = []
        self._swinging = False  # some command has run into saturation again
        self._next_hold_note: dict[str, int] = {}  # the tick from which a DGU's hold is noted again
        self._dgus_with_signals: set[str] = set()
        self._follow_network()

    @property
    def measured(self) -> int:
        """The last tick whose measurements have been taken, or -1 before the run begins."""
        return self._reception.measured

    @property
    def time(self) -> float:
        """The plant time of the next tick to be stepped, in seconds."""
        return plant_time(self.tick, self.experiment.period)

    @property
    def late_fraction(self) -> float:
        """The share of all commands so far that did not come in time."""
        return self.late / max(1, self.expected)

    def begin(self) -> None:
        """Note the start of the run. Call it once the first agents have joined."""
        if self.pace.clock == "realtime":
            self.certification.begin()
        self.journal.add(Began("the run begins", plant=self.incarnation))
        self._note_backend_warnings()

    def measure(self) -> list[tuple[str, m.Measurement]]:
        """Read the sensors. Return a topic and a measurement for each DGU that has an agent."""
        self._reception.measured = tick = self.tick
        vrefs, plant = self.roster.vrefs, self.incarnation
        self.readings = readings = self.grid.sense()
        if (sampled := self.grid.sampled) and not self._is_usable(sampled):
            return []
        for j in readings.biased:
            self.signals.put(SENSED, self._loops[j].dgu, {"V": readings.V[j], "I": readings.I[j]})
        V, I, V_integral, I_load, I_integral, _ = readings
        posts, with_peers, meters = [], self.peers.inboxes, self.grid.meters
        for j, loop in enumerate(self._loops):
            dgu, channel = loop.dgu, loop.channel
            channel.announced_held = held = channel.holding
            if channel.first is None:
                continue
            # Hot path: the fields in their order. The last seven are optional.
            measurement = from_fields(m.Measurement, (
                m.PLANT, plant, channel.agent, tick, V[j], I[j], V_integral[j], I_load[j],
                channel.u, held, vrefs.get(dgu), I_integral[j],
                None, None, None, None, None, None, None,
            ))  # fmt: skip
            if j in meters:
                meter = meters[j]
                measurement = measurement._replace(
                    cut_integral=meter.cut_integral, V_source=meter.V_source, soc=meter.soc
                )
            if dgu in with_peers:
                measurement = self.peers.add_messages(self.grid.network.dgus[j], measurement)
            posts.append((loop.topic, measurement))
        return posts

    def missing_commands(self) -> list[str]:
        """Return the DGUs whose command for the coming step has not arrived."""
        return [
            dgu
            for dgu, channel in self.roster.channels.items()
            if channel.first is not None
            and channel.newest < self.tick - 1
            and dgu not in self._reception.leaving
        ]

    def step(self, wall: float) -> None:
        """Act on this tick's events, choose its commands, step the grid, and record the tick.

        `wall` is the wall time since the first tick, in seconds.
        """
        tick, grid = self.tick, self.grid
        self._carry_out_events()
        flags, u, source, v = [], [], [], []
        for loop in self._loops:
            channel = loop.channel
            usual_flags = 0 if loop.link else channel.select_usual(tick)
            flags.append(usual_flags or self._select_unusual(loop.dgu, channel, loop.link))
            u.append(channel.u)
            source.append(channel.source)
            v.append(channel.v)
        self.expected += len(flags)

        self.finished = tick == self.experiment.ticks or self.stopping
        step = None if self.finished else grid.step(u)
        if step is not None:
            u = step.applied
        if modes := grid.modes if step is None else step.modes:  # the last row repeats them
            self._add_modes(flags, modes)
        if step is not None:
            self.certification.observe(flags, u, step.lowest)
        self.commands = u
        if grid.meters:
            self._record_meters()

        signals = self.signals.values
        row = self._recording.row(tick, grid.shape, self.signals.settle())
        fill = row_filler(len(row))
        fill(row, 0, wall, *grid.values, *grid.V_integral, *u, *source, *v, *flags, *signals)
        if signals:
            self.peers.end_tick(tick)
        realtime = self.pace.clock == "realtime"
        if realtime and wall * self.pace.speed > (tick + 1) * self.experiment.period:
            self.overruns += 1
        if step is not None:
            grid.advance(step)
            self.journal.tick = self.tick = tick + 1

    def stop(self) -> None:
        """Make the next tick the last."""
        self.stopping = True

    def message_counts(self) -> MessageCounts:
        """Return how many messages have passed between agents, and how many were dropped."""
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

    def note_traffic(self) -> None:
        """Put the counts of messages so far into the journal."""
        counts = vars(self.message_counts())
        self.journal.add(TrafficCounted(**counts, published=self.traffic.table()))

    def finish(self, failure: str = "") -> None:
        """Close the journal. The run is complete if it reached its end, or had no duration."""
        self._backend.close()  # first, as it makes an outside plant safe
        self._note_backend_warnings()
        self.operations.abandon()
        self._recording.flush()  # the last entry vouches for every row before it
        self.note_traffic()
        ticks = self.experiment.ticks
        complete = self.finished and not failure and ticks in (None, self.tick)
        if failure:
            reason = failure
        elif ticks == self.tick:
            reason = "it reached its end"
        else:
            reason = "it was stopped" if ticks is None else "it was stopped before its end"
        self.journal.add(Ended(f"the run has ended: {reason}", complete=complete, reason=reason))

    def _note_backend_warnings(self) -> None:
        while self._backend.warnings:
            self.journal.add(Warned(self._backend.warnings.pop(0)))

    def _is_usable(self, sampled: Sampled) -> bool:
        """Follow a backend that keeps its own time. Return whether the agents get its readings."""
        self._note_backend_warnings()
        if self.is_silent != bool(sampled.forced):
            self.is_silent = bool(sampled.forced)
            if self.is_silent:
                text = "the outside plant is silent, so it is sent the safe values"
                self.journal.add(Warned(text, topic=SILENT))
            else:
                self.journal.add(Warned("the outside plant sends again", topic=HEARD_AGAIN))
        for loop, u in zip(self._loops, sampled.forced or (), strict=False):
            loop.channel.force(u, self.tick)
        return sampled.is_fresh

    def _carry_out_events(self) -> None:
        """Do all that changes the grid on this tick: departures, trips, and events that are due."""
        if self._reception.leaving:
            self._reception.detach_leaving_agents()
        if failure := self._recording.failure:
            text = f"the recording has stopped ({failure}); the grid carries on"
            self.journal.once(Warned(text, topic="recording"))
        if self._swinging or not self._protection.is_within_limits():
            self._swinging = False
            for dgu, cause in self._protection.trips():
                self.operations.trip(dgu, cause, self.tick)
        self.operations.run(self.tick)
        if self.grid.events:
            self.grid.commit()
            self._follow_network()

    def _add_modes(self, flags: list[int], modes: Mapping[int, int]) -> None:
        """Flag the converters that met a limit. One that has never had a command is left out."""
        for j, mode in modes.items():
            if self._loops[j].channel.started:
                flags[j] |= MODE * mode
                if mode & LIMITED:  # its command then has no effect, wherever it is
                    flags[j] &= ~SATURATED

    def _record_meters(self) -> None:
        for j, meter in self.grid.meters.items():
            values = {ENERGY: meter.energy, LIMITED_TIME: meter.limited_time}
            if meter.soc is not None:
                values[SOC] = meter.soc
            self.signals.put(METER, self._loops[j].dgu, values)

    def _follow_network(self) -> None:
        """Bring all that depends on the network up to date."""
        network, channels = self.grid.network, self.roster.channels
        before, self._network = self._network, network
        self.peers.follow(network)
        if before is None or network.dgus is not before.dgus:
            topics = [loop.topic for loop in self._loops]
            topics += [self.topics.down(dgu.id) for dgu in network.dgus[len(topics) :]]
            self._loops = [
                _Loop(dgu.id, channels[dgu.id], topic, self.experiment.path(dgu.link, dgu.id))
                for dgu, topic in zip(network.dgus, topics, strict=True)
            ]
        if before is None or network.shape != before.shape:
            self._protection.follow_network()
            self._reception.follow_new_dgus()

    def _select_unusual(self, dgu: str, channel: Channel, link: Path | None) -> int:
        """Choose a command that is late, held or saturated, or carries more. Return its flags."""
        if not channel.started and channel.first is not None and not channel.holding:
            # A command of 0 V is no saturation in a black start, unless the voltage is too high.
            network = self.grid.network
            channel.started = self.grid.values[network.node_index[dgu]] > network.dgu(dgu).vref
        flags = channel.select(self.tick, link)
        if not flags & EXPECTED:
            self.expected -= 1  # `step` counts one for each DGU
        if channel.swings > 1:
            self._swinging = True
        if channel.signals or dgu in self._dgus_with_signals:
            self._dgus_with_signals.add(dgu)
            self.signals.put(OWN, dgu, channel.signals or {})
        while channel.posted:
            self.peers.post(dgu, channel.posted.pop(0), self.tick)
        if channel.gaps:
            self.journal.add(Gap(dgu=dgu, missed=channel.gaps))
            channel.gaps = []
        if flags & LATE:
            self.late += 1
            if channel.holding and not channel.announced_held:
                self._note_hold(dgu)
        return flags

    def _note_hold(self, dgu: str) -> None:
        """Note that a DGU's command is held, at most once a second."""
        if self.tick >= self._next_hold_note.get(dgu, 0):
            self._next_hold_note[dgu] = self.tick + round(1 / self.experiment.period)
            text = f"DGU {dgu} has no command within its age limit; the last one is held"
            self.journal.add(Held(text, dgu=dgu))
