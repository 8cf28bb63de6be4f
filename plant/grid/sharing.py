"""How equally DGUs share their load, whichever control law they run.

A DGU's *loading* is its current divided by its rating. Only plugged DGUs with a rating count.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .network import Network
from .state import Array
from .wording import list_ids

SHARED = 0.01  # loadings that differ by no more than this count as equal


def connected(count: int, pairs: Iterable[tuple[int, int]]) -> list[int]:
    """Return the number of the connected component of each vertex in a graph.

    The vertices are 0 to count - 1, and `pairs` are the edges.
    """
    ends = np.array(list(pairs), int).reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (count, count))
    _, labels = connected_components(graph, directed=False)
    components: list[int] = labels.tolist()
    return components


def lonely_warning(network: Network) -> str:
    """Return a warning about the DGUs that have sharing on but no peer, or "" if there are none."""
    ids = [dgu.id for dgu in network.dgus if dgu.sharing and dgu.id not in network.peers_of]
    return f"sharing is on at DGU {list_ids(ids)}, which has no peer" if ids else ""


def _compared_groups(network: Network) -> list[list[int]]:
    """Return the indices of the DGUs in each group that has at least two DGUs to compare."""
    rated = {dgu.id: j for j, dgu in enumerate(network.dgus) if dgu.plugged and dgu.rating}
    if len(rated) < 2:
        return []
    island_of = network.island_of
    pairs = (pair.between for pair in network.peers)
    joined = [(island_of[a], island_of[b]) for a, b in pairs if a in rated and b in rated]
    group_of_island = connected(len(network.islands), joined)
    groups: dict[int, list[int]] = {}
    for dgu, j in rated.items():
        groups.setdefault(group_of_island[island_of[dgu]], []).append(j)
    return [members for members in groups.values() if len(members) > 1]


class Balance:
    """Measures of load sharing in one network.

    DGUs are compared within a group. A group is an island, together with the islands that pairs of
    peers join to it. Each method takes one state vector, or several along the leading axes.
    """

    def __init__(self, network: Network) -> None:
        self.ratings = np.array([dgu.rating or np.nan for dgu in network.dgus])  # A
        # The indices of each group's DGUs. The group with the largest total rating comes first.
        self.groups = sorted(
            _compared_groups(network), key=lambda members: -self.ratings[members].sum()
        )
        self.applies = bool(self.groups)  # the methods need at least one group
        self._shape = network.shape
        self._vrefs = np.array([dgu.vref for dgu in network.dgus])

    def error(self, state: Array, group: int | None = None) -> Array:
        """Return the highest loading minus the lowest, by default in the worst group."""
        loadings = state[..., self._shape.I] / self.ratings
        chosen = self.groups if group is None else [self.groups[group]]
        spreads = [np.ptp(loadings[..., members], axis=-1) for members in chosen]
        worst: Array = np.max(spreads, axis=0)
        return worst

    def mean_voltage(self, state: Array, group: int = 0) -> Array:
        """Return the mean of a group's DGU voltages, weighted by the ratings, in volts."""
        return self._weighted_mean(state[..., self._shape.V], group)

    def mean_reference(self, group: int = 0) -> float:
        """Return the mean of a group's references, weighted by the ratings, in volts."""
        return float(self._weighted_mean(self._vrefs, group))

    def _weighted_mean(self, V: Array, group: int) -> Array:
        members = self.groups[group]
        weights = self.ratings[members]
        mean: Array = V[..., members] @ (weights / weights.sum())
        return mean
