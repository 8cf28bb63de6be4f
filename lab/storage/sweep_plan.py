"""The file in a sweep's folder that lists its cases. docs/sweeps.md describes the folder."""

import json
from pathlib import Path
from typing import Any

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.scenario.cases import Cases

FORMAT = 1
PLAN = "sweep.json"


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
