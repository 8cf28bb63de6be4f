"""Changing a scenario's values by keys such as `period`, `dgu.3.lt` and `line.*.r`."""

from collections.abc import Callable, Mapping
from typing import Any

from pnpgrid.lab.inputs.values.ids import as_name
from pnpgrid.lab.inputs.values.keys import key_name
from pnpgrid.lab.inputs.values.problems import BadKeyError, show
from pnpgrid.plant.grid.wording import list_ids

Values = dict[str, Any]

_LISTS = ("dgu", "bus", "line", "event", "peer")
_INHERITED_TABLES = ("link", "noise")


def changed(values: Values, changes: Mapping[str, Any], warn: Callable[[str], None]) -> Values:
    """A changed copy. A value of None removes its key. Raises BadKeyError."""
    for key, value in changes.items():
        path = key.strip().split(".")
        try:
            values = _change(values, path, value, warn)
        except BadKeyError as error:
            raise BadKeyError(f"the key {show(key)} leads nowhere: {error}") from None
    return values


def _change(values: Values, path: list[str], value: Any, warn: Callable[[str], None]) -> Any:
    """A top-level key is a default for nodes. If none would take it, it replaces theirs."""
    first = key_name(path[0])
    for kind, noun in (("dgu", "DGU"), ("bus", "bus")) if first not in _LISTS else ():
        nodes = values.get(kind) or []
        own = [str(node.get("id")) for node in nodes if first in node]
        if own and len(own) == len(nodes):
            values = _set(values, [kind, "*", *path], value, values)
            return _set(values, path, value, values) if first in values else values
        if own:
            warn(
                f"{noun} {list_ids(own)} keeps its own {first}; {kind}.*.{'.'.join(path)} sets all"
            )
    return _set(values, path, value, values)


def _set(part: Any, path: list[str], value: Any, top: Values, name: str = "") -> Any:
    if not path:
        return value
    if isinstance(part, list):
        chosen, rest = _choose(part, path, name)
        new = [_set(x, rest, value, top, name) if k in chosen else x for k, x in enumerate(part)]
        return [item for item in new if item is not None]
    if not isinstance(part, dict):
        raise BadKeyError(f"{name} is {show(part)}, which has no part {show(path[0])}")
    key = path[0] if name in ("options", "bias") else key_name(path[0])
    key = next((old for old in part if old == key or key_name(old) == key), key)
    inner = part.get(key)
    if inner is None and len(path) > 1:
        if part is top and key in _LISTS:
            raise BadKeyError(f"the scenario has no {key}")
        inner = top.get(key, {}) if name == "dgu" and key in _INHERITED_TABLES else {}
    table = {**part, key: _set(inner, path[1:], value, top, key)}
    return {key: item for key, item in table.items() if item is not None}


def _names(item: Any) -> list[str]:
    """By which a key may call an entry of a list."""
    if not isinstance(item, dict) or "do" in item:
        return []
    if "id" in item:
        return [as_name(item["id"]) or ""]
    ends = [as_name(end) or "" for end in item.get("between") or (item.get("from"), item.get("to"))]
    return [dash.join(pair) for dash in "-–" for pair in (ends, ends[::-1])] if all(ends) else []


def _choose(items: list[Any], path: list[str], name: str) -> tuple[set[int], list[str]]:
    """The entries that the start of a path means, and the rest of it. An id may hold dots."""
    if path[0] == "*" and items:
        return set(range(len(items))), path[1:]
    names = [_names(item) for item in items]
    for length in range(len(path), 0, -1):
        wanted = as_name(".".join(path[:length]))
        if chosen := {k for k, own in enumerate(names) if wanted in own}:
            return chosen, path[length:]
    by_id = name in ("dgu", "bus")
    if not by_id and path[0].isdecimal() and 1 <= int(path[0][:9]) <= len(items):
        return {int(path[0]) - 1}, path[1:]
    known = [
        list_ids(own[0] for own in names if own),
        f"a number from 1 to {len(items)}" * (not by_id),
    ]
    choices = f"; write {', or '.join(filter(None, known))}, or * for all" * bool(items)
    raise BadKeyError(f"there is no {name} {show(path[0])}{choices}")
