"""A published grid as a DC grid in SI units, independent of the format that it came in.

The message of an error completes "cannot import FILE: ...", so "it" in a message means the file.
"""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_DGUS, MAX_LINES, RANGES


class Branch(NamedTuple):
    """A line or a switch."""

    between: tuple[str, str]  # the ids of its two nodes
    r: float  # Ω; 0 for a switch
    closed: bool
    rating: float | None  # A; None if the file gives no limit


class Source(NamedTuple):
    """A source that holds the voltage of its node. It becomes a DGU."""

    vref: float  # V
    rating: float | None = None  # A; None if the file gives no limit
    droop: float = 0.0  # Ω


def node_id(bus_number: float) -> str:
    """Return the id for a bus number in a matrix, or raise BadInputError."""
    if not (bus_number > 0 and bus_number.is_integer()):
        raise BadInputError(f"{bus_number:g} is no bus number")
    return str(int(bus_number))


@dataclass
class NodeLoad:
    """The sum of the loads at one node. A negative current or power is generation."""

    conductance: float = 0.0  # S
    current: float = 0.0  # A
    power: float = 0.0  # W


@dataclass
class Case:
    """The grid of one file. Nodes are keyed by the file's bus numbers, as texts.

    The methods raise BadInputError for data that is inconsistent, or impossible in a DC grid.
    """

    origin: str  # what kind of file it was, such as "a MATPOWER case"
    nominal_voltages: dict[str, float] = field(default_factory=dict)  # V, of every node
    branches: list[Branch] = field(default_factory=list)
    sources: dict[str, Source] = field(default_factory=dict)
    loads: dict[str, NodeLoad] = field(default_factory=dict)
    # Both of these go into the scenario's comments.
    assumptions: list[str] = field(default_factory=list)  # sentences on how the file was read
    # What the file has and the scenario lacks, as a set that keeps its order.
    left_out: dict[str, None] = field(default_factory=dict)

    def assume(self, sentence: str) -> None:
        """Add an assumption, unless it has been added already."""
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)

    def leave_out(self, *things: str) -> None:
        """Note that the scenario lacks these things."""
        self.left_out.update(dict.fromkeys(things))

    def rating(self, amperes: float) -> float | None:
        """Return a limit of current as a rating. It is None for 0, which means no limit."""
        if amperes > RANGES["current"][1]:
            self.leave_out(f"ratings above {RANGES['current'][1]:,.0f} A")
            return None
        return amperes if amperes > 0 else None

    def voltage(self, node: str) -> float:
        """Return the nominal voltage of a node that has been added, in volts."""
        if node not in self.nominal_voltages:
            raise BadInputError(f"it names a bus {node}, which it does not list")
        return self.nominal_voltages[node]

    def add_node(self, node: str, kilovolts: float) -> None:
        """Add a node with this nominal voltage. Do so before anything is attached to the node."""
        if node in self.nominal_voltages:
            raise BadInputError(f"it lists bus {node} twice")
        if len(self.nominal_voltages) == MAX_DGUS:
            raise BadInputError(f"it has more than {MAX_DGUS:,} buses, which is the limit")
        if not 0 < kilovolts < inf:
            raise BadInputError(
                f"bus {node} has no base voltage, so its volts and ohms are unknown"
            )
        self.nominal_voltages[node] = kilovolts * 1e3

    def add_load(
        self,
        node: str,
        *,
        as_power: float = 0.0,
        as_current: float = 0.0,
        as_resistance: float = 0.0,
    ) -> None:
        """Add to a node's load: a constant power, a constant current and a resistance.

        Each part is given as the watts that it draws at the nominal voltage. A negative part is
        generation.
        """
        V = self.voltage(node)
        load = self.loads.setdefault(node, NodeLoad())
        load.power += as_power
        load.current += as_current / V
        load.conductance += as_resistance / V**2

    def add_source(self, node: str, source: Source) -> None:
        """Add a source. Several at one node become one, whose rating is the sum of theirs."""
        if not source.vref > 0:
            raise BadInputError(
                f"the source at bus {node} has a set-point of {source.vref:g} V; give it a voltage"
            )
        if other := self.sources.get(node):
            if other.droop or source.droop:
                raise BadInputError(f"bus {node} has two sources, and one of them has droop")
            if abs(other.vref / source.vref - 1) > 1e-9:
                raise BadInputError(f"two sources hold bus {node} at different voltages")
            rating = source.rating + other.rating if source.rating and other.rating else 0.0
            source = source._replace(rating=self.rating(rating))
        self.sources[node] = source

    def switch_off(self, nodes: set[str]) -> None:
        """Take away the loads and sources of buses that are out of service."""
        for node in (node for node in self.nominal_voltages if node in nodes):
            has_load = self.loads.pop(node, NodeLoad()) != NodeLoad()
            if self.sources.pop(node, None) or has_load:
                self.leave_out(f"the loads and sources at bus {node}, which is out of service")

    def is_one_level(self, start: str, end: str) -> bool:
        """Return whether two nodes have the same nominal voltage."""
        return abs(self.voltage(start) / self.voltage(end) - 1) <= 1e-6

    def add_branch(self, branch: Branch) -> None:
        """Add a branch. Its two nodes must have the same nominal voltage."""
        start, end = branch.between
        V_start, V_end = self.voltage(start), self.voltage(end)
        if not self.is_one_level(start, end):
            raise BadInputError(
                f"the branch from bus {start} at {V_start / 1e3:g} kV to bus {end} at "
                f"{V_end / 1e3:g} kV is a transformer, which a DC grid cannot have; "
                "import one voltage level at a time"
            )
        if not branch.r >= 0:
            raise BadInputError(
                f"the branch from bus {start} to bus {end} has a negative resistance"
            )
        if len(self.branches) == MAX_LINES:
            raise BadInputError(f"it has more than {MAX_LINES:,} branches, which is the limit")
        self.branches.append(branch)
