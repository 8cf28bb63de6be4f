"""The modes and the delay margin of one island, linearised at its equilibrium."""

from collections.abc import Mapping
from dataclasses import replace
from math import log, nan

import numpy as np

from ...plant.grid.equilibrium import Equilibrium
from ...plant.grid.experiment import plant_time
from ...plant.grid.link import age_limit
from ...plant.grid.network import Network, list_ids
from ...plant.grid.state import Array
from .delay_margin import LONGEST_LAG, longest_stable_lag
from .forecast import Stage, lags
from .linear_model import Law, Loop, Spectrum, System, multipliers, pairs
from .planned_agents import MOST_DESIGNS
from .results import ContinuousModes, Dynamics, SampledModes

MOST_STATES = 1200  # of an island's sampled loop
MOST_IN_MARGIN = 64  # DGUs in an island whose delay margin is found

Lags = tuple[int, ...]


def _lags(island: Network, ages: Mapping[str, float], period: float) -> tuple[Lags, Lags]:
    """The shortest and the longest of each controlled DGU, from its link and its max age."""
    own = [(lags(dgu, period), ages[dgu.id]) for dgu in island.dgus if dgu.id in ages]
    longest = (min(lag, age_limit(age, period) - 1) for (_, lag), age in own)
    return tuple(lag for (lag, _), _ in own), tuple(longest)


def _states(island: Network, controllers: int, longest: Lags) -> int:
    lines = sum(bool(line.l) for line in island.lines)
    return len(island.nodes) + len(island.dgus) + lines + controllers + sum(longest)


def _multipliers(system: System, ends: tuple[Lags, Lags]) -> Spectrum:
    """Jitter is judged at the worse of its two ends."""
    return max((multipliers(system, each) for each in set(ends)), key=lambda z: abs(z[0]))


def _rate(values: Spectrum, period: float) -> float:
    return log(max(float(abs(values[0])), 1e-300)) / period


def growth_rate(
    island: Network, laws: Mapping[str, Law], ages: Mapping[str, float], V: Array, period: float
) -> float:
    """Of the sampled loop's least damped mode, in 1/s. NaN if it is not analysed."""
    ends = _lags(island, ages, period)
    if _states(island, 2 * len(laws), ends[1]) > MOST_STATES:
        return nan
    with np.errstate(all="ignore"):
        system = Loop(island, laws, V).sampled(period)
    return _rate(_multipliers(system, ends), period) if np.isfinite(system.A).all() else nan


def _obstacle(island: Network, stage: Stage, longest: Lags) -> str:
    """Why an island has no eigenvalues, or "" if it has."""
    agents = [stage.agents[dgu.id] for dgu in island.dgus if dgu.id not in stage.held]
    if own := [agent.config.id for agent in agents if agent.config.controller]:
        return f"DGU {list_ids(own)} runs the user's own class, which has no linear model; run it"
    states = _states(island, sum(1 + bool(agent.config.compensator) for agent in agents), longest)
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
    shortest, longest = _lags(island, {d.id: a.max_age for d, a in controlled}, period)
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
    values = _multipliers(system, (shortest, longest))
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
