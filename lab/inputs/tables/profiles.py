"""Load profiles as loggers write them.

A file holds the profile of one node, in columns for the time and for r, i or p. A *wide* file holds
the profiles of several nodes, and each of its headings names a node.
"""

import re
from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.problems import Problems, show
from pnpgrid.lab.inputs.values.units import Cell, unit_scale

from .columns import DATE, PROFILE_LOADS, TIME, Column
from .header import Vocabulary
from .headings import Heading, possible_splits
from .sheets import ParsedSheet, parse_sheet
from .timestamps import TimestampError, is_day_number, is_timestamp, seconds_from_start

_GAPS = ("nan", "na", "n/a", "#n/a", "null", "none", "--")  # how loggers mark a missing sample
_VOLTAGE_HEADING = re.compile(r"volt|^[uv](bus|dc)?(\b|_)|[ _(\[]k?v[)\]]?$", re.IGNORECASE)
_MAX_LISTED_COLUMNS = 8  # in a message
# In a wide file, a column's key is a node's id, this separator, and r, i or p. No id can hold it.
_SEPARATOR = "\0"
_NO_NODE = ""  # stands for the node of a column whose heading names none


class _LoadPart(NamedTuple):
    """What one column of a profile sets."""

    node: str  # an id, or `_NO_NODE`
    key: str  # "r", "i" or "p"

    @classmethod
    def of(cls, column: Column) -> "_LoadPart":
        node, _, key = column.key.rpartition(_SEPARATOR)
        return cls(node, key)


def read_profile_file(folder: Path, source: str, max_rows: int, problems: Problems) -> list[Table]:
    """Read the profile of one node. Return a `Table` for each row, with t and any of r, i and p."""
    parsed = parse_sheet(folder, source, Vocabulary("profile"), max_rows, problems)
    if parsed is None:
        return []
    return _rows_by_node(parsed, problems).get(_NO_NODE, [])


def read_wide_file(
    folder: Path, source: str, ids: Collection[str], max_rows: int, problems: Problems
) -> dict[str, list[Table]]:
    """Read a wide file. Return the rows of each node's profile, as `read_profile_file` does.

    A heading is one of `ids` with a unit, as in "house (kW)", or with r, i or p, as in "house p".
    The result is empty if `problems` holds any problem.
    """
    node_by_name = {_simplified(node): node for node in ids} | {node: node for node in ids}
    vocabulary = Vocabulary("profile", read_special=partial(_read_node_heading, node_by_name))
    parsed = parse_sheet(folder, source, vocabulary, max_rows, problems)
    if parsed is None:
        return {}
    for k, heading in parsed.header.headings.items():
        text, part = show(parsed.header.texts[k]), _LoadPart.of(heading.column)
        if not part.key:
            example = show(f"{part.node} (kW)")
            problems.add(parsed.name, f"the column {text} needs a unit of load, as in {example}")
        elif heading.column in PROFILE_LOADS:
            problems.add(parsed.name, f"the column {text} names no DGU or bus")
    rows = _rows_by_node(parsed, problems)
    rows.pop(_NO_NODE, None)
    return {} if problems.found else rows


def _simplified(name: str) -> str:
    """Return a name in lower case, with underscores between its words."""
    return name.lower().replace(" ", "_").replace(".", "_").replace(":", "_")


def _read_node_heading(node_by_name: Mapping[str, str], text: str) -> Heading | None:
    """Return the meaning of a heading that names a node, or None for any other heading."""
    splits = possible_splits(text)
    for name, unit, _ in splits:
        for column in PROFILE_LOADS:
            if node := _node_named(node_by_name, name, unit, column):
                return Heading(column._replace(key=f"{node}{_SEPARATOR}{column.key}"), unit)
    if node := node_by_name.get(splits[0].name):
        # The heading does not say which part of the load it is. `read_wide_file` refuses it.
        return Heading(Column(f"{node}{_SEPARATOR}", kind="word", spellings=()), unit="")
    return None


def _node_named(
    node_by_name: Mapping[str, str], name: str, unit: str, column: Column
) -> str | None:
    """Return the node that a heading names, if the heading is for this part of a load."""
    node = None
    if unit and unit_scale(unit, column.kind):  # as in "house (kW)"
        node = node_by_name.get(name) or node_by_name.get(_simplified(name))
    words = _simplified(name).split("_")
    if not node and words[0] in column.spellings:  # as in "p house"
        node = node_by_name.get("_".join(words[1:]))
    if not node and words[-1] in column.spellings:  # as in "house p"
        node = node_by_name.get("_".join(words[:-1]))
    return node


def _rows_by_node(parsed: ParsedSheet, problems: Problems) -> dict[str, list[Table]]:
    """Return the rows of each node's profile.

    In a gap, the previous value holds. A node of a wide file gets a row only if a value changes.
    """
    parts = {
        k: _LoadPart.of(heading.column)
        for k, heading in parsed.header.headings.items()
        if heading.column not in (TIME, DATE)
    }
    latest: dict[str, dict[str, Cell]] = {part.node: {} for part in parts.values()}
    tables: dict[str, list[Table]] = {node: [] for node in latest}
    _check_load_columns(parsed, set(parts.values()), problems)
    times = _times(parsed, problems) if parts else []
    for row, time in zip(parsed.rows, times, strict=False):
        updated_nodes: dict[str, None] = {}  # a set that keeps its order
        for k, (node, key) in parts.items():
            cell = row.cells.get(k)
            if not cell or cell.lower() in _GAPS:
                continue
            if node == _NO_NODE or latest[node].get(key) != cell:
                latest[node][key] = cell
                updated_nodes[node] = None
        for node in updated_nodes:
            place = row.place if node == _NO_NODE else f"{row.place}, column of {show(node)}"
            tables[node].append(Table({"t": time, **latest[node]}, place, problems))
    if times and not any(tables.values()):
        problems.add(parsed.name, "has no value for r, i or p")
    return tables


def _check_load_columns(parsed: ParsedSheet, parts: set[_LoadPart], problems: Problems) -> None:
    """Check that the file has a load, and that no load is logged both as current and as power."""
    unused = parsed.header.unused_texts()
    if not parts:
        listed = ", ".join(map(show, unused[:_MAX_LISTED_COLUMNS])) or "its headings"
        problems.add(
            parsed.name,
            f"has no column of load among {listed}; "
            "head one r, i or p with a unit, or in a wide file a node's exact id with a unit",
        )
    elif any(_LoadPart(part.node, "i") in parts for part in parts if part.key == "p"):
        if any(_VOLTAGE_HEADING.search(text) for text in unused):
            text = "has a voltage, a current and a power, so the load would count twice; keep one"
            problems.add(parsed.name, text)
        else:
            problems.warn(
                parsed.name, "has a current and a power for one load, and draws their sum"
            )


def _times(parsed: ParsedSheet, problems: Problems) -> list[Cell | float | None]:
    """Return the time of each row, or an empty list if the times cannot be read.

    Timestamps become seconds from the first row. Other cells are returned as they are, to be read
    as quantities.
    """
    headings = parsed.header.headings
    index_of = {heading.column: k for k, heading in headings.items()}
    indices = [index_of[column] for column in (DATE, TIME) if column in index_of]
    if not indices:
        problems.add(parsed.name, "has no column for the time, such as t or timestamp")
        return []
    if not parsed.rows:
        return []
    texts = [" ".join(row.cells[k] for k in indices if k in row.cells) for row in parsed.rows]
    if DATE in index_of or is_timestamp(texts[0]):
        time_format = " ".join(headings[k].unit for k in indices).strip()
        try:
            return list(seconds_from_start(texts, time_format))
        except TimestampError as error:
            problems.add(parsed.rows[error.row].place, f"{show(texts[error.row])} {error}")
            return []
    if is_day_number(texts[0]) and not headings[index_of[TIME]].unit:
        advice = 'format that column as dates; or if they are seconds, head it "t (s)"'
        problems.add(parsed.rows[0].place, f"{texts[0]} may be a spreadsheet's date; {advice}")
    return [row.cells.get(index_of[TIME]) for row in parsed.rows]
