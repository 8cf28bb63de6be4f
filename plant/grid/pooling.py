"""The link test for a whole island: DGUs lend their spare certified power to loads over the lines.

docs/theory.md derives it. Let each DGU pass the link test with the conductance g*, and let g* = 0
at a bus. A load has the negative conductance g = P/V² - 1/R. The island is stable for every pattern
of ages if both of these matrices are positive definite:

    Y0 = Laplacian(1/R of all lines)       + diag(g* - g)
    Y∞ = Laplacian(1/R of resistive lines) + diag(g* - g + θ C_bus / (τ (τ + θ)))

Y∞ is needed only if a line has inductance. Only the plant knows the lines; no agent does.
"""

from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh, splu

from pnpgrid.bus.messages import THETA

from .network import Network
from .parts import Line
from .state import Array

_MOST_DENSE_NODES = 150  # a larger matrix is factorised as a sparse one
_MOST_DENSE_LOADS = 30  # more constant powers than this get an iterative eigenvalue
_ROUNDING = 1e-9  # relative; it makes a case fail that only rounding would let pass
_ITERATIVE_ERROR = 1e-4  # relative, of that iterative eigenvalue

Solver = Callable[[Array], Array]


class PooledLimit(NamedTuple):
    """How much constant power an island's DGUs cover together, at fixed voltages."""

    factor: float  # by which all constant power may be multiplied; below 1 the test fails
    node: str  # the id of the node whose constant power weighs most at that limit
    inductive: bool  # Y∞ sets the limit: inductive lines bring that node too little in time


class _Condition:
    """One of the two matrices, as `passive` - factor × diag(`demand`). All is in siemens."""

    def __init__(self, island: Network, lines: Sequence[Line], own: Array, demand: Array) -> None:
        size, index = len(island.nodes), island.node_index
        a, b = (np.array([index[line.between[end]] for line in lines], int) for end in (0, 1))
        g, diagonal = np.array([1 / line.r for line in lines]), np.arange(size)
        rows, columns = (
            np.concatenate([a, b, a, b, diagonal]),
            np.concatenate([a, b, b, a, diagonal]),
        )
        matrix = sparse.csc_array(
            (np.concatenate([g, g, -g, -g, own]), (rows, columns)), (size, size)
        )
        # A connected part without any negative term is semidefinite already, and may be singular.
        _, part_of = connected_components(matrix, directed=False)
        self.nodes = np.flatnonzero(np.isin(part_of, part_of[(demand > 0) | (own < 0)]))
        self.passive = matrix if len(self.nodes) == size else matrix[self.nodes][:, self.nodes]
        self.own, self.demand = own[self.nodes], demand[self.nodes]

    def solver(self, factor: float) -> Solver | None:
        """Factorise the matrix at this factor. Return None if it is not positive definite.

        No entry off its diagonal is positive. Such a matrix is positive definite exactly if it
        maps some positive vector to a positive one.
        """
        size, solve = len(self.nodes), None
        try:
            if size <= _MOST_DENSE_NODES:
                inverse = np.linalg.inv(self.passive.toarray() - np.diag(factor * self.demand))
                solve = inverse.__matmul__
            else:
                matrix = self.passive - sparse.diags_array(factor * self.demand)
                solve = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0).solve
        except (np.linalg.LinAlgError, RuntimeError):  # it is singular
            return None
        return solve if (solve(np.ones(size)) > 0).all() else None

    def limit(self) -> tuple[float, int]:
        """Return the largest factor that passes, and the index of the node that weighs most."""
        solve, loaded = self.solver(0.0), np.flatnonzero(self.demand)
        if solve is None:
            return 0.0, self._weakest_node()
        if not len(loaded):
            return inf, 0
        root = np.sqrt(self.demand[loaded])

        def response(currents: Array) -> Array:  # √D Y⁻¹ √D, for each column
            whole = np.zeros((len(self.nodes), currents.size // len(loaded)))
            whole[loaded] = root[:, None] * currents.reshape(len(loaded), -1)
            result: Array = root[:, None] * solve(whole)[loaded]
            return result

        if len(loaded) <= _MOST_DENSE_LOADS:
            values, vectors = np.linalg.eigh(response(np.eye(len(loaded))))
            factor = (1 - _ROUNDING) / values[-1]
        else:
            values, vectors = _largest_eigenvalue(response, len(loaded))
            factor = (1 - 2 * _ITERATIVE_ERROR) / values[-1]
            while self.solver(factor) is None:  # an iteration may stop short, and so flatter
                factor *= 0.99
        weights = np.round(vectors[:, -1] ** 2, 9)  # rounded, so that a tie goes to the first
        return float(factor), int(self.nodes[loaded[np.argmax(weights)]])

    def spare(self) -> Array | None:
        """Return a conductance for each of `nodes`, so that all may be added to the loads at once.

        If no node needs help, each keeps its own spare conductance s = g* - g. Otherwise the nodes
        with s > 0 keep s/x, where Y x = s there and Y x = 0 elsewhere. None if the test fails.
        """
        own_spare = self.own - self.demand
        if (own_spare >= 0).all():
            return own_spare
        solve = self.solver(1.0)
        if solve is None:
            return None
        offered = np.maximum(own_spare, 0.0)
        return offered / np.maximum(solve(offered), 1.0)

    def _weakest_node(self) -> int:
        """Return the index of the node with the most constant power that nothing supports."""
        _, part_of = connected_components(self.passive, directed=False)
        unsupported = np.bincount(part_of, self.own)[part_of] <= 0
        weights = self.demand * unsupported if (self.demand * unsupported).any() else self.demand
        return int(self.nodes[np.argmax(weights)])


def _largest_eigenvalue(response: Solver, size: int) -> tuple[Array, Array]:
    """Return a symmetric positive matrix's largest eigenvalue and its vector, as `eigh` does."""
    operator, start = LinearOperator((size, size), response, dtype=float), np.ones(size)
    try:
        found: tuple[Array, Array] = eigsh(operator, 1, which="LA", v0=start, tol=_ITERATIVE_ERROR)
    except ArpackNoConvergence:  # the largest sum of a row is a bound from above
        sums = response(start)
        return np.array([sums.max()]), sums
    return found


class Pool:
    """The two matrices of one island.

    `conductances` has each DGU's g* in siemens, for the island's largest L/R. `V` has the voltage
    at which each node's load is judged. `as_buses` has the indices of the DGUs at a current limit.
    """

    def __init__(
        self, island: Network, conductances: Sequence[float], V: Array, as_buses: Sequence[int] = ()
    ) -> None:
        self._island = island
        self.demand = demands(island, V)
        own = np.array([load.conductance for load in island.loads])
        own[island.shape.V] += conductances
        self._conditions = [_Condition(island, island.lines, own, self.demand)]
        if tau := island.line_tau:
            own = own.copy()
            buses = [*range(len(island.buses)), *(len(island.buses) + j for j in as_buses)]
            own[buses] += [island.nodes[k].c / capacitance_per_siemens(tau) for k in buses]
            resistive = [line for line in island.lines if not line.l]
            self._conditions.append(_Condition(island, resistive, own, self.demand))

    def limit(self) -> PooledLimit:
        """Return the largest factor on all constant power that passes, and what sets it."""
        limits = [condition.limit() for condition in self._conditions if len(condition.nodes)]
        (factor, node), *at_high_frequency = limits
        for high_factor, high_node in at_high_frequency:
            if high_factor < factor * (1 - _ITERATIVE_ERROR):
                return PooledLimit(high_factor, self._island.nodes[high_node].id, inductive=True)
            factor = min(factor, high_factor)
        return PooledLimit(factor, self._island.nodes[node].id, inductive=False)

    def spare(self, own_spare: Array) -> Array | None:
        """Return how much of each node's own spare conductance is not lent to other nodes.

        All of it may be used at once. Return None if the island fails the test.
        """
        kept = np.maximum(own_spare, 0.0)
        for condition in self._conditions:
            spare = condition.spare()
            if spare is None:
                return None
            kept[condition.nodes] = np.minimum(kept[condition.nodes], spare)
        return kept


def demands(island: Network, V: Array) -> Array:
    """Return P/V² of each node's load in siemens: its largest negative slope at or above V."""
    return np.array(
        [
            load.p / max(volts, load.v_min or 0.0) ** 2 if load.draws_power else 0.0
            for load, volts in zip(island.loads, V.tolist(), strict=True)
        ]
    )


def capacitance_per_siemens(tau: float) -> float:
    """Return the farads that cover one siemens of demand at a bus behind lines with L/R = `tau`."""
    return tau * (1 + tau / THETA)
