"""The voltage along a grid's feeders."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pnpgrid.lab.analysis.measures.results import BusResult, DguResult, Report
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array

from .plotting import BAD, colour, panels, short

_MOST_NAMED = 16  # nodes; in a larger grid, only the lowest bus gets a label


def distances(network: Network) -> Array:
    """Return each node's resistance (Ω) along the shortest path to a DGU, or inf without a path."""
    index = network.node_index
    resistances: dict[tuple[int, int], float] = {}  # of the best line between two nodes
    for line in network.live_lines:
        ends = index[line.between[0]], index[line.between[1]]
        resistances[ends] = min(line.r, resistances.get(ends, np.inf))
    rows, columns = np.array(list(resistances), int).reshape(-1, 2).T
    size = len(index)
    graph = sparse.csr_matrix((list(resistances.values()), (rows, columns)), shape=(size, size))
    sources = [index[dgu] for dgu in network.dgu_index]
    shortest: Array = dijkstra(graph, directed=False, indices=sources, min_only=True)
    return shortest


def voltage_profile(network: Network, report: Report) -> Figure:
    """Plot the voltage of each node that a DGU feeds against its resistance to the nearest DGU."""
    nodes: list[BusResult | DguResult] = [*report.buses.values(), *report.dgus.values()]
    final = np.array([node.final_voltage for node in nodes])
    low = np.array([node.v_min for node in nodes])
    high = np.array([node.v_max for node in nodes])
    R, index = distances(network), network.node_index
    fed = np.isfinite(R)
    line_ends = [[index[end] for end in line.between] for line in network.live_lines]
    ends = np.array(line_ends, int).reshape(-1, 2)
    ends = ends[fed[ends[:, 0]]]
    segments = list(np.stack([R[ends], final[ends]], -1))

    figure, (axes,) = panels(1, 1, 3.0)
    axes.vlines(R[fed], low[fed], high[fed], color="0.75", linewidth=2.5, label="range in the run")
    axes.add_collection(LineCollection(segments, colors=colour(0)))
    axes.plot(R[fed], final[fed], "o", color=colour(0), markersize=3, label="at the end")
    lowest = report.lowest_bus.id if report.lowest_bus else None
    named = {
        name: (round(R[k], 5), round(final[k], 2))
        for name, k in index.items()
        if fed[k] and (name == lowest or len(index) <= _MOST_NAMED)
    }
    _label_nodes(axes, named, lowest)
    axes.margins(x=0.06)
    axes.set(xlabel="resistance to the nearest DGU (Ω)", ylabel="voltage (V)")
    axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0))
    return figure


def _label_nodes(axes: Any, points: dict[str, tuple[float, float]], lowest: str | None) -> None:
    """Write each node's id at its point, the `lowest` in red. Nodes at one point share a label."""
    names_at: dict[tuple[float, float], list[str]] = {}
    for name, point in points.items():
        names_at.setdefault(point, []).append(name)
    for point, names in names_at.items():
        emphasis = {"color": BAD, "weight": "bold"} if lowest in names else {}
        text = short(", ".join(names), 32)
        axes.annotate(
            text, point, xytext=(3, 3), textcoords="offset points", fontsize=7, **emphasis
        )
