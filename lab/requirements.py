"""Which dependencies each part of pnpgrid needs. Only pyproject.toml gives their versions.

`python -m pnpgrid.lab.requirements PART` prints the dependencies for pip. That command works before
any of them is installed.
"""

import os
import re
import shlex
import sys
from collections.abc import Iterable
from importlib import import_module
from importlib.metadata import distributions, requires
from typing import Any

from pnpgrid.bus.errors import BadInputError

_AGENT = ("msgpack", "paho-mqtt", "structlog")
_SOLVER = ("clarabel", "cvxpy", "numpy", "scipy", "scs")
PARTS = ("agent", "solver", "all")  # each part includes the previous one
# The package that provides a module, where their names differ.
_PROVIDERS = {"paho": "paho-mqtt", "yaml": "pyyaml", "tomli_w": "tomli-w"}


def requirements(part: str) -> dict[str, str]:
    """Return pip's requirement line for each package of one of PARTS, by the package's name."""
    lines = [line for line in requires("pnpgrid") or () if "extra ==" not in line]
    everything = {re.split(r"[^\w.-]", line)[0]: line for line in lines}
    names = {"agent": _AGENT, "solver": _AGENT + _SOLVER}.get(part, everything)
    return {name: everything[name] for name in names}


def is_dependency(module: str) -> bool:
    """Return whether a full installation of pnpgrid provides this top-level module."""
    return _PROVIDERS.get(module, module) in requirements("all")


def smallest_part(modules: Iterable[str]) -> str:
    """Return the smallest of PARTS that provides the modules. Unknown modules are ignored."""
    top_levels = {module.partition(".")[0] for module in modules}
    wanted = {_PROVIDERS.get(name, name) for name in top_levels} & set(requirements("all"))
    return next(part for part in PARTS if wanted <= set(requirements(part)))


def import_extra(module: str, extra: str) -> Any:
    """Import and return a module that the optional dependency group `extra` provides.

    If the module is missing, raise BadInputError with the command that installs it.
    """
    try:
        return import_module(module)
    except ModuleNotFoundError:
        declared = (line.partition(";") for line in requires("pnpgrid") or ())
        lines = [wanted.strip() for wanted, _, marker in declared if f'"{extra}"' in marker]
        command = shlex.join([sys.executable, "-m", "pip", "install", *lines])
        raise BadInputError(
            f"this needs {module}, which is optional; add it with:\n  {command}"
        ) from None


def how_to_add(module: str, *, for_agent: bool) -> str:
    """Return advice on installing a missing module, or "" if pnpgrid does not depend on it.

    For an agent, the advice installs the smallest part that has the module. Otherwise it installs
    all dependencies.
    """
    top_level = module.partition(".")[0]
    if not is_dependency(top_level):
        return ""
    part = smallest_part([module]) if for_agent else "all"
    installed = {found.name.lower().replace("_", "-") for found in distributions()}
    lines = [line for name, line in requirements(part).items() if name not in installed]
    command = shlex.join([sys.executable, "-m", "pip", "install", *(lines or [top_level])])
    sudo = "" if os.access(sys.prefix, os.W_OK) else "sudo "
    what = {"agent": "an agent's needs", "solver": "the solver", "all": "all but the agent"}[part]
    return (
        f"this installation lacks {what} ({top_level} is missing); add it with:\n  {sudo}{command}"
    )


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in PARTS:
        sys.exit(f"name one part: {', '.join(PARTS)}")
    print(*requirements(sys.argv[1]).values(), sep="\n")
