"""Is an island certified, and if not, why? This is the one answer; docs/theory.md has the proofs.

An island is covered if all its DGUs pass the same test, for the island's lines and their own loads:

    test         lines                                loads at DGUs                 loads at buses
    passivity    any                                  passive                       passive
    link test    up to the island's largest L/R, τ    within the certified power    passive

A constant power has a negative slope dI/dV, which gets steeper as the voltage falls. So a test
covers such a load only above a certain voltage, which is called the load's *floor*.

Coverage changes only with the network or the agents. tracking.py adds what changes from tick to
tick: held commands, saturation, and voltages below a floor.
"""

from collections.abc import Iterable, Mapping
from math import inf
from typing import NamedTuple

import numpy as np

from pnpgrid.bus.messages import LINK_TEST, PASSIVITY

from .certificate import Certificate
from .equilibrium import equilibrium, with_references
from .network import Network
from .parts import Dgu
from .reasons import (
    BEYOND_CERTIFIED_POWER,
    LINK_TEST_NEEDED,
    Reason,
    missing_certificates,
    no_common_test,
    second_layers,
)
from .state import Array
from .wording import likewise, list_ids

_LEAST_REFERENCE = 1e-9  # V; a reference is a divisor, so it must not be zero

Certificates = Mapping[str, Certificate]  # by DGU id, for the agents that are alive
Floors = dict[str, float]  # in volts, by node id


class Coverage(NamedTuple):
    """Which test covers an island, or why no test does."""

    test: str | None  # None if the island is uncertified
    reasons: tuple[Reason, ...] = ()  # why the island is uncertified
    floors: Mapping[str, float] = {}  # V, by node id: each constant power must stay above its floor
    proved: bool = False  # false for passivity with a wrong Lt, which has only numerical evidence


class CertifiedPower(NamedTuple):
    """The constant power that one DGU is certified for, at its reference voltage."""

    constant_power: float  # W with no other load, on lines with this island's largest L/R
    margin: float | None  # W more that its load may draw; None if no power would be certified


def because(reasons: Iterable[Reason]) -> str:
    """Return the reasons as one text."""
    return "; ".join(reason.text for reason in reasons)


def uncertified_sentence(dgus: Iterable[str], reason: str) -> str:
    """Return the warning that the island of these DGUs is uncertified."""
    return f"the island of DGU {list_ids(dgus)} is uncertified, as {reason}"


def cover(island: Network, certificates: Certificates, V: Array | None = None) -> Coverage:
    """Return the test that covers an island, or the reasons why no test does.

    `V` has each node's voltage at the equilibrium. The default is the highest equilibrium.
    If both tests cover the island, the one with the lower floors is chosen, then the proved one.
    """
    island = _at_equilibrium(island, V)
    reasons = missing_certificates(island, certificates) + second_layers(island)
    if conflict := no_common_test(island, certificates):
        reasons.append(conflict)
    floors_by_test = {} if reasons else _covering_tests(island, certificates)
    if not reasons and not floors_by_test:
        reasons.append(_uncovered_loads(island, certificates))
    if at_buses := _non_passive_buses(island, V):
        reasons.append(at_buses)
    if reasons:
        return Coverage(test=None, reasons=tuple(reasons))

    def is_proved(test: str) -> bool:
        return test == LINK_TEST or all(certificates[dgu.id].exact_inductor for dgu in island.dgus)

    def rank(test: str) -> tuple[float, bool]:
        shares = (floor / island.dgu(dgu).vref for dgu, floor in floors_by_test[test].items())
        return max(shares, default=0.0), not is_proved(test)

    best = min(floors_by_test, key=rank)
    floors = floors_by_test[best] | _bus_floors(island)
    return Coverage(test=best, floors=floors, proved=is_proved(best))


def certified_powers(island: Network, certificates: Certificates) -> dict[str, CertifiedPower]:
    """Return the certified power of each DGU in the island that passes a test.

    The margin counts only power with which the whole island would be certified.
    """
    island, tau = _at_equilibrium(island), island.line_tau
    dgus = [dgu for dgu in island.dgus if dgu.id in certificates and certificates[dgu.id].tests]
    can_be_covered = not (
        len(dgus) < len(island.dgus)
        or no_common_test(island, certificates)
        or _non_passive_buses(island, None)
        or second_layers(island)
    )
    largest_g = {dgu.id: certificates[dgu.id].conductance(tau) for dgu in dgus}
    link_test_applies = all(largest_g[dgu.id] + dgu.load.conductance >= 0 for dgu in dgus)
    passivity_applies = all(PASSIVITY in certificates[dgu.id].tests for dgu in dgus)
    if link_test_applies and not all(map(_has_passive_load, dgus)):
        passivity_applies = False
    powers = {}
    for dgu in dgus:
        g = largest_g[dgu.id]
        usable_g = max(g if link_test_applies else -inf, 0.0 if passivity_applies else -inf)
        margin = dgu.load.margin(usable_g, dgu.vref) if can_be_covered and usable_g > -inf else None
        powers[dgu.id] = CertifiedPower(max(g, 0.0) * dgu.vref**2, margin)
    return powers


def certified_age(island: Network, certificates: Certificates, V: Array | None = None) -> float:
    """Return the largest command age at which one test covers the island, in seconds, or 0.

    `V` is as for `cover`.
    """
    island = _at_equilibrium(island, V)
    lacks_agent = any(dgu.id not in certificates for dgu in island.dgus)
    if lacks_agent or second_layers(island) or _non_passive_buses(island, V):
        return 0.0
    tau = island.line_tau
    loads_are_passive = all(map(_has_passive_load, island.dgus))
    passive_age = 0.0
    if loads_are_passive:
        passive_age = min(certificates[dgu.id].passive_age() for dgu in island.dgus)
    # The link test's age is the least of the DGUs' ages. Searching for an age is slow, so it is
    # done only for a DGU that fails at the least age so far.
    link_age = inf
    for dgu in island.dgus:
        if link_age <= passive_age:
            break
        certificate = certificates[dgu.id]
        g = 0.0 if loads_are_passive else dgu.load.negative_slope(dgu.vref)
        if link_age == inf or not certificate.passes_link_test(tau, g, link_age):
            link_age = certificate.link_age(tau, g)
    return max(passive_age, link_age)


def _at_equilibrium(island: Network, V: Array | None = None) -> Network:
    """Return the island with its DGUs' equilibrium voltages as their references.

    A constant power is judged at its true voltage, which droop or a sensor bias moves off Vref.
    """
    if not any((dgu.droop or dgu.bias) and dgu.load.draws_power for dgu in island.dgus):
        return island
    if V is None:
        point = equilibrium(island)
        V = point.V if point else np.zeros(len(island.nodes))
    return with_references(island, np.maximum(V[len(island.buses) :], _LEAST_REFERENCE).tolist())


def _bus_floors(island: Network) -> Floors:
    """Return the voltage above which each bus's load is passive, unless it always is."""
    return {bus.id: floor for bus in island.buses if (floor := bus.load.floor(0.0))}


def _non_passive_buses(island: Network, V: Array | None) -> Reason | None:
    """Return a reason if a bus's load is not passive. No DGU's certified power covers a bus."""
    floors = _bus_floors(island)
    highest_reference = max(dgu.vref for dgu in island.dgus)
    if V is None and any(floor < highest_reference for floor in floors.values()):
        point = equilibrium(island)
        V = point.V if point else None
    buses = [
        bus
        for k, bus in enumerate(island.buses)
        if bus.id in floors and (V is None or not V[k] > floors[bus.id])
    ]
    if not buses:
        return None
    ids = tuple(bus.id for bus in sorted(buses, key=lambda bus: -bus.load.p))
    text = (
        f"the constant power at {list_ids(ids, 5)} is not below V²/R of the resistance beside it, "
        "so that load is not passive, and a DGU's certified power does not cover a bus"
    )
    return Reason("bus load", ids, text)


def _has_passive_load(dgu: Dgu) -> bool:
    return dgu.load.floor(0.0) < dgu.vref


def _link_test_covers_load(dgu: Dgu, certificate: Certificate, tau: float) -> bool:
    if dgu.load.draws_power:
        return dgu.load.floor(certificate.conductance(tau)) < dgu.vref
    return certificate.passes_link_test(tau, -dgu.load.conductance)


def _covering_tests(island: Network, certificates: Certificates) -> dict[str, Floors]:
    """Return each test that covers all DGUs with their own loads, and the DGUs' floors under it."""
    dgus, tau = island.dgus, island.line_tau
    with_power = [dgu for dgu in dgus if dgu.load.draws_power]
    tests = {}
    if all(PASSIVITY in certificates[dgu.id].tests and _has_passive_load(dgu) for dgu in dgus):
        tests[PASSIVITY] = {dgu.id: floor for dgu in with_power if (floor := dgu.load.floor(0.0))}
        if not tests[PASSIVITY] and all(certificates[dgu.id].exact_inductor for dgu in dgus):
            return tests  # proved, and without floors: the link test cannot be better
    if all(_link_test_covers_load(dgu, certificates[dgu.id], tau) for dgu in dgus):
        tests[LINK_TEST] = {
            dgu.id: floor
            for dgu in with_power
            if (floor := dgu.load.floor(certificates[dgu.id].conductance(tau)))
        }
    return tests


def _uncovered_loads(island: Network, certificates: Certificates) -> Reason:
    """Return why no test covers the DGUs' loads, although their gains pass a common test."""
    tau = island.line_tau
    failing = [
        dgu for dgu in island.dgus if not _link_test_covers_load(dgu, certificates[dgu.id], tau)
    ]
    if with_power := [dgu for dgu in failing if dgu.load.draws_power]:
        not_passive = [dgu for dgu in with_power if not _has_passive_load(dgu)]
        return _beyond_certified_power(not_passive or with_power, certificates, tau)
    ids = tuple(dgu.id for dgu in island.dgus if not _has_passive_load(dgu))
    text = (
        f"the constant power at {list_ids(ids)} is not passive, so all DGUs must pass the link "
        f"test, which DGU {list_ids(dgu.id for dgu in failing)} fails"
    )
    return Reason(LINK_TEST_NEEDED, ids, text)


def _beyond_certified_power(dgus: list[Dgu], certificates: Certificates, tau: float) -> Reason:
    """Return the reason for DGUs with too much constant power. Its text describes the worst."""

    def margin(dgu: Dgu) -> float:
        return dgu.load.margin(certificates[dgu.id].conductance(tau), dgu.vref)

    worst, *others = sorted(dgus, key=margin)
    other_ids = [dgu.id for dgu in others]
    allowed = max(worst.load.p + margin(worst), 0)
    digits = 6 if f"{allowed:.4g}" == f"{worst.load.p:g}" else 4  # so the two powers look different
    not_passive = "" if _has_passive_load(worst) else "not passive and "
    covered_on_resistive_lines = _link_test_covers_load(worst, certificates[worst.id], 0.0)
    lines = (
        f", on lines with an L/R of up to {tau * 1e3:.3g} ms" if covered_on_resistive_lines else ""
    )
    text = (
        f"the constant power at {worst.id}, {worst.load.p:g} W, is {not_passive}"
        f"beyond the {allowed:.{digits}g} W that its DGU is certified for there{lines}"
        f"{likewise(other_ids, 'at')}"
    )
    return Reason(BEYOND_CERTIFIED_POWER, (worst.id, *other_ids), text)
