"""The grids that a scenario passes through, foreseen from its events by the plant's own rules."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import groupby
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...plant.emulator.circuit import Array, Shape
from ...plant.grid.equilibrium import equilibrium
from ...plant.grid.network import Network
from ...plant.grid.parts import Bus, Dgu, Event, Line
from ..inputs.scenario import Scenario
from .planned_agents import AgentPlanner, PlannedAgent

MOST_BUSES = 1200  # in an island whose equilibrium is found


class Stage(NamedTuple):
    tick: int
    events: tuple[Event, ...]  # that led to it
    denied: tuple[tuple[Event, str], ...]  # plugs at this tick, and why
    network: Network
    agents: Mapping[str, PlannedAgent]  # those that are alive
    held: Mapping[str, float]  # the command of each DGU that receives no new one


def age_limit(agent: PlannedAgent, period: float) -> int:
    """In ticks."""
    return int(agent.max_age / period + 1e-6)


def lag_range(dgu: Dgu, period: float) -> tuple[int, int]:
    """The least and the most ticks from a measurement to its command's taking effect."""
    delay, jitter = (dgu.link.delay, dgu.link.jitter) if dgu.link else (0.0, 0.0)
    least = delay / period + (1e-6 if jitter else 0.0)  # any jitter misses the tick itself
    return 1 + ceil(least - 1e-9), 1 + ceil((delay + jitter) / period - 1e-9)


def _is_cut_off(dgu: Dgu, agent: PlannedAgent | None, period: float) -> bool:
    if agent is None or dgu.link is None:
        return agent is None
    return dgu.link.loss >= 1 or lag_range(dgu, period)[0] + 1 > age_limit(agent, period)


def islands(network: Network) -> list[Network]:
    """The connected parts that have a DGU. The others are dead, and stay at 0 V."""
    index, count = network.node_index, len(network.nodes)
    live = [line for line, on in zip(network.lines, network.live, strict=True) if on]
    ends = np.array([[index[end] for end in line.between] for line in live], int).reshape(-1, 2)
    graph = sparse.csr_array((np.ones(len(live)), ends.T), shape=(count, count))
    label = connected_components(graph, directed=False)[1].tolist()
    parts: dict[int, tuple[list[Dgu], list[Line], list[Bus]]] = defaultdict(lambda: ([], [], []))
    for dgu in network.dgus:
        parts[label[index[dgu.id]]][0].append(dgu)
    for line in live:
        parts[label[index[line.between[0]]]][1].append(line)
    for bus in network.buses:
        parts[label[index[bus.id]]][2].append(bus)
    return [Network(tuple(d), tuple(w), tuple(b)) for d, w, b in parts.values() if d]


def steady_state(island: Network, held: Mapping[str, float]) -> tuple[Array, Array]:
    """Each node's voltage and each DGU's command; NaN if none is found.

    A DGU that holds its command is a bus, fed through Rt from a source at that voltage.
    """
    holding = [dgu for dgu in island.dgus if dgu.id in held]
    if len(island.buses) + len(holding) > MOST_BUSES:
        return np.full(len(island.nodes), np.nan), np.full(len(island.dgus), np.nan)
    sources = [Dgu(f"\0{d.id}", 1, 1, 1, held[d.id], d.vdc) for d in holding]  # no id has a \0
    network = Network(
        (*(dgu for dgu in island.dgus if dgu.id not in held), *sources),
        (*island.lines, *(Line((f"\0{dgu.id}", dgu.id), dgu.rt) for dgu in holding)),
        (*island.buses, *(Bus(dgu.id, dgu.ct, dgu.load) for dgu in holding)),
    )
    dead = not any(dgu.vref for dgu in network.dgus)
    state = np.zeros(Shape.of(network).size) if dead else equilibrium(network)
    I = state[Shape.of(network).I]
    u = [
        held[dgu.id] if dgu.id in held else dgu.vref + dgu.rt * I[network.dgu_index[dgu.id]]
        for dgu in island.dgus
    ]
    return state[[network.node_index[node.id] for node in island.nodes]], np.array(u)


def _commands(stage: Stage) -> dict[str, float]:
    return {
        dgu.id: float(np.clip(u, 0.0, dgu.vdc))
        for island in islands(stage.network)
        for dgu, u in zip(island.dgus, steady_state(island, stage.held)[1], strict=True)
    }


def _objection(event: Event, agents: Mapping[str, PlannedAgent]) -> str:
    if event.do != "plug" or event.force:
        return ""
    if (agent := agents.get(event.dgu or "")) is None:
        return "it has no agent, and so no certificate"
    return "" if agent.tests else f"it has no valid certificate: {agent.reason}"


def walk(scenario: Scenario) -> Iterator[Stage]:
    """A stage for the start and for each tick with events. Each is taken to reach its rest."""
    e, planner = scenario.experiment, AgentPlanner(scenario)
    network, before = e.network, None
    agents = {dgu.id: planner.agent(dgu) for dgu in network.dgus}
    batches = {tick: list(batch) for tick, batch in groupby(e.events, lambda event: event.tick)}
    for tick, batch in {0: [], **batches}.items():
        done, denied, starting = [], [], set()
        for event in batch:
            if objection := _objection(event, agents):
                denied.append((event, objection))
                continue
            network = network.after(event)
            done.append(event)
            if event.do == "kill":
                agents = {dgu: agent for dgu, agent in agents.items() if dgu != event.dgu}
                starting.discard(event.dgu)
            elif event.do == "start" and event.dgu not in agents:
                starting.add(event.dgu)
        if starting:  # they join after this tick, too late for a plug in it
            agents = agents | {d.id: planner.agent(d) for d in network.dgus if d.id in starting}
        cut_off = [d.id for d in network.dgus if _is_cut_off(d, agents.get(d.id), e.period)]
        last = before.held if before else dict.fromkeys(cut_off, 0.0)
        if before and not all(dgu in last for dgu in cut_off):
            last = _commands(before)
        held = {dgu: last[dgu] for dgu in cut_off}
        yield (before := Stage(tick, tuple(done), tuple(denied), network, agents, held))
