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
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from pnpgrid.bus.errors import BadInputError, DiskError, RunError, one_line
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

from .metrics import Metrics, MetricsError
from .row import (
    FAILED,
    FIGURES,
    METRICS,
    METRICS_ERROR,
    REFUSED,
    ROW,
    figures_of_run,
    figures_without_run,
)

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_NOT_COPIED = "; only a file whose name stands in the source is copied with it"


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

    figures: dict[str, Any]  # the row as it is stored, by the names in row.py
    folder: bytes | None = None  # the run folder as a ZIP archive, if traces are kept


@lru_cache(maxsize=1)
def _unpack_study(packed: bytes) -> Study:
    """Undo `Study.packed`."""
    study: Study = pickle.loads(zlib.decompress(packed))
    return study


def result_without_run(outcome: str, reason: str) -> Result:
    """Return the result of a case that was REFUSED or FAILED, and so has no figures."""
    return Result(figures_without_run(outcome, reason))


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
    figures = figures_of_run(stats, report)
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
