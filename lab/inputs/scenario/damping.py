"""Whether each node has the capacitance that its loads need, said once for all of them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from pnpgrid.lab.inputs.values.problems import Problems
from pnpgrid.plant.grid.capacitance import CapacitanceError, advisable, farads, largest_tau
from pnpgrid.plant.grid.events import Event, SetLoad
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Line
from pnpgrid.plant.grid.wording import list_ids


def check_capacitance(network: Network, events: Iterable[Event], problems: Problems) -> None:
    loads = {node.id: [node.load] for node in network.nodes}
    for event in events:
        if isinstance(event, SetLoad) and event.dgu in loads:
            loads[event.dgu].append(event.load)
    refused: dict[bool, dict[str, float]] = {True: {}, False: {}}
    for name, own in loads.items():
        for load in own:
            try:
                network.loaded(name, load)
            except CapacitanceError as error:
                needs = refused[error.bare]
                needs[name] = max(needs.get(name, 0.0), error.advised)
    for bare, needs in refused.items():
        if needs:
            text = CapacitanceError.sentence(list_ids(needs, 5), max(needs.values()), bare=bare)
            problems.add("", text + _how(network, needs))
    needs = {name: c for name, c in _undamped(network, loads) if name not in refused[False]}
    if needs:
        problems.warn(
            "",
            f"the constant power at {list_ids(needs, 5)} is likely to oscillate with the lines' "
            f"inductance, as its capacitance is below L P/(R V²); "
            f"{farads(max(needs.values()))} would "
            f"keep it damped{_how(network, needs)}",
        )


def _how(network: Network, needs: dict[str, float]) -> str:
    if any(name in network.dgu_index for name in needs):
        return ""
    return f'. For all buses that have no c, write c = "{farads(max(needs.values()))}" at the top'


def _undamped(network: Network, loads: dict[str, list[Load]]) -> Iterator[tuple[str, float]]:
    """The buses that only inductors reach, and that they would set swinging."""
    lines: dict[str, list[Line]] = defaultdict(list)
    for line in network.lines:
        for end in line.between:
            lines[end].append(line)
    V = min((dgu.vref for dgu in network.dgus), default=1.0)
    for bus in network.buses:
        if bus.c and lines[bus.id] and all(line.l for line in lines[bus.id]):
            worst = network.with_knee(bus.id, max(loads[bus.id], key=lambda x: x.negative_slope(V)))
            if bus.c < largest_tau(lines[bus.id]) * worst.negative_slope(V):
                yield bus.id, advisable(worst, network.line_tau)
