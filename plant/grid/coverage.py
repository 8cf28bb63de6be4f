"""Is an island certified, and if not, why? This is the one answer; docs/theory.md has the proofs.

An island is covered if all its DGUs pass the same test, and that test covers its lines and loads:

    test         lines                                loads
    passivity    any                                  passive
    link test    up to the island's largest L/R, τ    within the DGUs' pooled certified power

A constant power has a negative slope dI/dV, which gets steeper as the voltage falls. So a test
covers such a load only above a certain voltage, which is called the load's *floor*.

Passivity also holds while commands saturate and currents are limited. To the link test, a DGU at a
current limit is a bus, and saturation is not covered.

tracking.py adds what changes from tick to tick: held commands, saturation, currents beyond a
boost's range, and voltages below a floor. margins.py says how much more load, or how much older a
command, would still be covered.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import inf
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from pnpgrid.bus.messages import LINK_TEST, PASSIVITY

from .bridge import AT_LOWER_LIMIT
from .capacitance import farads
from .certificate import AtLimit, Certificate
from .equilibrium import equilibrium
from .network import Network
from .parts import Bus
from .pooling import Pool, PooledLimit, capacitance_per_siemens, demands
from .reasons import (
    BEYOND_CERTIFIED_POWER,
    LINK_TEST_NEEDED,
    Reason,
    missing_certificates,
    no_common_test,
    second_layers,
    unsafe_at_limit,
)
from .state import Array
from .wording import list_ids

_RANGE_SLACK = 1e-3  # of a range of currents: a sampled limiter holds its limit about this well
_LEAST_VOLTAGE = 1e-9  # V; a voltage is a divisor, so it must not be zero

Certificates = Mapping[str, Certificate]  # by DGU id, for the agents that are alive
Modes = Mapping[str, int]  # as in bridge.py, by DGU id
Floors = dict[str, float]  # in volts, by node id


class Coverage(NamedTuple):
    """Which test covers an island, or why no test does."""

    test: str | None  # None if the island is uncertified
    reasons: tuple[Reason, ...] = ()  # why the island is uncertified
    floors: Mapping[str, float] = {}  # V, by node id: each constant power must stay above its floor
    proved: bool = False  # not for a boost, or passivity with a wrong Lt: both rest on searches


def because(reasons: Iterable[Reason]) -> str:
    """Return the reasons as one text."""
    return "; ".join(reason.text for reason in reasons)


def uncertified_sentence(dgus: Iterable[str], reason: str) -> str:
    """Return the warning that the island of these DGUs is uncertified."""
    return f"the island of DGU {list_ids(dgus)} is uncertified, as {reason}"


def as_judged(
    island: Network, certificates: Certificates, limited: Modes
) -> tuple[Network, Certificates]:
    """Return the island and its certificates as the tests see them, with these DGUs at a limit.

    A boost that takes a limited current from the grid draws a constant power, as a load would.
    """
    if not island.not_plain:
        return island, certificates
    judged: dict[str, Certificate] = {}
    for dgu in island.dgus:
        if dgu.id in certificates:
            own = certificates[dgu.id].at_reference(dgu.vref)
            judged[dgu.id] = AtLimit(own) if dgu.id in limited else own
        if dgu.hardware.boost and limited.get(dgu.id, 0) & AT_LOWER_LIMIT:
            low, _ = dgu.converter.current_limits(dgu.vref)
            if watts := -dgu.converter.power(dgu.vref, low):
                load = replace(dgu.load, p=dgu.load.p + watts)
                island = island.with_node(replace(dgu, load=island.with_knee(dgu.id, load)))
    return island, judged


def cover(
    island: Network,
    certificates: Certificates,
    V: Array | None = None,
    limited: Modes = MappingProxyType({}),
    *,
    saturated: bool = False,
) -> Coverage:
    """Return the test that covers an island, or the reasons why no test does.

    `V` has each node's voltage at the equilibrium. The default is the highest equilibrium.
    If both tests cover the island, the one with the lower floors is chosen, then the proved one.
    But passivity is chosen if a command is `saturated`.
    """
    layers = second_layers(island) + unsafe_at_limit(limited, certificates)
    unlimited = island
    island, certificates = as_judged(island, certificates, limited)
    if of_gains := reasons_in_gains(island, certificates):
        return Coverage(None, (*of_gains, *layers))
    if V is None and island is not unlimited:
        V = _highest_voltages(unlimited)
    V = load_voltages(island, V)
    choices = _covering_tests(island, certificates, V)
    if not choices:
        return Coverage(None, (*layers, _too_much_power(island, certificates, V)))
    if layers:
        return Coverage(None, tuple(layers))

    def rank(choice: Coverage) -> tuple[bool, float, bool]:
        shares = (floor / V[island.node_index[node]] for node, floor in choice.floors.items())
        uncovered = saturated and choice.test != PASSIVITY
        return uncovered, round(max(shares, default=0.0), 6), not choice.proved

    return min(choices, key=rank)


def reasons_in_gains(island: Network, certificates: Certificates) -> list[Reason]:
    """Return why the island's DGUs do not all pass one test, whatever the loads are."""
    conflict = no_common_test(island, certificates)
    return missing_certificates(island, certificates) + ([conflict] if conflict else [])


def load_voltages(island: Network, V: Array | None = None) -> Array:
    """Return the voltage at which each node's constant power is judged: that of the equilibrium.

    A plain DGU without droop or sensor bias is at its reference. If only such DGUs have a
    constant power, no equilibrium is computed, and the buses get the highest reference.
    """
    references = [dgu.vref for dgu in island.dgus]
    fixed = [False] * len(island.buses) + [dgu.holds_reference for dgu in island.dgus]
    nominal = np.array([max(references)] * len(island.buses) + references)
    if V is None:
        if all(known for known, load in zip(fixed, island.loads, strict=True) if load.draws_power):
            return nominal
        V = _highest_voltages(island)
    return np.where(fixed, nominal, np.maximum(V, _LEAST_VOLTAGE))


def _highest_voltages(island: Network) -> Array:
    point = equilibrium(island)
    return point.V if point else np.zeros(len(island.nodes))


def passive_limit(island: Network, V: Array) -> PooledLimit:
    """Return the factor on all constant power up to which every load is passive at `V`."""
    conductances = [load.conductance for load in island.loads]
    each = zip(conductances, demands(island, V).tolist(), island.nodes, strict=True)
    factors = {node.id: G / demand for G, demand, node in each if demand}
    node = min(factors, key=factors.__getitem__, default="")
    return PooledLimit(factors.get(node, inf), node, inductive=False)


def pool_of(
    island: Network, certificates: Certificates, V: Array, age: float | None = None
) -> Pool | None:
    """Return the island's pooled link test, or None if some DGU fails it with any load.

    `age` is that of all commands, in seconds. By default each DGU has its own limit.
    """
    tau = island.line_tau
    conductances = [certificates[dgu.id].conductance(tau, age) for dgu in island.dgus]
    as_buses = [j for j in island.not_plain if isinstance(certificates[island.dgus[j].id], AtLimit)]
    return None if -inf in conductances else Pool(island, conductances, V, as_buses)


def power_limit(island: Network, certificates: Certificates, V: Array) -> PooledLimit:
    """Return the factor on all constant power that the better of the tests covers at `V`.

    The island must have a constant power, and its DGUs must pass a common test.
    """
    limits = [pool.limit()] if (pool := pool_of(island, certificates, V)) else []
    if all_pass_passivity(island, certificates) or not limits:
        limits.append(passive_limit(island, V))
    return max(limits, key=lambda limit: limit.factor)


def all_pass_passivity(island: Network, certificates: Certificates) -> bool:
    """Tell whether every DGU's gains pass the passivity test."""
    return all(PASSIVITY in certificates[dgu.id].tests for dgu in island.dgus)


def certified_currents(island: Network, certificates: Certificates) -> tuple[Array, Array]:
    """Return the lowest and the highest current for which each DGU's certificate holds, in A."""
    low, high = np.full(len(island.dgus), -np.inf), np.full(len(island.dgus), np.inf)
    for j in island.not_plain:
        certificate = certificates.get(island.dgus[j].id)
        if currents := certificate and certificate.small_signal_range:
            slack = _RANGE_SLACK * (currents.high - currents.low)
            low[j], high[j] = currents.low - slack, currents.high + slack
    return low, high


def beyond_their_range(island: Network, certificates: Certificates, I: Array) -> list[str]:
    """Return the DGUs whose current in `I` is outside their `certified_currents`."""
    low, high = certified_currents(island, certificates)
    return [island.dgus[j].id for j in np.flatnonzero((low > I) | (high < I))]


def _floors(island: Network, V: Array, allowed: Mapping[str, float]) -> Floors | None:
    """Return each constant power's floor, if its load may have the negative conductance `allowed`.

    A node that `allowed` leaves out must be passive. Return None if a floor is not below `V`.
    """
    floors = {}
    for node, volts in zip(island.nodes, V.tolist(), strict=True):
        if floor := node.load.floor(allowed.get(node.id, 0.0)):
            if not floor < volts:
                return None
            floors[node.id] = floor
    return floors


def _covering_tests(island: Network, certificates: Certificates, V: Array) -> list[Coverage]:
    """Return each way in which a test covers the island's loads."""
    choices, tau = [], island.line_tau

    has_boost = any(dgu.hardware.boost for dgu in island.dgus)

    def add(test: str, floors: Floors | None, *, proved: bool = not has_boost) -> bool:
        """Note a test that covers the loads. Return True if no other can be better."""
        if floors is not None:
            choices.append(Coverage(test, floors=floors, proved=proved))
        return floors == {} and (proved or has_boost)

    if all_pass_passivity(island, certificates):
        exact = all(certificates[dgu.id].exact_inductor for dgu in island.dgus)
        if add(PASSIVITY, _floors(island, V, {}), proved=exact):
            return choices

    # Each DGU alone may cover its own load, with every bus passive.
    others = [dgu for dgu in island.dgus if not dgu.load.draws_power]
    if all(certificates[dgu.id].passes_link_test(tau, -dgu.load.conductance) for dgu in others):
        with_power = [dgu for dgu in island.dgus if dgu.load.draws_power]
        allowed = {dgu.id: certificates[dgu.id].conductance(tau) for dgu in with_power}
        if add(LINK_TEST, _floors(island, V, allowed)):
            return choices

    has_power = any(load.draws_power for load in island.loads)
    if has_power and len(island.nodes) > 1 and (pool := pool_of(island, certificates, V)):
        factor = pool.limit().factor
        each = zip(island.nodes, pool.demand.tolist(), strict=True)
        allowed = {node.id: factor * demand - node.load.conductance for node, demand in each}
        add(LINK_TEST, _floors(island, V, allowed) if factor > 1 else None)
    return choices


def _too_much_power(island: Network, certificates: Certificates, V: Array) -> Reason:
    """Return why no test covers the loads, although the DGUs' gains pass a common test."""
    tau = island.line_tau
    limit = power_limit(island, certificates, V)
    node = island.node(limit.node)
    with_power = sorted(
        (other for other in island.nodes if other.load.draws_power and other is not node),
        key=lambda other: -other.load.p,
    )
    ids = (node.id, *(other.id for other in with_power))
    failing = [dgu.id for dgu in island.dgus if not certificates[dgu.id].passes_link_test(tau, 0.0)]
    if failing and node.id not in failing:
        text = (
            f"the constant power at {node.id} is not passive, so all DGUs must pass the link "
            f"test, which DGU {list_ids(failing)} fails"
        )
        return Reason(LINK_TEST_NEEDED, ids, text)

    if all(isinstance(certificates[dgu.id], AtLimit) for dgu in island.dgus):
        text = "every DGU is at a limit, so none of them holds the voltage"
        return Reason(BEYOND_CERTIFIED_POWER, tuple(island.dgu_index), text)

    total = sum(load.p for load in island.loads if load.draws_power)
    covered = min(limit.factor, 1.0) * total
    digits = 6 if f"{covered:.4g}" == f"{total:g}" else 4  # so that the two powers look different
    where = f"at {list_ids(ids, 3)}, {total:g} W" + (" in all" if with_power else "")
    text = f"the constant power {where}, is beyond the {covered:.{digits}g} W that is certified"
    if limit.inductive or with_power:
        text += f"; {what_limits(island, limit, V)}"
    elif tau and len(island.dgus) == 1 and not island.buses:
        text += f" on lines with an L/R of up to {tau * 1e3:.3g} ms"
    return Reason(BEYOND_CERTIFIED_POWER, ids, text)


def what_limits(island: Network, limit: PooledLimit, V: Array) -> str:
    """Return a clause that names the load or the capacitance which limits the constant power."""
    node, tau = island.node(limit.node), island.line_tau
    if not limit.inductive:
        return f"the load at {island.label(node.id)} sets the limit"
    lines = f"lines with an L/R of up to {tau * 1e3:.3g} ms"
    if not isinstance(node, Bus):
        return f"DGU {node.id} sets the limit, as {lines} lend it nothing"
    text = f"the capacitance at bus {node.id} sets the limit, behind {lines}"
    needed = node.load.negative_slope(V[island.node_index[node.id]]) * capacitance_per_siemens(tau)
    return f"{text} (its load needs {farads(needed)})" if needed > node.c else text
