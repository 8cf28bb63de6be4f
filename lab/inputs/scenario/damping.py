"""Checking that each node has the capacitance that its constant currents and powers need.

All nodes with the same shortcoming share one message.
"""

from collections import defaultdict
from collections.abc import Iterable

from pnpgrid.lab.inputs.values.problems import Problems
from pnpgrid.plant.grid.capacitance import CapacitanceError, advisable, farads, largest_tau
from pnpgrid.plant.grid.events import Event, SetLoad
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Line
from pnpgrid.plant.grid.wording import list_ids

_MAX_LISTED_NODES = 5  # in a message

_Loads = dict[str, list[Load]]  # every load that a node has during the run, by the node's id
_Advised = dict[str, float]  # the capacitance that would be enough, in farads, by the node's id


def check_capacitance(network: Network, events: Iterable[Event], problems: Problems) -> None:
    """Check every load of the run against the capacitance of its node.

    Record a problem if the load cannot be simulated, and a warning if it is likely to oscillate.
    """
    loads = {node.id: [node.load] for node in network.nodes}
    for event in events:
        if isinstance(event, SetLoad) and event.dgu in loads:
            loads[event.dgu].append(event.load)

    has_none, has_too_little = _refused_nodes(network, loads)
    for refused, bare in ((has_none, True), (has_too_little, False)):
        if refused:
            ids = list_ids(refused, _MAX_LISTED_NODES)
            text = CapacitanceError.sentence(ids, max(refused.values()), bare=bare)
            problems.add("", text + _hint_for_buses(network, refused))

    undamped = {
        bus: advised
        for bus, advised in _undamped_buses(network, loads).items()
        if bus not in has_too_little
    }
    if undamped:
        problems.warn(
            "",
            f"the constant power at {list_ids(undamped, _MAX_LISTED_NODES)} is likely to oscillate "
            "with the lines' inductance, as its capacitance is below L P/(R V²); "
            f"{farads(max(undamped.values()))} would keep it damped"
            f"{_hint_for_buses(network, undamped)}",
        )


def _refused_nodes(network: Network, loads: _Loads) -> tuple[_Advised, _Advised]:
    """Return the nodes that cannot be simulated: those with no capacitance, and with too little."""
    has_none: _Advised = {}
    has_too_little: _Advised = {}
    for node, node_loads in loads.items():
        for load in node_loads:
            try:
                network.loaded(node, load)
            except CapacitanceError as error:
                refused = has_none if error.bare else has_too_little
                refused[node] = max(refused.get(node, 0.0), error.advised)
    return has_none, has_too_little


def _hint_for_buses(network: Network, advised: _Advised) -> str:
    """Return a sentence on how to set the capacitance of all buses, or "" if a node is a DGU."""
    if any(node in network.dgu_index for node in advised):
        return ""
    return f'. For all buses that have no c, write c = "{farads(max(advised.values()))}" at the top'


def _undamped_buses(network: Network, loads: _Loads) -> _Advised:
    """Return the buses that only inductive lines reach, and whose C is below (L/R) (-dI/dV).

    For a constant power, -dI/dV is P/V². V is the lowest voltage reference of the grid.
    """
    lines_at: dict[str, list[Line]] = defaultdict(list)
    for line in network.lines:
        for end in line.between:
            lines_at[end].append(line)
    V = min((dgu.vref for dgu in network.dgus), default=1.0)
    undamped = {}
    for bus in network.buses:
        lines = lines_at[bus.id]
        if bus.c and lines and all(line.l for line in lines):
            worst_load = max(loads[bus.id], key=lambda load: load.negative_slope(V))
            worst_load = network.with_knee(bus.id, worst_load)
            if bus.c < largest_tau(lines) * worst_load.negative_slope(V):
                undamped[bus.id] = advisable(worst_load, network.line_tau)
    return undamped
