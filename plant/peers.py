"""The emulated network between declared peers.

A message to a peer travels inside its sender's command, and reaches the peer inside a measurement.
The plant takes the message on the tick at which the command is due. So a message is at least two
periods old when it is read, and every clock delivers the same messages. The link of the pair
delays or loses a message; the link of the sender's commands does not.
"""

from collections import Counter
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from pnpgrid.bus.limits import MAX_PEER_NAME, MAX_PEER_VALUES
from pnpgrid.bus.messages import Command, Measurement

from .grid.experiment import Experiment, plant_time
from .grid.network import Network
from .grid.parts import Dgu, PeerPair, Tampering
from .recording.journal import Journal, Warned
from .recording.trace import AGE, HEARD, SENT
from .signals import Signals

Values = dict[str, float]  # the named numbers of one message

_GRACE_AFTER_PARTING = 10  # s for which a message to a former peer draws no warning


class _InFlight(NamedTuple):
    due: int  # the tick on which the message arrives
    sent: int  # the tick of the measurement that its sender answered
    values: Values


@dataclass
class Inbox:
    """What one DGU receives from one of its peers."""

    pair: PeerPair
    fault: Tampering | None = None
    tick: int | None = None  # on which the newest message that has arrived was sent
    values: Values = field(default_factory=dict)  # of that message, unless a fault froze them
    in_flight: list[_InFlight] = field(default_factory=list)

    def deliver(self, tick: int) -> None:
        """Take the messages that arrive by this tick, and keep the newest."""
        for message in self.in_flight:
            if message.due <= tick and (self.tick is None or message.sent > self.tick):
                self.tick = message.sent
                frozen = self.fault and self.fault.freeze and self.values
                if not frozen:
                    self.values = message.values
        self.in_flight = [message for message in self.in_flight if message.due > tick]

    def heard(self) -> Values:
        """Return the newest numbers, with the bias of any fault."""
        if not (self.fault and self.fault.bias):
            return self.values
        biased = {key: self.values[key] + x for key, x in self.fault.bias if key in self.values}
        return self.values | biased


class Peers:
    """Carries the messages between all declared pairs, and records them as signals."""

    def __init__(self, experiment: Experiment, signals: Signals, journal: Journal) -> None:
        self.messages = 0  # sent between declared peers, whether or not their link lost them
        self.dropped: Counter[str] = Counter()  # by cause
        self.inboxes: dict[str, dict[str, Inbox]] = {}  # by receiver, then by sender
        self._experiment = experiment
        self._signals = signals
        self._journal = journal
        self._pairs: tuple[PeerPair, ...] = ()
        self._parted_at: dict[tuple[str, str], int] = {}  # the tick, by former receiver and sender
        self.follow(experiment.network)

    def follow(self, network: Network) -> None:
        """Take the pairs of a network that may have changed."""
        if network.peers is self._pairs:
            return
        self._pairs = network.peers
        before, self.inboxes = self.inboxes, {}
        for receiver, pairs in network.peers_of.items():
            for sender, pair in pairs.items():
                inbox = before.get(receiver, {}).pop(sender, None) or Inbox(pair)
                inbox.pair = pair
                inbox.fault = next((t for t in pair.tampering if t.receiver == receiver), None)
                self.inboxes.setdefault(receiver, {})[sender] = inbox
        for receiver, former_senders in before.items():
            for sender in former_senders:
                self._parted_at[receiver, sender] = self._journal.tick

    def add_messages(self, dgu: Dgu, measurement: Measurement) -> Measurement:
        """Return the measurement of a DGU that has peers, with what it hears from them."""
        heard, ages = {}, {}
        for sender, inbox in self.inboxes[dgu.id].items():
            heard[sender] = inbox.heard()
            if inbox.tick is not None:
                ages[sender] = plant_time(measurement.tick - inbox.tick, self._experiment.period)
            self._signals.put(HEARD, dgu.id, heard[sender], sender)
            self._signals.put(AGE, dgu.id, {"": ages.get(sender, inf)}, sender)
        return measurement._replace(
            peers=heard, peer_ages=ages, plugged=dgu.plugged, sharing=dgu.sharing
        )

    def post(self, sender: str, command: Command, tick: int) -> None:
        """Put the messages that came with a command on their way."""
        seed, period = self._experiment.seed, self._experiment.period
        for receiver, values in (command.peers or {}).items():
            inbox = self.inboxes.get(receiver, {}).get(sender)
            if inbox is None:
                self._refuse(sender, receiver, tick)
            elif len(values) > MAX_PEER_VALUES or any(len(key) > MAX_PEER_NAME for key in values):
                self.dropped["peer_message_oversized"] += 1
            else:
                self.messages += 1
                self._signals.put(SENT, sender, values, receiver)
                link = self._experiment.path(inbox.pair.link, sender, receiver)
                random_key = f"{seed}/{len(sender)}/{sender}/{receiver}"
                ticks_late = link.fate(random_key, command.tick, period) if link else 0
                if ticks_late is None:
                    self.dropped["lost_between_peers"] += 1
                else:
                    inbox.in_flight.append(_InFlight(tick + ticks_late, command.tick, values))

    def end_tick(self, tick: int) -> None:
        """Clear the signals of a recorded tick, and deliver what the next measurements carry."""
        self._signals.clear((SENT, HEARD, AGE))
        for inboxes in self.inboxes.values():
            for inbox in inboxes.values():
                if inbox.in_flight:
                    inbox.deliver(tick)

    def _refuse(self, sender: str, receiver: str, tick: int) -> None:
        ticks_since_parting = tick - self._parted_at.get((receiver, sender), -inf)
        if ticks_since_parting * self._experiment.period > _GRACE_AFTER_PARTING:
            self.dropped["undeclared_peer"] += 1
            text = (
                f"DGU {sender} writes to one that is not its peer; such messages are not delivered"
            )
            self._journal.once(Warned(text, dgu=sender, topic="undeclared"))
