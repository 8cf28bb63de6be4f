"""The grid at one moment, and its islands.

DGUs and lines are only ever appended, so an index stays valid for a whole run.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import Any, NamedTuple

from pnpgrid.bus.errors import BadInputError

from .capacitance import FASTEST_LOAD, CapacitanceError, advisable, largest_tau
from .load import KNEE, Load
from .parts import Bus, Dgu, Line, Node, PeerPair
from .state import Places, Shape
from .wording import list_ids


def load_rate(node: Node) -> float:
    """In 1/s: how fast its constant current or power can move a node."""
    return node.load.steepest / node.c if node.c and node.load.nonlinear else 0.0


class BareGroup(NamedTuple):
    """Buses without capacitance that lines join to each other, whether those are closed or not."""

    buses: list[str]
    behind_inductors: bool
    least_c: float  # among the other nodes that its lines reach


@dataclass(frozen=True)
class Network:
    dgus: tuple[Dgu, ...]
    lines: tuple[Line, ...] = ()
    buses: tuple[Bus, ...] = ()
    peers: tuple[PeerPair, ...] = ()  # an island has none: they need not follow the lines

    @cached_property
    def shape(self) -> Shape:
        return Shape(len(self.buses), len(self.dgus), len(self.lines))

    @cached_property
    def nodes(self) -> tuple[Node, ...]:
        return (*self.buses, *self.dgus)

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {node.id: i for i, node in enumerate(self.nodes)}

    @cached_property
    def dgu_index(self) -> dict[str, int]:
        return {dgu.id: i for i, dgu in enumerate(self.dgus)}

    @cached_property
    def peers_of(self) -> dict[str, dict[str, PeerPair]]:
        """For each DGU that has any: its pairs, by the id of the other end."""
        found: dict[str, dict[str, PeerPair]] = {}
        for pair in self.peers:
            for own, other in (pair.between, pair.between[::-1]):
                found.setdefault(own, {})[other] = pair
        return found

    @cached_property
    def live(self) -> tuple[bool, ...]:
        """For each line: it is closed, and no DGU at its ends is unplugged."""
        out = {dgu.id for dgu in self.dgus if not dgu.plugged}
        return tuple(line.closed and out.isdisjoint(line.between) for line in self.lines)

    @cached_property
    def live_lines(self) -> tuple[Line, ...]:
        return tuple(line for line, on in zip(self.lines, self.live, strict=True) if on)

    @cached_property
    def loads(self) -> tuple[Load, ...]:
        return tuple(node.load for node in self.nodes)

    @cached_property
    def working_loads(self) -> tuple[Load, ...]:
        """Generation follows the grid, and stops at a bus that no DGU feeds."""
        if not any(bus.load.generates for bus in self.buses):
            return self.loads
        fed = self.island_of
        return tuple(n.load if n.id in fed else n.load.without_generation() for n in self.nodes)

    @cached_property
    def bare_groups(self) -> dict[str, BareGroup]:
        """For each bus without capacitance."""
        lines: dict[str, list[Line]] = {bus.id: [] for bus in self.buses if not bus.c}
        for line in self.lines if lines else ():
            for end in lines.keys() & line.between:
                lines[end].append(line)
        groups: dict[str, BareGroup] = {}
        for first in lines:
            if first not in groups:
                members, seen, own = [first], {first}, list[Line]()
                for bus in members:  # which grows meanwhile
                    own += lines[bus]
                    fresh = dict.fromkeys(e for w in lines[bus] for e in w.between if e not in seen)
                    members += [end for end in fresh if end in lines]
                    seen.update(fresh)
                least = min((self.node(end).c for end in seen.difference(members)), default=inf)
                groups |= dict.fromkeys(members, BareGroup(members, any(w.l for w in own), least))
        return groups

    @cached_property
    def circuit_key(self) -> tuple[Any, ...]:
        """Within one run, networks with the same key have the same equations."""
        return self.loads, self.live, self._wiring

    @cached_property
    def _wiring(self) -> tuple[Any, ...]:
        return tuple((line.r, line.l, line.between) for line in self.lines)

    @cached_property
    def load_rate(self) -> float:
        """A bus without capacitance moves the nodes around it."""
        groups = {group.buses[0]: group for group in self.bare_groups.values()}.values()
        shared = (sum(self.node(b).load.steepest for b in g.buses) / g.least_c for g in groups)
        return max([*map(load_rate, self.nodes), *(min(rate, FASTEST_LOAD) for rate in shared)])

    @cached_property
    def _lowest_reference(self) -> float:
        return min(dgu.vref for dgu in self.dgus)

    @cached_property
    def line_tau(self) -> float:
        return largest_tau(self.lines)

    @cached_property
    def island_of(self) -> dict[str, int]:
        """For each node that a DGU feeds, its place in `islands`. The others are dead."""
        neighbours = defaultdict(list)
        for a, b in (line.between for line in self.live_lines):
            neighbours[a].append(b)
            neighbours[b].append(a)
        found: dict[str, int] = {}
        count = 0
        for dgu in self.dgus:
            if dgu.id not in found:
                found[dgu.id], reached = count, [dgu.id]
                while reached:
                    fresh = {node for node in neighbours[reached.pop()] if node not in found}
                    found.update(dict.fromkeys(fresh, count))
                    reached += fresh
                count += 1
        return found

    @cached_property
    def islands(self) -> tuple["Network", ...]:
        """The connected parts that have a DGU, each with only its live lines."""
        of = self.island_of
        parts: dict[int, tuple[list[Dgu], list[Line], list[Bus]]] = {}
        for dgu in self.dgus:
            parts.setdefault(of[dgu.id], ([], [], []))[0].append(dgu)
        for line in self.live_lines:
            if line.between[0] in of:
                parts[of[line.between[0]]][1].append(line)
        for bus in self.buses:
            if bus.id in of:
                parts[of[bus.id]][2].append(bus)
        return tuple(Network(tuple(d), tuple(w), tuple(b)) for d, w, b in parts.values())

    @cached_property
    def places(self) -> tuple[Places, ...]:
        """For each of `islands`."""
        shape, of, index = self.shape, self.island_of, self.node_index
        lines = defaultdict(list)
        for at, (line, on) in enumerate(zip(self.lines, self.live, strict=True)):
            if on and line.between[0] in of:
                lines[of[line.between[0]]].append(shape.line_I.start + at)
        found = []
        for number, island in enumerate(self.islands):
            nodes = [index[node.id] for node in island.nodes]
            dgus = [self.dgu_index[dgu.id] for dgu in island.dgus]
            currents = [shape.I.start + j for j in dgus]
            found.append(Places(nodes, dgus, nodes + currents + lines[number]))
        return tuple(found)

    def dgu(self, name: str) -> Dgu:
        if name not in self.dgu_index:
            raise BadInputError(
                f'there is no DGU "{name}" (the DGUs are {list_ids(self.dgu_index)})'
            )
        return self.dgus[self.dgu_index[name]]

    def node(self, name: str) -> Node:
        at = self.node_index.get(name, len(self.buses))
        if self.buses and name not in self.node_index:
            raise BadInputError(
                f'there is no DGU "{name}" (the DGUs are {list_ids(self.dgu_index)}), '
                f"nor such a bus (the buses are {list_ids(bus.id for bus in self.buses)})"
            )
        return self.buses[at] if at < len(self.buses) else self.dgu(name)

    def label(self, node: str) -> str:
        return f"{'DGU' if node in self.dgu_index else 'bus'} {node}"

    def with_node(self, node: Node) -> "Network":
        """The network in which `node` takes the place of the one with its id."""
        if isinstance(node, Bus):
            at = self.node_index[node.id]
            after = replace(self, buses=(*self.buses[:at], node, *self.buses[at + 1 :]))
        else:
            at = self.dgu_index[node.id]
            after = replace(self, dgus=(*self.dgus[:at], node, *self.dgus[at + 1 :]))
        # What has not changed is handed on, or each row of a profile would walk the whole grid.
        same = ["shape", "node_index", "dgu_index", "bare_groups", "line_tau", "peers_of"]
        if isinstance(node, Bus) or node.plugged == self.dgus[at].plugged:
            same += ["live", "live_lines", "island_of", "places", "_wiring"]
        vars(after).update({name: vars(self)[name] for name in same if name in vars(self)})
        return after

    def with_knee(self, node: str, load: Load) -> Load:
        """Fill in a load's default `v_min`: from its DGU's reference, or at a bus the lowest."""
        if load.v_min or not load.nonlinear:
            return load
        vref = self.dgu(node).vref if node in self.dgu_index else self._lowest_reference
        return replace(load, v_min=KNEE * vref)

    def loaded(self, name: str, load: Load) -> Node:
        """A node with another load. Raises BadInputError if that cannot be simulated."""
        node = replace(self.node(name), load=self.with_knee(name, load))
        if node.c:
            enough = node.load.steepest <= FASTEST_LOAD * node.c
        else:
            enough = not (node.load.nonlinear and self.bare_groups[name].behind_inductors)
        if not enough:
            raise CapacitanceError(name, advisable(node.load, self.line_tau), bare=not node.c)
        return node
