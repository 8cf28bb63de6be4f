"""Choosing what plays a scenario's grid."""

from concurrent.futures import Executor

from pnpgrid.plant.backend import Backend
from pnpgrid.plant.emulator.backend import Emulator
from pnpgrid.plant.grid.experiment import Experiment
from pnpgrid.plant.grid.outside import FmuPlant

from .fmu_backend import FmuBackend
from .udp_backend import UdpBackend


def backend_for(experiment: Experiment, worker: Executor | None = None) -> Backend:
    """Return the emulator or the outside plant, not yet started. `worker` is the emulator's.

    Raises BadInputError if an outside plant does not suit the scenario.
    """
    outside = experiment.outside
    if outside is None:
        return Emulator(experiment, worker)
    if isinstance(outside.device, FmuPlant):
        return FmuBackend(experiment, outside, outside.device)
    return UdpBackend(experiment, outside, outside.device)


def try_outside_plant(experiment: Experiment) -> None:
    """Raise BadInputError if an outside plant does not suit the scenario. Nothing is started."""
    if experiment.outside:
        backend_for(experiment)
