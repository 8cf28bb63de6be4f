"""pnpgrid's Python API. These names are public; everything else in the package is private.

run(scenario, ...)     run an experiment, and get its `Run`
load(folder)           open a run folder as a `Run`
connect(broker, ...)   operate a running `Grid`
Nameplate, Sample      what the user's own controller class is given
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..agents.custom import Nameplate
    from ..agents.law import Sample
    from ..bus.errors import BadInputError, RunError
    from .analysis.run import Run, load
    from .remote import Grid, connect
    from .running.runner import run

__all__ = [
    "BadInputError",
    "Grid",
    "Nameplate",
    "Run",
    "RunError",
    "Sample",
    "connect",
    "load",
    "run",
]

# Imported on first use: an agent's process passes through this package, and must stay small.
_HOMES = {
    "..agents.custom": ("Nameplate",),
    "..agents.law": ("Sample",),
    "..bus.errors": ("BadInputError", "RunError"),
    ".analysis.run": ("Run", "load"),
    ".remote": ("Grid", "connect"),
    ".running.runner": ("run",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
