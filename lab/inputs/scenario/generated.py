"""Generated grids of any size, with parameters in the range of the paper's."""

import random
from math import ceil, sqrt
from typing import Any

import numpy as np

TOPOLOGIES = ("ring", "star", "mesh", "random")


def _pairs(topology: str, count: int, rng: random.Random) -> list[tuple[int, int]]:
    if topology == "ring":
        return [(i, (i + 1) % count) for i in range(count if count > 2 else count - 1)]
    if topology == "star":
        return [(0, i) for i in range(1, count)]
    if topology == "mesh":
        width = ceil(sqrt(count))
        across = [(i, i + 1) for i in range(count - 1) if (i + 1) % width]
        return across + [(i, i + width) for i in range(count - width)]
    # DGUs are scattered over a square. Each is wired to the nearest one placed before it, which
    # makes a tree, and three in ten also to the second nearest, which closes loops.
    places = np.array([complex(rng.random(), rng.random()) for _ in range(count)])
    pairs = []
    for i in range(1, count):
        nearest = np.argpartition(np.abs(places[:i] - places[i]), range(min(i, 2)))[:2].tolist()
        pairs += [(j, i) for j in nearest[: 2 if rng.random() < 0.3 else 1]]
    return pairs


def generate(topology: str, count: int, seed: int) -> dict[str, Any]:
    """The keys of a scenario in which the last DGU plugs in and the first one's load steps."""
    rng = random.Random(seed)

    def between(low: float, high: float, digits: int = 2) -> float:
        return round(rng.uniform(low, high), digits)

    # Real time takes about half a millisecond of processor time for each DGU and tick.
    period = max(4, ceil(count * 0.6)) if count <= 50 else 4
    dgus: list[dict[str, Any]] = [
        {
            "id": str(i + 1),
            "rt": between(0.1, 0.6),
            "lt": f"{between(1.2, 3.0)} mH",
            "ct": f"{between(1.7, 3.0)} mF",
            "vref": between(47.95, 48.05),
            "load": {"r": between(4, 12, 1)},
        }
        for i in range(count)
    ]
    dgus[-1]["plugged"] = False
    return {
        "name": f"{topology}-{count}",
        "duration": "12 s",
        "period": f"{period} ms",
        "method": "explicit",
        "vdc": 100,
        "dgu": dgus,
        "line": [
            {
                "between": [str(a + 1), str(b + 1)],
                "r": between(0.04, 0.1),
                "l": f"{between(1, 3)} uH",
            }
            for a, b in _pairs(topology, count, rng)
        ],
        "event": [
            {"at": "4 s", "do": "plug", "dgu": str(count)},
            {"at": "8 s", "do": "load", "dgu": "1", "load": {"r": 3}},
        ],
    }
