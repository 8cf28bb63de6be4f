"""The modes and the delay margin of one island, linearised at its equilibrium."""

from collections.abc import Sequence
from dataclasses import replace
from math import log

import numpy as np

from ...plant.grid.equilibrium import Equilibrium
from ...plant.grid.experiment import plant_time
from ...plant.grid.link import age_limit
from ...plant.grid.network import Network, list_ids
from .delay_margin import LONGEST_LAG, longest_stable_lag
from .forecast import Stage, lags
from .linear_model import Law, Loop, multipliers, pairs
from .planned_agents import MOST_DESIGNS
from .results import ContinuousModes, Dynamics, SampledModes

MOST_STATES = 1200  # of an island's sampled loop
MOST_IN_MARGIN = 64  # DGUs in an island whose delay margin is found


def _obstacle(island: Network, stage: Stage, longest: Sequence[int]) -> str:
    """Why an island has no eigenvalues, or "" if it has."""
    agents = [stage.agents[dgu.id] for dgu in island.dgus if dgu.id not in stage.held]
    if own := [agent.config.id for agent in agents if agent.config.controller]:
        return f"DGU {list_ids(own)} runs the user's own class, which has no linear model; run it"
    states = len(island.nodes) + len(island.dgus) + sum(bool(line.l) for line in island.lines)
    states += sum(1 + bool(agent.config.compensator) for agent in agents) + sum(longest)
    if states > MOST_STATES:
        return (
            f"its sampled loop has {states:,} states, and dense eigenvalues are limited to "
            f"{MOST_STATES:,}"
        )
    if any(agent.gains is None for agent in agents):
        return f"the scenario has more than {MOST_DESIGNS} different LMIs, too many to solve here"
    return ""


def dynamics(island: Network, stage: Stage, rest: Equilibrium | None, period: float) -> Dynamics:
    controlled = [(d, stage.agents[d.id]) for d in island.dgus if d.id not in stage.held]
    shortest = [lags(dgu, period)[0] for dgu, _ in controlled]
    longest = [min(lags(d, period)[1], age_limit(a.max_age, period) - 1) for d, a in controlled]
    found = Dynamics(age=plant_time(max(longest) + 1, period) if controlled else None)
    if obstacle := _obstacle(island, stage, longest):
        return replace(found, not_analysed=obstacle)
    if rest is None:
        brink = "no equilibrium was found: the constant power is on the brink of a voltage collapse"
        return replace(found, not_analysed=brink)
    laws = {d.id: Law(a.gains, a.config.compensator) for d, a in controlled if a.gains}
    loop = Loop(island, laws, rest.V)
    with np.errstate(all="ignore"):
        system = loop.sampled(period)
    if not np.isfinite(system.A).all():
        return replace(found, stable=False, not_analysed="it overflows within one period")
    poles = loop.eigenvalues()
    choices = {tuple(shortest), tuple(longest)}  # jitter is judged at the worse of its two ends
    values = max((multipliers(system, each) for each in choices), key=lambda z: abs(z[0]))
    radius, growth = float(abs(values[0])), float(poles[0].real)
    found = replace(
        found,
        stable=radius < 1,
        continuous=ContinuousModes(stable=growth < 0, growth_rate=growth, eigenvalues=pairs(poles)),
        sampled=SampledModes(
            stable=radius < 1,
            growth_rate=log(max(radius, 1e-300)) / period,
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
