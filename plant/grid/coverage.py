"""Whether a DGU is certified. The plant judges the gains itself, against the true parameters."""

from collections.abc import Callable, Mapping
from math import isclose
from typing import NamedTuple

from ...bus.messages import Join
from .equilibrium import equilibrium
from .network import Network, list_ids
from .parts import Dgu

RL_SAFE = "passivity"  # the one test that covers inductive lines

# (Rt, Lt, Ct), gains, age limit, allowed error of Lt -> the tests passed, and if none, why.
# The mathematics is the agents'; the plant is handed it, as it must not import them.
Examiner = Callable[
    [tuple[float, float, float], list[float], float, float], tuple[frozenset[str], str]
]


class Finding(NamedTuple):
    tests: frozenset[str]  # empty if the DGU is not certified
    reason: str  # why not
    differences: str  # between the nameplate and the plant's DGU


def judge(join: Join, dgu: Dgu, sigma: float, examine: Examiner) -> Finding:
    differences = ", ".join(
        f"{key} = {getattr(join, key):g} where the plant has {getattr(dgu, key):g}"
        for key in ("rt", "lt", "ct", "vdc", "vref")
        if not isclose(getattr(join, key), getattr(dgu, key), rel_tol=1e-6)
    )
    lt_error = abs(join.lt - dgu.lt)
    tests: frozenset[str] = frozenset()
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
        tests, reason = examine((dgu.rt, dgu.lt, dgu.ct), join.gains, join.max_age, lt_error)
    return Finding(tests, reason, differences)


def load_caveats(network: Network) -> list[str]:
    """Constant powers that no resistance outweighs, at the voltage where they come to rest."""
    rest = [0.0] * len(network.buses) + [dgu.vref for dgu in network.dgus]
    if any(bus.load.p for bus in network.buses):
        rest = equilibrium(network)[: len(rest)].tolist()
    return [
        f"the constant power at {node.id} is not below V²/R of the resistance beside it, so that "
        "load is not passive and lies outside the guarantee"
        for node, V in zip(network.nodes, rest, strict=True)
        if node.load.p and V and not node.load.p < V * V * node.load.conductance
    ]


def caveats(network: Network, tests: Mapping[str, frozenset[str]]) -> list[str]:
    """Why the certificates in `tests` do not add up to one for this grid."""
    found = []
    live = [line for line, on in zip(network.lines, network.live, strict=True) if on]
    wired = {end for line in live for end in line.between}
    certified = {dgu: passed for dgu, passed in tests.items() if passed and dgu in wired}
    weaker = [dgu for dgu, passed in certified.items() if RL_SAFE not in passed]
    if certified and not frozenset.intersection(*certified.values()):
        found.append(
            f"mixed certificates: DGU {list_ids(weaker)} passes only the link test, which others "
            "fail, so the grid as a whole is not certified"
        )
    elif weaker and (any(line.l for line in live) or any(bus.c for bus in network.buses)):
        found.append(
            f"DGU {list_ids(weaker)} passes only the link test, which assumes a resistive network, "
            "but this one has line inductance or bus capacitance"
        )
    return found
