"""The grids that a scenario passes through, foreseen from its events by the plant's own rules."""

from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ...plant.grid.admission import objection
from ...plant.grid.equilibrium import equilibrium
from ...plant.grid.events import Event, KillAgent, Plug, StartAgent
from ...plant.grid.link import CLEAR, age_limit
from ...plant.grid.network import Network
from ...plant.grid.parts import Dgu
from ...plant.grid.state import Array
from ..inputs.scenario import Scenario
from .planned_agents import AgentPlanner, PlannedAgent

MOST_BUSES = 1200  # in an island whose equilibrium is found


class Stage(NamedTuple):
    tick: int
    events: tuple[Event, ...]  # that led to it
    denied: tuple[tuple[Plug, str], ...]  # plugs at this tick, and why
    network: Network
    agents: Mapping[str, PlannedAgent]  # those that are alive
    held: Mapping[str, float]  # the command of each DGU that receives no new one


def lags(dgu: Dgu, period: float) -> tuple[int, int]:
    return (dgu.link or CLEAR).lags(period)


def _is_cut_off(dgu: Dgu, agent: PlannedAgent | None, period: float) -> bool:
    if agent is None or dgu.link is None:
        return agent is None
    return dgu.link.loss >= 1 or lags(dgu, period)[0] + 1 > age_limit(agent.max_age, period)


def steady_state(island: Network, held: Mapping[str, float]) -> tuple[Array, Array]:
    """Each node's voltage and each DGU's command; NaN if none is found."""
    unknown = len(island.buses) + sum(dgu.id in held for dgu in island.dgus)
    if unknown <= MOST_BUSES and (rest := equilibrium(island, held)):
        return rest.V, rest.u
    return np.full(len(island.nodes), np.nan), np.full(len(island.dgus), np.nan)


def _commands(stage: Stage) -> dict[str, float]:
    return {
        dgu.id: dgu.converter.clip(float(u))
        for island in stage.network.islands
        for dgu, u in zip(island.dgus, steady_state(island, stage.held)[1], strict=True)
    }


def walk(scenario: Scenario) -> Iterator[Stage]:
    """A stage for the start and for each tick with events. Each is taken to reach its rest."""
    e, planner = scenario.experiment, AgentPlanner(scenario)
    network, before = e.network, None
    agents = {dgu.id: planner.agent(dgu) for dgu in network.dgus}
    batches = {tick: list(batch) for tick, batch in groupby(e.events, lambda event: event.tick)}
    for tick, batch in {0: [], **batches}.items():
        done, denied, starting = [], [], set[str]()
        for event in batch:
            if isinstance(event, Plug) and not event.force:
                certificates = {dgu: agent.certificate for dgu, agent in agents.items()}
                if against := objection(event, certificates):
                    denied.append((event, against))
                    continue
            network = event.apply(network)
            done.append(event)
            if isinstance(event, KillAgent):
                agents = {dgu: agent for dgu, agent in agents.items() if dgu != event.dgu}
                starting.discard(event.dgu)
            elif isinstance(event, StartAgent) and event.dgu not in agents:
                starting.add(event.dgu)
        if starting:  # they join after this tick, too late for a plug in it
            agents = agents | {d.id: planner.agent(d) for d in network.dgus if d.id in starting}
        cut_off = [d.id for d in network.dgus if _is_cut_off(d, agents.get(d.id), e.period)]
        last = before.held if before else dict.fromkeys(cut_off, 0.0)
        if before and not all(dgu in last for dgu in cut_off):
            last = _commands(before)
        held = {dgu: last[dgu] for dgu in cut_off}
        yield (before := Stage(tick, tuple(done), tuple(denied), network, agents, held))
