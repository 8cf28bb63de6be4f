"""What gains are good for, decided without a solver. docs/theory.md has the proofs.

A DGU with the state x = (V, I, v) and the law u = k1 V + k2 I + k3 v obeys x' = F x.
"""

from collections.abc import Sequence
from math import isclose, isfinite, pi, sqrt

from pnpgrid.bus.hardware import Hardware
from pnpgrid.bus.messages import LINK_TEST, PASSIVITY, Join

from .config import Filter, Gains
from .link_test import largest_age, largest_conductance, passes_link_test

Matrix = Sequence[Sequence[float]]

_ROUNDING = 1e-9
_TYPED = 1e-6  # how closely k2 must match -k3 Lt, for gains that went through a keyboard
_HELD_PEAKS = 4 / pi  # the fundamental of a sine that is sampled at its peaks and held


def line_independent(filt: Filter, gains: Gains) -> bool:
    """The paper's condition: k1 < 1, k2 < Rt and 0 < k3 < (1 - k1)(Rt - k2)/Lt."""
    a, b = 1 - gains.k1, filt.rt - gains.k2
    return a > 0 and b > 0 and 0 < gains.k3 * filt.lt < a * b


def lyapunov_matrix(filt: Filter, gains: Gains, sigma: float) -> list[list[float]]:
    """The only P of the paper's structure with F'P + PF ≤ 0, for line-independent gains."""
    a, b, k3 = 1 - gains.k1, filt.rt - gains.k2, gains.k3
    c = sigma / (a * b - k3 * filt.lt)
    return [
        [sigma * filt.ct, 0.0, 0.0],
        [0.0, c * filt.lt * b, -c * filt.lt * k3],
        [0.0, -c * filt.lt * k3, c * a * k3],
    ]


def _positive_definite(m: Matrix) -> bool:
    rows = [list(row) for row in m]
    for i in range(3):  # symmetric elimination: every pivot must be positive
        if not rows[i][i] > 0:
            return False
        for j in range(i + 1, 3):
            ratio = rows[j][i] / rows[i][i]
            rows[j] = [x - ratio * y for x, y in zip(rows[j], rows[i], strict=True)]
    return True


def lyapunov_faults(filt: Filter, gains: Gains, P: Matrix, sigma: float) -> list[str]:
    """Check the paper's assumptions on a design. An empty list means that all of them hold."""
    if not all(isfinite(x) for row in (gains, *P) for x in row):
        return ["the gains or P are not finite"]
    faults = []
    if not line_independent(filt, gains):
        faults.append("the gains are outside k1 < 1, k2 < Rt, 0 < k3 < (1-k1)(Rt-k2)/Lt")
    if any((P[0][1], P[0][2], P[1][0], P[2][0])) or not isclose(P[1][2], P[2][1]):
        faults.append("P lacks the paper's structure")
    if not isclose(P[0][0], sigma * filt.ct, rel_tol=_ROUNDING):
        faults.append("P11 is not sigma times Ct")
    if not _positive_definite(P):
        return [*faults, "P is not positive definite"]
    rt, lt, ct = filt
    F: Matrix = [
        [0, 1 / ct, 0],
        [(gains.k1 - 1) / lt, (gains.k2 - rt) / lt, gains.k3 / lt],
        [-1, 0, 0],
    ]
    # In coordinates where P has a unit diagonal, rounding is the same size in every entry.
    unit, three = [sqrt(P[i][i]) for i in range(3)], range(3)
    terms = [
        [[P[i][k] * F[k][j] / (unit[i] * unit[j]) for k in three] for j in three] for i in three
    ]
    slack = _ROUNDING * max(abs(term) for row in terms for entry in row for term in entry)
    minus_Q = [[slack * (i == j) - sum(terms[i][j] + terms[j][i]) for j in three] for i in three]
    if not _positive_definite(minus_Q):
        faults.append("F'P + PF is not negative semidefinite")
    return faults


def _passive_age(filt: Filter, gains: Gains, lt_error: float, droop: float) -> float:
    """The age below which gains with k1 = 0 and k2 = -k3 Lt keep the DGU passive, else 0.

    A wrong Lt feeds k3 (Lt error) I back, late. Against what the droop leaves of Rt, a pattern of
    ages can amplify that.
    """
    k1, k2, k3 = gains
    if k3 <= 0 or abs(k1) > _ROUNDING or droop >= filt.rt:
        return 0.0
    mismatch = abs(-k2 / k3 - filt.lt)
    if mismatch > lt_error + _TYPED * filt.lt:
        return 0.0
    return max(0.0, 1 / k3 - _HELD_PEAKS * mismatch / (filt.rt - droop))


def passive_age(filt: Filter, gains: Gains, droop: float = 0.0) -> float:
    """The largest command age that passes PASSIVITY, or 0."""
    if not line_independent(filt, gains):
        return 0.0
    return _passive_age(filt, gains, 0.0, droop) * (1 - _ROUNDING)  # the bound is strict


def tests_passed(
    filt: Filter, gains: Gains, max_age: float, lt_error: float = 0.0, droop: float = 0.0
) -> frozenset[str]:
    """The tests that these gains pass for commands up to `max_age` old.

    PASSIVITY holds for any lines and passive loads. LINK_TEST stands for resistive ones here.

    `lt_error` is how far the Lt of the design may be from `filt.lt`. If it is not zero, PASSIVITY
    rests on numerical evidence instead of a proof.
    """
    if not line_independent(filt, gains):
        return frozenset()
    results = {
        PASSIVITY: max_age < _passive_age(filt, gains, lt_error, droop),
        LINK_TEST: passes_link_test(filt, gains, max_age, 0.0, 0.0, droop),
    }
    return frozenset(test for test, passed in results.items() if passed)


def certified_ages(filt: Filter, gains: Gains, droop: float = 0.0) -> dict[str, float]:
    """For each test, the largest command age that passes it, or 0."""
    if not line_independent(filt, gains):
        return {PASSIVITY: 0.0, LINK_TEST: 0.0}
    return {
        PASSIVITY: passive_age(filt, gains, droop),
        LINK_TEST: largest_age(filt, gains, droop=droop),
    }


def why_uncertified(filt: Filter, gains: Gains, max_age: float, droop: float = 0.0) -> str:
    """Explain why `tests_passed` is empty."""
    if not line_independent(filt, gains):
        return (
            "its gains break the paper's condition k1 < 1, k2 < Rt, 0 < k3 < (1-k1)(Rt-k2)/Lt, "
            "so the lines may destabilise it"
        )
    best = max(certified_ages(filt, gains, droop).values())
    reach = f"up to {best * 1e3:.3g} ms old" if best else "of no age"
    return f"its gains are certified for commands {reach}, but its limit is {max_age * 1e3:.4g} ms"


def certified_power(
    filt: Filter, gains: Gains, max_age: float, tau: float, vref: float, droop: float = 0.0
) -> float:
    """The constant power, in watts, that a DGU may feed alone on lines with L/R up to `tau`.

    That power lowers the voltage of a DGU with droop, which is allowed for.
    """
    g = max(largest_conductance(filt, gains, max_age, tau, droop), 0.0)
    return g * (vref / (1 + droop * g)) ** 2


class Examination:
    """One DGU's gains on its true filter, in the form in which the plant takes a certificate."""

    def __init__(
        self,
        filt: Filter,
        gains: Gains,
        max_age: float,
        lt_error: float,
        droop: float = 0.0,
    ) -> None:
        self._droop = droop
        self._case, self._max_age = (filt, gains), max_age
        self.tests = tests_passed(*self._case, max_age, lt_error, droop)
        self.reason = "" if self.tests else why_uncertified(*self._case, max_age, droop)
        self.exact_inductor = lt_error <= _TYPED * filt.lt

    def passes_link_test(self, tau: float, g: float, age: float | None = None) -> bool:
        return passes_link_test(*self._case, age or self._max_age, tau, g, self._droop)

    def conductance(self, tau: float) -> float:
        return largest_conductance(*self._case, self._max_age, tau, self._droop)

    def passive_age(self) -> float:
        return passive_age(*self._case, self._droop)

    def link_age(self, tau: float, g: float) -> float:
        return (
            largest_age(*self._case, tau, g, self._droop) if line_independent(*self._case) else 0.0
        )


def examine(join: Join, hardware: Hardware, *, converter: str, source: str) -> Examination | None:
    """Test the gains of a Join on the true hardware. Return None for a kind that no test knows.

    Both tests are proved for a buck converter on an ideal source, and for nothing else.
    """
    if (converter, source) != ("buck", "ideal") or join.gains is None:
        return None
    lt_error = abs(join.lt - hardware.lt)
    return Examination(Filter.of(hardware), Gains(*join.gains), join.max_age, lt_error, join.droop)
