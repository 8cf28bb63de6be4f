"""Arithmetic on real polynomials, for the link test.

A polynomial is the list of its coefficients, lowest power first. NumPy is not used, so that an
agent with the explicit design stays small and starts quickly.
"""

from collections.abc import Sequence
from itertools import pairwise, zip_longest
from math import copysign, inf, sqrt

Polynomial = Sequence[float]

_SMALLEST_ROOT, _LARGEST_ROOT = 1e-30, 1e40  # the range that `positive_roots` searches
_ROOT_PRECISION = 1e-9  # relative


def multiply(*factors: Polynomial) -> list[float]:
    """Return the product of the factors. A constant c is the polynomial [c]."""
    product = [1.0]
    for factor in factors:
        result = [0.0] * (len(product) + len(factor) - 1)
        for i, left in enumerate(product):
            for j, right in enumerate(factor):
                result[i + j] += left * right
        product = result
    return product


def add(*terms: Polynomial) -> list[float]:
    """Return the sum of polynomials, which may differ in degree."""
    return [sum(coefficients) for coefficients in zip_longest(*terms, fillvalue=0.0)]


def with_degree(p: Polynomial, degree: int) -> list[float]:
    """Return exactly `degree` + 1 coefficients of p: padded with zeros, or cut off."""
    return [*p, *[0.0] * degree][: degree + 1]


def conjugate(p: Polynomial) -> list[float]:
    """Return p(-s), which at s = jω is the complex conjugate of p(s)."""
    return [coefficient * (-1) ** i for i, coefficient in enumerate(p)]


def real_part(p: Polynomial) -> list[float]:
    """Return the real part of p(jω), as a polynomial in ω²."""
    return conjugate(p[::2])  # the even powers, with s² = -ω²


def squared_magnitude(*factors: Polynomial) -> list[float]:
    """Return |p(jω)|² as a polynomial in ω², where p is the product of the factors."""
    product = multiply(*factors)
    return real_part(multiply(product, conjugate(product)))


def evaluate(p: Polynomial, x: float) -> float:
    """Return p(x). For x = inf, return the last coefficient, which is the limit of p(x)/xⁿ."""
    if x == inf:
        return p[-1]
    value = 0.0
    for coefficient in reversed(p):
        value = coefficient + x * value
    return value


def derivative(p: Polynomial) -> list[float]:
    """Return dp/dx, which has one coefficient fewer than p."""
    return [i * coefficient for i, coefficient in enumerate(p)][1:]


def positive_roots(p: Polynomial) -> list[float]:
    """Return the x > 0 at which p changes sign, in rising order. p has three coefficients or more.

    p is monotonic between two roots of its derivative. So each such interval holds at most one
    root, which bisection finds.
    """
    if len(p) == 3:
        return _positive_roots_of_quadratic(p)
    roots = []
    for low, high in pairwise([_SMALLEST_ROOT, *positive_roots(derivative(p)), _LARGEST_ROOT]):
        starts_positive = evaluate(p, low) > 0
        if starts_positive == (evaluate(p, high) > 0):
            continue
        left, right = low, high
        while right > left * (1 + _ROOT_PRECISION):
            middle = sqrt(left * right)
            if (evaluate(p, middle) > 0) == starts_positive:
                left = middle
            else:
                right = middle
        roots.append(left)
    return roots


def _positive_roots_of_quadratic(p: Polynomial) -> list[float]:
    """Solve a x² + b x + c = 0 in the form that avoids cancellation. With a = 0, return none."""
    c, b, a = p
    discriminant = b * b - 4 * a * c
    if not (a and discriminant > 0):
        return []
    q = -(b + copysign(sqrt(discriminant), b)) / 2
    return sorted(x for x in (q / a, c / q) if x > 0)
