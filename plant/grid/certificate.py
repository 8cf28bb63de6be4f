"""What one agent's gains are certified for. The plant judges them against the true parameters."""

from collections.abc import Callable
from math import isclose
from typing import NamedTuple

from ...bus.messages import NAMEPLATE, Join
from .parts import Dgu

# (Rt, Lt, Ct), gains, age limit, allowed error of Lt -> the tests passed, and if none, why.
# The mathematics is the agents'; the plant is handed it, as it must not import them.
Examiner = Callable[
    [tuple[float, float, float], list[float], float, float], tuple[frozenset[str], str]
]


class Certificate(NamedTuple):
    tests: frozenset[str]  # that the gains pass at their age limit; empty if they are not certified
    reason: str  # why not


def nameplate_differences(join: Join, dgu: Dgu) -> str:
    true = dgu.nameplate
    return ", ".join(
        f"{key} = {getattr(join, key):g} where the plant has {true[key]:g}"
        for key in NAMEPLATE
        if not isclose(getattr(join, key), true[key], rel_tol=1e-6)
    )


def judge(join: Join, dgu: Dgu, sigma: float, examine: Examiner) -> Certificate:
    true = dgu.converter
    lt_error = abs(join.lt - true.lt)
    if not isclose(join.sigma, sigma, rel_tol=1e-9):
        reason = f"it has another sigma: {join.sigma:g}, and the grid's is {sigma:g}"
    elif join.gains is None:
        reason = "it runs the user's own controller, which has no certificate"
    elif join.compensator:
        reason = "its load compensator is a feedback path that no certificate covers"
    elif lt_error > join.tolerance * join.lt * (1 + 1e-9):
        reason = (
            f"the true lt is {lt_error / join.lt:.0%} off its nameplate, "
            f"beyond the tolerance of {join.tolerance:.0%}"
        )
    else:
        filt = true.rt, true.lt, true.ct
        return Certificate(*examine(filt, join.gains, join.max_age, lt_error))
    return Certificate(frozenset(), reason)
