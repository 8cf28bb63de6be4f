"""The paper's collective Lyapunov function along a run.

It is Σ x' P x over the DGUs, with x = (V, I, v) measured from the equilibrium of the network in
force, plus σ̄ L i² for each inductive line and σ̄ C V² for each bus. It jumps when an event moves
the equilibrium, and is NaN while any DGU has no P, as with droop or a second layer, or its
integrator is unknown.
"""

from bisect import bisect_right
from collections import defaultdict

import numpy as np

from pnpgrid.agents.certificate import line_independent, lyapunov_matrix
from pnpgrid.agents.config import Filter, Gains
from pnpgrid.lab.analysis.reading.record import Record, Stretch
from pnpgrid.lab.analysis.reading.resampling import widen
from pnpgrid.plant.grid.equilibrium import state_at_rest
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.recording.journal import Joined

_MEMORY = 1000  # ticks back to which a command's integrator is carried forward


class Lyapunov:
    def __init__(self, record: Record) -> None:
        self._record = record
        self._gains: dict[str, list[tuple[int, Gains | None]]] = defaultdict(list)
        for entry in record.of_kind(Joined):
            join = entry.agent
            gains = None if join.compensator or join.droop or join.layer else join.gains
            self._gains[entry.dgu].append((entry.first, Gains(*gains) if gains else None))
        self._integrals = np.zeros((0, 0))
        self._network: Network | None = None
        self._rest = np.zeros(0)

    def along(self, stretch: Stretch) -> Array:
        """Give it every stretch of the run, in order."""
        network, rows, _ = stretch
        shape, sigma = rows.shape, self._record.experiment.sigma
        if network is not self._network:
            self._network, self._rest = network, state_at_rest(network)
        rest, error = self._rest, rows.state - self._rest
        total: Array = sigma * (
            error[:, shape.line_I] ** 2 @ np.array([line.l for line in network.lines])
            + error[:, shape.bus_V] ** 2 @ np.array([bus.c for bus in network.buses])
        )
        v, source = self._integrators(stretch), rows.column("source")
        for j, dgu in enumerate(network.dgus):
            filt, eras = Filter.of(dgu.hardware), self._gains[dgu.id]
            V, I = rest[shape.V][j], rest[shape.I][j]
            term = np.full(len(total), np.nan)
            first = max(0, bisect_right(eras, source[0, j], key=lambda era: era[0]) - 1)
            for tick, gains in eras[first:]:
                if tick > source[-1, j]:
                    break
                own = source[:, j] >= tick
                term[own] = np.nan
                if gains and line_independent(filt, gains) and not dgu.sharing:
                    u = dgu.converter.steady_state(V, I).u
                    v_rest = (u - gains.k1 * V - gains.k2 * I) / gains.k3
                    x = np.array(
                        [error[:, shape.V][:, j], error[:, shape.I][:, j], v[:, j] - v_rest]
                    )
                    P = np.array(lyapunov_matrix(filt, gains, sigma))
                    term[own] = (x * (P @ x)).sum(axis=0)[own]
            total += term
        return total

    def _integrators(self, stretch: Stretch) -> Array:
        """v at each tick: the one that its command reported, carried on by v' = Vref - V."""
        network, rows, _ = stretch
        now, source = rows.column("V_integral"), rows.column("source").astype(int)
        known = np.concatenate([widen(self._integrals, rows.shape.dgus), now])
        self._integrals = known[-_MEMORY:]
        at = source - (rows.end - len(known))
        then = np.where(at >= 0, np.take_along_axis(known, np.maximum(at, 0), axis=0), np.nan)
        age = (np.arange(rows.tick, rows.end)[:, None] - source) * self._record.period
        v: Array = rows.column("v") + age * [dgu.vref for dgu in network.dgus] - (now - then)
        return v
