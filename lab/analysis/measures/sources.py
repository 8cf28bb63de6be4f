"""The energies of a run, the charge of its batteries, and the time that DGUs spent at a limit."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from pnpgrid.lab.analysis.reading.envelope import Envelope
from pnpgrid.lab.analysis.reading.record import Record, Stretch
from pnpgrid.plant.grid.bridge import AT_UPPER_LIMIT, LIMITED
from pnpgrid.plant.grid.energy import Ledger
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.recording.trace import ENERGY, LIMITED_TIME, command_faults

from .results import SignalResult

_AT_LIMIT = 1e-3  # of the range of an i_limit: a current that is this near an end is at that end
_LEAST_INRUSH = 0.1  # A beyond a limit


class Inrush(NamedTuple):
    """A current that a boost could not limit, as its voltage was below its source's."""

    current: float  # A
    limit: float  # A that its i_limit or its PV allowed then


def source_curves(stretch: Stretch) -> dict[str, Array]:
    """Return each DGU's "power" (W), "available" power (W) and "soc" at each tick, or else NaN."""
    network, rows, _ = stretch
    power = rows.column("V") * rows.column("I")
    available, socs = np.full((2, *power.shape), np.nan)
    socs[:, network.batteries] = rows.socs(network)
    for j in network.not_plain:
        dgu, I = network.dgus[j], rows.column("I")[:, j]
        if dgu.hardware.boost:
            curve = dgu.hardware.battery.ocv if dgu.hardware.battery else None
            E = np.interp(socs[:, j], *np.transpose(curve)) if curve else dgu.converter.E
            power[:, j] = (E - dgu.converter.resistance * I) * I
        if dgu.hardware.pv:
            available[:, j] = dgu.available_power
    return {"power": power, "available": available, "soc": socs}


class Sources:
    """Follows the sources of one run."""

    def __init__(self, record: Record) -> None:
        self._record = record
        start = record.experiment.start
        self.ledger = Ledger(start.network, start.state, record.period)
        self.socs: dict[str, SignalResult] = {}  # by the id of each DGU with a battery
        self.limited_times: dict[str, float] = {}  # s, by the id of each DGU that is not plain
        # By DGU id: the ticks at its i_limit, and those in which its empty battery held it back.
        self.ticks_at_i_limit, self.ticks_empty = Counter[str](), Counter[str]()
        self.inrushes: dict[str, Inrush] = {}  # the worst of each boost, by its id

    def add(self, stretch: Stretch, envelope: Envelope) -> None:
        """Take the next stretch."""
        network, rows, _ = stretch
        ticks = self._record.steps_in(rows)
        for spent in envelope.spent:
            self.ledger.add_sinks(spent)
        self.ledger.add_ticks(network, envelope.source_energy[:ticks])
        if not network.not_plain:
            return
        ids = [network.dgus[j].id for j in network.not_plain]
        self.ledger.add_meters(network, rows.meter(ENERGY, ids))
        times = rows.some([-1]).meter(LIMITED_TIME, ids)[0].round(9).tolist()
        self.limited_times.update(zip(ids, times, strict=True))

        modes, I = command_faults(rows.column("flags")[:ticks]).modes, rows.column("I")[:ticks]
        for j in network.not_plain:
            if limit := network.dgus[j].i_limit:
                ends = np.array([end for end in limit if end])
                near = np.abs(I[:, j, None] - ends) < _AT_LIMIT * (limit.high - limit.low)
                at_limit = near.any(axis=1) & (modes[:, j] & LIMITED > 0)
                self.ticks_at_i_limit[network.dgus[j].id] += int(at_limit.sum())
        for j, socs in zip(network.batteries, rows.socs(network).T, strict=True):
            dgu = network.dgus[j]
            self._note_charge(dgu.id, socs)
            is_empty = socs[:ticks] <= dgu.converter.parameters.soc_min
            self.ticks_empty[dgu.id] += int((is_empty & (modes[:, j] & AT_UPPER_LIMIT > 0)).sum())
        self._note_inrushes(network, envelope)

    def _note_inrushes(self, network: Network, envelope: Envelope) -> None:
        """Keep the largest current beyond its limit that each boost let through, for lack of V."""
        lowest_V, highest_I = envelope.low[:, network.shape.V], envelope.high[:, network.shape.I]
        for j in network.not_plain:
            dgu = network.dgus[j]
            if dgu.hardware.boost:
                _, limit = dgu.converter.current_limits(dgu.vref)
                is_below_source = lowest_V[:, j] < dgu.hardware.lowest_source_voltage
                current = float(highest_I[is_below_source, j].max(initial=0.0))
                worst = self.inrushes.get(dgu.id, Inrush(0.0, 0.0))
                if current > max(limit * (1 + _AT_LIMIT) + _LEAST_INRUSH, worst.current):
                    self.inrushes[dgu.id] = Inrush(current, limit)

    def _note_charge(self, dgu: str, socs: Array) -> None:
        known = self.socs.get(dgu)
        values = np.array([known.min, known.max, *socs], float) if known else socs
        self.socs[dgu] = SignalResult(float(socs[-1]), float(values.min()), float(values.max()))
