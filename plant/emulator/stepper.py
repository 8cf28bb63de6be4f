"""Moving a state on in time: exactly if the circuit is linear, else in exact substeps.

Nonlinear loads are held constant over a substep, at the mean of their currents at its two ends.
A switching converter's edge inside a substep is smeared over that substep, with its volt-seconds.
"""

from math import ceil, isclose
from typing import Self

import numpy as np

from pnpgrid.plant.grid.converter import switched_output
from pnpgrid.plant.grid.state import Array

from .bare_load_stepper import BareLoadStepper
from .circuit import Circuit
from .dips import Dips
from .ticks import LinearTick, LoadedTick
from .transition import Flow, make_flows, transition

LOAD_SUBSTEP = 1e-4  # s
CELLS = 32  # substeps in a carrier period


class Stepper:
    """Moves the state of one circuit on by a fixed time.

    It takes `steps` calls of `advance` to cross one period. `switching_frequency` is in Hz, or None
    for averaged converters. `make_flows` says what `rough` means.
    """

    def __init__(
        self,
        circuit: Circuit,
        period: float,
        switching_frequency: float | None,
        steps: int = 1,
        *,
        rough: bool = False,
    ) -> None:
        """Compute the circuit's matrices for one step."""
        self.circuit = circuit
        self.tick: LinearTick | LoadedTick | None = None  # see `with_tick`
        self._dt = dt = period / steps
        self._frequency = switching_frequency
        self.nonlinear = len(circuit.loaded) > 0 or circuit.bare is not None
        n, dgus = len(circuit.dynamic), circuit.shape.dgus
        # The parts of the vector x that a flow moves: the circuit's own states z, each DGU's
        # ∫V dt, the commands u, and the currents w of the nonlinear loads.
        self._z, self._integral = slice(0, n), slice(n, n + dgus)
        self._u, self._w = slice(n + dgus, n + 2 * dgus), slice(n + 2 * dgus, None)
        self._bare_load_stepper = (
            BareLoadStepper(circuit, circuit.bare, self._u) if circuit.bare else None
        )
        self._size = n + dgus + circuit.B.shape[1]

        self._substeps = 1
        if self.nonlinear:
            wanted = dt * max(1 / LOAD_SUBSTEP, 10 * circuit.load_rate)
            self._substeps = ceil(wanted - 1e-9)
        self._pulses: Array | None = None
        if switching_frequency:
            cycles = dt * switching_frequency
            self._substeps = max(self._substeps, ceil(cycles * CELLS - 1e-6))
            if circuit.dense and not self.nonlinear and isclose(cycles, round(cycles)):
                self._pulses = self._pulse_responses(round(cycles))
                self._substeps = 1
        self._flows = make_flows(circuit, dt / self._substeps, period, rough=rough)

    def with_tick(self) -> Self:
        """Set `tick` to a quicker form of `advance`, if the circuit has one. Return self."""
        circuit = self.circuit
        if circuit.dense and not (self._frequency or self._bare_load_stepper):
            matrix = self._flows[0](np.eye(self._size))
            if not self.nonlinear:
                self.tick = LinearTick(circuit, matrix)
            else:
                self.tick = LoadedTick(circuit, matrix, self._substeps)
        return self

    def advance(
        self, state: Array, u: Array, step: int = 0, *, calm: bool = False, dips: Dips | None = None
    ) -> tuple[Array, Array]:
        """Return the state one step later, and each DGU's ∫V dt over the step.

        `state` and the commands `u` may have a leading axis. `step` counts the steps since the
        tick, for the carrier's phase. `calm` promises that the last event is at least a period ago.
        `dips` collects the voltages of the substeps, for a single state.
        """
        flow = self._flows[calm]
        x = np.zeros((*state.shape[:-1], self._size))
        x[..., self._z] = state[..., self.circuit.dynamic]
        h = self._dt / self._substeps  # s
        if self._bare_load_stepper:
            drive = [self._switched(u, step * self._dt + j * h, h) for j in range(self._substeps)]
            x, given = self._bare_load_stepper.advance(flow, x, state, drive, dips)
            return self.circuit.lift(given), x[..., self._integral]
        if self._pulses is not None and self._frequency:
            cell = 1 / (self._frequency * CELLS)
            drive = [self._switched(u, j * cell, cell) for j in range(CELLS)]
            x = flow(x) + np.concatenate(drive, axis=-1) @ self._pulses
        else:
            for j in range(self._substeps):
                x[..., self._u] = self._switched(u, step * self._dt + j * h, h)
                x = self._substep_with_loads(flow, x) if self.nonlinear else flow(x)
                if dips:
                    dips.add(x)
        return self.circuit.lift(x[..., self._z]), x[..., self._integral]

    def _substep_with_loads(self, flow: Flow, x: Array) -> Array:
        """Predict with the loads' currents at the start, then step with the mean of both ends."""
        circuit = self.circuit
        x[..., self._w] = start = circuit.w(x[..., circuit.loaded])
        x[..., self._w] = (start + circuit.w(flow(x)[..., circuit.loaded])) / 2
        return flow(x)

    def _switched(self, u: Array, start: float, length: float) -> Array:
        """Return each converter's mean output over an interval, for the commands `u`."""
        if not self._frequency:
            return u
        a, b = start * self._frequency, (start + length) * self._frequency
        return switched_output(u, self.circuit.vdc, a, b)

    def _pulse_responses(self, cycles: int) -> Array:
        """Return what one volt in each cell of every carrier period adds to x over a step."""
        cell = transition(self.circuit, self._dt / (cycles * CELLS))
        response = cell[self._u].copy()
        response[:, self._u] = 0.0  # the pulse has ended
        responses = np.zeros((CELLS, *response.shape))
        for cells_left in range(cycles * CELLS):
            responses[-1 - cells_left % CELLS] += response
            response = response @ cell
        return responses.reshape(-1, self._size)
