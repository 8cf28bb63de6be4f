"""`pnpgrid check`: judge each grid that a scenario passes through.

A *topology* is one distinct set of lines, loads, references, links and live agents. Each island of
a topology is analysed at its equilibrium. docs/studies.md defines the fields of the result.
"""

from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.lab.output.progress import tracked
from pnpgrid.plant.grid.condition import of_unserved, unserved_nodes
from pnpgrid.plant.grid.experiment import plant_time
from pnpgrid.plant.grid.findings import (
    CERTIFIED,
    STABILITIES,
    STABLE,
    UNKNOWN,
    UNSTABLE,
    Finding,
    finding,
    is_healthy,
    verdict,
    worst_first,
    worst_stability,
)
from pnpgrid.plant.grid.wording import without_numbers

from .findings import Concern
from .forecast import Stage
from .island import check_island, switched_off
from .planned_agents import AgentPlanner
from .results import Check, IslandCheck, TopologyCheck
from .selection import StageSelection, analysis_key

# `warnings` has the texts of all other kinds of finding. These have fields of their own.
_NOT_IN_WARNINGS = "unstable", "unknown", "stable", "certified", "load margin", "source limit"


class _Dated(NamedTuple):
    at: float  # s: the time from which the finding holds
    concern: Concern


class StageChecker:
    """Checks stages. An island that several stages have in common is analysed once."""

    def __init__(self) -> None:
        self._analysed: dict[Hashable, tuple[IslandCheck, list[Concern]]] = {}

    def check(self, stage: Stage) -> tuple[TopologyCheck, list[Concern]]:
        """Return the result for a stage's topology, and its findings."""
        network, islands = stage.network, []
        unserved = unserved_nodes(network, switched_off(stage))
        concerns = [Concern(each, size=len(unserved)) for each in of_unserved(network, unserved)]
        for island in network.islands:
            key = analysis_key(island, stage)
            if key not in self._analysed:
                self._analysed[key] = check_island(island, stage)
            result, of_island = self._analysed[key]
            islands.append(result)
            concerns += of_island
        stability = worst_stability(island.stability for island in islands)
        topology = TopologyCheck(
            at=plant_time(stage.tick, stage.period),
            events=[event.describe() for event in stage.events],
            stability=stability,
            healthy=is_healthy((concern.finding for concern in concerns), stability),
            unserved=unserved,
            load_margin=_least_margin(islands),
            stable=_all(island.stable for island in islands),
            regulates=_all(island.regulates for island in islands),
            certified=_all(island.certified for island in islands),
            delay_margin=_least(island.delay_margin for island in islands),
            certified_age=min(island.certified_age for island in islands),
            islands=islands,
        )
        return topology, concerns


def check(scenario: Scenario) -> Check:
    """Analyse a scenario without running it. Raises RunError if a design fails, as a run would."""
    planner, checker = AgentPlanner(scenario), StageChecker()
    selection = StageSelection(scenario, planner, with_voltages=False)
    if selection.has_two_equilibria():  # then the earlier voltages decide which one is reached
        selection = StageSelection(scenario, planner, with_voltages=True)
    topologies = []
    dated = [_Dated(0.0, concern) for concern in _of_scenario(selection, scenario)]
    for stage in tracked(selection.stages, len(selection.stages), "checking"):
        topology, concerns = checker.check(stage)
        topologies.append(topology)
        dated += [_Dated(topology.at, concern) for concern in concerns]
    stabilities = [topology.stability for topology in topologies] + [UNKNOWN] * selection.skipped
    stability = worst_stability(stabilities)
    findings = worst_first([*_merged(dated), _count_of(stabilities)])
    unknown = [None] if selection.skipped else []
    return Check(
        name=scenario.experiment.name,
        verdict=verdict(findings),
        findings=findings,
        stability=stability,
        healthy=is_healthy(findings, stability),
        load_margin=_least_margin(topologies),
        stable=_all([*(topology.stable for topology in topologies), *unknown]),
        certified=_all([*(topology.certified for topology in topologies), *unknown]),
        period=scenario.experiment.period,
        dgus=selection.dgus,
        topologies=topologies,
        skipped=selection.skipped,
        denials=selection.denials,
        warnings=[found.text for found in findings if found.kind not in _NOT_IN_WARNINGS],
    )


def _all(answers: Iterable[bool | None]) -> bool | None:
    """Return False if any answer is false, else None if any is unknown, else True."""
    seen = set(answers)
    if False in seen:
        return False
    return None if None in seen else True


def _least(values: Iterable[float | None]) -> float | None:
    """Return the smallest value, or None if any value is unknown."""
    listed = list(values)
    return None if None in listed else min(value for value in listed if value is not None)


def _least_margin(parts: Iterable[IslandCheck | TopologyCheck]) -> float | None:
    return min((part.load_margin for part in parts if part.load_margin is not None), default=None)


def _merged(dated: Iterable[_Dated]) -> Iterator[Finding]:
    """Yield one finding for each kind and topic.

    The largest of similar findings is kept. It gains its time, and the others' number and nodes.
    """
    groups: dict[tuple[str, str], dict[str, _Dated]] = {}  # the inner keys are the texts
    for at, concern in dated:
        group = groups.setdefault((concern.finding.kind, concern.topic), {})
        group.setdefault(concern.finding.text, _Dated(at, concern))
    for (kind, _), group in groups.items():
        at, (largest, _, _) = max(group.values(), key=lambda each: each.concern.size)
        nodes = [node for each in group.values() for node in each.concern.finding.nodes]
        since = f"at {at:g} s, " if at else ""
        more = ""
        if len(group) > 1:
            more = (
                " (the least of all)"
                if kind == "load margin"
                else f" (and {len(group) - 1} more like it)"
            )
        yield finding(kind, [*largest.nodes, *nodes], since + largest.clause + more)


def _of_scenario(selection: StageSelection, scenario: Scenario) -> Iterator[Concern]:
    """Yield the findings that belong to no single topology."""
    for denial in selection.denials:
        what = (
            f"the plug of DGU {denial.dgu}"
            if denial.do == "plug"
            else f"the {denial.do} event at {denial.dgu}"
        )
        text = f"at {denial.at:g} s, {what} will be denied, as {denial.reason}"
        yield Concern(finding("denied", [denial.dgu], text), without_numbers(denial.reason))
    if scenario.experiment.switching_frequency:
        text = "the converters switch; the analysis and the guarantee are for their mean"
        yield Concern(finding("caveat", [], text), "switching")
    if scenario.experiment.outside:
        text = "this is the analysis of the scenario's own values, and not of its outside plant"
        yield Concern(finding("record", [], text), "outside")
    if scenario.experiment.timings:
        text = "the recorded timing is not analysed; only a run shows what its lateness does"
        yield Concern(finding("record", [], text), "timing")
    if selection.skipped:
        analysed = len(selection.stages)
        text = (
            f"only {analysed} of {analysed + selection.skipped:,} topologies are "
            "analysed at this grid's size: first those after events, then those whose loads give "
            "the least damping"
        )
        yield Concern(finding("record", [], text), "skipped")


def _count_of(stabilities: list[str]) -> Finding:
    """Return the note that counts the topologies by their stability."""
    words = {
        UNSTABLE: "UNSTABLE",
        UNKNOWN: "of unknown stability",
        STABLE: "stable but NOT certified",
        CERTIFIED: "certified",
    }
    counts = {words[each]: stabilities.count(each) for each in STABILITIES if each in stabilities}
    first, total = next(iter(counts)), len(stabilities)
    if total == 1:
        text = f"the scenario's one topology is {first}"
    elif len(counts) == 1:
        text = f"{'both' if total == 2 else f'all {total}'} topologies are {first}"
    else:
        text = f"of {total} topologies: {', '.join(f'{n} {word}' for word, n in counts.items())}"
    return finding("certified" if list(counts) == [words[CERTIFIED]] else "stable", [], text)
