"""The steady state in which every DGU is at its reference, from Kirchhoff's laws."""

import numpy as np

from ..emulator.circuit import Array, Shape
from .network import Network
from .parts import Load


def _conductance(load: Load, V: float) -> float:
    """The load's current for each volt, at this voltage."""
    clamped = max(V, load.v_min or 0.0)
    return load.conductance + ((load.i + load.p / clamped) / clamped if load.nonlinear else 0.0)


def equilibrium(network: Network) -> Array:
    """A state as `Shape` lays it out.

    Of several, it is the one with the highest bus voltages. It is NaN on the very brink of a
    voltage collapse, where the iteration does not converge.
    """
    shape, index = Shape.of(network), network.node_index
    a, b = (np.array([index[line.between[end]] for line in network.lines], int) for end in (0, 1))
    g = np.array([on / line.r for line, on in zip(network.lines, network.live, strict=True)])
    vref = [dgu.vref for dgu in network.dgus]
    V = np.array([max(vref)] * shape.buses + vref, dtype=float)

    def loads() -> Array:
        return np.array([_conductance(*pair) for pair in zip(network.loads, V, strict=True)])

    if buses := shape.buses:
        Y = np.zeros((buses, len(V)))  # the buses' rows of the lines' admittance matrix
        for i, j, conductance in zip([*a, *b], [*b, *a], [*g, *g], strict=True):
            if i < buses:
                Y[i, i] += conductance
                Y[i, j] -= conductance
        for _ in range(1000):  # the voltages fall monotonically; at once, if the loads are linear
            before = V.copy()
            own = Y[:, :buses] + np.diag(loads()[:buses])
            V[:buses] = np.linalg.lstsq(own, -Y[:, buses:] @ vref, rcond=1e-14)[0]
            if np.abs(V - before).max() < 1e-11 * max(vref):
                break
        else:
            return np.full(shape.size, np.nan)
    flow, I = g * (V[a] - V[b]), loads() * V
    np.add.at(I, a, flow)
    np.add.at(I, b, -flow)
    return np.concatenate([V, I[buses:], flow])
