"""What the kernel counts for each converter that is not plain, from one circuit to the next."""

from collections.abc import Sequence

import numpy as np

from pnpgrid.plant.backend import Meter
from pnpgrid.plant.grid.bridge import source_voltage
from pnpgrid.plant.grid.network import Network
from pnpgrid.plant.grid.state import Array

from .kernel_data import Work

_CARRIED_OVER = ["soc", "cut_integral", "I_integral", "energy", "limited_time", "terminals"]


def follow_batteries(network: Network, work: Work) -> None:
    """Set each battery's tangent of its open-circuit voltage at its present state of charge."""
    units = work.units
    for k, j in enumerate(network.not_plain):
        if battery := network.dgus[j].hardware.battery:
            socs = units["tangent_soc"][:, k] = units["soc"][:, k]
            for row, soc in enumerate(socs.tolist()):
                units["tangent_E"][row, k], units["tangent_slope"][row, k] = battery.tangent(soc)


def set_charges(network: Network, work: Work, socs: Array) -> None:
    """Give each row of the kernel's states these charges, with a column for each battery."""
    work.units["soc"][:, np.searchsorted(network.not_plain, network.batteries)] = socs
    follow_batteries(network, work)


def carry_over(
    old: tuple[Network, Work] | None,
    network: Network,
    work: Work,
    state: Sequence[float],
    charges: Sequence[float],
) -> None:
    """Let the counters of a new `Work` continue from those of the old one.

    A DGU that has none there starts its ∫I dt at its entry of `charges`, in A s.
    """
    before = dict(zip(old[0].not_plain, old[1].units[0], strict=True)) if old else {}
    for j, unit in zip(network.not_plain, work.units[0], strict=True):
        if j in before:
            for name in _CARRIED_OVER:
                unit[name] = before[j][name]
            continue
        converter, shape = network.dgus[j].converter, network.shape
        V, I = state[shape.V.start + j], state[shape.I.start + j]
        output = V + converter.hardware.rt * I
        unit["terminals"] = source_voltage(converter.parameters, I, converter.E, output)
        unit["I_integral"] = charges[j]


def read_meters(network: Network, work: Work) -> dict[int, Meter]:
    """Return the meters by the index of their DGU."""
    each = zip(network.not_plain, work.units[_CARRIED_OVER][0].tolist(), strict=True)
    return {
        j: Meter(soc if network.dgus[j].hardware.battery else None, *counters)
        for j, (soc, *counters) in each
    }
