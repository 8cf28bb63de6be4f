"""The phases of a run, and the ways in which an island can end a phase.

A phase lasts from the black start or an electrical event to the next electrical event. The steps
of load profiles do not begin a new phase.
"""

from collections.abc import Iterator, Mapping
from itertools import groupby
from math import ceil, sqrt
from typing import NamedTuple

from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.plant.grid.converter_events import SetAvailablePower
from pnpgrid.plant.grid.events import SetLoad, Trip
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Dgu, Node

from .outcome import Drift, Swing

DWELL = 0.05  # s: the least time within a band that counts as settled, or as steady state

_STEPS = SetLoad, SetAvailablePower  # the events of which profiles are made
_LONGEST_DWELL = 1.0  # s
_DWELL_SHARE = 0.1  # of a window
# A swing counts as the grid's own only if nothing has disturbed the grid for both of these.
_LEAST_QUIET_TIME = 0.1  # s
_LEAST_QUIET_TICKS = 12


def dwell(ticks: int, period: float) -> float:
    """Return how long, in s, a waveform must stay in its band at the end of a window of `ticks`.

    A waveform that is only passing through the band when its window ends has not settled.
    """
    return min(max(_DWELL_SHARE * ticks * period, DWELL), _LONGEST_DWELL)


class Phase(NamedTuple):
    """The ticks from `start` up to `end`."""

    start: int
    end: int
    watched_from: int  # the tick from which swings and drifts are looked for
    driven: frozenset[str]  # the nodes whose load profile still steps near the end
    network: Network  # at the end
    trips: frozenset[str]  # the DGUs that trip at the start or at the end
    load_steps: Mapping[str, float]  # A: each node's largest step of load since `watched_from`


class Ending(NamedTuple):
    """How one island ended a phase. All that no DGU feeds has one ending together, without DGUs.

    A signal is given by its index in the state of the whole network.
    """

    dgus: tuple[str, ...]
    outcome: str  # one of `OUTCOMES`
    steady_from: int | None = None  # the tick at which steady state began, even if collapsed
    swings: tuple[Swing, ...] = ()  # if it is oscillating
    drift: Drift | None = None  # if it has not reached steady state
    collapsed: Mapping[str, float] = {}  # the nodes that are too low, with their voltages in V
    noise: float | None = None  # V: the largest standard deviation of a voltage, under noise
    unsteady: frozenset[int] = frozenset()  # the signals that are not in steady state
    noise_band: float = 0.0  # V: the widest band of a voltage, where noise has widened it
    driven: bool = False  # a load profile steps in the island to the end


def step_impedance(network: Network) -> float:
    """Return a bound on the volts by which a step of one ampere moves a voltage, in ohms."""
    filters = ((dgu.hardware.referred_filter, dgu.droop) for dgu in network.dgus)
    of_dgus = (sqrt(filt.lt / filt.ct) + filt.rt + droop for filt, droop in filters)
    return max(of_dgus, default=0.0) + sum(line.r for line in network.lines)


def _step_size(before: Node, after: Node, V: float) -> float:
    """Return by how many amperes a node's load and PV change at this voltage, without signs."""
    of_parts = [
        (after.load.conductance - before.load.conductance) * V,
        after.load.i - before.load.i,
        (after.load.p - before.load.p) / V,
    ]
    if isinstance(before, Dgu) and isinstance(after, Dgu):
        of_parts.append(((after.available_power or 0) - (before.available_power or 0)) / V)
    return sum(map(abs, of_parts))


def phases(record: Record, band: float) -> Iterator[Phase]:
    """Yield the phases of a run in order. Together they cover all its ticks.

    A step of a load profile disturbs the grid only if it can move a voltage by more than `band`,
    which is a share of the reference.
    """
    least_quiet = max(ceil(_LEAST_QUIET_TIME / record.period), _LEAST_QUIET_TICKS)
    network = record.experiment.network
    start = 0  # of the present phase
    trips_at_start: frozenset[str] = frozenset()
    disturbances: list[int] = []  # the ticks of the present phase at which something changed
    last_load_step: dict[str, int] = {}  # the tick of the last one that disturbed the grid, by node
    steps: list[tuple[int, str, float]] = []  # of the present phase: tick, node and amperes
    lowest_vref = min(dgu.vref for dgu in network.dgus)
    least_step = band * lowest_vref / step_impedance(record.final)  # A

    def phase_until(end: int, trips_at_end: frozenset[str]) -> Phase:
        # The last disturbance that leaves enough time to see the grid's own response.
        watched_from = max([start, *(tick for tick in disturbances if end - tick >= least_quiet)])
        driven = frozenset(node for node, tick in last_load_step.items() if tick > watched_from)
        watched_from = start if driven else watched_from
        largest: dict[str, float] = {}
        for tick, node, size in steps:
            if tick > watched_from:
                largest[node] = max(largest.get(node, 0.0), size)
        return Phase(
            start=start,
            end=end,
            watched_from=watched_from,
            load_steps=largest,
            driven=driven,
            network=network,
            trips=trips_at_start | trips_at_end,
        )

    for tick, batch in groupby(record.events, lambda event: event.tick):
        events = list(batch)
        if tick and any(event.electrical and event.by != "profile" for event in events):
            trips = frozenset(event.dgu for event in events if isinstance(event, Trip))
            yield phase_until(tick, trips)
            start, trips_at_start, disturbances, steps = tick, trips, [], []
        before = network
        for event in events:
            network = event.apply(network)
        loaded = {event.node or "" for event in events if isinstance(event, _STEPS)}
        sizes = {
            node: _step_size(before.node(node), network.node(node), lowest_vref) for node in loaded
        }
        steps += [(tick, node, size) for node, size in sizes.items()]
        changed = [node for node, size in sizes.items() if size > least_step]
        last_load_step.update(dict.fromkeys(changed, tick))
        if changed or not all(isinstance(event, _STEPS) for event in events):
            disturbances.append(tick)
    yield phase_until(record.rows, frozenset())
