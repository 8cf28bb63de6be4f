"""The plant's process: its core, a connection to the broker, and the clock that paces it."""

import gc
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from operator import itemgetter

from pnpgrid.bus import messages as m
from pnpgrid.bus.address import Address
from pnpgrid.bus.codec import DropError, encode
from pnpgrid.bus.connection import Connection
from pnpgrid.bus.errors import RunError, one_line
from pnpgrid.bus.layouts import Layouts
from pnpgrid.bus.topics import dot_advice, dots_rewritten

from .core import Plant
from .grid.wording import list_ids
from .recording.journal import BrokerChanged, Left, Waiting, Warned
from .recording.writer import TraceWriter
from .requests import Requests
from .telemetry import Telemeter, progress
from .telemetry_sender import SHORT, TelemetrySender
from .traffic import UNKNOWN

# Wall times, in seconds:
TELEMETRY_EVERY = 0.05
CHORES_EVERY = 0.5
TRAFFIC_EVERY = 10.0
LONGEST_SLEEP = 0.004
LISTEN_FIRST = 0.3  # for another plant of the same grid
SETTLE = 0.25  # before the first tick, for the last agents and a launcher to finish starting
STRAGGLERS = 3.0  # the wait for unplugged DGUs' agents, once the others are ready
LOCKSTEP_PATIENCE = 10.0  # for a command
START_PATIENCE = 60.0  # for an agent that is being started
# Shares of a period:
CHORES_SHARE = 0.1  # after which the other chores wait for the next tick
ALERT = 0.25  # the last part of each period, in which the plant wakes for every message


class PlantProcess:
    """Runs a plant in real time or in lockstep, and carries its messages over MQTT."""

    def __init__(self, plant: Plant, writer: TraceWriter, address: Address) -> None:
        self._plant = plant
        self._interval = plant.experiment.period / plant.pace.speed
        self._url = address.url
        self._writer = writer
        self._requests = Requests(plant, self._report)
        self._telemeter = Telemeter(plant)
        # Only an echo shows that a broker rewrites the dots of a grid's name.
        self._connection = Connection(
            address,
            [plant.topics.everything],
            notify=self._on_connection,
            suppress_echoes="." not in plant.experiment.name,
        )
        self._telemetry_sender = TelemetrySender(
            address, plant.incarnation, self._connection, self._warn
        )
        self._in_flight: deque[Sequence[m.Post]] = deque(maxlen=2)
        self._layouts = Layouts()
        self._rival = False  # another plant of this grid has answered
        self._announcing = False  # the grid is known to have no other plant
        self._was_connected = False
        self._telemetry_due = self._chores_due = self._traffic_due = 0.0
        self._stray_counts: tuple[int, int] | None = None  # as last noted in the journal
        self._pending_chores: deque[Callable[[float], None]] = deque()

    def run(self, broker_patience: float, agent_patience: float) -> None:
        """Run to the end, or until the plant is stopped. Raises RunError if it cannot begin."""
        plant = self._plant
        sys.setswitchinterval(0.0002)  # the longest that another thread may keep a tick waiting
        failure = ""
        try:
            self._connect(broker_patience)
            self._wait_for_agents(agent_patience)
            self._prepare_layouts()
            gc.collect()
            gc.freeze()  # collections would walk every imported module, in the middle of a tick
            if plant.pace.clock == "realtime":
                self._wait(lambda: True, SETTLE)
            plant.begin()
            if plant.pace.clock == "realtime":
                self._run_in_real_time()
            else:
                self._run_in_lockstep()
        except Exception as error:
            failure = str(error) if isinstance(error, RunError) else one_line(error)
            raise
        finally:
            plant.finish(failure)
            self._send([])
            self._telemetry_sender.close()
            self._connection.close()

    def _connect(self, patience: float) -> None:
        """Reach the broker, and make sure that this grid has no other plant."""
        plant, deadline = self._plant, time.monotonic() + patience
        while not (self._connection.connected or plant.stopping):
            self._connection.poll(0.1)
            if self._connection.last_error and time.monotonic() > deadline:
                raise RunError(self._connection.last_error)
        question = m.Request(m.OPERATOR, plant.incarnation, "anyone", "status", {})
        self._connection.send([(plant.topics.request, encode(question))])
        self._wait(lambda: not self._rival, LISTEN_FIRST)
        if self._rival:
            raise RunError(
                f'grid "{plant.experiment.name}" already has a plant at {self._url}; '
                "stop it, or give this one another name with --grid"
            )
        self._announcing, self._chores_due = True, 0.0

    def _wait_for_agents(self, patience: float) -> None:
        """Wait for the first agents: all of them, or in real time at least the plugged DGUs'."""
        plant = self._plant
        dgus, attached = plant.grid.network.dgus, plant.roster.attached
        everyone = [dgu.id for dgu in dgus]
        needed = everyone
        if plant.pace.clock == "realtime" and not plant.supervised:
            needed = [dgu.id for dgu in dgus if dgu.plugged] or everyone

        def absent(names: list[str] = needed) -> list[str]:
            return [dgu for dgu in names if not attached(dgu)]

        def complaint() -> str:
            return (
                f"no agent has appeared for DGU {list_ids(absent())}; start it with `pnpgrid agent "
                f"--broker {self._url} --grid {plant.experiment.name} --id ...`"
            )

        deadline = time.monotonic() + patience
        if self._wait(absent, min(patience, 3.0)) and not plant.supervised:
            plant.journal.add(Waiting(complaint()))
        if self._wait(absent, deadline - time.monotonic()) and not plant.stopping:
            raise RunError(f"after {patience:g} s, {complaint()}")
        self._wait(lambda: absent(everyone), STRAGGLERS)
        if plant.stopping:
            raise RunError("it was stopped before it began")

    def _prepare_layouts(self) -> None:
        """Work out how each DGU's messages are packed, so that the first tick need not."""
        topics = self._plant.topics
        for dgu, member in self._plant.roster.members.items():
            self._layouts.prepare(member.join, topics.up(dgu), topics.down(dgu))

    def _run_in_real_time(self) -> None:
        """Step at each period's deadline, whether or not the commands have come."""
        plant, clock = self._plant, time.monotonic
        interval, start = self._interval, clock()
        while not plant.finished:
            deadline = start + plant.tick * interval
            while (left := deadline - clock()) > 0 and not plant.stopping:
                # Nothing is urgent early in a period, and waking for each message is costly.
                if left > ALERT * interval:
                    time.sleep(min(left - ALERT * interval, LONGEST_SLEEP))
                    self._listen(0.0)
                else:
                    self._listen(min(left, LONGEST_SLEEP))
                if left > TELEMETRY_EVERY:
                    self._chores(clock())
            self._listen(0.0)
            wall = clock() - start
            self._send(plant.measure())
            self._step(wall)

    def _run_in_lockstep(self) -> None:
        """Step as soon as every command has come."""
        plant, start = self._plant, time.monotonic()
        roster = plant.roster
        while not plant.finished:
            if roster.awaited and self._wait(lambda: roster.awaited, START_PATIENCE):
                text = f"the agent of DGU {list_ids(sorted(roster.awaited))} has not started"
                plant.journal.add(Left(text, planned=False))
                roster.awaited.clear()
            self._in_flight.append(plant.measure())
            if plant.tick % 2:  # two ticks at a time, so that each agent wakes half as often
                self._send(sorted(chain(*self._in_flight), key=itemgetter(0)))
            if self._wait(plant.missing_commands, LOCKSTEP_PATIENCE) and not plant.stopping:
                for dgu in plant.missing_commands():
                    reason = f"no command for tick {plant.tick - 1} in {LOCKSTEP_PATIENCE:g} s"
                    roster.detach(dgu, reason, planned=False)
            self._step(time.monotonic() - start if plant.tick else 0.0)

    def _step(self, wall: float) -> None:
        self._plant.step(wall)
        self._telemeter.watch()
        self._chores(time.monotonic())

    def _wait(self, unmet: Callable[[], object], patience: float) -> bool:
        """Listen while `unmet()` is true. Return True if time runs out or the run is stopped."""
        now = time.monotonic()
        deadline, ask_again = now + patience, now + CHORES_EVERY
        while unmet():
            if now > deadline or self._plant.stopping:
                return True
            self._listen(0.02)
            now = time.monotonic()
            self._chores(now)
            if now > ask_again:  # a measurement or its answer may have gone down with the broker
                ask_again = now + CHORES_EVERY
                missing = set(self._plant.missing_commands())
                owner = self._plant.topics.owner
                sent = chain(*self._in_flight)
                self._send((topic, message) for topic, message in sent if owner(topic) in missing)
        return False

    def _listen(self, timeout: float) -> None:
        plant = self._plant
        packets = self._connection.poll(timeout)
        now = time.monotonic()
        for topic, payload in packets:
            if plant.traffic.is_echo(topic, payload):
                if len(payload) > SHORT:
                    self._telemetry_sender.hear_echo(len(payload))
                continue
            try:
                self._dispatch(topic, self._layouts.decode(topic, payload), now)
            except DropError as fault:
                plant.traffic.see(UNKNOWN, topic)
                plant.traffic.dropped[str(fault)] += 1
                self._rival |= topic == plant.topics.reply(plant.incarnation)  # a long status
        if plant.outbox:
            self._send([])
        if self._requests.statuses:
            self._requests.send_finished()

    def _dispatch(self, topic: str, message: m.Message, now: float) -> None:
        plant = self._plant
        if not self._announcing and dots_rewritten(plant.topics.request, topic):
            raise RunError(dot_advice("grid's name", plant.experiment.name))
        if isinstance(message, m.Request) and topic == plant.topics.request:
            if message.client != plant.incarnation:
                plant.traffic.see(message.sender, topic)
                if self._announcing:
                    self._requests.receive(message)
        elif message.sender == m.PLANT:
            plant.traffic.see(UNKNOWN, topic)
            plant.traffic.dropped["wrong_sender"] += 1
            self._rival |= topic == plant.topics.reply(plant.incarnation)
        elif self._announcing:
            plant.receive(topic, message, now)

    def _send(self, posts: Iterable[m.Post]) -> None:
        plant, pack = self._plant, self._layouts.encode
        packets = [(topic, pack(topic, message)) for topic, message in (*plant.outbox, *posts)]
        plant.outbox.clear()
        if self._connection.echoes:
            plant.traffic.expect_echoes(packets if self._connection.send(packets) else ())
        elif self._connection.send(packets):
            for topic, _ in packets:
                plant.traffic.see(m.PLANT, topic)
        if self._connection.overflow:
            plant.traffic.dropped["link_overflow"] = self._connection.overflow

    def _report(self, topic: str, message: m.Message) -> None:
        """Send what only watchers need, and what may be long."""
        payloads = self._telemetry_sender.send(topic, encode(message), time.monotonic())
        self._plant.traffic.expect_echoes((topic, payload) for payload in payloads)

    def _warn(self, text: str) -> None:
        self._plant.journal.once(Warned(text, topic="broker"))

    def _chores(self, now: float) -> None:
        """Do some of the periodic tasks that are due. All of them would not fit a short period."""
        pending = self._pending_chores
        if now >= self._telemetry_due and self._announcing and not pending:
            self._telemetry_due = now + TELEMETRY_EVERY
            pending += self._telemetry_sender.tend, self._send_telemetry, self._writer.flush_if_due
            if now >= self._chores_due:
                self._chores_due = now + CHORES_EVERY
                pending += self._announce, self._show_progress, self._review
        while pending:
            pending.popleft()(now)
            if time.monotonic() > now + CHORES_SHARE * self._interval:
                break

    def _send_telemetry(self, _now: float) -> None:
        self._report(self._plant.topics.telemetry, self._telemeter.telemetry())

    def _announce(self, _now: float) -> None:
        self._send([(self._plant.topics.sigma, self._plant.sigma)])

    def _show_progress(self, _now: float) -> None:
        if self._plant.measured >= 0:
            self._writer.entry(progress(self._plant))

    def _review(self, now: float) -> None:
        """Detach silent agents, and note the traffic if that is due or a stray message came."""
        plant = self._plant
        if plant.measured < 0:
            # Agents that start together may starve each other of the processor for a while.
            plant.roster.drop_silent(now, LOCKSTEP_PATIENCE)
        elif plant.pace.clock == "realtime":
            plant.roster.drop_silent(now)
        counts = plant.message_counts()
        stray_counts = (
            counts.agent_to_agent_messages - counts.peer_messages,
            counts.unattributed_messages,
        )
        if now >= self._traffic_due or stray_counts != self._stray_counts:
            self._traffic_due, self._stray_counts = now + TRAFFIC_EVERY, stray_counts
            plant.note_traffic()

    def _on_connection(self, connected: bool, text: str) -> None:
        if self._was_connected or not connected:
            self._plant.journal.add(BrokerChanged(text, connected=connected))
        self._was_connected = True
        self._telemetry_sender.forget()
        self._chores_due = 0.0
