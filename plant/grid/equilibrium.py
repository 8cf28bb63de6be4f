"""The equilibria of a grid, from Kirchhoff's laws.

In steady state, a DGU that regulates is a voltage source at its reference, behind its droop
resistance. A DGU that holds its command is the source that its converter's equations give. For a
buck converter, that is the command behind Rt.

So the voltage of a DGU that regulates without droop is known. The unknown voltages V solve

    (Y + diag(load current / V)) V = the current that the sources inject

by iteration, where Y is the admittance matrix. A load's current per volt falls as V rises. So the
iteration is monotone, like the voltages of slowly charging capacitors. From above it finds the
highest equilibrium, and from 0 V the lowest. Generation is replaced by its tangent in each round.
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

COLLAPSE = 0.7  # a voltage below this share of its island's lowest reference has collapsed
SAME_EQUILIBRIUM = 1e-4  # two equilibria count as one if their voltages are this close, relatively

_MOST_DENSE_UNKNOWNS = 100  # more unknown voltages are solved with sparse matrices
_MOST_ROUNDS = 1000
_CONVERGED = 1e-11  # the change in one round, as a share of the highest source voltage
_ROUNDING = 1e-14  # the relative error of one solve, if all lines have the same conductance

Indices = NDArray[np.intp]


class Equilibrium(NamedTuple):
    """A steady state of one island."""

    V: Array  # V, at each node
    I: Array  # A, in each DGU's inductor, positive towards the grid
    line_I: Array  # A, in each line, positive from its first end to its second
    u: Array  # V, each DGU's command

    @property
    def state(self) -> Array:
        """The voltages and currents as one state vector of the island."""
        return np.concatenate([self.V, self.I, self.line_I])


class _Lines(NamedTuple):
    """A network's lines as arrays, with one entry for each line."""

    a: Indices  # the node at its first end
    b: Indices  # the node at its second end
    g: Array  # S, its conductance

    @classmethod
    def of(cls, network: Network) -> "_Lines":
        index = network.node_index
        return cls(
            a=np.array([index[line.between[0]] for line in network.lines], int),
            b=np.array([index[line.between[1]] for line in network.lines], int),
            g=np.array([1 / line.r for line in network.lines]),
        )


def equilibrium(
    island: Network,
    held: Mapping[str, float] | None = None,
    start: Array | None = None,
    shifts: Mapping[str, float] | None = None,
) -> Equilibrium | None:
    """Return the equilibrium that an island reaches from the node voltages `start`.

    Without `start`, return the highest equilibrium. `held` has the command of each DGU that gets
    no new command. `shifts` has what a second layer adds to references. All are in volts.
    Return None on the brink of a voltage collapse, where the iteration does not converge.
    """
    held = held or {}
    V = _node_voltages(island, held, start, shifts)
    if V is None:
        return None
    delivered, line_I = _delivered_currents(island, V)
    I, u = [], []
    dgu_V = V[len(island.buses) :].tolist()
    for dgu, volts, amperes in zip(island.dgus, dgu_V, delivered.tolist(), strict=True):
        steady = dgu.converter.steady_state(volts, amperes)
        I.append(steady.I)
        u.append(held.get(dgu.id, steady.u))
    return Equilibrium(V=V, I=np.array(I), line_I=line_I, u=np.array(u))


def _as_source(dgu: Dgu, held: Mapping[str, float]) -> Thevenin:
    """Return the Thévenin equivalent of a DGU in steady state."""
    if dgu.id in held:
        return dgu.converter.under_held_command(held[dgu.id])
    return Thevenin(dgu.setpoint, dgu.droop)


def _node_voltages(
    island: Network,
    held: Mapping[str, float],
    start: Array | None,
    shifts: Mapping[str, float] | None,
) -> Array | None:
    """Run the iteration, with the arguments of `equilibrium`. Return None if it fails."""
    sources = np.array([_as_source(dgu, held).voltage for dgu in island.dgus], float)
    if shifts:
        sources += [shifts.get(dgu.id, 0.0) for dgu in island.dgus]
    highest_source, bus_count = sources.max(), len(island.buses)
    V = np.concatenate([np.full(bus_count, highest_source), sources])
    unknown_dgus = [island.node_index[dgu.id] for dgu in island.dgus if dgu.id in held or dgu.droop]
    unknown = np.array([*range(bus_count), *unknown_dgus], int)
    if not len(unknown):
        return V
    lines, loads = _Lines.of(island), Loads(island.loads)
    solve = _node_solver(island, held, lines, unknown, V)
    V[unknown] = highest_source if start is None else start[unknown]
    if start is None and loads.generates:  # generation may lift buses above every source
        V[unknown] = solve(np.zeros(len(unknown)), loads.most_generated[unknown])
    # Rounding grows with the largest conductance, which a closed switch makes very large.
    rounding = _ROUNDING * lines.g.max(initial=0) / lines.g.min(initial=np.inf)
    last_change = np.inf
    for _ in range(_MOST_ROUNDS):
        before = V[unknown]
        G, J = loads.as_sources(V)
        V[unknown] = solve(G[unknown], J[unknown])
        change = np.abs(V[unknown] - before).max() / (highest_source or 1.0)
        if change <= _CONVERGED or last_change <= change <= rounding:
            return V
        last_change = change
    return None


def _node_solver(
    island: Network, held: Mapping[str, float], lines: _Lines, unknown: Indices, V: Array
) -> Callable[[Array, Array], Array]:
    """Return a function that gives the `unknown` voltages for linear loads that draw G V - J.

    The function takes G and J at those nodes. `V` has each DGU's source voltage at its node.
    """
    (a, b, g), size = lines, len(V)
    source_conductance = np.zeros(size)
    for k, dgu in enumerate(island.dgus, len(island.buses)):
        if resistance := _as_source(dgu, held).resistance:
            source_conductance[k] = 1 / resistance
    diagonal = np.arange(size)
    rows = np.concatenate([a, b, a, b, diagonal])
    columns = np.concatenate([a, b, b, a, diagonal])
    entries = np.concatenate([g, g, -g, -g, source_conductance])
    Y = sparse.csr_array((entries, (rows, columns)), (size, size))
    known_V = V.copy()
    known_V[unknown] = 0.0
    injected = (source_conductance * V - Y @ known_V)[unknown]
    Y_unknown = Y[unknown][:, unknown]
    if len(unknown) > _MOST_DENSE_UNKNOWNS:
        return lambda G, J: spsolve((Y_unknown + sparse.diags_array(G)).tocsc(), injected + J)
    Y_dense = Y_unknown.toarray()
    return lambda G, J: np.linalg.solve(Y_dense + np.diag(G), injected + J)


def _delivered_currents(network: Network, V: Array) -> tuple[Array, Array]:
    """Return the current that each DGU gives to its node, and each line's, in steady state."""
    a, b, g = _Lines.of(network)
    line_I = g * (V[a] - V[b])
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


def unreachable_commands(island: Network, point: Equilibrium) -> dict[str, float]:
    """Return the DGUs that would saturate at this equilibrium, with the commands that they need."""
    commands = zip(island.dgus, point.u.tolist(), strict=True)
    return {dgu.id: u for dgu, u in commands if not dgu.converter.command_range.contains(u)}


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
        if node.id in held or isinstance(node, Bus) or node.droop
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
    """Return the state and the commands with which every DGU regulates and every load is fed.

    Raises BadInputError, naming the node at fault, if there is no such equilibrium.
    """
    state = np.zeros(network.shape.size)
    commands: dict[str, float] = {}
    for island, places in zip(network.islands, network.places, strict=True):
        point = _healthy_equilibrium(island)
        commands.update(zip(island.dgu_index, point.u.tolist(), strict=True))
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
    if saturated := unreachable_commands(island, point):
        dgu, u = next(iter(saturated.items()))
        low, high = island.dgu(dgu).converter.command_range
        raise BadInputError(
            f"DGU {dgu} cannot hold its reference: that needs a command of {u:.4g} V, "
            f"outside {low:g} to its vdc of {high:g} V"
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
