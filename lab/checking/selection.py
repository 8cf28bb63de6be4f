"""Which of a scenario's stages `check` analyses. Each row of a profile may make a stage."""

import heapq
from collections import defaultdict
from collections.abc import Hashable
from functools import partial
from random import Random
from typing import NamedTuple

from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.plant.grid.equilibrium import lower_equilibrium
from pnpgrid.plant.grid.experiment import plant_time
from pnpgrid.plant.grid.network import Network

from .forecast import Stage, walk
from .planned_agents import AgentPlanner
from .results import DguCheck, ForeseenDenial

MOST_TOPOLOGIES = 200

_MOST_WORK = 80_000  # the number of topologies times the square of the number of DGUs
_FEWEST_TOPOLOGIES = 20  # this many are analysed even beyond _MOST_WORK

# A random number for each distinct value. Python's hash will not do: hash(-1.0) == hash(-2.0).
_Tokens = dict[Hashable, int]


def analysis_key(island: Network, stage: Stage) -> Hashable:
    """Return a key that is equal for islands whose analysis is the same."""
    network, sharing_key = stage.network, None
    if any(dgu.sharing for dgu in island.dgus):  # then DGUs in other islands matter too
        switches = tuple((dgu.plugged, dgu.sharing) for dgu in network.dgus)
        sharing_key = network.peers, _control_key(network, stage), switches
    return island, _control_key(island, stage), _equilibrium_key(island, stage), sharing_key


def _control_key(network: Network, stage: Stage) -> Hashable:
    """Return each DGU's held command, gains and age limit."""
    key = []
    for dgu in network.dgu_index:
        agent = stage.agents.get(dgu)
        law = (agent.gains, agent.max_age) if agent else None
        key.append((stage.held.get(dgu), law))
    return tuple(key)


def _equilibrium_key(network: Network, stage: Stage) -> Hashable:
    """Return the rounded voltages, which tell several equilibria of one network apart."""
    V = stage.voltages_of(network)
    return None if V is None else tuple(f"{volts:.5g}" for volts in V)


class _Digest:
    """A stage's fingerprint, and the damping that its loads give.

    Both are sums over the nodes. So a change of load updates them without a pass over the grid.
    """

    def __init__(self, stage: Stage, tokens: _Tokens) -> None:
        self._token = tokens.__getitem__
        network = self._network = stage.network
        self._V = min(dgu.vref for dgu in network.dgus)
        self._sum = self._token((network.lines, network.peers, _control_key(network, stage)))
        self._sum += sum(map(self._token, network.nodes))
        self.damping = sum(load.slope(self._V) for load in network.loads)  # Σ dI/dV, in S

    def follow_loads(self, stage: Stage) -> None:
        """Move on to the next stage, whose events change only loads."""
        for name in {event.node or "" for event in stage.events}:
            old, new = self._network.node(name), stage.network.node(name)
            self._sum += self._token(new) - self._token(old)
            self.damping += new.load.slope(self._V) - old.load.slope(self._V)
        self._network = stage.network

    def key(self, stage: Stage) -> Hashable:
        """Return a key that is equal for stages with the same topology and equilibrium."""
        return self._sum, self._token(_equilibrium_key(stage.network, stage))


class _Candidate(NamedTuple):
    """A stage with its priority. Candidates compare field by field, and the least is dropped."""

    is_listed: bool  # it is the start, or it follows an event that is not a row of a profile
    minus_damping: float
    minus_tick: int
    stage: Stage


class StageSelection:
    """The distinct stages to analyse, with the agents and the denied plugs of the whole scenario.

    If there are too many stages, those that follow the scenario's own events are chosen first.
    Then come the stages whose loads give the least damping. `with_voltages` is as for `walk`.
    """

    def __init__(self, scenario: Scenario, planner: AgentPlanner, *, with_voltages: bool) -> None:
        experiment = scenario.experiment
        affordable = _MOST_WORK // len(experiment.network.dgus) ** 2
        most = max(_FEWEST_TOPOLOGIES, min(MOST_TOPOLOGIES, affordable))
        self.dgus: dict[str, DguCheck] = {}  # by id
        self.denials: list[ForeseenDenial] = []
        chosen: list[_Candidate] = []  # a heap
        seen: set[Hashable] = set()
        tokens: _Tokens = defaultdict(partial(Random(0).getrandbits, 128))
        digest, noted_agents = None, None
        for stage in walk(scenario, planner, with_voltages=with_voltages):
            if digest and stage.changes_only_loads:
                digest.follow_loads(stage)
            else:
                digest = _Digest(stage, tokens)
            at = plant_time(stage.tick, experiment.period)
            self.denials += [
                ForeseenDenial(at, event.node or "", why, event.do) for event, why in stage.denied
            ]
            key = digest.key(stage)
            if key in seen:
                continue
            seen.add(key)
            if stage.agents is not noted_agents:
                self._note_agents(stage)
                noted_agents = stage.agents
            candidate = _Candidate(
                is_listed=stage.tick == 0 or any(event.by != "profile" for event in stage.events),
                minus_damping=-round(digest.damping, 9),
                minus_tick=-stage.tick,
                stage=stage,
            )
            if len(chosen) < most:
                heapq.heappush(chosen, candidate)
            else:
                heapq.heappushpop(chosen, candidate)
        self.stages = sorted((item.stage for item in chosen), key=lambda stage: stage.tick)
        self.skipped = len(seen) - len(self.stages)  # distinct stages that are not analysed

    def has_two_equilibria(self) -> bool:
        """Tell whether any island of a chosen stage has more than one equilibrium."""
        return any(
            lower_equilibrium(island, stage.held)
            for stage in self.stages
            for island in stage.network.islands
        )

    def _note_agents(self, stage: Stage) -> None:
        for dgu, agent in stage.agents.items():
            self.dgus[dgu] = DguCheck(
                gains=list(agent.gains) if agent.gains else None,
                max_age=agent.max_age,
                tests=sorted(agent.certificate.tests),
            )
