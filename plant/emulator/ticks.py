"""Hot path: one whole tick of one state, in as few calls of NumPy as possible.

On a small grid each call costs more than its arithmetic. This class gives what
`Stepper.advance` gives for a dense linear circuit. It keeps views into arrays that are made once.
"""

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

    def __call__(self, state: Array, u: list[float]) -> tuple[Array, list[float]]:
        """Return the next state, and each DGU's ∫V dt over the tick."""
        self._z[:], self._u[:] = state[self._dynamic], u
        self._x.dot(self._transition, self._next)
        return self._next_z.dot(self._lift), self._integral.tolist()
