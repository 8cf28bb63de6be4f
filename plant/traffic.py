"""Who published what, counted from all messages that the plant sees under the grid's topics.

MQTT does not name a message's publisher, so a message is credited to its `sender` field. A message
is *unattributed* if it has no readable sender, or if it bears the plant's name but is not the echo
of a message that the plant sent. The counts form a table with a row for each sender and topic.
"""

from collections import Counter, OrderedDict
from collections.abc import Iterable, Mapping

from paho.mqtt.client import topic_matches_sub

from pnpgrid.bus.limits import MAX_DGUS
from pnpgrid.bus.messages import AGENT, OPERATOR, PLANT
from pnpgrid.bus.topics import Topics

from .recording.journal import Published

UNKNOWN = "unknown"  # the sender of an unattributed message
_MOST_ROWS = 3 * MAX_DGUS  # beyond this, even an agent's row for its own topic counts as odd
_MOST_ODD_ROWS = 200  # rows whose sender does not publish on that topic in the protocol
_LONGEST_ODD_ROW = 2000  # characters in the sender and the topic together
_MOST_AWAITED_ECHOES = 3 * MAX_DGUS


class Traffic:
    """The counts of the messages that were seen, and of the messages that were dropped."""

    def __init__(self, topics: Topics) -> None:
        self.seen: Counter[tuple[str, str]] = Counter()  # by sender and topic
        self.dropped: Counter[str] = Counter()  # by cause
        self.unattributed = 0
        self._topics = topics
        self._unechoed: OrderedDict[int, int] = OrderedDict()  # echoes to come, by packet hash
        self._strayed: set[tuple[str, str]] = set()  # rows of agents outside their own topics
        self._odd_rows = 0

    def see(self, sender: str, topic: str, count: int = 1) -> None:
        """Count `count` messages from this sender on this topic."""
        if sender == UNKNOWN:
            self.unattributed += count
        key = sender, topic
        self.seen[key if key in self.seen else self._row(sender, topic)] += count

    def _row(self, sender: str, topic: str) -> tuple[str, str]:
        """Return the row in which to count a message that has no row of its own yet.

        All replies share a row, and odd rows beyond a limit are merged. So no client can make the
        table grow without end.
        """
        topics = self._topics
        if topic.startswith(topics.replies):
            topic = topics.replies + "+"
        dgu = sender.removeprefix(AGENT)
        stray = sender.startswith(AGENT) and topics.owner(topic) != dgu
        usual = (
            sender == PLANT
            or (sender == OPERATOR and topic == topics.request)
            or (topic == topics.up(dgu) and len(self.seen) < _MOST_ROWS)
        )
        if not usual and (sender, topic) not in self.seen:
            self._odd_rows += 1
            if self._odd_rows > _MOST_ODD_ROWS or len(sender) + len(topic) > _LONGEST_ODD_ROW:
                topic = "(other topics)"
                if stray:
                    sender = AGENT
                elif sender != UNKNOWN:
                    sender = "(others)"
        if stray:
            self._strayed.add((sender, topic))
        return sender, topic

    def expect_echoes(self, packets: Iterable[tuple[str, bytes]]) -> None:
        """Remember the packets, each a topic and a payload, that the plant has just sent.

        The broker may send them back to the plant. A packet that is recognised needs no decoding.
        """
        unechoed = self._unechoed
        for key in map(hash, packets):
            unechoed[key] = unechoed.get(key, 0) + 1
        while len(unechoed) > _MOST_AWAITED_ECHOES:  # the oldest were lost with a connection
            unechoed.popitem(last=False)

    def is_echo(self, topic: str, payload: bytes) -> bool:
        """Return whether the plant sent this packet. If so, count the packet as seen."""
        key = hash((topic, payload))
        if count := self._unechoed.pop(key, 0):
            self.see(PLANT, topic)
            if count > 1:
                self._unechoed[key] = count - 1
        return count > 0

    def between_agents(self, subscriptions: Mapping[str, set[str]]) -> int:
        """Count the messages that can have passed from one agent to another through the broker.

        An agent published such a message outside its own topics, or on a topic to which another
        agent subscribes. `subscriptions` has the topic patterns of each DGU's agent.
        """
        extra_subscriptions = [
            (AGENT + dgu, pattern)
            for dgu, patterns in subscriptions.items()
            for pattern in patterns
            if pattern not in (self._topics.sigma, self._topics.down(dgu))
        ]

        def is_overheard(sender: str, topic: str) -> bool:
            return sender.startswith(AGENT) and any(
                listener != sender and topic_matches_sub(pattern, topic)
                for listener, pattern in extra_subscriptions
            )

        rows = set(self._strayed)
        if extra_subscriptions:
            rows.update(row for row in self.seen if is_overheard(*row))
        return sum(self.seen[row] for row in rows)

    def table(self) -> list[Published]:
        """Return the counts of the messages that were seen, sorted by sender and topic."""
        return [
            Published(sender, topic, count) for (sender, topic), count in sorted(self.seen.items())
        ]
