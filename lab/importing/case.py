"""A published grid, read as a DC one and in SI units, whichever format it came in."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from pnpgrid.bus.errors import BadInputError


class Branch(NamedTuple):
    between: tuple[str, str]
    r: float
    closed: bool
    rating: float | None


class Source(NamedTuple):
    vref: float
    rating: float | None = None


@dataclass
class Case:
    origin: str  # what kind of file it was
    nominal: dict[str, float] = field(default_factory=dict)  # each node's voltage
    branches: list[Branch] = field(default_factory=list)
    sources: dict[str, Source] = field(default_factory=dict)
    loads: dict[str, dict[str, float]] = field(default_factory=dict)  # g, i and p, by node
    chosen: list[str] = field(default_factory=list)  # sentences for the scenario's comments
    left_out: list[str] = field(default_factory=list)

    def voltage(self, node: str) -> float:
        if node not in self.nominal:
            raise BadInputError(f"it names a bus {node}, which it does not list")
        return self.nominal[node]

    def add_node(self, node: str, kilovolts: float) -> None:
        if node in self.nominal:
            raise BadInputError(f"it lists bus {node} twice")
        if not kilovolts > 0:
            raise BadInputError(
                f"bus {node} has no base voltage, so its volts and ohms are unknown"
            )
        self.nominal[node] = kilovolts * 1e3

    def add_load(self, node: str, p: float = 0.0, at_i: float = 0.0, at_z: float = 0.0) -> None:
        """In watts at the nominal voltage: as constant power, constant current and resistance."""
        V, load = self.voltage(node), self.loads.setdefault(node, defaultdict(float))
        for key, value in (("p", p), ("i", at_i / V), ("g", at_z / V**2)):
            load[key] += value

    def add_source(self, node: str, per_unit: float, rating: float | None = None) -> None:
        """Several at one node become one."""
        vref = per_unit * self.voltage(node)
        if (other := self.sources.get(node)) and abs(other.vref / vref - 1) > 1e-9:
            raise BadInputError(f"two sources hold bus {node} at different voltages")
        if other:
            rating = rating + other.rating if rating and other.rating else None
        self.sources[node] = Source(vref, rating)

    def add_branch(self, branch: Branch) -> None:
        (a, b), (Va, Vb) = branch.between, map(self.voltage, branch.between)
        if abs(Va / Vb - 1) > 1e-6:
            raise BadInputError(
                f"the branch from bus {a} at {Va / 1e3:g} kV to bus {b} at {Vb / 1e3:g} kV is a "
                "transformer, which a DC grid cannot have; import one voltage level at a time"
            )
        if not branch.r >= 0:
            raise BadInputError(f"the branch from bus {a} to bus {b} has a negative resistance")
        self.branches.append(branch)
