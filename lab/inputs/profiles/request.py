"""What the user says of a log: the file's name alone, or a table that says how to read it."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pnpgrid.lab.inputs.tables.cells import is_table_text
from pnpgrid.lab.inputs.values.keys import Table

_EXAMPLE = '{ file = "log.csv", column = "Power (W)" }'
OPEN = "?"  # stands in a line to paste for what only the user knows
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")  # in TOML


@dataclass(frozen=True)
class Request:
    """How to read one log. docs/grids.md describes the keys."""

    file: str
    columns: tuple[str, ...] = ()  # the headings of the columns to add up
    unit: str = ""
    energy: str | None = None  # "interval" or "meter"
    where: Mapping[str, list[str]] = field(default_factory=dict)  # the values to keep, by heading
    start: str | None = None  # the key `from`
    until: str | None = None
    time: tuple[str, ...] = ()  # the headings of the time
    dayfirst: bool | None = None
    decimal: str | None = None  # "." or ","
    written: Mapping[str, Any] = field(default_factory=dict)  # the table, if the user wrote one

    def line_with(self, **keys: Any) -> str:
        """Return the line of a scenario that asks for the same, with these keys added."""
        file = "FRAME" if is_table_text(self.file) else self.file
        values = {"file": file, **self.written, **keys} | {"file": file}
        line = f"\n      profile = {_toml(values)}"
        return f"{line}  # replace each {OPEN}" if OPEN in keys.values() else line


def _toml(value: Any) -> str:
    """Return a value as TOML on one line."""
    if isinstance(value, Mapping):
        pairs = (
            f"{key if _BARE_KEY.fullmatch(key) else _toml(key)} = {_toml(item)}"
            for key, item in value.items()
        )
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False, default=str)


def read_request(owner: Table) -> Request | None:
    """Read the key `profile`, which is a file's name or a table. Return None after a problem."""
    value = owner.get("profile")
    if isinstance(value, str):
        return Request(value)
    table = owner.table("profile", _EXAMPLE)
    if table is None:
        return None
    problems_before = len(table.problems.found)
    file = table.get("file", required=True)
    if not isinstance(file, str | None):
        table.reject("file", 'should be the name of a file, such as "log.csv"')
    where = table.get("where") or {}
    if not isinstance(where, Mapping):
        table.reject("where", 'should be a heading and a value, such as { device = "fridge" }')
        where = {}
    if (decimal := table.get("decimal")) not in (None, ".", ","):
        table.reject("decimal", 'should be "." or ","')
    start, until = table.get("from"), table.get("until")
    request = Request(
        file=str(file),
        columns=_headings(table, "column"),
        unit=str(table.get("unit") or "").strip(),
        energy=table.choice("energy", ("interval", "meter")),
        where={str(heading): _texts(wanted) for heading, wanted in where.items()},
        start=None if start is None else str(start),
        until=None if until is None else str(until),
        time=_headings(table, "time"),
        dayfirst=None if table.get("dayfirst") is None else table.truth("dayfirst", default=False),
        decimal=decimal,
        written=table.values,
    )
    table.finish()
    return request if len(table.problems.found) == problems_before else None


def _texts(value: Any) -> list[str]:
    return list(map(str, value if isinstance(value, list) else [value]))


def _headings(table: Table, key: str) -> tuple[str, ...]:
    """Read one heading, or a list of them."""
    value = table.get(key)
    if value is None:
        return ()
    headings = value if isinstance(value, list) else [value]
    if not headings or not all(type(heading) in (str, int) for heading in headings):
        table.reject(key, "should be a heading of the file, or a list of headings")
    return tuple(map(str, headings))
