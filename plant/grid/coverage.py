"""Is an island certified, and if not, why? This is the one answer; docs/theory.md has the proofs.

An island is covered if all its DGUs pass one and the same test, for its lines and their loads:

    passivity    any lines; every load passive
    link test    lines up to the island's largest L/R; each DGU's own load within its
                 certified power;
                 every load at a bus passive

That much changes only with the network or the agents. tracking.py adds what changes from tick to
tick: held commands, saturation, and voltages below a constant power's floor.
"""

from collections.abc import Iterable, Mapping, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from pnpgrid.bus.messages import LINK_TEST, PASSIVITY

from .certificate import Certificate
from .equilibrium import equilibrium, pinned
from .network import Network
from .parts import Dgu
from .state import Array
from .wording import likewise, list_ids, without_numbers

SHARING = "sharing"  # the topic of that reason

Certificates = Mapping[str, Certificate]  # of the agents that are alive


class Reason(NamedTuple):
    """One way in which an island is outside the guarantee."""

    topic: str  # alike reasons share it
    nodes: tuple[str, ...]  # that cause it, the worst first
    text: str


class Coverage(NamedTuple):
    test: str | None  # that covers the island
    reasons: tuple[Reason, ...] = ()  # why none does
    floors: Mapping[str, float] = {}  # the voltage above which each constant power must stay
    proved: bool = False  # or it rests on evidence: passivity with an inductor off its nameplate


class CertifiedPower(NamedTuple):
    """In watts, at the DGU's reference."""

    constant_power: float  # that its gains bear alone, on this island's type of line
    margin: float | None  # how much more its load may draw; None if no power here would do


def because(reasons: Iterable[Reason]) -> str:
    return "; ".join(reason.text for reason in reasons)


def uncertified_sentence(dgus: Iterable[str], reason: str) -> str:
    return f"the island of DGU {list_ids(dgus)} is uncertified, as {reason}"


def held(dgus: Sequence[str]) -> Reason:
    text = f"DGU {list_ids(dgus)} has no command within its age limit"
    return Reason("held", tuple(dgus), text)


def saturated(dgus: Sequence[str]) -> Reason:
    return Reason("saturated", tuple(dgus), f"the command of DGU {list_ids(dgus)} saturates")


def below_floor(nodes: Sequence[str], floors: Mapping[str, float]) -> Reason:
    text = (
        f"the voltage at {nodes[0]} falls below {floors[nodes[0]]:.4g} V, "
        f"where the guarantee for its constant power ends{likewise(nodes[1:], 'at')}"
    )
    return Reason("floor", tuple(nodes), text)


def cover(island: Network, certificates: Certificates, V: Array | None = None) -> Coverage:
    """`V` has the voltages at which its nodes rest, by default the highest equilibrium."""
    island = _as_it_rests(island, V)
    reasons = _missing_certificates(island, certificates) + _second_layers(island)
    reasons += filter(None, [no_common_test(island, certificates)])
    bus_floors, of_buses = _bus_floors(island, V)
    options = {} if reasons else _options(island, certificates)
    if not (reasons or options):
        reasons.append(_overload(island, certificates))
    if reasons or of_buses:
        return Coverage(None, (*reasons, *of_buses))

    def is_proved(test: str) -> bool:
        return test == LINK_TEST or all(certificates[d.id].exact_inductor for d in island.dgus)

    def rank(test: str) -> tuple[float, bool]:
        shares = (floor / island.dgu(dgu).vref for dgu, floor in options[test].items())
        return max(shares, default=0.0), not is_proved(test)

    best = min(options, key=rank)
    return Coverage(best, (), options[best] | bus_floors, is_proved(best))


def _as_it_rests(island: Network, V: Array | None = None) -> Network:
    """A constant power is judged where its DGU rests, which droop or a bias takes off Vref."""
    if not any((dgu.droop or dgu.bias) and dgu.load.draws_power for dgu in island.dgus):
        return island
    if V is None:
        V = rest.V if (rest := equilibrium(island)) else np.zeros(len(island.nodes))
    return pinned(island, np.maximum(V[len(island.buses) :], 1e-9).tolist())


def _second_layers(island: Network) -> list[Reason]:
    """They close loops between DGUs, of which neither test knows."""
    own = tuple(dgu.id for dgu in island.dgus if dgu.layer)
    sharing = tuple(dgu.id for dgu in island.dgus if dgu.sharing and not dgu.layer)
    outside = "which is outside the line-independent guarantee"
    reasons = (
        Reason(SHARING, sharing, f"sharing is on at DGU {list_ids(sharing)}, {outside}"),
        Reason("layer", own, f"DGU {list_ids(own)} runs the user's own second layer, {outside}"),
    )
    return [reason for reason in reasons if reason.nodes]


def no_common_test(island: Network, certificates: Certificates) -> Reason | None:
    """What keeps the DGUs that have certificates from sharing one, whatever their loads."""
    own = {d.id: certificates[d.id] for d in island.dgus if d.id in certificates}
    weaker = [dgu for dgu, c in own.items() if c.tests and PASSIVITY not in c.tests]
    if not weaker:
        return None
    tau = island.line_tau
    failing = [dgu for dgu, c in own.items() if c.tests and not c.passes_link_test(tau, 0.0)]
    if not failing:
        return None
    if unfit := [dgu for dgu in failing if dgu in weaker]:
        text = (
            f"DGU {list_ids(unfit)} passes only the link test, which for its gains assumes a "
            f"resistive network, but the lines here have an L/R of up to {tau * 1e3:.3g} ms"
        )
        return Reason("lines", tuple(unfit), text)
    text = (
        f"mixed certificates give no common test: DGU {list_ids(weaker)} passes only the link "
        f"test, which DGU {list_ids(failing)} fails"
    )
    return Reason("mixed", (*weaker, *failing), text)


def _missing_certificates(island: Network, certificates: Certificates) -> list[Reason]:
    alike: dict[str, list[str]] = {}
    for dgu in island.dgus:
        if dgu.id in certificates and not certificates[dgu.id].tests:
            alike.setdefault(without_numbers(certificates[dgu.id].reason), []).append(dgu.id)
    reasons = []
    for topic, ids in alike.items():
        first = certificates[ids[0]].reason
        same = all(certificates[dgu].reason == first for dgu in ids)
        who, rest = (list_ids(ids), "") if same else (ids[0], likewise(ids[1:], "at"))
        reasons.append(Reason(topic, tuple(ids), f"DGU {who} has no certificate ({first}){rest}"))
    if absent := [dgu.id for dgu in island.dgus if dgu.id not in certificates]:
        reasons.append(Reason("no agent", tuple(absent), f"DGU {list_ids(absent)} has no agent"))
    return reasons


def _bus_floors(island: Network, V: Array | None) -> tuple[dict[str, float], list[Reason]]:
    """No DGU's certified power covers a bus, so the load there must be passive."""
    floors = {bus.id: floor for bus in island.buses if (floor := bus.load.floor(0.0))}
    highest = max(dgu.vref for dgu in island.dgus)
    if V is None and any(floor < highest for floor in floors.values()):
        V = rest.V if (rest := equilibrium(island)) else None
    active = [
        bus for at, bus in enumerate(island.buses)
        if bus.id in floors and (V is None or not V[at] > floors[bus.id])
    ]  # fmt: skip
    if not active:
        return floors, []
    ids = tuple(bus.id for bus in sorted(active, key=lambda bus: -bus.load.p))
    text = (
        f"the constant power at {list_ids(ids, 5)} is not below V²/R of the resistance beside it, "
        "so that load is not passive, and a DGU's certified power does not cover a bus"
    )
    return floors, [Reason("bus load", ids, text)]


def _is_passive(dgu: Dgu) -> bool:
    return dgu.load.floor(0.0) < dgu.vref


def _bears_its_load(dgu: Dgu, certificate: Certificate, tau: float) -> bool:
    if dgu.load.draws_power:
        return dgu.load.floor(certificate.conductance(tau)) < dgu.vref
    return certificate.passes_link_test(tau, -dgu.load.conductance)


def _options(island: Network, certificates: Certificates) -> dict[str, dict[str, float]]:
    """Each test that covers the DGUs with their own loads, and the floors that it leaves."""
    own, tau = [(dgu, certificates[dgu.id]) for dgu in island.dgus], island.line_tau
    powered = [(dgu, c) for dgu, c in own if dgu.load.draws_power]
    options = {}
    if all(PASSIVITY in c.tests and _is_passive(dgu) for dgu, c in own):
        floors = {dgu.id: floor for dgu, _ in powered if (floor := dgu.load.floor(0.0))}
        options[PASSIVITY] = floors
        if not floors and all(c.exact_inductor for _, c in own):
            return options  # the link test could add nothing
    if all(_bears_its_load(dgu, c, tau) for dgu, c in own):
        options[LINK_TEST] = {
            dgu.id: floor for dgu, c in powered if (floor := dgu.load.floor(c.conductance(tau)))
        }
    return options


def _overload(island: Network, certificates: Certificates) -> Reason:
    """Why the loads leave no option, although the gains have a common test."""
    tau = island.line_tau
    failing = [dgu for dgu in island.dgus if not _bears_its_load(dgu, certificates[dgu.id], tau)]
    if over := [dgu for dgu in failing if dgu.load.draws_power and not _is_passive(dgu)] or [
        dgu for dgu in failing if dgu.load.draws_power
    ]:
        margins = {d.id: d.load.margin(certificates[d.id].conductance(tau), d.vref) for d in over}
        ids = tuple(sorted(margins, key=margins.__getitem__))
        worst = island.dgu(ids[0])
        allowed, active = max(worst.load.p + margins[worst.id], 0), not _is_passive(worst)
        digits = 6 if f"{allowed:.4g}" == f"{worst.load.p:g}" else 4
        slow = _bears_its_load(worst, certificates[worst.id], 0.0)  # so the lines are to blame
        lines = f", on lines with an L/R of up to {tau * 1e3:.3g} ms" * slow
        text = (
            f"the constant power at {worst.id}, {worst.load.p:g} W, is "
            f"{'not passive and ' * active}"
            f"beyond the {allowed:.{digits}g} W that its DGU is certified for there{lines}"
            f"{likewise(ids[1:], 'at')}"
        )
        return Reason("power", ids, text)
    ids = tuple(dgu.id for dgu in island.dgus if not _is_passive(dgu))
    text = (
        f"the constant power at {list_ids(ids)} is not passive, so all DGUs must pass the link "
        f"test, which DGU {list_ids(dgu.id for dgu in failing)} fails"
    )
    return Reason("link test", ids, text)


def certified_powers(island: Network, certificates: Certificates) -> dict[str, CertifiedPower]:
    """For each DGU that has a certificate. The margin counts only power that can be used."""
    island, tau = _as_it_rests(island), island.line_tau
    own = [(d, c) for d in island.dgus if (c := certificates.get(d.id)) and c.tests]
    common = len(own) == len(island.dgus) and not no_common_test(island, certificates)
    common = common and not (_bus_floors(island, None)[1] or _second_layers(island))
    linked = all(c.conductance(tau) + dgu.load.conductance >= 0 for dgu, c in own)
    passive = all(PASSIVITY in c.tests for _, c in own)
    passive &= not linked or all(_is_passive(dgu) for dgu, _ in own)
    powers = {}
    for dgu, certificate in own:
        g = certificate.conductance(tau)
        usable = max(g if linked else -inf, 0.0 if passive else -inf)
        margin = dgu.load.margin(usable, dgu.vref) if common and usable > -inf else None
        powers[dgu.id] = CertifiedPower(max(g, 0.0) * dgu.vref**2, margin)
    return powers


def certified_age(island: Network, certificates: Certificates, V: Array | None = None) -> float:
    """The largest command age up to which one test covers the island with its loads, or 0."""
    island = _as_it_rests(island, V)
    absent = any(dgu.id not in certificates for dgu in island.dgus)
    if absent or _second_layers(island) or _bus_floors(island, V)[1]:
        return 0.0
    own, tau = [(dgu, certificates[dgu.id]) for dgu in island.dgus], island.line_tau
    all_passive = all(map(_is_passive, island.dgus))
    passive, linked = min(c.passive_age() for _, c in own) * all_passive, inf
    for dgu, certificate in own:
        g = 0.0 if all_passive else dgu.load.negative_slope(dgu.vref)
        if linked > passive and (linked == inf or not certificate.passes_link_test(tau, g, linked)):
            linked = certificate.link_age(tau, g)
    return max(passive, linked)
