"""What the compiled kernel costs: limits, boosts, constant power and the switching model."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from pnpgrid.lab.inputs.scenario.generated import generate

from .tools import Environment, in_turn, paper, ratios, released, run, spread

_BOOST = {"converter": "boost", "vdc": 30, "rt": 0.05, "lt": 5e-4, "ct": 4.7e-3, "i_limit": 60}


def _tick(folder: Path, values: dict[str, Any], env: Environment = None) -> float:
    """In µs, with the agents and the recording."""
    timing = run(folder, values, "--clock=offline", env=env)[0]["timing"]
    return timing["wall_time"] / timing["ticks"] * 1e6


def boosts(folder: Path) -> Iterator[str]:
    """a tick of six boosts with inner loops and limits, beside the paper's grid"""
    plain = paper(method="explicit", duration=60)
    six = paper(method="explicit", duration=30, inner_loop=150, start="equilibrium")
    for dgu in six["dgu"]:
        dgu.update(_BOOST)
    ours, of_paper, as_released = in_turn(
        {
            "boosts": partial(_tick, folder, six),
            "paper": partial(_tick, folder, plain),
            "released": partial(_tick, folder, plain, released(folder)),
        }
    ).values()
    yield f"{spread(ours)} µs, which is {ratios(ours, of_paper)} times the paper's grid"
    yield f"  and {ratios(ours, as_released)} times the paper's grid as released"


def switching(folder: Path) -> Iterator[str]:
    """a tick of the paper's grid with constant-power loads, switching at 10 kHz, three times"""
    values = paper(method="explicit", model="switching", start="equilibrium", event=[])
    for dgu in values["dgu"]:
        dgu["load"]["p"] = 60
    both = {
        "ours": partial(_tick, folder, {**values, "duration": 1}),
        "released": partial(_tick, folder, {**values, "duration": 0.1}, released(folder)),
    }
    ours, theirs = in_turn(both, 3).values()
    yield f"{spread(ours, '.0f')} µs for each 4,000 µs; released {spread(theirs, '.0f')} µs"
    yield f"  so ours is {ratios(theirs, ours)} times as fast"


def _mixed_grid(count: int) -> dict[str, Any]:
    """A quarter each of boosts, batteries on boosts, limited bucks and plain ones; 250 ticks."""
    values = {**generate("random", count, 0), "duration": 1, "start": "equilibrium", "period": 4e-3}
    values["event"] = [{**values["event"][1], "at": 0.4}]
    battery = {"capacity": "10 Ah", "soc": 0.5, "chemistry": "lfp", "cells": 10, "soc_min": 0.1}
    for k, dgu in enumerate(values["dgu"]):
        dgu.update(vref=48, plugged=True)
        if k % 4 < 2:
            dgu.update(_BOOST, inner_loop=150)
        if k % 4 == 1:
            dgu.update(battery=battery)
            del dgu["vdc"]
        if k % 4 == 2:
            dgu.update(i_limit=30, load={**dgu["load"], "p": 60})
    return values


def mixed(folder: Path) -> Iterator[str]:
    """the whole offline command for 100 and 1,000 mixed DGUs, three times"""

    def times(count: int) -> tuple[float, float]:
        report, cost = run(folder, _mixed_grid(count), "--clock=offline")
        return cost.seconds, report["timing"]["wall_time"]

    small, large = in_turn({count: partial(times, count) for count in (100, 1000)}, 3).values()
    for k, name in enumerate(("the command", "the simulation")):
        few, many = [each[k] for each in small], [each[k] for each in large]
        yield f"{name}: {spread(few)} s and {spread(many)} s, so {ratios(many, few)} times as long"
