"""Running the user's code as if each agent had a process to itself.

On the offline clock all agents share one process. So that they still share no state, each agent
gets its own copy of the user's modules, its own state of the global random generators, and its own
standard output and error, which lead to its log.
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

_LONGEST_LINE = 2000  # characters of a printed line that reach the log
_STDERR_DESCRIPTOR = 2
_LOCK = threading.RLock()  # all that `Isolation` swaps belongs to the whole process


def top_package(module_name: str) -> str:
    """Return the part of a module's name before its first dot."""
    return module_name.partition(".")[0]


@cache
def is_installed(file: str) -> bool:
    """Return whether a file belongs to Python or to an installed package, and not to the user."""
    path = Path(file)
    in_standard_library = path.is_relative_to(sysconfig.get_path("stdlib"))
    return in_standard_library or "site-packages" in path.parts or "dist-packages" in path.parts


def spec_beside(name: str, folder: str) -> ModuleSpec | None:
    """Find the user's module that `import name` means in a file in `folder`.

    Return None if the module is not the user's own. The order of the search is: all that is
    installed, then `folder`, and then the user's other places on `sys.path`.
    """
    on_path = PathFinder.find_spec(name)
    in_folder = PathFinder.find_spec(name, [folder])
    if name == "pnpgrid" or name in sys.stdlib_module_names:
        return None
    if on_path:
        location = on_path.origin or next(iter(on_path.submodule_search_locations or ()))
        if is_installed(location):
            return None
    if in_folder and not in_folder.origin:
        # This is a folder without __init__.py. A fixed list of locations keeps Python from joining
        # it with other folders of the same name.
        in_folder.submodule_search_locations = list(in_folder.submodule_search_locations or ())
        return on_path if on_path and on_path.origin else in_folder
    return in_folder or on_path


def _file_of(module: ModuleType | None) -> str:
    """Return a module's file, or the first folder of a package without a file, or empty text."""
    attributes = getattr(module, "__dict__", {})  # asking for an attribute would load a lazy module
    return str(attributes.get("__file__") or next(iter(attributes.get("__path__") or ()), ""))


def _loaded_user_modules(package: str) -> set[str]:
    """Return the names of the user's modules in `sys.modules`.

    The modules of `package` count as the user's even if they are installed. A package with compiled
    parts is left out, since it cannot be loaded twice.
    """
    found = set()
    shared_packages = {"__main__", "__mp_main__", "pnpgrid"}
    for name, module in list(sys.modules.items()):
        top = top_package(name)
        if top in shared_packages or top in sys.stdlib_module_names:
            continue
        try:
            file = _file_of(module)
        except (TypeError, KeyError):
            continue
        if file.endswith(tuple(EXTENSION_SUFFIXES)):
            shared_packages.add(top)
        elif file and (top == package or not is_installed(file)):
            found.add(name)
    return {name for name in found if top_package(name) not in shared_packages}


def _mentions_random(module: ModuleType) -> bool:
    """Return whether a module's source may draw random numbers, also through SciPy's `rvs`."""
    try:
        source = Path(_file_of(module)).read_bytes()
    except OSError:
        return False
    return b"random" in source or b".rvs(" in source


def _swap_generators(states: dict[str, Any]) -> dict[str, Any]:
    """Put `states` into the global random generators, and return the states that were there.

    A generator for which `states` has no entry gets a fresh seed.
    """
    previous: dict[str, Any] = {"python": random.getstate()}
    if "python" in states:
        random.setstate(states["python"])
    else:
        random.seed()
    if numpy_random := sys.modules.get("numpy.random"):
        previous["numpy"] = numpy_random.get_state()
        if "numpy" in states:
            numpy_random.set_state(states["numpy"])
        else:
            numpy_random.seed()
    return previous


class _CapturedStream(io.TextIOBase):
    """A replacement for standard output or error that passes the user's prints to `say`, by line.

    Text from other threads, and text under the debugger, goes to the original stream.
    """

    encoding = "utf-8"

    def __init__(self, say: Callable[[str], None]) -> None:
        self.thread: int | None = None  # the thread on which the user's code is running
        self.original: TextIO = sys.stderr
        self._say = say
        self._unfinished_line = ""

    def write(self, text: str) -> int:
        debugging = getattr(sys.gettrace(), "__module__", "") == "bdb"
        if debugging or threading.get_ident() != self.thread:
            return self.original.write(text)
        *lines, self._unfinished_line = (self._unfinished_line + text).split("\n")
        for line in lines:
            if line.strip():
                self._say(line[:_LONGEST_LINE])
        return len(text)

    def fileno(self) -> int:
        return _STDERR_DESCRIPTOR

    def end_line(self) -> None:
        """Pass on a last line that was printed without its line break."""
        if self._unfinished_line:
            self.write("\n")


class Isolation:
    """A context manager to enter around every call of one agent's user code.

    Entering swaps in the agent's modules, random generators and output streams. Leaving swaps them
    out again. `say` receives each line that the code prints.
    """

    def __init__(self, say: Callable[[str], None]) -> None:
        self.folder = ""  # the folder of the user's file, from which it may import other files
        self.package = ""  # a package that counts as the user's own even if it is installed
        self._stdout = _CapturedStream(say)
        self._stderr = _CapturedStream(say)
        self._own_modules: dict[str, ModuleType] = {}  # this agent's copies of the user's modules
        self._outside_names: set[str] = set()  # the user's modules that are loaded outside
        self._hidden_modules: dict[str, ModuleType] = {}  # those modules, while they are put aside
        # Searching sys.modules is slow, so it is searched again only when its size has changed.
        self._module_count = -1
        self._uses_random = True  # assumed until the user's source has been read
        self._inactive_generators: dict[str, Any] = {}  # the states that are swapped out
        self._outside_dont_write_bytecode = False

    def find_spec(self, name: str, path: object, _target: object = None) -> ModuleSpec | None:
        """Find a top-level module beside the user's file. Python's imports call this first."""
        if self.folder and path is None and threading.get_ident() == self._stdout.thread:
            return spec_beside(name, self.folder)
        return None

    def __enter__(self) -> None:
        _LOCK.acquire()
        modules, stdout, stderr = sys.modules, self._stdout, self._stderr

        if len(modules) != self._module_count:
            self._outside_names = _loaded_user_modules(self.package)
        self._hidden_modules = {
            name: modules.pop(name) for name in self._outside_names if name in modules
        }
        modules.update(self._own_modules)
        self._module_count = len(modules)
        sys.meta_path.insert(0, self)
        # Python compares cached bytecode with its source only to the second, and so can miss a
        # quick edit.
        self._outside_dont_write_bytecode = sys.dont_write_bytecode
        sys.dont_write_bytecode = True

        if self._uses_random:
            self._inactive_generators = _swap_generators(self._inactive_generators)

        stdout.thread = stderr.thread = threading.get_ident()
        stdout.original, stderr.original = sys.stdout, sys.stderr
        sys.stdout, sys.stderr = stdout, stderr

    def __exit__(self, *_: object) -> None:
        modules, stdout, stderr = sys.modules, self._stdout, self._stderr

        sys.stdout, sys.stderr = stdout.original, stderr.original
        stdout.end_line()
        stderr.end_line()
        stdout.thread = stderr.thread = None

        if self._uses_random:
            self._inactive_generators = _swap_generators(self._inactive_generators)

        sys.dont_write_bytecode = self._outside_dont_write_bytecode
        sys.meta_path.remove(self)
        if len(modules) != self._module_count:  # the user's code has imported something
            self._own_modules = {name: modules[name] for name in _loaded_user_modules(self.package)}
            self._uses_random = any(map(_mentions_random, self._own_modules.values()))
        for name in self._own_modules:
            modules.pop(name, None)
        modules.update(self._hidden_modules)
        self._module_count = len(modules)
        _LOCK.release()
