"""Which pairs of peers share current in an island, and the equilibrium that they bring it to.

docs/theory.md states the sharing law, with its gain κ, its lead and its state x.
"""

from collections.abc import Iterable, Mapping
from math import ceil
from typing import NamedTuple

import numpy as np

from pnpgrid.agents.sharing import SILENCE, Terms
from pnpgrid.bus.hardware import Hardware
from pnpgrid.bus.messages import Join
from pnpgrid.lab.output.wording import percent
from pnpgrid.plant.grid.equilibrium import Equilibrium, equilibrium
from pnpgrid.plant.grid.link import CLEAR
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import PeerPair
from pnpgrid.plant.grid.sharing import connected
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.grid.wording import list_ids

MOST_SHARING = 300  # sharing is not analysed in an island with more DGUs

_NEGLIGIBLE_CHANCE = 1e-6  # at each tick
_MOST_ROUNDS = 50
_DIFFERENCE_STEP = 1e-5  # as a share of the reference, for the Jacobian
_CONVERGED = 1e-10  # the last step of the shifts, as a share of the reference


class Pair(NamedTuple):
    """Two peers that share current. Each lag is the age of their messages, in ticks."""

    a: str  # the id of the DGU that keeps the state x
    b: str  # the id of the other DGU
    kappa: float  # the gain κ, in V·A/s
    lead: float  # s
    lag: int  # the lag that the linear model uses; at first, the longest that jitter gives
    shortest_lag: int
    longest_lag: int  # the longest that jitter gives, plus the mean wait that loss adds
    falls_silent: bool = False  # so many messages are lost that the pair fades out at times

    @property
    def name(self) -> str:
        """The pair as it is written in a sentence."""
        return f"{self.a}–{self.b}"


class SharedEquilibrium(NamedTuple):
    """An island's equilibrium with any sharing, or why it cannot be given."""

    point: Equilibrium | None  # None if there is an obstacle, or if no equilibrium was found
    pairs: tuple[Pair, ...] = ()  # the pairs that share
    obstacle: str = ""  # why a second layer leaves the island without a linear model
    fails: bool = False  # the obstacle is that sharing cannot work, and not a limit of the analysis


def with_shortest_lags(pairs: Iterable[Pair]) -> list[Pair]:
    """Return the pairs with every message as early as its link can make it."""
    return [pair._replace(lag=pair.shortest_lag) for pair in pairs]


def with_longest_lags(pairs: Iterable[Pair]) -> list[Pair]:
    """Return the pairs with every message as late as jitter and loss make it."""
    return [pair._replace(lag=pair.longest_lag) for pair in pairs]


def ids_in(pairs: Iterable[Pair]) -> list[str]:
    """Return the id of each DGU in the pairs once, in the order of first appearance."""
    return list(dict.fromkeys(dgu for pair in pairs for dgu in (pair.a, pair.b)))


def shared_rest(
    island: Network,
    network: Network,
    joins: Mapping[str, Join],
    held: Mapping[str, float],
    start: Array | None,
    period: float,
) -> SharedEquilibrium:
    """Return the equilibrium of an island, with the shifts that sharing adds to its references.

    `network` is the whole grid, and `joins` has the declarations of its live agents. `held` and
    `start` are as for `equilibrium`.
    """
    if ids := [dgu.id for dgu in island.dgus if dgu.layer and dgu.id not in held]:
        text = f"DGU {list_ids(ids)} runs the user's own layer, which has no linear model"
        return SharedEquilibrium(None, obstacle=text)
    pairs = []
    if any(dgu.sharing for dgu in island.dgus):
        regulating = {dgu: join for dgu, join in joins.items() if dgu not in held}
        pairs = _working_pairs(island, network, regulating, period)
    if not pairs:
        return SharedEquilibrium(equilibrium(island, held, start))
    inside = island.dgu_index
    limits = {dgu: joins[dgu].sharing_limit for dgu in ids_in(pairs)}
    if apart := [pair for pair in pairs if pair.a not in inside or pair.b not in inside]:
        widest = max(limits[dgu] for dgu in ids_in(apart))
        text = (
            f"the peers {list_ids((pair.name for pair in apart), 5)} are in different islands, "
            f"which cannot share, so their references will drift apart by up to {percent(widest)} "
            "each (sharing_limit)"
        )
        return SharedEquilibrium(None, obstacle=text, fails=True)
    if faulty := [pair.name for pair in pairs if network.peers_of[pair.a][pair.b].tampering]:
        text = f"what the peers {list_ids(faulty, 5)} hear is tampered with, which is not modelled"
        return SharedEquilibrium(None, obstacle=text)
    if len(island.dgus) > MOST_SHARING:
        text = f"sharing is analysed for at most {MOST_SHARING} DGUs"
        return SharedEquilibrium(None, obstacle=text)
    point, shifts = _equalise_loadings(island, pairs, held, start)
    if point and (limited := _beyond_limits(island, point, shifts)):
        text = f"sharing cannot equalise the loadings: DGU {list_ids(limited)} would meet a limit"
        return SharedEquilibrium(None, obstacle=text, fails=True)
    if point:
        worst = max(shifts, key=lambda dgu: shifts[dgu] / limits[dgu])
        if shifts[worst] > limits[worst]:
            text = (
                f"sharing cannot equalise the loadings: that would shift the reference of DGU "
                f"{worst} by {shifts[worst] * 100:.3g} %, beyond the limit of "
                f"{percent(limits[worst])} (sharing_limit)"
            )
            return SharedEquilibrium(None, obstacle=text, fails=True)
    return SharedEquilibrium(point, tuple(pairs))


def _beyond_limits(island: Network, point: Equilibrium, ids: Iterable[str]) -> list[str]:
    """Return those of these DGUs whose current at an equilibrium is outside their limits."""
    beyond = []
    for name in ids:
        j, converter = island.dgu_index[name], island.dgu(name).converter
        V, I = float(point.V[island.node_index[name]]), float(point.I[j])
        low, high = converter.current_limits(V)
        if not (low <= I <= high and (converter.is_plain or converter.can_hold(V, I))):
            beyond.append(name)
    return beyond


def _terms(network: Network, name: str, join: Join | None) -> Terms | None:
    """Return a DGU's sharing parameters, or None if the DGU takes no part in sharing."""
    dgu = network.dgu(name)
    if not (join and join.rating and join.sharing_gain and dgu.sharing and dgu.plugged):
        return None
    peer_count = len(network.peers_of[name])
    hardware = Hardware.of(join)
    rt = hardware.effective_filter.rt * hardware.current_ratio
    return Terms.of(rt, join.rating, join.max_age, join.sharing_gain, peer_count)


def _working_pairs(
    island: Network, network: Network, joins: Mapping[str, Join], period: float
) -> list[Pair]:
    """Return the pairs that share, and that have at least one DGU in the island."""
    declared = dict.fromkeys(
        peers for dgu in island.dgu_index for peers in network.peers_of.get(dgu, {}).values()
    )
    pairs = (_working_pair(peers, network, joins, period) for peers in declared)
    return [pair for pair in pairs if pair]


def _working_pair(
    peers: PeerPair, network: Network, joins: Mapping[str, Join], period: float
) -> Pair | None:
    """Return None if a DGU takes no part, or if all messages are lost or too old to be used."""
    a, b = sorted(peers.between)
    terms_a, terms_b = _terms(network, a, joins.get(a)), _terms(network, b, joins.get(b))
    link = peers.link or CLEAR
    shortest, longest = (lag + 1 for lag in link.lags(period))
    if terms_a is None or terms_b is None or link.loss >= 1:
        return None
    if shortest * period > SILENCE * min(terms_a.lead, terms_b.lead):
        return None
    mean_wait = round(link.loss / (1 - link.loss))  # ticks until a message gets through
    oldest_used = ceil(SILENCE * terms_a.lead / period)
    with_loss = min(longest + mean_wait, oldest_used)
    kappa, lead = terms_a.agreed(terms_b)
    losses_to_silence = max(SILENCE * min(terms_a.lead, terms_b.lead) / period - longest, 1)
    return Pair(
        *(a, b, kappa, lead),
        lag=longest,
        shortest_lag=shortest,
        longest_lag=max(with_loss, longest),
        falls_silent=link.loss**losses_to_silence > _NEGLIGIBLE_CHANCE,
    )


def _equalise_loadings(
    island: Network, pairs: list[Pair], held: Mapping[str, float], start: Array | None
) -> tuple[Equilibrium | None, dict[str, float]]:
    """Return the equilibrium with equal loadings, and each |shift| as a share of its reference.

    The unknowns are the shifts of the references. In each connected group of peers, the first
    DGU's equation is Σ rating × shift = 0. Each other DGU must have the loading of the first.
    Newton's method solves this with a constant Jacobian. The equilibrium is None if that fails.
    """
    ids = ids_in(pairs)
    index = {dgu: k for k, dgu in enumerate(ids)}
    group = np.array(connected(len(ids), ((index[pair.a], index[pair.b]) for pair in pairs)))
    _, first_in_group = np.unique(group, return_index=True)
    first = first_in_group[group]  # for each DGU, the index of the first DGU in its group
    in_island = [island.dgu_index[dgu] for dgu in ids]
    dgus = [island.dgu(dgu) for dgu in ids]
    ratings = np.array([dgu.rating for dgu in dgus], float)
    vrefs = np.array([dgu.vref for dgu in dgus], float)
    current_bias = np.array([dgu.bias.i if dgu.bias else 0 for dgu in dgus], float)

    def equilibrium_with(shifts: Array) -> Equilibrium | None:
        return equilibrium(island, held, start, dict(zip(ids, shifts.tolist(), strict=True)))

    def residual(shifts: Array) -> Array:
        point = equilibrium_with(shifts)
        I = point.I[in_island] if point else np.nan
        loadings = (I + current_bias) / ratings
        balance = np.bincount(group, ratings * shifts)[group] / ratings
        errors: Array = np.where(first == np.arange(len(ids)), balance, loadings - loadings[first])
        return errors

    shifts, probes = np.zeros(len(ids)), np.diag(_DIFFERENCE_STEP * vrefs)
    error = residual(shifts)
    jacobian = np.column_stack([residual(probe) - error for probe in probes]) / probes.diagonal()
    if not np.isfinite(jacobian).all():
        return None, {}
    for _ in range(_MOST_ROUNDS):
        step = np.linalg.solve(jacobian, error)
        shifts = shifts - step
        if not np.abs(step / vrefs).max() > _CONVERGED:
            shares = np.abs(shifts / vrefs).tolist()
            return equilibrium_with(shifts), dict(zip(ids, shares, strict=True))
        error = residual(shifts)
        if not np.isfinite(error).all():
            break
    return None, {}
