"""Which of a scenario's stages `check` analyses. There may be one for each row of a profile."""

import heapq
from collections.abc import Hashable

from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.plant.grid.equilibrium import lower_equilibrium
from pnpgrid.plant.grid.experiment import plant_time
from pnpgrid.plant.grid.network import Network

from .forecast import Stage, walk
from .planned_agents import AgentPlanner
from .results import DguCheck, ForeseenDenial

MOST_TOPOLOGIES = 200

_WORK = 80_000  # topologies times DGUs squared; at least _FEWEST are analysed all the same
_FEWEST = 20


def _control(network: Network, stage: Stage) -> Hashable:
    own = [(stage.held.get(dgu), stage.agents.get(dgu)) for dgu in network.dgu_index]
    return tuple((u, agent and (agent.gains, agent.max_age)) for u, agent in own)


def _which_equilibrium(network: Network, stage: Stage) -> Hashable:
    V = stage.voltages_of(network)
    return None if V is None else tuple(f"{volts:.5g}" for volts in V)


def analysis_key(island: Network, stage: Stage) -> Hashable:
    """Islands with the same key have the same analysis."""
    whole, of_peers = stage.network, None
    if any(dgu.sharing for dgu in island.dgus):  # then DGUs in other islands matter too
        of_peers = (
            whole.peers,
            _control(whole, stage),
            tuple((d.plugged, d.sharing) for d in whole.dgus),
        )
    return island, _control(island, stage), _which_equilibrium(island, stage), of_peers


class _Digest:
    """A stage's hash and its loads' damping, as sums that a change of load updates at once."""

    def __init__(self, stage: Stage) -> None:
        network = self._network = stage.network
        self._V = min(dgu.vref for dgu in network.dgus)
        self._sum = hash((network.lines, network.peers, _control(network, stage)))
        self._sum += sum(map(hash, network.nodes))
        self.damping = sum(load.slope(self._V) for load in network.loads)

    def follow_loads(self, stage: Stage) -> None:
        for name in {event.node or "" for event in stage.events}:
            old, new = self._network.node(name), stage.network.node(name)
            self._sum += hash(new) - hash(old)
            self.damping += new.load.slope(self._V) - old.load.slope(self._V)
        self._network = stage.network

    def key(self, stage: Stage) -> tuple[int, int]:
        return self._sum, hash(_which_equilibrium(stage.network, stage))


class StageSelection:
    """The stages that are analysed, and what is known of all of them.

    If there are too many: those of the scenario's events, then the least damped by their loads.
    """

    def __init__(self, scenario: Scenario, planner: AgentPlanner, *, with_voltages: bool) -> None:
        e, seen = scenario.experiment, set[Hashable]()
        most = max(_FEWEST, min(MOST_TOPOLOGIES, _WORK // len(e.network.dgus) ** 2))
        chosen: list[tuple[bool, float, int, Stage]] = []  # a heap, with the next to go on top
        self.dgus: dict[str, DguCheck] = {}
        self.denials: list[ForeseenDenial] = []
        digest, agents = None, None
        for stage in walk(scenario, planner, with_voltages=with_voltages):
            if digest and stage.changes_only_loads:
                digest.follow_loads(stage)
            else:
                digest = _Digest(stage)
            at = plant_time(stage.tick, e.period)
            self.denials += [ForeseenDenial(at, plug.dgu, why) for plug, why in stage.denied]
            if (key := digest.key(stage)) in seen:
                continue
            seen.add(key)
            if stage.agents is not agents:
                self._note_agents(stage)
                agents = stage.agents
            listed = stage.tick == 0 or any(event.by != "profile" for event in stage.events)
            push = heapq.heappush if len(chosen) < most else heapq.heappushpop
            push(chosen, (listed, -round(digest.damping, 9), -stage.tick, stage))
        self.stages = sorted((item[-1] for item in chosen), key=lambda stage: stage.tick)
        self.skipped = len(seen) - len(self.stages)

    def has_two_equilibria(self) -> bool:
        return any(
            lower_equilibrium(island, stage.held)
            for stage in self.stages
            for island in stage.network.islands
        )

    def _note_agents(self, stage: Stage) -> None:
        for dgu, a in stage.agents.items():
            gains = list(a.gains) if a.gains else None
            self.dgus[dgu] = DguCheck(gains, a.max_age, sorted(a.certificate.tests))
