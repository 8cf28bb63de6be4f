"""The paper's collective Lyapunov function along a run.

The function is Σ x' P x over the DGUs, plus σ̄ L i² for each inductive line and σ̄ C V² for each
bus. Here x = (V, I, v), and v is the controller's integrator. Every state is measured from the
equilibrium of the network in force, so the function jumps when an event moves that equilibrium.
It is NaN while any DGU has no P, as with droop, a second layer or a converter that is not plain.
It is also NaN while an integrator is unknown.
"""

from bisect import bisect_right
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pnpgrid.agents.certificate import line_independent, lyapunov_matrix
from pnpgrid.agents.config import Gains
from pnpgrid.lab.analysis.reading.record import Record, Stretch
from pnpgrid.lab.analysis.reading.resampling import widen
from pnpgrid.plant.grid.equilibrium import state_at_rest
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array
from pnpgrid.plant.recording.journal import Joined

_MEMORY = 1000  # ticks: the integrator of a command that is older than this is unknown


class _Agent(NamedTuple):
    """One of the agents that controlled a DGU in turn."""

    first_tick: int  # that was measured for it
    gains: Gains | None  # None unless its law is the paper's, with nothing added


class Lyapunov:
    """Evaluates the function on one run."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._agents: dict[str, list[_Agent]] = defaultdict(list)  # by DGU
        for entry in record.of_kind(Joined):
            join = entry.agent
            gains = None if join.compensator or join.droop or join.layer else join.gains
            self._agents[entry.dgu].append(_Agent(entry.first, Gains(*gains) if gains else None))
        self._V_integrals = np.zeros((0, 0))  # ∫V dt of each DGU, at the latest ticks
        self._network: Network | None = None
        self._equilibrium = np.zeros(0)  # the state at the equilibrium of that network

    def along(self, stretch: Stretch) -> Array:
        """Return the function's value at each tick. Call it for every stretch, in order."""
        network, rows, _ = stretch
        if network is not self._network:
            self._network, self._equilibrium = network, state_at_rest(network)
        error = rows.state - self._equilibrium
        total: Array = self._record.experiment.sigma * (
            error[:, rows.shape.line_I] ** 2 @ np.array([line.l for line in network.lines])
            + error[:, rows.shape.bus_V] ** 2 @ np.array([bus.c for bus in network.buses])
        )
        v = self._integrators(stretch)
        for j in range(len(network.dgus)):
            total += self._dgu_term(stretch, j, error, v[:, j])
        return total

    def _dgu_term(self, stretch: Stretch, j: int, error: Array, v: Array) -> Array:
        """Return x' P x of DGU j at each tick, with the P of the agent that is in command."""
        dgu, shape = stretch.network.dgus[j], stretch.rows.shape
        filt, agents = dgu.hardware.effective_filter, self._agents[dgu.id]
        V, I = self._equilibrium[shape.V][j], self._equilibrium[shape.I][j]
        source = stretch.rows.column("source")[:, j]  # the tick of each command's measurement
        term = np.full(len(source), np.nan)
        first = max(0, bisect_right(agents, source[0], key=lambda agent: agent.first_tick) - 1)
        for first_tick, gains in agents[first:]:
            if first_tick > source[-1]:
                break
            in_force = source >= first_tick  # the next agent overwrites its own part of these
            term[in_force] = np.nan
            if (
                gains
                and line_independent(filt, gains)
                and dgu.converter.is_plain
                and not dgu.sharing
            ):
                u = dgu.converter.steady_command(V, I)
                v_steady = (u - gains.k1 * V - gains.k2 * I) / gains.k3
                x = np.array([error[:, shape.V][:, j], error[:, shape.I][:, j], v - v_steady])
                P = np.array(lyapunov_matrix(filt, gains, self._record.experiment.sigma))
                term[in_force] = (x * (P @ x)).sum(axis=0)[in_force]
        return term

    def _integrators(self, stretch: Stretch) -> Array:
        """Return each DGU's v at each tick, in V s.

        A command reports v at the tick of its measurement. From there, dv/dt = Vref - V.
        """
        network, rows, _ = stretch
        integral_now, source = rows.column("V_integral"), rows.column("source").astype(int)
        known = np.concatenate([widen(self._V_integrals, rows.shape.dgus), integral_now])
        self._V_integrals = known[-_MEMORY:]
        source_row = source - (rows.end - len(known))  # in `known`; negative if too long ago
        at_source = np.take_along_axis(known, np.maximum(source_row, 0), axis=0)
        integral_then = np.where(source_row >= 0, at_source, np.nan)
        age = (np.arange(rows.tick, rows.end)[:, None] - source) * self._record.period
        vref = [dgu.vref for dgu in network.dgus]
        v: Array = rows.column("v") + age * vref - (integral_now - integral_then)
        return v
