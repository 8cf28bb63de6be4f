"""How well DGUs share their load, whatever makes them. Only plugged DGUs with a rating count."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .network import Network
from .state import Array
from .wording import list_ids

SHARED = 0.01  # of a rating: loadings that are this close count as equal


def connected(count: int, pairs: Iterable[tuple[int, int]]) -> list[int]:
    """For each of `count` things, the number of the group that these pairs tie it to."""
    ends = np.array(list(pairs), int).reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (count, count))
    groups: list[int] = connected_components(graph, directed=False)[1].tolist()
    return groups


def lonely_warning(network: Network) -> str:
    lonely = [dgu.id for dgu in network.dgus if dgu.sharing and dgu.id not in network.peers_of]
    return f"sharing is on at DGU {list_ids(lonely)}, which has no peer" if lonely else ""


class Balance:
    """DGUs are compared within a group: an island, with any that peers tie to it."""

    def __init__(self, network: Network) -> None:
        rated = {d.id: j for j, d in enumerate(network.dgus) if d.plugged and d.rating}
        self.ratings = np.array([dgu.rating or np.nan for dgu in network.dgus])
        self._shape = network.shape
        groups: dict[int, list[int]] = {}
        if len(rated) > 1:
            of = network.island_of
            ties = (pair.between for pair in network.peers if rated.keys() >= set(pair.between))
            group = connected(len(network.islands), ((of[a], of[b]) for a, b in ties))
            for dgu, j in rated.items():
                groups.setdefault(group[of[dgu]], []).append(j)
        compared = (at for at in groups.values() if len(at) > 1)
        self.groups = sorted(compared, key=lambda at: -self.ratings[at].sum())  # the largest first
        self.applies = bool(self.groups)
        self._vrefs = np.array([dgu.vref for dgu in network.dgus])

    def error(self, state: Array, group: int | None = None) -> Array:
        """The highest less the lowest I/rating, by default in the worst group.

        The last axis runs through a state.
        """
        loadings = state[..., self._shape.I] / self.ratings
        chosen = self.groups if group is None else [self.groups[group]]
        worst: Array = np.max([np.ptp(loadings[..., at], axis=-1) for at in chosen], axis=0)
        return worst

    def mean_voltage(self, state: Array, group: int = 0) -> Array:
        """Weighted by the ratings."""
        return self._weighted(state[..., self._shape.V], group)

    def mean_reference(self, group: int = 0) -> float:
        return float(self._weighted(self._vrefs, group))

    def _weighted(self, V: Array, group: int) -> Array:
        weights = self.ratings[at := self.groups[group]]
        mean: Array = V[..., at] @ (weights / weights.sum())
        return mean
