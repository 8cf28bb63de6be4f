"""The findings about a grid at one moment: now in `status`, and at the end of a run in its report.

`check` asks the same functions about the equilibria that it foresees.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pnpgrid.bus.messages import Join

from .equilibrium import Equilibrium, is_collapsed, why_collapsed
from .findings import CERTIFIED, STABLE, UNKNOWN, UNSTABLE, Finding, finding, worst_stability
from .limit_findings import of_batteries, of_limits, of_small_signal
from .margins import LoadMargin
from .network import Network
from .parts import Dgu
from .state import Array
from .wording import likewise, list_ids

EXCURSION = 0.2  # of the reference: a voltage that is further from it makes an excursion
HEAVY_LATENESS = 0.05  # a larger share of late commands is a finding


@dataclass(frozen=True, kw_only=True)
class Condition:
    """A grid and its agents at one moment."""

    network: Network  # with the present charge of its batteries
    period: float  # s
    state: Array  # V and A
    joins: Mapping[str, Join]  # of the agents that are alive, by DGU id
    held: Mapping[str, float]  # V: the commands that stay as they are, saturated ones included
    saturated: Collection[str] = ()  # the DGUs whose command or bridge is at an end of its range
    limited: Mapping[str, int] = field(
        default_factory=dict
    )  # the mode of each DGU at a current limit
    starved: Collection[str] = ()  # the DGUs whose agent's commands do not come through
    certified: Collection[str] = ()  # the DGUs whose island is certified

    def with_certified(self, dgus: Collection[str]) -> "Condition":
        """Return the same moment, with these DGUs certified."""
        return replace(self, certified=dgus)

    def is_off(self, island: Network) -> bool:
        """Tell whether all DGUs of an island are switched off, so that nothing feeds it."""
        return self.switched_off.issuperset(island.dgu_index)

    @cached_property
    def switched_off(self) -> set[str]:
        """The DGUs that hold a command of 0 V which no controller has asked for."""
        return {dgu for dgu, u in self.held.items() if not u and dgu not in self.saturated}


class ModelResult(NamedTuple):
    """What an island's own linear model says of its equilibrium."""

    stability: str  # STABLE, UNSTABLE or UNKNOWN
    growth_rate: float | None = None  # 1/s, of the least damped mode; positive if unstable
    why_unknown: str = ""
    point: Equilibrium | None = None  # the equilibrium, if it is known
    sharing_fails: bool = False  # `why_unknown` says that sharing cannot work


class Model(Protocol):
    """Analyses an island. It needs the agents' law, so the plant is handed one from outside."""

    def __call__(self, condition: Condition, island: Network, V: Array) -> ModelResult:
        """Judge the equilibrium that the island reaches from the node voltages `V`."""


class Stability(NamedTuple):
    """The stability of a whole grid."""

    worst: str  # of its islands
    by_model: list[tuple[Network, ModelResult]]  # each island that is not certified

    def findings(self, held: Collection[str]) -> Iterator[Finding]:
        """Yield what the model says. Islands with the same kind of result share one finding.

        An island is not praised as stable if it has a DGU whose command is `held`.
        """
        for stability in (UNSTABLE, UNKNOWN, STABLE):
            alike = [item for item in self.by_model if item[1].stability == stability]
            if stability == STABLE:
                alike = [item for item in alike if item[0].dgu_index.keys().isdisjoint(held)]
            if alike:
                alike.sort(key=lambda item: -(item[1].growth_rate or 0.0))
                (island, result), *others = alike
                more = [dgu for other, _ in others for dgu in other.dgu_index]
                yield of_model(island, result, more)


def stability_of(condition: Condition, model: Model) -> Stability:
    """Return the grid's stability: by its certificate where it has one, and else by its model."""
    network, by_model = condition.network, []
    for island, places in zip(network.islands, network.places, strict=True):
        if island.dgus[0].id not in condition.certified:
            by_model.append((island, model(condition, island, condition.state[places.nodes])))
    stabilities = [CERTIFIED, *(result.stability for _, result in by_model)]
    return Stability(worst_stability(stabilities), by_model)


def of_model(island: Network, result: ModelResult, more: Collection[str] = ()) -> Finding:
    """Return the finding for an island's model. The DGUs `more` are in islands that are alike."""
    ids, others = list(island.dgu_index), likewise(more, "DGU")
    name = f"the island of DGU {list_ids(ids)}"
    if result.stability == UNKNOWN:
        text = f"the stability of {name} is unknown, as {result.why_unknown}{others}"
        return finding("unknown", [*ids, *more], text)
    if result.stability == STABLE:
        text = f"{name} is not certified, but its own model finds it stable{others}"
        return finding("stable", [*ids, *more], text)
    if result.growth_rate is None:
        growth = "overflows within one period"
    else:
        growth = f"grows at {result.growth_rate:.3g}/s"
    text = f"{name} is UNSTABLE: a disturbance of its equilibrium {growth}{others}"
    return finding("unstable", [*ids, *more], text)


def unserved_nodes(network: Network, switched_off: Collection[str]) -> list[str]:
    """Return the nodes with a load that consumes, and that no working DGU is connected to."""
    if not switched_off and len(network.island_of) == len(network.nodes):
        return []
    supplied = {network.island_of[dgu] for dgu in network.dgu_index if dgu not in switched_off}
    return [
        node.id
        for node in network.nodes
        if node.load.consumes and network.island_of.get(node.id) not in supplied
    ]


def of_unserved(network: Network, nodes: list[str]) -> Iterator[Finding]:
    """Yield a finding if these nodes, from `unserved_nodes`, are any."""
    if nodes:
        first, *others = nodes
        why = (
            "every DGU that could feed it is off"
            if first in network.island_of
            else "no DGU is connected to it"
        )
        text = f"the load at {network.label(first)} has NO supply: {why}{likewise(others, 'at')}"
        yield finding("unserved", nodes, text)


def of_collapse(network: Network, voltages: Mapping[str, float]) -> Iterator[Finding]:
    """Yield a finding if any node has collapsed. `voltages` has each such node's voltage."""
    if voltages:
        lowest, *others = sorted(voltages, key=voltages.__getitem__)
        V = voltages[lowest]
        text = (
            f"the voltage has COLLAPSED: {network.label(lowest)} is at {V:z.2f} V, "
            f"{why_collapsed(network, lowest, V)}{likewise(others)}"
        )
        yield finding("collapsed", [lowest, *others], text)


def far_voltages(island: Network, V: Array) -> dict[str, float]:
    """Return the nodes that are more than EXCURSION from their references, but have not collapsed.

    Each comes with the share by which it is above its reference. A bus has its island's references.
    """
    vrefs, buses = [dgu.vref for dgu in island.dgus], len(island.buses)
    lowest, highest = ([pick(vrefs)] * buses + vrefs for pick in (min, max))
    shares = V / np.clip(V, lowest, highest) - 1
    far = (np.abs(shares) > EXCURSION) & ~is_collapsed(island, V)
    return {island.nodes[k].id: float(shares[k]) for k in np.flatnonzero(far)}


def of_far_voltages(network: Network, shares: Mapping[str, float]) -> Iterator[Finding]:
    """Yield a finding if these nodes, from `far_voltages` in steady state, are any."""
    if shares:
        worst, *others = sorted(shares, key=lambda node: -abs(shares[node]))
        side = "above" if shares[worst] > 0 else "below"
        text = (
            f"the voltage of {network.label(worst)} STAYS {abs(shares[worst]) * 100:.0f} % {side} "
            f"its reference{likewise(others)}"
        )
        yield finding("excursion", [worst, *others], text)


class Overload(NamedTuple):
    """A DGU or a line that carries more than its rating."""

    name: str  # such as "DGU 1" or "line a–b"
    nodes: tuple[str, ...]
    current: float  # A, without its sign
    rating: float  # A


def overloads(network: Network, state: Array) -> list[Overload]:
    """Return the DGUs and lines that are beyond their ratings in this state, the worst first."""
    currents = np.abs(state[network.shape.I.start :]).tolist()
    found = [
        Overload(f"DGU {dgu.id}", (dgu.id,), I, dgu.rating)
        for dgu, I in zip(network.dgus, currents, strict=False)
        if dgu.rating and dgu.rating < I
    ]
    found += [
        Overload(f"line {'–'.join(line.between)}", line.between, I, line.rating)
        for line, I in zip(network.lines, currents[len(network.dgus) :], strict=True)
        if line.rating and line.rating < I
    ]
    return sorted(found, key=lambda overload: -overload.current / overload.rating)


def of_overloads(found: list[Overload]) -> Iterator[Finding]:
    """Yield a finding that describes the first of these overloads, and names the others."""
    if found:
        worst, *others = found
        text = (
            f"{worst.name} carries {worst.current:.4g} A, beyond its rating of {worst.rating:g} A"
            f"{likewise(other.name for other in others)}"
        )
        yield finding("overloaded", (node for each in found for node in each.nodes), text)


def of_converters(condition: Condition) -> Iterator[Finding]:
    """Yield findings for the DGUs that saturate or are at a limit, and on their sources."""
    network = condition.network
    if ids := [dgu for dgu in network.dgu_index if dgu in condition.saturated]:
        first, *others = ids
        V = condition.state[network.node_index[first]]
        cause = "its bridge is at an end of its range"
        if first in condition.held:
            cause = f"its command saturates at {condition.held[first]:g} V"
        text = (
            f"DGU {first} does NOT regulate: {cause}, and its voltage is {V:z.4g} V for a "
            f"reference of {network.dgu(first).vref:g} V{likewise(others, 'DGU')}"
        )
        yield finding("saturated", ids, text)
    yield from of_limits(network, condition.state, condition.limited, {*condition.held, *ids})
    yield from of_batteries(network, condition.state)
    yield from of_small_signal(network, condition.certified)


def of_agents(condition: Condition, tripped: Collection[str] = ()) -> Iterator[Finding]:
    """Yield findings for the DGUs that nothing controls. Those that have `tripped` are left out."""
    ids = condition.network.dgu_index
    if starved := [dgu for dgu in ids if dgu in condition.starved]:
        text = (
            f"nothing regulates DGU {list_ids(starved)}, as no command comes through within its "
            "max_age"
        )
        yield finding("starved", starved, text)
    if absent := [dgu for dgu in ids if dgu not in condition.joins and dgu not in tripped]:
        text = f"DGU {list_ids(absent)} has no agent, so its voltage is not regulated"
        yield finding("no agent", absent, text)


def is_starved(dgu: Dgu, age: float, max_age: float, period: float, duration: float) -> bool:
    """Tell whether a DGU with an agent counts as unregulated. The four numbers are in seconds.

    It does if its link lets no command through. Otherwise a few lost commands do not count. The
    `age` of its command must then be above `max_age`, and also above ten times `max_age` or half
    the run's `duration`, whichever is less.
    """
    if dgu.link and dgu.link.blocks(max_age, period):
        return True
    return age > max(max_age, min(10 * max_age, duration / 2))


def of_lateness(late_fraction: float, dgus: Collection[str] = ()) -> Iterator[Finding]:
    """Yield a finding if a large share of all commands came late or not at all."""
    if late_fraction > HEAVY_LATENESS:
        text = f"of all commands, {late_fraction * 100:.0f} % came late or not at all"
        yield finding("late", dgus, text)


def of_load_margin(margin: LoadMargin | None) -> Iterator[Finding]:
    """Yield a note on a margin above 1. A smaller one is a reason why an island is uncertified."""
    if margin and margin.factor > 1:
        steps = 100 if margin.factor >= 1.1 else 10_000
        factor = np.floor(margin.factor * steps) / steps  # rounded down, so that it can be spent
        text = f"all constant power could grow by a factor of {factor:.5g} and stay certified; "
        yield finding("load margin", [margin.node], text + margin.limit)
