"""The files of the user's own classes, which are copied into run folders, sweeps and bundles.

They are found by reading the source, and none of it is run.
"""

import ast
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from itertools import repeat
from pathlib import Path
from typing import Any, NamedTuple

from pnpgrid.agents.config import AgentConfig
from pnpgrid.agents.custom import BUNDLED
from pnpgrid.agents.isolation import spec_beside
from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.limits import MAX_FILE

KEPT = "controllers"  # the folder of the copies, beside a scenario
_ENTRY = "pnpgrid-entry.py"  # imports a class that was named by its module


def split(name: str) -> tuple[str, str]:
    """The file or the module, and the class."""
    source, _, attribute = name.rpartition(":")
    return source, attribute


def imports(tree: ast.AST) -> set[str]:
    modules = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module:
            modules.add(node.module)
    return modules


def located(name: str, folder: Path) -> str:
    """A class's name, with the full path of a file that is named from this folder.

    A folder that has been moved has its copies beside its scenario, and not where that says.
    """
    source, attribute = split(name)
    if not source.endswith(".py"):
        return name
    path = folder.absolute() / source
    beside = folder.absolute().joinpath(*path.parts[-3:])
    is_copy = len(path.parts) > 3 and path.parts[-3] == KEPT and path.parts[-2].isdigit()
    return f"{beside if is_copy and beside.is_file() else path}:{attribute}"


def _of_module(spec: ModuleSpec | None) -> Iterator[tuple[str, Path]]:
    """Its file, or every Python file of a package, each with its name in a copy."""
    if spec is None:
        return
    for place in map(Path, spec.submodule_search_locations or ()):
        for path in sorted(place.rglob("*.py")):
            yield f"{spec.name}/{path.relative_to(place).as_posix()}", path
    if not spec.submodule_search_locations and (spec.origin or "").endswith(".py"):
        yield f"{spec.name}.py", Path(spec.origin or "")


def _data(name: str, path: Path, tree: ast.AST) -> Iterator[tuple[str, Path]]:
    """The files beside a source file that it names in full, such as a matrix of gains."""
    for node in ast.walk(tree):
        text = node.value if isinstance(node, ast.Constant) else None
        if isinstance(text, str) and re.fullmatch(r"(\w[\w .-]*/)*\w[\w .-]*", text[:256]):
            with suppress(OSError):
                if (file := path.parent / text).is_file() and file.stat().st_size <= MAX_FILE:
                    yield Path(name).parent.joinpath(text).as_posix(), file


def _files(source: str, attribute: str) -> dict[str, bytes]:
    """The first is the one to load. There is none for a module that is not Python source."""
    files, folder, seen = dict[str, bytes](), str(Path(source).parent), set[str]()
    if source.endswith(".py"):
        waiting = [(Path(source).name, Path(source))]
    else:
        seen.add(top := source.partition(".")[0])
        waiting = list(_of_module(PathFinder.find_spec(top) or find_spec(top)))
        if not waiting:
            return {}
        folder = str(waiting[0][1].parents[waiting[0][0].count("/")])
        files[_ENTRY] = f"from {source} import {attribute}\n".encode()
    while waiting:
        name, path = waiting.pop()
        if name in files:
            continue
        files[name] = path.read_bytes()
        with suppress(SyntaxError, ValueError, RecursionError):  # loading it will say so
            if name.endswith(".py"):
                tree = ast.parse(files[name])
                tops = {module.partition(".")[0] for module in imports(tree)} - seen
                seen |= tops
                waiting += _data(name, path, tree)
                waiting += [f for top in sorted(tops) for f in _of_module(spec_beside(top, folder))]
    return files


def _is_ours(name: str) -> bool:
    return name in BUNDLED or split(name)[0].partition(".")[0] in ("pnpgrid", "")


class Sources(NamedTuple):
    """The source of some classes, as it was when it was read."""

    entries: dict[str, str]  # for each class's name, that in the copy, relative to it
    files: dict[str, bytes]

    @classmethod
    def read(cls, names: Iterable[str]) -> "Sources":
        """Raises BadInputError if a file cannot be read."""
        entries, files = dict[str, str](), dict[str, bytes]()
        folders: dict[tuple[tuple[str, bytes], ...], str] = {}
        for name in dict.fromkeys(name for name in names if not _is_ours(name)):
            source, attribute = split(name)
            try:
                own = _files(source, attribute)
            except OSError as error:
                raise BadInputError(f"controller {error.filename}: {error.strerror}") from None
            if own:
                folder = folders.setdefault(tuple(own.items()), f"{KEPT}/{len(folders) + 1}")
                entries[name] = f"{folder}/{next(iter(own))}:{attribute}"
                files |= {f"{folder}/{path}": content for path, content in own.items()}
        return cls(entries, files)

    def write(self, folder: Path) -> dict[str, str]:
        """Return the name of each class's copy."""
        for name, content in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        return self.names_in(folder)

    def names_in(self, folder: Path) -> dict[str, str]:
        return {name: f"{folder.absolute()}/{entry}" for name, entry in self.entries.items()}


def _is_class_key(key: object) -> bool:
    return str(key).rpartition(".")[2].strip().lower() in ("controller", "layer")


def classes_in(values: Any, key: object = "") -> Iterator[str]:
    """The classes that a scenario's values, or changes of them, name."""
    if isinstance(values, str) and _is_class_key(key):
        yield values
    elif isinstance(values, dict | list) and key not in ("options", "profile"):
        for own, item in values.items() if isinstance(values, dict) else zip(repeat(""), values):
            yield from classes_in(item, own)


def with_sources(
    values: Any,
    names: Mapping[str, str] | None = None,
    key: object = "",
    beside: Path | None = None,
) -> Any:
    """Those values with their classes renamed, or with their files found from a folder."""
    if isinstance(values, str) and _is_class_key(key):
        return located(values, beside) if beside else (names or {}).get(values, values)
    if isinstance(values, dict) and key != "options":
        return {own: with_sources(item, names, own, beside) for own, item in values.items()}
    if isinstance(values, list) and key != "profile":
        return [with_sources(item, names, "", beside) for item in values]
    return values


def classes_of(agents: Mapping[str, AgentConfig]) -> list[str]:
    return [name for config in agents.values() if (name := config.own_class)]


def renamed(config: AgentConfig, names: Mapping[str, str]) -> AgentConfig:
    key = "layer" if config.layer else "controller"
    name = names.get(config.own_class or "")
    return replace(config, **{key: name}) if name else config  # type: ignore[arg-type]


class KeptSources:
    """A run's copy. Agents run the original, beside all its files, unless that has been edited."""

    def __init__(self, agents: Mapping[str, AgentConfig]) -> None:
        self._names = classes_of(agents)
        self._sources = Sources.read(self._names)
        self._copies: dict[str, str] = {}

    def write(self, folder: Path) -> dict[str, str]:
        self._copies = self._sources.write(folder)
        return self._copies

    def for_restart(self, config: AgentConfig) -> AgentConfig:
        with suppress(BadInputError):
            if not config.own_class or Sources.read(self._names) == self._sources:
                return config
        return renamed(config, self._copies)
