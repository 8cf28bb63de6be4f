"""A network's equations.

    C V' = (its converter's current) - G V - w(V) - I_lines        L i' = V_a - V_b - R i

Each plain converter adds its own two equations, from grid/bridge.py. Any other converter is a
*unit*, which the kernel evaluates: its input is its inductor's voltage, and w holds minus its node
current. Otherwise w is the constant-current and constant-power part of the loads.

An entry's *storage* is its C or L.
The state's *dynamic* part z leaves out the entries without storage, which are the buses without
capacitance (*bare* buses) and the lines without inductance:

    z' = A z + B (u, w)        state = lift z

Matrices are dense for a small grid and sparse for a large one; the algebra is the same. Eliminating
many bare buses would make the matrices dense again. Their voltages y then stay separate unknowns.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pnpgrid.plant.grid.converter import Linearised, Slopes
from pnpgrid.plant.grid.load import Loads
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array, Shape

from .bare_loads import BareLoads
from .junctions import Junctions, solver

Entries = list[tuple[int, int, float]]  # of a matrix: row, column and value; repeats are summed

DENSE_LIMIT = 400  # entries of the state, up to which the matrices are dense
_UNIT = Linearised(node_current=Slopes(), inductor_voltage=Slopes(u=1.0))


class KeptJunctions(NamedTuple):
    """The bare buses that are not eliminated. Their voltages y obey `own y + coupling z = 0`."""

    own: Any
    coupling: Any
    A: Any  # A y is added to z'
    lift: Any  # lift y is added to the state
    solve: Callable[[Array], Array]  # solves `own y = b` for y

    def y(self, z: Array) -> Array:
        """Return the buses' voltages for z. Each column of z gives a column of y."""
        return -self.solve(self.coupling @ z)


class _Equations(NamedTuple):
    """The linear part of a circuit: storage * state' = M state + inputs."""

    storage: Array  # the C (F) or L (H) of each entry of the state, or 0
    M: Entries
    ohmic: Entries  # gives the currents of the lines without inductance from the voltages


class Circuit:
    """The matrices A and B of one network, and the way between z and the whole state.

    The columns of B are the DGUs' commands, then w at the nodes with capacitance, and then the
    inputs of the loads at bare buses.
    """

    def __init__(
        self,
        network: Network,
        converters: Sequence[Linearised] | None = None,
        *,
        always_sparse: bool = False,
    ) -> None:
        """Build the equations of `network`.

        `converters` has the linear model of each DGU's converter at some operating point. If it is
        left out, the converters that are not plain become units.
        """
        self.units = network.not_plain if converters is None else ()  # the indices of their DGUs
        own = [dgu.converter for dgu in network.dgus]
        if converters is None:
            converters = [each.plain_model if each.is_plain else _UNIT for each in own]
        self.converter_rate = max((own[j].fastest_rate for j in self.units), default=0.0)  # 1/s
        self.resonance = max(each.resonance for each in own)  # rad/s, the fastest
        self.shape = shape = network.shape
        self.dense = shape.size <= DENSE_LIMIT and not always_sparse
        self.load_rate = network.load_rate
        self.vdc = np.array([dgu.hardware.vdc for dgu in network.dgus], float)
        storage, entries, ohmic = _linear_equations(network, shape, converters)
        self.dynamic = np.flatnonzero(storage)  # the indices of z in the state
        self.storage = storage[self.dynamic]  # the C or L of each entry of z
        # The indices in z of the DGUs' voltages.
        self.V = np.searchsorted(self.dynamic, np.arange(shape.size)[shape.V])
        size, n = shape.size, len(self.dynamic)

        nonlinear = {i: load for i, load in enumerate(network.working_loads) if load.nonlinear}
        unit_nodes = {shape.buses + j for j in self.units}
        loaded_nodes = sorted(unit_nodes.union(i for i in nonlinear if storage[i]))
        bare = {i: load for i, load in nonlinear.items() if not storage[i]}
        # The inputs of loads at bare buses act on the state at once. So they are appended to z.
        for j, (i, load) in enumerate(bare.items()):
            entries += [(i, i, -load.steepest), (i, size + j, -1.0)]
        M = self._matrix(entries, size, size + len(bare))  # storage * state' = M state + inputs
        per_storage = self._matrix(
            [(i, int(row), 1 / storage[row]) for i, row in enumerate(self.dynamic)], n, size
        )
        self._cutsets: Any = np.zeros((0, n))
        self.junctions: KeptJunctions | None = None
        self.floating = self.dynamic[:0]  # the floating buses; see `Junctions.floating`
        rates = self._eliminate_unstored(network, M, storage, ohmic, per_storage)
        self.A = rates[:, :n] if bare else rates

        self.loaded = np.searchsorted(self.dynamic, loaded_nodes)  # their voltages' indices in z
        self.loads = Loads([network.working_loads[i] for i in loaded_nodes])
        self.is_linear = not (loaded_nodes or bare)
        self.bare = BareLoads(bare, self._response(list(bare))) if bare else None
        inputs = _command_entries(shape, converters)
        inputs += [(i, shape.dgus + j, -1.0) for j, i in enumerate(loaded_nodes)]
        self.B = per_storage @ self._matrix(inputs, size, shape.dgus + len(loaded_nodes))
        if bare:
            blocks = [self.B, rates[:, n:]]
            self.B = np.hstack(blocks) if self.dense else sparse.hstack(blocks)

    def _eliminate_unstored(
        self, network: Network, M: Any, storage: Array, ohmic: Entries, per_storage: Any
    ) -> Any:
        """Express the entries without storage by z, and return the matrix that gives z'.

        This also sets `lifting` and, if there are bare buses, `floating`, `_cutsets` and perhaps
        `junctions`.
        """
        size, width = M.shape
        given = [*self.dynamic.tolist(), *range(size, width)]
        lift = [(row, column, 1.0) for column, row in enumerate(given)]

        def with_currents(voltages: Any) -> Any:
            """Add the rows for the currents of the lines without inductance."""
            return voltages[:size] + self._matrix(ohmic, size, width) @ voltages

        if not storage[: len(network.nodes)].all():
            junctions = Junctions(network, M, storage)
            bare, self.floating = junctions.places.tolist(), junctions.floating
            if self.dense or junctions.width <= DENSE_LIMIT:
                solved, self._cutsets = junctions.eliminate()
                lift += [(bare[i], int(j), solved[i, j]) for i, j in np.argwhere(solved)]
            else:
                kept = junctions.keep()
                self._cutsets = kept.cutsets
                y = self._matrix([(row, i, 1.0) for i, row in enumerate(bare)], width, len(bare))
                self.junctions = KeptJunctions(
                    own=kept.own,
                    coupling=kept.coupling,
                    A=per_storage @ (M @ y),
                    lift=with_currents(y),
                    solve=solver(kept.own),
                )
        lifted = self._matrix(lift, width, len(given))
        self.lifting = with_currents(lifted).T  # multiplies z from the right
        return per_storage @ (M @ lifted)

    def _response(self, nodes: list[int]) -> Callable[[Array], Array]:
        """Return a function like `lift` that gives only the voltages of these bare buses."""
        if (kept := self.junctions) is None:
            columns = sparse.csc_array(self.lifting)[:, nodes].toarray()
            return columns.__rmatmul__  # type: ignore[no-any-return]  # z @ columns
        rows = kept.lift[nodes].indices
        return lambda z: kept.y(z.T)[rows].T

    def settle(self, state: Array) -> Array:
        """Return the state just after ideal switches have changed the network to this circuit.

        An open line's current drops to zero. Inductive lines that are left in series get one
        current, which conserves their total flux.
        """
        z, cutsets = state[self.dynamic], self._cutsets
        if cutsets.shape[0] and self.junctions:
            scaled = cutsets @ sparse.diags_array(1 / self.storage)
            z = z - scaled.T @ solver(scaled @ cutsets.T)(cutsets @ z)
        elif cutsets.shape[0]:
            scaled = cutsets / self.storage
            z = z - scaled.T @ np.linalg.pinv(scaled @ cutsets.T) @ (cutsets @ z)
        if self.bare:
            from .kernel import bare_inputs  # noqa: PLC0415 (it loads Numba)

            z = np.concatenate([z, bare_inputs(self.bare, z, state[self.bare.places])])
        settled: Array = self.lifting.T @ z
        return settled + self.junctions.lift @ self.junctions.y(z) if self.junctions else settled

    def lift(self, z: Array) -> Array:
        """Return the whole state for z, along the last axis.

        If there are loads at bare buses, their inputs must be appended to z.
        """
        state: Array = z @ self.lifting
        return state + (self.junctions.lift @ self.junctions.y(z.T)).T if self.junctions else state

    def dense_A(self) -> Array:
        """Return A as a dense matrix, with all bare buses eliminated. `bare` must be None."""
        A: Array = sparse.csr_array(self.A).toarray()
        return A + self.junctions.A @ self.junctions.y(np.eye(len(A))) if self.junctions else A

    def _matrix(self, entries: Sequence[tuple[int, int, float]], rows: int, columns: int) -> Any:
        """Build a matrix that is dense or sparse, as the circuit is."""
        table = np.array(entries, dtype=float).reshape(-1, 3)
        row_indices, column_indices, values = table.T
        where = (row_indices.astype(int), column_indices.astype(int))
        if not self.dense:
            return sparse.csr_array((values, where), shape=(rows, columns))
        matrix = np.zeros((rows, columns))
        np.add.at(matrix, where, values)
        return matrix


def _command_entries(shape: Shape, converters: Sequence[Linearised]) -> Entries:
    """Return how each DGU's command enters its two equations."""
    entries: Entries = []
    for j, (node, inductor, _) in enumerate(converters):
        entries += [(shape.V.start + j, j, node.u), (shape.I.start + j, j, inductor.u)]
    return _without_zeros(entries)


def _without_zeros(entries: Entries) -> Entries:
    return [(row, column, value) for row, column, value in entries if value]


def _linear_equations(
    network: Network, shape: Shape, converters: Sequence[Linearised]
) -> _Equations:
    """Collect the equations of the resistive loads, the converters and the live lines."""
    storage = np.zeros(shape.size)
    storage[shape.bus_V] = [bus.c for bus in network.buses]
    M: Entries = [(i, i, -load.conductance) for i, load in enumerate(network.loads)]
    ohmic: Entries = []
    for j, (dgu, (node, inductor, _)) in enumerate(zip(network.dgus, converters, strict=True)):
        V, I = shape.V.start + j, shape.I.start + j
        storage[V], storage[I] = dgu.hardware.ct, dgu.hardware.lt
        M += _without_zeros(
            [(V, V, node.V), (V, I, node.I), (I, V, inductor.V), (I, I, inductor.I)]
        )
    for k, (line, live) in enumerate(zip(network.lines, network.live, strict=True)):
        i = shape.line_I.start + k  # the line's current, which is positive from a to b
        a, b = (network.node_index[end] for end in line.between)
        if live and line.l:
            storage[i] = line.l
            M += [(a, i, -1.0), (b, i, 1.0), (i, a, 1.0), (i, b, -1.0), (i, i, -line.r)]
        elif live:
            g = 1 / line.r
            M += [(a, a, -g), (a, b, g), (b, a, g), (b, b, -g)]
            ohmic += [(i, a, g), (i, b, -g)]
    return _Equations(storage, M, ohmic)
