"""The user's own metrics: a function of a `Run`, whose result adds columns to a sweep's table."""

import hashlib
import inspect
import pickle
import reprlib
import sys
import tempfile
import traceback
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from pnpgrid.agents.isolation import Isolation
from pnpgrid.bus.errors import BadInputError, one_line
from pnpgrid.bus.limits import MAX_NAME, is_name
from pnpgrid.lab.analysis.run import Run
from pnpgrid.lab.inputs.scenario.own_classes import Sources, split
from pnpgrid.lab.inputs.values.problems import show

from .callables import fingerprint_of_callable, pickled_by_value

COPY = "metrics"  # the folder that holds a copy of the function's files

Value = float | int | bool | str | None

_MOST_METRICS = 1000  # of one run
_LONGEST_TEXT = 1000  # characters of a value
_LARGEST_INTEGER = 2**63 - 1  # that a data frame holds as a number
_EXAMPLE = '{"highest": run.report()["v_max"]}'


class MetricsError(Exception):
    """The user's function failed for one run, or returned something that fits no column."""


class Metrics(NamedTuple):
    """The user's function, in a form that travels to a worker: as files, or else pickled."""

    name: str  # for messages
    fingerprint: str  # changes whenever the function might give other values
    files: dict[str, bytes]  # by their relative paths; the first one defines the function
    pickled: bytes = b""

    def write(self, folder: Path) -> None:
        """Write the function's files into a subfolder of `folder`."""
        for name, content in self.files.items():
            (folder / COPY / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / COPY / name).write_bytes(content)

    @contextmanager
    def loaded(self, folder: Path) -> Iterator[Any]:
        """Yield a fresh copy of the function, so that no run sees what an earlier run left.

        The function's files are written into `folder`. Raises whatever the user's code raises.
        """
        if not self.files:
            yield pickle.loads(self.pickled)
            return
        self.write(folder)
        path = folder / COPY / next(iter(self.files))
        printed: list[str] = []
        isolation = Isolation(printed.append)
        isolation.folder = str(path.parent)
        try:
            with isolation:
                module = sys.modules["pnpgrid_metrics"] = ModuleType("pnpgrid_metrics")
                module.__file__ = str(path)
                exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
                yield getattr(module, self.name, None)
        finally:
            sys.stderr.writelines(f"{line}\n" for line in printed)

    def measure(self, run: Run, folder: Path, taken: Collection[str]) -> dict[str, Value]:
        """Call the function, and return its checked result. Raises MetricsError.

        `folder` is for the function's files, and `taken` has the names of the other columns.
        """
        try:
            with self.loaded(folder) as function:
                result = function(run)
                items = dict(result.items()) if _is_like_dict(result) else None
        except (Exception, SystemExit) as error:
            raise MetricsError(f"raised {_error_and_place(error)}") from None
        if items is None:
            raise MetricsError(f"returned {_describe(result)}; return a dict, such as {_EXAMPLE}")
        if len(items) > _MOST_METRICS:
            raise MetricsError(f"returned {len(items):,} items, and the limit is {_MOST_METRICS:,}")
        return {_name(name, taken): _value(name, value) for name, value in items.items()}


def _is_like_dict(result: Any) -> bool:
    """Return whether a result is a mapping, or a pandas series."""
    return isinstance(result, Mapping) or (hasattr(result, "items") and hasattr(result, "index"))


def _describe(value: Any) -> str:
    if value is None:
        return "None"
    if shape := getattr(value, "shape", None):
        return f"an array of shape {tuple(shape)}"
    return f"the {type(value).__name__} {show(reprlib.repr(value)).strip(chr(34))}"


def _error_and_place(error: BaseException) -> str:
    """Describe an error, with the last line that it passed in the file of the user's function."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = (__file__, contextmanager.__code__.co_filename)
    frames_outside = [frame for frame in frames if frame.filename not in ours]
    if not frames_outside:
        return one_line(error)
    file = frames_outside[0].filename
    line = [frame.lineno for frame in frames_outside if frame.filename == file][-1]
    place = f"{Path(file).name}, line" if file.endswith(".py") else "line"  # a pickle has no file
    return f"{one_line(error)} ({place} {line})"


def _name(name: Any, taken: Collection[str]) -> str:
    """Return the name of a metric, or raise MetricsError."""
    if not (isinstance(name, str) and is_name(name)):
        raise MetricsError(
            f"returned the name {show(name)}; a name is a text of 1 to {MAX_NAME} characters"
        )
    if name in taken:
        raise MetricsError(
            f"returned the name {show(name)}, which the table has already; choose another name"
        )
    return str(name)


def _value(name: str, given: Any) -> Value:
    """Return the value of a metric as a plain one, with None for NaN, or raise MetricsError."""
    is_single = getattr(given, "size", None) == 1 and hasattr(given, "item")
    value = given.item() if is_single else given  # a NumPy number, or an array of one
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, float):
        return float(value) if value == value else None
    if isinstance(value, int) and abs(value) <= _LARGEST_INTEGER:
        return int(value)
    if isinstance(value, str) and len(value) <= _LONGEST_TEXT:
        return value.encode(errors="replace").decode()
    raise MetricsError(
        f"returned {_describe(given)} for {show(name)}; a value is one real number, True, False, "
        f"None, or a text of up to {_LONGEST_TEXT:,} characters"
    )


def read_metrics(given: Callable[[Run], Any] | str) -> Metrics:
    """Return the metrics of a function, or of its name as "FILE.py:f". Raises BadInputError."""
    if isinstance(given, str):
        return _from_file(given)
    if not callable(given):
        raise BadInputError(
            f'metrics should be a function of a run, or "FILE.py:function", not {_describe(given)}'
        )
    name = str(getattr(given, "__name__", type(given).__name__))
    _require_one_argument(given, name)
    try:
        pickled = pickled_by_value(given)
    except Exception as error:
        raise BadInputError(
            f"the metrics function {name} cannot be sent to the workers ({one_line(error)}); "
            'put it into a file, and name it as "FILE.py:function"'
        ) from None
    return Metrics(name, fingerprint_of_callable(given, pickled), {}, pickled)


def _from_file(given: str) -> Metrics:
    """Read the files of "FILE.py:f", and load the function once to check it."""
    file, name = split(given)
    if not (file.endswith(".py") and name.isidentifier()):
        raise BadInputError(f'the metrics {show(given)} should be like "FILE.py:function"')
    try:
        copies = Sources.read([f"{Path(file).absolute()}:{name}"]).files
    except (BadInputError, ValueError):
        raise BadInputError(f"the metrics' file {show(file)} is missing or unreadable") from None
    # `Sources` puts the copies into controllers/1/.
    files = {path.split("/", 2)[2]: content for path, content in copies.items()}
    fingerprint = hashlib.sha256(repr([name, files]).encode()).hexdigest()
    metrics = Metrics(name, fingerprint, files)
    with tempfile.TemporaryDirectory(prefix="pnpgrid-") as folder:
        try:
            with metrics.loaded(Path(folder)) as loaded:
                function = loaded
        except (Exception, SystemExit) as error:
            reason = _error_and_place(error).replace(f"{folder}/{COPY}/", "")
            raise BadInputError(f"the metrics' file {file} cannot be loaded: {reason}") from None
    if not callable(function):
        raise BadInputError(f"{file} has no function {name}")
    _require_one_argument(function, name)
    return metrics


def _require_one_argument(function: Callable[..., Any], name: str) -> None:
    try:
        with suppress(ValueError):  # some compiled functions do not tell their arguments
            inspect.signature(function).bind("run")
    except TypeError:
        raise BadInputError(
            f"the metrics function {name} should take one argument, the run"
        ) from None
