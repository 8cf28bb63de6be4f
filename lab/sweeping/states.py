"""The state of a run: the one thing about it that a sweep's headline and plots show."""

from typing import Any

from pnpgrid.lab.analysis.measures.outcome import AT_REST, MOVING
from pnpgrid.plant.grid.findings import FAILURE, KINDS, UNKNOWN, WARNING

from .row import FAILED, KINDS_FOUND, REFUSED

NOT_SHARED = "load not shared"
FAULTY = "with a fault"  # of a sensor, of a pair of peers, or of sharing's limit
STABILITY_UNKNOWN = "stability unknown"
NOT_JUDGED = "health not recorded"  # a row of pnpgrid 0.1.0 that ended at rest
WARNED = "healthy with a warning"
HEALTHY = "healthy"

# A run in one of these states has no figures that stand for a working grid.
BROKEN = (FAILED, REFUSED, *KINDS[FAILURE], MOVING)
# Every state, the worst first.
STATES = (*BROKEN, NOT_SHARED, FAULTY, STABILITY_UNKNOWN, NOT_JUDGED, WARNED, HEALTHY)
RANK_OF = {state: rank for rank, state in enumerate(STATES)}

_STATE_OF_WARNING = {"moving": MOVING, "not shared": NOT_SHARED, "fault": FAULTY}


def state_of(row: dict[str, Any]) -> str:
    """Return the worst of STATES that holds for a stored row."""
    kinds = row.get(KINDS_FOUND, {})
    states = [kind for kind in kinds if kind in KINDS[FAILURE]]
    states += [_STATE_OF_WARNING[kind] for kind in kinds if kind in _STATE_OF_WARNING]
    if row["outcome"] != AT_REST:
        states.append(row["outcome"])
    if row.get("starved"):
        states.append("starved")
    if row.get("stability") == UNKNOWN:
        states.append(STABILITY_UNKNOWN)
    if row.get("healthy"):
        states.append(WARNED if any(kind in KINDS[WARNING] for kind in kinds) else HEALTHY)
    return min(states, key=RANK_OF.__getitem__, default=NOT_JUDGED)
