"""Noticing a log that holds the rows of several devices, which must not be played as one load."""

import re
from collections.abc import Sequence
from itertools import pairwise

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.tables.numbers import is_gap, is_number
from pnpgrid.lab.inputs.values.problems import show
from pnpgrid.plant.grid.state import Array

from .layout import Layout, LogColumn
from .request import Request

_DEVICE = re.compile(
    r"(?<![a-z])(id|entity|device|sensor|meter|channel|serial|sn|node|bus|dgu|circuit|inverter"
    r"|site|series|topic|mpan|ean|units?|field)(_?(id|no|number|name|key))?\W*$",
    re.IGNORECASE,
)
_MAX_COLUMNS = 50  # that are looked at
_MAX_DEVICES = 100  # a column with more values than this, and none repeated, numbers the rows
_MAX_LISTED = 5  # values in a message


def label_columns(layout: Layout, used: set[int]) -> list[LogColumn]:
    """Return the unused columns that could name a device: by their heading, or as they are text."""
    labels = [
        column
        for column in layout.columns
        if column.k not in used and column.name
        if _DEVICE.search(column.name) or not is_number(layout.first_value(column) or "0")
    ]
    return labels[:_MAX_COLUMNS]


def check_one_device(
    column: LogColumn, values: Sequence[str], t: Array, request: Request
) -> str | None:
    """Raise BadInputError if a column shows several devices. Return a warning if it may do so.

    `values` are its cells, in rows whose times are `t`.
    """
    different = [value for value in dict.fromkeys(values) if not is_gap(value)]
    is_counter = len(different) == len(values) and (
        len(values) > _MAX_DEVICES or (len(values) > 2 and all(map(is_number, different)))
    )
    if len(different) < 2 or is_counter:
        return None
    changes = [k for k, (value, following) in enumerate(pairwise(values)) if value != following]
    # Devices are logged at the same times, or one after the other from the same start.
    goes_back = any(t[k + 1] < t[k] for k in changes)
    shares_times = sum(t[k + 1] == t[k] for k in changes) > max(1, len(changes) / 3)
    listed = ", ".join(map(show, different[:_MAX_LISTED]))
    if len(different) > _MAX_LISTED:
        listed += f" and {len(different) - _MAX_LISTED} more"
    line = request.line_with(where={**request.written.get("where", {}), column.name: different[0]})
    if _DEVICE.search(column.name) or goes_back or shares_times:
        raise BadInputError(
            f"has rows for {listed} in its column {show(column.name)}, which are not one load; "
            f"choose one, as in{line}"
        )
    if len(different) < len(changes) and len(changes) > len(values) / 2:
        return (
            f"its column {show(column.name)} alternates between {listed}; "
            f"if those are different devices, choose one, as in{line}"
        )
    return None
