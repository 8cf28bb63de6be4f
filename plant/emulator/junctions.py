"""Buses without capacitance, whose voltages y follow from the dynamic state z by Kirchhoff's law:

    own y + coupling z = 0

Such buses form a *group* if lines without inductance join them. A group is *floating* if it has no
load and is reached only through inductors. For a floating group, the law does not fix the voltages.
It says instead that the currents of those inductors sum to zero: they are a *cut set*. The
derivative of that sum then gives the voltages.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array

_TINY = 1e-300  # keeps a row of zeros from being divided by zero


class SparseEquations(NamedTuple):
    """Kirchhoff's law as sparse matrices, in a form that has exactly one solution y."""

    own: Any
    coupling: Any
    cutsets: Any  # a row for each cut set: cutsets z = 0


class Junctions:
    """The equations of all buses without capacitance. Either `eliminate` or `keep` them."""

    def __init__(self, network: Network, M: Any, storage: Array) -> None:
        """Take the circuit's equations, `storage * state' = M state + inputs`.

        Columns of M beyond the state belong to inputs, which are taken as further entries of z.
        """
        M = sparse.csr_array(M)
        nodes, loads = len(network.nodes), network.working_loads
        state_size, columns = M.shape
        self.places = bare = np.flatnonzero(storage[:nodes] == 0)  # the indices of y in the state
        stored = np.flatnonzero(storage)
        self._z = z = np.concatenate([stored, np.arange(state_size, columns)])  # columns of M
        self._rates, self._storage = M[stored], storage[stored]
        self.own, self.coupling = M[bare][:, bare], M[bare][:, z]
        count, self._group = connected_components(self.own != 0, directed=False)  # of each bus
        # A bus fixes its group's voltage if it has a load, or a resistive line to a capacitor.
        anchored = abs(self.coupling) @ (z < nodes) > 0
        anchored |= np.array([bool(loads[i].r or loads[i].nonlinear) for i in bare])
        self._floating_groups = np.flatnonzero(np.bincount(self._group, anchored, count) == 0)

    @property
    def floating(self) -> NDArray[np.intp]:
        """The state indices of the buses in floating groups, also those that no line reaches."""
        return self.places[np.isin(self._group, self._floating_groups)]

    @property
    def width(self) -> int:
        """How many entries of the state may all be coupled once the buses are eliminated."""
        return len(self.places) + len(np.unique(self.coupling.indices))

    def eliminate(self) -> tuple[Array, Array]:
        """Return the dense matrix that gives y from z, and the cut sets: rows with row z = 0."""
        M, z = self._rates, self._z
        own, coupling = self.own.toarray(), self.coupling.toarray()
        n = len(self._storage)
        cutsets = np.zeros((0, n))
        if len(self._floating_groups):
            # `members` has a row for each bus, and a column for each floating group.
            members = (self._group[:, None] == self._floating_groups).astype(float)
            group_sums = members.T @ coupling
            cutsets = group_sums[:, :n]
            rate = cutsets / self._storage  # rate M is the derivative of each cut set's sum
            rate /= np.maximum(np.abs(rate).max(axis=1, keepdims=True), _TINY)
            # In each group's equations, that derivative replaces the sum itself.
            shares = members / members.sum(axis=0)
            coupling = coupling - shares @ group_sums + members @ (rate @ M[:, z])
            own = own + members @ (rate @ M[:, self.places])
        scale = 1 / np.maximum(np.abs(own).max(axis=1, keepdims=True), 1e-30)
        # The pseudo-inverse gives 0 V to a bus that nothing feeds.
        return -np.linalg.pinv(own * scale, rcond=1e-14) @ (coupling * scale), cutsets

    def keep(self) -> SparseEquations:
        """Return the equations for y, for a grid with too many buses to eliminate.

        In each floating group, the derivative of the cut set replaces the first bus's equation.
        Where that still leaves the voltage open, the first bus is set to 0 V instead.
        """
        M, z, size = self._rates, self._z, len(self.places)
        members = sparse.csr_array((np.ones(size), (self._group, np.arange(size))))
        cutsets = members[self._floating_groups] @ self.coupling[:, : len(self._storage)]
        rate = cutsets @ sparse.diags_array(1 / self._storage)
        rate = sparse.diags_array(1 / np.maximum(abs(rate).sum(axis=1), _TINY)) @ rate
        _, first_of_group = np.unique(self._group, return_index=True)
        first_buses = first_of_group[self._floating_groups]
        dead = _groups_to_ground(cutsets)
        rate, cutsets = rate[~dead], cutsets[~dead]

        replaced = _identity_rows(first_buses[~dead], size).T
        grounded = _identity_rows(first_buses[dead], size)
        unchanged = sparse.diags_array(1.0 - np.isin(np.arange(size), first_buses))
        own = unchanged @ self.own + replaced @ rate @ M[:, self.places] + grounded.T @ grounded
        coupling = unchanged @ self.coupling + replaced @ rate @ M[:, z]
        return SparseEquations(own=own.tocsc(), coupling=coupling.tocsr(), cutsets=cutsets)


def _groups_to_ground(cutsets: Any) -> NDArray[np.bool_]:
    """Return a mask of the floating groups whose voltage must be set to 0 V.

    Floating groups that inductors join to each other form a *cluster*. If no inductor leads out of
    a cluster, nothing fixes its voltage. The mask holds the first group of each such cluster.
    """
    touches = abs(cutsets)  # a row for each floating group, and a column for each entry of z
    count, cluster = connected_components(touches @ touches.T, directed=False)
    leads_out = touches @ (touches.sum(axis=0) == 1) > 0
    isolated = np.bincount(cluster, leads_out, count) == 0
    _, first_of_cluster = np.unique(cluster, return_index=True)
    mask = np.zeros(len(cluster), bool)
    mask[first_of_cluster[isolated]] = True
    return mask


def _identity_rows(indices: NDArray[np.intp], size: int) -> Any:
    return sparse.eye_array(size, format="csr")[indices]


def solver(matrix: Any) -> Any:
    """Factorise a sparse matrix once, and return the function that solves `matrix x = b` for x."""
    return splu(sparse.csc_array(matrix)).solve
