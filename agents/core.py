"""The agent as a state machine: a message in, messages out, and no I/O.

    state        sends                      leaves when
    seeking      Hello, four a second       a Sigma arrives: it designs, once in its life
    joining      Join, four a second        the plant accepts (controlling) or refuses (ended)
    controlling  a Command a Measurement,   its plant falls silent and another speaks (joining),
                 and a Join a second        or it is killed or its controller raises (ended)

`now` is the local monotonic clock. It paces repeats, and never enters the control law.
"""

import os
import traceback
from collections import Counter, deque
from collections.abc import Callable
from math import inf
from typing import Any

from pnpgrid.bus import messages as m
from pnpgrid.bus.errors import RunError, one_line
from pnpgrid.bus.hot_path import quick_constructor
from pnpgrid.bus.topics import Topics

from . import custom, probe
from .certificate import tests_passed, why_uncertified
from .config import METHODS, AgentConfig, Gains, default_max_age
from .control import Output, OwnControl, PaperControl, nameplate
from .design import design
from .sample import Sample, heard_from, sent_to
from .sequence import Sequence

REPEAT = 0.25  # s between requests that have had no answer
HEARTBEAT = 1.0  # s
PLANT_SILENCE = 1.0  # s before another plant is believed
HELD_ALARM = 2.0  # s of unbroken holding before the user is told

_new_sample, _new_command = quick_constructor(Sample), quick_constructor(m.Command)

Note = Callable[[str, str, dict[str, Any]], None]  # the kind, a sentence, and details


class Agent:
    def __init__(self, config: AgentConfig, topics: Topics, note: Note) -> None:
        self.config = config
        self.incarnation = m.new_incarnation()
        self.sender = m.AGENT + config.id
        self.up, self.down = topics.up(config.id), topics.down(config.id)
        self.subscriptions = [topics.sigma, self.down]
        self.state = "seeking"
        self.ending = ""  # why it ended
        self.dropped: Counter[str] = Counter()
        self.due = -inf  # when `poll` next has something to send
        self.connection = 0  # the number of its present one to the broker
        self.join: m.Join  # once it has designed
        self._note = note
        self._grid: m.Sigma | None = None
        self._sequence = Sequence(0)
        own = config.own_class
        self._own = custom.UserClass(own, config.own_method, self.note) if own else None
        self._control: Callable[[Sample], Output]
        self._heard = -inf
        self._recent: deque[m.Command] = deque(maxlen=2)
        self._asked: dict[int, float] = {}
        self._echo = 0
        self._phase = HEARTBEAT * int(self.incarnation[:4], 16) / 2**16
        self._round_trips: list[float] = []
        self._held_since = inf
        self._vref, self._vdc, self._period = config.vref, config.hardware.vdc, 0.0
        self._needs_charge = bool(config.droop or own)

    def poll(self, now: float) -> list[m.Message]:
        """The messages that are due by the clock."""
        if now < self.due or self.state == "ended":
            return []
        if self.state == "seeking":
            self.due = now + (probe.SPACING if self._round_trips else REPEAT)
            self._echo += 1
            self._asked[self._echo] = now
            self._asked.pop(self._echo - 1000, None)
            return [m.Hello(self.sender, self._echo)]
        if self.state == "controlling":  # at a phase of its own, or all would crowd into one tick
            self.due = now + HEARTBEAT - (now - self._phase) % HEARTBEAT
        else:
            self.due = now + REPEAT
        return [self.join._replace(dropped=self.dropped.total(), connection=self.connection)]

    def receive(self, message: m.Message, now: float) -> list[m.Message]:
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
            pass  # for another agent that claims this id
        elif message.plant != self._grid.plant:
            self.dropped["other_incarnation"] += 1
        elif type(message) is m.Measurement:
            answer = self.answer(message, now)
            return [answer] if answer else []
        elif type(message) is m.Verdict:
            self._on_verdict(message)
        return []

    def leave(self, reason: str) -> m.Leave:
        self.state, self.ending = "ended", reason
        last = self._sequence.last
        return m.Leave(self.sender, self.incarnation, reason, 0 if last is None else last + 1)

    def note(self, kind: str, text: str, **details: Any) -> None:
        """Log with the plant's time, so that logs from any machine merge."""
        if self._grid is not None:
            tick = self._sequence.last
            details.update(
                plant=self._grid.plant, t=None if tick is None else tick * self._grid.period
            )
        self._note(kind, text, {**details, "agent": self.incarnation})

    def _on_sigma(self, grid: m.Sigma, now: float) -> None:
        if not (grid.sigma > 0 and grid.period >= 1e-6 and grid.speed > 0 and grid.link_delay >= 0):
            self.dropped["malformed"] += 1
        elif self._grid is None:
            if self.config.measure_age and not self._probed(grid, now):
                return
            self._prepare(grid)
            self._follow(grid, now)
        elif grid.plant == self._grid.plant:
            self._heard = now
        elif now - self._heard > PLANT_SILENCE:
            self._follow(grid, now)
            self.note("new_plant", "a new plant has started; joining it with the same controller")

    def _probed(self, grid: m.Sigma, now: float) -> bool:
        if grid.echo in self._asked:
            self._round_trips.append(now - self._asked.pop(grid.echo))
            self.due = min(self.due, now + probe.SPACING)
        return len(self._round_trips) >= probe.PROBES

    def _max_age(self, grid: m.Sigma) -> float:
        if not self.config.measure_age:
            return self.config.max_age or default_max_age(grid.period)
        worst = max(self._round_trips)
        max_age = probe.choose_max_age(grid, worst)
        self.note(
            "probed",
            f"the worst of {probe.PROBES} round trips took {worst * 1e3:.3g} ms; "
            f"max age {max_age * 1e3:.4g} ms",
            round_trips=self._round_trips,
        )
        if advice := probe.slow_link_advice(grid, worst, max_age):
            self.note("warning", advice)
        return max_age

    def _prepare(self, grid: m.Sigma) -> None:
        """Build the controller and the Join that describes it. Raises RunError or BadInputError."""
        c, max_age, own = self.config, self._max_age(grid), self._own
        gains, method = c.gains, "gains"
        if own and c.controller:
            method = f"class {own.name}"
        elif gains is None:
            gains, method = self._design(grid, max_age), c.recipe.method
        if gains and not tests_passed(c.filter, gains, max_age, droop=c.droop):
            reason = why_uncertified(c.filter, gains, max_age, c.droop)
            self.note("warning", f"not certified: {reason}")
        self.join = c.declaration(grid.sigma, max_age, gains)._replace(
            sender=self.sender,
            agent=self.incarnation,
            method=method,
            designs=int(method in METHODS),
            pid=os.getpid(),
            subscriptions=self.subscriptions,
        )
        plate = nameplate(c.id, self.join, grid.period)
        if own:
            own.build(plate, c.options)
        self._control = (
            OwnControl(own).step
            if own and c.controller
            else PaperControl(plate, self.join, own).step
        )

    def _design(self, grid: m.Sigma, max_age: float) -> Gains:
        c = self.config
        result = design(c.filter, c.sigma or grid.sigma, max_age, c.recipe, c.vref, c.droop)
        if c.recipe.link_constraints and not result.tests:
            raise RunError(f"the design failed its check: {result.reason}")
        shown = ", ".join(f"{k:.4g}" for k in result.gains)
        self.note("designed", f"designed K = ({shown})", gains=result.gains, P=result.P)
        return result.gains

    def _follow(self, grid: m.Sigma, now: float) -> None:
        # σ̄ only scales P, so a plant with another σ̄ needs no new design.
        self.join = self.join._replace(plant=grid.plant, sigma=self.config.sigma or grid.sigma)
        self._grid, self._heard, self.state, self.due = grid, now, "joining", now
        self._sequence = Sequence(max(2, round(self.join.max_age / grid.period)))
        self._recent.clear()
        self._period = grid.period

    def _on_verdict(self, verdict: m.Verdict) -> None:
        if verdict.outcome != "accepted":
            self.state, self.ending = "ended", f"{verdict.outcome}: {verdict.reason}"
        elif self.state == "joining":
            self.state = "controlling"
            status = "with certified gains" if verdict.certified else "NOT certified"
            text = f"controlling, {status}" + (f": {verdict.reason}" if verdict.reason else "")
            self.note("joined", text, subscribes=self.subscriptions, publishes=[self.up])

    def answer(self, now: m.Measurement, clock: float) -> m.Command | m.Leave | None:
        """Take a measurement that is known to be for this agent, from its plant."""
        tick, vref, peers = now.tick, now.vref, now.peers
        sequence, self._heard = self._sequence, clock
        if tick - 1 == sequence.last and not (now.held or sequence.missed or sequence.suspect):
            sequence.last, self._held_since, restart = tick, inf, False  # as `_take` would
        elif (taken := self._take(now, clock)) is None:
            # A lockstep plant asks again when a command was lost with the broker.
            lockstep = self._grid and self._grid.clock == "lockstep"
            return next((c for c in self._recent if c.tick == tick and lockstep), None)
        else:
            restart = taken
        sample = _new_sample(
            t=tick * self._period,
            V=now.V,
            I=now.I,
            V_integral=now.V_integral,
            I_load=now.I_load,
            vref=self._vref if vref is None else vref,
            u=now.u,
            restart=restart,
        )
        if self._needs_charge and now.I_integral is not None:
            sample.I_integral = now.I_integral
        if peers is not None:
            sample.peers = heard_from(peers, now.peer_ages or {})
            sample.plugged, sample.sharing = now.plugged, bool(now.sharing)
        try:
            u, v, signals = self._control(sample)
        except (Exception, SystemExit) as error:
            return self._give_up(error)._replace(tick=tick)
        if not 0.0 <= u <= self._vdc:
            u = 0.0 if u < 0.0 else self._vdc
        command = _new_command(
            sender=self.sender,
            plant=now.plant,
            agent=self.incarnation,
            tick=tick,
            u=u,
            v=v,
            missed=sequence.missed or None,
            signals=signals,
            peers=sent_to(sample.peers) if peers else None,
        )
        self._recent.append(command)
        return command

    def _take(self, now: m.Measurement, clock: float) -> bool | None:
        """Whether the controller must restart from it, or None if it is dropped."""
        first = self._sequence.last is None
        if fault := self._sequence.fault(now):
            self.dropped[fault] += 1
            return None
        if now.held:
            self._watch_holding(clock)
        else:
            self._held_since = inf
        if first and self.config.droop and now.I_integral is None:
            text = "this plant is too old to measure ∫I dt, so the DGU runs without its droop"
            self.note(custom.OWN_WARNING, text)
        return first or now.held

    def _give_up(self, error: BaseException) -> m.Leave:
        if isinstance(error, custom.WrongResultError):
            reason = f"its controller's {one_line(error).partition(': ')[2]}"
            self.note("exception", reason)
            return self.leave(reason)
        self.note("exception", traceback.format_exc(limit=-3).strip())
        return self.leave(f"its controller raised {one_line(error)}; its log has the traceback")

    def _watch_holding(self, now: float) -> None:
        if self._held_since == inf:
            self._held_since = now
        elif now - self._held_since > HELD_ALARM and self._held_since != -inf:
            self._held_since = -inf  # once a spell
            self.note(
                "warning",
                f"the plant is holding: no command arrives within {self.join.max_age * 1e3:.4g} "
                "ms. Restart with --max-age auto, or slow the plant down with --speed",
            )
