"""The equilibria of a grid.

In steady state, a DGU that regulates is a voltage source at its reference, behind its droop
resistance. A plain DGU that holds its command is that command behind Rt. limits.py finds the DGUs
that are at a limit instead, and power_flow.py solves for the voltages.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pnpgrid.bus.errors import BadInputError

from .bridge import CLIPPED, LIMITED
from .converter import Linearised
from .limits import solve_with_limits
from .network import Network
from .parts import Bus
from .state import Array
from .wording import likewise

COLLAPSE = 0.7  # a voltage below this share of its island's lowest reference has collapsed
SAME_EQUILIBRIUM = 1e-4  # two equilibria count as one if their voltages are this close, relatively


class Equilibrium(NamedTuple):
    """A steady state of one island."""

    V: Array  # V, at each node
    I: Array  # A, in each DGU's inductor, positive towards the grid
    line_I: Array  # A, in each line, positive from its first end to its second
    u: Array  # V, each DGU's command
    modes: Mapping[str, int] = {}  # as in bridge.py, by the id of each DGU that is at a limit

    @property
    def state(self) -> Array:
        """The voltages and currents as one state vector of the island."""
        return np.concatenate([self.V, self.I, self.line_I])

    @property
    def limited(self) -> dict[str, int]:
        """The modes of the DGUs that are at a current limit."""
        return {dgu: mode for dgu, mode in self.modes.items() if mode & LIMITED}

    @property
    def clipped(self) -> list[str]:
        """The DGUs whose bridge is at an end of its range."""
        return [dgu for dgu, mode in self.modes.items() if mode == CLIPPED]


def equilibrium(
    island: Network,
    held: Mapping[str, float] | None = None,
    start: Array | None = None,
    shifts: Mapping[str, float] | None = None,
) -> Equilibrium | None:
    """Return the equilibrium that an island reaches from the node voltages `start`.

    Without `start`, return the highest equilibrium. `held` has the command of each DGU that gets
    no new command. `shifts` has what a second layer adds to references; the limits of those DGUs
    are ignored. All are in volts. Return None on the brink of a voltage collapse.
    """
    held, shifts = held or {}, shifts or {}
    found = solve_with_limits(island, held, start, shifts)
    if found is None:
        return None
    commands, modes = [], {}
    each = zip(island.dgus, found.V[island.shape.V].tolist(), found.I, strict=True)
    for j, (dgu, V, I) in enumerate(each):
        u = dgu.converter.steady_command(V, I)
        if bound := found.bounds.get(j):
            modes[dgu.id] = bound.mode
            u += dgu.setpoint - V - dgu.droop_per_ampere * I  # the volts that the bound cuts off
        commands.append(held.get(dgu.id, u))
    return Equilibrium(found.V, np.array(found.I), found.line_I, np.array(commands), modes)


def converter_models(island: Network, point: Equilibrium) -> list[Linearised]:
    """Return each converter's linear model at an equilibrium."""
    V, I, u = point.V[island.shape.V].tolist(), point.I.tolist(), point.u.tolist()
    return [dgu.converter.linearised(V[j], I[j], u[j]) for j, dgu in enumerate(island.dgus)]


def unreachable_commands(island: Network, point: Equilibrium) -> dict[str, float]:
    """Return the DGUs that would saturate at this equilibrium, with the commands that they need.

    A DGU at a current limit is left out, since its command then has no effect.
    """
    commands, limited = zip(island.dgus, point.u.tolist(), strict=True), point.limited
    return {
        dgu.id: u
        for dgu, u in commands
        if not (dgu.converter.command_range.contains(u) or dgu.id in limited)
    }


def with_references(island: Network, references: Iterable[float]) -> Network:
    """Return the island with these references for its DGUs, and with no droop or sensor bias."""
    dgus = tuple(
        replace(dgu, vref=vref, droop=0.0, bias=None)
        for dgu, vref in zip(island.dgus, references, strict=True)
    )
    return replace(island, dgus=dgus)


def lower_equilibrium(island: Network, held: Mapping[str, float]) -> Equilibrium | None:
    """Return the lowest equilibrium if the island has several, and otherwise None.

    Only a constant power at a node whose voltage is not fixed can give several equilibria.
    """
    if not any(
        node.load.draws_power
        for node in island.nodes
        if node.id in held or isinstance(node, Bus) or node.droop or not node.converter.is_plain
    ):
        return None
    lowest = equilibrium(island, held, start=np.zeros(len(island.nodes)))
    highest = equilibrium(island, held)
    if lowest and highest and not np.allclose(lowest.V, highest.V, rtol=SAME_EQUILIBRIUM):
        return lowest
    return None


def state_at_rest(
    network: Network, held: Mapping[str, float] | None = None, start: Array | None = None
) -> Array:
    """Return the equilibria of all islands as one state vector of the network.

    An island without an equilibrium has NaN. Buses and lines that no DGU feeds have 0.
    `held` and `start` are as for `equilibrium`, with a voltage for each node of the network.
    """
    state = np.zeros(network.shape.size)
    for island, places in zip(network.islands, network.places, strict=True):
        point = equilibrium(island, held, None if start is None else start[places.nodes])
        state[places.state] = point.state if point else np.nan
    return state


def operating_point(network: Network) -> tuple[Array, dict[str, float]]:
    """Return the state and the commands with which no DGU saturates and every load is fed.

    Raises BadInputError, naming the node at fault, if there is no such equilibrium.
    """
    state = np.zeros(network.shape.size)
    commands: dict[str, float] = {}
    for island, places in zip(network.islands, network.places, strict=True):
        point = _healthy_equilibrium(island)
        for dgu, u in zip(island.dgus, point.u.tolist(), strict=True):
            commands[dgu.id] = dgu.converter.command_range.clip(u)
        state[places.state] = point.state
    return state, commands


def _healthy_equilibrium(island: Network) -> Equilibrium:
    """Return the highest equilibrium. Raises BadInputError if a load starves or a DGU saturates."""
    point = equilibrium(island)
    if point is None:
        heaviest = island.label(max(island.nodes, key=lambda node: node.load.p).id)
        raise BadInputError(f"{heaviest} cannot be fed: it is on the brink of collapse")
    voltages = zip(island.nodes, point.V.tolist(), strict=True)
    if starved := sorted((V, node.id) for node, V in voltages if node.load.is_starved(V)):
        (V, worst), *others = starved
        raise BadInputError(
            f"{island.label(worst)} cannot be fed: it would settle at {V:.4g} V, "
            f"{why_collapsed(island, worst, V)}{likewise(node for _, node in others)}"
        )
    for dgu in point.clipped:
        raise BadInputError(
            f"DGU {dgu} cannot hold its reference: its bridge would be at an end of its range, "
            f"at {point.V[island.node_index[dgu]]:.4g} V"
        )
    if saturated := unreachable_commands(island, point):
        dgu, u = next(iter(saturated.items()))
        low, high = island.dgu(dgu).converter.command_range
        raise BadInputError(
            f"DGU {dgu} cannot hold its reference: that needs a command of {u:.4g} V, "
            f"outside {low:g} to {high:g} V"
        )
    return point


def is_collapsed(island: Network, V: Array) -> NDArray[np.bool_]:
    """Tell for each node whether it is below its load's v_min, or far below every reference."""
    least = COLLAPSE * min(dgu.vref for dgu in island.dgus)
    pairs = zip(island.loads, V.tolist(), strict=False)
    return np.array([volts < least or load.is_starved(volts) for load, volts in pairs])


def why_collapsed(network: Network, node: str, V: float) -> str:
    """Return a phrase that says which limit the voltage V of a collapsed node is below."""
    load = network.node(node).load
    if load.is_starved(V):
        return f"below its load's v_min of {load.v_min:.4g} V, so that load is starved"
    return f"below {COLLAPSE * 100:g} % of its island's lowest reference"
