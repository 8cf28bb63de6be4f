"""The steady state in which every DGU is at its reference, from Kirchhoff's laws."""

import numpy as np

from ...plant.circuit import Array, Shape
from ...plant.model import Load
from ...plant.network import Network


def load_current(load: Load, V: float) -> float:
    clamped = max(V, load.v_min or 0.0)
    return V * load.conductance + (
        V / clamped * (load.i + load.p / clamped) if load.nonlinear else 0
    )


def equilibrium(network: Network) -> Array:
    """A state as `Shape` lays it out. It is NaN if the buses' constant powers allow none."""
    shape, index = Shape.of(network), network.node_index
    a, b = (np.array([index[line.between[end]] for line in network.lines], int) for end in (0, 1))
    g = np.array([on / line.r for line, on in zip(network.lines, network.live, strict=True)])
    V = np.array([0.0] * shape.buses + [dgu.vref for dgu in network.dgus])

    def outflow() -> Array:
        drawn = np.array([load_current(*pair) for pair in zip(network.loads, V, strict=True)])
        np.add.at(drawn, a, g * (V[a] - V[b]))
        np.add.at(drawn, b, g * (V[b] - V[a]))
        return drawn

    if buses := shape.buses:
        Y = np.diag([bus.load.conductance for bus in network.buses])
        for i, j, conductance in zip([*a, *b], [*b, *a], [*g, *g], strict=True):
            if i < buses:
                Y[i, i] += conductance
                if j < buses:
                    Y[i, j] -= conductance
        Z = np.linalg.pinv(Y, rcond=1e-14)
        for _ in range(1000):  # one pass if the loads are linear
            correction = Z @ outflow()[:buses]
            V[:buses] -= correction
            if np.abs(correction).max() < 1e-11 * V.max():
                break
        else:
            return np.full(shape.size, np.nan)
    return np.concatenate([V, outflow()[buses:], g * (V[a] - V[b])])
