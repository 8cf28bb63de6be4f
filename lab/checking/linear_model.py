"""A grid and its controllers as one linear system, in deviations from an equilibrium.

The state s lists the circuit's own, each controller's integrator v, and what its options add. The
loop is cut at the converters:

    s' = A s + B u + E w        c = C s + F w

Continuous feedback is u = c. On the bus u is constant over a period, and is the c of `lag` ticks
before. The lag is 1 for a command on time, and a command reaches an age of lag + 1 periods. The
inputs w are the references and further load currents; `check` leaves them out.
"""

from collections.abc import Iterator, Mapping, Sequence
from math import expm1
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from pnpgrid.agents.config import Filter, Gains
from pnpgrid.agents.shaping import Prefilter
from pnpgrid.bus.messages import Join
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.sharing import connected
from pnpgrid.plant.grid.state import Array

from .linear_circuit import LinearCircuit
from .sharing import Pair

Spectrum = NDArray[np.complex128]
Key = tuple[str | int, ...]  # of a state or an input: its kind, and whose it is


class Law(NamedTuple):
    gains: Gains
    compensator: float | None = None  # its time constant
    prefilter: float | None = None  # likewise
    droop: float = 0.0

    @classmethod
    def of(cls, join: Join) -> "Law":
        return cls(Gains(*join.gains or ()), join.compensator, join.prefilter, join.droop)


class System(NamedTuple):
    A: Array
    B: Array
    C: Array


class Model(NamedTuple):
    """If it is sampled, A, B and E give the next s."""

    system: System
    E: Array
    F: Array
    outputs: Array  # the grid's whole state, from s followed by w
    states: list[Key]
    inputs: list[Key]


def rightmost_first(values: Spectrum) -> Spectrum:
    return values[np.lexsort((-values.imag, -values.real))].astype(complex)


def pairs(values: Spectrum) -> list[list[float]]:
    """For JSON: the real and the imaginary part of each."""
    return [[value.real, value.imag] for value in values.tolist()]


class Loop:
    def __init__(
        self,
        network: Network,
        laws: Mapping[str, Law],
        V: Array,
        sharing: Sequence[Pair] = (),
        *,
        driven: bool = False,
    ) -> None:
        """V has each node's voltage at the equilibrium. A DGU without a law holds its command.

        Only a `driven` loop has inputs, and the pre-filters that they pass through.
        """
        self.circuit = LinearCircuit(network, V, with_loads=driven)
        self.voltages: Array = self.circuit.lift[network.shape.V]  # from the circuit's part of s
        self.network, self.sharing, self.driven = network, sharing, driven
        self.laws = {dgu: laws[dgu] for dgu in network.dgu_index if dgu in laws}

    def model(self, period: float | None = None) -> Model:
        """Sampled, it is exact: the integrators see ∫V dt, and not samples of V."""
        return _without_circulation(_Assembly(self, period).model(), self.sharing)

    def eigenvalues(self) -> Spectrum:
        """Under continuous feedback, in 1/s."""
        A, B, C = self.model().system
        return rightmost_first(np.linalg.eigvals(A + B @ C).astype(complex))

    def sampled(self, period: float) -> System:
        return self.model(period).system

    def at_rest(self, state: Array, lags: Sequence[int]) -> Array:
        """The state of `close` for a steady state of the circuit, under the plain law."""
        network, u, v = self.network, [], []
        for dgu, law in self.laws.items():
            j, (k1, k2, k3) = network.dgu_index[dgu], law.gains
            V, I = state[network.shape.V][j], state[network.shape.I][j]
            u.append(network.dgus[j].converter.steady_state(V, I).u)
            v.append((u[-1] - k1 * V - k2 * I) / k3)
        return np.concatenate([state[self.circuit.places], v, np.repeat(u, lags)])


class _Assembly:
    """Each quantity is a row: its weights on the states, followed by those on the inputs."""

    def __init__(self, loop: Loop, period: float | None) -> None:
        self._loop, self._period = loop, period
        circuit, laws, nodes = loop.circuit, loop.laws, loop.network.nodes
        self._states: list[Key] = [("state", place) for place in circuit.places]
        self._states += [("integrator", dgu) for dgu in laws]
        shaped = [dgu for dgu, law in laws.items() if law.prefilter and loop.driven]
        self._states += [("prefilter", dgu, k) for dgu in shaped for k in (1, 2, 3)]
        self._flowing = len(self._states)  # the others change only at the ticks
        self._states += self._stepping_states()
        self._inputs: list[Key] = [("vref", dgu) for dgu in laws if loop.driven]
        self._inputs += [("load", nodes[k].id) for k in circuit.loaded]
        self._at = {key: k for k, key in enumerate([*self._states, *self._inputs])}
        n, size, width = len(circuit.places), len(self._states), len(self._at)
        self._rates, self._steps = np.zeros((2, size, width))
        self._outputs = np.zeros((len(circuit.lift), width))
        loads = slice(width - len(circuit.loaded), width)
        self._rates[:n, :n], self._rates[:n, loads] = circuit.A, circuit.E
        self._outputs[:, :n], self._outputs[:, loads] = circuit.lift, circuit.feed

    def _stepping_states(self) -> Iterator[Key]:
        for dgu, law in self._loop.laws.items():
            if law.compensator:
                yield "compensator", dgu
                if self._period and self._loop.driven:  # a sensor is read before its tick's events
                    yield "last_load", dgu
        for pair in self._loop.sharing:
            yield "sharing", pair.a, pair.b
            for k in range(1, pair.lag + 1 if self._period else 0):
                yield from (("y", pair.b, pair.a, k), ("z", pair.a, pair.b, k))

    def _unit(self, *key: str | int) -> Array:
        """Zero for an input that the loop does not have."""
        row = np.zeros(len(self._at))
        if key in self._at:
            row[self._at[key]] = 1.0
        return row

    def _measured(self, dgu: str) -> tuple[Array, Array]:
        network = self._loop.network
        j, shape = network.dgu_index[dgu], network.shape
        return self._outputs[shape.V][j], self._outputs[shape.I][j]

    def _hold(self, key: Key, rate: Array) -> None:
        """Add a rate that an agent works out at each tick, and keeps up to the next."""
        if self._period:
            self._steps[self._at[key]] += self._period * rate
        else:
            self._rates[self._at[key]] += rate

    def _late(self, row: Array, lag: int, *name: str) -> Array:
        for k in range(1, lag + 1 if self._period else 0):
            older = self._unit(*name, k)
            self._steps[self._at[*name, k]], row = row - older, older
        return row

    def _shifts(self) -> dict[str, Array]:
        """As in agents/sharing.py."""
        network, shifts = self._loop.network, {dgu: self._unit() for dgu in self._loop.laws}
        for a, b, kappa, lead, lag, _ in self._loop.sharing:
            rating_a, rating_b = (network.dgu(end).rating or 1.0 for end in (a, b))
            y_a, y_b = self._measured(a)[1] / rating_a, self._measured(b)[1] / rating_b
            rate = kappa * (y_a - self._late(y_b, lag, "y", b, a))
            self._hold(("sharing", a, b), rate)
            z = self._unit("sharing", a, b) + (lead + (self._period or 0.0)) * rate
            shifts[a] -= z / rating_a
            shifts[b] += self._late(z, lag, "z", a, b) / rating_b
        return shifts

    def _reference(self, dgu: str, law: Law) -> Array:
        row = self._unit("vref", dgu)
        if not (law.prefilter and self._loop.driven):
            return row
        lags = np.array([row, *(self._unit("prefilter", dgu, k) for k in (1, 2, 3))])
        first = self._at["prefilter", dgu, 1]
        self._rates[first : first + 3] = -np.diff(lags, axis=0) / law.prefilter
        filt, reference = Filter.of(self._loop.network.dgu(dgu).hardware), lags[-1]
        for term in Prefilter(filt, law.gains, law.prefilter).terms:
            lags = -np.diff(lags, axis=0) / law.prefilter  # the last is the next derivative
            reference = reference + term * lags[-1]
        shaped: Array = reference
        return shaped

    def _compensation(self, dgu: str, law: Law, tau: float) -> Array:
        network, period = self._loop.network, self._period
        c, filtered = network.dgu(dgu).hardware, self._unit("compensator", dgu)
        extra, b = self._unit("load", dgu), c.rt - law.gains.k2
        if ("last_load", dgu) in self._at:
            self._steps[self._at["last_load", dgu]] = extra - self._unit("last_load", dgu)
            extra = self._unit("last_load", dgu)
        drawn = self._loop.circuit.slopes[network.node_index[dgu]] * self._measured(dgu)[0] + extra
        rate = (drawn - filtered) * (-expm1(-period / tau) / period if period else 1 / tau)
        self._hold(("compensator", dgu), rate)
        return (c.lt + b * (period or 0.0)) * rate + b * filtered

    def _command(self, dgu: str, law: Law, shift: Array) -> Array:
        """As in agents/law.py."""
        (k1, k2, k3), (V, I) = law.gains, self._measured(dgu)
        self._rates[self._at["integrator", dgu]] = self._reference(dgu, law) - V - law.droop * I
        self._hold(("integrator", dgu), shift)
        command = k1 * V + k2 * I + k3 * self._unit("integrator", dgu) + (1 - k1) * shift
        return (
            command + self._compensation(dgu, law, law.compensator) if law.compensator else command
        )

    def model(self) -> Model:
        loop, size, shifts = self._loop, len(self._states), self._shifts()
        commands = np.zeros((len(loop.laws), len(self._at)))
        for row, (dgu, law) in zip(commands, loop.laws.items(), strict=True):
            row[:] = self._command(dgu, law, shifts[dgu])
        B, driven = np.zeros((size, len(loop.laws))), [loop.network.dgu_index[d] for d in loop.laws]
        B[: len(loop.circuit.B)] = loop.circuit.B[:, driven]
        A, E = self._rates[:, :size], self._rates[:, size:]
        if self._period:
            n = self._flowing
            flow = held_flow(A[:n, :n], np.hstack([B[:n], E[:n]]), self._period)
            A, E = np.eye(size), np.zeros_like(E)
            A[:n, :n], B[:n], E[:n] = np.split(flow, [n, n + len(driven)], axis=1)
            A, E = A + self._steps[:, :size], E + self._steps[:, size:]
        system = System(A, B, commands[:, :size])
        return Model(system, E, commands[:, size:], self._outputs, self._states, self._inputs)


def held_flow(A: Array, B: Array, period: float) -> Array:
    """[A B] of one period, over which the inputs are constant."""
    generator = np.zeros((sum(B.shape),) * 2)
    generator[: len(A)] = np.hstack([A, B])
    flow: Array = expm(generator * period)[: len(A)]
    return flow


def _without_circulation(model: Model, sharing: Sequence[Pair]) -> Model:
    """Around a cycle of peers, z may circulate without any effect. That is no mode of the grid,
    so one pair of each cycle hands its x on to the others, and is left out."""
    ids = {dgu: k for k, dgu in enumerate(dict.fromkeys(end for p in sharing for end in p[:2]))}
    ends = [(ids[pair.a], ids[pair.b]) for pair in sharing]
    closing = [
        k for k, (a, b) in enumerate(ends) if (g := connected(len(ids), ends[:k]))[a] == g[b]
    ]
    if not closing:
        return model
    incidence, flows = np.zeros((len(ids), len(ends))), np.zeros((len(ends), len(closing)))
    for k, (a, b) in enumerate(ends):
        incidence[[a, b], k] = 1, -1
    tree = sorted(set(range(len(ends))).difference(closing))
    flows[closing] = np.eye(len(closing))
    flows[tree] = -np.linalg.lstsq(incidence[:, tree], incidence[:, closing], rcond=None)[0].round()
    number, size = {pair[:2]: k for k, pair in enumerate(sharing)}, len(model.states)
    dropped = [model.states.index(("sharing", *sharing[k][:2])) for k in closing]
    project = np.eye(size)
    for row, key in zip(project, model.states, strict=True):
        if key[0] in ("sharing", "z"):
            row[dropped] -= flows[number[str(key[1]), str(key[2])]]
    kept = sorted(set(range(size)).difference(dropped))
    (A, B, C), project = model.system, project[kept]
    return model._replace(
        system=System(project @ A[:, kept], project @ B, C[:, kept]),
        E=project @ model.E,
        outputs=np.delete(model.outputs, dropped, axis=1),
        states=[model.states[k] for k in kept],
    )


def close(system: System, lags: Sequence[int]) -> Array:
    """One tick of a sampled loop. The commands on their way follow s in its state."""
    A, B, C = system
    at = n = len(A)
    M = np.zeros((n + sum(lags),) * 2)
    M[:n, :n] = A
    for i, lag in enumerate(lags):
        M[at, :n] = C[i]
        queue = np.arange(at + 1, at + lag)
        M[queue, queue - 1] = 1.0
        at += lag
        M[:n, at - 1] = B[:, i]
    return M


def multipliers(system: System, lags: Sequence[int]) -> Spectrum:
    """The eigenvalues of a sampled loop, the largest first."""
    values = np.linalg.eigvals(close(system, lags)).astype(complex)
    return values[np.lexsort((-values.imag, -np.abs(values)))]
