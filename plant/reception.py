"""The plant's handling of what agents send: Hello, Join, Command and Leave."""

from pnpgrid.bus import messages as m
from pnpgrid.bus.topics import Topics, dot_advice, dots_rewritten

from .live_grid import LiveGrid
from .recording.journal import Journal, Refused
from .roster import Departure, Roster
from .traffic import Traffic


class Reception:
    """Checks each message of an agent, acts on it, and puts any answer into `outbox`.

    `sigma` is the plant's announcement. It names the plant's incarnation and its clock.
    """

    def __init__(
        self, sigma: m.Sigma, topics: Topics, grid: LiveGrid, roster: Roster, journal: Journal
    ) -> None:
        self.outbox: list[m.Post] = []
        self.traffic = Traffic(topics)
        self.measured = -1  # the last tick whose measurements have been taken
        self.leaving: set[str] = set()  # DGUs whose agent has announced the tick at which it leaves
        self._sigma = sigma
        self._topics = topics
        self._grid = grid
        self._roster = roster
        self._journal = journal
        self._dgu_of_topic: dict[str, str] = {}  # saves parsing the topic of each command

    def receive(self, topic: str, message: m.Message, now: float) -> None:
        """Take a message that was seen on one of the DGUs' topics. `now` is wall time, in s."""
        self.traffic.see(message.sender, topic)
        dgu = self._dgu_of_topic.get(topic) or self._topics.owner(topic)
        if dgu is None or message.sender != m.AGENT + dgu:
            fault = "wrong_sender"
            self._refuse_if_rewritten(topic, message)
        elif isinstance(message, m.Command):
            fault = self._on_command(dgu, message, now)
        else:
            fault = self._on_other_message(dgu, message, now)
        if fault:
            self.traffic.dropped[fault] += 1

    def follow_new_dgus(self) -> None:
        """Learn the topics of DGUs that have been added, and answer the agents that waited."""
        roster = self._roster
        for dgu in list(roster.channels)[len(self._dgu_of_topic) :]:
            self._dgu_of_topic[self._topics.up(dgu)] = dgu
        for dgu, (join, heard) in list(roster.newcomers.items()):
            if dgu in roster.channels:
                del roster.newcomers[dgu]
                self._on_join(dgu, join, heard)

    def detach_leaving_agents(self) -> None:
        """Detach each agent that has announced this tick, or an earlier one, as its end."""
        for dgu in sorted(self.leaving):
            departure = self._roster.members[dgu].departure
            if departure is None:  # something else has detached the agent meanwhile
                self.leaving.remove(dgu)
            elif departure.tick <= self._journal.tick:
                self.leaving.remove(dgu)
                self._roster.detach(dgu, departure.reason, planned=True)

    def _on_command(self, dgu: str, command: m.Command, now: float) -> str:
        """Pass a command to its channel. Return why it is dropped, or ""."""
        member = self._roster.members.get(dgu)
        if not member or command.agent != member.join.agent or command.plant != self._sigma.plant:
            return "other_incarnation"
        if not member.attached:
            return "not_attached"
        fault = self._roster.channels[dgu].offer(command, self.measured)
        if not fault:
            member.heard = now
        return fault

    def _on_other_message(self, dgu: str, message: m.Message, now: float) -> str:
        """Act on a message that is no command. Return why it is dropped, or ""."""
        network = self._grid.network
        if isinstance(message, m.Hello):
            link = network.dgu(dgu).link if dgu in network.dgu_index else None
            delay = link.longest_delay if link else 0.0
            self._answer(dgu, self._sigma._replace(echo=message.echo, link_delay=delay))
        elif isinstance(message, m.Join) and message.plant != self._sigma.plant:
            self._answer(dgu, self._sigma)
        elif isinstance(message, m.Join):
            self._on_join(dgu, message, now)
        elif isinstance(message, m.Leave):
            self._on_leave(dgu, message)
        else:
            return "unexpected"
        return ""

    def _on_join(self, dgu: str, join: m.Join, now: float) -> None:
        decision = self._roster.on_join(dgu, join, self._grid.network, self.measured + 1, now)
        if decision:
            self._send_verdict(dgu, join, decision.outcome, decision.reason)

    def _on_leave(self, dgu: str, leave: m.Leave) -> None:
        member = self._roster.attached(dgu)
        if member is None or member.join.agent != leave.agent:
            return
        if leave.tick is None:  # the broker sent it, as the agent's will
            # A cluster may send the will of a connection that has long been replaced.
            outdated = leave.connection < member.join.connection
            # Lockstep ignores a will, as the agent may only be reconnecting.
            if not outdated and self._sigma.clock == "realtime":
                self._roster.detach(dgu, leave.reason, planned=False)
        elif self._journal.tick <= leave.tick <= self.measured:
            # The agent's earlier commands still count.
            member.departure = Departure(leave.tick + 1, leave.reason)
            self.leaving.add(dgu)
        else:
            self._roster.detach(dgu, leave.reason, planned=True)

    def _refuse_if_rewritten(self, topic: str, message: m.Message) -> None:
        """Tell an agent that the broker rewrites the dots in its topics.

        An agent reads a refusal only after its Join, so its Hello gets the usual answer.
        """
        dgu = message.sender.removeprefix(m.AGENT)
        if not dots_rewritten(self._topics.up(dgu), topic):
            return
        reason = dot_advice("id", dgu)
        self._journal.once(Refused(f"refused an agent of DGU {dgu}: {reason}", dgu=dgu))
        if isinstance(message, m.Join):
            self._send_verdict(dgu, message, "refused", reason)
        elif isinstance(message, m.Hello):
            self._answer(dgu, self._sigma._replace(echo=message.echo))

    def _send_verdict(self, dgu: str, join: m.Join, outcome: str, reason: str) -> None:
        verdict = m.Verdict(
            sender=m.PLANT,
            plant=self._sigma.plant,
            agent=join.agent,
            outcome=outcome,
            certified=outcome == "accepted" and not reason,
            reason=reason,
        )
        self._answer(dgu, verdict)

    def _answer(self, dgu: str, message: m.Message) -> None:
        self.outbox.append((self._topics.down(dgu), message))
