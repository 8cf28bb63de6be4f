"""A network's circuit, linearised at an equilibrium.

    x' = A x + B u + E d        the grid's state vector = lift x + feed d

Each entry of x is a capacitor's voltage or an inductor's current. u has each DGU's command. d has a
further current that is drawn at each of the nodes `loaded`.

The equations come from the emulator's `Circuit`. Its state z has all such voltages and currents,
and x leaves out those that depend on the others.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import orth, qr

from pnpgrid.plant.emulator.circuit import Circuit
from pnpgrid.plant.grid.converter import Linearised
from pnpgrid.plant.grid.equilibrium import Equilibrium, converter_models
from pnpgrid.plant.grid.load import Load
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.parts import Bus
from pnpgrid.plant.grid.state import Array

_TOKEN_CURRENT = -1e-9  # A. Generation has no slope, so this leaves the linear equations unchanged.


class LinearCircuit:
    """The matrices A, B, E, `lift` and `feed` of one network, all dense."""

    def __init__(self, network: Network, point: Equilibrium | Array, *, with_loads: bool) -> None:
        """If all converters are plain, the node voltages may stand for the equilibrium `point`.

        Without `with_loads`, d is empty.
        """
        if isinstance(point, Equilibrium):
            V, converters = point.V, converter_models(network, point)
        else:
            V, converters = point, [dgu.converter.plain_model for dgu in network.dgus]
        linear = _with_linear_bare_loads(network, V)
        self.cuts = [converter.cut for converter in converters]  # of each DGU
        circuit = Circuit(linear, converters)
        shape, dynamic = circuit.shape, circuit.dynamic
        # dI/dV of each node's load, in siemens
        self.slopes = [load.slope(volts) for load, volts in zip(network.loads, V, strict=True)]
        A, B = circuit.dense_A(), _dense(circuit.B)
        # The circuit takes each nonlinear current as an input. Feed its slope back through that.
        for column, in_z in enumerate(circuit.loaded, shape.dgus):
            node = dynamic[in_z]
            A[:, in_z] += B[:, column] * (self.slopes[node] - network.loads[node].conductance)
        kept, z_from_x = _independent_states(circuit)
        self.places: list[int] = dynamic[kept].tolist()  # of x's entries in the grid's state vector
        self.A, self.B = A[kept] @ z_from_x, B[kept, : shape.dgus]
        self.lift: Array = circuit.lift(z_from_x.T).T

        # A node gets no input d if only inductors could supply that current. Its voltage would be
        # the derivative of d, which a model in state space cannot give.
        nodes = set(range(len(network.nodes))).difference(circuit.floating.tolist())
        self.loaded = sorted(nodes) if with_loads else []  # indices into `network.nodes`
        E = np.zeros((len(dynamic), len(self.loaded)))
        self.feed = np.zeros((shape.size, len(self.loaded)))
        bare_columns = []
        for column, node in enumerate(self.loaded):
            if c := network.nodes[node].c:
                E[np.searchsorted(dynamic, node), column] = -1 / c
            else:
                bare_columns.append(column)
        if bare_columns:
            bare_buses = {self.loaded[column] for column in bare_columns}
            E[:, bare_columns], self.feed[:, bare_columns] = _inputs_at_bare_buses(
                linear, converters, bare_buses
            )
        self.E = E[kept]


def _dense(matrix: Array) -> Array:
    return np.array(sparse.csr_array(matrix).toarray())


def _with_linear_bare_loads(network: Network, V: Array) -> Network:
    """Replace each nonlinear load at a bus without capacitance by a resistance with its slope.

    That resistance may be negative.
    """

    def linearised(bus: Bus, volts: float) -> Bus:
        if bus.c or not bus.load.nonlinear:
            return bus
        slope = bus.load.slope(volts)
        return replace(bus, load=Load(r=1 / slope if slope else None))

    return replace(network, buses=tuple(map(linearised, network.buses, V.tolist())))


def _independent_states(circuit: Circuit) -> tuple[list[int], Array]:
    """Return the entries of z that make up x, and the matrix that gives all of z from x.

    Inductive lines in series carry the same current, so x keeps only one of their currents.
    """
    dynamic = circuit.dynamic
    if not len(circuit.floating):
        return list(range(len(dynamic))), np.eye(len(dynamic))
    consistent = circuit.settle(np.eye(circuit.shape.size)[:, dynamic])[dynamic]
    basis = orth(consistent, rcond=1e-9)  # of the values of z that obey Kirchhoff's current law
    _, pivots = qr(basis.T, pivoting=True, mode="r")
    kept = sorted(pivots[: basis.shape[1]].tolist())
    return kept, basis @ np.linalg.inv(basis[kept])


def _inputs_at_bare_buses(
    network: Network, converters: list[Linearised], nodes: set[int]
) -> tuple[Array, Array]:
    """Return what a current drawn at each of these buses adds to z', and to the grid's state.

    A `Circuit` has an input only for a node with a constant current or power. So each of the buses
    is given a token constant current.
    """
    buses = (
        replace(bus, load=replace(bus.load, i=_TOKEN_CURRENT, v_min=1.0)) if k in nodes else bus
        for k, bus in enumerate(network.buses)
    )
    circuit = Circuit(replace(network, buses=tuple(buses)), converters)
    unit_inputs = np.eye(len(circuit.dynamic) + len(nodes))[-len(nodes) :]
    rates = _dense(circuit.B)[:, -len(nodes) :]
    if junctions := circuit.junctions:
        rates += junctions.A @ junctions.y(unit_inputs.T)
    return rates, circuit.lift(unit_inputs).T
