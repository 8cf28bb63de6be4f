"""Sending a user's Python function to a worker, and telling whether that function has changed.

The function may come from a script or a notebook, which no worker can import. So its code travels,
with all that it uses from its own module. The worker imports any other module by name.
"""

import hashlib
import io
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from pnpgrid.agents.isolation import is_installed, top_package
from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.scenario.own_classes import Sources


def _users_file(module_name: str) -> str | None:
    """Return the file of a loaded module, unless it belongs to Python, a library or pnpgrid."""
    file = str(getattr(sys.modules.get(module_name), "__file__", None))
    is_users = file.endswith(".py") and not is_installed(file)
    return file if is_users and top_package(module_name) != "pnpgrid" else None


def _own_module(function: Any) -> str:
    """Return the name of the module in which the user wrote a function, or else "__main__"."""
    while isinstance(function, partial):
        function = function.func
    name = str(getattr(function, "__module__", None))
    return name if _users_file(name) else "__main__"


def pickled_by_value(function: Any) -> bytes:
    """Return a function as bytes that a worker can load without the function's own module."""
    module = sys.modules[_own_module(function)]
    if module.__name__ in cloudpickle.list_registry_pickle_by_value():
        return bytes(cloudpickle.dumps(function))
    cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(function))
    finally:
        cloudpickle.unregister_pickle_by_value(module)


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the global names and the attributes that some code uses, in inner functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


class _SteadyPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Writes equal bytes for equal functions, in any process. The bytes cannot be loaded.

    An ordinary pickle also holds line numbers, the name of a notebook's cell, and sets in an order
    that differs between processes.
    """

    def __init__(self, file: io.BytesIO, own_module: str) -> None:
        super().__init__(file)
        self.fast = True  # it then makes no difference whether equal objects are the same object
        self._own_module = own_module
        self._seen: list[Any] = []  # functions, classes and modules, which may refer to themselves

    def persistent_id(self, value: Any) -> Any:
        """Return what is written in place of `value`, or None to write the value itself."""
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names
        if not isinstance(value, FunctionType | type | ModuleType):
            return None
        if value in self._seen:
            return str(self._seen.index(value))
        self._seen.append(value)
        if isinstance(value, ModuleType):
            return value.__name__, _source_of(value.__name__)
        module = str(value.__module__)
        if isinstance(value, FunctionType):
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            bound = cells, value.__defaults__, value.__kwdefaults__
            if self._travels(module, value):
                names, known = _names_in(value.__code__), value.__globals__
                return value.__code__, bound, {name: known[name] for name in names if name in known}
        elif self._travels(module, value):
            members = vars(value).items()
            return value.__bases__, {k: x for k, x in members if k[:2] != "__" or callable(x)}
        return module, value.__qualname__, _source_of(module)

    def _travels(self, module: str, value: FunctionType | type) -> bool:
        """Return whether a worker gets the code of a function or class, and not only its name."""
        is_own = module in (self._own_module, "__main__") or module not in sys.modules
        return is_own or "<" in value.__qualname__  # as in <lambda> and <locals>


def _source_of(module_name: str) -> list[bytes]:
    """Return the files of a user's module, with those that it imports. A library gives none."""
    with suppress(BadInputError):
        if file := _users_file(module_name):
            return list(Sources.read([f"{file}:any"]).files.values())
    return []


def fingerprint_of_callable(function: Any, pickled: bytes) -> str:
    """Return a hash of a function's code, and of the values and the user's code that it uses.

    `pickled` is the function's pickle. It is hashed instead if those values refer to each other in
    a circle. An unchanged function may then count as changed, but never the reverse.
    """
    data = io.BytesIO()
    try:
        _SteadyPickler(data, _own_module(function)).dump(function)
    except Exception:
        return hashlib.sha256(pickled).hexdigest()
    return hashlib.sha256(data.getvalue()).hexdigest()
