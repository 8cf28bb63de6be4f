"""The linear circuit's motion over one step of constant inputs, ∫V dt included.

A flow maps x = (z, ∫V of each DGU, inputs) to the x one step later. It acts on the last axis, so
many states can move at once.
"""

from collections.abc import Callable
from functools import cache, partial
from math import factorial
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import linalg, sparse
from scipy.sparse.linalg import expm, splu

from pnpgrid.plant.grid.state import Array

from .circuit import Circuit

Flow = Callable[[Array], Array]

TOLERANCE = 5e-6  # of the sparse flow, in volts for each volt of disturbance
_MOST_SUBSTEPS = 1024
_SUBSTEPS_AFTER_A_JUMP = 4  # of a rough flow; they leave 0.01 % of a jump that is too fast


def _generator(circuit: Circuit) -> Any:
    """Return the matrix G of x' = G x."""
    (n, inputs), dgus = circuit.B.shape, circuit.shape.dgus
    size = n + dgus + inputs
    if circuit.dense:
        G = np.zeros((size, size))
        G[:n, :n], G[:n, n + dgus :] = circuit.A, circuit.B
        G[n + np.arange(dgus), circuit.V] = 1.0
        return G
    top = sparse.hstack([circuit.A, sparse.csr_array((n, dgus)), circuit.B])
    integrals = sparse.csr_array((np.ones(dgus), (np.arange(dgus), circuit.V)), shape=(dgus, size))
    return sparse.vstack([top, integrals, sparse.csr_array((inputs, size))], format="csc")


def transition(circuit: Circuit, dt: float, *, quickly: bool = False) -> Array:
    """Return the exact flow of a dense circuit, as the matrix that multiplies x from the right."""
    # The slower one lets other threads run, and so the ticks go on meanwhile.
    return np.ascontiguousarray((linalg.expm if quickly else expm)(_generator(circuit) * dt).T)


@cache
def _pade(order: int) -> list[tuple[complex, complex]]:
    """Poles and residues of the [order-1/order] Padé form of exp, one of each conjugate pair.

    It is L-stable: however stiff the lines, it damps them and never rings.
    """

    def side(degree: int, sign: int) -> Polynomial:
        return Polynomial(
            [
                sign**j * factorial(2 * order - 1 - j) / factorial(j) / factorial(degree - j)
                * factorial(degree)
                for j in range(degree + 1)
            ]
        )  # fmt: skip

    numerator, denominator = side(order - 1, 1), side(order, -1)
    poles = [pole for pole in map(complex, denominator.roots()) if pole.imag > 0]
    terms = [(pole, complex(numerator(pole) / denominator.deriv()(pole))) for pole in poles]
    at_zero = -2 * sum(residue / pole for pole, residue in terms).real  # 1, but for rounding
    return [(pole, residue / at_zero) for pole, residue in terms]


def _shifted(circuit: Circuit, G: Any, dt: float, pole: complex) -> Callable[[Any], Any]:
    """Return the function that solves (G dt - pole) x = b for x."""
    size, junctions = G.shape[0], circuit.junctions
    matrix = G * dt - pole * sparse.eye_array(size, format="csc")
    if junctions is None:
        # A passive circuit needs no pivoting, which would fill the factors of a long ring in.
        return splu(matrix, "MMD_AT_PLUS_A", 0.0).solve  # type: ignore[no-any-return]
    # x begins with the n states z, and ends with the inputs of the loads at bare buses.
    n, given = junctions.A.shape[0], junctions.coupling.shape[1]
    spread = sparse.eye_array(size, format="csr")[[*range(n), *range(size - given + n, size)]]
    blocks = [
        [matrix, spread[:n].T @ junctions.A * dt],
        [junctions.coupling @ spread, junctions.own],
    ]
    lu = splu(sparse.block_array(blocks, format="csc"))

    def solve(b: Any) -> Any:
        zeros = np.zeros((len(lu.perm_c) - size, *b.shape[1:]))  # for the junctions' equations
        return lu.solve(np.concatenate([b, zeros]))[:size]

    return solve


def _full_solve_flow(circuit: Circuit, G: Any, dt: float, substeps: int, order: int = 6) -> Flow:
    """Return exp(G dt) as a Padé form, with one sparse solve over all of x for each pole."""
    terms = [
        (_shifted(circuit, G, dt / substeps, pole), 2 * residue) for pole, residue in _pade(order)
    ]

    def flow(x: Array) -> Array:
        for _ in range(substeps):
            column = x.T.astype(complex)
            x = np.sum([(residue * solve(column)).real for solve, residue in terms], axis=0).T
        return x

    return flow


def _voltage_solve_flow(circuit: Circuit, G: Any, dt: float, substeps: int, order: int = 6) -> Flow:
    """Return the same Padé form, but solve only for the voltages. That is several times as fast.

    With K the voltages and R the other parts of x, in M = G dt - pole, and all poles stacked,

        M⁻¹ = spread (M_KK - M_KR M_RR⁻¹ M_RK)⁻¹ gather + M_RR⁻¹

    M_RR⁻¹ is as sparse as M_RR, unless buses without capacitance tie currents to each other.
    """
    size, count = G.shape[0], int(np.searchsorted(circuit.dynamic, circuit.shape.I.start))
    whole, G, K, R = G, G.tocsr() * (dt / substeps), slice(count), slice(count, None)
    driven = sparse.triu(G[R, R], 1, "csr")  # the currents, by the inputs
    if circuit.junctions or sparse.tril(G[R, R], -1).nnz or (driven @ driven).nnz:
        return _full_solve_flow(circuit, whole, dt, substeps, order)
    eye, gathers, spreads, blocks = sparse.eye_array(count), [], [], []
    direct = sparse.csr_array((size - count, size - count))
    for pole, residue in _pade(order):
        own = sparse.diags_array(1 / (G.diagonal()[R] - pole))
        inverse = own - own @ driven @ own
        gathers.append(sparse.hstack([eye, -G[K, R] @ inverse]))
        spreads.append(2 * residue * sparse.vstack([eye, -inverse @ G[R, K]]))
        blocks.append(G[K, K] - pole * eye - G[K, R] @ inverse @ G[R, K])
        direct = direct + (2 * residue * inverse).real
    gather, spread = sparse.vstack(gathers, "csr"), sparse.hstack(spreads, "csr")
    # Without `relax`, SuperLU calls BLAS for each of thousands of tiny blocks.
    solve = splu(sparse.block_diag(blocks, "csc"), "MMD_AT_PLUS_A", 0.0, relax=1).solve

    def flow(x: Array) -> Array:
        columns = np.ascontiguousarray(x.T)
        for _ in range(substeps):
            direct_part = direct @ columns[R]
            columns = (spread @ solve(gather @ columns)).real.copy()
            columns[R] += direct_part
        return columns.T

    return flow


def _fitted(rational: Callable[[float, int], Flow], dt: float, probe: Array, voltages: Any) -> Flow:
    """Return the coarsest flow whose halved substep no longer changes the probe's voltages."""
    substeps, flow = 1, rational(dt, 1)
    while substeps < _MOST_SUBSTEPS:
        finer = rational(dt, 2 * substeps)
        if np.abs(finer(probe) - flow(probe))[voltages].max() < TOLERANCE:
            break
        substeps, flow = 2 * substeps, finer
    return flow


def make_flows(
    circuit: Circuit, dt: float, period: float, *, rough: bool = False
) -> tuple[Flow, Flow]:
    """Return a flow for any state, and a flow for a calm state.

    A state is calm a period or more after the last event. For a small grid both flows are the
    matrix exponential. For a large grid they are Padé forms with sparse solves. The second then
    needs fewer substeps, because the lines' fast modes have decayed.

    A `rough` flow is for a step that is short against every oscillation. It is a single solve if
    the state is calm. Just after an event, that would overshoot a stiff line's jump by up to a
    tenth.
    """
    if circuit.dense:
        exact = transition(circuit, dt, quickly=rough).__rmatmul__
        return exact, exact
    G, rng, inputs = _generator(circuit), np.random.default_rng(0), circuit.B.shape[1]
    rational = partial(_voltage_solve_flow, circuit, G)
    if rough:
        jumping = cache(partial(rational, dt, _SUBSTEPS_AFTER_A_JUMP, 2))  # seldom needed
        return lambda x: jumping()(x), rational(dt, 1, 2)  # noqa: PLW0108
    # Fit the substeps to a random disturbance, both fresh and after it has decayed for a period.
    shaken = np.zeros(G.shape[0])
    shaken[circuit.V] = rng.uniform(-1, 1, len(circuit.V))
    calm = _fitted(rational, period, shaken, circuit.V)(shaken)
    shaken[-inputs:] = calm[-inputs:] = rng.uniform(-1, 1, inputs)
    return _fitted(rational, dt, shaken, circuit.V), _fitted(rational, dt, calm, circuit.V)
