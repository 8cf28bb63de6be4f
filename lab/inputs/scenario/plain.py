"""Converting Python objects and table cells to the plain values that a TOML file can hold."""

import os
import sys
from collections.abc import Mapping
from datetime import date, time
from typing import Any

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.tables.header import Vocabulary
from pnpgrid.lab.inputs.values.keys import key_name
from pnpgrid.lab.inputs.values.problems import show
from pnpgrid.lab.inputs.values.units import Cell, standalone_text

_ID_KEYS = ("id", "from", "to")


def plain(value: Any, key: str = "") -> Any:
    """Return a deep copy that is made of dicts, lists, texts and numbers.

    Arrays and tuples become lists. A data frame becomes the text of its CSV file, or a list of its
    rows. A class becomes "module:Class". A value of an unknown type is returned as it is. `key` is
    the key under which the value stands: a cell that holds an id is never rewritten as a number.
    """
    if isinstance(value, Cell):
        return str(value) if key in _ID_KEYS else standalone_text(value)
    if value is None or type(value) in (str, int, float, bool):
        return value
    if isinstance(value, Mapping):
        return {str(name): plain(item, str(name)) for name, item in value.items()}
    if isinstance(value, type):
        return _class_name(value)
    if hasattr(value, "to_csv") and _is_like_a_file(value, key_name(key.rpartition(".")[2])):
        return _csv_text(value)
    if isinstance(value, date | time):
        return str(value)
    if hasattr(value, "iterrows"):  # a pandas data frame
        return [plain(_without_nan(row)) for row in value.to_dict("records")]
    if hasattr(value, "tolist"):  # a NumPy array or number
        return plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _is_like_a_file(frame: Any, key: str) -> bool:
    """Return whether a data frame or a series under this key is read as its CSV file would be.

    It is not if its columns are a scenario's own keys, since those include some that no file has.
    """
    columns = [str(column) for column in getattr(frame, "columns", ())]
    if key in ("profile", "file"):
        return "v_min" not in columns
    if key not in ("dgu", "bus", "line") or not columns:
        return False
    if any(isinstance(cell, Mapping | list | tuple) for cell in frame.to_numpy().flat):
        return False
    headings = {text: Vocabulary(key).meaning(text) for text in columns}
    return any(
        heading and heading.column.key != key_name(text) for text, heading in headings.items()
    )


def _csv_text(frame: Any) -> str:
    """Return the CSV file of a data frame or a series. An index of times becomes a column."""
    if hasattr(frame.index, "to_timestamp"):  # periods, such as months
        frame = frame.to_timestamp()
    index = frame.index
    if index.dtype.kind == "m":  # durations, which pandas would write as "0 days 00:01:00"
        frame = frame.set_axis(index.total_seconds().rename("t (s)"))
    elif index.dtype.kind == "M" and index.name is None:
        frame = frame.rename_axis("time")
    if hasattr(frame, "columns"):
        durations = frame.select_dtypes("timedelta")
        frame = frame.assign(**{str(k): x.dt.total_seconds() for k, x in durations.items()})
    has_index = any(frame.index.names) or "vn_kv" in getattr(frame, "columns", ())  # pandapower's
    return str(frame.to_csv(index=has_index, lineterminator="\n"))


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
