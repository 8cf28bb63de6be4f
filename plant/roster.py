"""Which agent controls which DGU.

    a Join comes from             and                                        so it is
    the incarnation on record     it was killed or tripped                   told so, and ends
                                  otherwise                                  (re)attached
    another incarnation           the one on record is gone                  attached
                                  the one on record speaks again meanwhile   refused by name
                                  otherwise                                  left to ask again

An agent is gone when it leaves, when its will arrives, or after SILENCE without a word.

    a DGU that is     when                                          becomes
    no agent          an agent is attached                          holding; controlling at tick 0
    holding           a command arrives that starts from the held   controlling
    controlling       its command outlives the age limit            holding
    either of those   its agent is gone, or killed                  no agent, under the last command
    any               the protection trips                          tripped: unplugged, at u = 0
    tripped           a new agent is attached                       holding
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from pnpgrid.bus import messages as m
from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_GAIN, in_range

from .channel import Channel
from .grid.certificate import Certificate, Examiner, judge, lacking_in_agent, nameplate_differences
from .grid.events import AddDgu, Event, SetReference
from .grid.experiment import Experiment
from .grid.keys import Fields
from .grid.network import Network
from .grid.parts import Dgu
from .grid.peer_events import SetLaw
from .recording.journal import Joined, Journal, Left, Refused, Warned

SILENCE = 3.0  # s of wall time; agents have a heartbeat of 1 s
_CHALLENGE = 0.3  # s: longer than anything that a dead agent sent stays in flight
_MOST_WAITING = 256  # new DGUs; also the most challengers and subscriptions kept for one DGU


class Decision(NamedTuple):
    """The answer to a Join."""

    outcome: str  # "accepted", "refused", "killed" or "tripped"
    reason: str  # for an accepted agent: why its gains are not certified, or ""


class Departure(NamedTuple):
    """An agent's own notice that it leaves."""

    tick: int  # the first one for which it sends no command
    reason: str


@dataclass
class Member:
    """The latest agent of one DGU."""

    join: m.Join
    certificate: Certificate
    nameplate_differs: str  # how its hardware differs from the plant's, or ""
    heard: float  # the wall time of its last message, in s
    attached: bool = True  # its commands are taken
    dismissal: Decision | None = None  # the answer to its next Join, if it was ended for good
    departure: Departure | None = None
    # Other agents that claim this DGU: the wall time of the first Join, by incarnation.
    challengers: dict[str, float] = field(default_factory=dict)


class Roster:
    """The agent and the command channel of each DGU. The tables above give its rules."""

    def __init__(self, experiment: Experiment, journal: Journal, examine: Examiner) -> None:
        self.members: dict[str, Member] = {}
        self.channels: dict[str, Channel] = {}  # in the order of the network's DGUs
        self.vrefs: dict[str, float] = {}  # set by events; they override the agents' own
        self.newcomers: dict[str, tuple[m.Join, float]] = {}  # waiting for their DGU to be added
        self.requests: list[Event] = []  # changes that joins have called for
        self.awaited: set[str] = set()  # agents that are being started
        self.subscriptions: dict[str, set[str]] = {}  # all that a DGU's agents have declared
        self.version = 0  # rises whenever an agent comes or goes
        self._experiment = experiment
        self._journal = journal
        self._examine = examine
        for dgu in experiment.network.dgus:
            self.add_channel(dgu, 0)

    def add_channel(self, dgu: Dgu, tick: int) -> None:
        """Make the channel of a DGU that exists from this tick on."""
        seed, period = self._experiment.seed, self._experiment.period
        u = self._experiment.start.commands.get(dgu.id, 0.0)
        self.channels[dgu.id] = Channel(
            f"{seed}/{dgu.id}", dgu.converter.command_range, period, tick, u
        )

    def attached(self, dgu: str) -> Member | None:
        """Return the agent that is attached to a DGU, if there is one."""
        member = self.members.get(dgu)
        return member if member and member.attached else None

    def is_running(self, dgu: str) -> bool:
        """Tell whether a DGU's agent is attached, or is being started."""
        return bool(self.attached(dgu)) or dgu in self.awaited

    def certificates(self) -> dict[str, Certificate]:
        """Return the certificate of each DGU that has an attached agent."""
        return {dgu: member.certificate for dgu, member in self.members.items() if member.attached}

    def state(self, dgu: str) -> str:
        """Return the DGU's state, as the second table above names it."""
        if self.attached(dgu):
            return "holding" if self.channels[dgu].holding else "controlling"
        dismissal = self.members[dgu].dismissal if dgu in self.members else None
        return "tripped" if dismissal and dismissal.outcome == "tripped" else "no agent"

    def on_join(
        self, dgu: str, join: m.Join, network: Network, first: int, now: float
    ) -> Decision | None:
        """Decide on a Join. Return None if the agent must ask again.

        `first` is the next tick to be measured, and `now` is wall time in seconds.
        """
        member = self.members.get(dgu)
        if member and member.join.agent == join.agent:
            if member.dismissal:
                return member.dismissal
            if member.attached:
                member.heard = now
                member.join = member.join._replace(dropped=join.dropped, connection=join.connection)
                return Decision("accepted", member.certificate.reason)
        try:
            unit = self._check(dgu, join, network)
            if member and member.attached:
                self._challenge(dgu, member, join, now)
                return None
        except BadInputError as error:
            text = f"refused an agent of DGU {dgu} (pid {join.pid}): {error}"
            self._journal.once(Refused(text, dgu=dgu))
            return Decision("refused", str(error))
        if dgu in network.dgu_index:
            return Decision("accepted", self._attach(network.dgu(dgu), join, first, now).reason)
        if dgu in self.newcomers:
            self.newcomers[dgu] = join, now
        elif len(self.newcomers) < _MOST_WAITING:
            self.newcomers[dgu] = join, now
            self.requests.append(AddDgu(dgu, unit, by="agent"))
        return None

    def detach(self, dgu: str, reason: str, *, planned: bool) -> None:
        """Take no more commands from a DGU's agent. The agent may join again."""
        if member := self.attached(dgu):
            member.attached, member.departure = False, None
            self.channels[dgu].detach()
            self.version += 1
            text = f"DGU {dgu} has lost its agent: {reason}"
            self._journal.add(Left(text, dgu=dgu, planned=planned))

    def dismiss(self, dgu: str, outcome: str, reason: str) -> None:
        """End an agent for good. If its process lives on, it learns at its next heartbeat."""
        self.detach(dgu, reason, planned=True)
        self.awaited.discard(dgu)
        if dgu in self.members:
            self.members[dgu].dismissal = Decision(outcome, reason)

    def drop_silent(self, now: float, silence: float = SILENCE) -> None:
        """Detach each agent that has sent nothing for `silence` seconds of wall time."""
        for dgu, member in self.members.items():
            if member.attached and now - member.heard > silence:
                self.detach(dgu, f"nothing was heard from it for {silence:g} s", planned=False)

    def _check(self, dgu: str, join: m.Join, network: Network) -> Dgu:
        """Return the DGU that a Join describes. Raise BadInputError if the Join is not valid."""
        unit, period = Dgu.newcomer(dgu, join._asdict()), self._experiment.period
        if dgu not in network.dgu_index:
            AddDgu(dgu, unit).apply(network)
            fault = self._experiment.too_fast_loop(unit)
        else:
            fault = lacking_in_agent(join, network.dgu(dgu))
        if fault := fault or unit.hardware.too_fast_balancing(join.max_age):
            raise BadInputError(fault)
        if not in_range(join.max_age, "time") or join.max_age < 2 * period * (1 - 1e-9):
            raise BadInputError(
                f"its max age of {join.max_age * 1e3:g} ms must be at least two periods; "
                f"use --max-age {2 * period * 1e3:g}ms or more"
            )
        gains = join.gains
        if gains is not None and (len(gains) != 3 or max(map(abs, gains)) > MAX_GAIN):
            raise BadInputError(f"gains must be three numbers within ±{MAX_GAIN:g}")
        declared = Fields(join._asdict())
        declared.quantity("droop", "resistance")
        declared.quantity("sharing_gain", "number")
        if not 0 < join.sharing_limit < 1:
            raise BadInputError("sharing_limit must be above 0 and below 1")
        if not 0 <= join.tolerance < 1:
            raise BadInputError("tolerance must be at least 0 and below 1")
        return unit

    def _challenge(self, dgu: str, member: Member, join: m.Join, now: float) -> None:
        """Refuse a second agent of a DGU, once the first has shown that it is alive."""
        if len(member.challengers) > _MOST_WAITING:
            member.challengers.clear()
        if member.heard > member.challengers.setdefault(join.agent, now) + _CHALLENGE:
            raise BadInputError(
                f'the id "{dgu}" is already in use by a live agent (pid {member.join.pid}); '
                "stop that one, or choose another --id"
            )

    def _attach(self, dgu: Dgu, join: m.Join, first: int, now: float) -> Certificate:
        """Give a DGU to an agent, and return the certificate of the agent's gains."""
        self.newcomers.pop(dgu.id, None)
        self.awaited.discard(dgu.id)
        overridden = dgu.id in self.vrefs
        judged = join._replace(vref=dgu.vref) if overridden else join
        certificate = judge(judged, dgu, self._experiment.sigma, self._examine)
        differences = nameplate_differences(judged, dgu)
        self.members[dgu.id] = Member(join, certificate, differences, now)
        self.channels[dgu.id].attach(first, join, certified=bool(certificate.tests))
        if len(declared := self.subscriptions.setdefault(dgu.id, set())) < _MOST_WAITING:
            declared.update(join.subscriptions or ())
        self.version += 1
        status = (
            f"NOT certified: {certificate.reason}" if certificate.reason else "with certified gains"
        )
        self._journal.add(
            Joined(
                f"the agent of DGU {dgu.id} has joined, {status}",
                dgu=dgu.id,
                first=first,
                tests=sorted(certificate.tests),
                reason=certificate.reason,
                agent=join,
            )
        )
        if differences:
            text = f"the nameplate of DGU {dgu.id} differs: {differences}"
            self._journal.once(Warned(text, dgu=dgu.id, topic="nameplate"))
        if not overridden and join.vref != dgu.vref:
            self.requests.append(SetReference(dgu.id, join.vref, by="agent"))
        droop = join.droop if join.gains else 0.0  # a user's own controller has none
        layer = bool(join.layer)
        if (droop, layer) != (dgu.droop, dgu.layer):
            self.requests.append(SetLaw(dgu.id, droop=droop, layer=layer, by="agent"))
        self.warn_if_unable_to_share(dgu)
        self.warn_of_windup(dgu)
        return certificate

    def warn_of_windup(self, dgu: Dgu) -> None:
        """Warn if a DGU has a current limit, and its agent's law does not allow for one."""
        member = self.attached(dgu.id)
        if member and member.join.law_revision < 2 and not dgu.converter.is_plain:
            text = (
                f"the agent of DGU {dgu.id} is too old to know of current limits: its integrator "
                "winds up at a limit, and the voltage then overshoots; upgrade it"
            )
            self._journal.once(Warned(text, dgu=dgu.id, topic="windup"))

    def warn_if_unable_to_share(self, dgu: Dgu) -> None:
        """Warn if sharing is on at a DGU whose agent cannot take part in it."""
        member = self.attached(dgu.id)
        join = member.join if member else None
        if dgu.sharing and join and join.gains and not (join.sharing_gain or join.layer):
            text = (
                f"sharing is on at DGU {dgu.id}, but its agent takes no part: it was started "
                "without --rating, or is too old"
            )
            self._journal.once(Warned(text, dgu=dgu.id, topic="cannot share"))
