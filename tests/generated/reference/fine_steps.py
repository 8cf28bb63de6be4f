"""The circuit with converters that have optional parts, by brute force.

Each step of 1 µs holds the converters' outputs and the loads' currents at their values from its
start. That is a first-order rule, which errs by about 0.2 % of a tick's change.
"""

from math import inf

import numba
import numpy as np

from .circuit import Circuit
from .converters import open_circuit_voltage, own_limits, soc_per_coulomb

STEP = 1e-6  # s


class Counters:
    """What the converters carry from one circuit to the next."""

    def __init__(self, dgus):
        self.soc = np.array([dgu.get("battery", {}).get("soc", 0.5) for dgu in dgus])
        self.cut = np.zeros(len(dgus))  # ∫n dt over the last period
        self.charge = np.zeros(len(dgus))  # ∫I dt, likewise


class FineCircuit(Circuit):
    """Each DGU has two inputs here: its inductor's voltage, and the current into its node."""

    def __init__(self, grid, line_count, counters):
        super().__init__(grid, line_count)
        self._counters, self._steps = counters, round(grid.period / STEP)
        self._E = np.hstack([self._E, np.eye(self.size)[:, : self._dgus]])
        block = self._build_block(STEP, 1)
        held_through_step = block.results_from_j.reshape(self.size + self._dgus, 3, -1).sum(axis=1)
        self._step = np.hstack([block.results_from_given, held_through_step])

    def _add_dgus(self, first_row):
        for k, dgu in enumerate(self._grid.dgus):
            self._M[first_row + k], self._B[first_row + k, k] = dgu["lt"], 1

    def advance(self, x, u):
        counters, rows = self._counters, []
        for dgu, soc in zip(self._grid.dgus, counters.soc, strict=True):
            own, battery = dgu["own"], dgu.get("battery", {})
            E = open_circuit_voltage(dgu, soc)
            slope = (open_circuit_voltage(dgu, soc + 1e-9) - E) / 1e-9
            rows.append(
                [
                    *(own.is_boost, own.max_duty, own.a, own.rv * own.ratio, dgu["rt"], dgu["lt"]),
                    *(*own_limits(dgu), dgu.get("pv", {}).get("power", inf)),
                    *(E - slope * soc, slope, battery.get("r", 0.0), soc_per_coulomb(dgu)),
                    *(battery.get("soc_min", -inf), battery.get("soc_max", inf)),
                ]
            )
        loads = [self._load_at[k] for k in self._loaded]
        table = [[load[key] for key in ("i", "p", "v_min")] for load in loads]
        table = np.column_stack([self._loaded, np.reshape(table, (-1, 3)), self._loads.shunt])
        x, sums = x.copy(), np.zeros((3, self._dgus))
        first_current = len(self._grid.nodes)
        _run(
            self._step, self._steps, x, u, first_current, np.array(rows), table, counters.soc, sums
        )
        V_integral, counters.cut, counters.charge = sums
        return x, V_integral


@numba.njit(cache=True)
def _run(step, steps, x, u, first_current, converters, loads, socs, sums):
    size, dgus = len(x), len(u)
    given = np.zeros(step.shape[1])
    for _ in range(steps):
        given[:size] = x
        for k in range(len(loads)):
            node, i, p, v_min, shunt = loads[k]
            V = x[int(node)]
            level = max(V, v_min)
            drawn = (max(i, 0) + max(p, 0) / level) * V / level + min(i, 0) + min(p, 0) / level
            given[size + dgus + k] = shunt * V - drawn
        for k in range(dgus):
            I = x[first_current + k]
            volts, amperes, cut, socs[k] = _converter(converters[k], x[k], I, u[k], socs[k])
            given[size + k], given[size + dgus + len(loads) + k] = volts, amperes
            sums[1, k] += cut * STEP
            sums[2, k] += I * STEP
        after = step @ given
        x[:] = after[:size]
        sums[0] += after[size:]


@numba.njit(cache=True)
def _converter(numbers, V, I, u, soc):
    """Return the inductor's voltage, the node's current, the cut n, and the next soc."""
    is_boost, max_duty, a, rv, rt, lt, low, high, power = numbers[:9]
    E_at_zero, slope, r, per_coulomb, soc_min, soc_max = numbers[9:]
    E = E_at_zero + slope * soc
    if is_boost and u == 0:  # it is switched off
        return -lt * I / STEP, 0.0, 0.0, soc
    if power < inf:
        at_output = (np.sqrt(max(V, 0) ** 2 + 4 * rt * power) - max(V, 0)) / (2 * rt)
        low, high = 0.0, min(high, power / E if is_boost else at_output)
    low, high = 0.0 if soc >= soc_max else low, 0.0 if soc <= soc_min else high
    wanted = V + a * (u - V) - rv * I
    least, most = lt * (low - I) / STEP, lt * (high - I) / STEP  # of the inductor's voltage
    if is_boost:
        drive, m = E - (rt + r) * I, E / min(max(wanted, E), E / (1 - max_duty))
        m = min(max(m, (drive - most) / max(V, 1e-9)), (drive - least) / max(V, 1e-9))
        m = min(max(m, 1 - max_duty), 1.0)
        return drive - m * V, m * I, (wanted - E / m) / a, soc - per_coulomb * I * STEP
    rest, top = V + rt * I, E - r * I
    b = min(max(min(max(wanted, 0.0), top), rest + least), rest + most)
    b = min(max(b, 0.0), top)
    terminals = (E + np.sqrt(max(E * E - 4 * r * b * I, 0.0))) / 2
    return b - rest, I, (wanted - b) / a, soc - per_coulomb * b * I / terminals * STEP
