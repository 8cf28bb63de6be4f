"""Load profiles as loggers write them: a file for one node, or a wide one for several."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from pnpgrid.lab.inputs.values.keys import Table
from pnpgrid.lab.inputs.values.problems import Problems, show
from pnpgrid.lab.inputs.values.units import Cell, unit_scale

from .columns import DATE, TIME, VALUES, Column, Heading, readings
from .sheets import Parsed, parse
from .timestamps import ClockError, is_day_number, is_stamp, seconds_from_start

_GAPS = ("nan", "na", "n/a", "#n/a", "null", "none", "--")
_VOLTAGE = re.compile(r"volt|^[uv](bus|dc)?(\b|_)|[ _(\[]k?v[)\]]?$", re.IGNORECASE)
_OWNER = "\0"  # between a node's id and its key, in the key of a wide file's column


def read_profile_file(folder: Path, source: str, most: int, problems: Problems) -> list[Table]:
    parsed = parse(folder, source, "profile", most, problems)
    if parsed is None:
        return []
    return _rows(parsed, problems).get("", [])


def read_wide_file(
    folder: Path, source: str, ids: Collection[str], most: int, problems: Problems
) -> dict[str, list[Table]]:
    """A heading is an id with a unit, as in "house (kW)", or with r, i or p, as in "house p"."""
    spelt = {_plain(node): node for node in ids} | {node: node for node in ids}

    def own(text: str) -> Heading | None:
        for name, unit, _ in readings(text):
            whole = spelt.get(name) or spelt.get(_plain(name))
            words = _plain(name).split("_")
            for column in VALUES:
                node = whole if unit and unit_scale(unit, column.kind) else None
                for word, rest in ((words[0], words[1:]), (words[-1], words[:-1])):
                    node = node or (spelt.get("_".join(rest)) if word in column.spellings else None)
                if node:
                    return Heading(column._replace(key=f"{node}{_OWNER}{column.key}"), unit)
        node = spelt.get(readings(text)[0][0])
        return Heading(Column(f"{node}{_OWNER}", "word", ()), "") if node else None

    parsed = parse(folder, source, "profile", most, problems, own)
    if parsed is None:
        return {}
    for k, (column, _, _) in parsed.headings.items():
        text = show(parsed.header[k])
        if column.key.endswith(_OWNER):
            example = show(f"{column.key[:-1]} (kW)")
            problems.add(parsed.name, f"the column {text} needs a unit of load, as in {example}")
        elif column in VALUES:
            problems.add(parsed.name, f"the column {text} names no DGU or bus")
    rows = {node: tables for node, tables in _rows(parsed, problems).items() if node}
    return {} if problems.found else rows


def _plain(name: str) -> str:
    return name.lower().replace(" ", "_").replace(".", "_").replace(":", "_")


def _times(parsed: Parsed, problems: Problems) -> list[Cell | float | None]:
    """For each row."""
    at = {heading.column: k for k, heading in parsed.headings.items()}
    places = [at[column] for column in (DATE, TIME) if column in at]
    texts = [" ".join(cells[k] for k in places if k in cells) for _, cells in parsed.rows]
    if not places:
        problems.add(parsed.name, "has no column for the time, such as t or timestamp")
        return []
    if not texts or not (DATE in at or is_stamp(texts[0])):
        if texts and is_day_number(texts[0]) and not parsed.headings[places[0]].unit:
            advice = 'format that column as dates; or if they are seconds, head it "t (s)"'
            problems.add(parsed.rows[0][0], f"{texts[0]} may be a spreadsheet's date; {advice}")
        return [cells.get(places[0]) for _, cells in parsed.rows]
    try:
        return list(
            seconds_from_start(texts, " ".join(parsed.headings[k].unit for k in places).strip())
        )
    except ClockError as error:
        problems.add(parsed.rows[error.row][0], f"{show(texts[error.row])} {error}")
        return []


def _check_columns(parsed: Parsed, keys: set[tuple[str, str]], problems: Problems) -> None:
    others = [text for k, text in enumerate(parsed.header) if text and k not in parsed.headings]
    if not keys:
        problems.add(
            parsed.name,
            f"has no column of load among {', '.join(map(show, others[:8])) or 'its headings'}; "
            "head one r, i or p with a unit, or in a wide file a node's exact id with a unit",
        )
    elif any((node, "i") in keys for node, key in keys if key == "p"):
        if any(_VOLTAGE.search(text) for text in others):
            text = "has a voltage, a current and a power, so the load would count twice; keep one"
            problems.add(parsed.name, text)
        else:
            problems.warn(
                parsed.name, "has a current and a power for one load, and draws their sum"
            )


def _rows(parsed: Parsed, problems: Problems) -> dict[str, list[Table]]:
    """By node, or under "" for the file's own. A gap keeps the value before it."""
    columns = {k: h.column for k, h in parsed.headings.items() if h.column not in (TIME, DATE)}
    keys = {k: column.key.rpartition(_OWNER)[::2] for k, column in columns.items()}
    values: dict[str, dict[str, Any]] = {node: {} for node, _ in keys.values()}
    tables: dict[str, list[Table]] = {node: [] for node in values}
    _check_columns(parsed, set(keys.values()), problems)
    times = _times(parsed, problems) if keys else []
    for (place, cells), t in zip(parsed.rows, times, strict=False):
        fresh = {}
        for k, (node, key) in keys.items():
            cell = cells.get(k)
            if cell and cell.lower() not in _GAPS and not (node and values[node].get(key) == cell):
                values[node][key] = fresh[node] = cell
        for node in fresh:
            where = f"{place}, column of {show(node)}" if node else place
            tables[node].append(Table({"t": t, **values[node]}, where, problems))
    if times and not any(tables.values()):
        problems.add(parsed.name, "has no value for r, i or p")
    return tables
