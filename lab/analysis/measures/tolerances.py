"""How far each voltage and current may be from its final value, and still be in steady state."""

from math import sqrt

import numpy as np

from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array

CURRENT_BAND = 0.02  # of an island's largest current, unless the voltages' band is a larger share

_LEAST_CURRENT = 1.0  # A: the scale for an island that carries less
_SENSOR_SIGMAS = 4  # standard deviations of sensor noise: the most that a band is widened by
_SEEN_SIGMAS = 7  # of a voltage's own noise: how far its extreme may lie from its last sample
_LEAST_SAMPLES, _MOST_SAMPLES = 50, 2000  # ticks from which a voltage's own noise is estimated
# The crest factor is half the range over the standard deviation. A sine has 1.41, and noise over 2.
_LEAST_CREST = 1.6


def tolerances(network: Network, final: Array, band: float) -> tuple[Array, Array]:
    """Return each signal's band, and what sensor noise may add to that band.

    Both are in V and A, and are laid out as the state `final`. `band` is a share of the reference.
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
            noise[currents] = _SENSOR_SIGMAS * volts * _noise_conductance(island)
    return bands, noise


def _noise_in_volts(island: Network) -> float:
    """Return the noise of the noisiest DGU. Current noise counts through the filter's impedance."""
    volts = [
        dgu.noise.v + dgu.noise.i * sqrt(dgu.hardware.lt / dgu.hardware.ct)
        for dgu in island.dgus
        if dgu.noise
    ]
    return max(volts, default=0.0)


def _noise_conductance(island: Network) -> float:
    """Estimate the current noise for each volt of sensor noise, in A/V.

    Noise makes the integrators wander apart, which drives current through filters and lines.
    """
    of_lines = dict.fromkeys(island.node_index, 0.0)  # the sum of 1/R at each node
    for line in island.lines:
        for end in line.between:
            of_lines[end] += 1 / line.r
    estimates = []
    for dgu in island.dgus:
        rt, lt = dgu.hardware.rt, dgu.hardware.lt
        admittance = max(of_lines[dgu.id], 1 / rt, sqrt(dgu.c / lt))
        estimates.append(sqrt(admittance / rt) / 2)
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
