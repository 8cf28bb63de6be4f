"""Any part of a run as curves to draw. No known peak is hidden, however long that part is."""

from math import ceil

import numpy as np

from pnpgrid.lab.analysis.measures.outline import Outline, add_envelope
from pnpgrid.lab.analysis.measures.sources import source_curves
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.reading.resampling import Samples, gather, resample
from pnpgrid.lab.analysis.reading.waveforms import waveforms_of
from pnpgrid.plant.grid.state import Array

_MOST_POINTS = 20_000  # in a curve
_MOST_NUMBERS = 2_000_000  # in all curves together
_MOST_OVERSAMPLING = 8  # times the points that the peaks need, to make a short curve smooth
_LEAST_BINS = 50


def curves(record: Record, start: int, stop: int) -> Samples:
    """Return the waveforms of the ticks from `start` up to `stop`.

    If that takes too many points, the curves alternate between the lowest and the highest value
    of each time bin instead.
    """
    stop = min(stop, record.rows)
    waveforms = waveforms_of(record)
    most = min(_MOST_POINTS, _MOST_NUMBERS // (record.final.shape.size + len(record.signals)))
    points = max(map(waveforms.points_in_tick, (record.experiment.network, record.final)))
    needed = (stop - start) * points
    if needed > most:
        return _zigzags(record, start, stop, bins=max(most // 10, _LEAST_BINS))
    if waveforms.known_between_ticks:
        points *= min(max(most // 4 // needed, 1), _MOST_OVERSAMPLING)
    return gather(resample(record, record.period / points, start, stop, record.time(stop - 1)))


def source_curve(record: Record, name: str, start: int, stop: int) -> tuple[Array, Array]:
    """Return the times and the values of one of `source_curves`, with a column for each DGU.

    If there are too many ticks, the values are the lowest and the highest of each time bin.
    """
    stop, dgus = min(stop, record.rows), record.final.shape.dgus
    ticks_in_bin = ceil((stop - start) / max(min(_MOST_POINTS, _MOST_NUMBERS // dgus), _LEAST_BINS))
    outline = Outline(stop - start, dgus, ticks_in_bin)
    for stretch in record.stretches(start, stop):
        outline.add(stretch.rows.tick - start, source_curves(stretch)[name])
    values, step = (outline.low, 1) if ticks_in_bin == 1 else (outline.zigzag(), ticks_in_bin / 2)
    return (start + np.arange(len(values)) * step) * record.period, values


def _zigzags(record: Record, start: int, stop: int, bins: int) -> Samples:
    shape, ticks_in_bin = record.final.shape, ceil((stop - start) / bins)
    columns = {
        "V": shape.dgus,
        "I": shape.dgus,
        "u": shape.dgus,
        "bus_V": shape.buses,
        "line_I": shape.lines,
        "signals": len(record.signals),
    }
    outlines = {name: Outline(stop - start, count, ticks_in_bin) for name, count in columns.items()}
    waveforms = waveforms_of(record)
    for stretch in record.stretches(start, stop):
        tick = stretch.rows.tick - start
        add_envelope(outlines, tick, waveforms.envelope(stretch))
        outlines["signals"].add(tick, stretch.rows.signal_values)
    zigzags = {name: outline.zigzag() for name, outline in outlines.items()}
    t = (start + np.arange(len(zigzags["V"])) * ticks_in_bin / 2) * record.period
    return Samples(t=t, **zigzags)
