"""The tests that certify gains, decided without a solver. docs/theory.md has the proofs.

A DGU with the state x = (V, I, v) and the law u = k1 V + k2 I + k3 v obeys x' = F x. As in the
docs, a = 1 - k1 and b = Rt - k2. There are three tests:

    the paper's condition    for continuous feedback; both other tests require it
    PASSIVITY                for late commands, any lines and passive loads
    LINK_TEST                for late commands, lines with L/R up to τ, and constant-power loads

Ages and `tau` are in seconds, `droop` is in ohms, and the conductance `g` is in siemens.
"""

from collections.abc import Sequence
from itertools import product
from math import isclose, isfinite, pi, sqrt

from pnpgrid.bus.hardware import Filter
from pnpgrid.bus.messages import LINK_TEST, PASSIVITY

from .config import Gains
from .link_test import passes_link_test

Matrix = Sequence[Sequence[float]]  # 3×3, as a list of rows

_ROUNDING = 1e-9  # the relative error that is put down to floating-point arithmetic
TYPING_ERROR = 1e-6  # relative: how closely k2 must match -k3 Lt, since users type rounded gains
_HELD_PEAKS = 4 / pi  # the fundamental of a unit sine that is sampled at its peaks and held


def line_independent(filt: Filter, gains: Gains) -> bool:
    """Return whether the paper's condition holds: k1 < 1, k2 < Rt and 0 < k3 < a b/Lt."""
    a, b = 1 - gains.k1, filt.rt - gains.k2
    return a > 0 and b > 0 and 0 < gains.k3 * filt.lt < a * b


def lyapunov_matrix(filt: Filter, gains: Gains, sigma: float) -> list[list[float]]:
    """Return the only P of the paper's structure with F'P + PF ≤ 0, for the constant σ̄.

    The gains must meet the paper's condition.
    """
    a, b, k3 = 1 - gains.k1, filt.rt - gains.k2, gains.k3
    scale = sigma / (a * b - k3 * filt.lt)
    return [
        [sigma * filt.ct, 0.0, 0.0],
        [0.0, scale * filt.lt * b, -scale * filt.lt * k3],
        [0.0, -scale * filt.lt * k3, scale * a * k3],
    ]


def lyapunov_faults(filt: Filter, gains: Gains, P: Matrix, sigma: float) -> list[str]:
    """Return a sentence for each of the paper's assumptions that a design breaks, if any."""
    if not all(isfinite(value) for row in (gains, *P) for value in row):
        return ["the gains or P are not finite"]
    faults = []
    if not line_independent(filt, gains):
        faults.append("the gains are outside k1 < 1, k2 < Rt, 0 < k3 < (1-k1)(Rt-k2)/Lt")
    if any((P[0][1], P[0][2], P[1][0], P[2][0])) or not isclose(P[1][2], P[2][1]):
        faults.append("P lacks the paper's structure")
    if not isclose(P[0][0], sigma * filt.ct, rel_tol=_ROUNDING):
        faults.append("P11 is not sigma times Ct")
    if not _is_positive_definite(P):
        faults.append("P is not positive definite")
    elif not _meets_lyapunov_inequality(_closed_loop_matrix(filt, gains), P):
        faults.append("F'P + PF is not negative semidefinite")
    return faults


def _closed_loop_matrix(filt: Filter, gains: Gains) -> Matrix:
    """Return F = A + BK, for a DGU with no load and no lines."""
    rt, lt, ct = filt
    return [
        [0, 1 / ct, 0],
        [(gains.k1 - 1) / lt, (gains.k2 - rt) / lt, gains.k3 / lt],
        [-1, 0, 0],
    ]


def _is_positive_definite(matrix: Matrix) -> bool:
    """Return whether Gaussian elimination of a symmetric matrix meets only positive pivots."""
    rows = [list(row) for row in matrix]
    for i in range(3):
        if not rows[i][i] > 0:
            return False
        for j in range(i + 1, 3):
            ratio = rows[j][i] / rows[i][i]
            rows[j] = [rows[j][k] - ratio * rows[i][k] for k in range(3)]
    return True


def _meets_lyapunov_inequality(F: Matrix, P: Matrix) -> bool:
    """Return whether Q = F'P + PF ≤ 0, apart from rounding. P must be positive definite."""
    # In coordinates in which P has a unit diagonal, rounding has the same size in every entry.
    scale = [sqrt(P[i][i]) for i in range(3)]
    PF_terms = {}  # the three products whose sum is the entry (i, j) of PF
    for i, j in product(range(3), repeat=2):
        PF_terms[i, j] = [P[i][k] * F[k][j] / (scale[i] * scale[j]) for k in range(3)]
    slack = _ROUNDING * max(abs(term) for terms in PF_terms.values() for term in terms)

    # Q ≤ 0 holds within the slack if slack × identity - Q is positive definite.
    difference = [[slack, 0.0, 0.0], [0.0, slack, 0.0], [0.0, 0.0, slack]]
    for i, j in product(range(3), repeat=2):
        difference[i][j] -= sum([*PF_terms[i, j], *PF_terms[j, i]])
    return _is_positive_definite(difference)


def _passivity_bound(filt: Filter, gains: Gains, lt_error: float, droop: float) -> float:
    """Return the age below which the DGU is passive, or 0 unless k1 = 0 and k2 = -k3 Lt.

    The Lt in k2 may differ from the true Lt by Δ, up to `lt_error`. The law then feeds back the
    term k3 Δ I, late, and a pattern of ages can amplify that term by 4/π. The resistance
    R = Rt - droop must outweigh it, which gives k3 (age + (4/π) Δ/R) < 1.
    """
    k1, k2, k3 = gains
    if k3 <= 0 or abs(k1) > _ROUNDING or droop >= filt.rt:
        return 0.0
    mismatch = abs(-k2 / k3 - filt.lt)  # Δ
    if mismatch > lt_error + TYPING_ERROR * filt.lt:
        return 0.0
    return max(0.0, 1 / k3 - _HELD_PEAKS * mismatch / (filt.rt - droop))


def passive_age(filt: Filter, gains: Gains, droop: float = 0.0) -> float:
    """Return the largest command age that passes PASSIVITY, or 0 if no age passes."""
    if not line_independent(filt, gains):
        return 0.0
    bound = _passivity_bound(filt, gains, lt_error=0.0, droop=droop)
    return bound * (1 - _ROUNDING)  # the bound itself does not pass


def tests_passed(
    filt: Filter, gains: Gains, max_age: float, lt_error: float = 0.0, droop: float = 0.0
) -> frozenset[str]:
    """Return the tests that these gains pass for commands up to `max_age` old.

    The link test is run here for resistive lines and passive loads: τ = 0 and g = 0.

    `lt_error` is how far the Lt of the design may be from `filt.lt`, in henries. If it is not zero,
    PASSIVITY relies on numerical evidence instead of a proof.
    """
    if not line_independent(filt, gains):
        return frozenset()
    results = {
        PASSIVITY: max_age < _passivity_bound(filt, gains, lt_error, droop),
        LINK_TEST: passes_link_test(filt, gains, max_age, 0.0, 0.0, droop),
    }
    return frozenset(test for test, passed in results.items() if passed)
