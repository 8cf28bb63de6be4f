"""What it costs to step a grid from Python."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from pnpgrid import lab

from .tools import in_turn, paper, ratios, spread

_STEPS = 10_000


def _step(reset: Callable[[], Any], advance: Callable[[], Any]) -> float:
    """In µs."""
    reset()
    start = time.perf_counter()
    for _ in range(_STEPS):
        advance()
    return (time.perf_counter() - start) / _STEPS * 1e6


def step(folder: Path) -> Iterator[str]:
    """a step of the paper's grid from Python, beside an offline tick"""
    warnings.simplefilter("ignore")
    values = paper(method="explicit", duration=_STEPS * 0.004)
    ids = [dgu["id"] for dgu in values["dgu"]]
    sim, env = lab.simulate(values, own=ids), lab.gym_env(values, action="shift")
    commanded, middle = lab.gym_env(values), [0.0] * len(ids)
    names = (folder / f"run-{number}" for number in range(100))

    def tick() -> float:
        timing = lab.run(values, clock="offline", out=next(names)).report()["timing"]
        return float(timing["wall_time"] / timing["ticks"] * 1e6)

    times = in_turn(
        {
            "tick": tick,
            "simulate": partial(_step, sim.reset, partial(sim.step, dict.fromkeys(ids, 48.0))),
            "gym_env, shift": partial(_step, env.reset, partial(env.step, middle)),
            "gym_env, command": partial(_step, commanded.reset, partial(commanded.step, middle)),
        }
    )
    ticks = times.pop("tick")
    for name, each in times.items():
        yield f"{name}: {spread(each)} µs, which is {ratios(each, ticks)} times an offline tick"
