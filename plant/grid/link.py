"""The emulated link that carries a DGU's commands, and the ages that they reach on it.

A command takes effect `lag` ticks after its measurement, and reaches an age of lag + 1 periods.
"""

import struct
from dataclasses import dataclass
from hashlib import blake2b
from math import ceil

from pnpgrid.bus.errors import BadInputError

from .fields import Fields, optional

_NOTABLE = 0.05  # of a delay: the rounding that is worth a warning


def age_limit(max_age: float, period: float) -> int:
    """In whole ticks."""
    return int(max_age / period + 1e-6)


@dataclass(frozen=True)
class Impairment:
    """Each command is lost with probability `loss`, or delayed by delay + U(0, jitter)."""

    delay: float = 0.0
    jitter: float = 0.0
    loss: float = 0.0

    @classmethod
    def from_fields(cls, fields: Fields) -> "Impairment":
        loss = optional(fields, "loss", "number")
        if loss > 1:
            raise BadInputError("loss must be a share from 0 to 1")
        return cls(optional(fields, "delay", "time"), optional(fields, "jitter", "time"), loss)

    @property
    def longest_delay(self) -> float:
        return self.delay + self.jitter

    def ticks_late(self, period: float, draw: float) -> int:
        """The delay of a command that has drawn this share of the jitter, rounded up to ticks."""
        return ceil((self.delay + draw * self.jitter) / period - 1e-9)

    def fate(self, key: str, tick: int, period: float) -> int | None:
        """By how many ticks the message of this tick is late, or None if it is lost.

        It is hashed, so that it does not depend on which other messages arrived.
        """
        digest = blake2b(f"{key}/{tick}".encode(), digest_size=8).digest()
        chance, spread = (n / 2**32 for n in struct.unpack("<II", digest))
        return None if chance < self.loss else self.ticks_late(period, spread)

    def lags(self, period: float) -> tuple[int, int]:
        """The least and the most. Any jitter misses the tick on which the delay alone ends."""
        least_draw = min(1e-6 * period / self.jitter, 1.0) if self.jitter else 0.0
        return 1 + self.ticks_late(period, least_draw), 1 + self.ticks_late(period, 1.0)

    def rounding(self, period: float) -> str:
        """What to tell the user if whole ticks make the delay much longer than written, else ""."""
        least, most = ((lag - 1) * period for lag in self.lags(period))
        if most <= self.longest_delay * (1 + _NOTABLE):
            return ""
        written, acting = (
            " to ".join(dict.fromkeys(f"{time * 1e3:.4g}" for time in pair))
            for pair in ((self.delay, self.longest_delay), (least, most))
        )
        return (
            f"a delay of {written} ms is rounded up to whole ticks of {period * 1e3:g} ms, "
            f"and acts "
            f"as {acting} ms; a shorter period would resolve it"
        )

    def describe(self) -> str:
        return (
            f"delay {self.delay * 1e3:g} ms, jitter {self.jitter * 1e3:g} ms, "
            f"loss {self.loss * 100:g} %"
        )


CLEAR = Impairment()
