"""The voltage along a grid's feeders."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pnpgrid.lab.analysis.measures.results import BusResult, DguResult, Report
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array

from .plotting import BAD, colour, panels, short

_NAMED = 16  # nodes


def distances(network: Network) -> Array:
    """For each node, the ohms of the shortest way to a DGU. Infinite if there is none."""
    index, least = network.node_index, dict[tuple[int, int], float]()
    for line in network.live_lines:
        ends = index[line.between[0]], index[line.between[1]]
        least[ends] = min(line.r, least.get(ends, np.inf))
    where = np.array(list(least), int).reshape(-1, 2).T
    graph = sparse.csr_matrix((list(least.values()), tuple(where)), (len(index), len(index)))
    sources = [index[dgu] for dgu in network.dgu_index]
    found: Array = dijkstra(graph, directed=False, indices=sources, min_only=True)
    return found


def voltage_profile(network: Network, report: Report) -> Figure:
    results: list[BusResult | DguResult] = [*report.buses.values(), *report.dgus.values()]
    x, index = distances(network), network.node_index
    fed = np.isfinite(x)
    ends = np.array([[index[end] for end in w.between] for w in network.live_lines], int)
    ends = ends[fed[ends[:, 0]]] if len(ends) else ends.reshape(0, 2)
    figure, (axes,) = panels(1, 1, 3.0)
    final, low, high = (
        np.array([getattr(r, key) for r in results]) for key in ("final_voltage", "v_min", "v_max")
    )
    axes.vlines(x[fed], low[fed], high[fed], color="0.75", linewidth=2.5, label="range in the run")
    axes.add_collection(
        LineCollection(list(np.stack([x[ends], final[ends]], -1)), colors=colour(0))
    )
    axes.plot(x[fed], final[fed], "o", color=colour(0), markersize=3, label="at the end")
    lowest = report.lowest_bus.id if report.lowest_bus else None
    labels: dict[tuple[float, float], list[str]] = {}  # nodes at one point share theirs
    for name, k in index.items():
        if fed[k] and (name == lowest or len(index) <= _NAMED):
            labels.setdefault((round(x[k], 5), round(final[k], 2)), []).append(name)
    for point, names in labels.items():
        look = {"color": BAD, "weight": "bold"} if lowest in names else {}
        text = short(", ".join(names), 32)
        axes.annotate(text, point, (3, 3), textcoords="offset points", fontsize=7, **look)
    axes.margins(x=0.06)
    axes.set(xlabel="resistance to the nearest DGU (Ω)", ylabel="voltage (V)")
    axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0))
    return figure
