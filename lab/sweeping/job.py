"""One run of a sweep, as a worker makes it.

The worker may be on another machine, so all inputs and results travel as arguments and return
values. The worker reads no file of the machine that started the sweep.
"""

import errno
import io
import pickle
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from pnpgrid.bus.errors import BadInputError, DiskError, RunError, one_line
from pnpgrid.lab.analysis.measures.outcome import COLLAPSED, TRIPPED, worst
from pnpgrid.lab.analysis.measures.results import Report, Response
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.run import Run
from pnpgrid.lab.analysis.verdict.summary import analyse
from pnpgrid.lab.inputs.scenario.case_files import CaseFiles, with_copies
from pnpgrid.lab.inputs.scenario.cases import Case
from pnpgrid.lab.inputs.scenario.own_classes import Sources, with_sources
from pnpgrid.lab.inputs.scenario.scenario import with_changes
from pnpgrid.lab.running.launcher import Options
from pnpgrid.lab.running.runner import execute
from pnpgrid.lab.storage.release import RELEASE
from pnpgrid.plant.core import Pace
from pnpgrid.plant.recording.journal import Left

from .metrics import Metrics, MetricsError

# Two outcomes that only a sweep has. The others come from the analysis of a run.
REFUSED = "refused"  # the scenario of the case is wrong
FAILED = "failed"  # a design, a controller or a worker's process failed

_MOST_REASONS = 3  # in one row of the table
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_NOT_COPIED = "; only a file whose name stands in the source is copied with it"

# The columns that each run adds to the table. docs/sweeps.md defines them.
FIGURES = (
    *("outcome", "peak_deviation", "rest_time", "settling_time", "worst_outcome", "starved"),
    *("overshoot", "v_min", "v_max", "peak_current", "final_error", "losses", "sharing_error"),
    *("certified_throughout", "uncertified_time", "late_fraction", "trips", "denials", "warnings"),
    *("reason", "verdict"),
)
ROW = "row"  # the last column: the row's number
METRICS = "metrics"  # among a result's figures: the dict of the user's own metrics
METRICS_ERROR = "metrics_error"  # or in its place, why there is none


class Study(NamedTuple):
    """The inputs that all runs of a sweep share."""

    written: dict[str, Any]  # the base scenario, as its file gives it
    sources: Sources  # the source files of the user's controller classes
    files: CaseFiles  # the tables and profiles that the cases name
    keys: list[str]  # those that are varied
    band: float  # the settling band, as a fraction of the voltage reference
    keep_traces: bool  # whether each result includes its run folder
    metrics: Metrics | None

    def packed(self) -> bytes:
        """Return the study as compressed bytes for the workers."""
        return zlib.compress(pickle.dumps(self), 1)


class Result(NamedTuple):
    """What a worker sends back for one run."""

    figures: dict[str, Any]  # by the names in FIGURES, in SI units; and METRICS or METRICS_ERROR
    folder: bytes | None = None  # the run folder as a ZIP archive, if traces are kept


@lru_cache(maxsize=1)
def _unpack_study(packed: bytes) -> Study:
    """Undo `Study.packed`."""
    study: Study = pickle.loads(zlib.decompress(packed))
    return study


def result_without_run(outcome: str, reason: str) -> Result:
    """Return the result of a case that was REFUSED or FAILED, and so has no figures."""
    return Result({"outcome": outcome, "reason": " ".join(reason.split())})


def _largest(values: list[float | None]) -> float | None:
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
    """Yield what went wrong in the run: failures, then starved DGUs, then denied requests."""
    yield from report.failures
    yield from (found.clause for found in report.findings if found.kind == "starved")
    for denial in report.denials:
        yield f"at {denial.at:g} s, {denial.do} {denial.dgu} was denied, as {denial.reason}"


def _figures(record: Record, report: Report) -> dict[str, Any]:
    """Return the value of each column in FIGURES for a finished run."""
    events, dgus, crashes = report.events, report.dgus.values(), _crashes(record)
    responses: list[Response] = list(events) if events else [report.black_start]
    time_to_steady_state = _largest([response.rest_time for response in responses])
    settling_time = _largest([response.settling_time for response in responses])
    # A starved DGU gets no commands, so the times then say nothing about its controller.
    starved = sum(1 for dgu in dgus if dgu.starved)
    # A grid that is not regulated may carry no current, which would look like perfect sharing.
    regulated = not starved and report.outcome not in (COLLAPSED, TRIPPED)
    return {
        "outcome": FAILED if crashes else report.outcome,
        "peak_deviation": _largest([event.peak_deviation for event in events]),
        "rest_time": None if starved else time_to_steady_state,
        "settling_time": None if starved else settling_time,
        "starved": starved,
        "worst_outcome": worst([report.outcome, *(event.outcome for event in events)]),
        "overshoot": report.black_start.overshoot,
        "v_min": report.v_min,
        "v_max": report.v_max,
        "peak_current": report.peak_current,
        "final_error": max(abs(dgu.final_error) for dgu in dgus),
        "losses": report.losses,
        "sharing_error": report.sharing.error if report.sharing and regulated else None,
        "certified_throughout": report.certified_throughout,
        "uncertified_time": max(dgu.uncertified_time for dgu in dgus),
        "late_fraction": report.timing.late_fraction,
        "trips": len(report.trips),
        "denials": len(report.denials),
        "warnings": len(report.warnings),
        "reason": "; ".join([*crashes, *_reasons(report)][:_MOST_REASONS]),
        "verdict": report.verdict,
    }


def _zip_folder(folder: Path) -> bytes:
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for path in sorted(folder.rglob("*")):
            archive.write(path, path.relative_to(folder))
    return data.getvalue()


def _run(study: Study, case: Case, tables: dict[str, bytes], work_folder: Path) -> Result:
    """Run the case offline in `work_folder`, and analyse the run."""
    names = study.sources.write(work_folder)
    for name, content in tables.items():
        (work_folder / name).parent.mkdir(parents=True, exist_ok=True)
        (work_folder / name).write_bytes(content)
    changes = with_copies(with_sources(case, names), study.files.copies, work_folder)
    scenario = with_changes(with_sources(study.written, names), changes)
    if scenario.experiment.ticks is None:
        raise BadInputError("a run of a sweep needs an end; set a duration")
    folder = execute(
        scenario, Pace("offline"), work_folder / "run", options=Options(stoppable=False)
    )
    stats, _, report = analyse(folder, study.band)
    figures = _figures(stats.record, report)
    if metrics := study.metrics:
        try:
            figures[METRICS] = metrics.measure(
                Run(folder), work_folder, {*study.keys, *FIGURES, ROW}
            )
        except MetricsError as error:
            text = f"the metrics function {metrics.name} {error}"
            figures[METRICS_ERROR] = _reason_for_user(text, work_folder)
            figures["reason"] = "; ".join(filter(None, [figures["reason"], text]))
    return Result(figures, _zip_folder(folder) if study.keep_traces else None)


def _reason_for_user(reason: str, work_folder: Path) -> str:
    """Remove the temporary folder from the paths in `reason`, and explain a file missing there."""
    text = reason.replace(f"{work_folder}/", "")
    if "No such file" in reason and str(work_folder) in reason:
        return text + _NOT_COPIED
    return text


def run_case(
    release: str, packed: bytes, case: Case, tables: dict[str, bytes], scratch: str | None
) -> Result:
    """Run one case of the packed study, in a temporary folder under `scratch`.

    `release` is the sweep's RELEASE, and `tables` has the files that the case names.

    An error of the case is returned as a REFUSED or FAILED result. Only an error of the worker
    itself is raised, such as a full disk or another release of pnpgrid.
    """
    if release != RELEASE:
        raise RunError(
            f"a worker has {RELEASE}, and the sweep has {release}. Give both the same source, "
            "and restart whichever was started before its source changed"
        )
    study = _unpack_study(packed)
    work_folder = Path(tempfile.mkdtemp(prefix="pnpgrid-", dir=scratch))
    try:
        result = _run(study, case, tables, work_folder)
    except (DiskError, OSError):
        raise
    except BadInputError as error:
        if isinstance(error.__context__, OSError) and error.__context__.errno in _DISK_FULL:
            raise DiskError(str(error)) from None
        result = result_without_run(REFUSED, str(error))
    except RunError as error:
        result = result_without_run(FAILED, str(error))
    except Exception as error:
        result = result_without_run(FAILED, one_line(error))
    finally:
        shutil.rmtree(work_folder, ignore_errors=True)
    result.figures["reason"] = _reason_for_user(result.figures["reason"], work_folder)
    return result
