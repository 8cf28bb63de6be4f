"""The grids that a scenario passes through, predicted from its events by the plant's own rules."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby, takewhile
from math import inf
from typing import NamedTuple

import numpy as np

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.plant.grid.admission import objection
from pnpgrid.plant.grid.equilibrium import Equilibrium, state_at_rest, unreachable_commands
from pnpgrid.plant.grid.events import Event, KillAgent, Plug, SetLoad, StartAgent
from pnpgrid.plant.grid.link import CLEAR
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Dgu
from pnpgrid.plant.grid.state import Array

from .charging import Charged, charge
from .planned_agents import AgentPlanner, PlannedAgent
from .sharing import SharedEquilibrium, shared_rest


class Stage(NamedTuple):
    """The grid and its agents after the events of one tick, until the next tick with events."""

    tick: int
    events: tuple[Event, ...]  # that took effect at this tick
    denied: tuple[tuple[Event, str], ...]  # the events denied at this tick, each with its reason
    network: Network
    agents: Mapping[str, PlannedAgent]  # the agents that are alive, by DGU id
    held: Mapping[str, float]  # V: the command of each DGU that receives no new command
    V: Array | None  # each node's voltage at the equilibrium; None if `walk` did not follow them
    period: float  # s
    from_equilibrium: bool = False  # the run starts from its equilibrium, and not from 0 V

    @property
    def changes_only_loads(self) -> bool:
        """Whether nothing but loads has changed since the stage before."""
        return not self.network.batteries and all(isinstance(e, SetLoad) for e in self.events)

    def voltages_of(self, part: Network) -> Array | None:
        """Return the entries of `V` for the nodes of a part of the network, such as an island."""
        index = self.network.node_index
        return None if self.V is None else self.V[[index[node] for node in part.node_index]]

    def equilibrium_of(self, island: Network) -> SharedEquilibrium:
        """Return the equilibrium that an island reaches in this stage, with any sharing."""
        joins = {}
        if self.network.peers:
            joins = {dgu: agent.join for dgu, agent in self.agents.items()}
        start = self.voltages_of(island)
        return shared_rest(island, self.network, joins, self.held, start, self.period)

    def with_saturation(self, island: Network) -> tuple["Stage", dict[str, float]]:
        """Return the stage in which each DGU of the island that saturates holds its limit.

        The second value has the command that each such DGU would need, in volts.
        """
        stage, needed = self, dict[str, float]()
        for _ in range(2 * len(island.dgus) + 1):
            point = stage.equilibrium_of(island).point
            if point is None:
                break
            beyond = {
                dgu: u
                for dgu, u in unreachable_commands(island, point).items()
                if dgu not in stage.held and not self.agents[dgu].config.controller
            }
            recovered = [dgu for dgu in needed if _leaves_limit(island, dgu, point, needed[dgu])]
            if not beyond and not recovered:
                break
            needed = {dgu: u for dgu, u in (needed | beyond).items() if dgu not in recovered}
            limits = {
                dgu: island.dgu(dgu).converter.command_range.clip(u) for dgu, u in needed.items()
            }
            stage = self._replace(held={**self.held, **limits})
        return stage, needed


def _leaves_limit(island: Network, name: str, point: Equilibrium, needed: float) -> bool:
    """Tell whether the integrator of a saturated DGU would take its command off the limit."""
    dgu, j = island.dgu(name), island.dgu_index[name]
    error = dgu.setpoint - point.V[island.node_index[name]] - dgu.droop_per_ampere * point.I[j]
    is_at_top = needed > dgu.converter.command_range.high
    return bool(error < 0 if is_at_top else error > 0)


class LagRange(NamedTuple):
    """The ticks from a measurement until its command takes effect. A command on time has 1."""

    shortest: int
    longest: int


def link_lags(dgu: Dgu, period: float) -> LagRange:
    """Return the range of lags that a DGU's link gives its commands."""
    return LagRange(*(dgu.link or CLEAR).lags(period))


def walk(
    scenario: Scenario, planner: AgentPlanner | None = None, *, with_voltages: bool = False
) -> Iterator[Stage]:
    """Yield a stage for the start, and one for each later tick that has events.

    With batteries, there is also one whenever a battery becomes full or empty, and one for the end.

    Each stage is assumed to reach its equilibrium. With `with_voltages`, that equilibrium is sought
    from the voltages of the stage before. This matters only if there are several equilibria.
    """
    experiment, planner = scenario.experiment, planner or AgentPlanner(scenario)
    agents = {dgu.id: planner.agent(dgu) for dgu in experiment.network.dgus}
    V = experiment.start.state[: len(experiment.network.nodes)]
    stage = Stage(
        tick=0,
        events=(),
        denied=(),
        network=experiment.network,
        agents=agents,
        held=experiment.start.commands,
        V=None,
        period=experiment.period,
        from_equilibrium=experiment.from_equilibrium,
    )
    end = experiment.ticks
    events = takewhile(lambda event: end is None or event.tick <= end, experiment.events)
    events_at = {tick: list(group) for tick, group in groupby(events, lambda event: event.tick)}
    cut_off: list[str] = []

    def settled(stage: Stage) -> Stage:
        nonlocal V
        if not with_voltages:
            return stage
        reached = state_at_rest(stage.network, stage.held, V)[: len(V)]
        V = np.where(np.isnan(reached), V, reached)
        return stage._replace(V=V)

    for tick, due in {0: [], **events_at}.items():
        if tick and stage.network.batteries:
            for stage in _while_charging(stage, tick):  # noqa: B020 (the last one is kept)
                if stage.events:
                    yield (stage := settled(stage))
        before, stage = stage, _after_events(stage, due, planner)
        if tick == 0 or not stage.changes_only_loads:
            cut_off = [dgu.id for dgu in stage.network.dgus if _is_cut_off(dgu, stage)]
        if all(dgu in before.held for dgu in cut_off):
            last_commands = before.held
        else:
            last_commands = _steady_commands(before)
        stage = stage._replace(tick=tick, held={dgu: last_commands[dgu] for dgu in cut_off})
        yield (stage := settled(stage))
    if stage.network.batteries:
        yield from map(settled, _after_last_event(stage, end))


def _while_charging(stage: Stage, end: float) -> Iterator[Stage]:
    """Yield a stage whenever a battery becomes full or empty, and at last one without events."""

    def equilibrium_of(network: Network, island: Network) -> Equilibrium | None:
        with_saturation, _ = stage._replace(network=network).with_saturation(island)
        return with_saturation.equilibrium_of(island).point

    for _, network, event in charge(stage.network, stage.tick, end, stage.period, equilibrium_of):
        tick, events = (event.tick, (event,)) if event else (stage.tick, ())
        yield stage._replace(tick=tick, events=events, denied=(), network=network)


def _after_last_event(stage: Stage, end: int | None) -> Iterator[Stage]:
    """Yield the stages that the batteries lead to. The last is that at the end of the run."""
    *stages, last = _while_charging(stage, inf if end is None else end)
    yield from stages
    if end is not None and last.network != [stage, *stages][-1].network:
        dgu = last.network.dgus[last.network.batteries[0]]
        event = Charged(dgu.id, f"at {100 * (dgu.soc or 0):.0f} %", tick=end, by="battery")
        yield last._replace(tick=end, events=(event,))


def _is_cut_off(dgu: Dgu, stage: Stage) -> bool:
    """Tell whether a DGU gets no commands: it has no agent, or all are lost or too old."""
    agent = stage.agents.get(dgu.id)
    return agent is None or bool(dgu.link and dgu.link.blocks(agent.max_age, stage.period))


def _steady_commands(stage: Stage) -> dict[str, float]:
    """Return the command that is in force at each DGU at the stage's equilibrium, in volts."""
    commands = {}
    for island in stage.network.islands:
        point = stage.equilibrium_of(island).point
        for j, dgu in enumerate(island.dgus):
            u = float(point.u[j]) if point else stage.held.get(dgu.id, dgu.vref)
            commands[dgu.id] = dgu.converter.command_range.clip(u)
    return commands


def _after_events(before: Stage, events: Iterable[Event], planner: AgentPlanner) -> Stage:
    """Return the stage with the network and the agents that the events of one tick leave."""
    network, agents = before.network, before.agents
    done, denied = [], list[tuple[Event, str]]()
    starting: set[str] = set()
    for event in events:
        try:
            after = event.apply(network)
        except BadInputError as error:
            denied.append((event, str(error)))
            continue
        if isinstance(event, Plug) and not event.force:
            certificates = {dgu: agent.certificate for dgu, agent in agents.items()}
            if reason := objection(event, network, certificates):
                denied.append((event, reason))
                continue
        network = after
        done.append(event)
        if isinstance(event, KillAgent):
            agents = {dgu: agent for dgu, agent in agents.items() if dgu != event.dgu}
            starting.discard(event.dgu)
        elif isinstance(event, StartAgent) and event.dgu not in agents:
            starting.add(event.dgu)
    if starting:  # these agents join after this tick, too late for a plug at this tick
        started = {dgu.id: planner.agent(dgu) for dgu in network.dgus if dgu.id in starting}
        agents = {**agents, **started}
    return before._replace(events=tuple(done), denied=tuple(denied), network=network, agents=agents)
