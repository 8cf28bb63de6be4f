"""The user's own class: loading it, calling it, and checking what it gives back."""

import importlib.util
import reprlib
import sys
from collections.abc import Callable, Mapping
from copy import deepcopy
from importlib import import_module, invalidate_caches
from math import isfinite
from pathlib import Path
from typing import Any

from pnpgrid.bus.errors import BadInputError, one_line
from pnpgrid.bus.limits import MAX_NUMBER, MAX_SIGNAL_NAME, MAX_SIGNALS, is_name

from .isolation import Isolation
from .sample import Nameplate, Sample, as_number

BUNDLED = {"droop": f"{__package__}.droop:Droop"}

OWN_WARNING = "own_warning"  # the kind of a note that the report repeats

Say = Callable[[str, str], None]  # told a kind of note, and its text


def _described(value: Any) -> str:
    if value is None:
        return "None (is a return missing?)"
    if shape := getattr(value, "shape", None):
        return f"an array of shape {tuple(shape)}"
    return (
        str(value)
        if isinstance(value, float)
        else f"the {type(value).__name__} {reprlib.repr(value)}"
    )


class WrongResultError(Exception):
    """A method of the user's class has returned something other than a number."""


class UserClass:
    """One agent's instance of "FILE.py:Class", "package.module:Class" or a bundled name."""

    def __init__(self, name: str, method: str, say: Say) -> None:
        """Load the class, which runs the user's code. Raises BadInputError."""
        self._method, self._say = method, say
        self._isolation = Isolation(lambda line: say("print", line))
        self._complained = False
        self._instance: Any = None
        source, _, attribute = BUNDLED.get(name, name).rpartition(":")
        if not source:
            raise BadInputError(
                f'controller "{name}" should be "FILE.py:Class", "module:Class" or "droop"'
            )
        self._class: Any = getattr(self._load(source), attribute, None)
        self.name = str(getattr(self._class, "__name__", attribute))
        if not callable(getattr(self._class, method, None)):
            raise BadInputError(
                f"{source} has no class {attribute} with a {method}(self, now) method"
            )

    def build(self, nameplate: Nameplate, options: Mapping[str, Any]) -> None:
        try:
            with self._isolation:
                self._instance = self._class(nameplate, **deepcopy(options))
        except (Exception, SystemExit) as error:
            raise BadInputError(f"controller {self.name} cannot start: {one_line(error)}") from None

    def __call__(self, now: Sample) -> float:
        with self._isolation:
            result = getattr(self._instance, self._method)(now)
        number = as_number(result)
        if number is None or not isfinite(number):
            raise WrongResultError(
                f"{self._method}() returned {_described(result if number is None else number)}, "
                "where it must return one finite number of volts"
            )
        return min(max(number, -MAX_NUMBER / 2), MAX_NUMBER / 2)

    def signals(self, most: int = MAX_SIGNALS) -> dict[str, float]:
        """What the instance has put in its dict `signals`, as far as that can be recorded."""
        given = getattr(self._instance, "signals", None)
        recorded: dict[str, float] = {}
        for name, value in given.items() if isinstance(given, Mapping) else ():
            number = as_number(value)
            if not is_name(name) or len(name) > MAX_SIGNAL_NAME:
                self._leave_out(name, f"a name is text of 1 to {MAX_SIGNAL_NAME} characters")
            elif number is None:
                self._leave_out(name, f"it is {_described(value)}, and a signal is one number")
            elif len(recorded) == most:
                self._leave_out(name, f"a DGU has at most {MAX_SIGNALS} signals")
            elif abs(number) < MAX_NUMBER:  # any other leaves a gap
                recorded[name] = number
        return recorded

    def _leave_out(self, name: object, reason: str) -> None:
        if not self._complained:
            self._complained = True
            self._say(OWN_WARNING, f"the signal {reprlib.repr(name)} is not recorded: {reason}")

    def _load(self, source: str) -> Any:
        isolation, is_file = self._isolation, source.endswith(".py")
        if is_file:
            isolation.folder = str(Path(source).absolute().parent)
        else:
            isolation.package = source.partition(".")[0]
        invalidate_caches()
        try:
            with isolation:
                return _run_file(Path(source)) if is_file else import_module(source)
        except (Exception, SystemExit) as error:
            raise BadInputError(
                f"controller {source} cannot be loaded: {one_line(error)}"
            ) from None


def _run_file(path: Path) -> Any:
    spec: Any = importlib.util.spec_from_file_location(f"pnpgrid_controller_{path.stem}", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module
