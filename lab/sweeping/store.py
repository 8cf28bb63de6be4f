"""The folder of a sweep, which saves each result as it arrives. docs/sweeps.md lists its files."""

import csv
import fcntl
import io
import json
import shutil
import zipfile
from collections.abc import Iterator
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.scenario.cases import Cases, as_column
from pnpgrid.lab.inputs.scenario.own_classes import with_sources
from pnpgrid.lab.inputs.scenario.scenario import toml_text
from pnpgrid.lab.inputs.values.text import fingerprint
from pnpgrid.lab.output.files import escape_formula, replacing
from pnpgrid.lab.storage.run_folder import SCENARIO
from pnpgrid.lab.storage.sweep_plan import FORMAT, PLAN, read_plan

from .job import FAILED, FIGURES, REFUSED, Result, Study

ROWS = "rows.jsonl"  # one line for each finished run, in the order of finishing
TABLE = "results.csv"
RUNS = "runs"  # the folder of the kept run folders

_FINGERPRINT_LENGTH = 16  # characters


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
        "release of pnpgrid": version("pnpgrid"),
    }
    return {
        name: fingerprint(json.dumps(part, default=str))[:_FINGERPRINT_LENGTH]
        for name, part in parts.items()
    }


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

    def __init__(self, folder: Path, study: Study, cases: Cases) -> None:
        """Create the folder, or resume the same sweep in it.

        Raises BadInputError if the folder holds anything else, is in use, or cannot be written.
        """
        self.folder, self._cases = folder, cases
        self._offsets: dict[int, int] = {}  # for each finished row, its first byte in ROWS
        identity = _identity(study, cases)
        try:
            self._open_and_lock()
            try:
                if (folder / PLAN).exists():
                    self._resume(identity)
                else:
                    self._write_plan(study, identity)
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
        """Write the scenario, the controllers' sources and the cases of a new sweep."""
        self._file.truncate(0)
        names = study.sources.write(self.folder)
        text = toml_text(with_sources(study.written, names))
        (self.folder / SCENARIO).write_text(text, encoding="utf-8")
        axes = with_sources(self._cases.axes, names)
        with replacing(self.folder / PLAN) as path:
            plan = {"format": FORMAT, "identity": identity, "axes": axes}
            path.write_text(json.dumps(plan, default=str) + "\n", encoding="utf-8")

    def _resume(self, identity: dict[str, str]) -> None:
        """Check that the folder holds this same sweep, and find the rows that are finished."""
        stored = read_plan(self.folder)["identity"]
        if changed := [name for name in identity if stored.get(name) != identity[name]]:
            raise BadInputError(
                f"{self.folder} holds a sweep with another {' and '.join(changed)}, and is never "
                "overwritten; choose another folder"
            )
        offset = self._file.seek(0)
        for line in self._file:
            try:
                row = json.loads(line)["row"]
            except (ValueError, TypeError, KeyError):
                row = None  # the line is incomplete, so its run is made again
            if type(row) is int and 0 <= row < len(self._cases):
                self._offsets[row] = offset
            offset += len(line)
        if offset and not line.endswith(b"\n"):
            self._file.write(b"\n")  # so that the next row begins on a line of its own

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
        self._file.write(json.dumps({"row": row, **result.figures}).encode() + b"\n")
        self._file.flush()
        self._offsets[row] = offset

    @property
    def columns(self) -> list[str]:
        """Return the table's header: the varied keys, the figures, and the row's number."""
        return [*self._cases.keys, *FIGURES, "row"]

    def rows(self) -> Iterator[list[Any]]:
        """Yield the table's rows in the order of the cases. All runs must be finished."""
        for row in range(len(self._cases)):
            self._file.seek(self._offsets[row])
            figures, case = json.loads(self._file.readline()), self._cases.shown[row]
            keys = (as_column(case.get(key)) for key in self._cases.keys)
            yield [*keys, *map(figures.get, FIGURES), row]

    def idle_keys(self) -> list[str]:
        """Return a warning for each key that changed no figure.

        Without the warning, the user might conclude that the grid is robust against that key.
        """
        keys, runs = self._cases.keys, []
        for row in self.rows():
            key_values = row[: len(keys)]
            figures = dict(zip(FIGURES, row[len(keys) : -1], strict=True))
            if figures["outcome"] not in (REFUSED, FAILED):
                runs.append(_Run(key_values, hash(tuple(figures.values()))))
        return [
            f"{key} changed no figure in any digit; does the scenario use it?"
            for k, key in enumerate(keys)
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
