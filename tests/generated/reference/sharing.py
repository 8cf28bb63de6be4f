"""Current sharing (docs/theory.md, "Sharing"). For each pair of peers (a, b):

    x' = κ (y_a - y_b)        z = x + lead x'        ω_a += z / rating_a        ω_b -= z / rating_b

Convention: the docs give this law and its time constants, but not its steps. The Euler rule, the
ramp, the anti-windup and the ways in which a pair starts and ends follow the product.
"""

from dataclasses import dataclass
from math import exp


@dataclass
class _Pair:
    x: float
    z: float
    ramp: float = 0.0  # from 0 to 1, while the pair sets in


class Sharing:
    """One DGU's end of all its pairs."""

    def __init__(self, dgu, gain, max_age):
        self._dgu, self._gain, self._max_age = dgu, gain, max_age
        self._last_time = 0.0
        self._lead = 5 * max_age
        self._pairs = {}
        self._excess = 0.0  # by which the sum of z is beyond its limit, for each peer
        self._held_for = 0.0

    def step(self, time, now, heard):
        """Return the shift -ω, and a message for each peer.

        `heard` has each declared peer's newest message and its age.
        """
        dgu, rating = self._dgu, self._dgu["rating"]
        # The lead is often a whole number of periods. Then the rounding of this difference decides
        # at which tick a held DGU stops taking part, so the period cannot stand in for it.
        elapsed, self._last_time = min(time - self._last_time, self._max_age), time
        self._held_for = self._held_for + elapsed if now.restart else 0.0
        takes_part = dgu.get("sharing") and dgu["plugged"] and self._held_for < self._lead
        limit = dgu.get("sharing_limit", 0.05) * dgu["vref"] * rating
        peer_count = max(len(heard), 1)
        own = {
            "y": now.I / rating,
            "scale": 0.5 * self._gain * dgu["own"].rt * dgu["own"].ratio * rating**2 / peer_count,
            "lead": self._lead,
            "excess": self._excess,
            "room": 5 * limit,
        }
        total, sent = 0.0, {}
        for peer in sorted({*self._pairs, *heard} if takes_part else self._pairs):
            message, age = heard.get(peer, ({}, 0.0))
            if age > 3 * self._lead:
                message = {}
            first_z = message.get("z", 0.0)
            pair = self._pairs.setdefault(peer, _Pair(x=first_z, z=first_z))
            is_a = dgu["id"] < peer
            if not (takes_part and "y" in message):
                self._fade(peer, elapsed)
            elif is_a:
                self._integrate(pair, own, message, elapsed)
            else:
                pair.z = message["z"]
            total += pair.z if is_a else -pair.z
            sent[peer] = {"z": pair.z, **own} if takes_part else {"z": pair.z}
        limited = min(max(total, -limit), limit)
        self._excess = (total - limited) / peer_count
        return -limited / rating, sent

    def _fade(self, peer, elapsed):
        pair = self._pairs[peer]
        pair.x = pair.z = pair.z * exp(-elapsed / (2 * self._lead))
        pair.ramp = 0.0
        if abs(pair.z) < 1e-9 * self._dgu["rating"]:
            pair.z = 0.0
            del self._pairs[peer]

    def _integrate(self, pair, a, b, elapsed):
        lead = max(a["lead"], b["lead"])
        kappa = min(a["scale"], b["scale"]) / lead
        pair.ramp = min(pair.ramp + elapsed / (2 * lead), 1.0)
        rate = pair.ramp * kappa * (a["y"] - b["y"])
        bound = max(a["room"], b["room"])
        pair.x += elapsed * (rate - (a["excess"] - b["excess"]) / lead)
        pair.x = min(max(pair.x, -bound), bound)
        pair.z = pair.x + lead * rate
