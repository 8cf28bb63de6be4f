"""The grids that a scenario passes through, foreseen from its events by the plant's own rules."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby, takewhile
from typing import NamedTuple

import numpy as np

from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.plant.grid.admission import objection
from pnpgrid.plant.grid.equilibrium import state_at_rest
from pnpgrid.plant.grid.events import Event, KillAgent, Plug, SetLoad, StartAgent
from pnpgrid.plant.grid.link import CLEAR, age_limit
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Dgu
from pnpgrid.plant.grid.state import Array

from .planned_agents import AgentPlanner, PlannedAgent
from .sharing import SharedRest, shared_rest


class Stage(NamedTuple):
    tick: int
    events: tuple[Event, ...]  # that led to it
    denied: tuple[tuple[Plug, str], ...]  # plugs at this tick, and why
    network: Network
    agents: Mapping[str, PlannedAgent]  # those that are alive
    held: Mapping[str, float]  # the command of each DGU that receives no new one
    V: Array | None  # at which each node comes to rest, if that has been followed
    period: float
    at_rest: bool = False  # the run starts from its equilibrium

    @property
    def changes_only_loads(self) -> bool:
        return all(isinstance(event, SetLoad) for event in self.events)

    def voltages_of(self, part: Network) -> Array | None:
        index = self.network.node_index
        return None if self.V is None else self.V[[index[node] for node in part.node_index]]

    def rest_of(self, island: Network) -> SharedRest:
        joins = {dgu: a.join for dgu, a in self.agents.items()} if self.network.peers else {}
        start = self.voltages_of(island)
        return shared_rest(island, self.network, joins, self.held, start, self.period)


def lags(dgu: Dgu, period: float) -> tuple[int, int]:
    return (dgu.link or CLEAR).lags(period)


def _is_cut_off(dgu: Dgu, agent: PlannedAgent | None, period: float) -> bool:
    if agent is None or dgu.link is None:
        return agent is None
    return dgu.link.loss >= 1 or lags(dgu, period)[0] + 1 > age_limit(agent.max_age, period)


def _commands(stage: Stage) -> dict[str, float]:
    """Those that are in force at the stage's rest."""
    commands = {}
    for island in stage.network.islands:
        rest = stage.rest_of(island).rest
        for j, dgu in enumerate(island.dgus):
            u = float(rest.u[j]) if rest else stage.held.get(dgu.id, dgu.vref)
            commands[dgu.id] = dgu.converter.command_range.clip(u)
    return commands


def _follow(before: Stage, events: Iterable[Event], planner: AgentPlanner) -> Stage:
    """The network and the agents after the events of one tick."""
    network, agents = before.network, before.agents
    done, denied, starting = [], [], set[str]()
    for event in events:
        if isinstance(event, Plug) and not event.force:
            certificates = {dgu: agent.certificate for dgu, agent in agents.items()}
            if against := objection(event, network, certificates):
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
        agents = {**agents, **{d.id: planner.agent(d) for d in network.dgus if d.id in starting}}
    return before._replace(events=tuple(done), denied=tuple(denied), network=network, agents=agents)


def walk(
    scenario: Scenario, planner: AgentPlanner | None = None, *, with_voltages: bool = False
) -> Iterator[Stage]:
    """A stage for the start and for each tick with events. Each is taken to reach its rest."""
    e, planner = scenario.experiment, planner or AgentPlanner(scenario)
    agents = {dgu.id: planner.agent(dgu) for dgu in e.network.dgus}
    V = e.start.state[: len(e.network.nodes)]
    stage = Stage(
        0, (), (), e.network, agents, e.start.commands, None, e.period, e.from_equilibrium
    )
    events = takewhile(lambda event: e.ticks is None or event.tick <= e.ticks, e.events)
    batches = {tick: list(batch) for tick, batch in groupby(events, lambda event: event.tick)}
    for tick, batch in {0: [], **batches}.items():
        before, stage = stage, _follow(stage, batch, planner)
        network = stage.network
        if not (tick and stage.changes_only_loads):
            cut_off = [
                d.id for d in network.dgus if _is_cut_off(d, stage.agents.get(d.id), e.period)
            ]
        last = before.held if all(dgu in before.held for dgu in cut_off) else _commands(before)
        stage = stage._replace(tick=tick, held={dgu: last[dgu] for dgu in cut_off})
        if with_voltages:
            reached = state_at_rest(network, stage.held, V)[: len(V)]
            V = np.where(np.isnan(reached), V, reached)
            stage = stage._replace(V=V)
        yield stage
