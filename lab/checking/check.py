"""`pnpgrid check`: each grid that a scenario passes through. docs/studies.md defines the fields."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace

from pnpgrid.lab.inputs.scenario.scenario import Scenario
from pnpgrid.lab.output.progress import tracked
from pnpgrid.lab.output.wording import warning_count
from pnpgrid.plant.grid.experiment import plant_time
from pnpgrid.plant.grid.wording import without_numbers

from .forecast import Stage
from .island import CAVEAT, COLLAPSE, DENIAL, OVERLOAD, TWO_EQUILIBRIA, Finding, check_island
from .planned_agents import AgentPlanner
from .results import Check, IslandCheck, TopologyCheck
from .selection import StageSelection, analysis_key

Dated = tuple[float, Finding]  # with the time from which it holds


def _all(answers: Iterable[bool | None]) -> bool | None:
    """False if one is false; else None if one is unknown."""
    seen = set(answers)
    return False if False in seen else None if None in seen else True


def _least(values: Iterable[float | None]) -> float | None:
    listed = list(values)
    return None if None in listed else min(value for value in listed if value is not None)


def _topology(stage: Stage, islands: list[IslandCheck], period: float) -> TopologyCheck:
    return TopologyCheck(
        at=plant_time(stage.tick, period),
        events=[event.describe() for event in stage.events],
        stable=_all(island.stable for island in islands),
        regulates=_all(island.regulates for island in islands),
        certified=_all(island.certified for island in islands),
        delay_margin=_least(island.delay_margin for island in islands),
        certified_age=min(island.certified_age for island in islands),
        islands=islands,
    )


def _merged(findings: Iterable[Dated]) -> list[tuple[int, str]]:
    """One warning for each topic, with its rank, and the worst first."""
    alike: dict[tuple[int, str], dict[str, Dated]] = {}
    for at, finding in findings:
        alike.setdefault(finding[:2], {}).setdefault(finding.text, (at, finding))
    merged = []
    for (rank, _), texts in sorted(alike.items(), key=lambda item: item[0][0]):
        at, finding = max(texts.values(), key=lambda dated: dated[1].size)
        more = f" (and {len(texts) - 1} more like it)" * (len(texts) > 1)
        merged.append((rank, f"from {at:g} s, " * bool(at) + finding.text + more))
    return merged


def _of_the_course(course: StageSelection, scenario: Scenario) -> Iterator[Finding]:
    for d in course.denials:
        text = f"at {d.at:g} s, the plug of DGU {d.dgu} will be denied, as {d.reason}"
        yield Finding(DENIAL, without_numbers(d.reason), text)
    if scenario.experiment.switching_frequency:
        text = "the converters switch; the analysis and the guarantee are for their mean"
        yield Finding(CAVEAT, "switching", text)
    if course.skipped:
        text = (
            f"only {len(course.stages)} of {len(course.stages) + course.skipped:,} topologies are "
            "analysed at this grid's size: first those after events, then those whose loads give "
            "the least damping"
        )
        yield Finding(CAVEAT, "skipped", text)


def _verdict(report: Check, warnings: list[tuple[int, str]]) -> Iterator[str]:
    verdicts = [topology.stable for topology in report.topologies]
    total = len(verdicts) + report.skipped
    counts = {
        "UNSTABLE": verdicts.count(False),
        "stable": verdicts.count(True),
        "not analysed": verdicts.count(None) + report.skipped,
    }
    found = {word: count for word, count in counts.items() if count}
    if total == 1:
        yield f"The scenario's one topology is {next(iter(found))}."
    elif len(found) == 1:
        yield f"All {total} topologies are {next(iter(found))}."
    else:
        yield f"Of {total} topologies: {', '.join(f'{n} {word}' for word, n in found.items())}."
    for rank, text in warnings:
        if rank == COLLAPSE:
            yield f"But the voltage COLLAPSES: {text}."
        elif rank in (TWO_EQUILIBRIA, OVERLOAD):
            yield f"{text[0].upper()}{text[1:]}."
    if count := sum(topology.regulates is False for topology in report.topologies):
        where = f"In {count} of them, some" if total > 1 else "But some"
        yield f"{where} DGU does NOT reach its reference: its command is held or saturates."
    if count := sum(topology.certified is False for topology in report.topologies):
        if count == total:
            yield "It is NOT certified." if total == 1 else "NONE is certified."
        else:
            yield f"{count} of them {'is' if count == 1 else 'are'} NOT certified."
    elif report.certified:
        yield "It is certified." if total == 1 else "All are certified."
    else:
        yield "Whether a run stays certified cannot be told beforehand."
    yield warning_count(len(report.warnings))


def check(scenario: Scenario) -> Check:
    """Raises RunError if a design fails, as it would in a run."""
    e, planner = scenario.experiment, AgentPlanner(scenario)
    course = StageSelection(scenario, planner, with_voltages=False)
    if course.has_two_equilibria():  # then it matters where the grid has come from
        course = StageSelection(scenario, planner, with_voltages=True)
    known: dict[Hashable, IslandCheck] = {}
    topologies, findings = [], list[Dated]()
    for stage in tracked(course.stages, len(course.stages), "checking"):
        keys = [analysis_key(island, stage) for island in stage.network.islands]
        for key, island in zip(keys, stage.network.islands, strict=True):
            if key not in known:
                known[key], own = check_island(island, stage)
                findings += [(plant_time(stage.tick, e.period), finding) for finding in own]
        topologies.append(_topology(stage, [known[key] for key in keys], e.period))
    warnings = _merged([*findings, *((0.0, f) for f in _of_the_course(course, scenario))])
    unknown = [None] * bool(course.skipped)
    report = Check(
        name=e.name,
        verdict="",
        stable=_all([*(topology.stable for topology in topologies), *unknown]),
        certified=_all([*(topology.certified for topology in topologies), *unknown]),
        period=e.period,
        dgus=course.dgus,
        topologies=topologies,
        skipped=course.skipped,
        denials=course.denials,
        warnings=[text for _, text in warnings],
    )
    return replace(report, verdict=" ".join(filter(None, _verdict(report, warnings))))
