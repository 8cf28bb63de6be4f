"""The reasons why an island is uncertified, each with its sentence. coverage.py combines them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from pnpgrid.bus.messages import PASSIVITY

from .certificate import Certificate
from .network import Network
from .wording import likewise, list_ids, without_numbers

# The topics that `check` treats specially.
NO_AGENT = "no agent"
BEYOND_CERTIFIED_POWER = "power"
LINK_TEST_NEEDED = "link test"


class Reason(NamedTuple):
    """One way in which an island is outside the guarantee."""

    topic: str  # the same for all reasons of one kind
    nodes: tuple[str, ...]  # the ids of the nodes that cause it, the worst first
    text: str  # a clause for the user


def held(dgus: Sequence[str]) -> Reason:
    """Return the reason for DGUs that hold their last command, as no new one has arrived."""
    text = f"DGU {list_ids(dgus)} has no command within its age limit"
    return Reason("held", tuple(dgus), text)


def saturated(dgus: Sequence[str]) -> Reason:
    """Return the reason for DGUs whose command or bridge is at an end of its range."""
    return Reason("saturated", tuple(dgus), f"the command of DGU {list_ids(dgus)} saturates")


def beyond_range(dgus: Sequence[str]) -> Reason:
    """Return the reason for boosts whose current is outside what their certificate covers."""
    text = f"the current of DGU {list_ids(dgus)} is outside the range that it was designed for"
    return Reason("range", tuple(dgus), text)


def unsafe_at_limit(
    limited: Iterable[str], certificates: Mapping[str, Certificate]
) -> list[Reason]:
    """Return a reason if the law of a DGU that is at a current limit may be unstable there."""
    ids = [dgu for dgu in limited if dgu in certificates and certificates[dgu].fault_at_limit]
    if not ids:
        return []
    first, *others = ids
    text = f"DGU {first} is at a current limit, and {certificates[first].fault_at_limit}"
    return [Reason("windup", tuple(ids), text + likewise(others, "DGU"))]


def below_floor(nodes: Sequence[str], floors: Mapping[str, float]) -> Reason:
    """Return the reason for nodes whose voltages have fallen below their floors, in volts."""
    first, *others = nodes
    text = (
        f"the voltage at {first} falls below {floors[first]:.4g} V, "
        f"where the guarantee for its constant power ends{likewise(others, 'at')}"
    )
    return Reason("floor", tuple(nodes), text)


def second_layers(island: Network) -> list[Reason]:
    """Return a reason for the DGUs that share, and one for those that run the user's own layer.

    A second layer closes loops between DGUs, and neither test covers such loops.
    """
    with_own_layer = tuple(dgu.id for dgu in island.dgus if dgu.layer)
    sharing = tuple(dgu.id for dgu in island.dgus if dgu.sharing and not dgu.layer)
    outside = "which is outside the line-independent guarantee"
    reasons = []
    if sharing:
        text = f"sharing is on at DGU {list_ids(sharing)}, {outside}"
        reasons.append(Reason("sharing", sharing, text))
    if with_own_layer:
        text = f"DGU {list_ids(with_own_layer)} runs the user's own second layer, {outside}"
        reasons.append(Reason("layer", with_own_layer, text))
    return reasons


def no_common_test(island: Network, certificates: Mapping[str, Certificate]) -> Reason | None:
    """Return why the island's DGUs do not all pass the same test, or None if they do.

    Loads are ignored, and so are the DGUs that pass no test at all.
    """
    certified = [
        dgu.id for dgu in island.dgus if dgu.id in certificates and certificates[dgu.id].tests
    ]
    link_test_only = [dgu for dgu in certified if PASSIVITY not in certificates[dgu].tests]
    if not link_test_only:
        return None
    tau = island.line_tau
    failing = [dgu for dgu in certified if not certificates[dgu].passes_link_test(tau, 0.0)]
    if not failing:
        return None
    if failing_both := [dgu for dgu in failing if dgu in link_test_only]:
        text = (
            f"DGU {list_ids(failing_both)} passes only the link test, which for its gains assumes "
            f"a resistive network, but the lines here have an L/R of up to {tau * 1e3:.3g} ms"
        )
        return Reason("lines", tuple(failing_both), text)
    text = (
        f"mixed certificates give no common test: DGU {list_ids(link_test_only)} passes only the "
        f"link test, which DGU {list_ids(failing)} fails"
    )
    return Reason("mixed", (*link_test_only, *failing), text)


def missing_certificates(island: Network, certificates: Mapping[str, Certificate]) -> list[Reason]:
    """Return the reasons for the DGUs that pass no test, and for those that have no agent.

    DGUs whose explanations differ only in their numbers share one reason.
    """
    ids_by_topic: dict[str, list[str]] = {}
    for dgu in island.dgus:
        if dgu.id in certificates and not certificates[dgu.id].tests:
            topic = without_numbers(certificates[dgu.id].reason)
            ids_by_topic.setdefault(topic, []).append(dgu.id)
    reasons = []
    for topic, ids in ids_by_topic.items():
        first, *others = ids
        why = certificates[first].reason
        if all(certificates[dgu].reason == why for dgu in others):
            text = f"DGU {list_ids(ids)} has no certificate ({why})"
        else:
            text = f"DGU {first} has no certificate ({why}){likewise(others, 'at')}"
        reasons.append(Reason(topic, tuple(ids), text))
    if absent := [dgu.id for dgu in island.dgus if dgu.id not in certificates]:
        reasons.append(Reason(NO_AGENT, tuple(absent), f"DGU {list_ids(absent)} has no agent"))
    return reasons
