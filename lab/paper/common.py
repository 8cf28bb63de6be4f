"""What the parts of `pnpgrid reproduce` share."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pnpgrid.agents.config import Filter, Gains
from pnpgrid.bus.hardware import Hardware
from pnpgrid.lab.analysis.pages.page import Page
from pnpgrid.lab.checking.assembly import Law
from pnpgrid.lab.checking.linear_model import Loop
from pnpgrid.lab.checking.systems import Spectrum, rightmost_first
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Dgu, Line
from pnpgrid.plant.grid.state import Array


class Study(NamedTuple):
    numbers: dict[str, Any]  # for results.json
    question: str  # that it answers
    findings: list[str]  # a plain sentence each, made from the numbers
    show: Callable[[Page], None]


def dgu_matrices(filt: Filter, conductance: float = 0.0) -> tuple[Array, Array]:
    """A and B for x = (V, I, v). The line-dependent model puts its lines' conductance in A."""
    rt, lt, ct = filt
    A = np.array([[-conductance / ct, 1 / ct, 0], [-1 / lt, -rt / lt, 0], [-1, 0, 0]])
    return A, np.array([[0], [1 / lt], [0]])


def own_poles(filt: Filter, gains: Gains, conductance: float = 0.0) -> Spectrum:
    A, B = dgu_matrices(filt, conductance)
    return rightmost_first(np.linalg.eigvals(A + B @ np.array([gains])).astype(complex))


def star_poles(
    filters: Sequence[Filter],
    gains: Sequence[Gains],
    lines: Sequence[float],
    loads: Sequence[Load] = (),
) -> Spectrum:
    """Of the plant's circuit, with a resistive line from the first DGU to each of the others."""
    network = Network(
        tuple(
            Dgu(str(j), Hardware(**filt._asdict(), vdc=2.0), 1.0, loads[j] if loads else Load())
            for j, filt in enumerate(filters)
        ),
        tuple(Line(("0", str(j)), r) for j, r in enumerate(lines, 1)),
    )
    laws = {str(j): Law(k) for j, k in enumerate(gains)}
    return Loop(network, laws, np.ones(len(filters))).eigenvalues()


def stability(growth_rate: float) -> str:
    verb = "stable: its slowest mode decays" if growth_rate < 0 else "unstable: a mode grows"
    return f"{verb} at {abs(growth_rate):.3g}/s"


def show_poles(poles: Iterable[complex]) -> str:
    """From the right to the left, with a conjugate pair as one entry."""

    def number(x: float) -> str:
        return f"{x:.0f}" if abs(x) >= 1e4 else f"{x:.5g}" if abs(x) >= 1e3 else f"{x:.4g}"

    return ", ".join(
        number(pole.real).replace("-", "−") + (f" ± {number(pole.imag)}j" if pole.imag else "")
        for pole in sorted(poles, key=lambda pole: -pole.real)
        if pole.imag >= 0
    )


def show_gains(gains: Iterable[float] | None, digits: int = 4) -> str:
    if gains is None:
        return "none"
    return ", ".join(f"{k + 0:.{digits}g}" for k in gains).replace("-", "−")
