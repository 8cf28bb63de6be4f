"""The state of the sharing layer at the end of a run: each pair of peers, and each DGU's shift."""

from math import ceil, isfinite, nan

import numpy as np

from pnpgrid.agents.control import SHIFT
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.reading.resampling import widen
from pnpgrid.plant.recording.journal import Joined
from pnpgrid.plant.recording.trace import AGE, HEARD, OWN, Rows, Signal

from .results import PeerResult

_RAMP_SPAN = 1.0  # s: a ramp is judged from the means over the run's last three such spans
_LEAST_RAMP = 1e-3  # V/s of shift
_STEADY_RAMP = 0.05  # the share by which the slope of a steady ramp may change between spans


def dgus_at_limit(record: Record, last: Rows) -> list[str]:
    """Return the DGUs whose reference the built-in sharing layer has shifted as far as it may."""
    values = _final_values(last)
    limits = {entry.dgu: entry.agent.sharing_limit for entry in record.of_kind(Joined)}
    return [
        dgu.id
        for dgu in record.final.dgus
        if dgu.sharing and not dgu.layer and dgu.id in limits
        if abs(values.get(Signal(OWN, dgu.id, SHIFT), 0.0)) / dgu.vref
        >= limits[dgu.id] * (1 - 1e-6)
    ]


def peer_results(record: Record, last: Rows) -> list[PeerResult]:
    """Describe each pair of peers of the final network. `last` has the run's last rows."""
    network, values, winding_up = record.final, _final_values(last), _pairs_winding_up(record)
    results = []
    for pair in network.peers:
        a, b = pair.between
        ages = [values.get(Signal(AGE, dgu, "", peer), nan) for dgu, peer in ((a, b), (b, a))]
        results.append(
            PeerResult(
                between=[a, b],
                age=max(ages) if all(map(isfinite, ages)) else None,
                same_island=network.island_of[a] == network.island_of[b],
                tampered=bool(pair.tampering),
                winding_up=frozenset(pair.between) in winding_up,
            )
        )
    return results


def _final_values(last: Rows) -> dict[Signal, float]:
    return dict(zip(last.signals, last.signal_values[-1].tolist(), strict=True))


def _pairs_winding_up(record: Record) -> set[frozenset[str]]:
    """Return the pairs whose z ramps steadily, as it does around a cycle with a biased message.

    Only a fault or the user's own layer can make a message wrong. Without one, a ramp is only the
    start of a slow approach.
    """
    network = record.final
    span = min(ceil(_RAMP_SPAN / record.period), record.rows // 8)  # ticks
    has_cause = any(p.tampering for p in network.peers) or any(dgu.layer for dgu in network.dgus)
    if not (span and has_cause):
        return set()
    blocks = record.blocks(record.rows - 3 * span, record.rows)
    values = np.concatenate([widen(rows.signal_values, len(record.signals)) for rows in blocks])
    pairs = set()
    for k, signal in enumerate(record.signals):
        dgu = network.dgu(signal.dgu)
        is_heard_z = signal.kind == HEARD and signal.name == "z"
        if is_heard_z and dgu.sharing and dgu.rating and not dgu.layer:
            earlier_rise, rise = np.diff(values[:, k].reshape(3, span).mean(axis=1))
            steady = abs(rise - earlier_rise) < _STEADY_RAMP * abs(rise)
            if steady and abs(rise) > _LEAST_RAMP * dgu.rating * span * record.period:
                pairs.add(frozenset((signal.dgu, signal.peer)))
    return pairs
