"""The emulated network between declared peers.

A message rides in its sender's command, and reaches its peer in a measurement. It is taken up with
that command's tick, so it is two periods old at best, and every clock delivers the same. The
pair's own link acts on it, and not that of its sender's commands.
"""

from collections import Counter
from dataclasses import dataclass, field
from math import inf

from pnpgrid.bus.limits import MAX_PEER_NAME, MAX_PEER_VALUES
from pnpgrid.bus.messages import Command, Measurement

from .grid.experiment import Experiment, plant_time
from .grid.network import Network
from .grid.parts import PeerPair, Tampering
from .recording.journal import Journal, Warned
from .recording.trace import AGE, HEARD, SENT
from .signals import Signals

Values = dict[str, float]

_IN_FLIGHT = 10  # s for which a message to a former peer is no mistake


@dataclass
class _Way:
    """From one peer to the other."""

    pair: PeerPair
    fault: Tampering | None = None
    tick: int | None = None  # of the newest message that has arrived
    true: Values = field(default_factory=dict)  # its numbers, or those that were frozen
    waiting: list[tuple[int, int, Values]] = field(default_factory=list)  # when due, and its tick

    def deliver(self, tick: int) -> None:
        for _, source, values in (entry for entry in self.waiting if entry[0] <= tick):
            if self.tick is None or source > self.tick:
                self.tick = source
                if not (self.fault and self.fault.freeze and self.true):
                    self.true = values
        self.waiting = [entry for entry in self.waiting if entry[0] > tick]

    def heard(self) -> Values:
        if not (self.fault and self.fault.bias):
            return self.true
        return self.true | {
            key: self.true[key] + x for key, x in self.fault.bias if key in self.true
        }


class Peers:
    def __init__(self, experiment: Experiment, signals: Signals, journal: Journal) -> None:
        self.messages = 0  # sent between declared peers, whether or not their link lost them
        self.dropped: Counter[str] = Counter()
        self.ways: dict[str, dict[str, _Way]] = {}  # by their hearer, then their sender
        self._experiment = experiment
        self._signals = signals
        self._journal = journal
        self._pairs: tuple[PeerPair, ...] = ()
        self._parted: dict[tuple[str, str], int] = {}  # former ways, and when they ended
        self.follow(experiment.network)

    def follow(self, network: Network) -> None:
        """Call it when the network may have changed."""
        if network.peers is self._pairs:
            return
        self._pairs, before, self.ways = network.peers, self.ways, {}
        for hearer, pairs in network.peers_of.items():
            for sender, pair in pairs.items():
                way = before.get(hearer, {}).pop(sender, None) or _Way(pair)
                way.pair = pair
                way.fault = next((t for t in pair.tampering if t.hearer == hearer), None)
                self.ways.setdefault(hearer, {})[sender] = way
        for hearer, gone in before.items():
            for sender in gone:
                self._parted[hearer, sender] = self._journal.tick

    def tell(self, network: Network, name: str, measurement: Measurement) -> Measurement:
        """Add what a DGU with peers hears at this tick, and note that for the record."""
        if name not in self.ways:
            return measurement
        dgu, heard, ages = network.dgu(name), {}, {}
        for sender, way in self.ways[dgu.id].items():
            heard[sender] = way.heard()
            if way.tick is not None:
                ages[sender] = plant_time(measurement.tick - way.tick, self._experiment.period)
            self._signals.put(HEARD, dgu.id, heard[sender], sender)
            self._signals.put(AGE, dgu.id, {"": ages.get(sender, inf)}, sender)
        return Measurement._make((*measurement[:-4], heard, ages, dgu.plugged, dgu.sharing))

    def forget(self) -> None:
        """The tick has been recorded, and what was sent and heard in it is over."""
        self._signals.clear((SENT, HEARD, AGE))

    def post(self, sender: str, command: Command, tick: int) -> None:
        e = self._experiment
        for hearer, values in (command.peers or {}).items():
            way = self.ways.get(hearer, {}).get(sender)
            if way is None:
                self._refuse(sender, hearer, tick)
            elif len(values) > MAX_PEER_VALUES or any(len(key) > MAX_PEER_NAME for key in values):
                self.dropped["peer_message_oversized"] += 1
            else:
                self.messages += 1
                self._signals.put(SENT, sender, values, hearer)
                link, key = way.pair.link, f"{e.seed}/{len(sender)}/{sender}/{hearer}"
                if (late := link.fate(key, command.tick, e.period) if link else 0) is None:
                    self.dropped["lost_between_peers"] += 1
                else:
                    way.waiting.append((tick + late, command.tick, values))

    def deliver(self, tick: int) -> None:
        """What arrives by this tick is in the next measurements."""
        for ways in self.ways.values():
            for way in ways.values():
                if way.waiting:
                    way.deliver(tick)

    def _refuse(self, sender: str, hearer: str, tick: int) -> None:
        if (tick - self._parted.get((hearer, sender), -inf)) * self._experiment.period > _IN_FLIGHT:
            self.dropped["undeclared_peer"] += 1
            text = (
                f"DGU {sender} writes to one that is not its peer; such messages are not delivered"
            )
            self._journal.once(Warned(text, dgu=sender, topic="undeclared"))
