"""All findings about a run, and the fields that sum them up.

People quote the verdict. Therefore no finding may make the run look better than it was.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pnpgrid.lab.analysis.measures.outcome import AT_REST, OSCILLATING
from pnpgrid.lab.analysis.measures.results import Report, UnstableEquilibrium
from pnpgrid.lab.analysis.measures.statistics import Statistics
from pnpgrid.lab.analysis.reading.logs import AgentLogs
from pnpgrid.lab.checking.model import model_result
from pnpgrid.plant.grid import condition as of_grid
from pnpgrid.plant.grid.condition import Condition, ModelResult, Stability, stability_of
from pnpgrid.plant.grid.findings import (
    FAILURE,
    NOTE,
    STABLE,
    UNKNOWN,
    UNSTABLE,
    Finding,
    finding,
    is_healthy,
    verdict,
    worst_first,
)
from pnpgrid.plant.grid.margins import LoadMargin
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.outside_findings import of_mismatch, while_silent
from pnpgrid.plant.grid.state import Array

from . import history
from .ending import of_endings, of_offsets
from .sharing import of_faults, of_loadings
from .warnings import failures, of_journal_and_logs

# The released field `warnings` has the texts of these kinds.
_KINDS_IN_WARNINGS = {
    *("unserved", "collapsed", "overloaded", "excursion", "was overloaded", "was unserved"),
    *("was unstable", "limited", "was limited", "inrush", "silent", "was silent", "differs"),
    *("uncertified", "denied", "fault", "journal", "agent", "timing", "messages", "record"),
}
_KINDS_OF_PRAISE = "certified", "stable", "load margin"
_ONLY_SMALL_DISTURBANCES = "its model is stable for small disturbances, but it ended oscillating"


def judged(report: Report, stats: Statistics, logs: AgentLogs, margin: LoadMargin | None) -> Report:
    """Return the report with its findings, and with all that follows from them."""
    report = replace(report, failures=failures(stats.record, report))
    condition = _final_condition(stats)
    stability = _stability(stats, condition)
    unstable = [item for item in stability.by_model if item[1].stability == UNSTABLE]
    unstable_dgus = {dgu for island, _ in unstable for dgu in island.dgu_index}
    found = [
        *of_grid.of_unserved(condition.network, report.unserved),
        *of_grid.of_collapse(condition.network, _collapsed(stats, condition)),
        *stability.findings(condition.held),
        *of_endings(stats.endings, stats.last_phase[1].network, unstable_dgus),
        *_of_last_tick(stats, report),
        *of_grid.of_converters(
            condition.with_certified(condition.certified if stability.worst == "certified" else ())
        ),
        *history.of_earlier_limits(stats, condition),
        *history.of_inrushes(stats),
        *of_grid.of_agents(condition, stats.final_control.tripped),
        *of_grid.of_lateness(report.timing.late_fraction, _late_dgus(report)),
        *_of_the_record(report),
        *_of_outside_plant(stats, report, condition),
        *history.of_trips(report),
        *history.of_overloads(report),
        *history.of_lost_supply(stats, report),
        *history.of_excursions(report, stats),
        *history.of_earlier_instability(stats, unstable_dgus),
        *history.of_earlier_windows(report),
        *history.of_certificates(stats, report),
        *of_loadings(report),
        *of_faults(stats.record, report),
        *of_journal_and_logs(stats.record, logs, report),
        *of_grid.of_load_margin(margin if stability.worst == "certified" else None),
    ]
    found += of_offsets(
        report,
        condition.limited,
        had_incidents=any(each.kind in history.INCIDENTS for each in found),
        had_failures=any(each.severity == FAILURE for each in found),
    )
    findings = worst_first(while_silent(found) if stats.record.ends_silent else found)
    worst = stability.worst
    if any(each.kind in ("silent", "differs") for each in findings):
        worst = UNKNOWN  # what was analysed is not the outside plant
        findings = [each for each in findings if each.kind not in _KINDS_OF_PRAISE]
    at_rest = {dgu for e in stats.endings if e.outcome == AT_REST for dgu in e.dgus}
    return replace(
        report,
        verdict=verdict(findings),
        findings=findings,
        stability=worst,
        healthy=report.outcome == AT_REST and not report.failures and is_healthy(findings, worst),
        unstable_rests=[
            UnstableEquilibrium(dgus=list(island.dgu_index), growth_rate=result.growth_rate)
            for island, result in unstable
            if result.growth_rate and at_rest.issuperset(island.dgu_index)
        ],
        warnings=[each.text for each in findings if each.kind in _KINDS_IN_WARNINGS],
    )


def is_clean(report: Report) -> bool:
    """Tell whether the run is healthy, with nothing that needs a second look."""
    return report.healthy and all(found.severity == NOTE for found in report.findings)


def _collapsed(stats: Statistics, condition: Condition) -> dict[str, float]:
    """Return the voltage of each collapsed node. An island that is switched off has none."""
    islands = filter(condition.is_off, condition.network.islands)
    off = {node for island in islands for node in island.node_index}
    return {
        node: V
        for ending in stats.endings
        for node, V in ending.collapsed.items()
        if node not in off
    }


def _oscillating_dgus(stats: Statistics) -> set[str]:
    return {dgu for ending in stats.endings if ending.outcome == OSCILLATING for dgu in ending.dgus}


def _final_condition(stats: Statistics) -> Condition:
    """Return the grid at its last tick. A command that swings through a limit is not held."""
    condition = stats.final_control.condition
    passing = _oscillating_dgus(stats).intersection(condition.saturated)
    return replace(
        condition,
        held={dgu: u for dgu, u in condition.held.items() if dgu not in passing},
        saturated=[dgu for dgu in condition.saturated if dgu not in passing],
    )


def _stability(stats: Statistics, condition: Condition) -> Stability:
    """Return the grid's stability. An island that oscillates is never called stable."""
    oscillating = _oscillating_dgus(stats)

    def model(condition: Condition, island: Network, V: Array) -> ModelResult:
        if oscillating.isdisjoint(island.dgu_index):
            return model_result(condition, island, V)
        # One sample of a swing does not tell which equilibrium is near, so take the highest.
        from_above = np.full(len(V), max(dgu.vref for dgu in island.dgus))
        result = model_result(condition, island, from_above)
        if result.stability == STABLE:
            return ModelResult(UNKNOWN, why_unknown=_ONLY_SMALL_DISTURBANCES)
        return result

    return stability_of(condition.with_certified(set(condition.certified) - oscillating), model)


def _of_last_tick(stats: Statistics, report: Report) -> Iterator[Finding]:
    """Yield a finding if the grid was at rest, but an event at the last tick will move it."""
    moved = [each for each in stats.final_endings if each.drift and each.drift.target is not None]
    if moved and report.outcome == AT_REST:
        text = "this state will not last: the event at the last tick has had no time to act"
        yield finding("moving", [dgu for each in moved for dgu in each.dgus], text)


def _of_outside_plant(stats: Statistics, report: Report, condition: Condition) -> Iterator[Finding]:
    record = stats.record
    if record.experiment.outside and report.outcome == AT_REST:
        yield from of_mismatch(condition.network, condition.state)
    if spells := [(start, end) for start, end in record.silences if end is not None]:
        start, end = map(record.time, spells[0])
        more = f", and {len(spells) - 1} more times" if len(spells) > 1 else ""
        text = f"the outside plant was silent and got the safe values from {start:g} to {end:g} s"
        yield finding("was silent", [], text + more)


def _late_dgus(report: Report) -> list[str]:
    late = [name for name, dgu in report.dgus.items() if dgu.late_fraction > of_grid.HEAVY_LATENESS]
    return sorted(late, key=lambda name: -report.dgus[name].late_fraction)


def _of_the_record(report: Report) -> Iterator[Finding]:
    if not report.complete:
        text = f"the run is incomplete after {report.duration:g} s: {report.ended}"
        yield finding("incomplete", [], text)
