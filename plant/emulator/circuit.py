"""A network's equations.

    C V' = I - G V - w(V) - I_lines        Lt I' = u - V - Rt I        L i' = V_a - V_b - R i

w is the constant-current and constant-power part of the loads. The state's *dynamic* part z leaves
out what has no storage, namely buses without capacitance and lines without inductance:

    z' = A z + B (u, w)        state = lift z

Matrices are dense for a small grid and sparse for a large one; the algebra is the same.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..grid.load import Loads
from ..grid.network import Network
from ..grid.state import Array, Shape

Entries = list[tuple[int, int, float]]

DENSE_LIMIT = 400  # entries of the state


class Circuit:
    def __init__(self, network: Network) -> None:
        self.shape = shape = network.shape
        self.dense = shape.size <= DENSE_LIMIT
        self.load_rate = network.load_rate
        self.vdc = np.array([dgu.converter.vdc for dgu in network.dgus])
        size, nodes = shape.size, len(network.nodes)

        storage, entries, ohmic = _stamp(network, shape)
        M = self._matrix(entries, size, size)  # storage * state' = M state + inputs
        self.dynamic = np.flatnonzero(storage)
        n = len(self.dynamic)
        self.storage = storage[self.dynamic]  # the C or L of each entry of z
        self._cutsets = np.zeros((0, n))
        lift = [(int(row), column, 1.0) for column, row in enumerate(self.dynamic)]
        if len(bare := np.flatnonzero(storage[:nodes] == 0)):
            lift += self._kron(network, M, bare)
        lifted = self._matrix(lift, size, n)
        self.lift = lifted + self._matrix(ohmic, size, size) @ lifted
        per_storage = self._matrix(
            [(i, int(row), 1 / storage[row]) for i, row in enumerate(self.dynamic)], n, size
        )
        self.A = per_storage @ (M @ lifted)

        at = [i for i, load in enumerate(network.loads) if load.nonlinear]
        self.loaded = np.searchsorted(self.dynamic, at)  # where their voltages are in z
        self.w = Loads([network.loads[i] for i in at]).nonlinear_current  # V runs over `loaded`
        inputs = [(shape.I.start + j, j, 1.0) for j in range(shape.dgus)]
        inputs += [(i, shape.dgus + j, -1.0) for j, i in enumerate(at)]
        self.B = per_storage @ self._matrix(inputs, size, shape.dgus + len(at))
        self.V = np.searchsorted(self.dynamic, np.arange(size)[shape.V])  # the DGUs' voltages in z

    def settle(self, state: Array) -> Array:
        """Make a state consistent with this circuit, as ideal switches do at once.

        An open line's current drops to zero. Inductive lines that are left in series share their
        flux.
        """
        z = state[self.dynamic]
        if len(self._cutsets):
            scaled = self._cutsets / self.storage
            z = z - scaled.T @ np.linalg.pinv(scaled @ self._cutsets.T) @ (self._cutsets @ z)
        settled: Array = self.lift @ z
        return settled

    def _matrix(self, entries: Sequence[tuple[int, int, float]], rows: int, columns: int) -> Any:
        table = np.array(entries, dtype=float).reshape(-1, 3)
        where = (table[:, 0].astype(int), table[:, 1].astype(int))
        if not self.dense:
            return sparse.csr_array((table[:, 2], where), shape=(rows, columns))
        matrix = np.zeros((rows, columns))
        np.add.at(matrix, where, table[:, 2])
        return matrix

    def _kron(self, network: Network, M: Any, bare: NDArray[np.intp]) -> Entries:
        """Solve Kirchhoff's current law for the voltages of the buses without capacitance.

        For a group of them that has no load and is reached only through inductors, the law ties
        the line currents instead (a cut set), and its derivative gives the voltages.
        """
        M, z = sparse.csr_array(M), self.dynamic
        own, coupling = M[bare][:, bare].toarray(), M[bare][:, z].toarray()
        count, group = connected_components(own != 0, directed=False)
        anchored = coupling[:, z < len(network.nodes)].any(axis=1)
        anchored |= np.array([bool(network.loads[i].r) for i in bare])
        floating = [g for g in range(count) if not anchored[group == g].any()]
        if floating:
            Z = (group[:, None] == floating).astype(float)
            self._cutsets = Z.T @ coupling
            rate = self._cutsets / self.storage
            rate /= np.maximum(np.abs(rate).max(axis=1, keepdims=True), 1e-300)
            coupling = coupling - (Z / Z.sum(axis=0)) @ self._cutsets + Z @ (rate @ M[z][:, z])
            own = own + Z @ (rate @ M[z][:, bare])
        scale = 1 / np.maximum(np.abs(own).max(axis=1, keepdims=True), 1e-30)
        solved = -np.linalg.pinv(own * scale, rcond=1e-14) @ (coupling * scale)  # a dead bus: 0 V
        return [(int(bare[i]), int(j), solved[i, j]) for i, j in np.argwhere(solved)]


def _stamp(network: Network, shape: Shape) -> tuple[Array, Entries, Entries]:
    """Each state entry's C or L, the entries of M, and Ohm's law for the resistive lines."""
    storage = np.zeros(shape.size)
    storage[shape.bus_V] = [bus.c for bus in network.buses]
    M: Entries = [(i, i, -load.conductance) for i, load in enumerate(network.loads)]
    ohmic: Entries = []
    for j, dgu in enumerate(network.dgus):
        V, I = shape.V.start + j, shape.I.start + j
        storage[V], storage[I] = dgu.converter.ct, dgu.converter.lt
        M += dgu.converter.equations(V, I)
    for i, (line, live) in enumerate(
        zip(network.lines, network.live, strict=True), shape.line_I.start
    ):
        a, b = (network.node_index[end] for end in line.between)
        if live and line.l:
            storage[i] = line.l
            M += [(a, i, -1.0), (b, i, 1.0), (i, a, 1.0), (i, b, -1.0), (i, i, -line.r)]
        elif live:
            g = 1 / line.r
            M += [(a, a, -g), (a, b, g), (b, a, g), (b, b, -g)]
            ohmic += [(i, a, g), (i, b, -g)]
    return storage, M, ohmic
