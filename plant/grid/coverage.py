"""What puts a grid outside the guarantee although its DGUs have certificates."""

from collections.abc import Mapping

from .equilibrium import state_at_rest
from .network import Network, list_ids

RL_SAFE = "passivity"  # the one test that covers inductive lines


def load_caveats(network: Network) -> list[str]:
    """Constant powers that no resistance outweighs, at the voltage where they come to rest."""
    rest = [0.0] * len(network.buses) + [dgu.vref for dgu in network.dgus]
    if any(bus.load.p for bus in network.buses):
        rest = state_at_rest(network)[: len(rest)].tolist()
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
