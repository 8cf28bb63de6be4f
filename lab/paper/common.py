"""What the parts of `pnpgrid reproduce` share: small linear models, and numbers as text."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pnpgrid.agents.config import Gains
from pnpgrid.bus.hardware import Filter, Hardware
from pnpgrid.lab.analysis.pages.page import Page
from pnpgrid.lab.checking.assembly import Law
from pnpgrid.lab.checking.linear_model import Loop
from pnpgrid.lab.checking.systems import Spectrum, rightmost_first
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Dgu, Line
from pnpgrid.plant.grid.state import Array


class Study(NamedTuple):
    """The result of one part of `pnpgrid reproduce`."""

    numbers: dict[str, Any]  # for results.json
    question: str  # that this part answers
    findings: list[str]  # the answer, in sentences that are made from the numbers
    show: Callable[[Page], None]  # writes this part's tables and figures to the page


def dgu_matrices(filt: Filter, conductance: float = 0.0) -> tuple[Array, Array]:
    """Return A and B of one DGU without a load, for the state x = (V, I, v) and the input u.

    `conductance` is from the DGU's node to ground, in siemens. The line-dependent model puts the
    conductance of the DGU's lines there.
    """
    rt, lt, ct = filt
    A = np.array([[-conductance / ct, 1 / ct, 0], [-1 / lt, -rt / lt, 0], [-1, 0, 0]])
    return A, np.array([[0], [1 / lt], [0]])


def own_poles(filt: Filter, gains: Gains, conductance: float = 0.0) -> Spectrum:
    """Return the closed-loop poles of one DGU from `dgu_matrices`, in 1/s, the rightmost first."""
    A, B = dgu_matrices(filt, conductance)
    return rightmost_first(np.linalg.eigvals(A + B @ np.array([gains])).astype(complex))


def star_poles(
    filters: Sequence[Filter],
    gains: Sequence[Gains],
    lines: Sequence[float],
    loads: Sequence[Load] = (),
) -> Spectrum:
    """Return the poles of a star of DGUs under continuous feedback, in 1/s, the rightmost first.

    The first DGU is the hub. `lines` has the resistance from the hub to each other DGU, in ohms.
    `loads` has a resistive load for each DGU, or is empty.
    """
    # The equations are linear, so the voltage level does not matter. The grid is put at 1 V.
    dgus = tuple(
        Dgu(
            id=str(j),
            hardware=Hardware(**filt._asdict(), vdc=2.0),
            vref=1.0,
            load=loads[j] if loads else Load(),
        )
        for j, filt in enumerate(filters)
    )
    network = Network(dgus, tuple(Line(("0", str(j)), r) for j, r in enumerate(lines, 1)))
    laws = {str(j): Law(k) for j, k in enumerate(gains)}
    return Loop(network, laws, np.ones(len(filters))).eigenvalues()


def stability(growth_rate: float) -> str:
    """Return a phrase that says whether a growth rate, in 1/s, is stable, and gives its size."""
    verb = "stable: its slowest mode decays" if growth_rate < 0 else "unstable: a mode grows"
    return f"{verb} at {abs(growth_rate):.3g}/s"


def show_poles(poles: Iterable[complex]) -> str:
    """Return poles as text, the rightmost first. A conjugate pair is one entry."""

    texts = []
    for pole in sorted(poles, key=lambda pole: -pole.real):
        real = _number(pole.real).replace("-", "−")
        if pole.imag > 0:
            texts.append(f"{real} ± {_number(pole.imag)}j")
        elif pole.imag == 0:
            texts.append(real)
    return ", ".join(texts)


def _number(x: float) -> str:
    """Return a number with four or five digits, and without an exponent if it is large."""
    if abs(x) >= 1e4:
        return f"{x:.0f}"
    return f"{x:.5g}" if abs(x) >= 1e3 else f"{x:.4g}"


def show_gains(gains: Iterable[float] | None, digits: int = 4) -> str:
    """Return gains as text with this many significant digits, or "none" if there are no gains."""
    if gains is None:
        return "none"
    # Adding 0 turns -0.0 into 0.0.
    return ", ".join(f"{k + 0:.{digits}g}" for k in gains).replace("-", "−")
