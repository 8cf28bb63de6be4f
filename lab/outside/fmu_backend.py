"""An FMU as the plant."""

import numpy as np

from pnpgrid.bus.errors import RunError
from pnpgrid.bus.fmu import Fmu
from pnpgrid.plant.backend import Readings, Step
from pnpgrid.plant.grid.experiment import Experiment
from pnpgrid.plant.grid.outside import FmuPlant, Outside
from pnpgrid.plant.grid.state import Array

from .backend import OutsideBackend
from .wiring import Wiring


class FmuBackend(OutsideBackend):
    """Steps an FMU through each period, and reads it after each of its steps."""

    def __init__(self, experiment: Experiment, outside: Outside, plant: FmuPlant) -> None:
        """Raise BadInputError if the FMU does not suit the scenario. None of its code runs yet."""
        fmu = self._fmu = Fmu(plant.path)
        wiring = Wiring(
            experiment,
            outside,
            readable=[name for name in fmu.readable if name not in fmu.inputs],
            inputs=fmu.inputs,
            parameters=fmu.parameters,
            listed=f"In {fmu.name}, {fmu.listed()}.",
        )
        super().__init__(experiment, outside, wiring)
        self._initial = outside.initial
        self._steps_in_period = round(experiment.period / (plant.step or experiment.period))
        self._steps_done = 0

    def start(self) -> Array:
        """Initialise the FMU, and return its first state."""
        self._fmu.start({**self._initial, **self._inputs})
        self._read = self._fmu.reader(list(self._wiring.measured.values()))
        self._write, self._written = self._fmu.writer(list(self._inputs)), len(self._inputs)
        self.observer.begin(self._checked(np.array([self._read()]))[0])
        return self.observer.state

    def sense(self) -> Readings:
        """Return the readings of the FMU's latest outputs."""
        return self.observer.readings()

    def step(self, commands: list[float]) -> Step:
        """Let one period pass. Raises RunError if the FMU fails."""
        self._inputs.update(zip(self._commands, commands, strict=True))
        if len(self._inputs) > self._written:  # an event has set an input for the first time
            self._write, self._written = self._fmu.writer(list(self._inputs)), len(self._inputs)
        self._write(list(self._inputs.values()))
        dt, samples = self._period / self._steps_in_period, []
        for _ in range(self._steps_in_period):
            self._fmu.step(self._steps_done * dt, dt)
            self._steps_done += 1
            samples.append(self._read())
        self.observer.advance(self._checked(np.array(samples)), self._period, own_dt=self._period)
        return self._observed(commands)

    def close(self) -> None:
        """Free the FMU."""
        self._fmu.close()

    def _checked(self, samples: Array) -> Array:
        """Return the samples. Raise RunError if one is not finite, so that no agent gets it."""
        if not (is_finite := np.isfinite(samples).all(axis=0)).all():
            name = list(self._wiring.measured.values())[int(is_finite.argmin())]
            t = self._steps_done * self._period / self._steps_in_period
            raise RunError(f"the output {name} of {self._fmu.name} is not finite at {t:g} s")
        return samples
