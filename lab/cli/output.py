"""Printing results and warnings."""

import json
from typing import Any, Protocol

from pnpgrid.lab.output.shown import TextTable, table_text


def print_json(value: dict[str, Any]) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


class _Result(Protocol):
    def to_dict(self) -> dict[str, Any]: ...


def print_result(result: _Result, *, as_json: bool) -> None:
    print_json(result.to_dict()) if as_json else print(result)


def print_table(rows: TextTable) -> None:
    print(table_text(rows))
