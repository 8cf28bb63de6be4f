"""Is an island stable, by its own linear model? `check`, the report and `status` all ask here.

The model is the sampled loop with its real delays, linearised at the island's equilibrium. What it
cannot decide is unknown, and never stable.
"""

from collections.abc import Mapping, Sequence
from math import log
from typing import NamedTuple

import numpy as np

from pnpgrid.bus.messages import Join
from pnpgrid.plant.grid.condition import Condition, ModelResult
from pnpgrid.plant.grid.equilibrium import Equilibrium
from pnpgrid.plant.grid.findings import STABLE, UNKNOWN, UNSTABLE
from pnpgrid.plant.grid.link import CLEAR, age_limit
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.grid.wording import list_ids

from .assembly import Law
from .linear_model import Loop
from .sharing import Pair, SharedEquilibrium, shared_rest, with_longest_lags, with_shortest_lags
from .systems import Spectrum, System, multipliers

MOST_STATES = 1200  # an island whose sampled loop has more states is not analysed

_LEAST_RADIUS = 1e-300  # keeps the logarithm of a spectral radius finite
_MARGINAL = 1e-12  # a spectral radius this close to 1 may be on either side of it
_MOSTLY = 0.5  # of the time
_PEERS_BY_CHANCE = (
    "sharing is stable if the peers' messages come as early as they can, and unstable if they are "
    "all as late as jitter and loss make them; a lower sharing_gain helps"
)
_COMMANDS_BY_CHANCE = "it is stable at one end of its links' jitter, and unstable at the other"


class CommandLags(NamedTuple):
    """The lag of each controlled DGU in ticks, at the two extremes of its link's jitter."""

    shortest: tuple[int, ...]
    longest: tuple[int, ...]


class Sampled(NamedTuple):
    """An island's sampled loop, with the multipliers at the less stable extreme of jitter."""

    loop: Loop
    system: System
    multipliers: Spectrum  # the largest modulus first


class LoopAnalysis(NamedTuple):
    """The verdict on an island, and the loop behind it if that could be analysed."""

    result: ModelResult
    sampled: Sampled | None = None


def model_result(condition: Condition, island: Network, V: Array) -> ModelResult:
    """Judge the equilibrium that an island reaches from the voltages `V`. This is a `Model`."""
    held, period = condition.held, condition.period
    shared = shared_rest(island, condition.network, condition.joins, held, V, period)
    joins = {dgu: condition.joins[dgu] for dgu in island.dgu_index if dgu not in held}
    return analyse_loop(island, joins, shared, period).result


def analyse_loop(
    island: Network, joins: Mapping[str, Join], shared: SharedEquilibrium, period: float
) -> LoopAnalysis:
    """Analyse an island at this equilibrium. `joins` has the agents whose commands take effect."""
    own_classes = [dgu for dgu, join in joins.items() if not join.gains]
    point = None if own_classes else shared.point  # such a class may settle anywhere

    def unknown(why: str) -> ModelResult:
        return ModelResult(UNKNOWN, why_unknown=why, point=point, sharing_fails=shared.fails)

    lags = command_lags(island, joins, period)
    obstacle = _too_many_states(island, joins, lags, shared.pairs)
    obstacle = obstacle or no_linear_model(own_classes, shared)
    if obstacle or point is None:
        return LoopAnalysis(unknown(obstacle))

    loop = Loop(island, {dgu: Law.of(join) for dgu, join in joins.items()}, point, shared.pairs)
    with np.errstate(all="ignore"):
        system = loop.sampled(period)
    if not np.isfinite(system.A).all():
        return LoopAnalysis(ModelResult(UNSTABLE, point=point))
    if _depends_on_peer_delays(loop, point, lags, period):
        return LoopAnalysis(unknown(_PEERS_BY_CHANCE))
    spectra = _spectra(system, lags)
    best, worst = float(abs(spectra[0][0])), float(abs(spectra[-1][0]))
    rate = growth_rate_of(spectra[-1], period)
    if worst < 1 - _MARGINAL and (losses := _heavy_losses(island, joins, shared.pairs, period)):
        result = unknown(losses)
    elif worst < 1 - _MARGINAL:
        result = ModelResult(STABLE, rate, point=point)
    elif best > 1 + _MARGINAL:
        result = ModelResult(UNSTABLE, rate, point=point)
    elif worst - best > _MARGINAL:
        result = unknown(_COMMANDS_BY_CHANCE)
    else:
        result = unknown("its least damped mode neither grows nor decays")
    return LoopAnalysis(result, Sampled(loop, system, spectra[-1]))


def no_linear_model(own_classes: Sequence[str], shared: SharedEquilibrium) -> str:
    """Return why an island has no linear model, or "". These DGUs run the user's own class."""
    if own_classes:
        ids = list_ids(own_classes)
        return f"DGU {ids} runs the user's own class, which has no linear model"
    if shared.obstacle:
        return shared.obstacle
    if shared.point is None:
        return "no equilibrium was found; its constant power may be on the brink of a collapse"
    return ""


def command_lags(network: Network, joins: Mapping[str, Join], period: float) -> CommandLags:
    """Return the lags of the DGUs in `joins`. No lag goes past its DGU's age limit."""
    shortest, longest = [], []
    for dgu in network.dgus:
        if dgu.id in joins:
            least, most = (dgu.link or CLEAR).lags(period)
            allowed = age_limit(joins[dgu.id].max_age, period) - 1
            shortest.append(min(least, allowed))
            longest.append(min(most, allowed))
    return CommandLags(tuple(shortest), tuple(longest))


def count_states(
    island: Network, controller_states: int, lags: Sequence[int], sharing: Sequence[Pair]
) -> int:
    """Return the number of states in the sampled loop, or a few more, without building it."""
    capacitors = sum(1 for node in island.nodes if node.c)
    inductors = len(island.dgus) + sum(1 for line in island.lines if line.l)
    sharing_states = sum(1 + 2 * pair.lag for pair in sharing)
    return capacitors + inductors + controller_states + sharing_states + sum(lags)


def growth_rate_of(values: Spectrum, period: float) -> float:
    """Return the growth rate of the first of these multipliers, in 1/s."""
    return log(max(float(abs(values[0])), _LEAST_RADIUS)) / period


def _too_many_states(
    island: Network, joins: Mapping[str, Join], lags: CommandLags, sharing: Sequence[Pair]
) -> str:
    """Return a clause if the sampled loop is too large to analyse, and otherwise ""."""
    controller_states = sum(2 if join.compensator else 1 for join in joins.values())
    states = count_states(island, controller_states, lags.longest, with_longest_lags(sharing))
    if states <= MOST_STATES:
        return ""
    return (
        f"its sampled loop has {states:,} states, and dense eigenvalues are limited to "
        f"{MOST_STATES:,}"
    )


def _heavy_losses(
    island: Network, joins: Mapping[str, Join], sharing: Sequence[Pair], period: float
) -> str:
    """Return a clause if so many messages are lost that the model does not hold, or else ""."""
    if silent := list_ids(pair.name for pair in sharing if pair.falls_silent):
        return f"the peers {silent} lose so many messages that sharing stops at times"
    for name, join in joins.items():
        link = island.dgu(name).link or CLEAR
        if link.is_random and link.chance_held(join.max_age, period) > _MOSTLY:
            return f"so many commands of DGU {name} are lost or too late that it is mostly held"
    return ""


def _spectra(system: System, lags: CommandLags) -> list[Spectrum]:
    """Return the multipliers at each extreme of jitter, the more stable extreme first."""
    spectra = (multipliers(system, extreme) for extreme in set(lags))
    return sorted(spectra, key=lambda values: abs(values[0]))


def _depends_on_peer_delays(
    loop: Loop, point: Equilibrium, lags: CommandLags, period: float
) -> bool:
    """Tell whether the loop is stable at only one of the two extremes of its peers' lags."""
    if not any(pair.shortest_lag < pair.longest_lag for pair in loop.sharing):
        return False
    radii = []
    for sharing in (with_shortest_lags(loop.sharing), with_longest_lags(loop.sharing)):
        system = Loop(loop.network, loop.laws, point, sharing).sampled(period)
        radii.append(abs(_spectra(system, lags)[-1][0]))
    return bool(min(radii) < 1 <= max(radii))
