"""How far an island is from the edge of its certificate: in constant power, and in command age.

More load lowers the voltages behind droop and lines, and a lower voltage makes a constant power
steeper. So each margin of power is found at the equilibrium that it leads to. A margin also ends
where a load would starve or a command would saturate. A DGU that the load takes to a current
limit covers nothing from there on.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from math import inf, sqrt
from types import MappingProxyType
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.optimize import brentq

from .coverage import (
    Certificates,
    Modes,
    all_pass_passivity,
    as_judged,
    beyond_their_range,
    cover,
    load_voltages,
    passive_limit,
    pool_of,
    power_limit,
    reasons_in_gains,
    what_limits,
)
from .equilibrium import Equilibrium, equilibrium, unreachable_commands
from .load import KNEE
from .network import Network
from .parts import Bus, Dgu
from .pooling import demands
from .reasons import second_layers, unsafe_at_limit
from .state import Array

_PRECISION = 1e-4  # relative, of a margin that has to be searched for
_AGE_PRECISION = 1e-2  # relative; each step of that search runs every DGU's link test
_LEAST_FACTOR = 1e-6  # a load margin below this counts as zero
_AGES = 1e-6, 10.0  # s: the range of that search

_Node = TypeVar("_Node", Dgu, Bus)


class LoadMargin(NamedTuple):
    """How much an island's constant power could grow."""

    factor: float  # on all constant power at once; below 1, the island is uncertified
    node: str  # the id of the node that limits it
    limit: str  # a clause that says what limits it


class CertifiedPower(NamedTuple):
    """The constant power that one DGU is certified for."""

    constant_power: float  # W with no other load, on lines with this island's largest L/R
    margin: float | None  # W more that its load may draw; None if no power would be certified


class Margins(NamedTuple):
    """The margins of a whole grid."""

    load: LoadMargin | None  # the least of its islands'; None without any constant power
    powers: dict[str, CertifiedPower]  # by DGU id


class _Obstacle(NamedTuple):
    """Why an island cannot carry its loads, whatever the certificate says."""

    node: str
    text: str


def margins_of(network: Network, certificates: Certificates, *, every_island: bool) -> Margins:
    """Return a grid's margins. Islands without constant power count only for `every_island`."""
    load_margins = []
    powers: dict[str, CertifiedPower] = {}
    for island in network.islands:
        margin = load_margin(island, certificates)
        if margin:
            load_margins.append(margin)
        if margin or every_island:
            powers |= certified_powers(island, certificates, margin)
    return Margins(min(load_margins, key=lambda margin: margin.factor, default=None), powers)


def load_margin(island: Network, certificates: Certificates) -> LoadMargin | None:
    """Return the factor by which all constant power could grow and stay certified.

    Return None without any constant power. The factor is 0 if no power at all would be certified.
    """
    powers = {node.id: node.load.p for node in island.nodes if node.load.draws_power}
    if not powers:
        return None
    _, at_references = as_judged(island, certificates, {})
    if reasons := reasons_in_gains(island, at_references) + second_layers(island):
        return LoadMargin(0.0, reasons[0].nodes[0], reasons[0].text)
    limits: dict[float, LoadMargin] = {}  # the limit at the voltages that each factor leads to

    def allowed_at(factor: float) -> float:
        if factor not in limits:
            loaded = _with_more_power(island, {k: (factor - 1) * p for k, p in powers.items()})
            point = _healthy_equilibrium(loaded, certificates)
            if isinstance(point, _Obstacle):
                limits[factor] = LoadMargin(0.0, point.node, point.text)
            else:
                judged, of_dgus = as_judged(island, certificates, point.limited)
                V = load_voltages(judged, point.V)
                limit = power_limit(judged, of_dgus, V)
                limits[factor] = LoadMargin(limit.factor, limit.node, what_limits(judged, limit, V))
        return limits[factor].factor

    factor = _fixed_point(allowed_at)
    at_the_edge = [tried for tried, limit in limits.items() if limit.factor <= tried]
    return limits[min(at_the_edge, default=max(limits))]._replace(factor=factor)


def _fixed_point(allowed_at: Callable[[float], float]) -> float:
    """Return the largest x with x ≤ allowed_at(x). That function must never rise with x."""
    other = max(allowed_at(1.0), _LEAST_FACTOR)
    if allowed_at(other) == other:  # the voltages do not depend on the load
        return other
    low, high = sorted((1.0, other))
    if allowed_at(low) < low:
        return 0.0
    if allowed_at(high) >= high:
        return high
    root: float = brentq(lambda x: allowed_at(x) - x, low, high, rtol=_PRECISION / 4)
    return max(low, root * (1 - _PRECISION))


def certified_powers(
    island: Network, certificates: Certificates, of_island: LoadMargin | None = None
) -> dict[str, CertifiedPower]:
    """Return the certified power and the margin of each DGU in the island that passes a test.

    The island stays certified if one DGU's load takes its margin. A margin is negative for a DGU
    that has too much constant power. `of_island` saves computing the island's `load_margin` again.
    """
    point = equilibrium(island) if island.not_plain else None
    V, tau = load_voltages(island, point.V if point else None), island.line_tau
    margins = _power_margins(island, certificates, V, point.limited if point else {}, of_island)
    _, certificates = as_judged(island, certificates, {})
    powers = {}
    for dgu, volts in zip(island.dgus, V[island.shape.V].tolist(), strict=True):
        if dgu.id in certificates and certificates[dgu.id].tests:
            g = max(certificates[dgu.id].conductance(tau), 0.0)
            powers[dgu.id] = CertifiedPower(g * volts**2, margins.get(dgu.id))
    return powers


def _power_margins(
    island: Network,
    certificates: Certificates,
    V: Array,
    limited: Modes,
    of_island: LoadMargin | None,
) -> dict[str, float]:
    """Return each DGU's margin in watts, or nothing if no power at a DGU would be certified."""
    judged = as_judged(island, certificates, limited)
    if reasons_in_gains(*judged) or second_layers(island):
        return {}
    spare = _spare_conductances(*judged, V)
    if spare is None:
        return {}
    each = zip(island.dgus, spare[island.shape.V].tolist(), V[island.shape.V].tolist(), strict=True)
    margins = {dgu.id: g * max(volts, dgu.load.v_min or 0.0) ** 2 for dgu, g, volts in each}
    if min(margins.values()) < 0:
        return margins

    def stays_certified(share: float) -> bool:
        loaded = _with_more_power(island, {dgu: share * watts for dgu, watts in margins.items()})
        then = _healthy_equilibrium(loaded, certificates)
        if isinstance(then, _Obstacle):
            return False
        return voltages_are_fixed or bool(cover(loaded, certificates, then.V, then.limited).test)

    voltages_are_fixed = all(dgu.holds_reference for dgu in island.dgus)
    share = _largest_share(stays_certified)
    # A DGU that lives on its neighbours' certified power has none of its own to spare.
    margins = {dgu: share * watts for dgu, watts in margins.items()}
    if any(dgu.load.draws_power and not margins[dgu.id] for dgu in island.dgus):
        found = of_island or load_margin(island, certificates)
        growth = max(found.factor - 1, 0.0) if found else 0.0
        margins = {dgu.id: max(margins[dgu.id], growth * dgu.load.p) for dgu in island.dgus}
    return margins


def _spare_conductances(island: Network, certificates: Certificates, V: Array) -> Array | None:
    """Return how much more negative conductance each node's load may have, at fixed voltages.

    If the island is uncertified, a DGU's value is what it has or lacks on its own.
    """
    passive: Array = np.array([load.conductance for load in island.loads]) - demands(island, V)
    with_link_test: Array = passive.copy()
    with_link_test[island.shape.V] += [
        certificates[dgu.id].conductance(island.line_tau) for dgu in island.dgus
    ]
    by_passivity = all_pass_passivity(island, certificates)
    pool = pool_of(island, certificates, V)
    pooled = pool.spare(with_link_test) if pool else None
    if by_passivity and (passive >= 0).all():
        # One DGU's load may take either margin, so each DGU gets the larger.
        return passive if pooled is None else np.maximum(passive, pooled)
    if pooled is not None:
        return pooled
    if (passive[island.shape.bus_V] < 0).any():
        return None
    unloaded = with_link_test + demands(island, V)
    if (unloaded[island.shape.V] >= 0).all():
        return with_link_test
    return passive if by_passivity else None


def _largest_share(holds: Callable[[float], bool]) -> float:
    """Return the largest share from 0 to 1 for which `holds` is true, or 0."""
    if holds(1.0):
        return 1.0
    low, high = 0.0, 1.0
    while high - low > _PRECISION:
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def _with_more_power(island: Network, watts: Mapping[str, float]) -> Network:
    """Return the island with this much more constant power at these nodes."""

    def loaded(node: _Node, reference: float) -> _Node:
        if not watts.get(node.id):
            return node
        load = node.load
        more = replace(load, p=load.p + watts[node.id], v_min=load.v_min or KNEE * reference)
        return replace(node, load=more)

    lowest = min(dgu.vref for dgu in island.dgus)
    return replace(
        island,
        dgus=tuple(loaded(dgu, dgu.vref) for dgu in island.dgus),
        buses=tuple(loaded(bus, lowest) for bus in island.buses),
    )


def _healthy_equilibrium(island: Network, certificates: Certificates) -> Equilibrium | _Obstacle:
    """Return the highest equilibrium, unless the island cannot feed its loads there."""
    point = equilibrium(island)
    if point is None:
        heaviest = max(island.nodes, key=lambda node: node.load.p)
        return _Obstacle(heaviest.id, f"the voltage at {island.label(heaviest.id)} would collapse")
    for node, volts in zip(island.nodes, point.V.tolist(), strict=True):
        if node.load.draws_power and node.load.is_starved(volts):
            text = f"the load at {island.label(node.id)} would fall below its v_min"
            return _Obstacle(node.id, text)
    for dgu in (*unreachable_commands(island, point), *point.clipped):
        return _Obstacle(dgu, f"the command of DGU {dgu} would saturate")
    for dgu in beyond_their_range(island, certificates, point.I):
        return _Obstacle(dgu, f"DGU {dgu} would leave the currents that it was designed for")
    for reason in unsafe_at_limit(point.limited, certificates):
        return _Obstacle(reason.nodes[0], reason.text)
    return point


def certified_age(
    island: Network,
    certificates: Certificates,
    V: Array | None = None,
    limited: Modes = MappingProxyType({}),
) -> float:
    """Return a command age up to which one test covers the island, in seconds, or 0.

    `V` and `limited` are as for `cover`. The age is the largest at which each DGU covers its own
    load. If the island needs the pooled test, it is the largest age at which that test passes.
    """
    if any(dgu.id not in certificates for dgu in island.dgus) or second_layers(island):
        return 0.0
    island, certificates = as_judged(island, certificates, limited)
    V = load_voltages(island, V)
    slopes = [load.negative_slope(volts) for load, volts in zip(island.loads, V, strict=True)]
    buses_are_passive = max(slopes[island.shape.bus_V], default=0.0) <= 0
    age = _age_without_pooling(island, certificates, V) if buses_are_passive else 0.0
    needs_help = any(
        g > 0 and not certificates[dgu.id].passes_link_test(island.line_tau, g)
        for dgu, g in zip(island.dgus, slopes[island.shape.V], strict=True)
    )
    if len(island.nodes) > 1 and (needs_help or not buses_are_passive):
        return max(age, _pooled_age(island, certificates, V))
    return age


def _age_without_pooling(island: Network, certificates: Certificates, V: Array) -> float:
    tau = island.line_tau
    loads_are_passive = passive_limit(island, V).factor > 1
    passive_age = 0.0
    if loads_are_passive:
        passive_age = min(certificates[dgu.id].passive_age() for dgu in island.dgus)
    # The link test's age is the least of the DGUs' ages. Searching for an age is slow, so it is
    # done only for a DGU that fails at the least age so far.
    link_age = inf
    for dgu, volts in zip(island.dgus, V[island.shape.V].tolist(), strict=True):
        if link_age <= passive_age:
            break
        certificate = certificates[dgu.id]
        g = 0.0 if loads_are_passive else dgu.load.negative_slope(volts)
        if link_age == inf or not certificate.passes_link_test(tau, g, link_age):
            link_age = certificate.link_age(tau, g)
    return max(passive_age, link_age)


def _pooled_age(island: Network, certificates: Certificates, V: Array) -> float:
    def passes(age: float) -> bool:
        pool = pool_of(island, certificates, V, age)
        return pool is not None and pool.limit().factor > 1

    low, high = _AGES
    # The least of the DGUs' own limits is tried first, so that rounding cannot hide that it passes.
    own_limit = min(certificates[dgu.id].max_age for dgu in island.dgus)
    if own_limit and passes(own_limit):
        low = own_limit
    elif not passes(low):
        return 0.0
    while high > low * (1 + _AGE_PRECISION):
        middle = sqrt(low * high)
        low, high = (middle, high) if passes(middle) else (low, middle)
    return low
