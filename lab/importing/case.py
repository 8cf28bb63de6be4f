"""A published grid as a DC grid in SI units, independent of the format that it came in.

The message of an error completes "cannot import FILE: ...", so "it" in a message means the file.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from pnpgrid.bus.errors import BadInputError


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
    left_out: list[str] = field(default_factory=list)  # what the file has and the scenario lacks

    def voltage(self, node: str) -> float:
        """Return the nominal voltage of a node that has been added, in volts."""
        if node not in self.nominal_voltages:
            raise BadInputError(f"it names a bus {node}, which it does not list")
        return self.nominal_voltages[node]

    def add_node(self, node: str, kilovolts: float) -> None:
        """Add a node with this nominal voltage. Do so before anything is attached to the node."""
        if node in self.nominal_voltages:
            raise BadInputError(f"it lists bus {node} twice")
        if not kilovolts > 0:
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

    def add_source(self, node: str, per_unit: float, rating: float | None = None) -> None:
        """Add a source that holds `per_unit` times the nominal voltage. `rating` is in amperes.

        Several sources at one node become one source, whose rating is the sum of theirs.
        """
        vref = per_unit * self.voltage(node)
        if other := self.sources.get(node):
            if abs(other.vref / vref - 1) > 1e-9:
                raise BadInputError(f"two sources hold bus {node} at different voltages")
            rating = rating + other.rating if rating and other.rating else None
        self.sources[node] = Source(vref, rating)

    def add_branch(self, branch: Branch) -> None:
        """Add a branch. Its two nodes must have the same nominal voltage."""
        start, end = branch.between
        V_start, V_end = self.voltage(start), self.voltage(end)
        if abs(V_start / V_end - 1) > 1e-6:
            raise BadInputError(
                f"the branch from bus {start} at {V_start / 1e3:g} kV to bus {end} at "
                f"{V_end / 1e3:g} kV is a transformer, which a DC grid cannot have; "
                "import one voltage level at a time"
            )
        if not branch.r >= 0:
            raise BadInputError(
                f"the branch from bus {start} to bus {end} has a negative resistance"
            )
        self.branches.append(branch)
