"""Finding the groups of bare buses. A bare bus is a bus without capacitance.

The voltage of a bare bus follows its neighbours at once. So a load at one bare bus acts on all the
bare buses that lines join to it, and on the capacitors around them.
"""

from collections.abc import Callable, Iterable, Mapping
from math import inf
from typing import NamedTuple

from .parts import Bus, Line, Node


class BareGroup(NamedTuple):
    """Bare buses that lines join to each other. Open lines count too, since they may close."""

    buses: list[str]
    behind_inductors: bool  # at least one line at these buses has inductance
    least_c: float  # F: the smallest capacitance at a neighbouring node; inf if there is none


def find_bare_groups(
    buses: Iterable[Bus], lines: Iterable[Line], node_of: Callable[[str], Node]
) -> dict[str, BareGroup]:
    """Return the group of each bare bus, by the bus's id. `node_of` looks a node up by its id."""
    lines_at: dict[str, list[Line]] = {bus.id: [] for bus in buses if not bus.c}
    if not lines_at:
        return {}
    for line in lines:
        for end in lines_at.keys() & line.between:
            lines_at[end].append(line)
    groups: dict[str, BareGroup] = {}
    for bus in lines_at:
        if bus not in groups:
            group = _group_around(bus, lines_at, node_of)
            groups |= dict.fromkeys(group.buses, group)
    return groups


def _group_around(
    first: str, lines_at: Mapping[str, list[Line]], node_of: Callable[[str], Node]
) -> BareGroup:
    """Search breadth first from one bare bus. `lines_at` has the lines at each bare bus."""
    members, seen = [first], {first}
    for bus in members:  # the list grows during the loop
        for line in lines_at[bus]:
            for end in line.between:
                if end not in seen and end in lines_at:
                    members.append(end)
                seen.add(end)
    neighbours = seen.difference(members)
    return BareGroup(
        buses=members,
        behind_inductors=any(line.l for bus in members for line in lines_at[bus]),
        least_c=min((node_of(name).c for name in neighbours), default=inf),
    )
