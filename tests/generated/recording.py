"""Reads a run folder into the terms of the reference simulator."""

from collections import defaultdict
from math import isfinite

import numpy as np

from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.plant.recording.journal import Joined
from pnpgrid.plant.recording.trace import AGE, HEARD

from .reference.agent import Design, Heard
from .reference.simulator import Facts, Trace


def _column(record, name):
    """Return one quantity of the trace. A line that is wired later has no current before that."""
    parts = [block.column(name) for block in record.blocks(0, record.rows)]
    width = parts[-1].shape[1]
    return np.vstack([np.pad(part, [(0, 0), (0, width - part.shape[1])]) for part in parts])


def _noise(record):
    """Draw the noise again, since the trace does not have it. A DGU's position seeds it."""
    seed, dgus = record.experiment.seed, range(len(record.final.dgus))
    draws = [np.random.default_rng([seed, k]).standard_normal((record.rows, 3)) for k in dgus]
    return np.stack(draws, axis=1)


def _arrivals(record):
    arrivals = defaultdict(dict)
    for block in record.blocks(0, record.rows):
        columns = dict(zip(block.signals, block.signal_values.T.tolist(), strict=True))
        for age in (signal for signal in columns if signal.kind == AGE):
            numbers = {
                signal.name: column
                for signal, column in columns.items()
                if (signal.kind, signal.dgu, signal.peer) == (HEARD, age.dgu, age.peer)
            }
            for row, seconds in enumerate(columns[age]):
                if isfinite(seconds):
                    heard = {name: x[row] for name, x in numbers.items() if isfinite(x[row])}
                    arrivals[block.tick + row, age.dgu][age.peer] = Heard(seconds, heard)
    return arrivals


def _limit_jumps(record):
    ticks = [event.tick for event in record.events if event.do in ("limit", "pv")]
    for dgu in record.final.dgus:
        if battery := dgu.hardware.battery:
            blocks = record.blocks(0, record.rows)
            soc = np.concatenate([block.meter("soc", [dgu.id])[:, 0] for block in blocks])
            is_out = (soc <= battery.soc_min) | (soc >= battery.soc_max)
            ticks += (np.flatnonzero(is_out[1:] & ~is_out[:-1]) + 1).tolist()
    return ticks


def read(folder):
    """Return the `Facts` that the reference may use, and the `Trace` that it must predict."""
    record = Record(folder)
    trace = Trace(
        x=np.hstack([_column(record, name) for name in ("V", "bus_V", "I", "line_I")]),
        u=_column(record, "u"),
        V_integral=np.diff(_column(record, "V_integral"), axis=0, prepend=0.0),
    )
    facts = Facts(
        designs={
            (entry.dgu, entry.first): Design(entry.agent.gains, entry.agent.max_age)
            for entry in record.of_kind(Joined)
        },
        sources=_column(record, "source").astype(int),
        noise=_noise(record),
        arrivals=_arrivals(record),
        plugs=[
            (event.tick, event.dgu, [line.between[1] for line in event.lines])
            for event in record.events
            if event.do == "plug"
        ],
        trips=[(event.tick, event.dgu) for event in record.events if event.do == "trip"],
        limit_jumps=_limit_jumps(record),
        start=(trace.x[0], trace.u[0]),
    )
    return facts, trace
