"""Where a grid's energy comes from and where it goes. `status` and the report both use this.

Each term is integrated on its own, so their sum is a check of the simulation. All are in joules of
the run's own time: a battery's `speed` does not multiply them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .load import Loads, nonlinear_current
from .network import Network
from .state import Array

_LEAST_ENERGY = 1e-3  # J: the scale for a grid through which next to nothing has flowed


@dataclass(frozen=True)
class SourceEnergy:
    """The energy at the terminals of one DGU's source. Each period counts with its net energy."""

    supplied: float
    absorbed: float
    curtailed: float  # that PV had available, and did not give


@dataclass(frozen=True, kw_only=True)
class EnergyBalance:
    """The energy of a whole grid."""

    supplied: float  # by the DGUs' sources
    generated: float  # by loads with a negative current or power
    absorbed: float  # by the DGUs' sources
    consumed: float  # by the loads
    converter_losses: float  # in Rt
    line_losses: float
    stored: float  # the gain of the capacitors and inductors
    residual: float  # the first two terms less all the others
    error: float  # |residual| as a share of all that came in
    curtailed: float  # no term of the balance


class Spent(NamedTuple):
    """What the loads and the resistances took over some time."""

    consumed: float
    generated: float
    converter_losses: float
    line_losses: Array  # of each line


class Sinks:
    """The loads and the resistances of one network."""

    def __init__(self, network: Network) -> None:
        self._shape, loads = network.shape, network.working_loads
        self._per_square = np.array(  # W for each V² or A² of the state's entries
            [load.conductance for load in loads]
            + [dgu.hardware.rt for dgu in network.dgus]
            + [line.r for line in network.lines]
        )
        self._nonlinear = [k for k, load in enumerate(loads) if load.nonlinear]
        self._columns = Loads([loads[k] for k in self._nonlinear]).columns

    def spent(self, points: Array, seconds: Array) -> Spent:
        """Integrate over `points`, whose axes are (time, tick, entry of the state).

        Each time stands for its entry of `seconds`.
        """
        shape = self._shape
        energy = seconds @ np.einsum("pte,pte->pe", points, points) * self._per_square
        consumed, generated = float(energy[: shape.I.start].sum()), 0.0
        if self._nonlinear:
            V, (i, p, generated_i, generated_p, knee) = points[..., self._nonlinear], self._columns
            drawn = V * nonlinear_current(V, i, p, 0.0, 0.0, knee)
            consumed += float(seconds @ drawn.sum(axis=(1, 2)))
            if generated_i.any() or generated_p.any():
                given = -V * nonlinear_current(V, 0.0, 0.0, generated_i, generated_p, knee)
                generated = float(seconds @ given.sum(axis=(1, 2)))
        return Spent(consumed, generated, float(energy[shape.I].sum()), energy[shape.line_I])


def stored_energy(network: Network, state: Array) -> float:
    """Return the energy in the capacitors and inductors, in joules."""
    storage = [node.c for node in network.nodes] + [dgu.hardware.lt for dgu in network.dgus]
    storage += [line.l for line in network.lines]
    return float(np.dot(storage, state * state)) / 2


class Ledger:
    """Adds up the energies of a run, which starts in this network and state."""

    def __init__(self, network: Network, state: Array, period: float) -> None:
        self._period = period
        self._stored_at_start = stored_energy(network, state)
        self._sinks = np.zeros(4)  # the fields of `Spent`, each summed
        self._supplied, self._absorbed, self._available, self._metered = np.zeros((4, 0))

    def add_sinks(self, spent: Spent) -> None:
        """Take what the loads and the resistances took."""
        self._sinks += [*spent[:3], spent.line_losses.sum()]

    def add_ticks(self, network: Network, of_plain: Array) -> None:
        """Take some ticks of a network. `of_plain` has the energy of each DGU's source in each.

        Only the columns of plain DGUs count. The others come from `add_meters`.
        """
        self._grow(len(network.dgus))
        energies = of_plain.copy()
        energies[:, network.not_plain] = 0.0
        self._add_sources(energies)
        for j in network.not_plain:
            watts = network.dgus[j].available_power or 0.0
            self._available[j] += watts * self._period * len(energies)

    def add_meters(self, network: Network, readings: Array) -> None:
        """Take the next readings of `Meter.energy`: a column for each DGU that is not plain."""
        self._grow(len(network.dgus))
        metered = list(network.not_plain)
        energies = np.zeros((len(readings), len(network.dgus)))
        energies[:, metered] = np.diff(readings, axis=0, prepend=self._metered[None, metered])
        self._metered[metered] = readings[-1]
        self._add_sources(energies)

    def of_sources(self, network: Network) -> list[SourceEnergy]:
        """Return the energy of each DGU's source so far."""
        self._grow(len(network.dgus))
        curtailed = np.maximum(self._available - self._supplied, 0.0)
        each = self._supplied.tolist(), self._absorbed.tolist(), curtailed.tolist()
        return [SourceEnergy(*values) for values in zip(*each, strict=True)]

    def balance(self, network: Network, state: Array) -> EnergyBalance:
        """Return the balance so far. The grid is now in this network and state."""
        consumed, generated, converter_losses, line_losses = self._sinks.tolist()
        supplied, absorbed = float(self._supplied.sum()), float(self._absorbed.sum())
        stored = stored_energy(network, state) - self._stored_at_start
        spent = absorbed + consumed + converter_losses + line_losses + stored
        residual, came_in = supplied + generated - spent, supplied + generated + max(-stored, 0.0)
        return EnergyBalance(
            supplied=supplied,
            generated=generated,
            absorbed=absorbed,
            consumed=consumed,
            converter_losses=converter_losses,
            line_losses=line_losses,
            stored=stored,
            residual=residual,
            error=abs(residual) / max(came_in, _LEAST_ENERGY),
            curtailed=sum(source.curtailed for source in self.of_sources(network)),
        )

    def _add_sources(self, energies: Array) -> None:
        self._supplied += np.maximum(energies, 0.0).sum(axis=0)
        self._absorbed += np.maximum(-energies, 0.0).sum(axis=0)

    def _grow(self, dgus: int) -> None:
        if new := dgus - len(self._supplied):
            totals = [self._supplied, self._absorbed, self._available, self._metered]
            self._supplied, self._absorbed, self._available, self._metered = np.pad(
                totals, ((0, 0), (0, new))
            )
