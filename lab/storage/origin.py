"""Where a scenario may come from: Python, a file, a bundled name, or one row of a sweep."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.scenario.case_files import with_copies
from pnpgrid.lab.inputs.scenario.cases import Cases
from pnpgrid.lab.inputs.scenario.own_classes import with_sources
from pnpgrid.lab.inputs.scenario.scenario import (
    Scenario,
    bundled_names,
    from_values,
    load_scenario,
    with_changes,
)
from pnpgrid.lab.inputs.values.keys import Arguments
from pnpgrid.lab.inputs.values.problems import pass_on

from .run_folder import MANIFEST, SCENARIO
from .sweep_plan import PLAN, read_plan

Origin = Scenario | Mapping[str, Any] | str | os.PathLike[str]


def _of_row(folder: Path, row: int | str) -> Scenario:
    """Return a sweep's base scenario with the changes of one of its rows."""
    plan = read_plan(folder)
    cases = Cases(plan["axes"])
    arguments = Arguments(row=row)
    arguments.problems.source = f"the choice from {folder}"
    case = cases[arguments.whole("row", 0, len(cases) - 1) or 0]
    arguments.settle()
    base = load_scenario(folder / SCENARIO).written
    case = with_copies(with_sources(case, beside=folder.absolute()), plan["copies"], folder)
    return with_changes(base, case)


def read_scenario(source: Origin, row: int | str | None = None) -> Scenario:
    """Return the scenario that a dict, a file or a bundled name gives, or raise BadInputError.

    With `row`, `source` must be a sweep's folder, and the result is the scenario of that row.
    """
    if not isinstance(source, Scenario | Mapping | str | os.PathLike):
        raise BadInputError(
            f"a scenario is a dict, a file's path or a bundled name, not a {type(source).__name__}"
        )
    if isinstance(source, Scenario | Mapping):
        if row is not None:
            raise BadInputError("a row is chosen from a sweep's folder")
        return source if isinstance(source, Scenario) else from_values(source)
    folder = Path(source)
    if row is not None:
        return _of_row(folder, row)
    if str(source) not in bundled_names():
        if (folder / PLAN).is_file():
            raise BadInputError(
                f"{folder} is a sweep's folder; choose one of its rows, as in --row 0"
            )
        if (folder / MANIFEST).is_file():
            raise BadInputError(
                f"{folder} is a run folder; name its {SCENARIO}, or take the scenario as it ran "
                f"with `pnpgrid export {folder} --out again.toml`"
            )
    return load_scenario(os.fspath(source))


def read_with_warnings(source: Origin, row: int | None = None) -> Scenario:
    """Do what `read_scenario` does, and issue the scenario's warnings to a Python caller."""
    found = read_scenario(source, row)
    if found is not source:  # a Scenario object gave its warnings when it was read
        pass_on(found.warnings)
    return found
