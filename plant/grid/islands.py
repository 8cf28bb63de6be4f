"""Finding the islands of a grid. An island is a connected part that has at least one DGU."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from .parts import Bus, Dgu, Line


class IslandParts(NamedTuple):
    """The members of one island, each in the order of the whole grid."""

    dgus: list[Dgu]
    lines: list[Line]
    buses: list[Bus]


def number_islands(dgus: Iterable[Dgu], live_lines: Iterable[Line]) -> dict[str, int]:
    """Return the island's number for each node that a DGU feeds. Other nodes are left out.

    Islands are numbered from 0, in the order of their first DGUs.
    """
    neighbours = defaultdict(list)
    for line in live_lines:
        a, b = line.between
        neighbours[a].append(b)
        neighbours[b].append(a)
    island_of: dict[str, int] = {}
    number = 0
    for dgu in dgus:
        if dgu.id in island_of:
            continue
        island_of[dgu.id] = number
        to_visit = [dgu.id]
        while to_visit:
            new = {node for node in neighbours[to_visit.pop()] if node not in island_of}
            island_of.update(dict.fromkeys(new, number))
            to_visit += new
        number += 1
    return island_of


def sort_into_islands(
    dgus: Iterable[Dgu],
    live_lines: Iterable[Line],
    buses: Iterable[Bus],
    island_of: Mapping[str, int],
) -> list[IslandParts]:
    """Return the members of each island. `island_of` is the result of `number_islands`."""
    islands = [IslandParts(dgus=[], lines=[], buses=[]) for _ in set(island_of.values())]
    for dgu in dgus:
        islands[island_of[dgu.id]].dgus.append(dgu)
    for line in live_lines:
        if line.between[0] in island_of:
            islands[island_of[line.between[0]]].lines.append(line)
    for bus in buses:
        if bus.id in island_of:
            islands[island_of[bus.id]].buses.append(bus)
    return islands
