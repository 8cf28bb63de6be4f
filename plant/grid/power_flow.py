"""The voltages of an island in steady state, from Kirchhoff's laws.

The voltage of a DGU that is a source without resistance is known. The unknown voltages V solve

    (Y + diag(load current / V)) V = the current that the sources inject

by iteration, where Y is the admittance matrix. A load's current per volt falls as V rises. So the
iteration is monotone, like the voltages of slowly charging capacitors. From above it finds the
highest equilibrium, and from 0 V the lowest. Generation is replaced by its tangent in each round.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .converter import Thevenin
from .load import Loads
from .network import Network
from .state import Array

RUNAWAY = 10  # times the highest source voltage: the iteration takes no voltage beyond this

_MOST_DENSE_UNKNOWNS = 100  # more unknown voltages are solved with sparse matrices
_MOST_ROUNDS = 1000
_CONVERGED = 1e-11  # the change in one round, as a share of the highest source voltage
_ROUNDING = 1e-14  # the relative error of one solve, if all lines have the same conductance

Indices = NDArray[np.intp]


class Curve(Protocol):
    """A DGU that is no fixed source: the current that it delivers bends with its voltage."""

    voltage: float  # V: about the highest that it gives

    def tangent(self, V: float) -> tuple[float, float]:
        """Return G and J, so that near the voltage V it delivers J - G V. G is positive."""


class _Lines(NamedTuple):
    """A network's lines as arrays, with one entry for each line."""

    a: Indices  # the node at its first end
    b: Indices  # the node at its second end
    g: Array  # S, its conductance

    @classmethod
    def of(cls, network: Network) -> "_Lines":
        index = network.node_index
        return cls(
            a=np.array([index[line.between[0]] for line in network.lines], int),
            b=np.array([index[line.between[1]] for line in network.lines], int),
            g=np.array([1 / line.r for line in network.lines]),
        )


def node_voltages(
    island: Network, sources: Sequence[Thevenin | Curve], start: Array | None
) -> Array | None:
    """Return the voltages that are reached from `start`, or by default the highest.

    `sources` has an entry for each DGU. Return None on the brink of a voltage collapse, where the
    iteration does not converge.
    """
    bus_count = len(island.buses)
    source_V = np.array([source.voltage for source in sources], float)
    highest_source = source_V.max()
    V = np.concatenate([np.full(bus_count, highest_source), source_V])
    conductances, curves = np.zeros(len(V)), {}  # of the sources, by node
    for node, source in enumerate(sources, bus_count):
        if not isinstance(source, Thevenin):
            curves[node] = source
        elif source.resistance:
            conductances[node] = 1 / source.resistance
    unknown = np.array([*range(bus_count), *np.flatnonzero(conductances), *curves], int)
    if not len(unknown):
        return V
    lines, loads = _Lines.of(island), Loads(island.loads)
    solve = _node_solver(lines, conductances, unknown, V)

    def next_voltages(G: Array, J: Array) -> Array:
        """Solve for loads that draw G V - J, with each curve replaced by its tangent."""
        for node, curve in curves.items():
            own_G, own_J = curve.tangent(float(V[node]))
            G[node], J[node] = G[node] + own_G, J[node] + own_J
        found = solve(G[unknown], J[unknown])
        return np.minimum(found, RUNAWAY * highest_source) if curves else found

    V[unknown] = highest_source if start is None else start[unknown]
    if start is None and loads.generates:  # generation may lift buses above every source
        V[unknown] = next_voltages(np.zeros(len(V)), loads.most_generated)
    # Rounding grows with the largest conductance, which a closed switch makes very large.
    rounding = _ROUNDING * lines.g.max(initial=0) / lines.g.min(initial=1.0 if curves else np.inf)
    last_change = np.inf
    for _ in range(_MOST_ROUNDS):
        before = V[unknown]
        V[unknown] = next_voltages(*loads.as_sources(V))
        change = np.abs(V[unknown] - before).max() / (highest_source or 1.0)
        if change <= _CONVERGED or last_change <= change <= rounding:
            return V
        last_change = change
    return None


def _node_solver(
    lines: _Lines, source_conductance: Array, unknown: Indices, V: Array
) -> Callable[[Array, Array], Array]:
    """Return a function that gives the `unknown` voltages for linear loads that draw G V - J.

    The function takes G and J at those nodes. `V` has each DGU's source voltage at its node.
    """
    (a, b, g), size = lines, len(V)
    diagonal = np.arange(size)
    rows = np.concatenate([a, b, a, b, diagonal])
    columns = np.concatenate([a, b, b, a, diagonal])
    entries = np.concatenate([g, g, -g, -g, source_conductance])
    Y: Any
    if size > _MOST_DENSE_UNKNOWNS:
        Y = sparse.csr_array((entries, (rows, columns)), (size, size))
    else:
        Y = np.bincount(rows * size + columns, entries, size * size).reshape(size, size)
    known_V = V.copy()
    known_V[unknown] = 0.0
    injected = (source_conductance * V - Y @ known_V)[unknown]
    Y_unknown = Y[unknown][:, unknown]
    if len(unknown) > _MOST_DENSE_UNKNOWNS:
        return lambda G, J: spsolve((Y_unknown + sparse.diags_array(G)).tocsc(), injected + J)
    Y_dense = Y_unknown.toarray() if sparse.issparse(Y) else Y_unknown
    return lambda G, J: np.linalg.solve(Y_dense + np.diag(G), injected + J)


def currents(network: Network, V: Array) -> tuple[Array, Array]:
    """Return the current that each DGU delivers to its node, and each line's, in steady state."""
    a, b, g = _Lines.of(network)
    line_I = g * (V[a] - V[b])
    delivered = Loads(network.loads).current(V)
    np.add.at(delivered, a, line_I)
    np.add.at(delivered, b, -line_I)
    return delivered[len(network.buses) :], line_I
