"""A network's circuit, linearised at an equilibrium, in states that are all physical.

    x' = A x + B u + E d        state = lift x + feed d

u has each DGU's command, and d a further current drawn at each of `loaded`.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import orth, qr

from pnpgrid.plant.emulator.circuit import Circuit
from pnpgrid.plant.grid.converter import Linearised
from pnpgrid.plant.grid.equilibrium import converter_models
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Bus
from pnpgrid.plant.grid.state import Array


def _dense(matrix: Array) -> Array:
    return np.array(sparse.csr_array(matrix).toarray())


def _with_slopes(network: Network, V: Array) -> Network:
    """A nonlinear load without capacitance becomes its slope, perhaps a negative resistance."""

    def linear(bus: Bus, volts: float) -> Bus:
        if bus.c or not bus.load.nonlinear:
            return bus
        return replace(bus, load=Load(1 / slope if (slope := bus.load.slope(volts)) else None))

    return replace(network, buses=tuple(map(linear, network.buses, V.tolist())))


def _independent(circuit: Circuit) -> tuple[list[int], Array]:
    """Inductive lines in series share one current, so one of them stands for all.

    Returns the entries of z that are kept, and the matrix that gives all of z from them.
    """
    dynamic = circuit.dynamic
    if len(circuit.floating):
        possible = orth(circuit.settle(np.eye(circuit.shape.size)[:, dynamic])[dynamic], rcond=1e-9)
        kept = sorted(qr(possible.T, pivoting=True, mode="r")[1][: possible.shape[1]].tolist())
        return kept, possible @ np.linalg.inv(possible[kept])
    return list(range(len(dynamic))), np.eye(len(dynamic))


class LinearCircuit:
    def __init__(self, network: Network, V: Array, *, with_loads: bool) -> None:
        """V has each node's voltage at the equilibrium."""
        linear, converters = _with_slopes(network, V), converter_models(network, V)
        circuit = Circuit(linear, converters)
        shape, dynamic = circuit.shape, circuit.dynamic
        self.slopes = [load.slope(at) for load, at in zip(network.loads, V, strict=True)]
        A, B = circuit.dense_A(), _dense(circuit.B)
        for column, at in enumerate(circuit.loaded, shape.dgus):
            node = dynamic[at]
            A[:, at] += B[:, column] * (self.slopes[node] - network.loads[node].conductance)
        kept, basis = _independent(circuit)
        self.places: list[int] = dynamic[kept].tolist()  # where x stands in the state
        self.A, self.B = A[kept] @ basis, B[kept, : shape.dgus]
        self.lift: Array = circuit.lift(basis.T).T
        # A current that only inductors could supply would need their voltage to be its derivative.
        nodes = set(range(len(network.nodes))).difference(circuit.floating.tolist())
        self.loaded = sorted(nodes) if with_loads else []
        E, self.feed = (
            np.zeros((len(dynamic), len(self.loaded))),
            np.zeros((shape.size, len(self.loaded))),
        )
        for k, node in enumerate(self.loaded):
            if c := network.nodes[node].c:
                E[np.searchsorted(dynamic, node), k] = -1 / c
        if bare := [k for k, node in enumerate(self.loaded) if not network.nodes[node].c]:
            E[:, bare], self.feed[:, bare] = _at_bare_buses(
                linear, converters, {self.loaded[k] for k in bare}
            )
        self.E = E[kept]


def _at_bare_buses(
    network: Network, converters: list[Linearised], nodes: set[int]
) -> tuple[Array, Array]:
    """A circuit has an input for each constant current, so these buses are given a token one."""
    buses = (
        replace(bus, load=replace(bus.load, i=-1e-9, v_min=1.0)) if k in nodes else bus
        for k, bus in enumerate(network.buses)
    )
    circuit = Circuit(replace(network, buses=tuple(buses)), converters)
    inputs = np.eye(len(circuit.dynamic) + len(nodes))[-len(nodes) :]
    rates = _dense(circuit.B)[:, -len(nodes) :]
    if kept := circuit.junctions:
        rates += kept.A @ kept.y(inputs.T)
    return rates, circuit.lift(inputs).T
