"""How well a recorded run shared its load. The measures are those of plant/grid/sharing.py."""

from dataclasses import dataclass
from math import ceil, nan
from typing import NamedTuple

import numpy as np

from pnpgrid.lab.analysis.reading.envelope import Envelope
from pnpgrid.lab.analysis.reading.record import Record, Stretch
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.sharing import SHARED, Balance
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.recording.trace import Rows

from .peers import dgus_at_limit, peer_results
from .phases import dwell
from .results import GroupResult, SharingResult

SHARING_COLUMNS = 3  # in what `SharingWatch.add` returns

# The tail of a phase is its last quarter, but no longer than this. Noise is averaged over the
# tail, and a swing is seen in it.
_LONGEST_TAIL = 1.0  # s


class WindowSharing(NamedTuple):
    """The sharing figures of the window after an event. `Response` describes them."""

    error: float | None
    time: float | None
    mean_voltage: float | None


@dataclass
class _PhaseSharing:
    """How one phase has shared its load so far. The defaults stay if no DGUs can be compared."""

    start: int  # tick
    end: int = 0  # tick
    equal_from: int = 0  # the tick from which the loadings have stayed equal
    error: float | None = None  # at the end
    mean_voltage: float | None = None  # V, at the end


class SharingWatch:
    """Follows the sharing error and the mean voltage through the phases of a run."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._network: Network | None = None
        self._balance: Balance  # of that network
        self._phases: dict[int, _PhaseSharing] = {}  # by their number
        self._noisy = any(dgu.noise for dgu in record.final.dgus)
        self._tail = np.zeros((0, 0))  # the last states of the present phase, without ripple

    def add(self, stretch: Stretch, envelope: Envelope, phase_number: int) -> Array:
        """Take the next stretch, and return a row for each of its ticks.

        A row has the sharing error, the mean voltage and the mean reference. They are NaN if no
        two DGUs can be compared.
        """
        network, rows, _ = stretch
        if network is not self._network:
            self._network, self._balance = network, Balance(network)
        balance = self._balance
        phase = self._phases.setdefault(phase_number, _PhaseSharing(rows.tick))
        if not balance.applies:
            return np.full((len(rows.data), SHARING_COLUMNS), nan)
        states = envelope.without_ripple
        self._extend_tail(phase, rows, states)
        final = self._final_state()
        phase.end = rows.end
        phase.error = float(balance.error(final))
        phase.mean_voltage = float(balance.mean_voltage(final))
        error = balance.error(states)
        unequal = np.flatnonzero((error > SHARED) | envelope.unequal)
        if unequal.size:
            phase.equal_from = rows.tick + int(unequal[-1]) + 1
        reference = np.full(len(error), balance.mean_reference())
        return np.column_stack([error, balance.mean_voltage(states), reference])

    def of_window(self, phase_number: int, start: int) -> WindowSharing:
        """Return the figures of the window from the tick `start` to the end of its phase."""
        phase, period = self._phases[phase_number], self._record.period
        equal_from = max(phase.equal_from, start)
        stayed_equal = (phase.end - equal_from) * period >= dwell(phase.end - start, period)
        time = self._record.time(equal_from - start) if stayed_equal else None
        return WindowSharing(error=phase.error, time=time, mean_voltage=phase.mean_voltage)

    def result(self, last: Rows) -> SharingResult | None:
        """Return the figures at the end of the run, whose last rows are `last`.

        The result is None for a run that ends without peers and never had two DGUs to compare.
        """
        network, balance = self._record.final, self._balance
        if not network.peers and all(phase.error is None for phase in self._phases.values()):
            return None
        groups = [
            GroupResult(
                dgus=[network.dgus[j].id for j in members],
                error=float(balance.error(self._final_state(), k)),
                mean_voltage=float(balance.mean_voltage(self._final_state(), k)),
                mean_reference=balance.mean_reference(k),
            )
            for k, members in enumerate(balance.groups)
        ]
        errors = balance.error(self._tail).tolist() if groups else []
        return SharingResult(
            error=max((group.error for group in groups), default=None),
            error_range=[min(errors), max(errors)] if groups else None,
            mean_voltage=groups[0].mean_voltage if groups else None,
            mean_reference=groups[0].mean_reference if groups else None,
            groups=groups,
            at_limit=dgus_at_limit(self._record, last),
            peers=peer_results(self._record, last),
        )

    def _extend_tail(self, phase: _PhaseSharing, rows: Rows, states: Array) -> None:
        # The tail starts afresh with each phase, and when a DGU joins.
        continues = phase.end > 0 and self._tail.shape[1] == rows.shape.size
        length = min(ceil((rows.end - phase.start) / 4), ceil(_LONGEST_TAIL / self._record.period))
        parts = [self._tail, states] if continues else [states]
        self._tail = np.concatenate(parts)[-length:]

    def _final_state(self) -> Array:
        """Return the latest state or, under sensor noise, the mean state of the tail."""
        final: Array = self._tail.mean(axis=0) if self._noisy else self._tail[-1]
        return final
