"""Which pairs of peers share in an island, and where that brings it to rest."""

from collections.abc import Iterable, Mapping
from math import ceil
from typing import NamedTuple

import numpy as np

from pnpgrid.agents.sharing import LIMIT, SILENCE, Terms
from pnpgrid.bus.messages import Join
from pnpgrid.lab.output.wording import percent
from pnpgrid.plant.grid.equilibrium import Equilibrium, equilibrium
from pnpgrid.plant.grid.link import CLEAR
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.sharing import connected
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.grid.wording import list_ids

MOST_SHARING = 300  # DGUs in an island
_MOST_ROUNDS = 50


class Pair(NamedTuple):
    a: str  # the end that keeps x
    b: str
    kappa: float
    lead: float
    lag: int  # the age of their messages in ticks; under jitter, the longest
    lags: tuple[int, int]  # the shortest; and the longest, with the mean wait that loss adds


class SharedRest(NamedTuple):
    rest: Equilibrium | None
    pairs: tuple[Pair, ...] = ()
    obstacle: str = ""  # why a second layer leaves the island without a linear model
    fails: bool = False  # that is because sharing cannot work


def _terms(network: Network, dgu: str, join: Join | None) -> Terms | None:
    """None if it takes no part."""
    unit = network.dgu(dgu)
    if not (join and join.rating and join.sharing_gain and unit.sharing and unit.plugged):
        return None
    peers = len(network.peers_of[dgu])
    return Terms.of(join.rt, join.rating, join.max_age, join.sharing_gain, peers)


def _pairs(
    island: Network, network: Network, joins: Mapping[str, Join], period: float
) -> list[Pair]:
    """Those that are at work, and have an end in the island."""
    pairs = []
    own = (pair for dgu in island.dgu_index for pair in network.peers_of.get(dgu, {}).values())
    for pair in dict.fromkeys(own):
        (a, b), link = sorted(pair.between), pair.link or CLEAR
        first, second = (_terms(network, end, joins.get(end)) for end in (a, b))
        least, most = (lag + 1 for lag in link.lags(period))
        if (
            first
            and second
            and link.loss < 1
            and least * period <= SILENCE * min(first.lead, second.lead)
        ):
            waited = min(
                most + round(link.loss / (1 - link.loss)), ceil(SILENCE * first.lead / period)
            )
            pairs.append(Pair(a, b, *first.agreed(second), most, (least, max(waited, most))))
    return pairs


def at_end(pairs: Iterable[Pair], end: int) -> list[Pair]:
    """With every message as early (0) or as late (1) as its link makes it."""
    return [pair._replace(lag=pair.lags[end]) for pair in pairs]


def _named(pairs: list[Pair]) -> str:
    return list_ids((f"{pair.a}–{pair.b}" for pair in pairs), 5)


def shared_rest(
    island: Network,
    network: Network,
    joins: Mapping[str, Join],
    held: Mapping[str, float],
    start: Array | None,
    period: float,
) -> SharedRest:
    """`network` is the whole grid, and `joins` has the declarations of its live agents."""
    if own := [dgu.id for dgu in island.dgus if dgu.layer and dgu.id not in held]:
        text = f"DGU {list_ids(own)} runs the user's own layer, which has no linear model; run it"
        return SharedRest(None, obstacle=text)
    pairs = []
    if any(dgu.sharing for dgu in island.dgus):
        pairs = _pairs(island, network, {d: j for d, j in joins.items() if d not in held}, period)
    if not pairs:
        return SharedRest(equilibrium(island, held, start))
    if apart := [pair for pair in pairs if not island.dgu_index.keys() >= {pair.a, pair.b}]:
        text = (
            f"the peers {_named(apart)} are in different islands, which cannot share, so their "
            f"references will drift apart by up to {percent(LIMIT)} each"
        )
        return SharedRest(None, obstacle=text, fails=True)
    if faulty := [pair for pair in pairs if network.peers_of[pair.a][pair.b].tampering]:
        text = (
            f"what the peers {_named(faulty)} hear is tampered with, which is not modelled; run it"
        )
        return SharedRest(None, obstacle=text)
    if len(island.dgus) > MOST_SHARING:
        return SharedRest(None, obstacle=f"sharing is analysed for at most {MOST_SHARING} DGUs")
    rest, shifts = _equalised(island, pairs, held, start)
    if rest and shifts[worst := max(shifts, key=shifts.__getitem__)] > LIMIT:
        text = (
            f"sharing cannot equalise the loadings: that would shift the reference of DGU {worst} "
            f"by {shifts[worst] * 100:.3g} %, beyond the limit of {percent(LIMIT)}"
        )
        return SharedRest(None, obstacle=text, fails=True)
    return SharedRest(rest, tuple(pairs))


def _equalised(
    island: Network, pairs: list[Pair], held: Mapping[str, float], start: Array | None
) -> tuple[Equilibrium | None, dict[str, float]]:
    """Newton's method for equal loadings, with Σ rating × shift = 0 in each group of peers.

    It also gives the size of each shift, as a share of its reference.
    """
    ids = list(dict.fromkeys(end for pair in pairs for end in pair[:2]))
    at, dgus = {dgu: k for k, dgu in enumerate(ids)}, [island.dgu(dgu) for dgu in ids]
    group = np.array(connected(len(ids), ((at[pair.a], at[pair.b]) for pair in pairs)))
    first, places = (
        np.unique(group, return_index=True)[1][group],
        [island.dgu_index[d] for d in ids],
    )
    ratings, vrefs, bias = np.array(
        [(d.rating, d.vref, d.bias.i if d.bias else 0) for d in dgus], float
    ).T

    def rest_at(shifts: Array) -> Equilibrium | None:
        return equilibrium(island, held, start, dict(zip(ids, shifts.tolist(), strict=True)))

    def miss(shifts: Array) -> Array:
        y = ((rest.I[places] if (rest := rest_at(shifts)) else np.nan) + bias) / ratings
        balance = np.bincount(group, ratings * shifts)[group] / ratings
        missed: Array = np.where(first == np.arange(len(ids)), balance, y - y[first])
        return missed

    shifts, nudges = np.zeros(len(ids)), np.diag(1e-5 * vrefs)
    error = miss(shifts)
    slope = np.column_stack([miss(nudge) - error for nudge in nudges]) / nudges.diagonal()
    for _ in range(_MOST_ROUNDS if np.isfinite(slope).all() else 0):
        shifts = shifts - (step := np.linalg.solve(slope, error))
        if not np.abs(step / vrefs).max() > 1e-10:
            return rest_at(shifts), dict(zip(ids, np.abs(shifts / vrefs).tolist(), strict=True))
        if not np.isfinite(error := miss(shifts)).all():
            break
    return None, {}
