"""Buses without capacitance, whose voltages y follow from the dynamic state z by Kirchhoff's law:

    own y + coupling z = 0

For a group of them that has no load and is reached only through inductors, the law ties the line
currents instead (a cut set), and its derivative gives the voltages.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array


class Junctions:
    def __init__(self, network: Network, M: Any, storage: Array) -> None:
        """`storage * state' = M state + inputs` are the circuit's equations.

        Columns of M beyond the state belong to inputs, which are taken as further entries of z.
        """
        M, nodes, loads = sparse.csr_array(M), len(network.nodes), network.working_loads
        self.places = bare = np.flatnonzero(storage[:nodes] == 0)
        stored = np.flatnonzero(storage)
        self._z = z = np.concatenate([stored, np.arange(*M.shape)])
        self._rates, self._storage = M[stored], storage[stored]
        self.own, self.coupling = M[bare][:, bare], M[bare][:, z]
        count, self._group = connected_components(self.own != 0, directed=False)
        anchored = abs(self.coupling) @ (z < nodes) > 0
        anchored |= np.array([bool(loads[i].r or loads[i].nonlinear) for i in bare])
        self._floating = np.flatnonzero(np.bincount(self._group, anchored, count) == 0)

    @property
    def floating(self) -> NDArray[np.intp]:
        """The buses that have no load and are reached only through inductors, or not at all."""
        return self.places[np.isin(self._group, self._floating)]

    @property
    def width(self) -> int:
        """Eliminating them can tie this many entries of the state to each other."""
        return len(self.places) + len(np.unique(self.coupling.indices))

    def eliminate(self) -> tuple[Array, Array]:
        """The matrix that gives y from z, and the cut sets, as rows that z must be normal to."""
        M, z, own, coupling = self._rates, self._z, self.own.toarray(), self.coupling.toarray()
        cutsets = np.zeros((0, n := len(self._storage)))
        if len(self._floating):
            Z = (self._group[:, None] == self._floating).astype(float)
            whole = Z.T @ coupling
            cutsets = whole[:, :n]
            rate = cutsets / self._storage
            rate /= np.maximum(np.abs(rate).max(axis=1, keepdims=True), 1e-300)
            coupling = coupling - (Z / Z.sum(axis=0)) @ whole + Z @ (rate @ M[:, z])
            own = own + Z @ (rate @ M[:, self.places])
        scale = 1 / np.maximum(np.abs(own).max(axis=1, keepdims=True), 1e-30)
        return -np.linalg.pinv(own * scale, rcond=1e-14) @ (coupling * scale), cutsets  # dead: 0 V

    def keep(self) -> tuple[Any, Any, Any]:
        """For too many to eliminate: a regular `own`, its `coupling`, and the cut sets, all sparse.

        In each floating group, the first bus's equation gives way to the cut set's derivative.
        """
        M, z, size = self._rates, self._z, len(self.places)
        groups = sparse.csr_array((np.ones(size), (self._group, np.arange(size))))[self._floating]
        cutsets = groups @ self.coupling[:, : len(self._storage)]
        rate = cutsets @ sparse.diags_array(1 / self._storage)
        rate = sparse.diags_array(1 / np.maximum(abs(rate).sum(axis=1), 1e-300)) @ rate
        firsts = np.unique(self._group, return_index=True)[1][self._floating]
        dead = self._dead(cutsets)
        at = _chosen(firsts[~dead], size).T
        rate, cutsets = rate[~dead], cutsets[~dead]
        others = sparse.diags_array(1.0 - np.isin(np.arange(size), firsts))
        grounded = _chosen(firsts[dead], size)
        own = others @ self.own + at @ rate @ M[:, self.places] + grounded.T @ grounded
        return own.tocsc(), (others @ self.coupling + at @ rate @ M[:, z]).tocsr(), cutsets

    def _dead(self, cutsets: Any) -> NDArray[np.bool_]:
        """One floating group of each set that inductors join to each other and to nothing else."""
        ends = abs(cutsets)
        count, family = connected_components(ends @ ends.T, directed=False)
        leads_out = ends @ (ends.sum(axis=0) == 1) > 0
        dead = np.zeros(len(family), bool)
        dead[
            np.unique(family, return_index=True)[1][np.bincount(family, leads_out, count) == 0]
        ] = 1
        return dead


def _chosen(places: NDArray[np.intp], size: int) -> Any:
    """A row of the identity for each of these places."""
    return sparse.eye_array(size, format="csr")[places]


def solver(matrix: Any) -> Any:
    return splu(sparse.csc_array(matrix)).solve
