"""Current sharing between peers: the built-in second layer, and the worked example of a layer.

For each pair of peers (a, b), with the loading y = I/rating (docs/theory.md, "Sharing"):

    x' = κ (y_a - y_b)        z = x + lead x'

DGU a shifts its reference by -z/rating_a, and DGU b by +z/rating_b. So x and z are in V·A.

DGU a is the end whose id is the smaller text. It holds the integrator x, hears y_b and sends z.
DGU b uses the z that it hears. In steady state both ends use the same z, so Σ rating × shift = 0,
whichever messages were lost and whichever agent has restarted.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import exp
from typing import NamedTuple

from pnpgrid.bus.messages import DEFAULT_SHARING_LIMIT

from .sample import Nameplate, Sample

LEAD = 5  # the lead time, in age limits
SILENCE = 3  # lead times without a new message, after which a peer counts as gone
FADE = 2  # lead times: the duration of a pair's ramp-in, and the time constant of its fade-out
# x may circulate around a cycle of peers without any effect. So x is bounded, at this many times
# the z that takes a DGU to its largest shift.
X_BOUND = 5
_NEGLIGIBLE_SHIFT = 1e-9  # V; a pair that has faded below this is forgotten

# The numbers that each end reads from its peer's messages. "room" is the sender's bound on x.
_READ_BY_A = frozenset({"y", "scale", "lead", "excess", "room"})
_READ_BY_B = frozenset({"z"})
READ_AT_START = frozenset({"z"})  # by either end, once, when the pair starts


def names_read(dgu: str, peer: str) -> frozenset[str]:
    """Return the names of the numbers that the DGU with this id reads from a peer at every tick."""
    return _READ_BY_A if dgu < peer else _READ_BY_B


class Terms(NamedTuple):
    """One DGU's limits on the speed of each of its pairs. They do not depend on any line."""

    scale: float  # V·A: the largest κ × lead that this DGU allows
    lead: float  # s: the shortest lead time that this DGU allows

    @classmethod
    def of(cls, rt: float, rating: float, max_age: float, gain: float, peers: int) -> "Terms":
        """Return the terms for a rating (A), an age limit (s), a gain and a count of peers.

        `rt` is the command that each ampere of the inductor needs, in Ω. For a plain buck it is Rt.
        """
        return cls(scale=0.5 * gain * rt * rating**2 / peers, lead=LEAD * max_age)

    def agreed(self, other: "Terms") -> tuple[float, float]:
        """Return a pair's κ (V·A/s) and lead time (s), which meet the terms of both ends."""
        lead = max(self.lead, other.lead)
        return min(self.scale, other.scale) / lead, lead


@dataclass
class _Pair:
    """The state of one pair, as one of its ends knows it."""

    z: float  # V·A
    x: float  # V·A; only end a uses it
    ramp: float = 0.0  # rises from 0 to 1, so that the lead term starts without a step


class Sharing:
    """A second layer that makes the loadings of peers equal.

    `gain` multiplies the usual κ. `limit` is the largest shift, as a share of Vref.
    """

    def __init__(
        self, dgu: Nameplate, gain: float = 1.0, limit: float = DEFAULT_SHARING_LIMIT
    ) -> None:
        if not dgu.rating:
            raise ValueError("sharing needs the DGU's rating")
        self._dgu = dgu
        self._rating = dgu.rating
        self._rt = dgu.filter.rt * dgu.current_ratio
        self._gain = gain
        self._limit = limit
        self._lead = LEAD * dgu.max_age
        self._pairs: dict[str, _Pair] = {}  # by the peer's id
        self._last_t = 0.0
        self._held_for = 0.0  # s for which the plant has been holding this DGU's command
        self._excess = 0.0  # V·A by which the sum of z exceeds its limit, divided among the peers

    def shift(self, now: Sample) -> float:
        """Advance every pair, send to each peer, and return the shift of the reference in volts."""
        dt = min(max(now.t - self._last_t, 0.0), self._dgu.max_age)
        self._last_t = now.t
        self._held_for = self._held_for + dt if now.restart else 0.0
        # A DGU that cannot act must not ask others to act.
        taking_part = now.sharing and now.plugged and self._held_for < self._lead

        # Existing pairs are advanced in any case, so that they can fade out.
        peer_ids = {**now.peers, **self._pairs} if taking_part else list(self._pairs)
        z_sum = 0.0
        for peer_id in peer_ids:
            is_a = self._dgu.id < peer_id
            outgoing = self._message(now, is_a=is_a) if taking_part else {}
            z = self._advance_pair(peer_id, outgoing, now, dt, is_a=is_a)
            z_sum += z if is_a else -z
            if peer_id in now.peers:
                now.peers[peer_id].send(z=z, **outgoing)

        z_limit = self._limit * now.vref * self._rating
        z_limited = min(max(z_sum, -z_limit), z_limit)
        self._excess = (z_sum - z_limited) / max(len(now.peers), 1)
        return 0.0 - z_limited / self._rating  # a plain minus would turn 0.0 into -0.0

    def _message(self, now: Sample, *, is_a: bool) -> dict[str, float]:
        """Return what is sent beside z. A message without y says that its sender takes no part."""
        y = now.I / self._rating
        if is_a:
            return {"y": y}
        terms = self._terms(now)
        return {
            "y": y,
            "scale": terms.scale,
            "lead": terms.lead,
            "excess": self._excess,
            "room": self._x_bound(now),
        }

    def _terms(self, now: Sample) -> Terms:
        return Terms.of(self._rt, self._rating, self._dgu.max_age, self._gain, len(now.peers) or 1)

    def _x_bound(self, now: Sample) -> float:
        return X_BOUND * self._limit * now.vref * self._rating

    def _advance_pair(
        self, peer_id: str, outgoing: Mapping[str, float], now: Sample, dt: float, *, is_a: bool
    ) -> float:
        """Advance one pair by `dt` and return its z. `outgoing` is empty if this DGU is out."""
        peer = now.peers.get(peer_id)
        heard = peer.values if peer and peer.age <= SILENCE * self._lead else {}
        if peer_id not in self._pairs:  # after a restart, continue from the z that the peer has
            z = heard.get("z", 0.0)
            self._pairs[peer_id] = _Pair(z=z, x=z)
        pair = self._pairs[peer_id]

        usable = "y" in heard and heard.keys() >= names_read(self._dgu.id, peer_id)
        if usable and is_a:
            usable = min(heard["scale"], heard["lead"]) > 0
        if not (outgoing and usable):  # one of the ends takes no part, so the pair fades out
            pair.x = pair.z = pair.z * exp(-dt / (FADE * self._lead))
            pair.ramp = 0.0
            if abs(pair.z) < _NEGLIGIBLE_SHIFT * self._rating:
                del self._pairs[peer_id]
                return 0.0
        elif is_a:
            self._integrate(pair, outgoing["y"] - heard["y"], heard, now, dt)
        else:
            pair.z = heard["z"]
        return pair.z

    def _integrate(
        self, pair: _Pair, y_difference: float, heard: Mapping[str, float], now: Sample, dt: float
    ) -> None:
        """Take one step of x' = κ (y_a - y_b) and z = x + lead x', at end a."""
        kappa, lead = self._terms(now).agreed(Terms(heard["scale"], heard["lead"]))
        pair.ramp = min(pair.ramp + dt / (FADE * lead), 1.0)
        x_rate = pair.ramp * kappa * y_difference
        anti_windup = (self._excess - heard["excess"]) / lead
        bound = max(self._x_bound(now), heard["room"])
        pair.x = min(max(pair.x + dt * (x_rate - anti_windup), -bound), bound)
        pair.z = pair.x + lead * x_rate
