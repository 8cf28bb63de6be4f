"""Converting Python objects and table cells to the plain values that a TOML file can hold."""

import os
import sys
from collections.abc import Mapping
from typing import Any

from pnpgrid.bus.errors import BadInputError

from .problems import show
from .units import Cell, standalone_text

_ID_KEYS = ("id", "from", "to")


def plain(value: Any, key: str = "") -> Any:
    """Return a deep copy that is made of dicts, lists, texts and numbers.

    Arrays and tuples become lists. A data frame becomes a list of its rows, and a class becomes
    "module:Class". A value of an unknown type is returned as it is. `key` is the key under which
    the value stands: a cell that holds an id is never rewritten as a number.
    """
    if isinstance(value, Cell):
        return str(value) if key in _ID_KEYS else standalone_text(value)
    if value is None or type(value) in (str, int, float, bool):
        return value
    if isinstance(value, Mapping):
        return {str(name): plain(item, str(name)) for name, item in value.items()}
    if isinstance(value, type):
        return _class_name(value)
    if hasattr(value, "iterrows"):  # a pandas data frame
        return [plain(_without_nan(row)) for row in value.to_dict("records")]
    if hasattr(value, "tolist"):  # a NumPy array or number
        return plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _without_nan(row: dict[Any, Any]) -> dict[Any, Any]:
    """Drop the empty cells of a data frame's row. They hold NaN, which is unequal to itself."""
    return {column: cell for column, cell in row.items() if cell == cell}


def _class_name(user_class: type) -> str:
    """Return "module:Class". Raise BadInputError if another process could not import the class."""
    module, name = user_class.__module__, user_class.__name__
    file = getattr(sys.modules.get(module), "__file__", None)
    if not file or module == "__main__" or "." in user_class.__qualname__:
        raise BadInputError(
            f"the class {show(name)} needs a file of its own, since each agent loads it "
            f'afresh. In a notebook, start its cell with "%%writefile law.py", and then name it as '
            f'"law.py:{name}"'
        )
    return f"{module}:{name}"
