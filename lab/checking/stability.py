"""The modes and the delay margin of one island, linearised at its equilibrium."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import log, nan
from typing import NamedTuple

import numpy as np

from pnpgrid.bus.messages import Join
from pnpgrid.plant.grid.experiment import plant_time
from pnpgrid.plant.grid.link import age_limit
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.grid.wording import list_ids

from .assembly import Law
from .delay_margin import LONGEST_LAG, longest_stable_lag
from .forecast import Stage, link_lags
from .linear_model import Loop
from .planned_agents import MOST_DESIGNS
from .results import ContinuousModes, Dynamics, SampledModes
from .sharing import Pair, SharedEquilibrium, with_longest_lags, with_shortest_lags
from .systems import Spectrum, System, multipliers, real_and_imaginary

MOST_STATES = 1200  # an island whose sampled loop has more states is not analysed
MOST_IN_MARGIN = 64  # an island with more controlled DGUs gets no delay margin

_LEAST_RADIUS = 1e-300  # keeps the logarithm of a spectral radius finite
_DEPENDS_ON_CHANCE = (
    "sharing is stable if the peers' messages come as early as they can, and unstable if they are "
    "all as late as jitter and loss make them; run it, or lower sharing_gain"
)


class CommandLags(NamedTuple):
    """The lag of each controlled DGU in ticks, at the two extremes of its link's jitter."""

    shortest: tuple[int, ...]
    longest: tuple[int, ...]


def command_lags(network: Network, joins: Mapping[str, Join], period: float) -> CommandLags:
    """Return the lags of the DGUs in `joins`. No lag goes past its DGU's age limit."""
    shortest, longest = [], []
    for dgu in network.dgus:
        if dgu.id in joins:
            lags = link_lags(dgu, period)
            shortest.append(lags.shortest)
            longest.append(min(lags.longest, age_limit(joins[dgu.id].max_age, period) - 1))
    return CommandLags(tuple(shortest), tuple(longest))


def count_states(
    island: Network, controller_states: int, lags: Sequence[int], sharing: Sequence[Pair]
) -> int:
    """Return an upper bound on the number of states in the sampled loop, without building it."""
    inductive_lines = sum(1 for line in island.lines if line.l)
    circuit_states = len(island.nodes) + len(island.dgus) + inductive_lines
    sharing_states = sum(1 + 2 * pair.lag for pair in sharing)
    return circuit_states + controller_states + sharing_states + sum(lags)


def growth_rate(
    island: Network, joins: Mapping[str, Join], V: Array, sharing: Sequence[Pair], period: float
) -> float:
    """Return the growth rate of the sampled loop's least damped mode, in 1/s. Above 0 is unstable.

    `V` has the node voltages at the equilibrium. Of the two extremes of jitter, the more stable one
    counts. The result is NaN if the loop is too large, or overflows within one period.
    """
    sharing = with_shortest_lags(sharing)
    laws = {dgu: Law.of(join) for dgu, join in joins.items()}
    lags = command_lags(island, joins, period)
    if count_states(island, 2 * len(laws), lags.longest, sharing) > MOST_STATES:
        return nan
    with np.errstate(all="ignore"):
        system = Loop(island, laws, V, sharing).sampled(period)
    if not np.isfinite(system.A).all():
        return nan
    return min(_growth_rate_of(multipliers(system, extreme), period) for extreme in set(lags))


def no_linear_model(island: Network, stage: Stage, shared: SharedEquilibrium) -> str:
    """Return why an island has no linear model, or "" if it has one."""
    agents = [stage.agents[dgu.id] for dgu in island.dgus if dgu.id not in stage.held]
    if ids := [agent.config.id for agent in agents if agent.config.controller]:
        return f"DGU {list_ids(ids)} runs the user's own class, which has no linear model; run it"
    if any(agent.gains is None for agent in agents):
        return f"the scenario has more than {MOST_DESIGNS} different LMIs, too many to solve here"
    if shared.obstacle:
        return shared.obstacle
    if shared.point is None:
        return "no equilibrium was found: the constant power is on the brink of a voltage collapse"
    return ""


def dynamics(island: Network, stage: Stage, shared: SharedEquilibrium) -> Dynamics:
    """Return the stability, the modes and the delay margin of an island at its equilibrium."""
    period = stage.period
    joins = {dgu: stage.agents[dgu].join for dgu in island.dgu_index if dgu not in stage.held}
    lags = command_lags(island, joins, period)
    result = Dynamics(age=plant_time(max(lags.longest) + 1, period) if joins else None)
    obstacle = _too_many_states(island, joins, lags, shared.pairs)
    obstacle = obstacle or no_linear_model(island, stage, shared)
    if obstacle or shared.point is None:
        return replace(result, not_analysed=obstacle)

    laws = {dgu: Law.of(join) for dgu, join in joins.items()}
    loop = Loop(island, laws, shared.point.V, shared.pairs)
    with np.errstate(all="ignore"):
        system = loop.sampled(period)
    if not np.isfinite(system.A).all():
        return replace(result, stable=False, not_analysed="it overflows within one period")
    if _depends_on_peer_delays(loop, shared.point.V, lags, period):
        return replace(result, not_analysed=_DEPENDS_ON_CHANCE)
    sampled = _sampled_modes(_worst_multipliers(system, lags), period)
    continuous = _continuous_modes(loop.eigenvalues())
    result = replace(result, stable=sampled.stable, continuous=continuous, sampled=sampled)

    if not joins:
        return result
    if len(joins) > MOST_IN_MARGIN:
        limit = f"the delay margin is found for at most {MOST_IN_MARGIN} DGUs"
        return replace(result, not_analysed=limit)
    lag = longest_stable_lag(system)
    if lag == LONGEST_LAG:
        bound = f"the delay margin is at least this; {lag:,} ticks were tried"
        result = replace(result, not_analysed=bound)
    return replace(result, delay_margin=plant_time(lag + 1, period) if lag else 0.0)


def _too_many_states(
    island: Network, joins: Mapping[str, Join], lags: CommandLags, sharing: Sequence[Pair]
) -> str:
    """Return a sentence if the sampled loop is too large to analyse, and otherwise ""."""
    controller_states = sum(2 if join.compensator else 1 for join in joins.values())
    states = count_states(island, controller_states, lags.longest, with_longest_lags(sharing))
    if states <= MOST_STATES:
        return ""
    return (
        f"its sampled loop has {states:,} states, and dense eigenvalues are limited to "
        f"{MOST_STATES:,}"
    )


def _depends_on_peer_delays(loop: Loop, V: Array, lags: CommandLags, period: float) -> bool:
    """Tell whether the loop is stable at only one of the two extremes of its peers' lags."""
    if not any(pair.shortest_lag < pair.longest_lag for pair in loop.sharing):
        return False
    radii = []
    for sharing in (with_shortest_lags(loop.sharing), with_longest_lags(loop.sharing)):
        system = Loop(loop.network, loop.laws, V, sharing).sampled(period)
        radii.append(abs(_worst_multipliers(system, lags)[0]))
    return bool(min(radii) < 1 <= max(radii))


def _worst_multipliers(system: System, lags: CommandLags) -> Spectrum:
    """Return the multipliers, largest first, at the less stable of the two extremes of jitter."""
    spectra = (multipliers(system, extreme) for extreme in set(lags))
    return max(spectra, key=lambda values: abs(values[0]))


def _growth_rate_of(values: Spectrum, period: float) -> float:
    """Return the growth rate of the first of these multipliers, in 1/s."""
    return log(max(float(abs(values[0])), _LEAST_RADIUS)) / period


def _continuous_modes(poles: Spectrum) -> ContinuousModes:
    rate = float(poles[0].real)
    return ContinuousModes(stable=rate < 0, growth_rate=rate, eigenvalues=real_and_imaginary(poles))


def _sampled_modes(values: Spectrum, period: float) -> SampledModes:
    radius = float(abs(values[0]))
    return SampledModes(
        stable=radius < 1,
        growth_rate=_growth_rate_of(values, period),
        frequency=abs(float(np.angle(values[0]))) / period,
        spectral_radius=radius,
        eigenvalues=real_and_imaginary(values),
    )
