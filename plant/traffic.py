"""Who published what, counted from all that is seen under the grid's topics.

MQTT does not name a message's publisher, so a message is credited to its `sender`. What has no
readable sender, or bears the plant's name without being its echo, is unattributed.
"""

from collections import Counter, OrderedDict
from collections.abc import Iterable, Mapping

from paho.mqtt.client import topic_matches_sub

from ..bus.messages import AGENT, PLANT
from ..bus.topics import Topics
from .recording.journal import Published

UNKNOWN = "unknown"
_MOST_ROWS = 20_000


class Traffic:
    def __init__(self, topics: Topics) -> None:
        self.seen: Counter[tuple[str, str]] = Counter()  # by sender and topic
        self.dropped: Counter[str] = Counter()  # by cause
        self._topics = topics
        self._unechoed: OrderedDict[int, int] = OrderedDict()  # counts, by a packet's hash
        self._overflow = 0  # agents' messages outside their subtree that found the table full

    def see(self, sender: str, topic: str) -> None:
        key = sender, topic
        if key in self.seen or (len(self.seen) < _MOST_ROWS and len(sender) + len(topic) < 2000):
            self.seen[key] += 1
        else:
            self.seen[UNKNOWN, "(other topics)"] += 1
            self._overflow += self._strays(sender, topic)

    def expect_echoes(self, packets: Iterable[tuple[str, bytes]]) -> None:
        """The plant hears all that it sends. Knowing its own packets also saves decoding them."""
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

    def _strays(self, sender: str, topic: str) -> bool:
        return sender.startswith(AGENT) and self._topics.owner(topic) != sender[len(AGENT) :]

    def between_agents(self, subscriptions: Mapping[str, set[str]]) -> int:
        """Messages that an agent published outside its own subtree, or where another listens."""
        prying = [
            (AGENT + dgu, pattern)
            for dgu, patterns in subscriptions.items()
            for pattern in patterns
            if pattern not in (self._topics.sigma, self._topics.down(dgu))
        ]
        return self._overflow + sum(
            count
            for (sender, topic), count in self.seen.items()
            if sender.startswith(AGENT)
            and (
                self._strays(sender, topic)
                or any(who != sender and topic_matches_sub(what, topic) for who, what in prying)
            )
        )

    def unattributed(self) -> int:
        return sum(count for (sender, _), count in self.seen.items() if sender == UNKNOWN)

    def table(self) -> list[Published]:
        return [Published(*key, count) for key, count in sorted(self.seen.items())]
