"""What `check` adds to an island's model: its modes, and its delay margin."""

from dataclasses import replace

import numpy as np

from pnpgrid.plant.grid.condition import ModelResult
from pnpgrid.plant.grid.experiment import plant_time
from pnpgrid.plant.grid.findings import UNKNOWN, UNSTABLE
from pnpgrid.plant.grid.network import Network

from .delay_margin import LONGEST_LAG, longest_stable_lag
from .forecast import Stage
from .model import Sampled, analyse_loop, command_lags, growth_rate_of, no_linear_model
from .planned_agents import MOST_DESIGNS
from .results import ContinuousModes, Dynamics, SampledModes
from .sharing import SharedEquilibrium
from .systems import Spectrum, real_and_imaginary

MOST_IN_MARGIN = 64  # an island with more controlled DGUs gets no delay margin


def _unsolved_designs(island: Network, stage: Stage) -> str:
    """Return a clause if some DGU's gains were not designed, as there are too many."""
    agents = [stage.agents[dgu] for dgu in island.dgu_index if dgu not in stage.held]
    if any(agent.gains is None and not agent.config.controller for agent in agents):
        return f"the scenario has more than {MOST_DESIGNS} different LMIs, too many to solve here"
    return ""


def why_no_model(island: Network, stage: Stage, shared: SharedEquilibrium) -> str:
    """Return why an island of a stage has no linear model, or "" if it has one."""
    controlled = [dgu for dgu in island.dgu_index if dgu not in stage.held]
    own_classes = [dgu for dgu in controlled if stage.agents[dgu].config.controller]
    return _unsolved_designs(island, stage) or no_linear_model(own_classes, shared)


def dynamics(
    island: Network, stage: Stage, shared: SharedEquilibrium
) -> tuple[Dynamics, ModelResult]:
    """Return an island's modes and its delay margin, and the model's verdict on its stability."""
    period = stage.period
    joins = {dgu: stage.agents[dgu].join for dgu in island.dgu_index if dgu not in stage.held}
    longest_lags = command_lags(island, joins, period).longest
    found = Dynamics(age=plant_time(max(longest_lags) + 1, period) if joins else None)
    if why := _unsolved_designs(island, stage):
        return replace(found, not_analysed=why), ModelResult(UNKNOWN, why_unknown=why)
    result, sampled = analyse_loop(island, joins, shared, period)
    if sampled:
        return _with_modes(found, sampled, period), result
    if result.stability == UNSTABLE:
        return replace(found, stable=False, not_analysed="it overflows within one period"), result
    return replace(found, not_analysed=result.why_unknown), result


def _with_modes(found: Dynamics, sampled: Sampled, period: float) -> Dynamics:
    modes = _sampled_modes(sampled.multipliers, period)
    continuous = _continuous_modes(sampled.loop.eigenvalues())
    found = replace(found, stable=modes.stable, continuous=continuous, sampled=modes)
    if not sampled.loop.laws:
        return found
    if len(sampled.loop.laws) > MOST_IN_MARGIN:
        limit = f"the delay margin is found for at most {MOST_IN_MARGIN} DGUs"
        return replace(found, not_analysed=limit)
    lag = longest_stable_lag(sampled.system)
    if lag == LONGEST_LAG:
        bound = f"the delay margin is at least this; {lag:,} ticks were tried"
        found = replace(found, not_analysed=bound)
    return replace(found, delay_margin=plant_time(lag + 1, period) if lag else 0.0)


def _continuous_modes(poles: Spectrum) -> ContinuousModes:
    rate = float(poles[0].real)
    return ContinuousModes(stable=rate < 0, growth_rate=rate, eigenvalues=real_and_imaginary(poles))


def _sampled_modes(values: Spectrum, period: float) -> SampledModes:
    radius = float(abs(values[0]))
    return SampledModes(
        stable=radius < 1,
        growth_rate=growth_rate_of(values, period),
        frequency=abs(float(np.angle(values[0]))) / period,
        spectral_radius=radius,
        eigenvalues=real_and_imaginary(values),
    )
