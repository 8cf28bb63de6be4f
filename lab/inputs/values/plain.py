"""Python objects and table cells as the plain values that a TOML file holds."""

import os
import sys
from collections.abc import Mapping
from typing import Any

from pnpgrid.bus.errors import BadInputError

from .problems import show
from .units import Cell, spelt_out

_IDS = ("id", "from", "to")


def plain(value: Any, key: str = "") -> Any:
    """A deep copy. Arrays and tuples become lists, a data frame its rows, and a class its name."""
    if isinstance(value, Cell):
        return str(value) if key in _IDS else spelt_out(value)
    if value is None or type(value) in (str, int, float, bool):
        return value
    if isinstance(value, Mapping):
        return {str(k): plain(item, str(k)) for k, item in value.items()}
    if isinstance(value, type):
        return _class_name(value)
    if hasattr(value, "iterrows"):
        rows = value.to_dict("records")
        return [plain({k: x for k, x in row.items() if x == x}) for row in rows]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _class_name(kind: type) -> str:
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    if not file or kind.__module__ == "__main__" or "." in kind.__qualname__:
        raise BadInputError(
            f"the class {show(kind.__name__)} needs a file of its own, since each agent loads it "
            f'afresh. In a notebook, start its cell with "%%writefile law.py", and then name it as '
            f'"law.py:{kind.__name__}"'
        )
    return f"{kind.__module__}:{kind.__name__}"
