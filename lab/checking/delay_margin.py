"""The delay margin of a sampled loop whose commands all have the same constant lag d.

Its multipliers solve det(I - L(z)/z^d) = 0, with L(z) = C (zI - A)⁻¹ B. By the argument principle
the number of unstable ones depends on d only through the points z = exp(jθ) at which an eigenvalue
of L has modulus 1. With φ its phase there, and s = +1 if it is falling and -1 if it is rising,

    unstable(d) = constant + 2 Σ s ⌊(θ d - φ)/2π⌋ + d (eigenvalues of L(-1) beyond modulus 1).

So one sweep of θ decides every d, however many ticks long the delay is.
"""

from collections.abc import Callable
from functools import cache
from math import pi

import numpy as np
from scipy.linalg import schur, solve_triangular
from scipy.optimize import brentq, minimize_scalar

from pnpgrid.plant.grid.state import Array

from .linear_model import Spectrum, System, multipliers

LONGEST_LAG = 100_000  # ticks

_SWEEP = 160  # points, besides those at the resonances
_AROUND = np.array([-4, -2, -1, -0.4, 0, 0.4, 1, 2, 4])  # a resonance, in its half-widths
_CLOSE = 0.1  # a modulus that turns back this near to 1 is examined between the points

Loci = Callable[[float], Spectrum]  # θ -> the eigenvalues of L, the largest first


def _angles(poles: Spectrum) -> Array:
    """A logarithmic sweep, made as fine around each resonance as its damping calls for."""
    lowest = 0.1 / LONGEST_LAG
    points = {*np.geomspace(lowest, 0.1, _SWEEP // 2), *np.geomspace(0.1, pi, _SWEEP // 2)}
    for pole in poles[np.abs(poles) > 0.1]:
        angle, width = abs(np.angle(pole)), max(abs(np.log(abs(pole))), 1e-9)
        if width < 0.3 * angle:  # on a lattice, so that resonances that overlap share their points
            spacing = 2.0 ** np.floor(np.log2(width / 2))
            points.update(np.round((angle + width * _AROUND) / spacing) * spacing)
    return np.array(sorted(point for point in points if lowest <= point <= pi))


def _crossings(loci: Loci, angles: Array, k: int) -> list[tuple[float, float, int]]:
    """(θ, φ, s) wherever the k-th largest modulus passes 1."""

    def excess(angle: float) -> float:
        return float(abs(loci(angle)[k])) - 1

    values = np.array([excess(angle) for angle in angles])
    size, points = np.abs(values), list(angles)
    for i in np.flatnonzero(size[1:-1] < np.minimum(np.minimum(size[:-2], size[2:]), _CLOSE)):
        if abs((sides := np.sign(values[i : i + 3])).sum()) == 3:
            turn = minimize_scalar(
                lambda angle, side=sides[0]: side * excess(angle),
                bounds=(angles[i], angles[i + 2]),
                options={"xatol": 1e-3 * (angles[i + 2] - angles[i])},
            )
            points.append(turn.x)
    points.sort()
    above = np.array([excess(point) > 0 for point in points])
    found = []
    for i in np.flatnonzero(above[:-1] != above[1:]):
        angle = brentq(excess, points[i], points[i + 1], xtol=1e-15, rtol=1e-10)
        found.append((angle, float(np.angle(loci(angle)[k])), 1 if above[i] else -1))
    return found


def longest_stable_lag(system: System) -> int:
    """The largest d, up to LONGEST_LAG, such that all lags from 1 to d are stable; 0 if none."""
    A, B, C = system
    if abs(multipliers(system, [1] * len(C))[0]) >= 1:
        return 0
    T, Q = schur(A, output="complex")
    inward, outward, one = Q.conj().T @ B, C @ Q, np.eye(len(A))

    @cache
    def loci(angle: float) -> Spectrum:
        solved = solve_triangular(np.exp(1j * angle) * one - T, inward, check_finite=False)
        values = np.linalg.eigvals(outward @ solved).astype(complex)
        return values[np.argsort(-np.abs(values))]

    angles = _angles(np.diag(T))
    lags = np.arange(1, LONGEST_LAG + 1)
    unstable = lags * float(np.sum(np.abs(loci(pi)) > 1))
    for k in range(len(C)):
        for angle, phase, sign in _crossings(loci, angles, k):
            unstable += 2 * sign * np.floor((angle * lags - phase) / (2 * pi))
    lost = np.flatnonzero(unstable != unstable[0])
    return int(lost[0]) if len(lost) else LONGEST_LAG
