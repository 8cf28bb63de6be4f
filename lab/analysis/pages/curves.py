"""Any part of a run as curves to draw. None hides a peak, however long that part is."""

from math import ceil

import numpy as np

from pnpgrid.lab.analysis.measures.statistics import Outline
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.reading.resampling import Samples, gather, resample
from pnpgrid.lab.analysis.reading.waveforms import waveforms_of

_MOST_POINTS = 20_000
_MOST_NUMBERS = 2_000_000


def curves(record: Record, start: int, stop: int) -> Samples:
    """Over these ticks: the waveform itself, or if that is too long, its extremes in turn."""
    final, stop = record.final, min(stop, record.rows)
    most = min(_MOST_POINTS, _MOST_NUMBERS // (final.shape.size + len(record.signals)))
    waveforms = waveforms_of(record)
    points = max(
        waveforms.points_in_tick(network) for network in (record.experiment.network, final)
    )
    if (stop - start) * points <= most:
        if waveforms.known_between_ticks:
            points *= min(max(most // 4 // ((stop - start) * points), 1), 8)
        step = record.period / points
        return gather(resample(record, step, start, stop, record.time(stop - 1)))
    shape, in_bin = final.shape, ceil((stop - start) / max(most // 10, 50))
    widths = shape.dgus, shape.dgus, shape.dgus, shape.buses, shape.lines, len(record.signals)
    outlines = {
        n: Outline(stop - start, w, in_bin)
        for n, w in zip(Samples._fields[1:], widths, strict=True)
    }
    for stretch in record.stretches(start, stop):
        rows, low, high, *_ = waveforms.envelope(stretch)
        for name in ("V", "I", "bus_V", "line_I"):
            part = getattr(rows.shape, name)
            outlines[name].add(rows.tick - start, low[:, part], high[:, part])
        outlines["u"].add(rows.tick - start, rows.column("u"))
        outlines["signals"].add(rows.tick - start, rows.signal_values)
    parts = [outline.in_turn() for outline in outlines.values()]
    t = (start + np.arange(len(parts[0])) * in_bin / 2) * record.period
    return Samples(t, *parts)
