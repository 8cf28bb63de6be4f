"""The substeps of a circuit that has constant currents or powers at buses without capacitance.

Over a substep, all such loads' inputs w are held at the mean of their two ends. A careful substep
solves for the end. A quick one extrapolates it from the last three, and takes one round of that
solution. It costs a third, which is what lets a feeder run in real time.
"""

from collections.abc import Sequence

import numpy as np

from pnpgrid.plant.grid.state import Array

from .bare_loads import BareLoads
from .circuit import Circuit
from .transition import Flow

_SLACK = 1e4  # times the tolerance, for a voltage between two substeps
_TRUST = 3e5  # likewise: quick substeps that stray further are taken again with care
# From the last three w, the newest first: the value to hold, and w at the end of the substep. The
# former acts on the circuit as the smooth w would, to the third order.
_AHEAD = np.array([[11 / 6, -7 / 6, 1 / 3], [2.0, -1.0, 0.0]])


class BareLoadStepper:
    def __init__(self, circuit: Circuit, bare: BareLoads, commands: slice) -> None:
        """`commands` is where they stand in x, which ends with them and w."""
        self._circuit, self._bare = circuit, bare
        self._z, self._u = slice(0, len(circuit.dynamic)), commands
        self._w, self._stored = slice(commands.stop, None), len(circuit.loaded)

    def advance(
        self, flow: Flow, x: Array, state: Array, drive: Sequence[Array]
    ) -> tuple[Array, Array]:
        """x after a substep for each command of `drive`, and what `Circuit.lift` needs."""
        y = state[..., self._bare.places]
        history, done = [self._inputs(x, self._bare.inputs(y))], 0
        while done < len(drive):
            worth_it = done == 2 and x.ndim == 1 and len(drive) > 4
            if worth_it and (quick := self._quick(flow, x.copy(), history, drive[2:-1])):
                (x, y, history), done = quick, len(drive) - 1
            x, y, w = self._careful(flow, x, y, history[0], drive[done])
            history, done = [w, *history[:2]], done + 1
        z = x[..., self._z]
        return x, np.concatenate([z, self._bare.solve(z, y)[1]], axis=-1)

    def _inputs(self, x: Array, of_bare: Array) -> Array:
        if not self._stored:
            return of_bare
        return np.concatenate([self._circuit.w(x[..., self._circuit.loaded]), of_bare], axis=-1)

    def _careful(
        self, flow: Flow, x: Array, y: Array, w: Array, u: Array
    ) -> tuple[Array, Array, Array]:
        x[..., self._u], x[..., self._w] = u, w
        ahead = flow(x)
        y, of_bare = self._bare.solve(ahead[..., self._z], y, _SLACK)
        x[..., self._w] = (w + self._inputs(ahead, of_bare)) / 2
        x = flow(x)
        return x, y, self._inputs(x, of_bare)

    def _quick(
        self, flow: Flow, x: Array, history: list[Array], drive: Sequence[Array]
    ) -> tuple[Array, Array, list[Array]] | None:
        bare, z, stored, inputs = self._bare, self._z, self._stored, self._w
        w = np.empty((len(drive) + 3, len(history[0])))  # filled from its end
        w[-3:], given = history, np.empty(z.stop + len(bare.places))
        for at, u in zip(range(len(drive), 0, -1), drive, strict=True):
            ahead = _AHEAD @ w[at : at + 3]
            x[self._u], x[inputs] = u, ahead[0]
            x = flow(x)
            given[z], given[z.stop :] = x[z], ahead[1, stored:]
            w[at - 1] = self._inputs(x, bare.inputs(y := bare.response(given)))
        # How far one round moved the voltages, in each substep.
        surprise = np.diff(w[:, stored:], 2, axis=0)
        moved = bare.response(np.hstack([np.zeros((len(surprise), z.stop)), surprise]))
        return (x, y, list(w[:3])) if np.abs(moved).max() <= _TRUST * bare.tolerance else None
