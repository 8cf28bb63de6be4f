"""What a grid's quantities are called in tables and in linear models."""

from collections import Counter
from collections.abc import Iterable

from pnpgrid.plant.grid.network import Network


def numbered(names: Iterable[str]) -> list[str]:
    """Those that would be alike get a number."""
    unique, used = [], Counter[str]()
    for name in names:
        used[name] += 1
        unique.append(name if used[name] == 1 else f"{name}#{used[name]}")
    return unique


def line_names(network: Network) -> list[str]:
    """ "a_b" for the line from a to b."""
    return numbered("_".join(line.between) for line in network.lines)


def state_names(network: Network) -> list[str]:
    return [
        *(f"V_{node.id}" for node in network.nodes),
        *(f"I_{dgu.id}" for dgu in network.dgus),
        *(f"line_{name}" for name in line_names(network)),
    ]
