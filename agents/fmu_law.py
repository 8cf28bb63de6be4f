"""A controller or a layer that is an FMU, such as one that Simulink has exported."""

import weakref

from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.fmu import Fmu

from .sample import Nameplate, Sample

SUFFIX = ".fmu"
CLASS_NAME = "FMU"  # follows the file's name, as a class follows the name of a Python file

# The attribute of `Sample` for each input that an FMU may have. Its output is named u.
_INPUTS = {
    **{name: name for name in ("t", "V", "I", "I_load", "vref", "V_integral", "I_integral")},
    **{name: name for name in ("restart", "cut_integral", "V_source", "soc")},
    "u_applied": "u",
}
_FROM_NAMEPLATE = "rt", "lt", "ct", "vdc", "period", "max_age", "u_max"


class FmuLaw:
    """Steps an FMU by one period for each sample. `output` is "u", or "shift" for a layer.

    The FMU's parameters are set from `options`, and else from the nameplate if they have its names.
    """

    def __init__(self, path: str, output: str, dgu: Nameplate, /, **options: float) -> None:
        fmu = self._fmu = Fmu(path)
        weakref.finalize(self, fmu.close)
        if output not in fmu.readable or output in fmu.inputs:
            raise BadInputError(f"{fmu.name} has no output {output}; {fmu.listed()}")
        if unknown := [name for name in options if name not in (*fmu.parameters, *fmu.inputs)]:
            raise BadInputError(f"{fmu.name} has no parameter {unknown[0]}; {fmu.listed()}")
        inputs = [name for name in fmu.inputs if name not in options]
        if unknown := [name for name in inputs if name not in _INPUTS]:
            raise BadInputError(
                f"{fmu.name} has the input {unknown[0]}, which an agent cannot give; name it as "
                f"one of {', '.join(_INPUTS)}, or give it a constant value in options"
            )
        own = {name: getattr(dgu, name) for name in _FROM_NAMEPLATE if name in fmu.parameters}
        fmu.start(own | options)
        self._attributes = [_INPUTS[name] for name in inputs]
        self._write, self._read = fmu.writer(inputs), fmu.reader([output])
        self._period, self._steps = dgu.period, 0

    def command(self, now: Sample) -> float:
        """Set the FMU's inputs, step it, and return its output in volts."""
        self._write([getattr(now, name) or 0.0 for name in self._attributes])
        self._fmu.step(self._steps * self._period, self._period)
        self._steps += 1
        return self._read()[0]

    shift = command
