"""Running a user's code as if it had a process to itself, although offline it has not.

Each agent gets its own copy of the user's modules, its own global random generators if they are
used, and its own standard output and error, which lead to its log.
"""

import io
import random
import sys
import sysconfig
import threading
from collections.abc import Callable
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, TextIO

_LONGEST_LINE = 2000  # characters of a print that reach the log
_LOCK = threading.RLock()  # what is swapped belongs to the whole process


@cache
def is_installed(file: str) -> bool:
    """Whether a file belongs to Python or to an installed package, and so is not the user's own."""
    path = Path(file)
    standard = path.is_relative_to(sysconfig.get_path("stdlib"))
    return standard or not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def spec_beside(name: str, folder: str) -> ModuleSpec | None:
    """What a top-level name stands for in a file of this folder, if it is the user's own.

    The folder comes before the user's other places, and after all that is installed.
    """
    usual, beside = PathFinder.find_spec(name), PathFinder.find_spec(name, [folder])
    if name == "pnpgrid" or name in sys.stdlib_module_names:
        return None
    if usual and is_installed(usual.origin or next(iter(usual.submodule_search_locations or ()))):
        return None
    if beside and not beside.origin:  # a plain folder, which Python would join with its namesakes
        beside.submodule_search_locations = list(beside.submodule_search_locations or ())
        return usual if usual and usual.origin else beside
    return beside or usual


def _file(module: ModuleType | None) -> str:
    """For a package without a file of its own, its first folder."""
    known = getattr(module, "__dict__", {})  # a lazy module must not be woken
    return str(known.get("__file__") or next(iter(known.get("__path__") or ()), ""))


def _own_modules(package: str) -> set[str]:
    """The user's among those that are loaded. One with compiled parts cannot be loaded twice."""
    found, shared = set(), {"__main__", "__mp_main__", "pnpgrid"}
    for name, module in list(sys.modules.items()):
        top = name.partition(".")[0]
        if top in shared or top in sys.stdlib_module_names:
            continue
        try:
            file = _file(module)
        except (TypeError, KeyError):
            continue
        if file.endswith(tuple(EXTENSION_SUFFIXES)):
            shared.add(top)
        elif file and (top == package or not is_installed(file)):
            found.add(name)
    return {name for name in found if name.partition(".")[0] not in shared}


def _mentions_random(module: ModuleType) -> bool:
    try:
        return b"random" in (text := Path(_file(module)).read_bytes()) or b".rvs(" in text
    except OSError:
        return False


def _swap_generators(states: dict[str, Any]) -> dict[str, Any]:
    """Put these states into the global generators, and return those that were there."""
    before: dict[str, Any] = {"python": random.getstate()}
    random.setstate(states["python"]) if "python" in states else random.seed()
    if numpy := sys.modules.get("numpy.random"):
        before["numpy"] = numpy.get_state()
        numpy.set_state(states["numpy"]) if "numpy" in states else numpy.seed()
    return before


class _Printed(io.TextIOBase):
    """What the user's code prints goes to `say`, a line at a time. Other threads' text goes on."""

    encoding = "utf-8"

    def __init__(self, say: Callable[[str], None]) -> None:
        self.thread: int | None = None  # on which the user's code is running
        self.usual: TextIO = sys.stderr
        self._say = say
        self._rest = ""

    def write(self, text: str) -> int:
        debugging = getattr(sys.gettrace(), "__module__", "") == "bdb"
        if debugging or threading.get_ident() != self.thread:
            return self.usual.write(text)
        *lines, self._rest = (self._rest + text).split("\n")
        for line in filter(str.strip, lines):
            self._say(line[:_LONGEST_LINE])
        return len(text)

    def fileno(self) -> int:
        return 2

    def end_line(self) -> None:
        if self._rest:
            self.write("\n")


class Isolation:
    """Enter it around every call of one agent's code."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self.folder = ""  # of its file, beside which it may import others
        self.package = ""  # that is the user's own even if it is installed
        self._out, self._err = _Printed(say), _Printed(say)
        self._modules: dict[str, ModuleType] = {}
        self._others: set[str] = set()  # the names of the user's modules outside
        self._hidden: dict[str, ModuleType] = {}
        self._loaded = -1  # how many modules there were, when last they were looked through
        self._random = True  # until the code has been seen
        self._generators: dict[str, Any] = {}
        self._wrote_bytecode = False

    def find_spec(self, name: str, path: object, _target: object = None) -> ModuleSpec | None:
        """Python's imports ask this first."""
        ours = self.folder and path is None and threading.get_ident() == self._out.thread
        return spec_beside(name, self.folder) if ours else None

    def __enter__(self) -> None:
        _LOCK.acquire()
        modules, out, err = sys.modules, self._out, self._err
        if len(modules) != self._loaded:
            self._others = _own_modules(self.package)
        self._hidden = {name: modules.pop(name) for name in self._others if name in modules}
        modules.update(self._modules)
        self._loaded = len(modules)
        sys.meta_path.insert(0, self)
        # A cached copy is only told from its source by the second, which a quick edit defeats.
        self._wrote_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        if self._random:
            self._generators = _swap_generators(self._generators)
        out.thread = err.thread = threading.get_ident()
        out.usual, err.usual, sys.stdout, sys.stderr = sys.stdout, sys.stderr, out, err

    def __exit__(self, *_: object) -> None:
        modules, out, err = sys.modules, self._out, self._err
        sys.stdout, sys.stderr = out.usual, err.usual
        out.end_line()
        err.end_line()
        out.thread = err.thread = None
        if self._random:
            self._generators = _swap_generators(self._generators)
        sys.dont_write_bytecode = self._wrote_bytecode
        sys.meta_path.remove(self)
        if len(modules) != self._loaded:
            self._modules = {name: modules[name] for name in _own_modules(self.package)}
            self._random = any(map(_mentions_random, self._modules.values()))
        for name in self._modules:
            modules.pop(name, None)
        modules.update(self._hidden)
        self._loaded = len(modules)
        _LOCK.release()
