"""Current sharing between peers: the built-in second layer, and the worked example of one.

For each pair (a, b), with y = I/rating:

    x' = κ (y_a - y_b)        z = x + lead x'        a shifts by -z/rating_a, and b by +z/rating_b

The end with the smaller id is a. It keeps x, hears y_b and sends z. Both ends use the same z at
rest, so Σ rating × shift = 0 whatever was lost or restarted. docs/theory.md has the rest.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import exp
from typing import NamedTuple

from .sample import Nameplate, Sample

LIMIT = 0.05  # of Vref: the largest shift
LEAD = 5  # age limits
SILENCE = 3  # leads, after which a peer counts as gone
FADE = 2  # leads: the time constant with which a pair sets in, and fades out
ROOM = 5  # times what one DGU can use: the bound on x, which may circulate around a cycle of peers
_GONE = 1e-9  # V: a shift that has faded


class Terms(NamedTuple):
    """What one end brings to each of its pairs. None of it concerns a line."""

    scale: float  # the most that it allows of κ × lead
    lead: float

    @classmethod
    def of(cls, rt: float, rating: float, max_age: float, gain: float, peers: int) -> "Terms":
        return cls(0.5 * gain * rt * rating**2 / peers, LEAD * max_age)

    def agreed(self, other: "Terms") -> tuple[float, float]:
        """κ and the lead of a pair."""
        lead = max(self.lead, other.lead)
        return min(self.scale, other.scale) / lead, lead


@dataclass
class _Pair:
    z: float
    x: float  # at the end that keeps it
    ramp: float = 0.0  # from 0 to 1, so that the lead term sets in without a step


class Sharing:
    def __init__(self, dgu: Nameplate, gain: float = 1.0) -> None:
        if not dgu.rating:
            raise ValueError("sharing needs the DGU's rating")
        self._dgu, self._rating, self._gain = dgu, dgu.rating, gain
        self._lead = LEAD * dgu.max_age
        self._pairs: dict[str, _Pair] = {}
        self._t = self._held = 0.0
        self._excess = 0.0  # of its z over its limit, for each peer

    def shift(self, now: Sample) -> float:
        dt, self._t = min(max(now.t - self._t, 0.0), self._dgu.max_age), now.t
        self._held = self._held + dt if now.restart else 0.0
        # A DGU that cannot act must not ask others to.
        taking_part = now.sharing and now.plugged and self._held < self._lead
        total = 0.0
        for name in {**now.peers, **self._pairs} if taking_part else list(self._pairs):
            keeps = self._dgu.id < name
            own = self._message(now, keeps=keeps) if taking_part else {}
            z = self._follow(name, own, now, dt, keeps=keeps)
            total += z if keeps else -z
            if name in now.peers:
                now.peers[name].send(z=z, **own)
        most = LIMIT * now.vref * self._rating
        used = min(max(total, -most), most)
        self._excess = (total - used) / max(len(now.peers), 1)
        return 0.0 - used / self._rating

    def _message(self, now: Sample, *, keeps: bool) -> dict[str, float]:
        """A message without y says that its sender takes no part."""
        y = now.I / self._rating
        if keeps:
            return {"y": y}
        return {
            "y": y,
            **self._terms(now)._asdict(),
            "excess": self._excess,
            "room": self._room(now),
        }

    def _terms(self, now: Sample) -> Terms:
        dgu = self._dgu
        return Terms.of(dgu.rt, self._rating, dgu.max_age, self._gain, len(now.peers) or 1)

    def _room(self, now: Sample) -> float:
        return ROOM * LIMIT * now.vref * self._rating

    def _follow(
        self, name: str, own: Mapping[str, float], now: Sample, dt: float, *, keeps: bool
    ) -> float:
        """Move one pair on, and return its z."""
        peer = now.peers.get(name)
        heard = peer.values if peer and peer.age <= SILENCE * self._lead else {}
        if name not in self._pairs:  # after a restart, the other end still knows z
            self._pairs[name] = _Pair(heard.get("z", 0.0), heard.get("z", 0.0))
        pair, needed = self._pairs[name], {"y", "scale", "lead", "excess", "room"}
        if own and keeps and heard.keys() >= needed and min(heard["scale"], heard["lead"]) > 0:
            self._integrate(pair, own["y"] - heard["y"], heard, now, dt)
        elif own and not keeps and heard.keys() >= {"y", "z"}:
            pair.z = heard["z"]
        else:
            pair.x = pair.z = pair.z * exp(-dt / (FADE * self._lead))
            pair.ramp = 0.0
            if abs(pair.z) < _GONE * self._rating:
                del self._pairs[name]
                return 0.0
        return pair.z

    def _integrate(
        self, pair: _Pair, error: float, heard: Mapping[str, float], now: Sample, dt: float
    ) -> None:
        kappa, lead = self._terms(now).agreed(Terms(heard["scale"], heard["lead"]))
        pair.ramp = min(pair.ramp + dt / (FADE * lead), 1.0)
        rate, room = pair.ramp * kappa * error, max(self._room(now), heard["room"])
        windup = (self._excess - heard["excess"]) / lead
        pair.x = min(max(pair.x + dt * (rate - windup), -room), room)
        pair.z = pair.x + lead * rate
