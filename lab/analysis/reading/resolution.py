"""How many points a rebuilt tick needs to show its peaks, from the resonances of the network."""

from collections import defaultdict
from collections.abc import Sequence
from math import ceil, sqrt
from typing import NamedTuple

from pnpgrid.plant.grid.events import Event
from pnpgrid.plant.grid.network import Network

from .record import Record

MOST_POINTS = 4000  # in a tick, unless the converter switches

_ANGLE = 0.1  # rad of the fastest ringing between two points: a peak is missed by 0.13 % at most
_STEP_AFTER_EVENT = 5e-6  # s between points in the tick of an event, when line currents jump
_POINTS_IN_CARRIER = 16  # at least, in each carrier period
_LIGHT_DAMPING = 0.3  # the damping ratio below which a line keeps ringing


class _Resonances(NamedTuple):
    """The fastest natural frequencies of a network, in rad/s."""

    lightly_damped: float  # among the filters and lines that keep ringing
    at_buses: float  # among the lines that end at a bus, which an event can excite


def _resonances(network: Network) -> _Resonances:
    lightly_damped = [dgu.converter.resonance for dgu in network.dgus]
    lightly_damped += [1 / sqrt(dgu.hardware.lt * dgu.c) for dgu in network.dgus]  # when clipped
    at_buses = [0.0]
    # A line between two DGUs rings with their two capacitances in series.
    series_c = min(dgu.c for dgu in network.dgus) / 2
    # Through buses without capacitance, an inductor may ring with any capacitor of the network.
    least_c = min(node.c for node in network.nodes if node.c)
    inverse_l: dict[str, float] = defaultdict(float)  # the sum of 1/L at each node
    for line in network.live_lines:
        if line.l:
            for end in line.between:
                inverse_l[end] += 1 / line.l
    for line in network.lines:
        if not line.l:
            continue
        if all(end in network.dgu_index for end in line.between):
            omega = 1 / sqrt(line.l * series_c)
        else:
            ends = [network.node(end) for end in line.between]
            omega = sqrt(
                sum(max(inverse_l[node.id], 1 / line.l) / (node.c or least_c) for node in ends)
            )
            at_buses.append(omega)
        if line.r < 2 * _LIGHT_DAMPING * omega * line.l:
            lightly_damped.append(omega)
    return _Resonances(max(lightly_damped), max(at_buses))


def carrier_periods(record: Record) -> int:
    """Return the number of carrier periods in a tick, or 0 for the averaged model."""
    return round(record.period * (record.experiment.switching_frequency or 0))


def points_for_bus_ringing(record: Record, network: Network) -> int:
    """Return how many points in a tick would follow the fastest ringing at a bus, with no limit."""
    return ceil(record.period * _resonances(network).at_buses / _ANGLE)


def points_for_peaks(record: Record, network: Network, events: Sequence[Event] = ()) -> int:
    """Return how many points find each peak of a tick that has these events.

    With switching converters, each carrier period gets the same whole number of points.
    """
    points = min(ceil(record.period * _resonances(network).lightly_damped / _ANGLE), MOST_POINTS)
    # After such an event, line currents jump and bus voltages overshoot.
    if any(event.switches or (event.electrical and network.buses) for event in events):
        for_jumps = ceil(record.period / _STEP_AFTER_EVENT)
        wanted = max(points_for_bus_ringing(record, network), for_jumps)
        points = max(points, min(wanted, MOST_POINTS))
    if cycles := carrier_periods(record):
        return cycles * max(_POINTS_IN_CARRIER, ceil(points / cycles))
    return points
