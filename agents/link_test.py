"""The link test: is any grid stable when commands are up to h old, and under how much load?

It covers lines with L/R up to τ, and an own load whose slope dI/dV is at least -g. docs/theory.md
states it as a 2×2 matrix that must be negative definite at every frequency ω, for one multiplier
λ > 0. With s = jω, x = ω², a = 1 - k1, b = Rt - k2 and

    D = Lt s + b        N = k1 Lt s² + (k1 b - k2 a - k3 Lt) s - k3 Rt        (U_V = N/D)
    M = Mn/Md           Mn = 1 + (τ + θ) s        Md = 1 + τs

its lower right entry is negative iff h |k2| ≤ Lt, and its determinant is positive iff

    q(x) = B(x) - g W(x) - λ h² |N|² |D|² |Md|² - |Mn|² |D|² / λ > 0        for all x ≥ 0.

If neither k1 nor τ is zero, q is a quartic that ends below zero, and the test fails. Otherwise it
is a cubic, whose turning points decide the test exactly, with no frequency grid. It is concave in
λ, so a frequency that fails also tells on which side a better λ lies.

With a droop r_d, D = Lt s² + b s + k3 r_d, and q is a quintic.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise, zip_longest
from math import copysign, inf, sqrt
from typing import NamedTuple

from .config import Filter, Gains

THETA = 1e-4  # s; the same for every DGU, or their inequalities would not add up
_MARGIN = 1e-10  # keeps rounding on the side of refusal
_DIGITS = 1e-6  # to which a largest age or rating is found
_KEPT = 2**14  # answers, since the plant asks again after each change of its network
_ANY_MULTIPLIER = (1e-30, 1e30)
_ANY_SQUARE = (1e-30, 1e40)  # of a frequency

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


def _sum(*terms: Polynomial) -> list[float]:
    return [sum(each) for each in zip_longest(*terms, fillvalue=0.0)]


def _real(p: Polynomial) -> list[float]:
    """The real part of p(jω), as a polynomial in ω²."""
    return _conjugate(p[::2])


def _squared(*factors: Polynomial) -> list[float]:
    """|product|² at jω, as a polynomial in ω²."""
    product = _times(*factors)
    return _real(_times(product, _conjugate(product)))


def _at(p: Polynomial, x: float) -> float:
    if x == inf:
        return p[-1]
    value = 0.0
    for c in reversed(p):
        value = c + x * value
    return value


def _slope(p: Polynomial) -> list[float]:
    return [n * c for n, c in enumerate(p)][1:]


def _roots(p: Polynomial) -> list[float]:
    """The positive ones. Each lies alone between two of those of the slope."""
    if len(p) == 3:
        discriminant = p[1] * p[1] - 4 * p[2] * p[0]
        if not (p[2] and discriminant > 0):
            return []
        half = -(p[1] + copysign(sqrt(discriminant), p[1])) / 2
        return sorted(x for x in (half / p[2], p[0] / half) if x > 0)
    roots = []
    for low, high in pairwise([_ANY_SQUARE[0], *_roots(_slope(p)), _ANY_SQUARE[1]]):
        if (above := _at(p, low) > 0) != (_at(p, high) > 0):
            a, b = low, high
            while b > a * (1 + 1e-9):
                middle = sqrt(a * b)
                a, b = (middle, b) if (_at(p, middle) > 0) == above else (a, middle)
            roots.append(a)
    return roots


def _failing_point(q: Polynomial, suspects: list[float]) -> float | None:
    """An x ≥ 0 at which q is not positive, if there is one. `suspects` keeps the latest such."""
    for x in (0.0, inf, *suspects):
        if not _at(q, x) > 0:
            return x
    found = next((x for x in _roots(_slope(q)) if not _at(q, x) > 0), None)
    if found is not None and len(q) > 4:  # a cubic's turning points cost no more than these
        suspects[:] = found, *suspects[:3]
    return found


class _Polynomials(NamedTuple):
    """q = B - g W - λ rising - falling/λ."""

    B: Polynomial
    W: Polynomial
    rising: Polynomial
    falling: Polynomial
    suspects: list[float]

    @classmethod
    def of_degree(cls, degree: int, *parts: Polynomial) -> "_Polynomials":
        B, W, rising, falling = ([*part, *[0.0] * degree][: degree + 1] for part in parts)
        return cls(B, W, rising, falling, [])

    def multipliers(self, g: float, within: tuple[float, float]) -> tuple[float, float] | None:
        """A range that holds every λ that passes, or None if none `within` does."""
        low, high = within
        free = [b - g * w - _MARGIN * abs(g * w) for b, w in zip(self.B, self.W, strict=True)]
        while high > low * (1 + 1e-9):
            lam = sqrt(low * high)
            q = [
                c - (1 + _MARGIN) * (lam * r + f / lam)
                for c, r, f in zip(free, self.rising, self.falling, strict=True)
            ]
            x = _failing_point(q, self.suspects)
            if x is None:
                return low, high
            if lam * _at(self.rising, x) > _at(self.falling, x) / lam:
                high = lam
            else:
                low = lam
        return None


def _polynomials(
    filt: Filter, gains: Gains, h: float, tau: float, droop: float
) -> _Polynomials | None:
    """None if the test fails whatever the load."""
    (rt, lt, ct), (k1, k2, k3) = filt, gains
    a, b = 1 - k1, rt - k2
    if not (a > 0 and b > 0 and k3 > 0 and h * abs(k2) < lt) or (k1 and tau):
        return None
    if droop:
        return _with_droop(filt, gains, h, tau, droop)
    D, Mn, Md = [b, lt], [1.0, tau + THETA], [1.0, tau]
    N = [-k3 * rt, k1 * b - k2 * a - k3 * lt, k1 * lt]
    square = tau * (tau + THETA)  # conj(M) |Md|² = 1 + square x - θs
    absorbed = [  # -Re(conj(M) (I_V - s Ct)) |D|² |Md|²
        a * b - k3 * lt - THETA * k3 * b,
        THETA * (ct * b * b - a * lt) + square * (a * b - k3 * lt),
        THETA * ct * lt * lt,
    ]
    corner = [2 * b * b, 2 * (lt * lt - (h * k2) ** 2)]  # 2 (1 - h²|U_e|²) |D|²
    cross = _real(_times(Mn, _conjugate(Md), D, [0.0, 1.0], _conjugate(N)))
    return _Polynomials.of_degree(
        3,
        _sum(_times(absorbed, corner), [-2 * h * h * k2 * c for c in cross]),
        _times([1.0, square], [b * b, lt * lt], corner),
        [h * h * c for c in _squared(N, D, Md)],
        _squared(Mn, D),
    )


def _with_droop(
    filt: Filter, gains: Gains, h: float, tau: float, droop: float
) -> _Polynomials | None:
    (rt, lt, ct), (k1, k2, k3) = filt, gains
    a, b, c = 1 - k1, rt - k2, k3 * droop
    D, E, Mn, Md = [c, b, lt], [-c, k2], [1.0, tau + THETA], [1.0, tau]  # U_e = -s E/D
    N = [0.0, k1 * c - k3 * rt + a * c, k1 * b - k2 * a - k3 * lt, k1 * lt]
    x, m = [0.0, 1.0], _times(_conjugate(Mn), Md)  # conj(M) |Md|²
    corner = _times([2.0], _sum(_squared(D), _times([0.0, -h * h], _squared(E))))
    if _roots(corner):  # then h |U_e| reaches 1
        return None
    absorbed = _real(_times(m, _sum([k3, a], _times([0.0, ct], D)), _conjugate(D)))
    cross = _real(_times(m, N, _conjugate(D), _conjugate(E)))
    return _Polynomials.of_degree(
        5,
        _sum(_times(absorbed, corner), _times([-2 * h * h], x, cross)),
        _times(_real(m), _squared(D), corner),
        _times([h * h], _squared(N, D, Md)),
        _times(x, _squared(Mn, D)),
    )


@lru_cache(maxsize=_KEPT)
def passes_link_test(
    filt: Filter, gains: Gains, h: float, tau: float = 0.0, g: float = 0.0, droop: float = 0.0
) -> bool:
    q = _polynomials(filt, gains, h, tau, droop)
    return bool(q and q.multipliers(g, _ANY_MULTIPLIER))


def largest_age(
    filt: Filter, gains: Gains, tau: float = 0.0, g: float = 0.0, droop: float = 0.0
) -> float:
    """The largest h that passes, from below and to six digits; 0 if even a nanosecond fails."""
    low, high = 1e-9, 1e9
    if not passes_link_test(filt, gains, low, tau, g, droop):
        return 0.0
    while high > low * (1 + _DIGITS):
        middle = sqrt(low * high)
        passes = passes_link_test(filt, gains, middle, tau, g, droop)
        low, high = (middle, high) if passes else (low, middle)
    return low


@lru_cache(maxsize=_KEPT)
def largest_conductance(
    filt: Filter, gains: Gains, h: float, tau: float, droop: float = 0.0
) -> float:
    """The largest g that passes, in siemens and from below.

    It is negative if the DGU passes only with a resistive load of its own, and -inf if never.
    """
    q = _polynomials(filt, gains, h, tau, droop)
    if q is None:
        return -inf
    high = abs(q.B[0] / q.W[0])  # no g passes beyond this, as q(0) shows
    low, step = 0.0, high or 1.0
    while not (within := q.multipliers(low, _ANY_MULTIPLIER)):
        low, high, step = -step, low, 10 * step
        if step > 1e9:
            return -inf
    while high - low > _DIGITS * max(abs(low), 1e-6):
        middle = (low + high) / 2
        if narrower := q.multipliers(middle, within):  # a larger g only rules out more λ
            low, within = middle, narrower
        else:
            high = middle
    return low
