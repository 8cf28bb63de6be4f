"""Moving a state on in time: in one exact step if the circuit is linear, and else by the kernel."""

from collections.abc import Sequence
from math import ceil, gcd, isclose
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from pnpgrid.plant.grid.bridge import time_on
from pnpgrid.plant.grid.converter import Converter
from pnpgrid.plant.grid.state import Array

from .circuit import Circuit
from .kernel_data import Work
from .ticks import LinearTick
from .transition import make_flows, transition

if TYPE_CHECKING:
    from .nonlinear import KernelStepper

LONGEST_STEP = 1e-4  # s, of the kernel
CELLS = 32  # steps in a carrier period
_LOAD_ANGLE = 0.1  # the most that a step may be, times the rate of the fastest load
_BARE_LOAD_ANGLE = 0.05  # likewise, where a line's drop may make a load steeper than it is
_CONVERTER_ANGLE = 0.25  # likewise, times the rate of the fastest converter that is not plain
_PEAK_ANGLE = 0.1  # likewise, times a filter's resonance; a peak is then missed by 0.13 % at most


class Stepper:
    """Moves the state of one circuit on by a fixed time.

    It takes `steps` calls of `advance` to cross one period. `switching_frequency` is in Hz, or None
    for averaged converters. `make_flows` says what `rough` means. With `peaks`, the largest
    currents within a call are found even in a linear circuit.
    """

    def __init__(
        self,
        circuit: Circuit,
        period: float,
        switching_frequency: float | None,
        steps: int = 1,
        *,
        rough: bool = False,
        peaks: bool = False,
    ) -> None:
        """Compute the circuit's matrices for one step."""
        self.circuit = circuit
        self.tick: LinearTick | None = None  # see `with_tick`
        self.kernel: KernelStepper | None = None
        self._dt = dt = period / steps
        self._frequency = switching_frequency
        n, dgus = len(circuit.dynamic), circuit.shape.dgus
        # The parts of the vector x that a flow moves: the circuit's own states z, each DGU's
        # ∫V dt, and the commands u.
        self._z, self._integral = slice(0, n), slice(n, n + dgus)
        self._u, self._size = slice(n + dgus, n + 2 * dgus), n + dgus + circuit.B.shape[1]
        self._pulses: Array | None = None
        self._cells = 1  # in a call, for a linear circuit

        cycles = dt * (switching_frequency or 0.0)
        if not circuit.is_linear or peaks:
            self.kernel = _kernel_for(circuit, period, switching_frequency, steps, rough, peaks)
            return
        if cycles and circuit.dense and isclose(cycles, round(cycles)):
            self._pulses = self._pulse_responses(round(cycles))
        elif cycles:
            self._cells = ceil(cycles * CELLS - 1e-6)
        self._flows = make_flows(circuit, dt / self._cells, period, rough=rough)

    def with_tick(self) -> Self:
        """Set `tick` to a quicker form of `advance`, if the circuit has one. Return self."""
        if self.circuit.dense and not (self._frequency or self.kernel):
            self.tick = LinearTick(self.circuit, self._flows[0](np.eye(self._size)))
        return self

    def new_work(self, converters: Sequence[Converter], rows: int = 1) -> Work | None:
        """Return what `advance` needs to carry from call to call, or None if it needs nothing."""
        return self.kernel.new_work(converters, rows) if self.kernel else None

    def advance(
        self, state: Array, u: Any, step: int = 0, *, calm: bool = False, work: Work | None = None
    ) -> tuple[Array, Array]:
        """Return the state one step later, and each DGU's ∫V dt over the step.

        `state` and the commands `u` may have a leading axis. `step` counts the steps since the
        tick, for the carrier's phase. `calm` promises that the last event is at least a period ago.
        `work` comes from `new_work`. It may be left out if all converters are plain.
        """
        if self.kernel:
            work = work or self.kernel.new_work((), len(np.atleast_2d(state)))
            moved = self.kernel.advance(state, u, work, step, calm=calm)
            return moved.reshape(state.shape), work.V_integral.reshape(*state.shape[:-1], -1)
        flow = self._flows[calm]
        x = np.zeros((*state.shape[:-1], self._size))
        x[..., self._z] = state[..., self.circuit.dynamic]
        if self._pulses is not None and self._frequency:
            cell = 1 / (self._frequency * CELLS)
            drive = [self._switched(u, j * cell, cell) for j in range(CELLS)]
            x = flow(x) + np.concatenate(drive, axis=-1) @ self._pulses
        else:
            cell = self._dt / self._cells
            for j in range(self._cells):
                x[..., self._u] = self._switched(u, step * self._dt + j * cell, cell)
                x = flow(x)
        return self.circuit.lift(x[..., self._z]), x[..., self._integral]

    def _switched(self, u: Array, start: float, length: float) -> Array:
        """Return each converter's mean output over an interval, for the commands `u`."""
        if not self._frequency:
            return u
        a, b = start * self._frequency, (start + length) * self._frequency
        vdc = self.circuit.vdc
        mean: Array = vdc * (time_on(u / vdc, b) - time_on(u / vdc, a)) / (b - a)
        return mean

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


def _kernel_for(
    circuit: Circuit, period: float, frequency: float | None, calls: int, rough: bool, peaks: bool
) -> "KernelStepper":
    """Choose the kernel's rule and step, for so many calls in a period."""
    from .nonlinear import KernelStepper  # noqa: PLC0415 (a linear grid must not wait for Numba)

    rates = [CELLS * (frequency or 0.0)]  # steps in a second
    if not circuit.is_linear:
        angle = _BARE_LOAD_ANGLE if circuit.bare else _LOAD_ANGLE
        rates += [1 / LONGEST_STEP, circuit.load_rate / angle]
        rates.append(circuit.converter_rate / _CONVERTER_ANGLE)
    if peaks:
        rates.append(circuit.resonance / _PEAK_ANGLE)
    dt = period / calls
    steps = max(ceil(dt * max(rates) - 1e-6), 1)
    if frequency and circuit.units:  # the firmware must find a step at each carrier period's start
        cycles = round(period * frequency)
        multiple = cycles // gcd(cycles, calls)
        steps = ceil(steps / multiple) * multiple
    evaluations = 1 if circuit.is_linear else 2
    if (circuit.units or circuit.bare) and not frequency:
        evaluations = 4
    flow_time = dt / steps / (2 if evaluations == 4 else 1)
    return KernelStepper(
        circuit,
        make_flows(circuit, flow_time, period, rough=rough),
        step=dt / steps,
        steps=steps,
        evaluations=evaluations,
        frequency=frequency,
    )
