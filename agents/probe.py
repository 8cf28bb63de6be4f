"""Choosing an age limit from the measured round trip (`--max-age auto`)."""

from math import ceil

from pnpgrid.bus.messages import Sigma

from .config import default_max_age

PROBES = 20
SPACING = 0.025  # s between probes
HEADROOM = 1.5  # on the worst round trip seen


def choose_max_age(grid: Sigma, round_trip: float) -> float:
    """The limit in plant time, for a worst round trip measured in wall time."""
    delay = HEADROOM * round_trip * grid.speed if grid.clock == "realtime" else 0.0
    ticks = 2 + ceil((delay + grid.link_delay) / grid.period)
    return max(default_max_age(grid.period), ticks * grid.period)


def slow_link_advice(grid: Sigma, round_trip: float, max_age: float) -> str:
    """What to tell the user if commands cannot make their tick; empty if they can."""
    if grid.clock != "realtime" or round_trip * grid.speed <= grid.period:
        return ""
    slower = ", and is slower for it" * (max_age > default_max_age(grid.period))
    return (
        f"the link is too slow for the period: a round trip takes up to {round_trip * 1e3:.3g} ms "
        f"and a tick {grid.period / grid.speed * 1e3:.3g} ms, so commands will be late. The "
        f"controller is designed for that (max age {max_age * 1e3:.4g} ms){slower}. "
        f"For commands on time, run the plant with --speed "
        f"{grid.period / (HEADROOM * round_trip):.2g}, or set a period of "
        f"{HEADROOM * round_trip * grid.speed * 1e3:.3g} ms"
    )
