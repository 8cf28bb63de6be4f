"""How much capacitance a constant current or power needs at its node.

A bus needs no capacitance if only resistive lines reach it, because Kirchhoff's current law then
gives its voltage. An inductive line forces the current into the bus. As the capacitance of such a
bus goes to zero, its voltage oscillates without bound. By Brayton and Moser's criterion, the
oscillation is damped if C > (L/R) P/V².
"""

from collections.abc import Iterable
from math import ceil, floor, log10

from pnpgrid.bus.errors import BadInputError

from .load import Load
from .parts import Line, Node

# Limits on `load_rate`, which sets the length of the emulator's substeps.
FASTEST_LOAD = 5e4  # 1/s; a faster load is refused
FASTEST_LIVE_LOAD = 4e3  # 1/s; a faster load cannot be emulated in real time

_LEAST_ADVISED = 1e-6  # F


def load_rate(node: Node) -> float:
    """Return how fast a node's constant current or power can move its voltage: |dI/dV|/C, in 1/s.

    The rate is 0 for a bus without capacitance. `Network.load_rate` accounts for such buses.
    """
    return node.load.steepest / node.c if node.c and node.load.nonlinear else 0.0


def largest_tau(lines: Iterable[Line]) -> float:
    """Return the largest time constant L/R of the lines, in seconds, or 0 if there are none."""
    return max((line.l / line.r for line in lines), default=0.0)


def advisable(load: Load, tau: float) -> float:
    """Return the capacitance to advise for a load on lines with L/R = `tau`, in farads.

    This capacitance damps the load down to its v_min, and lets the emulator run in real time.
    """
    for_damping = tau * max(load.p, 0.0) / (load.v_min or 1.0) ** 2
    for_real_time = load.steepest / FASTEST_LIVE_LOAD
    return max(for_damping, for_real_time, _LEAST_ADVISED)


def farads(c: float) -> str:
    """Return a capacitance as text in mF or uF, rounded up to two significant digits."""
    step = 10.0 ** (floor(log10(c)) - 1)
    c = ceil(c / step - 1e-9) * step
    return f"{c * 1e3:.4g} mF" if c >= 1e-3 else f"{c * 1e6:.4g} uF"


class CapacitanceError(BadInputError):
    """A node has too little capacitance for its constant current or power."""

    def __init__(self, node: str, advised: float, *, bare: bool) -> None:
        self.node = node
        self.advised = advised  # F
        self.bare = bare  # the node has no capacitance at all
        super().__init__(self.sentence(node, advised, bare=bare))

    @staticmethod
    def sentence(nodes: str, advised: float, *, bare: bool) -> str:
        """Return the error's message. `nodes` is one id, or several ids as text."""
        why = (
            "has no capacitance, and behind inductive lines that has no solution"
            if bare
            else "has too little capacitance to be simulated truly"
        )
        return (
            f"the constant current or power at {nodes} {why}; {farads(advised)} would keep "
            f"it damped"
        )
