"""The file in a sweep's folder that lists its cases. docs/sweeps.md describes the folder."""

import json
from pathlib import Path
from typing import Any

import msgspec

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.scenario.cases import Case, Cases

FORMAT = 1
PLAN = "sweep.json"


class _Plan(msgspec.Struct):
    """The keys of sweep.json, besides its format."""

    axes: list[list[Case]]  # a case of the sweep is one choice from each axis
    identity: dict[str, Any]  # what must stay the same if the sweep is continued


def read_plan(folder: Path) -> dict[str, Any]:
    """Return the content of a folder's sweep.json. `_Plan` describes its keys.

    Raises BadInputError if the file is missing or damaged, or if it needs a newer pnpgrid.
    """
    try:
        plan: dict[str, Any] = json.loads((folder / PLAN).read_bytes())
        if plan["format"] > FORMAT:
            raise BadInputError(f"{folder} is in a newer format; upgrade pnpgrid to read it")
        Cases(msgspec.convert(plan, _Plan).axes)  # raises BadInputError if the axes make no sweep
    except BadInputError:
        raise
    except OSError as error:
        raise BadInputError(f"{folder} is no sweep's folder: {PLAN}: {error.strerror}") from None
    except (msgspec.ValidationError, ValueError, TypeError, LookupError, RecursionError):
        raise BadInputError(f"{folder / PLAN} is damaged") from None
    return plan
