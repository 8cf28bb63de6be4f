"""Steps a circuit with the compiled kernel. Importing this module loads Numba."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pnpgrid.plant.grid.converter import Converter
from pnpgrid.plant.grid.state import Array

from . import kernel
from .circuit import Circuit
from .kernel_data import Plan, Work
from .transition import Flow

_NO_MATRIX = np.zeros((0, 0))


class KernelStepper:
    """Takes `steps` steps of `step` seconds at each call.

    `flows` are those of `make_flows`, for a step or, with four `evaluations`, for half a step.
    `frequency` is that of the carrier in Hz, or None.
    """

    def __init__(
        self,
        circuit: Circuit,
        flows: Sequence[Flow],
        *,
        step: float,
        steps: int,
        evaluations: int,
        frequency: float | None,
    ) -> None:
        self._circuit, bare = circuit, circuit.bare
        self._size = len(circuit.dynamic)
        unit_dgus = np.array(circuit.units, np.intp)
        unit_nodes = circuit.shape.dgus + np.searchsorted(circuit.loaded, circuit.V[unit_dgus])
        self._plan = Plan(
            step=step,
            steps=steps,
            evaluations=evaluations,
            cycles=step * (frequency or 0.0),
            V=circuit.V,
            I=np.searchsorted(circuit.dynamic, np.arange(circuit.shape.size)[circuit.shape.I]),
            vdc=circuit.vdc,
            unit_dgus=unit_dgus,
            unit_nodes=unit_nodes,
            loaded=circuit.loaded,
            loads=np.column_stack(circuit.loads.columns),
            bare_loads=bare.table if bare else _NO_MATRIX,
            bare_tolerance=bare.tolerance if bare else 0.0,
        )
        self._flows: list[Any] = [self._without_integrals(flow) for flow in flows]
        self._response: Any = bare.response if bare else _NO_MATRIX
        self._advance = kernel.advance
        if circuit.dense:
            given = self._size + circuit.B.shape[1]
            self._flows = [self._flows[0](np.eye(given)).copy()] * len(flows)
            if bare:
                self._response = bare.response(np.eye(self._size + len(bare.places))).copy()
            self._advance = kernel.advance_dense
        self._compile()

    def _without_integrals(self, flow: Flow) -> Flow:
        """Return a flow that takes z and the inputs, and gives z and ∫V dt."""
        size, moved = self._size, self._size + self._circuit.shape.dgus

        def from_zero(given: Array) -> Array:
            x = np.zeros((len(given), given.shape[1] + moved - size))
            x[:, :size], x[:, moved:] = given[:, :size], given[:, size:]
            return flow(x)[:, :moved]

        return from_zero

    def _compile(self) -> None:
        """Take one step of no state, so that no tick has to wait for the compiler."""
        work = Work.empty(self._plan, self._size, rows=0 if self._circuit.dense else 1)
        work.parameters["a"] = work.units["tangent_E"] = 1.0
        with np.errstate(all="ignore"):
            self._advance(self._flows[0], self._response, self._plan._replace(steps=1), work, 0)

    def new_work(self, converters: Sequence[Converter], rows: int) -> Work:
        """Return the arrays for so many states. `converters` has that of each DGU."""
        work = Work.empty(self._plan, self._size, rows)
        for k, j in enumerate(self._circuit.units):
            work.parameters[k] = converters[j].parameters
            work.units["tangent_E"][:, k] = converters[j].E
            work.units["terminals"][:, k] = converters[j].E
            work.units["soc"][:, k] = converters[j].soc or 0.0
        return work

    def advance(self, state: Array, u: Any, work: Work, call: int, *, calm: bool) -> Array:
        """Return the states after one more call. `call` counts the calls since the tick."""
        circuit, size = self._circuit, self._size
        work.z[:, :size], work.u[:] = state[..., circuit.dynamic], u
        if circuit.bare:
            work.y[:] = state[..., circuit.bare.places]
        self._advance(self._flows[calm], self._response, self._plan, work, call * self._plan.steps)
        return circuit.lift(work.bare_given if circuit.bare else work.z[:, :size])
