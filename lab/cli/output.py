"""Prints the results of commands on standard output."""

import json
from typing import Any, Protocol

from pnpgrid.lab.output.shown import TextTable, table_text


def print_json(value: dict[str, Any]) -> None:
    """Print indented JSON. NaN and infinity raise ValueError, since JSON does not allow them."""
    print(json.dumps(value, indent=2, allow_nan=False))


class _Result(Protocol):
    def to_dict(self) -> dict[str, Any]: ...


def print_result(result: _Result, *, as_json: bool) -> None:
    """Print a result as JSON for programs, or as text for people."""
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)


def print_table(rows: TextTable) -> None:
    """Print rows of text with their columns aligned."""
    print(table_text(rows))
