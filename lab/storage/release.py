"""Which pnpgrid this is: its version, and a fingerprint of its source.

The version changes with each release, and the fingerprint with each edit. An agent never imports
this module, since reading all source files would slow its start.
"""

import hashlib
import platform
from collections.abc import Iterable, Iterator
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

VERSION = "0.2.0"  # pyproject.toml reads it from here

_PARTS = ("agents", "bus", "plant", "lab")
_FINGERPRINT_LENGTH = 12  # characters


def _source_files(root: Path) -> Iterator[Path]:
    """Yield the modules of the package, relative to `root`. An editor's backups are left out."""
    for part in _PARTS:
        for path in (root / part).rglob("*.py"):
            relative = path.relative_to(root)
            if all(name.isidentifier() for name in relative.with_suffix("").parts):
                yield relative


def fingerprint_of_source(root: Path) -> str:
    """Return a hash of the package's Python files, which lie in the folders under `root`.

    A checkout and its wheel give the same hash, with either kind of line end.
    """
    digest = hashlib.sha256()
    for name in sorted(path.as_posix() for path in _source_files(root)):
        content = (root / name).read_bytes().replace(b"\r\n", b"\n")
        digest.update(f"{name} {len(content)}\n".encode() + content)
    return digest.hexdigest()[:_FINGERPRINT_LENGTH]


# It is taken on import, so it stays true of a process whose files are edited while it runs.
SOURCE = fingerprint_of_source(Path(__file__).parents[2])
RELEASE = f"pnpgrid {VERSION} (source {SOURCE})"


def versions(libraries: Iterable[str]) -> dict[str, str | None]:
    """Return the versions of Python, pnpgrid and these libraries. None means not installed."""
    found: dict[str, str | None] = {"python": platform.python_version(), "pnpgrid": VERSION}
    for library in libraries:
        try:
            found[library] = version(library)
        except PackageNotFoundError:
            found[library] = None
    return found
