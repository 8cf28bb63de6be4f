"""How well a recorded run shared its load. The measures are those of plant/grid/sharing.py."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import isfinite, nan
from typing import Any

import numpy as np

from ...agents.control import SHIFT
from ...agents.sharing import LEAD, LIMIT, SILENCE
from ...plant.grid.network import Network, list_ids
from ...plant.grid.sharing import SHARED, Balance
from ...plant.grid.state import Array
from ...plant.recording.trace import AGE, OWN, Rows, Signal
from ..wording import percent, spread_words, volts
from .phases import dwell
from .record import Record, Stretch
from .results import PeerResult, Report, SharingResult


@dataclass
class _Phase:
    end: int = 0
    unequal_until: int = 0  # the tick from which the loadings stayed equal
    error: float | None = None
    mean_voltage: float | None = None


class SharingWatch:
    def __init__(self, record: Record) -> None:
        self._record = record
        self._network: Network | None = None
        self._balance: Balance
        self._phases: dict[int, _Phase] = {}

    def add(self, stretch: Stretch, number: int) -> Array:
        """For each row: the sharing error, the mean voltage and the mean reference, or NaN."""
        network, rows, _ = stretch
        if network is not self._network:
            self._network, self._balance = network, Balance(network)
        balance, phase = self._balance, self._phases.setdefault(number, _Phase())
        if not balance.applies:
            return np.full((len(rows.data), 3), nan)
        error, mean = balance.error(rows.state), balance.mean_voltage(rows.state)
        phase.end, phase.error, phase.mean_voltage = rows.end, float(error[-1]), float(mean[-1])
        if (unequal := np.flatnonzero(error > SHARED)).size:
            phase.unequal_until = rows.tick + int(unequal[-1]) + 1
        return np.column_stack([error, mean, np.full(len(mean), balance.mean_reference)])

    def of_window(self, number: int, start: int) -> dict[str, Any]:
        """The fields of a `Response` that begins at this tick, in this phase."""
        phase, period = self._phases[number], self._record.period
        since = max(phase.unequal_until, start)
        stayed = (phase.end - since) * period >= dwell(phase.end - start, period)
        return {
            "sharing_error": phase.error,
            "sharing_time": self._record.time(since - start) if stayed else None,
            "mean_voltage": phase.mean_voltage,
        }

    def result(self, last: Rows) -> SharingResult | None:
        """None for a run that never had peers, or two rated DGUs to compare."""
        network, balance = self._record.final, self._balance
        if not network.peers and all(phase.error is None for phase in self._phases.values()):
            return None
        value: dict[Signal, float] = dict(
            zip(last.signals, last.signal_values[-1].tolist(), strict=True)
        )

        def age(ends: tuple[str, str]) -> float | None:
            ages = [value.get(Signal(AGE, a, "", b), nan) for a, b in (ends, ends[::-1])]
            return max(ages) if all(map(isfinite, ages)) else None

        def is_limited(dgu: str, vref: float) -> bool:
            return abs(value.get(Signal(OWN, dgu, SHIFT), 0.0)) >= LIMIT * vref * (1 - 1e-6)

        state, of = last.state[-1], network.island_of
        return SharingResult(
            error=float(balance.error(state)) if balance.applies else None,
            mean_voltage=float(balance.mean_voltage(state)) if balance.applies else None,
            mean_reference=balance.mean_reference if balance.applies else None,
            at_limit=[
                d.id for d in network.dgus if d.sharing and not d.layer and is_limited(d.id, d.vref)
            ],
            peers=[
                PeerResult(
                    list(pair.between),
                    age(pair.between),
                    of[pair.between[0]] == of[pair.between[1]],
                    bool(pair.tampering),
                )
                for pair in network.peers
            ],
        )


def is_meant_to_share(report: Report) -> bool:
    return any(dgu.sharing or dgu.layer or dgu.droop for dgu in report.dgus.values())


def sharing_sentence(report: Report) -> str:
    found = report.sharing
    if not found or found.error is None or not is_meant_to_share(report):
        return ""
    switched_on = any(dgu.sharing for dgu in report.dgus.values())
    failed = "The load is NOT shared: the" if switched_on and found.error > SHARED else "The"
    offset = (found.mean_voltage or 0.0) - (found.mean_reference or 0.0)
    return (
        f"{failed} loadings ended {spread_words(found.error)} of a rating apart, with the weighted "
        f"mean voltage {volts(abs(offset))} {'below' if offset < 0 else 'above'} its reference."
    )


def sharing_warnings(report: Report) -> Iterator[str]:
    if biased := [name for name, dgu in report.dgus.items() if dgu.bias]:
        yield (
            f"the sensors of DGU {list_ids(biased)} end biased; all figures are of the true values"
        )
    if not (found := report.sharing):
        return
    if found.at_limit:
        yield (
            f"sharing has shifted the reference of DGU {list_ids(found.at_limit)} to its limit of "
            f"{percent(LIMIT)}, so neither the loadings nor the mean voltage are held"
        )
    active = {
        name: dgu for name, dgu in report.dgus.items() if dgu.plugged and (dgu.sharing or dgu.layer)
    }

    def is_silent(pair: PeerResult) -> bool:
        patience = SILENCE * LEAD * min(active[end].max_age or 0.0 for end in pair.between)
        return pair.age is None or pair.age > patience

    pairs = [pair for pair in found.peers if active.keys() >= set(pair.between)]
    for words, chosen in {
        "end in different islands, between which no current can be shared": [
            pair for pair in pairs if not pair.same_island
        ],
        "end without hearing each other": list(filter(is_silent, pairs)),
        "end with a fault in what one hears": [pair for pair in pairs if pair.tampered],
    }.items():
        if chosen:
            yield f"the peers {list_ids(('–'.join(pair.between) for pair in chosen), 5)} {words}"
