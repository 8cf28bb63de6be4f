"""A sweep's folder, to which each result is added as it comes. docs/sweeps.md lists its files."""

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
from typing import Any

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.scenario.cases import Cases, as_column
from pnpgrid.lab.inputs.scenario.own_classes import with_sources
from pnpgrid.lab.inputs.scenario.scenario import toml_text
from pnpgrid.lab.inputs.values.text import fingerprint
from pnpgrid.lab.output.files import defused, replacing
from pnpgrid.lab.storage.run_folder import SCENARIO
from pnpgrid.lab.storage.sweep_plan import FORMAT, PLAN, read_plan

from .job import FAILED, FIGURES, REFUSED, Result, Study

ROWS, TABLE, RUNS = "rows.jsonl", "results.csv", "runs"


def _identity(study: Study, cases: Cases) -> dict[str, str]:
    """All that a row depends on, under the words for it. Where a controller's file lies is not."""
    sources, entries = study.sources, study.sources.entries
    parts = {
        "scenario": with_sources(study.written, entries),
        "list of values": with_sources(cases.axes, entries),
        "controller's source": {name: data.hex() for name, data in sources.files.items()},
        "band": study.band,
        "choice of keeping traces": study.keep_traces,
        "release of pnpgrid": version("pnpgrid"),
    }
    return {what: fingerprint(json.dumps(part, default=str))[:16] for what, part in parts.items()}


class Store:
    def __init__(self, folder: Path, study: Study, cases: Cases) -> None:
        """Make the folder, or take up the same sweep in it. Raises BadInputError."""
        self.folder, self._cases = folder, cases
        self._offsets: dict[int, int] = {}  # of each finished row
        identity = _identity(study, cases)
        try:
            self._claim()
            try:
                self._resume(identity) if (folder / PLAN).exists() else self._begin(study, identity)
            except BaseException:
                self.close()
                raise
        except OSError as error:
            raise BadInputError(
                f"cannot write to {folder}: {error.strerror}; choose another"
            ) from None

    def _claim(self) -> None:
        folder = self.folder
        ours = (folder / ROWS).exists() or (folder / PLAN).exists()
        if folder.exists() and not ours and (not folder.is_dir() or any(folder.iterdir())):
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

    def _begin(self, study: Study, identity: dict[str, str]) -> None:
        self._file.truncate(0)
        names = study.sources.write(self.folder)
        text = toml_text(with_sources(study.written, names))
        (self.folder / SCENARIO).write_text(text, encoding="utf-8")
        axes = with_sources(self._cases.axes, names)
        with replacing(self.folder / PLAN) as path:
            plan = {"format": FORMAT, "identity": identity, "axes": axes}
            path.write_text(json.dumps(plan, default=str) + "\n", encoding="utf-8")

    def _resume(self, identity: dict[str, str]) -> None:
        before = read_plan(self.folder)["identity"]
        if changed := [what for what, mark in identity.items() if before.get(what) != mark]:
            raise BadInputError(
                f"{self.folder} holds a sweep with another {' and '.join(changed)}, and is never "
                "overwritten; choose another folder"
            )
        offset = self._file.seek(0)
        for line in self._file:
            try:
                row = json.loads(line)["row"]
            except (ValueError, TypeError, KeyError):
                row = None  # it was cut short, and is made again
            if type(row) is int and 0 <= row < len(self._cases):
                self._offsets[row] = offset
            offset += len(line)
        if offset and not line.endswith(b"\n"):
            self._file.write(b"\n")

    def close(self) -> None:
        self._file.close()

    def missing(self) -> list[int]:
        return [row for row in range(len(self._cases)) if row not in self._offsets]

    def add(self, row: int, result: Result) -> None:
        if result.folder:
            shutil.rmtree(folder := self.folder / RUNS / str(row), ignore_errors=True)
            zipfile.ZipFile(io.BytesIO(result.folder)).extractall(folder)
        offset = self._file.seek(0, io.SEEK_END)
        self._file.write(json.dumps({"row": row, **result.figures}).encode() + b"\n")
        self._file.flush()
        self._offsets[row] = offset

    @property
    def columns(self) -> list[str]:
        return [*self._cases.keys, *FIGURES, "row"]

    def rows(self) -> Iterator[list[Any]]:
        """The table, in the order of the cases."""
        for row in range(len(self._cases)):
            self._file.seek(self._offsets[row])
            figures, case = json.loads(self._file.readline()), self._cases.shown[row]
            keys = (as_column(case.get(key)) for key in self._cases.keys)
            yield [*keys, *map(figures.get, FIGURES), row]

    def idle_keys(self) -> list[str]:
        """A warning for each key that changed nothing, which might be read as robustness."""
        keys, warnings = self._cases.keys, []
        runs = [
            (row[: len(keys)], hash(tuple(row[len(keys) : -1])))
            for row in self.rows()
            if row[len(keys)] not in (REFUSED, FAILED)
        ]
        for k, key in enumerate(keys):
            first: dict[tuple[Any, ...], tuple[Any, int]] = {}  # of those alike in the other keys
            alike = []
            for values, figures in runs:
                other = first.setdefault((*values[:k], *values[k + 1 :]), (values[k], figures))
                alike += [other[1] == figures] * (other[0] != values[k])
            if alike and all(alike):
                warnings.append(f"{key} changed no figure in any digit; does the scenario use it?")
        return warnings

    def write_table(self) -> Path:
        with (
            replacing(self.folder / TABLE) as path,
            path.open("w", encoding="utf-8", newline="") as file,
        ):
            for row in chain([self.columns], self.rows()):
                cells = (defused(cell) if isinstance(cell, str) else cell for cell in row)
                csv.writer(file, lineterminator="\n").writerow(cells)
        return self.folder / TABLE
