"""The verdict on the running grid, for `status`. It may be slow, so it never runs on the tick."""

from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .backend import Meter
from .grid import condition as of_grid
from .grid.condition import Condition, Model, ModelResult, stability_of, unserved_nodes
from .grid.coverage import Certificates, uncertified_sentence
from .grid.equilibrium import equilibrium, is_collapsed
from .grid.findings import UNKNOWN, Finding, finding, is_healthy, worst_first
from .grid.margins import Margins, margins_of
from .grid.network import Network
from .grid.outside_findings import while_silent
from .grid.reasons import NO_AGENT, Reason
from .grid.state import Array
from .grid.wording import likewise, list_ids

TRANSIENT = 0.01  # of the reference: a voltage that is further from its equilibrium still moves
_MOST_CACHED = 64  # results of the model

Reasons = dict[str, list[Reason]]  # why each DGU's island is uncertified


class Snapshot(NamedTuple):
    """All that the verdict needs from the running plant. Nothing in it changes afterwards."""

    condition: Condition  # without `certified`, which the tracker knows
    certificates: Certificates
    version: int  # of the roster; it changes with `certificates`
    tripped: list[str]  # the DGUs that the protection has switched off
    late_fraction: float
    meters: Mapping[int, Meter]
    is_silent: bool = False  # an outside plant has stopped sending


class Assessment(NamedTuple):
    """The verdict at one moment."""

    findings: list[Finding]
    stability: str
    healthy: bool
    unserved: list[str]
    margins: Margins


def _not_finished(condition: Condition, island: Network, V: Array) -> ModelResult:
    return ModelResult(UNKNOWN, why_unknown="its analysis has not finished yet")


class Assessor:
    """Judges snapshots. It keeps its slow results, since most snapshots are of the same grid."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._results: dict[Hashable, ModelResult] = {}
        self._margins: tuple[Network, int, Margins] | None = None  # with its network and version

    def assess(self, snapshot: Snapshot, reasons: Reasons) -> Assessment:
        """Return the whole verdict. For a large grid that has changed, this takes seconds."""

        def model(condition: Condition, island: Network, V: Array) -> ModelResult:
            held = tuple(condition.held.get(dgu) for dgu in island.dgu_index)
            point = equilibrium(island, condition.held, V)  # tells several equilibria apart
            reached = tuple(point.V.round(2).tolist()) if point else None
            whole = condition.network if condition.network.peers else None
            key = island, whole, snapshot.version, held, reached
            if key not in self._results:
                if len(self._results) > _MOST_CACHED + len(condition.network.islands):
                    self._results.clear()
                self._results[key] = self._model(condition, island, V)
            return self._results[key]

        network = snapshot.condition.network  # with a battery, it differs every time
        if not self._margins or self._margins[:2] != (network, snapshot.version):
            margins = margins_of(network, snapshot.certificates, every_island=True)
            self._margins = network, snapshot.version, margins
        return _assessment(snapshot, reasons, model, self._margins[2])


def quick_assessment(snapshot: Snapshot, reasons: Reasons) -> Assessment:
    """Return the verdict without its slow parts. An uncertified island is then `unknown`."""
    return _assessment(snapshot, reasons, _not_finished, Margins(None, {}))


def _assessment(snapshot: Snapshot, reasons: Reasons, model: Model, margins: Margins) -> Assessment:
    certified = {dgu for dgu, own in reasons.items() if not own}
    condition = snapshot.condition.with_certified(certified)
    network = condition.network
    stability = stability_of(condition, model)
    unserved = unserved_nodes(network, condition.switched_off)
    found = [
        *of_grid.of_unserved(network, unserved),
        *_of_voltages(condition, stability.by_model),
        *stability.findings(condition.held),
        *of_grid.of_overloads(of_grid.overloads(network, condition.state)),
        *of_grid.of_converters(condition),
        *of_grid.of_agents(condition, snapshot.tripped),
        *of_grid.of_lateness(snapshot.late_fraction),
        *_of_certificates(condition, reasons),
        *of_grid.of_load_margin(margins.load),
    ]
    if snapshot.tripped:
        text = f"the protection has tripped DGU {list_ids(snapshot.tripped)}"
        found.append(finding("tripped", snapshot.tripped, text))
    if snapshot.is_silent:
        found = while_silent(found)
    return Assessment(
        findings=worst_first(found),
        stability=UNKNOWN if snapshot.is_silent else stability.worst,
        healthy=is_healthy(found, stability.worst),
        unserved=unserved,
        margins=margins,
    )


def _of_voltages(
    condition: Condition, by_model: list[tuple[Network, ModelResult]]
) -> Iterator[Finding]:
    """Yield the nodes that are too low and will stay so, and those that are still on their way."""
    network = condition.network
    points = {island.dgus[0].id: result.point for island, result in by_model}
    collapsed: dict[str, float] = {}
    far: dict[str, float] = {}
    moving = []
    for island, places in zip(network.islands, network.places, strict=True):
        if condition.is_off(island):
            continue
        V, known_point = condition.state[places.nodes], points.get(island.dgus[0].id)
        point = known_point or equilibrium(island, condition.held, V)
        too_low = is_collapsed(island, V)
        if point:
            too_low &= is_collapsed(island, point.V)
        collapsed |= {island.nodes[k].id: float(V[k]) for k in np.flatnonzero(too_low)}
        if point and (known_point or island.dgus[0].id in condition.certified):
            away = np.abs(V - point.V) > TRANSIENT * min(dgu.vref for dgu in island.dgus)
            moving += [island.nodes[k].id for k in np.flatnonzero(away)]
            if not away.any():
                far |= of_grid.far_voltages(island, V)
    yield from of_grid.of_collapse(network, collapsed)
    yield from of_grid.of_far_voltages(network, far)
    if moving:
        first, *others = moving
        text = f"the voltage of {network.label(first)} is not at its equilibrium{likewise(others)}"
        yield finding("transient", moving, text)


def _of_certificates(condition: Condition, reasons: Reasons) -> Iterator[Finding]:
    """Yield one finding for each kind of reason, unless a failure has said the same."""
    failing = {NO_AGENT: reasons, "saturated": condition.saturated, "held": condition.starved}
    by_topic: dict[str, dict[Reason, list[str]]] = {}  # with the DGUs that each reason affects
    for dgu, own in reasons.items():
        for reason in own:
            if not all(node in failing.get(reason.topic, ()) for node in reason.nodes):
                by_topic.setdefault(reason.topic, {}).setdefault(reason, []).append(dgu)
    for alike in by_topic.values():
        (reason, dgus), *others = alike.items()
        more = [dgu for _, affected in others for dgu in affected]
        text = uncertified_sentence(dgus, reason.text) + likewise(more, "DGU")
        yield finding("uncertified", [*reason.nodes, *dgus, *more], text)
