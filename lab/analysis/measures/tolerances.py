"""How far each voltage and current may be from where it ends, and still be at rest."""

from math import sqrt

import numpy as np

from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array

CURRENT_BAND = 0.02  # of an island's largest current, unless the band is wider

_LEAST_CURRENT = 1.0  # A: the scale of an island that carries less
_SIGMAS = 4  # of sensor noise: the most that is allowed for
_SIGMAS_SEEN = 7  # of a voltage's own noise: between its extreme and its last sample
_SAMPLES = (50, 2000)  # ticks from which that is told
_LEAST_CREST = (
    1.6  # the half range over the standard deviation; a sine's is 1.41, and noise's over 2
)


def tolerances(network: Network, final: Array, band: float) -> tuple[Array, Array]:
    """For each signal: how far it may be from rest, and what sensor noise adds to that."""
    shape, share = network.shape, max(band, CURRENT_BAND)
    bands, noise = np.full(shape.size, share * _LEAST_CURRENT), np.zeros(shape.size)
    bands[shape.bus_V] = band * min(dgu.vref for dgu in network.dgus)
    for island, places in zip(network.islands, network.places, strict=True):
        vrefs, currents = [dgu.vref for dgu in island.dgus], places.state[len(island.nodes) :]
        bands[places.nodes] = band * np.array([min(vrefs)] * len(island.buses) + vrefs)
        bands[currents] = share * max(np.abs(final[currents]).max(), _LEAST_CURRENT)
        if volts := _noise_in_volts(island):
            noise[places.nodes] = _SIGMAS * volts
            noise[currents] = _SIGMAS * volts * _noise_conductance(island)
    return bands, noise


def _noise_in_volts(island: Network) -> float:
    """A current sensor's noise is weighed by the impedance of its filter."""
    noisy = [(dgu.noise, dgu.hardware) for dgu in island.dgus if dgu.noise]
    return max((noise.v + noise.i * sqrt(c.lt / c.ct) for noise, c in noisy), default=0.0)


def _noise_conductance(island: Network) -> float:
    """Noise makes the integrators wander apart, which drives current through filters and lines."""
    ties = dict.fromkeys(island.node_index, 0.0)
    for line in island.lines:
        for end in line.between:
            ties[end] += 1 / line.r
    return max(
        sqrt(max(ties[d.id], 1 / d.hardware.rt, sqrt(d.c / d.hardware.lt)) / d.hardware.rt) / 2
        for d in island.dgus
    )


def noise_seen(record: Record, start: int, end: int) -> Array:
    """For each node: the band that its voltage's noise needs, from the last half of these ticks.

    A loop passes on only a part of its sensors' noise. What is as regular as a sine is no noise.
    """
    first = max((start + end) // 2, end - _SAMPLES[1])
    parts = [rows.state[:, : rows.shape.I.start] for rows in record.blocks(first, end)]
    V = np.concatenate([part for part in parts if part.shape[1] == parts[-1].shape[1]])
    if len(V) < _SAMPLES[0]:
        return np.full(V.shape[1], np.inf)
    spread = V.std(axis=0)
    band: Array = _SIGMAS_SEEN * spread * (np.ptp(V, axis=0) / 2 > _LEAST_CREST * spread)
    return band
