"""Loading the user's own controller class."""

import importlib.util
import sys
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from ..bus.errors import BadInputError, one_line
from .law import Sample

BUNDLED = {"droop": f"{__package__}.droop:Droop"}


class Nameplate(NamedTuple):
    """What a controller class is told about its DGU, in SI units."""

    id: str
    rt: float
    lt: float
    ct: float
    vref: float
    vdc: float
    period: float
    max_age: float


class Controller(Protocol):
    """Built as `Class(nameplate, **options)`, then asked for the converter's voltage each tick."""

    def command(self, now: Sample) -> float: ...


def load_class(name: str) -> Any:
    """Find "FILE.py:Class", "package.module:Class" or a bundled name. This runs the user's code."""
    source, _, attribute = BUNDLED.get(name, name).rpartition(":")
    if not source:
        raise BadInputError(
            f'controller "{name}" should be "FILE.py:Class", "module:Class" or "droop"'
        )
    try:
        module = _run_file(Path(source)) if source.endswith(".py") else import_module(source)
    except (Exception, SystemExit) as error:
        raise BadInputError(f"controller {source} cannot be loaded: {one_line(error)}") from None
    found = getattr(module, attribute, None)
    if not callable(getattr(found, "command", None)):
        raise BadInputError(f"{source} has no class {attribute} with a command(self, now) method")
    return found


def _run_file(path: Path) -> Any:
    # A fresh module each time: offline agents must not share state that separate processes lack.
    spec: Any = importlib.util.spec_from_file_location(f"pnpgrid_controller_{path.stem}", path)
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # it may import the files beside it
    spec.loader.exec_module(module)
    return module


def build(found: Any, nameplate: Nameplate, options: Mapping[str, Any]) -> Controller:
    try:
        controller: Controller = found(nameplate, **options)
    except (Exception, SystemExit) as error:
        raise BadInputError(
            f"controller {found.__name__} cannot start: {one_line(error)}"
        ) from None
    return controller
