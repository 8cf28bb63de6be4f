"""One run of a sweep, as any worker makes it. It needs nothing from the disk that it came from."""

import errno
import io
import pickle
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from pnpgrid.bus.errors import BadInputError, DiskError, RunError, one_line
from pnpgrid.lab.analysis.measures.outcome import COLLAPSED, TRIPPED, worst
from pnpgrid.lab.analysis.measures.results import Report, Response
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.verdict.sentences import starved_clauses
from pnpgrid.lab.analysis.verdict.summary import analyse
from pnpgrid.lab.inputs.scenario.cases import Case
from pnpgrid.lab.inputs.scenario.own_classes import Sources, with_sources
from pnpgrid.lab.inputs.scenario.scenario import with_changes
from pnpgrid.lab.running.launcher import Options
from pnpgrid.lab.running.runner import execute
from pnpgrid.plant.core import Pace
from pnpgrid.plant.recording.journal import Left

REFUSED, FAILED = "refused", "failed"  # the outcomes of a run that has none of its own
_FULL = (errno.ENOSPC, errno.EDQUOT)
_NOT_COPIED = "; only a file whose name stands in the controller's source is copied with it"
FIGURES = (
    *("outcome", "peak_deviation", "rest_time", "settling_time", "worst_outcome", "starved"),
    *("overshoot", "v_min", "v_max", "peak_current", "final_error", "losses", "sharing_error"),
    *("certified_throughout", "uncertified_time", "late_fraction", "trips", "denials", "warnings"),
    *("reason", "verdict"),
)


class Study(NamedTuple):
    """What all runs of a sweep share."""

    written: dict[str, Any]
    sources: Sources
    band: float
    keep_traces: bool
    release: str = ""

    def packed(self) -> bytes:
        return zlib.compress(pickle.dumps(self._replace(release=version("pnpgrid"))), 1)


class Result(NamedTuple):
    figures: dict[str, Any]
    folder: bytes | None = None  # as a ZIP archive, if traces are kept


@lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Study:
    study: Study = pickle.loads(zlib.decompress(packed))
    if study.release != version("pnpgrid"):
        raise RunError(f"a worker has pnpgrid {version('pnpgrid')}, and the sweep {study.release}")
    return study


def no_run(outcome: str, reason: str) -> Result:
    return Result({"outcome": outcome, "reason": " ".join(reason.split())})


def _worst(times: list[float | None]) -> float | None:
    """None unless there are some, and all are known."""
    return None if None in times else max((t for t in times if t is not None), default=None)


def _crashes(record: Record) -> list[str]:
    """Offline, an agent leaves by itself only if its controller fails."""
    planned = {(event.tick, event.node) for event in record.events if event.do in ("kill", "trip")}
    return [e.text for e in record.of_kind(Left) if (e.tick, e.dgu) not in planned]


def _reasons(report: Report) -> Iterator[str]:
    yield from report.failures
    yield from starved_clauses(report)
    yield from (f"at {d.at:g} s, {d.do} {d.dgu} was denied, as {d.reason}" for d in report.denials)


def _figures(record: Record, report: Report) -> dict[str, Any]:
    events, dgus, crashes = report.events, report.dgus.values(), _crashes(record)
    windows: list[Response] = [*events] or [report.black_start]
    starved = sum(dgu.starved for dgu in dgus)  # then the times are not the controllers'
    alive = not starved and report.outcome not in (COLLAPSED, TRIPPED)  # the dead share perfectly
    return {
        "outcome": FAILED if crashes else report.outcome,
        "peak_deviation": _worst([event.peak_deviation for event in events]),
        "rest_time": None if starved else _worst([event.rest_time for event in windows]),
        "settling_time": None if starved else _worst([event.settling_time for event in windows]),
        "starved": starved,
        "worst_outcome": worst([report.outcome, *(event.outcome for event in events)]),
        "overshoot": report.black_start.overshoot,
        "v_min": report.v_min,
        "v_max": report.v_max,
        "peak_current": report.peak_current,
        "final_error": max(abs(dgu.final_error) for dgu in dgus),
        "losses": report.losses,
        "sharing_error": report.sharing.error if report.sharing and alive else None,
        "certified_throughout": report.certified_throughout,
        "uncertified_time": max(dgu.uncertified_time for dgu in dgus),
        "late_fraction": report.timing.late_fraction,
        "trips": len(report.trips),
        "denials": len(report.denials),
        "warnings": len(report.warnings),
        "reason": "; ".join([*crashes, *_reasons(report)][:3]),
        "verdict": report.verdict,
    }


def _zipped(folder: Path) -> bytes:
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for path in sorted(folder.rglob("*")):
            archive.write(path, path.relative_to(folder))
    return data.getvalue()


def _run(study: Study, case: Case, home: Path) -> Result:
    names = study.sources.write(home)
    scenario = with_changes(with_sources(study.written, names), with_sources(case, names))
    if scenario.experiment.ticks is None:
        raise BadInputError("a run of a sweep needs an end; set a duration")
    folder = execute(scenario, Pace("offline"), home / "run", options=Options(stoppable=False))
    stats, _, report = analyse(folder, study.band)
    return Result(_figures(stats.record, report), _zipped(folder) if study.keep_traces else None)


def run_case(packed: bytes, case: Case, scratch: str | None = None) -> Result:
    """Whatever is wrong with the case is in its result. Only the worker's own trouble is raised."""
    study, home = _unpacked(packed), Path(tempfile.mkdtemp(prefix="pnpgrid-", dir=scratch))
    try:
        result = _run(study, case, home)
    except (DiskError, OSError):
        raise
    except BadInputError as error:
        if isinstance(error.__context__, OSError) and error.__context__.errno in _FULL:
            raise DiskError(str(error)) from None
        result = no_run(REFUSED, str(error))
    except RunError as error:
        result = no_run(FAILED, str(error))
    except Exception as error:
        result = no_run(FAILED, one_line(error))
    finally:
        shutil.rmtree(home, ignore_errors=True)
    reason = result.figures["reason"]
    lacking = "No such file" in reason and str(home) in reason
    result.figures["reason"] = reason.replace(f"{home}/", "") + _NOT_COPIED * lacking
    return result
