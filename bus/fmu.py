"""One instance of an FMU for co-simulation, in FMI 2 or 3. FMPy loads and calls it.

An agent's controller and an outside plant both use this module. FMPy is imported only on use.
"""

import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from .errors import BadInputError, RunError, one_line

_MOST_LISTED = 60  # names in a message
_WHOLE_TYPES = ("Int", "UInt", "Enumeration")


@contextmanager
def _failing_as(error_class: type[Exception], text: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # FMPy has no common class for its errors
        cause = getattr(error, "strerror", None) or one_line(error)
        raise error_class(f"{text}: {cause}") from None


class Fmu:
    """An FMU's file. Creating it reads only the description. `start` runs the FMU's own code."""

    def __init__(self, path: str) -> None:
        """Raise BadInputError if the file is no FMU for co-simulation."""
        try:
            import fmpy  # noqa: PLC0415 (optional)
        except ModuleNotFoundError:
            raise BadInputError(
                "an FMU needs FMPy, which is optional; add it with: pip install fmpy"
            ) from None
        self.name, self._path, self._fmpy = Path(path).name, path, fmpy
        with _failing_as(BadInputError, f"cannot read the FMU {path}"):
            self._model = model = fmpy.read_model_description(path, validate=False)
        if model.coSimulation is None or model.fmiVersion.startswith("1"):
            raise BadInputError(f"{self.name} must be exported for co-simulation, in FMI 2 or 3")
        numbers = [x for x in model.modelVariables if x.type not in ("String", "Binary", "Clock")]
        self._variables = {x.name: x for x in numbers if not getattr(x, "dimensions", None)}
        self.readable = list(self._variables)
        self.inputs = [x.name for x in self._variables.values() if x.causality == "input"]
        self.parameters = [x.name for x in self._variables.values() if x.causality == "parameter"]
        self._instance: Any = None
        self._open = ExitStack()

    def listed(self) -> str:
        """Return its variables, for a message."""
        texts = []
        for causality in ("input", "output", "parameter"):
            names = [x.name for x in self._variables.values() if x.causality == causality]
            more = ", ..." if len(names) > _MOST_LISTED else ""
            texts.append(f"its {causality}s are {', '.join(names[:_MOST_LISTED]) or 'none'}{more}")
        return "; ".join(texts)

    def start(self, values: Mapping[str, float]) -> None:
        """Set these inputs and parameters, and initialise the FMU at the time 0."""
        from fmpy.simulation import instantiate_fmu  # noqa: PLC0415

        if self._fmpy.platform not in self._fmpy.supported_platforms(self._path):
            raise BadInputError(
                f"{self.name} has no binary for this machine ({self._fmpy.platform}); "
                "export it again for that platform"
            )
        with _failing_as(RunError, f"{self.name} cannot start"):
            folder = self._open.enter_context(tempfile.TemporaryDirectory(prefix="pnpgrid-fmu-"))
            self._fmpy.extract(self._path, folder)
            self._instance = instance = instantiate_fmu(folder, self._model, "CoSimulation")
            self._open.callback(instance.freeInstance)
            self.writer(list(values))(list(values.values()))
            if self._model.fmiVersion.startswith("2"):
                instance.setupExperiment(startTime=0.0)
            instance.enterInitializationMode()
            instance.exitInitializationMode()

    def _groups(self, names: Sequence[str]) -> dict[str, tuple[list[int], list[int]]]:
        """Return the positions and the references of these variables, by the name of their type."""
        groups: dict[str, tuple[list[int], list[int]]] = {}
        for position, name in enumerate(names):
            variable = self._variables[name]
            kind = variable.type
            if kind == "Enumeration":
                kind = "Integer" if self._model.fmiVersion.startswith("2") else "Int64"
            positions, references = groups.setdefault(kind, ([], []))
            positions.append(position)
            references.append(variable.valueReference)
        return groups

    def writer(self, names: Sequence[str]) -> Callable[[Sequence[float]], None]:
        """Return a function that sets these variables. Call it after `start`."""
        calls = []
        for kind, (positions, references) in self._groups(names).items():
            convert = (
                bool if kind == "Boolean" else round if kind.startswith(_WHOLE_TYPES) else float
            )
            calls.append((getattr(self._instance, f"set{kind}"), references, positions, convert))

        def write(values: Sequence[float]) -> None:
            with _failing_as(RunError, f"{self.name} refused its inputs"):
                for set_values, references, positions, convert in calls:
                    set_values(references, [convert(values[k]) for k in positions])

        return write

    def reader(self, names: Sequence[str]) -> Callable[[], list[float]]:
        """Return a function that reads these variables. Call it after `start`."""
        groups = self._groups(names).items()
        calls = [(getattr(self._instance, f"get{kind}"), *places) for kind, places in groups]

        def read() -> list[float]:
            values = [0.0] * len(names)
            with _failing_as(RunError, f"{self.name} gave no outputs"):
                for get_values, positions, references in calls:
                    for position, value in zip(positions, get_values(references), strict=True):
                        values[position] = float(value)
            return values

        return read

    def step(self, t: float, dt: float) -> None:
        """Go from the time t to t + dt, in seconds. Raise RunError if the FMU fails or ends."""
        with _failing_as(RunError, f"{self.name} failed in its step from {t:g} s"):
            result = self._instance.doStep(t, dt)
        if isinstance(result, tuple) and result[1]:  # FMI 3 asks to terminate in this way
            raise RunError(f"{self.name} ended its simulation at {t:g} s")

    def close(self) -> None:
        """Free the instance and its files."""
        self._open.close()
