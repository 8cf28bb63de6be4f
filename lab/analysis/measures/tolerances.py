"""How far each voltage and current may be from its final value, and still be in steady state."""

from math import sqrt

import numpy as np

from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import SWITCH
from pnpgrid.plant.grid.sharing import connected
from pnpgrid.plant.grid.state import Array

CURRENT_BAND = 0.02  # of an island's largest current, unless the voltages' band is a larger share

_LEAST_CURRENT = 1.0  # A: the scale for an island that carries less
_SENSOR_SIGMAS = 4  # standard deviations of sensor noise: the most that a band is widened by
_SEEN_SIGMAS = 7  # of a voltage's own noise: how far its extreme may lie from its last sample
_LEAST_SAMPLES, _MOST_SAMPLES = 50, 2000  # ticks from which a voltage's own noise is estimated
# The crest factor is half the range over the standard deviation. A sine has 1.41, and noise over 2.
_LEAST_CREST = 1.6
_WALK = 0.05  # about (k3 × period)²: the variance that one tick's noise adds to a command


def tolerances(network: Network, final: Array, band: float, ticks: int) -> tuple[Array, Array]:
    """Return each signal's band, and what sensor noise may add to that band.

    Both are in V and A, and are laid out as the state `final`. `band` is a share of the reference.
    The noise has acted for so many `ticks`.
    """
    shape, current_share = network.shape, max(band, CURRENT_BAND)
    # These defaults stay for the buses and lines that no DGU feeds.
    bands, noise = np.full(shape.size, current_share * _LEAST_CURRENT), np.zeros(shape.size)
    bands[shape.bus_V] = band * min(dgu.vref for dgu in network.dgus)
    for island, places in zip(network.islands, network.places, strict=True):
        vrefs, currents = [dgu.vref for dgu in island.dgus], places.state[len(island.nodes) :]
        bands[places.nodes] = band * np.array([min(vrefs)] * len(island.buses) + vrefs)
        bands[currents] = current_share * max(np.abs(final[currents]).max(), _LEAST_CURRENT)
        if volts := _noise_in_volts(island):
            noise[places.nodes] = _SENSOR_SIGMAS * volts
            noise[currents] = _SENSOR_SIGMAS * volts * _noise_conductance(island, ticks)
    return bands, noise


def _noise_in_volts(island: Network) -> float:
    """Return the noise of the noisiest DGU. Current noise counts through the filter's impedance."""
    volts = [
        dgu.noise.v + dgu.noise.i * sqrt(dgu.hardware.referred_filter.lt / dgu.c)
        for dgu in island.dgus
        if dgu.noise
    ]
    return max(volts, default=0.0)


def _noise_conductance(island: Network, ticks: int) -> float:
    """Estimate the current noise for each volt of sensor noise after so many ticks, in A/V.

    Noise makes the integrators wander apart, which drives current through filters and lines. The
    lines' resistance pulls them back. Without any, the current is a random walk.
    """
    index = island.node_index
    ends = [(index[a], index[b]) for a, b in (line.between for line in island.lines)]
    switches = [pair for pair, line in zip(ends, island.lines, strict=True) if line.r <= SWITCH]
    group = connected(len(index), switches)  # nodes that closed switches join count as one
    of_lines = np.zeros(len(index))  # the sum of 1/R of the lines that leave each group
    for (a, b), line in zip(ends, island.lines, strict=True):
        if group[a] != group[b]:
            of_lines[[group[a], group[b]]] += 1 / line.r
    groups_of_dgus = group[len(island.buses) :]
    of_lines[np.bincount(groups_of_dgus, minlength=len(index)) > 1] = np.inf
    estimates = []
    for dgu, own in zip(island.dgus, groups_of_dgus, strict=True):
        rt, lt, _ = dgu.hardware.effective_filter
        wander = min(of_lines[own], _WALK * ticks / rt)
        estimates.append(
            sqrt(max(wander, 1 / rt, sqrt(dgu.c / lt)) / rt) / 2 / dgu.hardware.current_ratio
        )
    return max(estimates)


def noise_seen(record: Record, start: int, end: int) -> Array:
    """Return the band, in V, that each node's voltage noise needs in the last half of these ticks.

    A control loop passes on only a part of its sensors' noise. A swing that is as regular as a
    sine is not noise, and gets 0. If there are too few ticks to tell, every band is infinite.
    """
    first = max((start + end) // 2, end - _MOST_SAMPLES)
    parts = [rows.state[:, : rows.shape.I.start] for rows in record.blocks(first, end)]
    nodes = parts[-1].shape[1]
    V = np.concatenate([part for part in parts if part.shape[1] == nodes])  # since the last join
    if len(V) < _LEAST_SAMPLES:
        return np.full(nodes, np.inf)
    deviation = V.std(axis=0)
    is_noise = np.ptp(V, axis=0) / 2 > _LEAST_CREST * deviation
    band: Array = _SEEN_SIGMAS * deviation * is_noise
    return band
