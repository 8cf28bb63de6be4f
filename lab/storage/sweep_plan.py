"""Reading sweep.json, the file in a sweep's folder that lists the sweep's cases.

A sweep runs one scenario many times with different values. A case is a set of changes to the
scenario, and an axis is a list of alternative cases. docs/sweeps.md describes the folder, and
lab/sweeping/store.py writes it.
"""

import json
from pathlib import Path
from typing import Any

import msgspec

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.scenario.cases import Case, Cases

FORMAT = 1  # the version of the file's format
PLAN = "sweep.json"


class _Plan(msgspec.Struct):
    """The keys of sweep.json, besides its format."""

    axes: list[list[Case]]  # each run combines one case from each axis
    identity: dict[str, Any]  # fingerprints of the inputs; a continued sweep must match them
    # Folders of pnpgrid 0.1.0 lack the next two.
    files: dict[str, str] = {}  # the fingerprint of each input file, by the name that the user gave
    copies: dict[str, str] = {}  # the path of each table's copy within the folder, likewise


def read_plan(folder: Path) -> dict[str, Any]:
    """Return the content of a folder's sweep.json. `_Plan` describes its keys.

    Raises BadInputError if the file is missing or damaged, or if it needs a newer pnpgrid.
    """
    try:
        plan: dict[str, Any] = json.loads((folder / PLAN).read_bytes())
        if plan["format"] > FORMAT:
            raise BadInputError(f"{folder} is in a newer format; upgrade pnpgrid to read it")
        # These two calls are made only for their checks: of the types, and then of the axes.
        axes = msgspec.convert(plan, _Plan).axes
        Cases(axes)
    except BadInputError:
        raise  # it is also a ValueError, so the last clause would replace its message
    except OSError as error:
        raise BadInputError(f"{folder} is no sweep's folder: {PLAN}: {error.strerror}") from None
    except (msgspec.ValidationError, ValueError, TypeError, LookupError, RecursionError):
        raise BadInputError(f"{folder / PLAN} is damaged") from None
    return {"files": {}, "copies": {}, **plan}
