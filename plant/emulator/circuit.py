"""A network's equations.

    C V' = (its converter's current) - G V - w(V) - I_lines        L i' = V_a - V_b - R i

Each converter adds its own two equations, from grid/converter.py.
w is the constant-current and constant-power part of the loads. The state's *dynamic* part z leaves
out what has no storage, namely buses without capacitance and lines without inductance:

    z' = A z + B (u, w)        state = lift z

Matrices are dense for a small grid and sparse for a large one; the algebra is the same. Eliminating
many buses would make them dense again, so then their voltages stay unknowns of their own.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pnpgrid.plant.grid.converter import Linearised
from pnpgrid.plant.grid.load import Loads
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array, Shape

from .bare_loads import BareLoads
from .junctions import Junctions, solver

Entries = list[tuple[int, int, float]]

DENSE_LIMIT = 400  # entries of the state


class Kept(NamedTuple):
    """The equations of the buses that are not eliminated, and what their voltages y add."""

    own: Any
    coupling: Any
    A: Any  # to z'
    lift: Any  # to the state
    solve: Callable[[Array], Array]  # with `own`

    def y(self, z: Array) -> Array:
        return -self.solve(self.coupling @ z)


class Circuit:
    def __init__(
        self,
        network: Network,
        converters: Sequence[Linearised] | None = None,
        *,
        always_sparse: bool = False,
    ) -> None:
        """`converters` are their linear models at some point. Without them, all must be linear."""
        if converters is None:
            converters = [dgu.converter.as_linear_circuit() for dgu in network.dgus]
        self.shape = shape = network.shape
        self.dense = shape.size <= DENSE_LIMIT and not always_sparse
        self.load_rate = network.load_rate
        self.vdc = np.array([dgu.converter.source.voltage(0.0) for dgu in network.dgus])
        storage, entries, ohmic = _stamp(network, shape, converters)
        self.dynamic = np.flatnonzero(storage)
        self.storage = storage[self.dynamic]  # the C or L of each entry of z
        self.V = np.searchsorted(self.dynamic, np.arange(shape.size)[shape.V])  # the DGUs', in z
        size, n = shape.size, len(self.dynamic)

        nonlinear = {i: load for i, load in enumerate(network.working_loads) if load.nonlinear}
        at = [i for i in nonlinear if storage[i]]
        bare = {i: load for i, load in nonlinear.items() if not storage[i]}
        # The inputs of loads without capacitance act on the state at once, so they follow z.
        for j, (i, load) in enumerate(bare.items()):
            entries += [(i, i, -load.steepest), (i, size + j, -1.0)]
        M = self._matrix(entries, size, size + len(bare))  # storage * state' = M state + inputs
        per_storage = self._matrix(
            [(i, int(row), 1 / storage[row]) for i, row in enumerate(self.dynamic)], n, size
        )
        self._cutsets: Any = np.zeros((0, n))
        self.junctions: Kept | None = None
        self.floating = self.dynamic[:0]  # as `Junctions` has them
        rates = self._reduce(network, M, storage, ohmic, per_storage)
        self.A = rates[:, :n] if bare else rates

        self.loaded = np.searchsorted(self.dynamic, at)  # where their voltages are in z
        self.loads = Loads([nonlinear[i] for i in at])
        self.w = self.loads.nonlinear_current  # V runs over `loaded`
        self.bare = BareLoads(bare, self._response(list(bare))) if bare else None
        inputs = _command_entries(shape, converters)
        inputs += [(i, shape.dgus + j, -1.0) for j, i in enumerate(at)]
        self.B = per_storage @ self._matrix(inputs, size, shape.dgus + len(at))
        if bare:
            self.B = (np if self.dense else sparse).hstack([self.B, rates[:, n:]])

    def _reduce(
        self, network: Network, M: Any, storage: Array, ohmic: Entries, per_storage: Any
    ) -> Any:
        """Work out what has no storage, and return the matrix that gives z'."""
        size, width = M.shape
        given = [*self.dynamic.tolist(), *range(size, width)]
        lift = [(row, column, 1.0) for column, row in enumerate(given)]

        def with_currents(voltages: Any) -> Any:
            return voltages[:size] + self._matrix(ohmic, size, width) @ voltages

        if not storage[: len(network.nodes)].all():
            junctions = Junctions(network, M, storage)
            bare, self.floating = junctions.places.tolist(), junctions.floating
            if self.dense or junctions.width <= DENSE_LIMIT:
                solved, self._cutsets = junctions.eliminate()
                lift += [(bare[i], int(j), solved[i, j]) for i, j in np.argwhere(solved)]
            else:
                own, coupling, self._cutsets = junctions.keep()
                y = self._matrix([(row, i, 1.0) for i, row in enumerate(bare)], width, len(bare))
                rates = per_storage @ (M @ y)
                self.junctions = Kept(own, coupling, rates, with_currents(y), solver(own))
        lifted = self._matrix(lift, width, len(given))
        self.lifting = with_currents(lifted).T
        return per_storage @ (M @ lifted)

    def _response(self, nodes: list[int]) -> Callable[[Array], Array]:
        """`lift`, for the voltages of these buses alone."""
        if (kept := self.junctions) is None:
            own = sparse.csc_array(self.lifting)[:, nodes].toarray()
            return own.__rmatmul__  # type: ignore[no-any-return]
        rows = kept.lift[nodes].indices
        return lambda z: kept.y(z.T)[rows].T

    def settle(self, state: Array) -> Array:
        """Make a state consistent with this circuit, as ideal switches do at once.

        An open line's current drops to zero. Inductive lines that are left in series share their
        flux.
        """
        z, cutsets = state[self.dynamic], self._cutsets
        if cutsets.shape[0] and self.junctions:
            scaled = cutsets @ sparse.diags_array(1 / self.storage)
            z = z - scaled.T @ solver(scaled @ cutsets.T)(cutsets @ z)
        elif cutsets.shape[0]:
            scaled = cutsets / self.storage
            z = z - scaled.T @ np.linalg.pinv(scaled @ cutsets.T) @ (cutsets @ z)
        if self.bare:
            z = np.concatenate([z, self.bare.solve(z, state[self.bare.places])[1]])
        settled: Array = self.lifting.T @ z
        return settled + self.junctions.lift @ self.junctions.y(z) if self.junctions else settled

    def lift(self, z: Array) -> Array:
        """The whole state, along the last axis, for a z that any inputs of `bare` follow."""
        state: Array = z @ self.lifting
        return state + (self.junctions.lift @ self.junctions.y(z.T)).T if self.junctions else state

    def dense_A(self) -> Array:
        """With every bus eliminated. It is for a circuit without `bare`."""
        A: Array = sparse.csr_array(self.A).toarray()
        return A + self.junctions.A @ self.junctions.y(np.eye(len(A))) if self.junctions else A

    def _matrix(self, entries: Sequence[tuple[int, int, float]], rows: int, columns: int) -> Any:
        table = np.array(entries, dtype=float).reshape(-1, 3)
        where = (table[:, 0].astype(int), table[:, 1].astype(int))
        if not self.dense:
            return sparse.csr_array((table[:, 2], where), shape=(rows, columns))
        matrix = np.zeros((rows, columns))
        np.add.at(matrix, where, table[:, 2])
        return matrix


def _command_entries(shape: Shape, converters: Sequence[Linearised]) -> Entries:
    """Return how each DGU's command enters its two equations."""
    entries: Entries = []
    for j, (node, inductor) in enumerate(converters):
        entries += [(shape.V.start + j, j, node.u), (shape.I.start + j, j, inductor.u)]
    return _without_zeros(entries)


def _without_zeros(entries: Entries) -> Entries:
    return [(row, column, value) for row, column, value in entries if value]


def _stamp(
    network: Network, shape: Shape, converters: Sequence[Linearised]
) -> tuple[Array, Entries, Entries]:
    """Each state entry's C or L, the entries of M, and Ohm's law for the resistive lines."""
    storage = np.zeros(shape.size)
    storage[shape.bus_V] = [bus.c for bus in network.buses]
    M: Entries = [(i, i, -load.conductance) for i, load in enumerate(network.loads)]
    ohmic: Entries = []
    for j, (dgu, (node, inductor)) in enumerate(zip(network.dgus, converters, strict=True)):
        V, I = shape.V.start + j, shape.I.start + j
        storage[V], storage[I] = dgu.hardware.ct, dgu.hardware.lt
        M += _without_zeros(
            [(V, V, node.V), (V, I, node.I), (I, V, inductor.V), (I, I, inductor.I)]
        )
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
