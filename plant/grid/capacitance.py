"""How much capacitance a constant current or power needs at its node.

A bus may have none if only resistive lines reach it: Kirchhoff's law then gives its voltage. Behind
an inductor, which forces its current, a vanishing capacitor makes it oscillate without bound. It is
damped once C > (L/R) P/V², by Brayton and Moser's criterion.
"""

from collections.abc import Iterable
from math import ceil, floor, log10

from pnpgrid.bus.errors import BadInputError

from .load import Load
from .parts import Line

# The rate at which a constant current or power can move its node sets the length of the substeps.
FASTEST_LOAD = 5e4  # 1/s
FASTEST_LIVE_LOAD = 4e3  # 1/s; beyond this, the substeps take longer than the time that they cover


def largest_tau(lines: Iterable[Line]) -> float:
    """The largest L/R among them."""
    return max((line.l / line.r for line in lines), default=0.0)


def advisable(load: Load, tau: float) -> float:
    """What keeps it damped down to its v_min on lines of this L/R, and within real time."""
    damped = tau * max(load.p, 0.0) / (load.v_min or 1.0) ** 2
    return max(damped, load.steepest / FASTEST_LIVE_LOAD, 1e-6)


def farads(c: float) -> str:
    """Rounded up to two digits."""
    step = 10.0 ** (floor(log10(c)) - 1)
    c = ceil(c / step - 1e-9) * step
    return f"{c * 1e3:.4g} mF" if c >= 1e-3 else f"{c * 1e6:.4g} uF"


class CapacitanceError(BadInputError):
    def __init__(self, node: str, advised: float, *, bare: bool) -> None:
        self.node, self.advised, self.bare = node, advised, bare
        super().__init__(self.sentence(node, advised, bare=bare))

    @staticmethod
    def sentence(nodes: str, advised: float, *, bare: bool) -> str:
        why = (
            "has no capacitance, and behind inductive lines that has no solution"
            if bare
            else "has too little capacitance to be simulated truly"
        )
        return (
            f"the constant current or power at {nodes} {why}; {farads(advised)} would keep "
            f"it damped"
        )
