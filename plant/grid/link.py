"""The emulated link that carries a DGU's commands, and the ages that they reach on it.

A command takes effect `lag` ticks after its measurement, and reaches an age of lag + 1 periods.
"""

import struct
from dataclasses import dataclass
from hashlib import blake2b
from math import ceil

from .keys import Keys

LINK_EXAMPLE = '{ delay = "8 ms", loss = 0.01 }'
_USUAL_DELAY = 0, 0.99  # s
_NOTABLE = 0.05  # of a delay: the rounding that is worth a warning


def age_limit(max_age: float, period: float) -> int:
    """Return the largest age that a command may reach, in whole ticks."""
    return int(max_age / period + 1e-6)


def _range_in_ms(low: float, high: float) -> str:
    first, last = f"{low * 1e3:.4g}", f"{high * 1e3:.4g}"
    return first if first == last else f"{first} to {last}"


@dataclass(frozen=True)
class Impairment:
    """Each command is lost with probability `loss`, or delayed by delay + U(0, jitter)."""

    delay: float = 0.0  # s
    jitter: float = 0.0  # s
    loss: float = 0.0

    @classmethod
    def read(cls, keys: Keys) -> "Impairment":
        """Return the link that these keys describe. A key that is absent is zero."""
        loss = keys.quantity("loss", "number", zero=True) or 0.0
        if loss > 1:
            keys.reject("loss", 'must be a share from 0 to 1, such as 0.05 or "5 %"')
        return cls(
            delay=keys.quantity("delay", "time", zero=True, usual=_USUAL_DELAY) or 0.0,
            jitter=keys.quantity("jitter", "time", zero=True, usual=_USUAL_DELAY) or 0.0,
            loss=loss,
        )

    @property
    def longest_delay(self) -> float:
        """The delay with all of the jitter, in seconds."""
        return self.delay + self.jitter

    @property
    def is_random(self) -> bool:
        """Whether chance decides when a message arrives."""
        return bool(self.jitter) or 0 < self.loss < 1

    def ticks_late(self, period: float, draw: float) -> int:
        """Return the delay of a command with this share of the jitter, rounded up to ticks."""
        return ceil((self.delay + draw * self.jitter) / period - 1e-9)

    def fate(self, key: str, tick: int, period: float) -> int | None:
        """Return by how many ticks the message of this tick is late, or None if it is lost.

        The random draw is a hash of `key` and the tick. So it does not depend on other messages.
        """
        digest = blake2b(f"{key}/{tick}".encode(), digest_size=8).digest()
        chance, spread = (n / 2**32 for n in struct.unpack("<II", digest))
        return None if chance < self.loss else self.ticks_late(period, spread)

    def lags(self, period: float) -> tuple[int, int]:
        """Return the least and the most lag, in ticks.

        With any jitter, a command misses the tick on which the delay alone would end.
        """
        least_draw = min(1e-6 * period / self.jitter, 1.0) if self.jitter else 0.0
        return 1 + self.ticks_late(period, least_draw), 1 + self.ticks_late(period, 1.0)

    def blocks(self, max_age: float, period: float) -> bool:
        """Tell whether every command is lost, or arrives older than `max_age`."""
        least_lag, _ = self.lags(period)
        return self.loss >= 1 or least_lag + 1 > age_limit(max_age, period)

    def spare_ticks(self, max_age: float, period: float) -> int:
        """Return how many commands in a row may be lost before the one in force is too old.

        It is negative if jitter alone can make a command too old.
        """
        _, most_lag = self.lags(period)
        return age_limit(max_age, period) - most_lag - 1  # a command is in force for one period

    def chance_held(self, max_age: float, period: float) -> float:
        """Return the chance that no command within `max_age` has arrived at a given tick."""
        chance = 1.0
        for lag in range(1, age_limit(max_age, period)):
            slack = (lag - 1 + 1e-9) * period - self.delay  # s of jitter that still make this lag
            in_time = min(max(slack / self.jitter, 0.0), 1.0) if self.jitter else float(slack >= 0)
            chance *= 1 - (1 - self.loss) * in_time
        return chance

    def rounding(self, period: float) -> str:
        """Return a warning if whole ticks make the delay much longer than written, or else ""."""
        least, most = ((lag - 1) * period for lag in self.lags(period))
        if most <= self.longest_delay * (1 + _NOTABLE):
            return ""
        written, acting = _range_in_ms(self.delay, self.longest_delay), _range_in_ms(least, most)
        return (
            f"a delay of {written} ms is rounded up to whole ticks of {period * 1e3:g} ms, "
            f"and acts as {acting} ms; a shorter period would resolve it"
        )

    def describe(self) -> str:
        """Return the three values in words."""
        return (
            f"delay {self.delay * 1e3:g} ms, jitter {self.jitter * 1e3:g} ms, "
            f"loss {self.loss * 100:g} %"
        )


CLEAR = Impairment()
