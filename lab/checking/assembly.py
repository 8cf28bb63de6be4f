"""Building the matrices of linear_model.py from a circuit and its control laws.

Each signal is represented by a *row*: its weights on the states s, followed by its weights on the
inputs w. So a sum of signals is the sum of their rows, and the code reads like the agents' laws.

The states have these keys, in this order:

    ("state", place)         an entry of the grid's state vector
    ("integrator", dgu)      the integrator v
    ("prefilter", dgu, k)    the pre-filter's three first-order lags
    ("compensator", dgu)     the filtered load current
    ("last_load", dgu)       the further load current of the tick before
    ("sharing", a, b)        the state x of a pair of peers
    ("y", b, a, k)           b's loading on its way to a, k ticks old
    ("z", a, b, k)           a's output z on its way to b, k ticks old

The inputs are ("vref", dgu) and ("load", node).
"""

from collections.abc import Iterator, Mapping, Sequence
from math import expm1
from typing import NamedTuple

import numpy as np

from pnpgrid.agents.config import Gains
from pnpgrid.agents.shaping import Prefilter
from pnpgrid.bus.messages import Join
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array

from .linear_circuit import LinearCircuit
from .sharing import Pair
from .systems import Key, Model, System, zero_order_hold

_PREFILTER_LAGS = (1, 2, 3)


class Law(NamedTuple):
    """One DGU's control law, u = k1 V + k2 I + k3 v, with its options."""

    gains: Gains
    compensator: float | None = None  # s: the load compensator's time constant, if it is on
    prefilter: float | None = None  # s: the pre-filter's time constant, if it is on
    droop: float = 0.0  # Ω

    @classmethod
    def of(cls, join: Join) -> "Law":
        """Return the law that an agent declares. The declaration must have gains."""
        gains = Gains(*(join.gains or ()))
        return cls(gains, compensator=join.compensator, prefilter=join.prefilter, droop=join.droop)


class Assembly:
    """Builds one `Model`. Call `model` only once. The arguments are those of `Loop`."""

    def __init__(
        self,
        network: Network,
        circuit: LinearCircuit,
        laws: Mapping[str, Law],
        sharing: Sequence[Pair],
        *,
        period: float | None,
        driven: bool,
    ) -> None:
        self._network, self._circuit, self._laws, self._sharing = network, circuit, laws, sharing
        self._period, self._driven = period, driven  # the period is None for a continuous model
        continuous_states = list(self._continuous_states())
        self._continuous_count = len(continuous_states)
        self._states = [*continuous_states, *self._discrete_states()]
        self._inputs: list[Key] = [("vref", dgu) for dgu in laws] if driven else []
        self._inputs += [("load", network.nodes[k].id) for k in circuit.loaded]
        self._index = {key: k for k, key in enumerate([*self._states, *self._inputs])}

        n, width = len(circuit.places), len(self._index)
        loads = slice(width - len(circuit.loaded), width)
        self._rates = np.zeros((len(self._states), width))  # each state's derivative
        self._steps = np.zeros((len(self._states), width))  # what each state gains at a tick
        self._outputs = np.zeros((len(circuit.lift), width))  # the grid's state vector
        self._rates[:n, :n], self._rates[:n, loads] = circuit.A, circuit.E
        self._outputs[:, :n], self._outputs[:, loads] = circuit.lift, circuit.feed

    def model(self) -> Model:
        """Return the circuit with its control laws. The model is sampled if there is a period."""
        size, shifts = len(self._states), self._reference_shifts()
        commands = np.zeros((len(self._laws), len(self._index)))
        for k, (dgu, law) in enumerate(self._laws.items()):
            commands[k] = self._command(dgu, law, shifts[dgu])
        controlled = [self._network.dgu_index[dgu] for dgu in self._laws]
        B = np.zeros((size, len(controlled)))
        B[: len(self._circuit.B)] = self._circuit.B[:, controlled]
        for k, (dgu, j) in enumerate(zip(self._laws, controlled, strict=True)):
            B[self._index["integrator", dgu], k] = -self._circuit.cuts[j].u
        A, E = self._rates[:, :size], self._rates[:, size:]
        if self._period:
            n = self._continuous_count
            sampled = zero_order_hold(A[:n, :n], np.hstack([B[:n], E[:n]]), self._period)
            A, E = np.eye(size), np.zeros_like(E)
            A[:n, :n], B[:n], E[:n] = np.split(sampled, [n, n + len(controlled)], axis=1)
            A, E = A + self._steps[:, :size], E + self._steps[:, size:]
        return Model(
            system=System(A, B, C=commands[:, :size]),
            E=E,
            F=commands[:, size:],
            outputs=self._outputs,
            states=self._states,
            inputs=self._inputs,
        )

    def _continuous_states(self) -> Iterator[Key]:
        """Yield the states that change between the ticks too."""
        for place in self._circuit.places:
            yield "state", place
        for dgu in self._laws:
            yield "integrator", dgu
        for dgu, law in self._laws.items():
            if law.prefilter and self._driven:
                for k in _PREFILTER_LAGS:
                    yield "prefilter", dgu, k

    def _discrete_states(self) -> Iterator[Key]:
        """Yield the states that change only at the ticks, if the model is sampled."""
        for dgu, law in self._laws.items():
            if law.compensator:
                yield "compensator", dgu
                if self._period and self._driven:  # a sensor is read before its tick's events
                    yield "last_load", dgu
        for pair in self._sharing:
            yield "sharing", pair.a, pair.b
            if self._period:
                for k in range(1, pair.lag + 1):
                    yield "y", pair.b, pair.a, k
                    yield "z", pair.a, pair.b, k

    def _row(self, *key: str | int) -> Array:
        """Return the row of a state or an input. It is zero for an input that the model lacks."""
        row = np.zeros(len(self._index))
        if key in self._index:
            row[self._index[key]] = 1.0
        return row

    def _voltage(self, dgu: str) -> Array:
        row: Array = self._outputs[self._network.shape.V][self._network.dgu_index[dgu]]
        return row

    def _current(self, dgu: str) -> Array:
        row: Array = self._outputs[self._network.shape.I][self._network.dgu_index[dgu]]
        return row

    def _add_sampled_rate(self, key: Key, rate: Array) -> None:
        """Add to a state's derivative a rate that an agent computes once at each tick."""
        if self._period:
            self._steps[self._index[key]] += self._period * rate
        else:
            self._rates[self._index[key]] += rate

    def _delay(self, signal: Array, lag: int, queue: Key) -> Array:
        """Pass a signal through the states `queue`, and return it as it was `lag` ticks before.

        A continuous model has no delays.
        """
        if not self._period:
            return signal
        for k in range(1, lag + 1):
            stored = self._row(*queue, k)
            self._steps[self._index[*queue, k]] = signal - stored
            signal = stored
        return signal

    def _reference_shifts(self) -> dict[str, Array]:
        """Add the sharing law of agents/sharing.py. Return what it adds to each DGU's reference."""
        shifts = {dgu: np.zeros(len(self._index)) for dgu in self._laws}
        for pair in self._sharing:
            a, b = pair.a, pair.b
            rating_a = self._network.dgu(a).rating or 1.0
            rating_b = self._network.dgu(b).rating or 1.0
            y_a, y_b = self._current(a) / rating_a, self._current(b) / rating_b
            x_rate = pair.kappa * (y_a - self._delay(y_b, pair.lag, queue=("y", b, a)))
            self._add_sampled_rate(("sharing", a, b), x_rate)
            # An agent updates x before it uses x, which adds one period to the lead.
            z = self._row("sharing", a, b) + (pair.lead + (self._period or 0.0)) * x_rate
            shifts[a] -= z / rating_a
            shifts[b] += self._delay(z, pair.lag, queue=("z", a, b)) / rating_b
        return shifts

    def _reference(self, dgu: str, law: Law) -> Array:
        """Add any pre-filter, and return the reference that the integrator sees."""
        vref = self._row("vref", dgu)
        if not (law.prefilter and self._driven):
            return vref
        # The input and the three lags in series. Each lag obeys τ x' = (the row before) - x.
        chain = np.array([vref, *(self._row("prefilter", dgu, k) for k in _PREFILTER_LAGS)])
        first = self._index["prefilter", dgu, 1]
        self._rates[first : first + len(_PREFILTER_LAGS)] = -np.diff(chain, axis=0) / law.prefilter
        reference: Array = chain[-1]
        filt = self._network.dgu(dgu).hardware.effective_filter
        for term in Prefilter(filt, law.gains, law.prefilter).terms:
            chain = -np.diff(chain, axis=0) / law.prefilter
            reference = reference + term * chain[-1]  # the next derivative of the last lag
        return reference

    def _compensation(self, dgu: str, law: Law, tau: float) -> Array:
        """Add a load compensator. Return what it adds to u: (Lt s + b)/(τs + 1) times I_load."""
        period, filt = self._period, self._network.dgu(dgu).hardware.effective_filter
        further_load = self._row("load", dgu)
        if ("last_load", dgu) in self._index:
            last_load = self._row("last_load", dgu)
            self._steps[self._index["last_load", dgu]] = further_load - last_load
            further_load = last_load
        slope = self._circuit.slopes[self._network.node_index[dgu]]
        I_load = slope * self._voltage(dgu) + further_load
        filtered = self._row("compensator", dgu)
        filter_gain = -expm1(-period / tau) / period if period else 1 / tau  # 1/s
        rate = (I_load - filtered) * filter_gain
        self._add_sampled_rate(("compensator", dgu), rate)
        b = filt.rt - law.gains.k2
        return (filt.lt + b * (period or 0.0)) * rate + b * filtered

    def _command(self, dgu: str, law: Law, shift: Array) -> Array:
        """Add the control law of agents/law.py, and return its command."""
        k1, k2, k3 = law.gains
        V, I, v = self._voltage(dgu), self._current(dgu), self._row("integrator", dgu)
        cut = self._circuit.cuts[self._network.dgu_index[dgu]]  # `model` adds its part with u
        error = self._reference(dgu, law) - V - (cut.V * V + cut.I * I)
        I = I * self._network.dgu(dgu).hardware.current_ratio
        self._rates[self._index["integrator", dgu]] = error - law.droop * I
        self._add_sampled_rate(("integrator", dgu), shift)
        command = k1 * V + k2 * I + k3 * v + (1 - k1) * shift
        if law.compensator:
            command = command + self._compensation(dgu, law, law.compensator)
        return command
