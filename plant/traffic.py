"""Who published what, counted from all that is seen under the grid's topics.

MQTT does not name a message's publisher, so a message is credited to its `sender`. What has no
readable sender, or bears the plant's name without being its echo, is unattributed.
"""

from collections import Counter, OrderedDict
from collections.abc import Iterable, Mapping

from paho.mqtt.client import topic_matches_sub

from pnpgrid.bus.limits import MAX_DGUS
from pnpgrid.bus.messages import AGENT, OPERATOR, PLANT
from pnpgrid.bus.topics import Topics

from .recording.journal import Published

UNKNOWN = "unknown"
_MOST_ROWS = 3 * MAX_DGUS
_MOST_ODD_ROWS = 200  # of topics that the protocol does not use in that way


class Traffic:
    def __init__(self, topics: Topics) -> None:
        self.seen: Counter[tuple[str, str]] = Counter()  # by sender and topic
        self.dropped: Counter[str] = Counter()  # by cause
        self.unattributed = 0
        self._topics = topics
        self._unechoed: OrderedDict[int, int] = OrderedDict()  # counts, by a packet's hash
        self._strayed: set[tuple[str, str]] = set()  # the rows of agents outside their subtree
        self._odd_rows = 0

    def see(self, sender: str, topic: str, count: int = 1) -> None:
        if sender == UNKNOWN:
            self.unattributed += count
        key = sender, topic
        self.seen[key if key in self.seen else self._row(sender, topic)] += count

    def _row(self, sender: str, topic: str) -> tuple[str, str]:
        """Where to count a message. Nothing that a client can repeat adds rows without end."""
        topics = self._topics
        if topic.startswith(topics.replies):
            topic = topics.replies + "+"
        stray = sender.startswith(AGENT) and topics.owner(topic) != sender[len(AGENT) :]
        usual = sender == PLANT or (sender, topic) == (OPERATOR, topics.request)
        usual |= topic == topics.up(sender.removeprefix(AGENT)) and len(self.seen) < _MOST_ROWS
        if not usual and (sender, topic) not in self.seen:
            self._odd_rows += 1
            if self._odd_rows > _MOST_ODD_ROWS or len(sender) + len(topic) > 2000:
                sender = AGENT if stray else UNKNOWN if sender == UNKNOWN else "(others)"
                topic = "(other topics)"
        if stray:
            self._strayed.add((sender, topic))
        return sender, topic

    def expect_echoes(self, packets: Iterable[tuple[str, bytes]]) -> None:
        """The plant may hear what it sends. Knowing its own packets also saves decoding them."""
        unechoed = self._unechoed
        for key in map(hash, packets):
            unechoed[key] = unechoed.get(key, 0) + 1
        while len(unechoed) > _MOST_ROWS:  # these went down with a connection
            unechoed.popitem(last=False)

    def is_echo(self, topic: str, payload: bytes) -> bool:
        key = hash((topic, payload))
        if count := self._unechoed.pop(key, 0):
            self.see(PLANT, topic)
            if count > 1:
                self._unechoed[key] = count - 1
        return count > 0

    def between_agents(self, subscriptions: Mapping[str, set[str]]) -> int:
        """Messages that an agent published outside its own subtree, or where another listens."""
        prying = [
            (AGENT + dgu, pattern)
            for dgu, patterns in subscriptions.items()
            for pattern in patterns
            if pattern not in (self._topics.sigma, self._topics.down(dgu))
        ]
        overheard = {
            (sender, topic)
            for sender, topic in (self.seen if prying else ())
            if sender.startswith(AGENT)
            and any(who != sender and topic_matches_sub(what, topic) for who, what in prying)
        }
        return sum(self.seen[key] for key in self._strayed | overheard)

    def table(self) -> list[Published]:
        return [Published(*key, count) for key, count in sorted(self.seen.items())]
