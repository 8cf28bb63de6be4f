"""Whether a small kick grows or dies away in simulation. It needs no model of the controllers.

Two simulations start from the same equilibrium, with the same noise and the same lost messages. In
one, every load rises slightly for one tick. The gap between their voltages is then the kick's
effect alone.
"""

from dataclasses import replace
from itertools import compress
from math import ceil, sqrt
from typing import Any, NamedTuple

import numpy as np

from pnpgrid.bus.errors import RunError
from pnpgrid.bus.limits import MAX_TICKS
from pnpgrid.lab.checking.forecast import Stage
from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.lab.running.simulation import Simulation
from pnpgrid.plant.grid.events import Event, KillAgent, SetLoad
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.recording.memory import NoRecording

_KICK = 1e-6  # the added conductance, times the characteristic impedance of the DGU's filter
_KICK_AT = 10  # ticks, before which the two simulations must agree
_GROWN, _DIED = 300.0, 1e-5  # times the largest gap in the first window
_SWING = 0.02  # of the reference: a gap beyond this is no longer small
_SHORTEST_WINDOW = 0.5  # s
_DELAYS_IN_WINDOW = 8  # a mode that a delay destabilises has a period of about four delays
_MOST_WINDOWS = 40
_NEUTRAL = 1.05  # growth over a quarter of the longest time that still counts as none


def _kick(network: Network) -> list[Event]:
    """Return the events of the kick. Its sizes differ, so that it stirs every mode."""
    sizes = np.random.default_rng(0).uniform(0.2, 1.0, len(network.dgus)).tolist()
    events: list[Event] = []
    for dgu, size in zip(network.dgus, sizes, strict=True):
        added = size * _KICK * sqrt(dgu.hardware.ct / dgu.hardware.lt)
        kicked = replace(dgu.load, r=1 / (dgu.load.conductance + added))
        events.append(SetLoad(dgu.id, kicked, tick=_KICK_AT))
    return events + [SetLoad(dgu.id, dgu.load, tick=_KICK_AT + 1) for dgu in network.dgus]


def _started(scenario: Scenario, *, any_age: bool) -> Simulation:
    simulation = Simulation(scenario)
    simulation.reset(NoRecording())
    for channel in simulation.plant.roster.channels.values() if any_age else ():
        channel.limit = MAX_TICKS
    return simulation


def _window_ticks(network: Network, period: float) -> int:
    links = [dgu.link for dgu in network.dgus] + [pair.link for pair in network.peers]
    delay = max((link.longest_delay for link in links if link), default=0.0)
    return ceil(max(_SHORTEST_WINDOW, _DELAYS_IN_WINDOW * delay) / period) + _KICK_AT


class KickResult(NamedTuple):
    """What became of a kick."""

    grows: bool  # or a DGU has tripped
    unanswered: list[str]  # the DGUs with a user's controller whose command it never changed


def try_kick(scenario: Scenario, stage: Stage, *, any_age: bool) -> KickResult:
    """Kick one of a scenario's grids.

    With `any_age`, the plant takes commands of any age. Raises BadInputError if the grid has no
    equilibrium to start from, and RunError if a controller fails or is not repeatable.
    """
    network = stage.network
    dead = [KillAgent(dgu) for dgu in network.dgu_index if dgu not in stage.agents]
    calm = replace(
        scenario.experiment, network=network, events=tuple(dead), ticks=None, from_equilibrium=True
    )
    experiments = calm, replace(calm, events=(*dead, *_kick(network)))
    pair = [_started(replace(scenario, experiment=e), any_age=any_age) for e in experiments]
    try:
        answered = np.zeros(len(network.dgus), bool)
        grows = _follow(pair, network, _window_ticks(network, calm.period), answered)
        own = {dgu for dgu in stage.agents if scenario.agents[dgu].controller}
        silent = compress(network.dgu_index, ~answered)
        return KickResult(grows, [dgu for dgu in silent if dgu in own])
    finally:
        for simulation in pair:
            simulation.finish()


def _follow(pair: list[Simulation], network: Network, window: int, answered: Any) -> bool:
    """Return whether the kick grows. Set `answered` for each DGU whose command it changes."""
    vrefs = np.array([dgu.vref for dgu in network.dgus])

    def largest_gap(ticks: int) -> float:
        voltages, commands = np.empty((2, 2, ticks, len(vrefs)))
        for k, simulation in enumerate(pair):
            for row in range(ticks):
                simulation.step()
                voltages[k, row] = simulation.plant.grid.state[network.shape.V]
                commands[k, row] = simulation.plant.commands
        answered[(commands[0] != commands[1]).any(axis=0)] = True
        return float(np.abs((voltages[0] - voltages[1]) / vrefs).max())

    if largest_gap(_KICK_AT):
        raise RunError(
            "two runs of this scenario differ, so a kick's effect cannot be seen; "
            "seed the random numbers of your class"
        )
    gaps: list[float] = []
    for _ in range(_MOST_WINDOWS):
        gaps.append(largest_gap(window))
        if any(map(_has_tripped, pair)) or gaps[-1] > min(_GROWN * gaps[0], _SWING):
            return True
        if gaps[-1] <= _DIED * gaps[0]:
            return False
    quarter = _MOST_WINDOWS // 4
    return max(gaps[-quarter:]) > _NEUTRAL * max(gaps[-2 * quarter : -quarter])


def _has_tripped(simulation: Simulation) -> bool:
    """Return whether a DGU has tripped. Raise RunError if a controller has failed."""
    for agent in simulation.agents:
        if agent.state == "ended" and agent.ending.startswith("its controller"):
            raise RunError(f"DGU {agent.config.id}: {agent.ending.partition(';')[0]}")
    roster = simulation.plant.roster
    return any(roster.state(dgu) == "tripped" for dgu in roster.channels)
