"""The link test: is any grid of resistive lines stable when commands are up to h old?

docs/theory.md states it as a 2×2 matrix that must be negative definite at every frequency ω, for
one multiplier λ > 0. With s = jω, x = ω², a = 1 - k1, b = Rt - k2, m = 1 - θs and

    D = Lt s + b        N = k1 Lt s² + (k1 b - k2 a - k3 Lt) s - k3 Rt        (U_V = N/D)

its lower right entry is negative iff h |k2| ≤ Lt, and its determinant is positive iff

    q(x) = B(x) - λ h² |N|² |D|² - |m|² |D|² / λ > 0        for all x ≥ 0.

q is a cubic in x, so its turning points decide that exactly, with no frequency grid. It is concave
in λ, so a frequency that fails also tells on which side a better λ lies.
"""

from collections.abc import Sequence
from math import copysign, inf, sqrt

from .config import Filter, Gains

THETA = 1e-4  # s; the same for every DGU, or their inequalities would not add up
_MARGIN = 1e-10  # keeps rounding on the side of refusal

Polynomial = Sequence[float]  # lowest power first


def _times(*factors: Polynomial) -> list[float]:
    product = [1.0]
    for factor in factors:
        result = [0.0] * (len(product) + len(factor) - 1)
        for i, p in enumerate(product):
            for j, f in enumerate(factor):
                result[i + j] += p * f
        product = result
    return product


def _conjugate(p: Polynomial) -> list[float]:
    return [c * (-1) ** i for i, c in enumerate(p)]


def _real(p: Polynomial) -> list[float]:
    """The real part of p(jω), as a cubic in ω²."""
    return [*_conjugate(p[::2]), 0.0, 0.0, 0.0][:4]


def _at(p: Polynomial, x: float) -> float:
    return p[3] if x == inf else p[0] + x * (p[1] + x * (p[2] + x * p[3]))


def _failing_point(q: Polynomial) -> float | None:
    """An x ≥ 0 at which the cubic is not positive, if there is one."""
    candidates = [0.0, inf]
    discriminant = q[2] * q[2] - 3 * q[3] * q[1]
    if q[3] > 0 and discriminant > 0:
        root = -(q[2] + copysign(sqrt(discriminant), q[2]))
        candidates += [root / (3 * q[3]), q[1] / root]
    return next((x for x in candidates if x >= 0 and not _at(q, x) > 0), None)


def passes_link_test(filt: Filter, gains: Gains, h: float) -> bool:
    (rt, lt, ct), (k1, k2, k3) = filt, gains
    a, b = 1 - k1, rt - k2
    if not (a > 0 and b > 0 and k3 > 0 and h * abs(k2) < lt):
        return False
    D, m = [b, lt], [1.0, -THETA]
    N = [-k3 * rt, k1 * b - k2 * a - k3 * lt, k1 * lt]
    absorbed = [  # -Re(m (I_V - s Ct)) |D|²
        a * b - k3 * lt - THETA * k3 * b,
        THETA * (ct * b * b - a * lt),
        THETA * ct * lt * lt,
    ]
    diagonal = _times(absorbed, [b * b, lt * lt - (h * k2) ** 2])
    cross = _real(_times(_conjugate(m), D, [0.0, 1.0], _conjugate(N)))
    B = [2 * d - 2 * h * h * k2 * c for d, c in zip(diagonal, cross, strict=True)]
    rising = [h * h * c for c in _real(_times(N, _conjugate(N), D, _conjugate(D)))]
    falling = _real(_times(m, _conjugate(m), D, _conjugate(D)))

    low, high = 1e-30, 1e30
    while high > low * (1 + 1e-9):
        lam = sqrt(low * high)
        q = [
            c - (1 + _MARGIN) * (lam * r + f / lam)
            for c, r, f in zip(B, rising, falling, strict=True)
        ]
        x = _failing_point(q)
        if x is None:
            return True
        if lam * _at(rising, x) > _at(falling, x) / lam:
            high = lam
        else:
            low = lam
    return False


def largest_age(filt: Filter, gains: Gains) -> float:
    """The largest h that passes, from below and to six digits; 0 if even a nanosecond fails."""
    low, high = 1e-9, 1e9
    if not passes_link_test(filt, gains, low):
        return 0.0
    while high > low * (1 + 1e-6):
        middle = sqrt(low * high)
        low, high = (middle, high) if passes_link_test(filt, gains, middle) else (low, middle)
    return low
