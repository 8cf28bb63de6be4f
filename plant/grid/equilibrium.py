"""Where a grid comes to rest, from Kirchhoff's laws.

A DGU that regulates is a source at its reference, behind its droop. One that holds its
command is the source that its converter's equations give: for a buck converter, that command
behind Rt.

The other voltages solve (Y + diag(load current / V)) V = feed, by iteration. A
load's current for each volt falls as V rises, so the iteration is monotone, like the voltages of
slowly charging capacitors: from above it finds the highest equilibrium, and from 0 V the lowest.
Generation enters by its tangent.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pnpgrid.bus.errors import BadInputError

from .converter import Linearised, Thevenin
from .load import Loads
from .network import Network
from .parts import Bus, Dgu
from .state import Array
from .wording import likewise

COLLAPSE = 0.7  # of the reference

_DENSE = 100  # unknown voltages
_MOST_ROUNDS = 1000


class Equilibrium(NamedTuple):
    """Of one island."""

    V: Array  # of each node
    I: Array  # of each DGU
    line_I: Array
    u: Array

    @property
    def state(self) -> Array:
        """The voltages and currents as one state of the island."""
        return np.concatenate([self.V, self.I, self.line_I])


def _as_source(dgu: Dgu, held: Mapping[str, float]) -> Thevenin:
    """Return what a DGU is to the grid in steady state."""
    if dgu.id in held:
        return dgu.converter.under_held_command(held[dgu.id])
    return Thevenin(dgu.setpoint, dgu.droop)


def _delivered_currents(network: Network, V: Array) -> tuple[Array, Array]:
    """Return the current that each DGU gives to its node, and each line's, in steady state."""
    index = network.node_index
    a, b = (np.array([index[line.between[end]] for line in network.lines], int) for end in (0, 1))
    line_I = np.array([1 / line.r for line in network.lines]) * (V[a] - V[b])
    delivered = Loads(network.loads).current(V)
    np.add.at(delivered, a, line_I)
    np.add.at(delivered, b, -line_I)
    return delivered[len(network.buses) :], line_I


def converter_models(network: Network, V: Array) -> list[Linearised]:
    """Return each converter's linear model at the equilibrium that has these node voltages.

    All lines of the network must be live, as those of an island are.
    """
    delivered, _ = _delivered_currents(network, V)
    points = zip(network.dgus, V[network.shape.V].tolist(), delivered.tolist(), strict=True)
    return [
        dgu.converter.linearised(volts, *dgu.converter.steady_state(volts, amperes))
        for dgu, volts, amperes in points
    ]


def equilibrium(
    island: Network,
    held: Mapping[str, float] | None = None,
    start: Array | None = None,
    shifts: Mapping[str, float] | None = None,
) -> Equilibrium | None:
    """The rest that the nodes reach from the voltages `start`; by default the highest one.

    `held` has the command of each DGU that gets no new one, and `shifts` what a second layer adds
    to references. The answer is None on the very brink of a voltage collapse,
    where the iteration does not converge.
    """
    held, index, buses = held or {}, island.node_index, len(island.buses)
    a, b = (np.array([index[line.between[end]] for line in island.lines], int) for end in (0, 1))
    g, loads = np.array([1 / line.r for line in island.lines]), Loads(island.loads)
    sources = np.array([_as_source(dgu, held).voltage for dgu in island.dgus], float)
    if shifts:
        sources += [shifts.get(dgu.id, 0.0) for dgu in island.dgus]
    V = np.concatenate([np.full(buses, sources.max()), sources])
    free = np.array(
        [*range(buses), *(index[d.id] for d in island.dgus if d.id in held or d.droop)], int
    )
    if len(free):
        # Rounding grows with the largest conductance, which a closed switch makes very large.
        rounding, change = 1e-14 * g.max(initial=0) / g.min(initial=np.inf), np.inf
        solve = _node_solver(island, held, (a, b, g), free, V)
        V[free] = sources.max() if start is None else start[free]
        if start is None and loads.generates:  # it may lift buses above every source
            V[free] = solve(np.zeros(len(free)), loads.most_generated[free])
        for _ in range(_MOST_ROUNDS):
            before, V[free] = V[free], solve(*(x[free] for x in loads.as_sources(V)))
            last, change = change, np.abs(V[free] - before).max() / (sources.max() or 1.0)
            if change <= 1e-11 or last <= change <= rounding:
                break
        else:
            return None
    delivered, line_I = _delivered_currents(island, V)
    I, u = [], []
    for dgu, volts, amperes in zip(
        island.dgus, V[buses:].tolist(), delivered.tolist(), strict=True
    ):
        steady = dgu.converter.steady_state(volts, amperes)
        I.append(steady.I)
        u.append(held.get(dgu.id, steady.u))
    return Equilibrium(V, np.array(I), line_I, np.array(u))


def unreachable_commands(island: Network, point: Equilibrium) -> dict[str, float]:
    """Return the DGUs that would saturate at this equilibrium, with the commands that they need."""
    commands = zip(island.dgus, point.u.tolist(), strict=True)
    return {dgu.id: u for dgu, u in commands if not dgu.converter.command_range.holds(u)}


def pinned(island: Network, V: Iterable[float]) -> Network:
    """The island in which each DGU simply regulates to its one of these voltages."""
    dgus = zip(island.dgus, V, strict=True)
    return replace(island, dgus=tuple(replace(d, vref=x, droop=0.0, bias=None) for d, x in dgus))


def lower_equilibrium(island: Network, held: Mapping[str, float]) -> Equilibrium | None:
    """The lowest equilibrium, if it is not also the highest. Only constant power makes several."""
    if not any(
        node.load.draws_power
        for node in island.nodes
        if node.id in held or isinstance(node, Bus) or node.droop
    ):
        return None
    lowest, highest = (equilibrium(island, held, V) for V in (np.zeros(len(island.nodes)), None))
    return lowest if lowest and highest and not np.allclose(lowest.V, highest.V, 1e-4) else None


def _node_solver(
    island: Network,
    held: Mapping[str, float],
    lines: tuple[Array, Array, Array],
    free: NDArray[np.intp],
    V: Array,
) -> Callable[[Array, Array], Array]:
    """From the loads' conductances and sources at the `free` nodes to the voltages there."""
    (a, b, g), size = lines, len(V)
    behind = np.zeros(size)
    for j, dgu in enumerate(island.dgus, len(island.buses)):
        resistance = _as_source(dgu, held).resistance
        behind[j] = resistance and 1 / resistance
    every = np.arange(size)
    where = np.concatenate([a, b, a, b, every]), np.concatenate([a, b, b, a, every])
    Y = sparse.csr_array((np.concatenate([g, g, -g, -g, behind]), where), (size, size))
    known = V.copy()
    known[free] = 0.0
    feed, own = (behind * V - Y @ known)[free], Y[free][:, free]
    if len(free) > _DENSE:
        return lambda G, J: spsolve((own + sparse.diags_array(G)).tocsc(), feed + J)
    dense = own.toarray()
    return lambda G, J: np.linalg.solve(dense + np.diag(G), feed + J)


def state_at_rest(
    network: Network, held: Mapping[str, float] | None = None, start: Array | None = None
) -> Array:
    """The equilibria of all islands as one state: NaN where there is none, and 0 where all is dead.

    `start` has a voltage for each node.
    """
    shape = network.shape
    state = np.zeros(shape.size)
    for island, places in zip(network.islands, network.places, strict=True):
        rest = equilibrium(island, held, None if start is None else start[places.nodes])
        state[places.state] = rest.state if rest else np.nan
    return state


def operating_point(network: Network) -> tuple[Array, dict[str, float]]:
    """The state and the commands with which every DGU regulates and every load is fed.

    Raises BadInputError, naming the node at fault, if there are none.
    """
    state, commands = np.zeros(network.shape.size), dict[str, float]()
    for island, places in zip(network.islands, network.places, strict=True):
        rest = equilibrium(island)
        if rest is None:
            heaviest = max(island.buses, key=lambda bus: bus.load.p)
            raise BadInputError(f"bus {heaviest.id} cannot be fed: it is on the brink of collapse")
        pairs = zip(island.nodes, rest.V.tolist(), strict=True)
        if starved := sorted((V, node.id) for node, V in pairs if node.load.is_starved(V)):
            (V, node), others = starved[0], [node for _, node in starved[1:]]
            raise BadInputError(
                f"{island.label(node)} cannot be fed: it would rest at {V:.4g} V, "
                f"{why_collapsed(island, node, V)}{likewise(others)}"
            )
        for dgu, u in unreachable_commands(island, rest).items():
            low, high = island.dgu(dgu).converter.command_range
            raise BadInputError(
                f"DGU {dgu} cannot hold its reference: that needs a command of {u:.4g} V, "
                f"outside {low:g} to its vdc of {high:g} V"
            )
        commands.update(zip(island.dgu_index, rest.u.tolist(), strict=True))
        state[places.state] = rest.state
    return state, commands


def is_collapsed(island: Network, V: Array) -> NDArray[np.bool_]:
    """For each node: it is below its load's v_min, or far below the island's lowest reference."""
    least = COLLAPSE * min(dgu.vref for dgu in island.dgus)
    pairs = zip(island.loads, V.tolist(), strict=False)
    return np.array([volts < least or load.is_starved(volts) for load, volts in pairs])


def why_collapsed(network: Network, node: str, V: float) -> str:
    load = network.node(node).load
    if load.is_starved(V):
        return f"below its load's v_min of {load.v_min:.4g} V, so that load is starved"
    return f"below {COLLAPSE * 100:g} % of its island's lowest reference"
