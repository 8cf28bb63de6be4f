"""Which columns of a log are played, as which part of which node's load, and in which unit.

A *wide* log holds the profiles of several nodes, and each of its headings names a node.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import NamedTuple

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.inputs.tables.columns import PROFILE_LOADS, Column
from pnpgrid.lab.inputs.tables.header import (
    Header,
    Vocabulary,
    check_columns_without_units,
    check_units,
    read_header,
)
from pnpgrid.lab.inputs.tables.headings import Heading, possible_splits
from pnpgrid.lab.inputs.values.problems import Problems, show
from pnpgrid.lab.inputs.values.units import unit_scale, written_unit

from .advice import advice_for_unclear, numeric_columns
from .log import Log
from .units import KEY_OF_KIND, kind_of, stated_unit, unit_of

NO_NODE = ""  # stands for the node of a column whose heading names none
_VOLTAGE_HEADING = re.compile(r"volt|^[uv](bus|dc)?(\b|_)|[ _(\[]k?v[)\]]?$", re.IGNORECASE)
# In a wide log, a column's key is a node's id, this separator, and r, i or p. No id can hold it.
_SEPARATOR = "\0"


class LoadPart(NamedTuple):
    """One part of one node's load, and the columns whose sum it is."""

    node: str  # an id, or `NO_NODE`
    key: str  # "r", "i" or "p"
    units: dict[int, str]  # of each column, by its index


def vocabulary(ids: Collection[str] | None, unit: str, energy: str | None) -> Vocabulary:
    """Return the headings of a wide log for these nodes, or of one node's log if `ids` is None."""
    if ids is None:
        return Vocabulary("profile")
    node_by_name = {_simplified(node): node for node in ids} | {node: node for node in ids}
    loads = (PROFILE_LOADS[-1]._replace(kind="energy"),) if energy else PROFILE_LOADS
    return Vocabulary("profile", partial(_read_node_heading, node_by_name, loads, unit))


def load_parts(log: Log, known: Vocabulary, problems: Problems) -> list[LoadPart]:
    """Return what a log's columns set. Raise BadInputError, or record problems, if that is unclear.

    The columns are those that the user names, or else those that `known` understands.
    """
    request, is_wide = log.request, known.read_special is not None
    columns = [log.layout.find(heading) for heading in request.columns]
    if len(set(columns)) < len(columns):
        raise BadInputError("has a column that is named twice, and would count twice")
    if not (columns or is_wide) and (request.unit or request.energy):
        numeric = numeric_columns(log)
        columns = numeric if len(numeric) == 1 else []
    if not columns:
        return _parts_by_heading(log, known, problems)
    units = {column.k: unit_of(column, log) for column in columns}
    keys = {KEY_OF_KIND[kind_of(unit) or ""] for unit in units.values()}
    if len(columns) > 1 and keys not in ({"p"}, {"i"}):
        raise BadInputError(
            "has columns that cannot be added; name powers alone, or currents alone"
        )
    return [LoadPart(NO_NODE, keys.pop(), units)]


def _parts_by_heading(log: Log, known: Vocabulary, problems: Problems) -> list[LoadPart]:
    layout, is_wide = log.layout, known.read_special is not None
    texts = ["" if column.k in log.used else column.heading for column in layout.columns]
    if not any(map(known.meaning, texts)) or (log.request.energy and not is_wide):
        listed = layout.listed(log.used) or "its headings"
        if is_wide:
            advice = 'head each with a node\'s exact id and a unit, as in "house (kW)"'
            raise BadInputError(f"has no column of load among {listed}; {advice}")
        raise BadInputError(f"has the columns {listed}. {advice_for_unclear(log)}")
    header = read_header(texts, known, log.sheet.place(layout.main_row.number), problems)
    header = _with_all_units(header, log)
    check_units(header, problems)
    check_columns_without_units(header, log.notes, layout.sample, problems)
    parts = list(_parts(header, is_wide, log.sheet.name, problems))
    logged = {(part.node, part.key) for part in parts}
    if any((node, "i") in logged for node, key in logged if key == "p"):
        if any(_VOLTAGE_HEADING.search(text) for text in header.unused_texts()):
            advice = "keep one"
            if not is_wide:
                (power,) = (layout.columns[k] for p in parts if p.key == "p" for k in p.units)
                advice = f"choose one, as in{log.request.line_with(column=power.name)}"
            raise BadInputError(
                f"has a voltage, a current and a power, so the load would count twice; {advice}"
            )
        problems.warn(log.sheet.name, "has a current and a power for one load, and draws their sum")
    return parts


def _with_all_units(header: Header, log: Log) -> Header:
    """Return a copy with the units that the rest of the log gives, or the key `unit`."""
    headings = dict(header.headings)
    for k, heading in header.headings.items():
        column = log.layout.columns[k]
        first_cell = log.layout.first_value(column)
        if heading.column.numeric and (column.below or log.request.unit or log.request.energy):
            headings[k] = heading._replace(unit=unit_of(column, log))
        elif heading.column in PROFILE_LOADS and not (heading.unit or written_unit(first_cell)):
            headings[k] = heading._replace(unit=stated_unit(column, log))
    return header._replace(headings=headings)


def _parts(header: Header, is_wide: bool, name: str, problems: Problems) -> Iterator[LoadPart]:
    for k, heading in header.headings.items():
        node, _, key = heading.column.key.rpartition(_SEPARATOR)
        text = show(header.texts[k])
        if not key:
            example = show(f"{node} (kW)")
            problems.add(name, f"the column {text} needs a unit of load, as in {example}")
        elif is_wide and node == NO_NODE:
            problems.add(name, f"the column {text} names no DGU or bus")
        else:
            yield LoadPart(node, key, {k: heading.unit})


def _simplified(name: str) -> str:
    """Return a name in lower case, with underscores between its words."""
    return name.lower().replace(" ", "_").replace(".", "_").replace(":", "_")


def _read_node_heading(
    node_by_name: Mapping[str, str], loads: tuple[Column, ...], default_unit: str, text: str
) -> Heading | None:
    """Return the meaning of a heading that names a node, or None for any other heading."""
    splits = possible_splits(text)
    for name, unit, _ in splits:
        for column in loads:
            if node := _node_named(node_by_name, name, unit or default_unit, column):
                return Heading(column._replace(key=f"{node}{_SEPARATOR}{column.key}"), unit)
    if node := node_by_name.get(splits[0].name):
        # The heading does not say which part of the load it is, and is refused later.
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
