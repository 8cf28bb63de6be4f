"""The phases of a run, and the ways in which an island can end a phase.

A phase lasts from the black start or an electrical event to the next electrical event. The steps
of load profiles do not begin a new phase.
"""

from collections.abc import Iterator, Mapping
from itertools import groupby
from math import ceil
from typing import NamedTuple

from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.plant.grid.events import SetLoad, Trip
from pnpgrid.plant.grid.network import Network

from .outcome import Drift, Swing

EXCURSION = 0.2  # of the reference: a voltage that is further from it makes an excursion
DWELL = 0.05  # s: the least time within a band that counts as settled, or as steady state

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


def phases(record: Record) -> Iterator[Phase]:
    """Yield the phases of a run in order. Together they cover all its ticks."""
    least_quiet = max(ceil(_LEAST_QUIET_TIME / record.period), _LEAST_QUIET_TICKS)
    network = record.experiment.network
    start = 0  # of the present phase
    trips_at_start: frozenset[str] = frozenset()
    disturbances: list[int] = []  # the ticks of the present phase at which something changed
    last_load_step: dict[str, int] = {}  # its tick, by node

    def phase_until(end: int, trips_at_end: frozenset[str]) -> Phase:
        # The last disturbance that leaves enough time to see the grid's own response.
        watched_from = max([start, *(tick for tick in disturbances if end - tick >= least_quiet)])
        driven = frozenset(node for node, tick in last_load_step.items() if tick > watched_from)
        return Phase(
            start=start,
            end=end,
            watched_from=start if driven else watched_from,
            driven=driven,
            network=network,
            trips=trips_at_start | trips_at_end,
        )

    for tick, batch in groupby(record.events, lambda event: event.tick):
        events = list(batch)
        if tick and any(event.electrical and event.by != "profile" for event in events):
            trips = frozenset(event.dgu for event in events if isinstance(event, Trip))
            yield phase_until(tick, trips)
            start, trips_at_start, disturbances = tick, trips, []
        before = network
        for event in events:
            network = event.apply(network)
        loaded = {event.node or "" for event in events if isinstance(event, SetLoad)}
        changed = [node for node in loaded if network.node(node).load != before.node(node).load]
        last_load_step.update(dict.fromkeys(changed, tick))
        if changed or not loaded:  # setting a load to the value that it has disturbs nothing
            disturbances.append(tick)
    yield phase_until(record.rows, frozenset())
