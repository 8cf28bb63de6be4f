"""The user's own class: loading it, calling it, and checking what it returns."""

import importlib.util
import reprlib
import sys
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import partial
from importlib import import_module, invalidate_caches
from math import isfinite
from pathlib import Path
from typing import Any

from pnpgrid.bus.errors import BadInputError, one_line
from pnpgrid.bus.limits import MAX_NUMBER, MAX_SIGNAL_NAME, MAX_SIGNALS, is_name

from . import caller, fmu_law
from .isolation import Isolation, top_package
from .sample import Nameplate, Sample, as_number

BUNDLED = {"droop": f"{__package__}.droop:Droop"}  # short names for the classes that pnpgrid has

OWN_WARNING = "own_warning"  # the kind of a note that the report repeats

Say = Callable[[str, str], None]  # logs a kind of note, and its text


def _describe(value: Any) -> str:
    """Return a short phrase that shows the user what a wrong value is."""
    if value is None:
        return "None (is a return missing?)"
    if shape := getattr(value, "shape", None):
        return f"an array of shape {tuple(shape)}"
    if isinstance(value, float):
        return str(value)
    return f"the {type(value).__name__} {reprlib.repr(value)}"


class WrongResultError(Exception):
    """The user's class, or the control law, has returned something other than a finite number."""


class UserClass:
    """One agent's instance of the user's controller or layer.

    Creating a `UserClass` loads the class, and `build` creates the instance. After that, call the
    `UserClass` at each tick.
    """

    def __init__(self, name: str, method: str, say: Say) -> None:
        """Load the class, which runs the user's module. Raises BadInputError.

        `name` is "FILE.py:Class", "package.module:Class" or a key of BUNDLED. `method` names the
        method to call at each tick. `say` receives warnings, and whatever the user's code prints.
        """
        self._method = method
        self._say = say
        self._isolation = Isolation(lambda line: say("print", line))
        self._warned_of_signal = False
        self._instance: Any = None
        if name == caller.NAME:
            raise caller.nobody_calls()
        if name.endswith(fmu_law.SUFFIX):
            name += f":{fmu_law.CLASS_NAME}"
        source, _, attribute = BUNDLED.get(name, name).rpartition(":")
        if source.endswith(fmu_law.SUFFIX):
            self.name = Path(source).name
            self._class: Any = partial(
                fmu_law.FmuLaw, source, "shift" if method == "shift" else "u"
            )
            return
        if not source:
            raise BadInputError(
                f'controller "{name}" should be "FILE.py:Class", "module:Class", "FILE.fmu" '
                'or "droop"'
            )
        self._class = getattr(self._load(source), attribute, None)
        self.name = str(getattr(self._class, "__name__", attribute))
        if not callable(getattr(self._class, method, None)):
            raise BadInputError(
                f"{source} has no class {attribute} with a {method}(self, now) method"
            )

    def build(self, nameplate: Nameplate, options: Mapping[str, Any]) -> None:
        """Create the instance, with a copy of `options` as keywords. Raises BadInputError."""
        try:
            with self._isolation:
                self._instance = self._class(nameplate, **deepcopy(options))
        except (Exception, SystemExit) as error:
            cause = error if isinstance(error, BadInputError) else one_line(error)
            raise BadInputError(f"controller {self.name} cannot start: {cause}") from None

    def __call__(self, now: Sample) -> float:
        """Call the user's method, and return its result in volts, limited to fit in a message.

        Raises WrongResultError unless the result is one finite number. The method's own exceptions
        pass through.
        """
        with self._isolation:
            result = getattr(self._instance, self._method)(now)
        number = as_number(result)
        if number is None or not isfinite(number):
            raise WrongResultError(
                f"{self._method}() returned {_describe(result if number is None else number)}, "
                "where it must return one finite number of volts"
            )
        return min(max(number, -MAX_NUMBER / 2), MAX_NUMBER / 2)

    def signals(self, limit: int = MAX_SIGNALS) -> dict[str, float]:
        """Return up to `limit` entries of the instance's dict `signals`: those fit to record."""
        given = getattr(self._instance, "signals", None)
        if not isinstance(given, Mapping):
            return {}
        recorded: dict[str, float] = {}
        for name, value in given.items():
            number = as_number(value)
            if not is_name(name) or len(name) > MAX_SIGNAL_NAME:
                self._warn_of_signal(name, f"a name is text of 1 to {MAX_SIGNAL_NAME} characters")
            elif number is None:
                self._warn_of_signal(name, f"it is {_describe(value)}, and a signal is one number")
            elif len(recorded) == limit:
                self._warn_of_signal(name, f"a DGU has at most {MAX_SIGNALS} signals")
            elif abs(number) < MAX_NUMBER:  # NaN or a huge number leaves a gap in the record
                recorded[name] = number
        return recorded

    def _warn_of_signal(self, name: object, reason: str) -> None:
        """Warn of a signal that is not recorded. Only the first such signal draws a warning."""
        if not self._warned_of_signal:
            self._warned_of_signal = True
            self._say(OWN_WARNING, f"the signal {reprlib.repr(name)} is not recorded: {reason}")

    def _load(self, source: str) -> Any:
        """Return the module for "FILE.py" or "package.module". Raises BadInputError."""
        isolation = self._isolation
        is_file = source.endswith(".py")
        if is_file:
            isolation.folder = str(Path(source).absolute().parent)
        else:
            isolation.package = top_package(source)
        invalidate_caches()
        try:
            with isolation:
                return _run_file(Path(source)) if is_file else import_module(source)
        except (Exception, SystemExit) as error:
            raise BadInputError(
                f"controller {source} cannot be loaded: {one_line(error)}"
            ) from None


def _run_file(path: Path) -> Any:
    """Run a Python file from its source, never from cached bytecode, and return its module."""
    spec: Any = importlib.util.spec_from_file_location(f"pnpgrid_controller_{path.stem}", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module
