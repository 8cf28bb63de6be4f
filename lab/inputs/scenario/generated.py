"""Generated grids of any size, with parameters in the range of the paper's."""

import random
from math import ceil, sqrt
from typing import Any

import numpy as np

TOPOLOGIES = ("ring", "star", "mesh", "random")

_SHARE_WITH_SECOND_LINE = 0.3  # of the DGUs in a random grid
# Real time takes about half a millisecond of processor time for each DGU and tick. So the period
# grows with the grid, up to the largest grid that is meant to run in real time.
_PERIOD_PER_DGU = 0.6  # ms
_USUAL_PERIOD = 4  # ms
_MAX_REAL_TIME_DGUS = 50


def _line_ends(topology: str, count: int, rng: random.Random) -> list[tuple[int, int]]:
    """Return the two ends of each line, as indices of DGUs from 0."""
    if topology == "ring":
        line_count = count if count > 2 else count - 1
        return [(i, (i + 1) % count) for i in range(line_count)]
    if topology == "star":
        return [(0, i) for i in range(1, count)]
    if topology == "mesh":
        width = ceil(sqrt(count))
        across = [(i, i + 1) for i in range(count - 1) if (i + 1) % width]
        down = [(i, i + width) for i in range(count - width)]
        return across + down
    # The DGUs are scattered over a square. Each DGU gets a line to the nearest earlier DGU, which
    # makes a tree. Some also get a line to the second nearest, which closes loops.
    positions = np.array([complex(rng.random(), rng.random()) for _ in range(count)])
    ends = []
    for i in range(1, count):
        distances = np.abs(positions[:i] - positions[i])
        two_nearest = np.argpartition(distances, range(min(i, 2)))[:2].tolist()
        line_count = 2 if rng.random() < _SHARE_WITH_SECOND_LINE else 1
        ends += [(j, i) for j in two_nearest[:line_count]]
    return ends


def generate(topology: str, count: int, seed: int) -> dict[str, Any]:
    """Return the values of a scenario with `count` DGUs, joined in one of `TOPOLOGIES`.

    The last DGU plugs in at 4 s, and the load of the first DGU steps at 8 s. The same seed gives
    the same scenario.
    """
    rng = random.Random(seed)

    def uniform(low: float, high: float, digits: int = 2) -> float:
        return round(rng.uniform(low, high), digits)

    period_ms = _USUAL_PERIOD
    if count <= _MAX_REAL_TIME_DGUS:
        period_ms = max(_USUAL_PERIOD, ceil(count * _PERIOD_PER_DGU))
    dgus: list[dict[str, Any]] = [
        {
            "id": str(i + 1),
            "rt": uniform(0.1, 0.6),
            "lt": f"{uniform(1.2, 3.0)} mH",
            "ct": f"{uniform(1.7, 3.0)} mF",
            "vref": uniform(47.95, 48.05),
            "load": {"r": uniform(4, 12, digits=1)},
        }
        for i in range(count)
    ]
    dgus[-1]["plugged"] = False
    return {
        "name": f"{topology}-{count}",
        "duration": "12 s",
        "period": f"{period_ms} ms",
        "method": "explicit",
        "vdc": 100,
        "dgu": dgus,
        "line": [
            {
                "between": [str(i + 1), str(j + 1)],
                "r": uniform(0.04, 0.1),
                "l": f"{uniform(1, 3)} uH",
            }
            for i, j in _line_ends(topology, count, rng)
        ],
        "event": [
            {"at": "4 s", "do": "plug", "dgu": str(count)},
            {"at": "8 s", "do": "load", "dgu": "1", "load": {"r": 3}},
        ],
    }
