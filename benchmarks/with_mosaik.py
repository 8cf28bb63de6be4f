"""The echo loop on mosaik, with each agent in its own process. Prints rounds a second.

python -m benchmarks.with_mosaik N ROUNDS
"""

import sys
import time
from typing import Any, ClassVar

import mosaik
import mosaik_api_v3

from pnpgrid.bus.broker import LOOPBACK


class Node(mosaik_api_v3.Simulator):
    """The hub and the agents alike: each passes on what it was given."""

    stamps: ClassVar[list[float]] = []

    def __init__(self) -> None:
        model = {"public": True, "params": [], "attrs": ["given", "passed"]}
        super().__init__({"type": "time-based", "models": {"Node": model}})
        self.values: dict[str, Any] = {}

    def create(self, num: int, model: str) -> list[dict[str, str]]:
        return [{"eid": str(n), "type": model} for n in range(num)]

    def step(self, tick: int, inputs: dict[str, Any], max_advance: int) -> int:
        self.stamps.append(time.monotonic())
        self.values = {eid: next(iter(given["given"].values())) for eid, given in inputs.items()}
        return tick + 1

    def get_data(self, outputs: dict[str, Any]) -> dict[str, Any]:
        return {eid: {"passed": self.values[eid]} for eid in outputs}


def hub(count: int, rounds: int) -> float:
    config = {
        "Hub": {"python": "__main__:Node"},
        "Agent": {"cmd": "%(python)s -m benchmarks.with_mosaik %(addr)s"},
    }
    with mosaik.World(config, {"addr": (LOOPBACK, None)}, skip_greetings=True) as world:
        for port in world.start("Hub").Node.create(count):
            agent = world.start("Agent").Node()
            world.connect(port, agent, ("passed", "given"))
            first = {"passed": [0.0, 48.0, 5.0, 1.0, 49.0]}
            world.connect(agent, port, ("passed", "given"), time_shifted=True, initial_data=first)
        world.run(until=rounds + 1, print_progress=False)
    return rounds / (Node.stamps[-1] - Node.stamps[0])


if __name__ == "__main__":
    if ":" in sys.argv[1]:
        mosaik_api_v3.start_simulation(Node())
    else:
        print(hub(*map(int, sys.argv[1:])))
