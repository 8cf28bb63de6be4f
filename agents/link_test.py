"""The link test: is every grid stable when commands are up to h old, and under how much load?

The test covers lines with L/R up to τ, and an own load whose slope dI/dV is at least -g. In this
module `h` and `tau` are in seconds, `g` is in siemens and `droop` is in ohms.

docs/theory.md states the test as a 2×2 matrix, which must be negative definite at every frequency ω
for one multiplier λ > 0. With s = jω, x = ω², a = 1 - k1, b = Rt - k2 and

    D = Lt s + b        N = k1 Lt s² + (k1 b - k2 a - k3 Lt) s - k3 Rt        (U_V = N/D)
    M = Mn/Md           Mn = 1 + (τ + θ) s        Md = 1 + τs

the matrix's lower right entry is negative iff h |k2| ≤ Lt, and its determinant is positive iff

    q(x) = B(x) - g W(x) - λ h² |N|² |D|² |Md|² - |Mn|² |D|² / λ > 0        for all x ≥ 0.

B and W are the polynomials that collect the terms without λ. If neither k1 nor τ is zero, q is a
quartic that ends below zero, and the test fails. Otherwise q is a cubic, whose turning points
decide the test exactly, with no frequency grid. q is concave in λ, so a frequency that fails also
tells on which side a better λ lies.

With a droop r, D = Lt s² + b s + k3 r, and q is a quintic. A boost converter has other responses at
each operating point (boost.py), but q keeps its degree.
"""

from functools import lru_cache
from math import inf, sqrt
from typing import NamedTuple

from pnpgrid.bus.hardware import Filter
from pnpgrid.bus.messages import THETA

from .config import Gains
from .polynomials import (
    Polynomial,
    add,
    conjugate,
    derivative,
    evaluate,
    multiply,
    positive_roots,
    real_part,
    squared_magnitude,
    with_degree,
)

_MARGIN = 1e-10  # relative; it makes a case fail that only rounding would let pass
_CACHE_SIZE = 2**14  # answers; the plant asks again after each change of its network
_CUBIC, _QUINTIC = 3, 5  # the degree of q, without and with droop
_REMEMBERED_FAILURES = 4

# The ranges and the precisions of the searches.
_ALL_LAMBDAS = (1e-30, 1e30)
_LAMBDA_PRECISION = 1e-9  # relative
_ALL_AGES = (1e-9, 1e9)  # s
_PRECISION = 1e-6  # relative, of a largest age or conductance
_SMALL_CONDUCTANCE = 1e-6  # S; below this, the precision is absolute
_HUGE_CONDUCTANCE = 1e9  # S; the search for a load that makes a DGU pass ends here


class OperatingPoint(NamedTuple):
    """A converter near one operating point; boost.py has the equations. The defaults are a buck."""

    filt: Filter  # referred to the output
    kappa: float = 1.0  # κ
    G: float = 0.0  # S
    sensed: float = 1.0  # the current that the law and the inner loop see, for each ampere of i
    a: float = 1.0  # of the inner loop
    rv: float = 0.0  # Ω, likewise


Model = Filter | OperatingPoint  # a filter stands for a buck, which is the same at every point


@lru_cache(maxsize=_CACHE_SIZE)
def passes_link_test(
    model: Model, gains: Gains, h: float, tau: float = 0.0, g: float = 0.0, droop: float = 0.0
) -> bool:
    """Return whether some λ > 0 makes q(x) positive for all x ≥ 0."""
    q = _determinant(model, gains, h, tau, droop)
    return q is not None and q.find_lambda(g, _ALL_LAMBDAS) is not None


def largest_age(
    model: Model, gains: Gains, tau: float = 0.0, g: float = 0.0, droop: float = 0.0
) -> float:
    """Return the largest h that passes, rounded down at six digits, or 0 if a nanosecond fails."""
    low, high = _ALL_AGES
    if not passes_link_test(model, gains, low, tau, g, droop):
        return 0.0
    while high > low * (1 + _PRECISION):
        middle = sqrt(low * high)
        if passes_link_test(model, gains, middle, tau, g, droop):
            low = middle
        else:
            high = middle
    return low


@lru_cache(maxsize=_CACHE_SIZE)
def largest_conductance(
    model: Model, gains: Gains, h: float, tau: float, droop: float = 0.0
) -> float:
    """Return the largest g that passes, in siemens, rounded down at six digits.

    The result is negative if the DGU passes only with a resistive load of its own. It is -inf if
    no load makes the DGU pass.
    """
    q = _determinant(model, gains, h, tau, droop)
    if q is None:
        return -inf
    high = abs(q.B[0] / q.W[0])  # a larger g would make q(0) negative

    # Find a g that passes: try 0, and then ever more negative values.
    low, step = 0.0, high or 1.0
    while not (lambdas := q.find_lambda(low, _ALL_LAMBDAS)):
        low, high = -step, low
        step = 10 * step
        if step > _HUGE_CONDUCTANCE:
            return -inf

    # Bisect. A larger g only rules out more λ, so each search starts from the last range.
    while high - low > _PRECISION * max(abs(low), _SMALL_CONDUCTANCE):
        middle = (low + high) / 2
        if narrower := q.find_lambda(middle, lambdas):
            low, lambdas = middle, narrower
        else:
            high = middle
    return low


class _Determinant(NamedTuple):
    """q = B - g W - λ times_lambda - over_lambda/λ. Each part is a polynomial in x = ω²."""

    B: Polynomial
    W: Polynomial
    times_lambda: Polynomial
    over_lambda: Polynomial
    recent_failures: list[float]  # values of x at which q has failed; they are tried first

    @classmethod
    def of_degree(cls, degree: int, **parts: Polynomial) -> "_Determinant":
        """Return q from its four parts, each brought to the same degree."""
        fitted = {name: with_degree(part, degree) for name, part in parts.items()}
        return cls(**fitted, recent_failures=[])

    def find_lambda(self, g: float, within: tuple[float, float]) -> tuple[float, float] | None:
        """Bisect the range `within` until a λ passes, or return None if no λ in it passes.

        Return the range that is left, which still holds every λ of `within` that passes.
        """
        low, high = within
        without_lambda = [
            b - g * w - _MARGIN * abs(g * w) for b, w in zip(self.B, self.W, strict=True)
        ]
        while high > low * (1 + _LAMBDA_PRECISION):
            lambda_ = sqrt(low * high)
            coefficients = zip(without_lambda, self.times_lambda, self.over_lambda, strict=True)
            q = [
                without - (1 + _MARGIN) * (lambda_ * times + over / lambda_)
                for without, times, over in coefficients
            ]
            x = self._failing_point(q)
            if x is None:
                return low, high
            # At x, q is largest for the λ at which its two terms with λ are equal.
            if lambda_ * evaluate(self.times_lambda, x) > evaluate(self.over_lambda, x) / lambda_:
                high = lambda_
            else:
                low = lambda_
        return None

    def _failing_point(self, q: Polynomial) -> float | None:
        """Return an x ≥ 0 at which q is not positive, or None if there is no such x."""
        for x in (0.0, inf, *self.recent_failures):
            if not evaluate(q, x) > 0:
                return x
        for x in positive_roots(derivative(q)):
            if not evaluate(q, x) > 0:
                if len(q) - 1 > _CUBIC:  # a cubic's turning points are as quick to find again
                    self.recent_failures.insert(0, x)
                    del self.recent_failures[_REMEMBERED_FAILURES:]
                return x
        return None


def _determinant(
    model: Model, gains: Gains, h: float, tau: float, droop: float
) -> _Determinant | None:
    """Return q, or None if the test fails whatever the load is."""
    k1, k2, k3 = gains
    if not (k1 < 1 and k3 > 0):
        return None
    if k1 and tau:  # U_V then grows with ω, and nothing outweighs it
        return None
    if isinstance(model, OperatingPoint):
        return _general_determinant(model, gains, h, tau, droop)
    if droop:
        return _general_determinant(OperatingPoint(model), gains, h, tau, droop)
    if k2 < model.rt and h * abs(k2) < model.lt:
        return _usual_determinant(model, gains, h, tau)
    return None


def _usual_determinant(filt: Filter, gains: Gains, h: float, tau: float) -> _Determinant:
    """Return q for a buck without droop. That is several times as quick as the general form."""
    rt, lt, ct = filt
    k1, k2, k3 = gains
    a, b = 1 - k1, rt - k2

    # Polynomials in s.
    s = [0.0, 1.0]
    D = [b, lt]
    N = [-k3 * rt, k1 * b - k2 * a - k3 * lt, k1 * lt]
    Mn, Md = [1.0, tau + THETA], [1.0, tau]

    # Polynomials in x.
    m2 = tau * (tau + THETA)  # conj(M) |Md|² = 1 + m2 x - θs
    damping = [  # -Re(conj(M) (I_V - s Ct)) |D|² |Md|², from the upper left entry
        a * b - k3 * lt - THETA * k3 * b,
        THETA * (ct * b * b - a * lt) + m2 * (a * b - k3 * lt),
        THETA * ct * lt * lt,
    ]
    lower_right = [2 * b * b, 2 * (lt * lt - (h * k2) ** 2)]  # 2 (1 - h²|U_e|²) |D|²
    off_diagonal = real_part(multiply(Mn, conjugate(Md), D, s, conjugate(N)))
    return _Determinant.of_degree(
        _CUBIC,
        B=add(multiply(damping, lower_right), [-2 * h * h * k2 * c for c in off_diagonal]),
        W=multiply([1.0, m2], [b * b, lt * lt], lower_right),
        times_lambda=[h * h * c for c in squared_magnitude(N, D, Md)],
        over_lambda=squared_magnitude(Mn, D),
    )


def _general_determinant(
    point: OperatingPoint, gains: Gains, h: float, tau: float, droop: float
) -> _Determinant | None:
    """Return q, or None if the test fails whatever the load is.

    The inductor's current responds to V and to the error e of a late command as
    i = (i_V V/P + i_e e)/D. P is 1 with a droop, and s without.
    """
    (rt, lt, ct), kappa, G, sensed, a, rv = point
    k1, k2, k3 = gains

    # Polynomials in s.
    s = [0.0, 1.0]
    damping_ohms = rt - kappa * sensed * (a * k2 - rv)
    i_V = [-kappa * a * k3, kappa * (1 - a + a * k1) - 1]
    if droop:
        D, P, i_e = [kappa * sensed * a * k3 * droop, damping_ohms, lt], [1.0], [0.0, -kappa * a]
        feedback = [-sensed * k3 * droop, sensed * k2]  # from i to the command's slope, over P
    else:
        D, P, i_e = [damping_ohms, lt], s, [-kappa * a]
        feedback = [sensed * k2]
    zero = [1 - G * rt / kappa, -G * lt / kappa]  # the delivered current is zero × i - G V/κ
    if min(D) <= 0 or zero[0] <= 0:
        return None
    N = add(multiply([-k3, k1], D), multiply(feedback, i_V))  # U_V = N/D
    U_e = multiply(P, feedback, i_e)  # over D
    I_e = multiply(zero, i_e)  # over D
    admittance = add(multiply([G / kappa, ct], P, D), multiply([-1.0], zero, i_V))  # over P D
    Mn, Md = [1.0, tau + THETA], [1.0, tau]
    m = multiply(conjugate(Mn), Md)  # conj(M) |Md|²

    # Polynomials in x.
    lower_right = multiply(
        [2.0], add(squared_magnitude(D), multiply([-h * h], squared_magnitude(U_e)))
    )
    if lower_right[-1] <= 0 or (droop and positive_roots(lower_right)):  # h |U_e| reaches 1
        return None
    # Dividing by P = s drops the constant term, which then has no real part.
    damping = real_part(multiply(m, admittance, conjugate(D))[len(P) - 1 :])
    off_diagonal = real_part(multiply(m, I_e, N, conjugate(U_e), conjugate(D)))
    return _Determinant.of_degree(
        _QUINTIC if droop else _CUBIC,
        B=add(multiply(damping, lower_right), multiply([-2 * h * h], off_diagonal)),
        W=multiply(real_part(m), squared_magnitude(D), lower_right),
        times_lambda=multiply([h * h], squared_magnitude(N, D, Md)),
        over_lambda=squared_magnitude(Mn, I_e, D),
    )
