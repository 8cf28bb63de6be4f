"""Which agent controls which DGU.

    a Join comes from             and                                        so it is
    the incarnation on record     it was killed or tripped                   told so, and ends
                                  otherwise                                  (re)attached
    another incarnation           the one on record is gone                  attached
                                  the one on record speaks again meanwhile   refused by name
                                  otherwise                                  left to ask again

An agent is gone when it leaves, when its will arrives, or after SILENCE without a word.
"""

from dataclasses import dataclass, field

from ..bus import messages as m
from ..bus.errors import BadInputError
from ..bus.limits import MAX_GAIN, in_range
from .channel import Channel
from .grid.coverage import Examiner, Finding, judge
from .grid.fields import newcomer
from .grid.network import Experiment, Network
from .grid.parts import Dgu, Event
from .recording.journal import Journal

SILENCE = 3.0  # s of wall time; agents have a heartbeat of 1 s
_CHALLENGE = 0.3  # s: longer than anything that a dead agent sent stays in flight
_MOST_WAITING = 256


@dataclass
class Member:
    join: m.Join
    finding: Finding
    heard: float
    attached: bool = True
    dismissal: tuple[str, str] | None = None  # the outcome and the reason
    leaving: tuple[int, str] | None = None  # the tick and the reason
    challengers: dict[str, float] = field(default_factory=dict)


class Roster:
    def __init__(self, experiment: Experiment, journal: Journal, examine: Examiner) -> None:
        self.members: dict[str, Member] = {}
        self.channels: dict[str, Channel] = {}  # in the order of the network's DGUs
        self.vrefs: dict[str, float] = {}  # set by events; they override the agents' own
        self.newcomers: dict[str, tuple[m.Join, float]] = {}  # waiting for their DGU to be added
        self.requests: list[Event] = []  # changes that joins have called for
        self.awaited: set[str] = set()  # agents that are being started
        self.subscriptions: dict[str, set[str]] = {}  # all that a DGU's agents have declared
        self.changed = False
        self._experiment = experiment
        self._journal = journal
        self._examine = examine
        for dgu in experiment.network.dgus:
            self.add_channel(dgu, 0)

    def add_channel(self, dgu: Dgu, tick: int) -> None:
        seed, period = self._experiment.seed, self._experiment.period
        self.channels[dgu.id] = Channel(f"{seed}/{dgu.id}", dgu.vdc, period, tick)

    def attached(self, dgu: str) -> Member | None:
        member = self.members.get(dgu)
        return member if member and member.attached else None

    def on_join(
        self, dgu: str, join: m.Join, network: Network, first: int, now: float
    ) -> tuple[str, str] | None:
        """Return the outcome and its reason, or None if there is none yet.

        `first` is the next tick to be measured.
        """
        member = self.members.get(dgu)
        if member and member.join.agent == join.agent:
            if member.dismissal:
                return member.dismissal
            if member.attached:
                member.heard, member.join = now, member.join._replace(dropped=join.dropped)
                return "accepted", member.finding.reason
        try:
            unit = self._check(dgu, join, network)
            if member and member.attached:
                self._challenge(dgu, member, join, now)
                return None
        except BadInputError as error:
            text = f"refused an agent of DGU {dgu} (pid {join.pid}): {error}"
            self._journal.once("refused", text, dgu=dgu)
            return "refused", str(error)
        if dgu in network.dgu_index:
            return "accepted", self._attach(network.dgu(dgu), join, first, now).reason
        if dgu in self.newcomers:
            self.newcomers[dgu] = join, now
        elif len(self.newcomers) < _MOST_WAITING:
            self.newcomers[dgu] = join, now
            self.requests.append(Event("add", by="agent", dgu=dgu, unit=unit))
        return None

    def detach(self, dgu: str, reason: str, *, planned: bool) -> None:
        if member := self.attached(dgu):
            member.attached, member.leaving = False, None
            self.channels[dgu].detach()
            text = f"DGU {dgu} has lost its agent: {reason}"
            self._journal.add("leave", text, dgu=dgu, planned=planned)

    def dismiss(self, dgu: str, outcome: str, reason: str) -> None:
        """End an agent for good. If its process lives on, it learns at its next heartbeat."""
        self.detach(dgu, reason, planned=True)
        self.awaited.discard(dgu)
        if dgu in self.members:
            self.members[dgu].dismissal = outcome, reason

    def drop_silent(self, now: float, silence: float = SILENCE) -> None:
        for dgu, member in self.members.items():
            if member.attached and now - member.heard > silence:
                self.detach(dgu, f"nothing was heard from it for {silence:g} s", planned=False)

    def _check(self, dgu: str, join: m.Join, network: Network) -> Dgu:
        unit, period = newcomer(dgu, join._asdict()), self._experiment.period
        if dgu not in network.dgu_index:
            network.after(Event("add", unit=unit))
        if not in_range(join.max_age, "time") or join.max_age < 2 * period * (1 - 1e-9):
            raise BadInputError(
                f"its max age of {join.max_age * 1e3:g} ms must be at least two periods; "
                f"use --max-age {2 * period * 1e3:g}ms or more"
            )
        gains = join.gains
        if gains is not None and (len(gains) != 3 or max(map(abs, gains)) > MAX_GAIN):
            raise BadInputError(f"gains must be three numbers within ±{MAX_GAIN:g}")
        if not 0 <= join.tolerance < 1:
            raise BadInputError("tolerance must be at least 0 and below 1")
        return unit

    def _challenge(self, dgu: str, member: Member, join: m.Join, now: float) -> None:
        if len(member.challengers) > _MOST_WAITING:
            member.challengers.clear()
        if member.heard > member.challengers.setdefault(join.agent, now) + _CHALLENGE:
            raise BadInputError(
                f'the id "{dgu}" is already in use by a live agent (pid {member.join.pid}); '
                "stop that one, or choose another --id"
            )

    def _attach(self, dgu: Dgu, join: m.Join, first: int, now: float) -> Finding:
        self.newcomers.pop(dgu.id, None)
        self.awaited.discard(dgu.id)
        ruled = dgu.id in self.vrefs
        judged = join._replace(vref=dgu.vref) if ruled else join
        finding = judge(judged, dgu, self._experiment.sigma, self._examine)
        self.members[dgu.id] = Member(join, finding, now)
        self.channels[dgu.id].attach(first, join, certified=bool(finding.tests))
        if len(declared := self.subscriptions.setdefault(dgu.id, set())) < _MOST_WAITING:
            declared.update(join.subscriptions or ())
        self.changed = True
        status = "certified" if finding.tests else f"NOT certified: {finding.reason}"
        self._journal.add(
            "join",
            f"the agent of DGU {dgu.id} has joined, {status}",
            dgu=dgu.id,
            first=first,
            tests=sorted(finding.tests),
            reason=finding.reason,
            agent=join._asdict(),
        )
        if finding.differences:
            text = f"the nameplate of DGU {dgu.id} differs: {finding.differences}"
            self._journal.once("warning", text, dgu=dgu.id)
        if not finding.tests and dgu.plugged:
            text = f"DGU {dgu.id} is plugged without a certificate: {finding.reason}"
            self._journal.once("warning", text, dgu=dgu.id)
        if not ruled and join.vref != dgu.vref:
            self.requests.append(Event("vref", by="agent", dgu=dgu.id, vref=join.vref))
        return finding
