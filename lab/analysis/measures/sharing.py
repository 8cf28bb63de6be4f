"""How well a recorded run shared its load. The measures are those of plant/grid/sharing.py."""

from dataclasses import dataclass
from math import ceil, isfinite, nan
from typing import Any

import numpy as np

from pnpgrid.agents.control import SHIFT
from pnpgrid.agents.sharing import LIMIT
from pnpgrid.lab.analysis.reading.record import Record, Stretch
from pnpgrid.lab.analysis.reading.resampling import widen
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.sharing import SHARED, Balance
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.recording.trace import AGE, HEARD, OWN, Rows, Signal

from .phases import dwell
from .results import GroupResult, PeerResult, SharingResult

_TAIL = 1.0  # s: the end of a phase, over which noise is averaged and a swing is seen
_WINDING = 1e-3  # V/s of shift


@dataclass
class _Phase:
    start: int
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
        self._noisy = any(dgu.noise for dgu in record.final.dgus)
        self._tail = np.zeros((0, 0))  # the last states of the present phase

    def add(self, stretch: Stretch, number: int) -> Array:
        """For each row: the sharing error, the mean voltage and the mean reference, or NaN."""
        network, rows, _ = stretch
        if network is not self._network:
            self._network, self._balance = network, Balance(network)
        balance, phase = self._balance, self._phases.setdefault(number, _Phase(rows.tick))
        if not balance.applies:
            return np.full((len(rows.data), 3), nan)
        goes_on = phase.end and self._tail.shape[1] == rows.shape.size
        count = min(ceil((rows.end - phase.start) / 4), ceil(_TAIL / self._record.period))
        self._tail = np.concatenate([self._tail, rows.state] if goes_on else [rows.state])[-count:]
        error, mean, final = (
            balance.error(rows.state),
            balance.mean_voltage(rows.state),
            self._final,
        )
        phase.end, phase.error = rows.end, float(balance.error(final))
        phase.mean_voltage = float(balance.mean_voltage(final))
        if (unequal := np.flatnonzero(error > SHARED)).size:
            phase.unequal_until = rows.tick + int(unequal[-1]) + 1
        return np.column_stack([error, mean, np.full(len(mean), balance.mean_reference())])

    @property
    def _final(self) -> Array:
        final: Array = self._tail.mean(axis=0) if self._noisy else self._tail[-1]
        return final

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

        ids, of, winding = list(network.dgu_index), network.island_of, self._winding_up()
        groups = [
            GroupResult(
                dgus=[ids[j] for j in at],
                error=float(balance.error(self._final, k)),
                mean_voltage=float(balance.mean_voltage(self._final, k)),
                mean_reference=balance.mean_reference(k),
            )
            for k, at in enumerate(balance.groups)
        ]
        errors = balance.error(self._tail).tolist() if groups else []
        return SharingResult(
            error=max((group.error for group in groups), default=None),
            error_range=[min(errors), max(errors)] if groups else None,
            mean_voltage=groups[0].mean_voltage if groups else None,
            mean_reference=groups[0].mean_reference if groups else None,
            groups=groups,
            at_limit=[
                d.id for d in network.dgus if d.sharing and not d.layer and is_limited(d.id, d.vref)
            ],
            peers=[
                PeerResult(
                    list(pair.between),
                    age(pair.between),
                    of[pair.between[0]] == of[pair.between[1]],
                    bool(pair.tampering),
                    frozenset(pair.between) in winding,
                )
                for pair in network.peers
            ],
        )

    def _winding_up(self) -> set[frozenset[str]]:
        """The pairs whose z ramps steadily, as it does around a cycle with a biased message."""
        record, network = self._record, self._record.final
        span = min(ceil(_TAIL / record.period), record.rows // 8)
        if not (span and network.peers):
            return set()
        last = np.concatenate([
            widen(rows.signal_values, len(record.signals))
            for rows in record.blocks(record.rows - 3 * span, record.rows)
        ])  # fmt: skip
        found = set()
        for k, (kind, dgu, name, peer) in enumerate(record.signals):
            unit = network.dgu(dgu)
            if (kind, name) == (HEARD, "z") and unit.sharing and unit.rating and not unit.layer:
                before, latest = np.diff(last[:, k].reshape(3, span).mean(axis=1))
                steady = abs(latest - before) < 0.05 * abs(latest)
                if steady and abs(latest) > _WINDING * unit.rating * span * record.period:
                    found.add(frozenset((dgu, peer)))
        return found
