"""The files of the user's own classes, which are copied into run folders, sweeps and bundles.

A class is named as "FILE.py:Class" or "module:Class". Its files are found by reading its source,
and none of its code is run. The files of each class are copied to `controllers/N/`.
"""

import ast
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from pnpgrid.agents import fmu_law
from pnpgrid.agents.config import AgentConfig
from pnpgrid.agents.custom import BUNDLED
from pnpgrid.agents.isolation import spec_beside
from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_FILE

_COPIES = "controllers"  # the folder of the copies, beside a scenario
_ENTRY_FILE = "pnpgrid-entry.py"  # in a copy, it imports a class that was named by its module
_RELATIVE_PATH = re.compile(r"(\w[\w .-]*/)*\w[\w .-]*")
_MAX_PATH = 256  # characters of a text that are compared with that pattern


class _File(NamedTuple):
    """A file to copy."""

    name: str  # its relative path in the copy
    path: Path  # of the original


def split(name: str) -> tuple[str, str]:
    """Split "FILE.py:Class" or "module:Class" into the part before the colon, and the class."""
    source, _, class_name = name.rpartition(":")
    return source, class_name


def imports(tree: ast.AST) -> set[str]:
    """Return the names of the modules that a parsed Python file imports anywhere in its code."""
    modules = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module:
            modules.add(node.module)
    return modules


def with_full_path(name: str, folder: Path) -> str:
    """Return a class's name with the full path of its file. A relative path starts at `folder`.

    After a run folder is moved, its scenario still names the old place of the copies. So a path
    that ends in `controllers/N/FILE.py` is first looked for in `folder`.
    """
    if name.endswith(fmu_law.SUFFIX):
        name += f":{fmu_law.CLASS_NAME}"
    source, class_name = split(name)
    if not source.endswith((".py", fmu_law.SUFFIX)):
        return name
    path = folder.absolute() / source
    match path.parts:
        case [_root, *_, copies, number, file] if copies == _COPIES and number.isdigit():
            moved = folder.absolute() / copies / number / file
            if moved.is_file():
                path = moved
    return f"{path}:{class_name}"


def _module_files(spec: ModuleSpec | None) -> Iterator[_File]:
    """Yield the file of a module, or every Python file of a package."""
    if spec is None:
        return
    if spec.submodule_search_locations:
        for folder in map(Path, spec.submodule_search_locations):
            for path in sorted(folder.rglob("*.py")):
                yield _File(f"{spec.name}/{path.relative_to(folder).as_posix()}", path)
    elif spec.origin and spec.origin.endswith(".py"):
        yield _File(f"{spec.name}.py", Path(spec.origin))


def _data_files(source: _File, tree: ast.AST) -> Iterator[_File]:
    """Yield the files beside a source file that its strings name, such as a matrix of gains."""
    for node in ast.walk(tree):
        text = node.value if isinstance(node, ast.Constant) else None
        if isinstance(text, str) and _RELATIVE_PATH.fullmatch(text[:_MAX_PATH]):
            path = source.path.parent / text
            with suppress(OSError):
                if path.is_file() and path.stat().st_size <= MAX_FILE:
                    yield _File((Path(source.name).parent / text).as_posix(), path)


def _read_files(source: str, class_name: str) -> dict[str, bytes]:
    """Return the contents of all files that a class needs, by their names in a copy.

    The first file is the one to load. The result is empty for a module without Python source.
    """
    contents: dict[str, bytes] = {}
    seen_modules: set[str] = set()
    if source.endswith((".py", fmu_law.SUFFIX)):
        to_read = [_File(Path(source).name, Path(source))]
        folder = Path(source).parent
    else:
        package = _top_level(source)
        seen_modules.add(package)
        to_read = list(_module_files(PathFinder.find_spec(package) or find_spec(package)))
        if not to_read:
            return {}
        first = to_read[0]
        folder = first.path.parents[first.name.count("/")]  # the folder that holds the package
        contents[_ENTRY_FILE] = f"from {source} import {class_name}\n".encode()
    while to_read:
        file = to_read.pop()
        if file.name in contents:
            continue
        contents[file.name] = file.path.read_bytes()
        if not file.name.endswith(".py"):
            continue
        with suppress(SyntaxError, ValueError, RecursionError):  # the agent will report the error
            tree = ast.parse(contents[file.name])
            new_modules = set(map(_top_level, imports(tree))) - seen_modules
            seen_modules |= new_modules
            to_read += _data_files(file, tree)
            specs = [spec_beside(module, str(folder)) for module in sorted(new_modules)]
            to_read += [imported for spec in specs for imported in _module_files(spec)]
    return contents


def _top_level(module: str) -> str:
    return module.partition(".")[0]


def _needs_copy(name: str) -> bool:
    """Return False for a class that comes with pnpgrid, or whose name has no file or module."""
    source, _ = split(name)
    return name not in BUNDLED and _top_level(source) not in ("pnpgrid", "")


class Sources(NamedTuple):
    """The files of some classes, as they were when they were read."""

    entries: dict[str, str]  # for each class's name, the name of its copy, with a relative path
    files: dict[str, bytes]  # the contents of the copies, by their relative paths

    @classmethod
    def read(cls, names: Iterable[str]) -> "Sources":
        """Read the files of these classes. Raise BadInputError if a file cannot be read."""
        entries: dict[str, str] = {}
        files: dict[str, bytes] = {}
        # Classes that need exactly the same files share a folder.
        folders: dict[tuple[tuple[str, bytes], ...], str] = {}
        for name in dict.fromkeys(filter(_needs_copy, names)):
            source, class_name = split(name)
            try:
                contents = _read_files(source, class_name)
            except OSError as error:
                raise BadInputError(f"controller {error.filename}: {error.strerror}") from None
            if not contents:
                continue
            folder = folders.setdefault(tuple(contents.items()), f"{_COPIES}/{len(folders) + 1}")
            file_to_load = next(iter(contents))
            entries[name] = f"{folder}/{file_to_load}:{class_name}"
            files |= {f"{folder}/{path}": content for path, content in contents.items()}
        return cls(entries, files)

    def write(self, folder: Path) -> dict[str, str]:
        """Write the copies into a folder. Return the full name of each class's copy."""
        for name, content in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        return {name: f"{folder.absolute()}/{entry}" for name, entry in self.entries.items()}


def _is_class_key(key: object) -> bool:
    """Return whether a key such as "layer" or "dgu.3.controller" names a class."""
    _, _, last_part = str(key).rpartition(".")
    return last_part.strip().lower() in ("controller", "layer")


def classes_in(values: Any, key: object = "") -> Iterator[str]:
    """Yield the names of the classes in a scenario's values, or in changes to those values.

    `key` is the key under which `values` stands. Options and profiles are not searched.
    """
    if isinstance(values, str) and _is_class_key(key):
        yield values
    elif key in ("options", "profile"):
        return
    elif isinstance(values, dict):
        for item_key, item in values.items():
            yield from classes_in(item, item_key)
    elif isinstance(values, list):
        for item in values:
            yield from classes_in(item)


def with_sources(
    values: Any,
    names: Mapping[str, str] | None = None,
    key: object = "",
    beside: Path | None = None,
) -> Any:
    """Return a copy of a scenario's values, or of changes to them, with new names for the classes.

    With `beside`, each class's file gets its full path from that folder. Otherwise `names` maps old
    names to new names. `key` is the key under which `values` stands.
    """
    if isinstance(values, str) and _is_class_key(key):
        if beside:
            return with_full_path(values, beside)
        return names.get(values, values) if names else values
    if isinstance(values, dict) and key != "options":
        return {
            item_key: with_sources(item, names, item_key, beside)
            for item_key, item in values.items()
        }
    if isinstance(values, list) and key != "profile":
        return [with_sources(item, names, beside=beside) for item in values]
    return values


def renamed(config: AgentConfig, names: Mapping[str, str]) -> AgentConfig:
    """Return an agent's settings with the new name that `names` gives its controller or layer."""
    new_name = names.get(config.own_class or "")
    if not new_name:
        return config
    if config.layer:
        return replace(config, layer=new_name)
    return replace(config, controller=new_name)


class KeptSources:
    """The files of a run's classes, as they were when the run began.

    An agent runs the original file, since all the user's other files are beside the original. An
    agent that restarts after the user has edited a file runs the copy instead.
    """

    def __init__(self, agents: Mapping[str, AgentConfig]) -> None:
        self._names = [config.own_class for config in agents.values() if config.own_class]
        self._sources = Sources.read(self._names)
        self._copies: dict[str, str] = {}  # for each class's name, the name of its copy

    def write(self, folder: Path) -> dict[str, str]:
        """Write the copies into the run's folder. Return the name of each class's copy."""
        self._copies = self._sources.write(folder)
        return self._copies

    def for_restart(self, config: AgentConfig) -> AgentConfig:
        """Return the settings for a restart. They name the copy if any file has changed."""
        with suppress(BadInputError):  # a file that cannot be read counts as changed
            if not config.own_class or Sources.read(self._names) == self._sources:
                return config
        return renamed(config, self._copies)
