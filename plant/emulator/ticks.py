"""Hot path: one whole tick of one state, in as few calls of NumPy as possible.

On a small grid each call costs more than its arithmetic. These classes give what
`Stepper.advance` gives, and need a dense circuit. They keep views into arrays that are made once.
"""

from itertools import pairwise

import numpy as np

from pnpgrid.plant.grid.state import Array

from .circuit import Circuit


class LinearTick:
    """The tick of a circuit without constant currents or powers. It is the same to the last bit."""

    def __init__(self, circuit: Circuit, transition: Array) -> None:
        n, dgus = len(circuit.dynamic), circuit.shape.dgus
        self._transition, self._dynamic, self._lift = transition, circuit.dynamic, circuit.lifting
        self._x, self._next = np.zeros((2, len(transition)))
        self._z, self._u = self._x[:n], self._x[n + dgus :]
        self._next_z, self._integral = self._next[:n], self._next[n : n + dgus]

    def __call__(self, state: Array, u: list[float]) -> tuple[Array, list[float]] | None:
        """Return the next state, and each DGU's ∫V dt over the tick."""
        self._z[:], self._u[:] = state[self._dynamic], u
        self._x.dot(self._transition, self._next)
        return self._next_z.dot(self._lift), self._integral.tolist()


class LoadedTick:
    """For constant currents and powers at nodes with capacitance. It is the same but for rounding.

    Above its v_min a load draws i + p/V, which is linear in 1 and in 1/V. So i and p go into the
    matrices, and a substep is two reciprocals and two products. Its row of `_rows` holds

        V of the loaded nodes | z | u | 1 | 1/V at its start | 1/V at its foreseen end
    """

    def __init__(self, circuit: Circuit, transition: Array, substeps: int) -> None:
        n, dgus, count = len(circuit.dynamic), circuit.shape.dgus, len(circuit.loaded)
        i, p, self._knees = circuit.loads.above_knee
        linear = np.vstack([transition[:n], transition[n + dgus : n + 2 * dgus]])
        of_loads = transition[n + 2 * dgus :]
        per_reciprocal = p[:, None] * of_loads
        foresee = np.vstack([linear, i @ of_loads, per_reciprocal])[:, circuit.loaded]
        move = np.vstack([linear, i @ of_loads, per_reciprocal / 2, per_reciprocal / 2])
        self._integrate = np.ascontiguousarray(move[:, n : n + dgus])
        move = np.hstack([move[:, circuit.loaded], move[:, :n]])
        self._foresee, self._move = np.ascontiguousarray(foresee), np.ascontiguousarray(move)
        rows, moved = np.zeros((substeps + 1, count + len(move))), move.shape[1]
        rows[:, moved + dgus] = 1.0
        self._first = np.concatenate([circuit.dynamic[circuit.loaded], circuit.dynamic])
        self._start, self._u = rows[0, : count + n], rows[:, moved : moved + dgus]
        self._z, self._wholes, self._ones = rows[-1, count:moved], rows[:-1], np.ones(substeps)
        self._reciprocals = rows[:-1, -2 * count :]
        self._most = np.tile(1 / self._knees, (substeps, 2))
        self._lift = circuit.lifting
        self._voltages, self._nodes = rows[:, :count], circuit.shape.I.start
        self._loaded_nodes = circuit.dynamic[circuit.loaded]
        self._substeps = [
            (r[:count], r[-2 * count : -count], r[count:-count], r[-count:], r[count:], to[:moved])
            for r, to in pairwise(rows)
        ]

    def __call__(self, state: Array, u: list[float]) -> tuple[Array, list[float]] | None:
        """Return the next state and each DGU's ∫V dt, or None if a load falls below its v_min."""
        self._start[:], self._u[:] = state[self._first], u
        if not (self._substeps[0][0] > self._knees).all():
            return None
        foresee, move, reciprocal = self._foresee, self._move, np.reciprocal
        with np.errstate(all="ignore"):
            for V, at_start, known, at_end, whole, following in self._substeps:
                reciprocal(V, at_start)
                reciprocal(known.dot(foresee, at_end), at_end)
                whole.dot(move, following)
        if not ((self._reciprocals > 0) & (self._reciprocals < self._most)).all():
            return None
        summed = self._ones.dot(self._wholes)[len(self._knees) :]
        return self._z.dot(self._lift), summed.dot(self._integrate).tolist()

    def lowest(self, start: Array) -> Array:
        """Return each node's lowest voltage in the last tick, which began in the state `start`."""
        lowest = start[: self._nodes].copy()
        lowest[self._loaded_nodes] = self._voltages.min(axis=0)
        return lowest
