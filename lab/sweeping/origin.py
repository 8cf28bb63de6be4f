"""Where a scenario may come from: Python, a file, a bundled name, or one row of a sweep."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...bus.errors import BadInputError
from ..folder import MANIFEST, SCENARIO
from ..inputs.fields import Arguments
from ..inputs.scenario import Scenario, bundled_names, from_values, load_scenario, with_changes
from ..sources import with_sources
from .cases import Cases

FORMAT = 1
PLAN = "sweep.json"

Origin = Scenario | Mapping[str, Any] | str | os.PathLike[str]


def read_plan(folder: Path) -> dict[str, Any]:
    try:
        plan: dict[str, Any] = json.loads((folder / PLAN).read_bytes())
        if plan["format"] > FORMAT:
            raise BadInputError(f"{folder} is in a newer format; upgrade pnpgrid to read it")
        Cases(plan["axes"])
        dict(plan["identity"])
    except BadInputError:
        raise
    except OSError as error:
        raise BadInputError(f"{folder} is no sweep's folder: {PLAN}: {error.strerror}") from None
    except (ValueError, TypeError, LookupError, RecursionError):
        raise BadInputError(f"{folder / PLAN} is damaged") from None
    return plan


def _of_row(folder: Path, row: int | str) -> Scenario:
    cases, table = Cases(read_plan(folder)["axes"]), Arguments(row=row)
    table.problems.source = f"the choice from {folder}"
    case = cases[table.whole("row", 0, len(cases) - 1) or 0]
    table.settle()
    base = load_scenario(folder / SCENARIO).written
    return with_changes(base, with_sources(case, beside=folder.absolute()))


def read_scenario(source: Origin, row: int | str | None = None) -> Scenario:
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
