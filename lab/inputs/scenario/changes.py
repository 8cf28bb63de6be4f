"""Changing a scenario's values by keys such as `period`, `dgu.3.lt` and `line.*.r`.

The parts of such a key form a *path* through the scenario's tables and lists. In a list, a part
chooses entries: a node by its id, a line or a pair of peers by its ends, or all entries by `*`. An
entry that is not a node may also be chosen by its number, counted from 1.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pnpgrid.bus.limits import MAX_EVENTS
from pnpgrid.lab.inputs.profiles.reading import read_log
from pnpgrid.lab.inputs.values.ids import as_name
from pnpgrid.lab.inputs.values.keys import Table, key_name
from pnpgrid.lab.inputs.values.problems import BadKeyError, Problems, show
from pnpgrid.plant.grid.wording import list_ids

Values = dict[str, Any]

_LISTS = ("dgu", "bus", "line", "event", "peer")
_NODE_NOUNS = {"dgu": "DGU", "bus": "bus"}  # the lists of nodes, and their names in messages
_INHERITED_TABLES = (
    "link",
    "noise",
    "battery",
    "pv",
)  # a DGU without its own table takes the top-level one
# The user chooses the keys of these tables, so their spelling is kept.
_TABLES_WITH_FREE_KEYS = "options", "bias", "initial", "safe"
_MAX_DIGITS = 9  # that are read of an entry's number


def apply_changes(
    values: Values, changes: Mapping[str, Any], warn: Callable[[str], None]
) -> Values:
    """Return a copy of a scenario's values with these changes. A value of None removes its key.

    Raise BadKeyError if a key's path cannot be followed. The new values are not checked here.
    """
    for key, value in changes.items():
        path = key.strip().split(".")
        try:
            values = _apply_change(values, path, value, warn)
        except BadKeyError as error:
            raise BadKeyError(f"the key {show(key)} leads nowhere: {error}") from None
    return values


def _apply_change(values: Values, path: list[str], value: Any, warn: Callable[[str], None]) -> Any:
    """Return a copy with one change.

    A top-level key such as `vref` is a default for the nodes that have no value of their own. If
    all DGUs or all buses have their own, a new default would have no effect on them. Their own
    values are then changed.
    """
    key = key_name(path[0])
    if key in _LISTS:
        return _with_value(values, path, value, top=values)
    if key == "profile" and len(path) == 1 and (columns := _nodes_in_wide_file(values, value)):
        return _with_wide_profile(values, value, columns, warn)
    for kind, noun in _NODE_NOUNS.items():
        nodes = _nodes(values, kind)
        with_own_value = [str(node.get("id")) for node in nodes if key in node]
        if with_own_value and len(with_own_value) == len(nodes):
            values = _with_value(values, [kind, "*", *path], value, top=values)
            return _with_value(values, path, value, top=values) if key in values else values
        if with_own_value:
            ids, key_for_all = list_ids(with_own_value), ".".join([kind, "*", *path])
            warn(f"{noun} {ids} keeps its own {key}; {key_for_all} sets all")
    return _with_value(values, path, value, top=values)


def _nodes(values: Values, kind: str) -> list[Values]:
    """Return the tables under "dgu" or "bus". An earlier change may have left something else."""
    nodes = values.get(kind)
    return [node for node in nodes if isinstance(node, dict)] if isinstance(nodes, list) else []


def _nodes_in_wide_file(values: Values, source: Any) -> set[str]:
    """Return the nodes for which a profile's file has a column. Any other value gives none."""
    if not isinstance(source, str | dict) or (isinstance(source, dict) and "column" in source):
        return set()
    ids = {as_name(node.get("id")) or "" for kind in _NODE_NOUNS for node in _nodes(values, kind)}
    owner = Table({"profile": source}, "", Problems("the changed scenario"))
    return set(read_log(owner, Path(), MAX_EVENTS, ids).rows)


def _with_wide_profile(
    values: Values, source: Any, columns: set[str], warn: Callable[[str], None]
) -> Values:
    """Return a copy in which the file `source` replaces the profiles of the nodes in `columns`."""
    changed = {**values, "profile": source}
    for kind, noun in _NODE_NOUNS.items():
        nodes = _nodes(values, kind)
        if nodes and nodes == values[kind]:
            changed[kind] = [
                {**node, "profile": None} if as_name(node.get("id")) in columns else node
                for node in nodes
            ]
        if kept := [str(node.get("id")) for node in _nodes(changed, kind) if node.get("profile")]:
            warn(f"{noun} {list_ids(kept)} keeps its profile, as the new file has no column for it")
    return changed


def _with_value(part: Any, path: list[str], value: Any, top: Values, name: str = "") -> Any:
    """Return a copy of a part of a scenario, with `value` at the end of `path`.

    `top` is the whole scenario, and `name` is the key under which `part` stands.
    """
    if not path:
        return value
    if isinstance(part, list):
        chosen, remaining_path = _choose_entries(part, path, name)
        entries = [
            _with_value(entry, remaining_path, value, top, name) if k in chosen else entry
            for k, entry in enumerate(part)
        ]
        return [entry for entry in entries if entry is not None]
    if not isinstance(part, dict):
        raise BadKeyError(f"{name} is {show(part)}, which has no part {show(path[0])}")

    wanted, *remaining_path = path
    if name not in _TABLES_WITH_FREE_KEYS:
        wanted = key_name(wanted)
    # If the table has the key in another spelling, that spelling is kept.
    key = next((old for old in part if old == wanted or key_name(old) == wanted), wanted)
    inner = part.get(key)
    if inner is None and remaining_path:
        if part is top and key in _LISTS:
            raise BadKeyError(f"the scenario has no {key}")
        inner = top.get(key, {}) if name == "dgu" and key in _INHERITED_TABLES else {}
    table = {**part, key: _with_value(inner, remaining_path, value, top, key)}
    return {key: item for key, item in table.items() if item is not None}


def _entry_names(entry: Any) -> list[str]:
    """Return the names by which a path may choose an entry: its id, or its ends as in "1-2"."""
    if not isinstance(entry, dict) or "do" in entry:  # an event has only its number
        return []
    if "id" in entry:
        return [as_name(entry["id"]) or ""]
    written_ends = entry.get("between") or [entry.get("from"), entry.get("to")]
    ends = [as_name(end) or "" for end in written_ends] if isinstance(written_ends, list) else []
    if not (ends and all(ends)):
        return []
    return [dash.join(pair) for dash in ("-", "–") for pair in (ends, ends[::-1])]


def _choose_entries(entries: list[Any], path: list[str], name: str) -> tuple[set[int], list[str]]:
    """Return the indices of the entries that the start of a path chooses, and the remaining path.

    `name` is the key of the list. Raise BadKeyError if there is no such entry.
    """
    first, *remaining_path = path
    if first == "*" and entries:
        return set(range(len(entries))), remaining_path
    names_by_entry = [_entry_names(entry) for entry in entries]
    for length in range(len(path), 0, -1):  # an id may hold dots, so the longest is tried first
        wanted = as_name(".".join(path[:length]))
        if chosen := {k for k, names in enumerate(names_by_entry) if wanted in names}:
            return chosen, path[length:]
    has_numbers = name not in _NODE_NOUNS
    if has_numbers and first.isdecimal() and 1 <= int(first[:_MAX_DIGITS]) <= len(entries):
        return {int(first) - 1}, remaining_path

    if name == "profile" and not first.isdecimal():
        raise BadKeyError(
            "a scenario keeps the rows of a profile, and not how its file was read; "
            'give the whole profile, such as { file = "log.csv", from = "2024-06-01" }'
        )
    message = f"there is no {name} {show(first)}"
    if entries:
        choices = []
        if ids := list_ids(names[0] for names in names_by_entry if names):
            choices.append(ids)
        if has_numbers:
            choices.append(f"a number from 1 to {len(entries)}")
        message += f"; write {', or '.join(choices)}, or * for all"
    raise BadKeyError(message)
