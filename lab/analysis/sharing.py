"""How well a recorded run shared its load. The measures are those of plant/grid/sharing.py."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import ceil, isfinite, nan
from typing import Any

import numpy as np

from ...agents.control import SHIFT
from ...agents.sharing import LEAD, LIMIT, SILENCE
from ...plant.grid.network import Network, list_ids
from ...plant.grid.peer_events import Tamper
from ...plant.grid.sharing import SHARED, Balance
from ...plant.grid.state import Array
from ...plant.recording.trace import AGE, HEARD, OWN, Rows, Signal
from ..wording import percent, spread_words, volts
from .outcome import OSCILLATING
from .phases import dwell
from .record import Record, Stretch
from .results import GroupResult, PeerResult, Report, SharingResult
from .waveform import widen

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


def is_meant_to_share(report: Report) -> bool:
    return any(dgu.sharing or dgu.layer or dgu.droop for dgu in report.dgus.values())


def _pair_names(pairs: Iterable[PeerResult]) -> str:
    return list_ids(("–".join(pair.between) for pair in pairs), 5)


def sharing_sentences(report: Report) -> Iterator[str]:
    found = report.sharing
    if not (found and found.groups and found.error_range and is_meant_to_share(report)):
        return
    error, (least, most) = found.error or 0.0, found.error_range
    swung = report.outcome == OSCILLATING
    switched_on = any(dgu.sharing for dgu in report.dgus.values())
    failed = switched_on and (most if swung else error) > SHARED
    subject = "The load is NOT shared: the loadings" if failed else "The loadings"
    subject += " within each island" * (len(found.groups) > 1)
    offset = max((group.mean_voltage - group.mean_reference for group in found.groups), key=abs)
    if swung:
        yield (
            f"{subject} swung between {spread_words(least)} and {spread_words(most)} of a "
            f"rating apart."
        )
    else:
        yield (
            f"{subject} ended {spread_words(error)} of a rating apart, with the weighted mean "
            f"voltage within {volts(abs(offset))} of its reference"
            f"{', both averaged over the noise' * (report.noise_floor is not None)}."
        )
    if winding := _pair_names(pair for pair in found.peers if pair.winding_up):
        yield f"But that will not last: the peers {winding} are still winding up, towards a bound."


def _idle_tampering(record: Record) -> Iterator[str]:
    for event in (event for event in record.events if isinstance(event, Tamper)):
        sent = [
            s.name
            for s in record.signals
            if (s.kind, s.dgu, s.peer) == (HEARD, event.dgu, event.peer)
        ]
        if unknown := [name for name, _ in event.bias if name not in sent]:
            yield (
                f"the bias of {list_ids(unknown)} in what DGU {event.dgu} hears from {event.peer} "
                f"had NO effect: those messages hold {list_ids(sent) or 'nothing'}"
            )


def sharing_warnings(record: Record, report: Report) -> Iterator[str]:
    yield from _idle_tampering(record)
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
            yield f"the peers {_pair_names(chosen)} {words}"
