"""One agent from its start to its end: what it hears, and the commands that it computes."""

from math import inf
from typing import NamedTuple

from .law import DroopClass, PaperLaw
from .sharing import Sharing

SHARING_AS_A_LAYER = "pnpgrid.agents.sharing:Sharing"


class Design(NamedTuple):
    """What an agent chose when it started."""

    gains: tuple | None
    max_age: float


class Heard(NamedTuple):
    """The newest message that had reached a DGU from one peer."""

    age: float  # s
    numbers: dict  # used only for the first message after tampering, which may be a frozen one


class Agent:
    """The agent of a DGU. `first` is the tick of its first measurement."""

    def __init__(self, grid, dgu, design, first):
        self._grid, self._dgu, self._max_age = grid, dgu, design.max_age
        self.first = first
        self.age_limit = int(design.max_age / grid.period + 1e-6)  # ticks
        self.commands = {}  # by the tick of their measurement
        if "controller" in dgu:
            assert dgu["controller"] == "droop", "the reference knows no other class"
            self._law = DroopClass(dgu, grid.period)
        else:
            self._law = PaperLaw(dgu, dgu.get("gains", design.gains), grid.period)
        self._sharing = None
        self._numbers = {}  # of each peer's newest message, without the bias of a fault
        self._sent_at = {}  # the tick of that message

    def answer(self, tick, now, arrivals, messages):
        """Compute the command for a measurement.

        `arrivals` has a `Heard` for each peer that has been heard. `messages` has all messages
        so far by (sender, receiver, tick), and this agent adds its own.
        """
        dgu, period = self._dgu, self._grid.period
        heard = {
            peer: self._hear(peer, tick, arrivals.get(peer), messages)
            for peer in self._grid.peers_of(dgu["id"])
        }
        shift = 0.0
        if self._sharing is None and (gain := self._sharing_gain(has_peers=bool(heard))):
            self._sharing = Sharing(dgu, gain, self._max_age)
        if self._sharing:
            shift, sent = self._sharing.step(tick * period, now, heard)
            messages.update({(dgu["id"], peer, tick): sent[peer] for peer in sent})
        self.commands[tick] = self._law.command(now, shift)

    def _sharing_gain(self, has_peers):
        """Return the gain with which sharing starts now, or None if it does not start."""
        dgu = self._dgu
        if dgu.get("layer"):
            assert dgu["layer"] == SHARING_AS_A_LAYER, "the reference knows no other layer"
            return dgu["options"]["gain"]
        if dgu.get("sharing") and has_peers and "controller" not in dgu:
            return dgu.get("sharing_gain", 1.0)
        return None

    def _hear(self, peer, tick, arrival, messages):
        """Return a peer's newest message as any fault leaves it, and its age."""
        if arrival is None:
            self._numbers.pop(peer, None)
            return {}, inf
        name = self._dgu["id"]
        fault = self._grid.tampering.get((name, peer), {})
        bias = fault.get("bias", {})
        sent_at = tick - round(arrival.age / self._grid.period)
        is_first = peer not in self._numbers
        if is_first and fault:
            self._numbers[peer] = {key: x - bias.get(key, 0) for key, x in arrival.numbers.items()}
        elif is_first or (sent_at != self._sent_at[peer] and not fault.get("freeze")):
            # Convention: after a freeze has ended, its numbers stay until the next message comes.
            assert (peer, name, sent_at) in messages, (
                f"at tick {tick}, DGU {name} hears a message of tick {sent_at} from DGU {peer}, "
                "which the reference did not send"
            )
            self._numbers[peer] = messages[peer, name, sent_at]
        self._sent_at[peer] = sent_at
        return {key: x + bias.get(key, 0) for key, x in self._numbers[peer].items()}, arrival.age
