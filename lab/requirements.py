"""Which dependencies each part of pnpgrid needs. Their versions stand in pyproject.toml alone.

`python -m pnpgrid.lab.requirements PART` prints them for pip, and works with none installed.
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
PARTS = ("agent", "solver", "all")  # each holds the one before
_PROVIDERS = {"paho": "paho-mqtt", "yaml": "pyyaml", "tomli_w": "tomli-w"}  # of modules


def requirements(part: str) -> dict[str, str]:
    """pip's line for each package of a part."""
    lines = [line for line in requires("pnpgrid") or () if "extra ==" not in line]
    everything = {re.split(r"[^\w.-]", line)[0]: line for line in lines}
    names = {"agent": _AGENT, "solver": _AGENT + _SOLVER}.get(part, everything)
    return {name: everything[name] for name in names}


def is_dependency(module: str) -> bool:
    return _PROVIDERS.get(module, module) in requirements("all")


def smallest_part(modules: Iterable[str]) -> str:
    """The one that brings as many of these modules as any does."""
    tops = {module.partition(".")[0] for module in modules}
    wanted = {_PROVIDERS.get(top, top) for top in tops} & set(requirements("all"))
    return next(part for part in PARTS if wanted <= set(requirements(part)))


def import_extra(module: str, extra: str) -> Any:
    """Import what one of pnpgrid's extras brings, or raise BadInputError with how to add it."""
    try:
        return import_module(module)
    except ModuleNotFoundError:
        own = (line.partition(";") for line in requires("pnpgrid") or ())
        lines = [wanted.strip() for wanted, _, marker in own if f'"{extra}"' in marker]
        command = shlex.join([sys.executable, "-m", "pip", "install", *lines])
        raise BadInputError(
            f"this needs {module}, which is optional; add it with:\n  {command}"
        ) from None


def how_to_add(module: str, *, for_agent: bool) -> str:
    """What to say of a module that is missing, or nothing if it is none of our dependencies."""
    top = module.partition(".")[0]
    if not is_dependency(top):
        return ""
    part = smallest_part([module]) if for_agent else "all"
    present = {found.name.lower().replace("_", "-") for found in distributions()}
    lines = [line for name, line in requirements(part).items() if name not in present]
    command = shlex.join([sys.executable, "-m", "pip", "install", *(lines or [top])])
    sudo = "" if os.access(sys.prefix, os.W_OK) else "sudo "
    what = {"agent": "an agent's needs", "solver": "the solver", "all": "all but the agent"}[part]
    return f"this installation lacks {what} ({top} is missing); add it with:\n  {sudo}{command}"


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in PARTS:
        sys.exit(f"name one part: {', '.join(PARTS)}")
    print(*requirements(sys.argv[1]).values(), sep="\n")
