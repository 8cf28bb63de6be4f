"""The delay margin of a sampled loop whose commands all have the same constant lag of d ticks.

The loop's multipliers (its eigenvalues over one tick) solve det(I - L(z)/z^d) = 0, where
L(z) = C (zI - A)⁻¹ B is the open loop. A *crossing* is a point z = exp(jθ) at which an eigenvalue
of L has modulus 1. Let φ be that eigenvalue's phase. Let s = +1 if its modulus falls as θ rises,
and s = -1 if it rises. By the argument principle, the number of unstable multipliers is

    unstable(d) = constant + 2 Σ s ⌊(θ d - φ)/2π⌋ + d (eigenvalues of L(-1) beyond modulus 1),

summed over the crossings. So one sweep of θ decides every d, however many ticks long the delay is.
"""

from collections.abc import Callable
from functools import cache
from math import pi
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur, solve_triangular
from scipy.optimize import brentq, minimize_scalar

from pnpgrid.plant.grid.state import Array

from .systems import Spectrum, System, multipliers

LONGEST_LAG = 100_000  # ticks

_SWEEP_POINTS = 160  # besides the points at resonances; half of them lie below _MIDDLE_ANGLE
_MIDDLE_ANGLE = 0.1  # rad
_LEAST_RESONANT_MODULUS = 0.1  # a pole that is nearer to z = 0 makes no peak
_SHARP = 0.3  # a resonance gets points of its own if its half-width is below this share of its θ
_RESONANCE_OFFSETS = np.array([-4, -2, -1, -0.4, 0, 0.4, 1, 2, 4])  # in half-widths
_CLOSE = 0.1  # a modulus that turns back this near to 1 is examined between the points

Loci = Callable[[float], Spectrum]  # from θ to the eigenvalues of L(exp(jθ)), the largest first


class _Crossing(NamedTuple):
    angle: float  # θ, in rad
    phase: float  # φ, in rad
    direction: int  # s


def longest_stable_lag(system: System) -> int:
    """Return the largest d, up to LONGEST_LAG, for which all lags from 1 to d ticks are stable.

    Return 0 if the loop is unstable at a lag of 1, which is that of a command on time.
    """
    A, B, C = system
    if abs(multipliers(system, [1] * len(C))[0]) >= 1:
        return 0
    # With A = Q T Q* and T triangular, each value of L costs only a triangular solve.
    T, Q = schur(A, output="complex")
    schur_B, schur_C, identity = Q.conj().T @ B, C @ Q, np.eye(len(A))

    @cache
    def loci(angle: float) -> Spectrum:
        solved = solve_triangular(np.exp(1j * angle) * identity - T, schur_B, check_finite=False)
        values = np.linalg.eigvals(schur_C @ solved).astype(complex)
        return values[np.argsort(-np.abs(values))]

    angles = _sweep_angles(poles=np.diag(T))
    lags = np.arange(1, LONGEST_LAG + 1)
    unstable = lags * float(np.sum(np.abs(loci(pi)) > 1))  # unstable(d), without its constant
    for k in range(len(C)):
        for angle, phase, direction in _crossings(loci, angles, k):
            unstable += 2 * direction * np.floor((angle * lags - phase) / (2 * pi))
    # The first lag is stable. The index of the first unstable lag equals the lag before it.
    changed = np.flatnonzero(unstable != unstable[0])
    return int(changed[0]) if len(changed) else LONGEST_LAG


def _sweep_angles(poles: Spectrum) -> Array:
    """Return logarithmically spaced values of θ, with more around each lightly damped pole."""
    lowest = 0.1 / LONGEST_LAG
    points = {
        *np.geomspace(lowest, _MIDDLE_ANGLE, _SWEEP_POINTS // 2),
        *np.geomspace(_MIDDLE_ANGLE, pi, _SWEEP_POINTS // 2),
    }
    for pole in poles[np.abs(poles) > _LEAST_RESONANT_MODULUS]:
        angle, half_width = abs(np.angle(pole)), max(abs(np.log(abs(pole))), 1e-9)
        if half_width < _SHARP * angle:
            # Round to multiples of a power of two, so that overlapping resonances share points.
            spacing = 2.0 ** np.floor(np.log2(half_width / 2))
            points.update(np.round((angle + half_width * _RESONANCE_OFFSETS) / spacing) * spacing)
    return np.array(sorted(point for point in points if lowest <= point <= pi))


def _crossings(loci: Loci, angles: Array, k: int) -> list[_Crossing]:
    """Return the crossings of the eigenvalue of L that has the k-th largest modulus."""

    def excess(angle: float) -> float:
        return float(abs(loci(angle)[k])) - 1

    points = sorted([*angles, *_turning_points(excess, angles)])
    above = np.array([excess(point) > 0 for point in points])
    crossings = []
    for i in np.flatnonzero(above[:-1] != above[1:]):
        angle = brentq(excess, points[i], points[i + 1], xtol=1e-15, rtol=1e-10)
        phase = float(np.angle(loci(angle)[k]))
        crossings.append(_Crossing(angle, phase, direction=1 if above[i] else -1))
    return crossings


def _turning_points(excess: Callable[[float], float], angles: Array) -> list[float]:
    """Return the angles at which `excess` comes near to zero and turns back.

    There it may cross zero twice between two points of the sweep, which the sweep would miss.
    """
    values = np.array([excess(angle) for angle in angles])
    distance = np.abs(values)
    of_nearer_neighbour = np.minimum(distance[:-2], distance[2:])
    turns = []
    for i in np.flatnonzero(distance[1:-1] < np.minimum(of_nearer_neighbour, _CLOSE)):
        sides = np.sign(values[i : i + 3])
        if abs(sides.sum()) == 3:  # all three points are on the same side of zero
            turn = minimize_scalar(
                lambda angle, side=sides[0]: side * excess(angle),
                bounds=(angles[i], angles[i + 2]),
                options={"xatol": 1e-3 * (angles[i + 2] - angles[i])},
            )
            turns.append(turn.x)
    return turns
