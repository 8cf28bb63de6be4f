"""The names of a grid's quantities in tables and in linear models."""

from collections import Counter
from collections.abc import Iterable

from pnpgrid.plant.grid.network import Network


def numbered(names: Iterable[str]) -> list[str]:
    """Return the names made distinct: a repeat of "a" becomes "a#2", then "a#3", and so on."""
    unique, used = [], Counter[str]()
    for name in names:
        used[name] += 1
        unique.append(name if used[name] == 1 else f"{name}#{used[name]}")
    return unique


def line_names(network: Network) -> list[str]:
    """Return a distinct name for each line: "a_b" for the line from node a to node b."""
    return numbered("_".join(line.between) for line in network.lines)


def state_names(network: Network) -> list[str]:
    """Return the names of the node voltages, then the DGU currents, then the line currents."""
    return [
        *(f"V_{node.id}" for node in network.nodes),
        *(f"I_{dgu.id}" for dgu in network.dgus),
        *(f"line_{name}" for name in line_names(network)),
    ]
