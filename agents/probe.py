"""Choosing an age limit from the measured round trip to the plant (`--max-age auto`)."""

from collections.abc import Callable
from math import ceil

from pnpgrid.bus.messages import Sigma

from .config import default_max_age

PROBES = 20  # round trips to measure
SPACING = 0.025  # s between probes
HEADROOM = 1.5  # the factor on the worst round trip seen
_ON_TIME_AGE = 2  # periods: the age that a command reaches even when it is on time
_MAX_UNANSWERED = 1000  # an answer to a Hello that is this many Hellos old is ignored


class Probe:
    """A stopwatch for round trips, each from a `Hello` to the `Sigma` that repeats its echo.

    All times are those of the local monotonic clock, in seconds.
    """

    def __init__(self) -> None:
        self.round_trips: list[float] = []
        self._last_echo = 0
        self._sent_at: dict[int, float] = {}  # for each echo that has had no answer

    @property
    def is_complete(self) -> bool:
        """Return whether enough round trips have been measured."""
        return len(self.round_trips) >= PROBES

    def new_echo(self, now: float) -> int:
        """Start timing a Hello, and return the echo that the Hello must carry."""
        self._last_echo += 1
        self._sent_at[self._last_echo] = now
        self._sent_at.pop(self._last_echo - _MAX_UNANSWERED, None)
        return self._last_echo

    def record_answer(self, echo: int | None, now: float) -> bool:
        """Record the round trip that a Sigma ends. Return False if its echo answers no Hello."""
        if echo not in self._sent_at:
            return False
        self.round_trips.append(now - self._sent_at.pop(echo))
        return True

    def conclude(self, grid: Sigma, note: Callable[..., None]) -> float:
        """Return the age limit in seconds, and report the choice through `Agent.note`."""
        worst = max(self.round_trips)
        max_age = choose_max_age(grid, worst)
        note(
            "probed",
            f"the worst of {PROBES} round trips took {worst * 1e3:.3g} ms; "
            f"max age {max_age * 1e3:.4g} ms",
            round_trips=self.round_trips,
        )
        if advice := _slow_link_advice(grid, worst, max_age):
            note("warning", advice)
        return max_age


def choose_max_age(grid: Sigma, round_trip: float) -> float:
    """Return the age limit (s of plant time) for the worst round trip (s of wall time).

    The round trip counts only in real time. On the other clocks the plant waits for its agents.
    """
    delay = HEADROOM * round_trip * grid.speed if grid.clock == "realtime" else 0.0
    ticks = _ON_TIME_AGE + ceil((delay + grid.link_delay) / grid.period)
    return max(default_max_age(grid.period), ticks * grid.period)


def _slow_link_advice(grid: Sigma, round_trip: float, max_age: float) -> str:
    """Return advice for the user if commands will miss their tick, and otherwise empty text."""
    if grid.clock != "realtime" or round_trip * grid.speed <= grid.period:
        return ""
    slower = ", and is slower for it" if max_age > default_max_age(grid.period) else ""
    return (
        f"the link is too slow for the period: a round trip takes up to {round_trip * 1e3:.3g} ms "
        f"and a tick {grid.period / grid.speed * 1e3:.3g} ms, so commands will be late. The "
        f"controller is designed for that (max age {max_age * 1e3:.4g} ms){slower}. "
        f"For commands on time, run the plant with --speed "
        f"{grid.period / (HEADROOM * round_trip):.2g}, or set a period of "
        f"{HEADROOM * round_trip * grid.speed * 1e3:.3g} ms"
    )
