"""What an island's certificate depends on from tick to tick, beyond its network and its agents."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .bridge import AT_LOWER_LIMIT, CLIPPED, LIMITED
from .network import Network
from .state import Array

Mask = NDArray[np.bool_]

_SOC_STEP = 0.02


class Faults(NamedTuple):
    """What kept the DGUs from following their law. Each array has a column for each DGU."""

    stale: Mask  # the command is past its age limit
    saturated: Mask  # the command is at an end of its range
    modes: NDArray[np.int_]  # of the converter, as in bridge.py

    def part(self, index: Any) -> "Faults":
        """Return the same part of each array."""
        return Faults(self.stale[index], self.saturated[index], self.modes[index])

    @property
    def clipped(self) -> Mask:
        """Where the bridge is at an end of its range."""
        return (self.modes & CLIPPED) > 0


class Situation(NamedTuple):
    """All that an island's coverage depends on, beyond its network and its agents."""

    saturated: bool = False  # some command is
    limited: tuple[tuple[str, int], ...] = ()  # the id and the mode of each DGU at a current limit
    socs: tuple[float, ...] = ()  # of its batteries, rounded


def rounded_socs(network: Network, socs: Array) -> Array:
    """Return a column for each DGU: its state of charge in steps, or 0 without a battery.

    A full or an empty battery stays so, and no other is made so.
    """
    rounded = np.zeros((len(socs), len(network.dgus)))
    for soc, j in zip(socs.T, network.batteries, strict=True):
        if battery := network.dgus[j].hardware.battery:
            low, high = battery.soc_min, battery.soc_max
            inside = np.clip(np.round(soc / _SOC_STEP) * _SOC_STEP, low + 1e-6, high - 1e-6)
            rounded[:, j] = np.select([soc <= low, soc >= high], [low, high], inside)
    return rounded


def situations(island: Network, faults: Faults, socs: Array) -> list[tuple[slice, Situation]]:
    """Cut some ticks into spans with one situation each. The arrays have the island's DGUs."""
    saturated, limited = np.asarray(faults.saturated.any(axis=1)), faults.modes & LIMITED
    charges = socs[:, island.batteries]
    if not any(load.draws_power for load in island.loads) and not (limited & AT_LOWER_LIMIT).any():
        charges = np.broadcast_to(charges[:1], charges.shape)  # they matter only to constant power
    changes = np.diff(np.column_stack([saturated, limited, charges]), axis=0).any(axis=1)
    spans = []
    for start, end in pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), len(saturated)]):
        modes = tuple(
            (island.dgus[j].id, int(limited[start, j])) for j in np.flatnonzero(limited[start])
        )
        situation = Situation(bool(saturated[start]), modes, tuple(charges[start].tolist()))
        spans.append((slice(start, end), situation))
    return spans
