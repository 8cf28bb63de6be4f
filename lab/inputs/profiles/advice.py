"""The advice for a log that does not say which of its columns to play."""

import re
from typing import Any

from pnpgrid.lab.inputs.tables.numbers import is_number

from .layout import LogColumn
from .log import Log
from .request import OPEN
from .units import ENERGY_CHOICE, KEY_OF_KIND, kind_of, likely_energy, stated_unit

_MAX_ADVISED = 100  # columns among which the advice chooses
_LOAD_HEADING = re.compile(r"power|load|value|state|usage|consum|leistung", re.IGNORECASE)


def numeric_columns(log: Log) -> list[LogColumn]:
    """Return the columns of numbers that are not the time, and not used to choose rows."""
    columns = (column for column in log.layout.columns if column.name and column.k not in log.used)
    return [column for column in columns if is_number(log.layout.first_value(column))]


def advice_for_unclear(log: Log) -> str:
    """Return what to add to a profile whose column is unknown, with a line to paste."""
    columns, request = numeric_columns(log)[:_MAX_ADVISED], log.request
    if not columns:
        return "None of them holds numbers"
    kinds = {column: kind_of(stated_unit(column, log)) for column in columns}
    wanted = ["energy"] if request.energy else KEY_OF_KIND
    likely = [column for kind in wanted for column in columns if kinds[column] == kind]
    likely += [c for c in columns if len(columns) == 1 or _LOAD_HEADING.search(c.name)]
    keys: dict[str, Any] = {"column": likely[0].name if likely else OPEN}
    kind, advice = kinds[likely[0]] if likely else None, "Name the one to play"
    if kind == "energy" and not request.energy:
        keys["energy"] = likely_energy(likely[0], log)
        advice += f". {ENERGY_CHOICE}"
    elif not (kind or request.unit):
        keys["unit"] = OPEN
        advice += ", and give its unit"
    return f"{advice}, as in{request.line_with(**keys)}"
