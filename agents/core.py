"""The agent as a state machine without I/O: a message goes in, and messages come out."""

import os
import traceback
from collections import Counter, deque
from collections.abc import Callable
from math import inf
from typing import Any

from pnpgrid.bus import messages as m
from pnpgrid.bus.errors import RunError, one_line
from pnpgrid.bus.hot_path import from_fields
from pnpgrid.bus.topics import Topics

from . import probe
from .caller import Caller
from .config import METHODS, AgentConfig, Gains, default_max_age
from .control import Output, PaperControl, UserControl, nameplate
from .custom import OWN_WARNING, UserClass, WrongResultError
from .design import design_agent
from .examination import Examination
from .sample import Sample, heard_from, sent_to
from .sequence import TickSequence

REPEAT = 0.25  # s between requests that have had no answer
HEARTBEAT = 1.0  # s between the Joins of a controlling agent
PLANT_SILENCE = 1.0  # s for which its plant must be silent before an agent joins another plant
HELD_ALARM = 2.0  # s for which the plant must hold without a break before the user is warned
_MIN_PERIOD = 1e-6  # s; a Sigma with a shorter period is malformed


Note = Callable[[str, str, dict[str, Any]], None]  # logs a kind of note, a sentence and details


class Agent:
    """The controller of one DGU, with its side of the protocol (docs/protocol.md).

    An agent knows only its own DGU, and the few constants in the plant's `Sigma`. It designs its
    gains once, joins the plant, and then answers each `Measurement` with a `Command`.

    Its life cycle has four values of `state`, and starts at "seeking":

        state        sends                   event                               next state
        seeking      Hello, 4 a second       a Sigma arrives; the agent designs  joining
        joining      Join, 4 a second        the plant accepts the Join          controlling
        controlling  a Command for each      its plant has been silent for 1 s,  joining
                     Measurement, and a      and another plant sends a Sigma
                     Join, 1 a second
        any          nothing more            the plant refuses, kills or trips   ended
        any          Leave                   the controller fails, or `leave`    ended
        ended        nothing                 none; `ending` says why it ended

    With `measure_age`, the agent stays "seeking" until it has timed enough round trips. When it
    joins another plant, it keeps its gains or its class, and does not design again.

    The agent does no I/O. Its owner (process.py, or the offline clock) subscribes to
    `subscriptions`, passes each message to `receive`, calls `poll` at the time `due`, and publishes
    what both return on the topic `up`.

    Every argument `now` is the local monotonic clock, in seconds. That clock only paces repeats and
    warnings. The control law uses the plant's time alone.
    """

    def __init__(
        self, config: AgentConfig, topics: Topics, note: Note, *, caller: Caller | None = None
    ) -> None:
        """Load the user's class, if there is one. Raises BadInputError if that fails.

        A `caller` takes the place of that class.
        """
        self.config = config
        self.incarnation = m.new_incarnation()
        self.sender = m.AGENT + config.id
        self.up = topics.up(config.id)
        self.down = topics.down(config.id)
        self.subscriptions = [topics.sigma, self.down]
        self.state = "seeking"
        self.ending = ""  # why the agent ended
        self.dropped: Counter[str] = Counter()  # the messages thrown away, by cause
        self.due = -inf  # the time at which `poll` next has something to send
        self.connection = 0  # the number of the connection to the broker; the owner sets it
        self.join: m.Join  # exists once the agent has designed

        self._note = note
        self._probe = probe.Probe()
        # Each agent sends its heartbeat at a phase of its own, or all would fall into one tick.
        self._heartbeat_phase = HEARTBEAT * int(self.incarnation[:4], 16) / 2**16

        self._grid: m.Sigma | None = None  # the Sigma of the plant that the agent has chosen
        self._period = 0.0  # s: that plant's period
        self._plant_heard_at = -inf
        self._ticks = TickSequence(0)
        self._recent_commands: deque[m.Command] = deque(maxlen=2)
        self._held_since: float | None = None  # when the plant began to hold, if it is holding
        self._hold_reported = False

        self._user_class: UserClass | Caller | None = caller
        if config.own_class and not caller:
            self._user_class = UserClass(config.own_class, config.own_method, self.note)
        self._control: Callable[[Sample], Output]  # exists once the agent has designed
        self._vref = config.vref
        self._u_max = config.hardware.highest_command
        self._needs_I_integral = bool(config.droop or config.own_class)

    def poll(self, now: float) -> list[m.Message]:
        """Return the Hello or Join that is due by the clock, if any, and set `due` anew."""
        if now < self.due or self.state == "ended":
            return []
        if self.state == "seeking":
            self.due = now + (probe.SPACING if self._probe.round_trips else REPEAT)
            return [m.Hello(self.sender, echo=self._probe.new_echo(now))]
        if self.state == "controlling":
            self.due = now + HEARTBEAT - (now - self._heartbeat_phase) % HEARTBEAT
        else:
            self.due = now + REPEAT
        return [self.join._replace(dropped=self.dropped.total(), connection=self.connection)]

    def receive(self, message: m.Message, now: float) -> list[m.Message]:
        """Handle one message, and return the messages to publish in answer.

        The Sigma that starts the design raises RunError if the design fails, or BadInputError if
        the user's class cannot start.
        """
        if self.state == "ended":
            return []
        if message.sender != m.PLANT:
            self.dropped["not_from_plant"] += 1
        elif type(message) is m.Sigma:
            self._on_sigma(message, now)
            return self.poll(now)
        elif type(message) is not m.Measurement and type(message) is not m.Verdict:
            self.dropped["unexpected"] += 1
        elif message.agent != self.incarnation or self._grid is None:
            pass  # the message is for another agent that claims the same DGU
        elif message.plant != self._grid.plant:
            self.dropped["other_incarnation"] += 1
        elif type(message) is m.Measurement:
            answer = self.answer(message, now)
            return [answer] if answer else []
        elif type(message) is m.Verdict:
            self._on_verdict(message)
        return []

    def answer(self, measurement: m.Measurement, now: float) -> m.Command | m.Leave | None:
        """Run the controller on a measurement that is known to be for this agent, from its plant.

        Return the Command, or a Leave if the controller fails, or None if the measurement is
        dropped. This runs at every tick.
        """
        sample = self.sample(measurement, now)
        if sample is None:
            return self._repeated_command(measurement.tick)
        return self.command(measurement, sample)

    def sample(self, measurement: m.Measurement, now: float) -> Sample | None:
        """Do the first half of `answer`. Return what the controller may see, or None to drop it."""
        tick, ticks = measurement.tick, self._ticks
        self._plant_heard_at = now

        # 1. Accept the measurement, or drop it.
        follows_on = tick - 1 == ticks.last and ticks.unconfirmed is None
        if follows_on and not (measurement.held or ticks.missed):
            # The usual case: the next tick, and nothing is amiss. `_accept` would do the same.
            ticks.last = tick
            self._held_since = None
            restart = False
        else:
            restart = ticks.last is None or measurement.held
            if not self._accept(measurement, now):
                return None

        # 2. Build the sample, which is all that the controller sees.
        vref, peers = measurement.vref, measurement.peers
        sample = from_fields(Sample, (  # hot path: the fields in their order
            tick * self._period, measurement.V, measurement.I, measurement.V_integral,
            measurement.I_load, self._vref if vref is None else vref, measurement.u, restart,
        ))  # fmt: skip
        if self._needs_I_integral and measurement.I_integral is not None:
            sample.I_integral = measurement.I_integral
        if measurement.cut_integral is not None:
            sample.cut_integral = measurement.cut_integral
            sample.V_source, sample.soc = measurement.V_source, measurement.soc
        if peers is not None:
            sample.peers = heard_from(peers, measurement.peer_ages or {})
            sample.plugged = measurement.plugged
            sample.sharing = bool(measurement.sharing)
        return sample

    def command(self, measurement: m.Measurement, sample: Sample) -> m.Command | m.Leave:
        """Do the second half of `answer`, for the sample of this measurement."""
        tick = measurement.tick

        # 3. Run the controller, and limit its command to what the converter can give.
        try:
            u, v, signals = self._control(sample)
        except (Exception, SystemExit) as error:
            return self._leave_after_failure(error)._replace(tick=tick)
        if not 0.0 <= u <= self._u_max:
            u = 0.0 if u < 0.0 else self._u_max

        missed = self._ticks.missed or None
        sent = sent_to(sample.peers) if measurement.peers else None
        command = from_fields(m.Command, (  # hot path, likewise
            self.sender, measurement.plant, self.incarnation, tick, u, v, missed, signals, sent
        ))  # fmt: skip
        self._recent_commands.append(command)
        return command

    def leave(self, reason: str) -> m.Leave:
        """End the agent, and return the message that tells the plant."""
        self.state, self.ending = "ended", reason
        last = self._ticks.last
        return m.Leave(self.sender, self.incarnation, reason, tick=0 if last is None else last + 1)

    def note(self, kind: str, text: str, **details: Any) -> None:
        """Log a sentence with the plant's time, so that logs from several machines can merge."""
        if self._grid is not None:
            tick = self._ticks.last
            t = None if tick is None else tick * self._grid.period
            details.update(plant=self._grid.plant, t=t)
        self._note(kind, text, {**details, "agent": self.incarnation})

    # Seeking and joining

    def _on_sigma(self, grid: m.Sigma, now: float) -> None:
        """Design and join at the first Sigma. Later, join a new plant if the old one is silent."""
        if not (
            grid.sigma > 0
            and grid.period >= _MIN_PERIOD
            and grid.speed > 0
            and grid.link_delay >= 0
        ):
            self.dropped["malformed"] += 1
        elif self._grid is None:
            if self.config.measure_age:
                if self._probe.record_answer(grid.echo, now):
                    self.due = min(self.due, now + probe.SPACING)
                if not self._probe.is_complete:
                    return
            self._design_and_declare(grid)
            self._start_joining(grid, now)
        elif grid.plant == self._grid.plant:
            self._plant_heard_at = now
        elif now - self._plant_heard_at > PLANT_SILENCE:
            self._start_joining(grid, now)
            self.note("new_plant", "a new plant has started; joining it with the same controller")

    def _design_and_declare(self, grid: m.Sigma) -> None:
        """Prepare the gains or the user's class, and the Join. Raises RunError or BadInputError."""
        config, user_class = self.config, self._user_class
        if config.measure_age:
            max_age = self._probe.conclude(grid, self.note)
        else:
            max_age = config.max_age or default_max_age(grid.period)

        gains, method = config.gains, "gains"
        if user_class and config.controller:
            method = f"class {user_class.name}"
        elif gains is None:
            gains, method = self._design_gains(grid, max_age), config.recipe.method
        if gains:
            tested = Examination(config.hardware, gains, max_age, config.droop, config.vref)
            if tested.reason:
                self.note("warning", f"not certified: {tested.reason}")

        self.join = config.declaration(grid.sigma, max_age, gains)._replace(
            sender=self.sender,
            agent=self.incarnation,
            method=method,
            designs=1 if method in METHODS else 0,
            pid=os.getpid(),
            subscriptions=self.subscriptions,
        )
        if user_class:
            user_class.build(nameplate(config.id, self.join, grid.period), config.options)

    def _start_law(self, grid: m.Sigma) -> None:
        """Start the newest revision of the law that this plant can record, for its replay."""
        config, user_class = self.config, self._user_class
        revision, limit = m.LAW_REVISION, config.sharing_limit
        if grid.law_revision < revision:
            if parts := " or ".join(config.hardware.parts):
                raise RunError(f"this plant is too old for {parts}; upgrade the plant")
            revision, limit = 1, m.DEFAULT_SHARING_LIMIT
            if lacking := " or ".join(config.lacking_in_first_law):
                self.note(OWN_WARNING, f"this plant is too old for {lacking}; upgrade the plant")
        self.join = self.join._replace(law_revision=revision, sharing_limit=limit)
        if user_class and config.controller:
            self._control = UserControl(user_class).step
        else:
            plate = nameplate(config.id, self.join, grid.period)
            self._control = PaperControl(plate, self.join, layer=user_class).step

    def _design_gains(self, grid: m.Sigma, max_age: float) -> Gains:
        config = self.config
        result = design_agent(config, config.sigma or grid.sigma, max_age)
        if config.recipe.link_constraints and not result.tests:
            raise RunError(f"the design failed its check: {result.reason}")
        shown = ", ".join(f"{k:.4g}" for k in result.gains)
        self.note("designed", f"designed K = ({shown})", gains=result.gains, P=result.P)
        return result.gains

    def _start_joining(self, grid: m.Sigma, now: float) -> None:
        """Choose the plant that sent `grid`, and forget the ticks of any earlier plant."""
        # σ̄ only scales P, so a plant with another σ̄ needs no new design.
        self.join = self.join._replace(plant=grid.plant, sigma=self.config.sigma or grid.sigma)
        self.state, self.due = "joining", now
        self._grid, self._period = grid, grid.period
        self._plant_heard_at = now
        self._ticks = TickSequence(max_age_ticks=max(2, round(self.join.max_age / grid.period)))
        self._recent_commands.clear()
        self._start_law(grid)

    def _on_verdict(self, verdict: m.Verdict) -> None:
        if verdict.outcome != "accepted":
            self.state, self.ending = "ended", f"{verdict.outcome}: {verdict.reason}"
        elif self.state == "joining":
            self.state = "controlling"
            status = "with certified gains" if verdict.certified else "NOT certified"
            text = f"controlling, {status}" + (f": {verdict.reason}" if verdict.reason else "")
            self.note("joined", text, subscribes=self.subscriptions, publishes=[self.up])

    # Controlling, when something is unusual

    def _accept(self, measurement: m.Measurement, now: float) -> bool:
        """Return whether the controller may use a measurement. Count the measurement if not."""
        is_first = self._ticks.last is None
        if cause := self._ticks.accept_or_explain(measurement):
            self.dropped[cause] += 1
            return False
        if measurement.held:
            self._warn_of_long_hold(now)
        else:
            self._held_since = None
        if is_first and self.config.droop and measurement.I_integral is None:
            text = "this plant is too old to measure ∫I dt, so the DGU runs without its droop"
            self.note(OWN_WARNING, text)
        return True

    def _repeated_command(self, tick: int) -> m.Command | None:
        """Return the earlier answer to a tick. A lockstep plant asks again if that was lost."""
        if self._grid and self._grid.clock == "lockstep":
            for command in self._recent_commands:
                if command.tick == tick:
                    return command
        return None

    def _warn_of_long_hold(self, now: float) -> None:
        """Warn once during each unbroken hold that lasts longer than HELD_ALARM."""
        if self._held_since is None:
            self._held_since, self._hold_reported = now, False
        elif now - self._held_since > HELD_ALARM and not self._hold_reported:
            self._hold_reported = True
            self.note(
                "warning",
                f"the plant is holding: no command arrives within {self.join.max_age * 1e3:.4g} "
                "ms. Restart with --max-age auto, or slow the plant down with --speed",
            )

    def _leave_after_failure(self, error: BaseException) -> m.Leave:
        """Log the exception that the controller has raised, and end the agent."""
        if isinstance(error, WrongResultError):
            _class_name, _, text = one_line(error).partition(": ")
            reason = f"its controller's {text}"
            self.note("exception", reason)
            return self.leave(reason)
        self.note("exception", traceback.format_exc(limit=-3).strip())
        return self.leave(f"its controller raised {one_line(error)}; its log has the traceback")
