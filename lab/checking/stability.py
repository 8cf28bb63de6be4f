"""The modes and the delay margin of one island, linearised at its equilibrium."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import log, nan

import numpy as np

from pnpgrid.bus.messages import Join
from pnpgrid.plant.grid.experiment import plant_time
from pnpgrid.plant.grid.link import age_limit
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.grid.wording import list_ids

from .delay_margin import LONGEST_LAG, longest_stable_lag
from .forecast import Stage, lags
from .linear_model import Law, Loop, Spectrum, System, multipliers, pairs
from .planned_agents import MOST_DESIGNS
from .results import ContinuousModes, Dynamics, SampledModes
from .sharing import Pair, SharedRest, at_end

MOST_STATES = 1200  # of an island's sampled loop
MOST_IN_MARGIN = 64  # DGUs in an island whose delay margin is found

_DEPENDS_ON_CHANCE = (
    "sharing is stable if the peers' messages come as early as they can, and unstable if they are "
    "all as late as jitter and loss make them; run it, or lower sharing_gain"
)

Lags = tuple[int, ...]


def command_lags(island: Network, ages: Mapping[str, float], period: float) -> tuple[Lags, Lags]:
    """The shortest and the longest of each controlled DGU, from its link and its max age."""
    own = [(lags(dgu, period), ages[dgu.id]) for dgu in island.dgus if dgu.id in ages]
    longest = (min(lag, age_limit(age, period) - 1) for (_, lag), age in own)
    return tuple(lag for (lag, _), _ in own), tuple(longest)


def count_states(island: Network, controllers: int, longest: Lags, sharing: Sequence[Pair]) -> int:
    lines = sum(bool(line.l) for line in island.lines)
    controllers += sum(1 + 2 * pair.lag for pair in sharing)
    return len(island.nodes) + len(island.dgus) + lines + controllers + sum(longest)


def _multipliers(system: System, ends: tuple[Lags, Lags]) -> Spectrum:
    """Jitter is judged at the worse of its two ends."""
    return max((multipliers(system, each) for each in set(ends)), key=lambda z: abs(z[0]))


def _rate(values: Spectrum, period: float) -> float:
    return log(max(float(abs(values[0])), 1e-300)) / period


def growth_rate(
    island: Network, joins: Mapping[str, Join], V: Array, sharing: Sequence[Pair], period: float
) -> float:
    """Of the sampled loop's least damped mode, in 1/s, at the kinder end of any jitter.

    NaN if it is not analysed.
    """
    sharing = at_end(sharing, 0)
    laws = {dgu: Law.of(join) for dgu, join in joins.items()}
    ends = command_lags(island, {dgu: join.max_age for dgu, join in joins.items()}, period)
    if count_states(island, 2 * len(laws), ends[1], sharing) > MOST_STATES:
        return nan
    with np.errstate(all="ignore"):
        system = Loop(island, laws, V, sharing).sampled(period)
    if not np.isfinite(system.A).all():
        return nan
    return min(_rate(multipliers(system, each), period) for each in set(ends))


def no_linear_model(island: Network, stage: Stage, found: SharedRest) -> str:
    """Why an island has none, or "" if it has."""
    agents = [stage.agents[dgu.id] for dgu in island.dgus if dgu.id not in stage.held]
    if own := [agent.config.id for agent in agents if agent.config.controller]:
        return f"DGU {list_ids(own)} runs the user's own class, which has no linear model; run it"
    if any(agent.gains is None for agent in agents):
        return f"the scenario has more than {MOST_DESIGNS} different LMIs, too many to solve here"
    brink = "no equilibrium was found: the constant power is on the brink of a voltage collapse"
    return found.obstacle or brink * (found.rest is None)


def dynamics(island: Network, stage: Stage, shared: SharedRest) -> Dynamics:
    controlled = {d.id: stage.agents[d.id].join for d in island.dgus if d.id not in stage.held}
    period, ages = stage.period, {dgu: join.max_age for dgu, join in controlled.items()}
    shortest, longest = command_lags(island, ages, period)
    found = Dynamics(age=plant_time(max(longest) + 1, period) if controlled else None)
    own = sum(1 + bool(join.compensator) for join in controlled.values())
    obstacle = no_linear_model(island, stage, shared)
    if (states := count_states(island, own, longest, at_end(shared.pairs, 1))) > MOST_STATES:
        obstacle = (
            f"its sampled loop has {states:,} states, and dense eigenvalues are limited to "
            f"{MOST_STATES:,}"
        )
    if obstacle or shared.rest is None:
        return replace(found, not_analysed=obstacle)
    laws = {dgu: Law.of(join) for dgu, join in controlled.items()}
    loop = Loop(island, laws, shared.rest.V, shared.pairs)
    with np.errstate(all="ignore"):
        system = loop.sampled(period)
    if not np.isfinite(system.A).all():
        return replace(found, stable=False, not_analysed="it overflows within one period")
    poles = loop.eigenvalues()
    values = _multipliers(system, (shortest, longest))
    if any(least < most for least, most in (pair.lags for pair in shared.pairs)):
        ends = (Loop(island, laws, shared.rest.V, at_end(shared.pairs, end)) for end in (0, 1))
        radii = [abs(_multipliers(x.sampled(period), (shortest, longest))[0]) for x in ends]
        if min(radii) < 1 <= max(radii):
            return replace(found, not_analysed=_DEPENDS_ON_CHANCE)
    radius, growth = float(abs(values[0])), float(poles[0].real)
    found = replace(
        found,
        stable=radius < 1,
        continuous=ContinuousModes(stable=growth < 0, growth_rate=growth, eigenvalues=pairs(poles)),
        sampled=SampledModes(
            stable=radius < 1,
            growth_rate=_rate(values, period),
            frequency=abs(float(np.angle(values[0]))) / period,
            spectral_radius=radius,
            eigenvalues=pairs(values),
        ),
    )
    if len(controlled) > MOST_IN_MARGIN:
        limit = f"the delay margin is found for at most {MOST_IN_MARGIN} DGUs"
        return replace(found, not_analysed=limit)
    if not controlled:
        return found
    lag = longest_stable_lag(system)
    bound = f"the delay margin is at least this; {lag:,} ticks were tried" * (lag == LONGEST_LAG)
    return replace(found, delay_margin=plant_time(lag + 1, period) * bool(lag), not_analysed=bound)
