"""Offline runs of bundled scenarios, changed as a study needs."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import tomli_w

from pnpgrid.bus.errors import RunError
from pnpgrid.lab.analysis.measures.results import Report
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.verdict.summary import analyse
from pnpgrid.lab.inputs.scenario.scenario import BUNDLED, load_scenario
from pnpgrid.lab.running.runner import execute
from pnpgrid.plant.core import Pace


def bundled(name: str, **changes: Any) -> dict[str, Any]:
    """Return the contents of a bundled scenario file, with these top-level keys replaced."""
    return {**tomllib.loads((BUNDLED / f"{name}.toml").read_text(encoding="utf-8")), **changes}


@contextmanager
def trial(values: dict[str, Any], path: Path) -> Iterator[tuple[Record, Report]]:
    """Save a scenario as `path`, run it offline, and give its record and its report.

    The record can be read only inside the `with` block, since the run's folder is then deleted.
    Raises RunError if the run is incomplete.
    """
    path.write_text(tomli_w.dumps(values), encoding="utf-8")
    with TemporaryDirectory(prefix="trace-", dir=path.parent) as scratch:
        folder = execute(load_scenario(path), Pace("offline"), Path(scratch))
        stats, _, report = analyse(folder)
        if not report.complete:
            raise RunError(f"the run of {path} is incomplete: {report.ended}")
        yield stats.record, report
