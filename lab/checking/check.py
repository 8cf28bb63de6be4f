"""`pnpgrid check`: judge each grid that a scenario passes through.

A *topology* is one distinct set of lines, loads, references, links and live agents. Each island of
a topology is analysed at its equilibrium. docs/studies.md defines the fields of the result.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.lab.output.progress import tracked
from pnpgrid.lab.output.wording import warning_count
from pnpgrid.plant.grid.experiment import plant_time
from pnpgrid.plant.grid.wording import without_numbers

from .findings import Finding, Rank
from .forecast import Stage
from .island import check_island
from .planned_agents import AgentPlanner
from .results import Check, IslandCheck, TopologyCheck
from .selection import StageSelection, analysis_key


class _DatedFinding(NamedTuple):
    at: float  # s: the time from which the finding holds
    finding: Finding


def check(scenario: Scenario) -> Check:
    """Analyse a scenario without running it. Raises RunError if a design fails, as a run would."""
    period, planner = scenario.experiment.period, AgentPlanner(scenario)
    selection = StageSelection(scenario, planner, with_voltages=False)
    if selection.has_two_equilibria():  # then the earlier voltages decide which one is reached
        selection = StageSelection(scenario, planner, with_voltages=True)
    analysed: dict[Hashable, IslandCheck] = {}
    topologies: list[TopologyCheck] = []
    findings: list[_DatedFinding] = []
    for stage in tracked(selection.stages, len(selection.stages), "checking"):
        at, islands = plant_time(stage.tick, period), []
        for island in stage.network.islands:
            key = analysis_key(island, stage)
            if key not in analysed:
                analysed[key], island_findings = check_island(island, stage)
                findings += [_DatedFinding(at, finding) for finding in island_findings]
            islands.append(analysed[key])
        topologies.append(_topology(stage, islands, at))
    findings += [_DatedFinding(0.0, finding) for finding in _scenario_findings(selection, scenario)]
    warnings = _merged(findings)
    unknown = [None] if selection.skipped else []
    report = Check(
        name=scenario.experiment.name,
        verdict="",
        stable=_all([*(topology.stable for topology in topologies), *unknown]),
        certified=_all([*(topology.certified for topology in topologies), *unknown]),
        period=period,
        dgus=selection.dgus,
        topologies=topologies,
        skipped=selection.skipped,
        denials=selection.denials,
        warnings=[warning.text for warning in warnings],
    )
    return replace(report, verdict=" ".join(filter(None, _verdict(report, warnings))))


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


def _topology(stage: Stage, islands: list[IslandCheck], at: float) -> TopologyCheck:
    return TopologyCheck(
        at=at,
        events=[event.describe() for event in stage.events],
        stable=_all(island.stable for island in islands),
        regulates=_all(island.regulates for island in islands),
        certified=_all(island.certified for island in islands),
        delay_margin=_least(island.delay_margin for island in islands),
        certified_age=min(island.certified_age for island in islands),
        islands=islands,
    )


def _merged(findings: Iterable[_DatedFinding]) -> list[Finding]:
    """Return one finding for each rank and topic, the worst rank first.

    The largest of similar findings is kept. Its text gains its time and the number of the others.
    """
    groups: dict[tuple[Rank, str], dict[str, _DatedFinding]] = {}  # the inner keys are the texts
    for at, finding in findings:
        group = groups.setdefault((finding.rank, finding.topic), {})
        group.setdefault(finding.text, _DatedFinding(at, finding))
    merged = []
    for group in groups.values():
        at, largest = max(group.values(), key=lambda dated: dated.finding.size)
        since = f"from {at:g} s, " if at else ""
        more = f" (and {len(group) - 1} more like it)" if len(group) > 1 else ""
        merged.append(largest._replace(text=since + largest.text + more))
    return sorted(merged, key=lambda finding: finding.rank)


def _scenario_findings(selection: StageSelection, scenario: Scenario) -> Iterator[Finding]:
    """Yield the findings that belong to no single island."""
    for denial in selection.denials:
        text = (
            f"at {denial.at:g} s, the plug of DGU {denial.dgu} will be denied, as {denial.reason}"
        )
        yield Finding(Rank.DENIAL, without_numbers(denial.reason), text)
    if scenario.experiment.switching_frequency:
        text = "the converters switch; the analysis and the guarantee are for their mean"
        yield Finding(Rank.CAVEAT, "switching", text)
    if selection.skipped:
        analysed = len(selection.stages)
        text = (
            f"only {analysed} of {analysed + selection.skipped:,} topologies are "
            "analysed at this grid's size: first those after events, then those whose loads give "
            "the least damping"
        )
        yield Finding(Rank.CAVEAT, "skipped", text)


def _verdict(report: Check, warnings: list[Finding]) -> Iterator[str]:
    """Yield the sentences of the verdict. The last may be empty."""
    total = len(report.topologies) + report.skipped
    yield _stability_sentence(report, total)
    for warning in warnings:
        if warning.rank == Rank.COLLAPSE:
            yield f"But the voltage COLLAPSES: {warning.text}."
        elif warning.rank in (Rank.TWO_EQUILIBRIA, Rank.OVERLOAD):
            yield f"{warning.text[0].upper()}{warning.text[1:]}."
    if count := sum(topology.regulates is False for topology in report.topologies):
        where = f"In {count} of them, some" if total > 1 else "But some"
        yield f"{where} DGU does NOT reach its reference: its command is held or saturates."
    yield _certification_sentence(report, total)
    yield warning_count(len(report.warnings))


def _stability_sentence(report: Check, total: int) -> str:
    verdicts = [topology.stable for topology in report.topologies]
    counts = {
        "UNSTABLE": verdicts.count(False),
        "stable": verdicts.count(True),
        "not analysed": verdicts.count(None) + report.skipped,
    }
    words = [word for word, count in counts.items() if count]
    if total == 1:
        return f"The scenario's one topology is {words[0]}."
    if len(words) == 1:
        return f"All {total} topologies are {words[0]}."
    listed = ", ".join(f"{counts[word]} {word}" for word in words)
    return f"Of {total} topologies: {listed}."


def _certification_sentence(report: Check, total: int) -> str:
    uncertified = sum(topology.certified is False for topology in report.topologies)
    if uncertified == total:
        return "It is NOT certified." if total == 1 else "NONE is certified."
    if uncertified:
        return f"{uncertified} of them {'is' if uncertified == 1 else 'are'} NOT certified."
    if report.certified:
        return "It is certified." if total == 1 else "All are certified."
    return "Whether a run stays certified cannot be told beforehand."
