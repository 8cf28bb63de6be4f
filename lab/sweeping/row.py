"""One row of a sweep's table, from the report of its run. docs/sweeps.md defines the columns."""

from collections.abc import Iterator, Sequence
from typing import Any

from pnpgrid.lab.analysis.measures.outcome import COLLAPSED, TRIPPED, worst
from pnpgrid.lab.analysis.measures.results import Report, Response
from pnpgrid.lab.analysis.measures.statistics import Statistics
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.verdict.sharing import is_meant_to_share
from pnpgrid.plant.grid.findings import FAILURE, NOTE, UNSTABLE, as_lines
from pnpgrid.plant.recording.journal import Left

# Two outcomes that only a sweep has. The others come from the analysis of a run.
REFUSED = "refused"  # the scenario of the case is wrong
FAILED = "failed"  # a design, a controller or a worker's process failed

# The columns that each run adds to the table.
FIGURES = (
    *("outcome", "peak_deviation", "healthy", "stability", "unserved_time", "peak_change"),
    *("rest_time", "settling_time", "worst_outcome", "starved", "overshoot", "v_min", "v_max"),
    *("peak_current", "final_error", "losses", "sharing_error", "sharing_time", "mean_voltage"),
    *("certified_throughout", "uncertified_time", "late_fraction", "trips", "denials", "warnings"),
    *("limited_time", "i_limit_time", "lowest_soc", "curtailed_energy"),
    *("reason", "findings", "verdict"),
)
ROW = "row"  # the last column: the row's number

# A stored row has these items too, which are not columns themselves.
KINDS_FOUND = "kinds"  # the text of the first failure or warning of each kind, the worst first
SHARES = "shares"  # whether a DGU has droop or a second layer
METRICS = "metrics"  # the dict of the user's own metrics
METRICS_ERROR = "metrics_error"  # or in its place, why there is none

_MOST_REASONS = 3  # in one row


def figures_without_run(outcome: str, reason: str) -> dict[str, Any]:
    """Return the row of a case that was REFUSED or FAILED before it had a report."""
    return {"outcome": outcome, "healthy": False, "reason": " ".join(reason.split())}


def _largest(values: Sequence[float | None]) -> float | None:
    """Return the largest value, or None if the list is empty or any value is unknown."""
    if None in values:
        return None
    return max((value for value in values if value is not None), default=None)


def _crashes(record: Record) -> list[str]:
    """Return the message of each agent whose controller failed.

    Offline, that is the only reason why an agent leaves without a kill or a trip.
    """
    planned = {(event.tick, event.node) for event in record.events if event.do in ("kill", "trip")}
    return [left.text for left in record.of_kind(Left) if (left.tick, left.dgu) not in planned]


def _reasons(report: Report) -> Iterator[str]:
    """Yield what went wrong in the run: its failures, and then the denied requests."""
    yield from (found.clause for found in report.findings if found.severity == FAILURE)
    for denial in report.denials:
        yield f"at {denial.at:g} s, {denial.do} {denial.dgu} was denied, as {denial.reason}"


def _peaks(stats: Statistics, report: Report) -> dict[str, float | None]:
    """Return the largest deviation and the largest change, in V, that a disturbance caused.

    The start's window counts if profiles step in it, or if it is the only one. But the rise from a
    black start is no disturbance, so that window counts only from the first step of a profile.
    """
    windows: list[Response] = list(report.events)
    from_first_step = stats.transients.from_first_profile_step()
    if report.start == "equilibrium" and (from_first_step or not windows):
        windows.append(report.black_start)
    elif from_first_step:
        windows.append(from_first_step)
    return {
        "peak_deviation": _largest([window.peak_deviation for window in windows]),
        "peak_change": _largest([window.peak_change for window in windows]),
    }


def _source_figures(stats: Statistics, report: Report) -> dict[str, float | None]:
    """Return the figures of limits, batteries and PV. Each is None for a grid without its part."""
    record, dgus = stats.record, report.dgus.values()
    ticks_at_i_limit = stats.sources.ticks_at_i_limit.values()
    has_pv = any(dgu.hardware.pv for dgu in record.final.dgus)
    return {
        "limited_time": max(stats.sources.limited_times.values(), default=None),
        "i_limit_time": record.time(max(ticks_at_i_limit)) if ticks_at_i_limit else None,
        "lowest_soc": min(
            (dgu.soc.min for dgu in dgus if dgu.soc and dgu.soc.min is not None), default=None
        ),
        "curtailed_energy": report.energy.curtailed if has_pv else None,
    }


def figures_of_run(stats: Statistics, report: Report) -> dict[str, Any]:
    """Return the row of a finished run: each of FIGURES, KINDS_FOUND and SHARES."""
    events, dgus, crashes = report.events, report.dgus.values(), _crashes(stats.record)
    responses: list[Response] = list(events) if events else [report.black_start]
    time_to_steady_state = _largest([response.rest_time for response in responses])
    settling_time = _largest([response.settling_time for response in responses])
    sharing_time = _largest([response.sharing_time for response in responses])
    starved = sum(1 for dgu in dgus if dgu.starved)
    # A short time is no merit if no command arrives, or if only chance keeps the grid at rest.
    if starved or report.stability == UNSTABLE:
        time_to_steady_state = settling_time = sharing_time = None
    # A grid that is not regulated may carry no current, which would look like perfect sharing.
    regulated = not starved and report.outcome not in (COLLAPSED, TRIPPED)
    sharing = report.sharing if regulated else None
    findings = [found for found in report.findings if found.severity != NOTE]
    kinds: dict[str, str] = {}
    for found in findings:
        kinds.setdefault(found.kind, found.text)
    return {
        "outcome": FAILED if crashes else report.outcome,
        "healthy": report.healthy and not crashes,
        "stability": report.stability,
        "unserved_time": report.unserved_time,
        **_peaks(stats, report),
        "rest_time": time_to_steady_state,
        "settling_time": settling_time,
        "starved": starved,
        "worst_outcome": worst([report.outcome, *(event.outcome for event in events)]),
        "overshoot": report.black_start.overshoot,
        "v_min": report.v_min,
        "v_max": report.v_max,
        "peak_current": report.peak_current,
        "final_error": max(abs(dgu.final_error) for dgu in dgus),
        "losses": report.losses,
        "sharing_error": sharing.error if sharing else None,
        "sharing_time": sharing_time if sharing else None,
        "mean_voltage": sharing.mean_voltage if sharing else None,
        "certified_throughout": report.certified_throughout,
        "uncertified_time": max(dgu.uncertified_time for dgu in dgus),
        "late_fraction": report.timing.late_fraction,
        "trips": len(report.trips),
        "denials": len(report.denials),
        "warnings": len(report.warnings),
        **_source_figures(stats, report),
        "reason": "; ".join([*crashes, *_reasons(report)][:_MOST_REASONS]),
        "findings": " ".join(as_lines(findings)),
        "verdict": report.verdict,
        KINDS_FOUND: kinds,
        SHARES: is_meant_to_share(report),
    }
