"""The `tamper` events of a run that had no effect. lab/checking/tampering.py has the rules."""

from functools import partial

import numpy as np

from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.checking.tampering import Fault, InertFault, find_inert_faults
from pnpgrid.plant.recording.journal import Joined
from pnpgrid.plant.recording.trace import HEARD


def inert_faults(record: Record) -> list[InertFault]:
    """Return the run's `tamper` events that had no effect, each with its DGUs and the cause."""
    joins = record.of_kind(Joined)
    own = {entry.dgu for entry in joins if entry.agent.layer or not entry.agent.gains}
    network = record.experiment.network
    return find_inert_faults(network, record.events, own, partial(_names_held, record))


def pairs_with_active_fault(record: Record, inert: list[InertFault]) -> set[frozenset[str]]:
    """Return the pairs of peers that end with a fault which is not one of the `inert` ones."""
    harmless = {tuple(each.dgus) for each in inert if each.whole and each.fault.until is None}
    return {
        frozenset(pair.between)
        for pair in record.final.peers
        for dgu, peer in (pair.between, pair.between[::-1])
        if (dgu, peer) not in harmless and any(each.receiver == dgu for each in pair.tampering)
    }


def _names_held(record: Record, fault: Fault) -> list[str] | None:
    """Return the names in the messages that a fault acted on, or None if it was never in force.

    The trace is read only until each biased name has been seen.
    """
    event = fault.event
    # The measurement of a tick is sent before the events of that tick.
    start, stop = event.tick + 1, record.rows if fault.until is None else fault.until + 1
    if start >= stop:
        return None
    columns = {
        k: signal.name
        for k, signal in enumerate(record.signals)
        if (signal.kind, signal.dgu, signal.peer) == (HEARD, event.dgu, event.peer)
    }
    held: list[str] = []
    for rows in record.blocks(start, stop):
        for k, name in columns.items():
            is_new = name not in held and k < len(rows.signals)
            if is_new and not np.isnan(rows.signal_values[:, k]).all():
                held.append(name)
        all_biased_seen = bool(held) and all(name in held for name, _ in event.bias)
        if all_biased_seen or len(held) == len(columns):
            break
    return held
