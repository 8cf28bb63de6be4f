"""The files that the cases of a sweep name: tables, profiles, and the data of a controller.

A scenario takes in the rows of its own tables when it is read. A varied value is read only when its
run begins, so the sweep copies its file to `inputs/N/`, and each run reads that copy.
"""

import hashlib
import os
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pnpgrid.lab.inputs.tables.cells import file_and_sheet, is_table_text
from pnpgrid.lab.inputs.values.keys import key_name

_COPIES = "inputs"  # the folder of the copies, in a sweep's folder
_UNREADABLE = ""  # the fingerprint of a file that is missing, or cannot be read

_Keys = tuple[str, ...]  # the keys that lead to a value


def _below(keys: _Keys, key: object) -> _Keys:
    return (*keys, *map(key_name, str(key).split(".")))


def _names_table(keys: _Keys) -> bool:
    """Return whether a text under these keys names a table's file."""
    is_profile = "profile" in keys and keys[keys.index("profile") + 1 :] in ((), ("file",))
    return (is_profile and "options" not in keys) or keys in (("dgu",), ("bus",), ("line",))


def _texts(values: Any, keys: _Keys = ()) -> Iterator[tuple[_Keys, str]]:
    """Yield each text in a scenario's values or in cases, after the keys that lead to it."""
    if isinstance(values, str):
        yield keys, values
    elif isinstance(values, dict):
        for key, item in values.items():
            yield from _texts(item, _below(keys, key))
    elif isinstance(values, list):
        for item in values:
            yield from _texts(item, keys)


def with_copies(values: Any, copies: Mapping[str, str], folder: Path, keys: _Keys = ()) -> Any:
    """Return a case in which each table's file is replaced by its copy in `folder`.

    `copies` is as in `CaseFiles`.
    """
    if isinstance(values, str) and _names_table(keys):
        file, _ = file_and_sheet(values)
        if file in copies:
            return f"{folder.absolute()}/{copies[file]}{values.removeprefix(file)}"
    if isinstance(values, dict):
        return {
            key: with_copies(item, copies, folder, _below(keys, key))
            for key, item in values.items()
        }
    if isinstance(values, list):
        return [with_copies(item, copies, folder, keys) for item in values]
    return values


def _table_files(values: Any) -> list[str]:
    """Return the name of each table's file in some cases, once."""
    sources = (text for keys, text in _texts(values) if _names_table(keys))
    names = (file_and_sheet(text)[0] for text in sources if not is_table_text(text))
    return list(dict.fromkeys(names))


def fingerprint_of_file(name: str) -> str:
    """Return the SHA-256 hash of a file, or an empty text if there is no such file to read."""
    if not os.path.isfile(name):
        return _UNREADABLE
    try:
        with Path(name).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return _UNREADABLE


class CaseFiles(NamedTuple):
    """The files on which a sweep's results depend, by their names as the user wrote them."""

    fingerprints: dict[str, str]  # of each table, and of each file that an option or `plant` names
    copies: dict[str, str]  # for each table that can be read, the relative path of its copy

    @classmethod
    def find(cls, written: dict[str, Any], axes: Any) -> "CaseFiles":
        """Return the files of a sweep's axes, and of the options in its scenario, `written`."""
        tables = {name: fingerprint_of_file(name) for name in _table_files(axes)}
        readable = [name for name in tables if tables[name] != _UNREADABLE]
        copies = {name: f"{_COPIES}/{k}/{Path(name).name}" for k, name in enumerate(readable, 1)}
        options = {
            text
            for keys, text in _texts([written, axes])
            if "options" in keys or keys == ("plant", "fmu")
        }
        data = {name: found for name in sorted(options) if (found := fingerprint_of_file(name))}
        return cls(tables | data, copies)

    def copy_into(self, folder: Path) -> None:
        """Copy the tables into a sweep's folder."""
        for name, copy in self.copies.items():
            (folder / copy).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(name, folder / copy)

    def contents(self, case: dict[str, Any], folder: Path) -> dict[str, bytes]:
        """Return the copies in `folder` that one case needs, by their relative paths."""
        needed = [self.copies[name] for name in _table_files(case) if name in self.copies]
        return {copy: (folder / copy).read_bytes() for copy in needed}
