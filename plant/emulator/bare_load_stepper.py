"""The substeps of a circuit that has constant currents or powers at buses without capacitance.

    x    what a flow moves: the dynamic state z, each DGU's ∫V dt, the commands u, and the inputs w
    w    the inputs of the nonlinear loads: first at nodes with capacitance, then at bare buses
    y    the voltages of those bare buses (see bare_loads.py)

Over a substep, w is held at the mean of its values at the two ends. A *careful* substep solves for
w at the end. A *quick* substep extrapolates w from its last three values, and corrects the result
with a single iteration. It costs a third as much, which lets a feeder run in real time.
"""

from collections.abc import Sequence

import numpy as np

from pnpgrid.plant.grid.state import Array

from .bare_loads import BareLoads
from .circuit import Circuit
from .dips import Dips
from .transition import Flow

# Both are multiples of the tolerance of `BareLoads`.
_SLACK = 1e4  # the error allowed in a voltage between two substeps
_MOST_CORRECTION = 3e5  # quick substeps that correct a voltage by more are repeated carefully

# The weights of the last three w, the newest first. Row 0 gives the value to hold over the substep,
# which acts on the circuit as the smooth w would, to the third order. Row 1 gives w at its end.
_EXTRAPOLATION = np.array([[11 / 6, -7 / 6, 1 / 3], [2.0, -1.0, 0.0]])


class BareLoadStepper:
    """Takes the substeps of one step, as quick substeps where those are accurate enough."""

    def __init__(self, circuit: Circuit, bare: BareLoads, commands: slice) -> None:
        """Prepare to step `circuit`. `commands` is the place of u in x."""
        self._circuit, self._bare = circuit, bare
        self._z, self._u = slice(0, len(circuit.dynamic)), commands
        self._w = slice(commands.stop, None)
        self._first_bare = len(circuit.loaded)  # the index in w of the first bare bus

    def advance(
        self, flow: Flow, x: Array, state: Array, drive: Sequence[Array], dips: Dips | None
    ) -> tuple[Array, Array]:
        """Take one substep for each command of `drive`, starting from x and the whole `state`.

        Return the new x, and the argument for `Circuit.lift`: z followed by the bare buses' inputs.
        """
        y = state[..., self._bare.places]
        history = [self._inputs(x, self._bare.inputs(y))]  # the last three w, the newest first
        done = 0
        while done < len(drive):
            # Two careful substeps fill the history, and the last substep is careful again.
            try_quick = done == 2 and x.ndim == 1 and len(drive) > 4
            if try_quick and (quick := self._quick(flow, x.copy(), history, drive[2:-1], dips)):
                x, y, history = quick
                done = len(drive) - 1
            x, y, w = self._careful(flow, x, y, history[0], drive[done])
            if dips:
                dips.add(x, y)
            history = [w, *history[:2]]
            done += 1
        z = x[..., self._z]
        _, bare_inputs = self._bare.solve(z, y)
        return x, np.concatenate([z, bare_inputs], axis=-1)

    def _inputs(self, x: Array, bare_inputs: Array) -> Array:
        """Return the whole of w, given the part of w that belongs to the bare buses."""
        if not self._first_bare:
            return bare_inputs
        return np.concatenate([self._circuit.w(x[..., self._circuit.loaded]), bare_inputs], axis=-1)

    def _careful(
        self, flow: Flow, x: Array, y: Array, w: Array, u: Array
    ) -> tuple[Array, Array, Array]:
        """Take one careful substep under the command u. Return x, y and w at its end."""
        x[..., self._u], x[..., self._w] = u, w
        predicted = flow(x)
        y, bare_inputs = self._bare.solve(predicted[..., self._z], y, _SLACK)
        x[..., self._w] = (w + self._inputs(predicted, bare_inputs)) / 2
        x = flow(x)
        return x, y, self._inputs(x, bare_inputs)

    def _quick(
        self, flow: Flow, x: Array, history: list[Array], drive: Sequence[Array], dips: Dips | None
    ) -> tuple[Array, Array, list[Array]] | None:
        """Take one quick substep for each command of `drive`.

        Return x, y and the history of w at the end, or None if the result is not accurate enough.
        """
        bare, z, first_bare, inputs = self._bare, self._z, self._first_bare, self._w
        w = np.empty((len(drive) + 3, len(history[0])))  # the newest first, so filled from its end
        w[-3:] = history
        z_and_inputs = np.empty(z.stop + len(bare.places))
        tried = Dips(self._circuit)
        for newest, u in zip(range(len(drive), 0, -1), drive, strict=True):
            extrapolated = _EXTRAPOLATION @ w[newest : newest + 3]
            x[self._u], x[inputs] = u, extrapolated[0]
            x = flow(x)
            z_and_inputs[z], z_and_inputs[z.stop :] = x[z], extrapolated[1, first_bare:]
            y = bare.response(z_and_inputs)
            tried.add(x, y)
            w[newest - 1] = self._inputs(x, bare.inputs(y))
        # The second difference of w is the error of each extrapolation. The circuit's response to
        # that error is how far one iteration moved the voltages.
        errors = np.diff(w[:, first_bare:], 2, axis=0)
        corrections = bare.response(np.hstack([np.zeros((len(errors), z.stop)), errors]))
        if np.abs(corrections).max() <= _MOST_CORRECTION * bare.tolerance:
            if dips:
                dips.extend(tried)
            return x, y, list(w[:3])
        return None
