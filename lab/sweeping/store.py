"""The folder of a sweep, which saves each result as it arrives. docs/sweeps.md lists its files."""

import csv
import fcntl
import io
import json
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.scenario.case_files import fingerprint_of_file
from pnpgrid.lab.inputs.scenario.cases import Cases
from pnpgrid.lab.inputs.scenario.key_kinds import Column
from pnpgrid.lab.inputs.scenario.own_classes import with_sources
from pnpgrid.lab.inputs.scenario.scenario import toml_text
from pnpgrid.lab.inputs.values.text import fingerprint
from pnpgrid.lab.output.files import escape_formula, replacing
from pnpgrid.lab.output.wording import counted
from pnpgrid.lab.storage.release import RELEASE
from pnpgrid.lab.storage.run_folder import SCENARIO
from pnpgrid.lab.storage.sweep_plan import FORMAT, PLAN, read_plan
from pnpgrid.plant.grid.wording import list_ids

from .job import Result, Study
from .row import FAILED, FIGURES, METRICS, METRICS_ERROR, REFUSED, ROW

ROWS = "rows.jsonl"  # one line for each finished run, in the order of finishing
TABLE = "results.csv"
RUNS = "runs"  # the folder of the kept run folders

_FINGERPRINT_LENGTH = 16  # characters
_RELEASE, _METRICS = "release of pnpgrid", "metrics function"  # two parts of a sweep's identity


def _identity(study: Study, cases: Cases) -> dict[str, str]:
    """Return a fingerprint of each input that the results depend on, by its name in messages.

    The content of a controller's file is such an input, but the file's path is not.
    """
    sources, entries = study.sources, study.sources.entries
    parts = {
        "scenario": with_sources(study.written, entries),
        "list of values": with_sources(cases.axes, entries),
        "controller's source": {name: data.hex() for name, data in sources.files.items()},
        "band": study.band,
        "choice of keeping traces": study.keep_traces,
    }
    if study.metrics:
        parts[_METRICS] = study.metrics.fingerprint
    identity = {
        name: fingerprint(json.dumps(part, default=str))[:_FINGERPRINT_LENGTH]
        for name, part in parts.items()
    }
    return {**identity, _RELEASE: RELEASE}


def _differences(plan: dict[str, Any], identity: dict[str, str]) -> list[str]:
    """Return the name of each input that differs from a stored plan's, apart from the release.

    A file that did not exist when the sweep began, such as a controller's own log, is no input.
    """
    stored = plan["identity"]
    names = [name for name in {**identity, _METRICS: ""} if stored.get(name) != identity.get(name)]
    edited = [name for name, old in plan["files"].items() if fingerprint_of_file(name) != old]
    if edited:
        names.append(f"content of {list_ids(edited)}")
    return [name for name in names if name != _RELEASE]


class _Run(NamedTuple):
    """A finished run, reduced to what shows whether a key had an effect."""

    key_values: list[Any]  # in the order of the sweep's keys
    figures_hash: int


def _has_no_effect(runs: list[_Run], k: int) -> bool:
    """Return whether runs that differ only in key number `k` exist, and have equal figures."""
    first_runs: dict[tuple[Any, ...], _Run] = {}  # by the values of the other keys
    compared = False
    for run in runs:
        other_values = (*run.key_values[:k], *run.key_values[k + 1 :])
        first = first_runs.setdefault(other_values, run)
        if first.key_values[k] != run.key_values[k]:
            if first.figures_hash != run.figures_hash:
                return False
            compared = True
    return compared


class Store:
    """The open folder of a sweep. It is locked against other sweeps until `close` is called."""

    def __init__(self, folder: Path, study: Study, cases: Cases, keys: dict[str, Column]) -> None:
        """Create the folder, or resume the same sweep in it.

        Raises BadInputError if the folder holds anything else, is in use, or cannot be written.
        """
        self.folder, self._cases = folder, cases
        self._offsets: dict[int, int] = {}  # for each finished row, its first byte in ROWS
        # For each of the user's metrics, the first row that has it, and its place in that row.
        self._metric_names: dict[str, tuple[int, int]] = {}
        self.keys = keys  # how the table shows each varied key
        self.made_by = RELEASE  # the release of pnpgrid that makes the rows
        identity = _identity(study, cases)
        try:
            self._open_and_lock()
            try:
                if (folder / PLAN).exists():
                    self._resume(study, identity)
                else:
                    self._write_plan(study, identity)
                if self.missing():
                    study.files.copy_into(folder)
            except BaseException:
                self.close()
                raise
        except OSError as error:
            raise BadInputError(
                f"cannot write to {folder}: {error.strerror}; choose another"
            ) from None

    def _open_and_lock(self) -> None:
        """Open and lock the file of rows, and create the folder if it is missing."""
        folder = self.folder
        holds_sweep = (folder / ROWS).exists() or (folder / PLAN).exists()
        if folder.exists() and not holds_sweep and (not folder.is_dir() or any(folder.iterdir())):
            raise BadInputError(f"{folder} already exists, and holds no sweep; choose another")
        folder.mkdir(parents=True, exist_ok=True)
        self._file = (folder / ROWS).open("a+b")
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._file.close()
            raise BadInputError(f"another sweep is at work in {folder}") from None
        except OSError:
            pass  # some clusters' file systems have no locks

    def _write_plan(self, study: Study, identity: dict[str, str]) -> None:
        """Write the scenario, the user's source files and the cases of a new sweep."""
        self._file.truncate(0)
        self._offsets.clear()
        self._metric_names.clear()
        self.made_by = RELEASE
        names = study.sources.write(self.folder)
        if study.metrics:
            study.metrics.write(self.folder)
        text = toml_text(with_sources(study.written, names))
        (self.folder / SCENARIO).write_text(text, encoding="utf-8")
        plan = {
            "format": FORMAT,
            "identity": identity,
            "axes": with_sources(self._cases.axes, names),
            "files": study.files.fingerprints,
            "copies": study.files.copies,
        }
        with replacing(self.folder / PLAN) as path:
            path.write_text(json.dumps(plan, default=str) + "\n", encoding="utf-8")

    def _resume(self, study: Study, identity: dict[str, str]) -> None:
        """Check that the folder holds this same sweep, and find the rows that are finished."""
        plan = read_plan(self.folder)
        changed = _differences(plan, identity)
        ends_in_line_break = self._find_rows()
        # A metrics function that has not worked for any run may be corrected.
        if changed == [_METRICS] and _METRICS in plan["identity"] and not self._metric_names:
            self._write_plan(study, identity)
            return
        if changed:
            raise BadInputError(
                f"{self.folder} holds a sweep with another {' and '.join(changed)}, and is never "
                "overwritten; choose another folder"
            )
        stored = str(plan["identity"].get(_RELEASE))
        self.made_by = stored if stored.startswith("pnpgrid ") else "pnpgrid 0.1.0"  # kept a hash
        if not self.missing():
            return
        if self.made_by != RELEASE:
            raise BadInputError(
                f"{self.folder} has {len(self._offsets)} of its {len(self._cases)} rows, from "
                f"{self.made_by}. This is {RELEASE}, and a table never mixes two releases. Choose "
                "another folder to make all rows again, or finish it with the release that began it"
            )
        if not ends_in_line_break:
            self._file.write(b"\n")  # so that the next row begins on a line of its own

    def _find_rows(self) -> bool:
        """Note each finished row in the file. Return False if the file ends within a line."""
        offset, line = self._file.seek(0), b"\n"
        for line in self._file:
            # The run of an incomplete line is made again.
            with suppress(ValueError, TypeError, KeyError):
                figures = json.loads(line)
                if type(figures[ROW]) is int and 0 <= figures[ROW] < len(self._cases):
                    self._note(figures[ROW], figures, offset)
            offset += len(line)
        return line.endswith(b"\n")

    def _note(self, row: int, figures: dict[str, Any], offset: int) -> None:
        for place, name in enumerate(figures.get(METRICS, ())):
            first = self._metric_names.setdefault(name, (row, place))
            self._metric_names[name] = min(first, (row, place))
        self._offsets[row] = offset

    def close(self) -> None:
        """Close the file of rows, which releases the lock."""
        self._file.close()

    def missing(self) -> list[int]:
        """Return the numbers of the rows that have no result yet."""
        return [row for row in range(len(self._cases)) if row not in self._offsets]

    def add(self, row: int, result: Result) -> None:
        """Save the result of a row, and its run folder if the result includes one."""
        if result.folder:
            folder = self.folder / RUNS / str(row)
            shutil.rmtree(folder, ignore_errors=True)
            zipfile.ZipFile(io.BytesIO(result.folder)).extractall(folder)
        offset = self._file.seek(0, io.SEEK_END)
        self._file.write(json.dumps({ROW: row, **result.figures}).encode() + b"\n")
        self._file.flush()
        self._note(row, result.figures, offset)

    @property
    def metric_names(self) -> list[str]:
        """The names of the user's metrics, in the order in which the rows first have them."""
        return sorted(self._metric_names, key=self._metric_names.__getitem__)

    @property
    def columns(self) -> list[str]:
        """The table's header: the varied keys, the figures, the metrics, and the row's number."""
        return [*self.keys, *FIGURES, *self.metric_names, ROW]

    def stored(self) -> Iterator[dict[str, Any]]:
        """Yield each row as it was saved, in the order of the cases. All runs must be finished."""
        for row in range(len(self._cases)):
            self._file.seek(self._offsets[row])
            yield json.loads(self._file.readline())

    def key_values(self, row: int) -> list[Any]:
        """Return a row's value of each varied key, as the table shows it."""
        case = self._cases.shown[row]
        return [column.cell(case.get(key)) for key, column in self.keys.items()]

    def rows(self) -> Iterator[list[Any]]:
        """Yield the table's rows. A figure that a row lacks is None."""
        names = self.metric_names
        for row, figures in enumerate(self.stored()):
            keys, metrics = self.key_values(row), figures.get(METRICS, {})
            yield [*keys, *map(figures.get, FIGURES), *map(metrics.get, names), row]

    def metrics_errors(self) -> dict[int, str]:
        """Return why the user's metrics function failed, for each row in which it did."""
        return {row[ROW]: row[METRICS_ERROR] for row in self.stored() if METRICS_ERROR in row}

    def warnings(self) -> list[str]:
        """Return what the user should know before reading the table."""
        texts = self._idle_keys()
        if errors := self.metrics_errors():
            row, error = next(iter(errors.items()))
            texts.append(
                f"the metrics are empty in {counted(len(errors), 'row')}; in row {row}, {error}"
            )
        if self.made_by != RELEASE:
            texts.append(
                f"these rows are from {self.made_by}, and this is {RELEASE}; "
                "choose another folder to make them again"
            )
        return texts

    def _idle_keys(self) -> list[str]:
        """Return a warning for each key that changed no figure.

        Without the warning, the user might conclude that the grid is robust against that key.
        """
        count, runs = len(self.keys), []
        for row in self.rows():
            key_values, figures = row[:count], row[count:-1]
            if figures[FIGURES.index("outcome")] not in (REFUSED, FAILED):
                runs.append(_Run(key_values, hash(repr(figures))))
        return [
            f"{key} changed no figure in any digit; does the scenario use it?"
            for k, key in enumerate(self.keys)
            if _has_no_effect(runs, k)
        ]

    def write_table(self) -> Path:
        """Write results.csv, and return its path."""
        with (
            replacing(self.folder / TABLE) as path,
            path.open("w", encoding="utf-8", newline="") as file,
        ):
            for row in chain([self.columns], self.rows()):
                cells = (escape_formula(cell) if isinstance(cell, str) else cell for cell in row)
                csv.writer(file, lineterminator="\n").writerow(cells)
        return self.folder / TABLE
