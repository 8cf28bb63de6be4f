"""The grid at one moment: its DGUs, lines, buses and peers.

DGUs and lines are only ever appended, so an index stays valid for a whole run.
The searches through the grid are in islands.py and bare_buses.py.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from pnpgrid.bus.errors import BadInputError

from .bare_buses import BareGroup, find_bare_groups
from .capacitance import FASTEST_LOAD, CapacitanceError, advisable, largest_tau, load_rate
from .islands import number_islands, sort_into_islands
from .load import KNEE, Load
from .parts import Bus, Dgu, Line, Node, PeerPair
from .state import Places, Shape
from .wording import list_ids

# The cached properties that stay valid when `with_node` replaces a node.
_ALWAYS_KEPT = (
    "shape",
    "node_index",
    "dgu_index",
    "bare_groups",
    "line_tau",
    "peers_of",
    "batteries",
)
_KEPT_UNLESS_PLUGGING = ("live", "live_lines", "island_of", "places", "_wiring")


@dataclass(frozen=True)
class Network:
    """A whole grid, or one island of it. It never changes: an event makes a new network."""

    dgus: tuple[Dgu, ...]
    lines: tuple[Line, ...] = ()
    buses: tuple[Bus, ...] = ()
    peers: tuple[PeerPair, ...] = ()  # empty in an island, since a pair may span two islands

    # Nodes

    @cached_property
    def shape(self) -> Shape:
        """The layout of this network's state vector."""
        return Shape(buses=len(self.buses), dgus=len(self.dgus), lines=len(self.lines))

    @cached_property
    def nodes(self) -> tuple[Node, ...]:
        """The buses and then the DGUs, in the order of their voltages in the state."""
        return (*self.buses, *self.dgus)

    @cached_property
    def node_index(self) -> dict[str, int]:
        """The position of each node in `nodes`, by its id."""
        return {node.id: i for i, node in enumerate(self.nodes)}

    @cached_property
    def dgu_index(self) -> dict[str, int]:
        """The position of each DGU in `dgus`, by its id."""
        return {dgu.id: i for i, dgu in enumerate(self.dgus)}

    @cached_property
    def peers_of(self) -> dict[str, dict[str, PeerPair]]:
        """`peers_of[a][b]` is the pair of the DGUs a and b. A DGU without peers is left out."""
        found: dict[str, dict[str, PeerPair]] = {}
        for pair in self.peers:
            a, b = pair.between
            found.setdefault(a, {})[b] = pair
            found.setdefault(b, {})[a] = pair
        return found

    def dgu(self, name: str) -> Dgu:
        """Return the DGU with this id. Raises BadInputError if there is none."""
        if name not in self.dgu_index:
            raise BadInputError(
                f'there is no DGU "{name}" (the DGUs are {list_ids(self.dgu_index)})'
            )
        return self.dgus[self.dgu_index[name]]

    def node(self, name: str) -> Node:
        """Return the DGU or the bus with this id. Raises BadInputError if there is none."""
        if name in self.dgu_index or not self.buses:
            return self.dgu(name)
        if name not in self.node_index:
            raise BadInputError(
                f'there is no DGU "{name}" (the DGUs are {list_ids(self.dgu_index)}), '
                f"nor such a bus (the buses are {list_ids(bus.id for bus in self.buses)})"
            )
        return self.buses[self.node_index[name]]

    def label(self, node: str) -> str:
        """Return a node's name for a sentence, such as "DGU 1" or "bus servers"."""
        return f"DGU {node}" if node in self.dgu_index else f"bus {node}"

    def with_node(self, node: Node) -> "Network":
        """Return a network in which `node` replaces the node with the same id."""
        if isinstance(node, Bus):
            at = self.node_index[node.id]
            after = replace(self, buses=(*self.buses[:at], node, *self.buses[at + 1 :]))
        else:
            at = self.dgu_index[node.id]
            after = replace(self, dgus=(*self.dgus[:at], node, *self.dgus[at + 1 :]))
        kept = list(_ALWAYS_KEPT)
        if isinstance(node, Bus) or node.plugged == self.dgus[at].plugged:
            kept += _KEPT_UNLESS_PLUGGING
        if isinstance(node, Bus) or node.converter.is_plain == self.dgus[at].converter.is_plain:
            kept.append("not_plain")
        return self._passing_on(after, kept)

    @cached_property
    def batteries(self) -> tuple[int, ...]:
        """The positions in `dgus` of the DGUs that have a battery."""
        return tuple(j for j, dgu in enumerate(self.dgus) if dgu.hardware.battery)

    @cached_property
    def not_plain(self) -> tuple[int, ...]:
        """The positions in `dgus` of the DGUs whose converter is not the paper's."""
        return tuple(j for j, dgu in enumerate(self.dgus) if not dgu.converter.is_plain)

    def with_charges(self, socs: Iterable[float]) -> "Network":
        """Return the network with these states of charge, in the order of `batteries`.

        No event changes a state of charge. So whoever judges one moment of a run calls this first.
        """
        dgus = list(self.dgus)
        for j, soc in zip(self.batteries, socs, strict=True):
            dgus[j] = replace(dgus[j], soc=soc)
        after = replace(self, dgus=tuple(dgus)) if self.batteries else self
        return self._passing_on(after, [*_ALWAYS_KEPT, *_KEPT_UNLESS_PLUGGING, "not_plain"])

    def _passing_on(self, after: "Network", names: Iterable[str]) -> "Network":
        """Give another network these cached properties, which are still valid, and return it.

        Otherwise each row of a profile would search the whole grid again.
        """
        cached = vars(self)
        vars(after).update({name: cached[name] for name in names if name in cached})
        return after

    # Lines

    @cached_property
    def live(self) -> tuple[bool, ...]:
        """Whether each line is live: it is closed, and no DGU at its ends is unplugged."""
        unplugged = {dgu.id for dgu in self.dgus if not dgu.plugged}
        return tuple(line.closed and unplugged.isdisjoint(line.between) for line in self.lines)

    @cached_property
    def live_lines(self) -> tuple[Line, ...]:
        """The lines that can carry current; see `live`."""
        return tuple(line for line, live in zip(self.lines, self.live, strict=True) if live)

    @cached_property
    def line_tau(self) -> float:
        """The largest time constant L/R of the lines, live or not, in seconds."""
        return largest_tau(self.lines)

    @cached_property
    def circuit_key(self) -> tuple[Any, ...]:
        """A key for caches. Within one run, networks with the same key have the same equations."""
        return self.loads, self.live, self._wiring, self.not_plain

    @cached_property
    def _wiring(self) -> tuple[Any, ...]:
        return tuple((line.r, line.l, line.between) for line in self.lines)

    # Islands

    @cached_property
    def island_of(self) -> dict[str, int]:
        """The position in `islands` of each node's island. A bus that no DGU feeds is left out."""
        return number_islands(self.dgus, self.live_lines)

    @cached_property
    def islands(self) -> tuple["Network", ...]:
        """The connected parts that have a DGU. Each has only its live lines."""
        return tuple(
            Network(dgus=tuple(parts.dgus), lines=tuple(parts.lines), buses=tuple(parts.buses))
            for parts in sort_into_islands(self.dgus, self.live_lines, self.buses, self.island_of)
        )

    @cached_property
    def places(self) -> tuple[Places, ...]:
        """For each of `islands`, the positions of its parts in this network."""
        shape, island_of = self.shape, self.island_of
        line_currents = defaultdict(list)  # positions in the state, by the island's number
        for k, (line, live) in enumerate(zip(self.lines, self.live, strict=True)):
            if live and line.between[0] in island_of:
                line_currents[island_of[line.between[0]]].append(shape.line_I.start + k)
        places = []
        for number, island in enumerate(self.islands):
            nodes = [self.node_index[node.id] for node in island.nodes]
            dgus = [self.dgu_index[dgu.id] for dgu in island.dgus]
            dgu_currents = [shape.I.start + j for j in dgus]
            state = nodes + dgu_currents + line_currents[number]
            places.append(Places(nodes=nodes, dgus=dgus, state=state))
        return tuple(places)

    # Loads

    @cached_property
    def loads(self) -> tuple[Load, ...]:
        """The load at each of `nodes`."""
        return tuple(node.load for node in self.nodes)

    @cached_property
    def working_loads(self) -> tuple[Load, ...]:
        """The loads as they act. Generation is grid-following, so it stops where no DGU feeds."""
        if not any(bus.load.generates for bus in self.buses):
            return self.loads
        return tuple(
            node.load if node.id in self.island_of else node.load.without_generation()
            for node in self.nodes
        )

    @cached_property
    def bare_groups(self) -> dict[str, BareGroup]:
        """The group of each bus without capacitance, by the bus's id."""
        return find_bare_groups(self.buses, self.lines, self.node)

    @cached_property
    def load_rate(self) -> float:
        """The highest rate at which a constant current or power can move a voltage, in 1/s.

        The loads at buses without capacitance act on the smallest capacitor around their group.
        """
        rates = [load_rate(node) for node in self.nodes]
        distinct_groups = {group.buses[0]: group for group in self.bare_groups.values()}
        for group in distinct_groups.values():
            slope = sum(self.node(bus).load.steepest for bus in group.buses)
            rates.append(min(slope / group.least_c, FASTEST_LOAD))
        return max(rates)

    def with_knee(self, node: str, load: Load) -> Load:
        """Return the load with the default `v_min` for this node, if it needs one and has none.

        The default is a share of the DGU's reference. At a bus, the lowest reference is used.
        """
        if load.v_min or not load.nonlinear:
            return load
        vref = self.dgu(node).vref if node in self.dgu_index else self._lowest_reference
        return replace(load, v_min=KNEE * vref)

    @cached_property
    def _lowest_reference(self) -> float:
        return min(dgu.vref for dgu in self.dgus)

    def loaded(self, name: str, load: Load) -> Node:
        """Return the named node with another load.

        Raises CapacitanceError if the node has too little capacitance to simulate that load.
        """
        node = replace(self.node(name), load=self.with_knee(name, load))
        if node.c:
            enough = node.load.steepest <= FASTEST_LOAD * node.c
        else:
            enough = not (node.load.nonlinear and self.bare_groups[name].behind_inductors)
        if not enough:
            raise CapacitanceError(name, advisable(node.load, self.line_tau), bare=not node.c)
        return node
