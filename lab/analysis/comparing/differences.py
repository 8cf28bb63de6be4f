"""How the scenarios of several runs differ, with the operator's actions counted as events.

Each difference has a dotted key, such as "dgu.3.vref". A sweep takes the same keys.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.analysis.exporting.rerun import as_it_ran
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.inputs.scenario.own_classes import Sources, split
from pnpgrid.lab.inputs.scenario.resolved import resolved_values
from pnpgrid.lab.inputs.values.text import fingerprint
from pnpgrid.lab.output.names import numbered

_LISTS = ("dgu", "bus", "line", "peer", "event")  # the keys of a scenario that hold lists of items
_NAMING_KEYS = ("id", "do", "dgu", "between")  # the keys from which an item gets its name
_HASH_LENGTH = 8  # characters

_Settings = dict[str, Any]  # values by dotted key
_Items = dict[str, _Settings]  # the items of one list in one run, by name


@dataclass(frozen=True)
class ScenarioDifference:
    """A setting that is not the same in all runs."""

    key: str  # such as "dgu.3.vref", or "dgu.*.vref" for all DGUs
    values: list[float | str | None]  # for each run; None where the run has no such key


def scenario_differences(records: Sequence[Record]) -> list[ScenarioDifference]:
    """Return the settings in which these runs differ: the top-level keys, and then the lists."""
    scenarios, top_levels = [], []
    for record in records:
        scenario, _ = as_it_ran(record)
        values = resolved_values(scenario)
        scenarios.append(values)
        top_level = {key: value for key, value in values.items() if key not in _LISTS}
        top_levels.append(dict(_flatten({"clock": record.manifest["clock"]} | top_level)))
    differences = []
    for key in _all_keys(top_levels):
        in_each_run = [settings.get(key) for settings in top_levels]
        if len(set(in_each_run)) > 1:
            differences.append(ScenarioDifference(key, in_each_run))
    for kind in _LISTS:
        runs = [_named_items(values.get(kind, [])) for values in scenarios]
        differences += _missing_items(kind, runs)
        differences += _changed_items(kind, runs)
    return differences


def _all_keys(tables: Iterable[dict[str, Any]]) -> list[str]:
    """Return the keys of all tables, each once, in the order in which they first occur."""
    return list(dict.fromkeys(key for table in tables for key in table))


def _flatten(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each setting of nested tables with its dotted key, as a value that can be hashed.

    A zero counts as not given, except for an event's time and for the seed.
    """
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        elif key in ("profile", "timing"):
            yield prefix + key, f"{len(value)} rows, {_short_hash(json.dumps(value))}"
        elif key in ("controller", "layer") and not prefix:
            yield key, _describe_class(value)
        elif value != 0 or key in ("at", "seed") or value is False:
            yield prefix + key, json.dumps(value) if isinstance(value, list) else value


def _short_hash(text: str) -> str:
    return fingerprint(text)[:_HASH_LENGTH]


def _describe_class(name: str) -> str:
    """Describe a user's class by a hash of its source, if the class is in a readable file.

    Every run folder has its own copy of that file, so the paths would always differ.
    """
    source, class_name = split(name)
    if source.endswith(".py"):
        with suppress(BadInputError):
            if files := Sources.read([name]).files:
                return f"{class_name}, source {_short_hash(repr(list(files.values())))}"
    return name


def _item_name(item: dict[str, Any]) -> str:
    """Return a name such as "3" for a DGU, "1-2" for a line, or "plug 3" for an event."""
    target = item.get("id") or item.get("dgu") or "-".join(item.get("between", ()))
    return f"{item['do']} {target}".strip() if "do" in item else str(target)


def _named_items(items: list[dict[str, Any]]) -> _Items:
    named = {}
    for name, item in zip(numbered(map(_item_name, items)), items, strict=True):
        settings = {key: value for key, value in item.items() if key not in _NAMING_KEYS}
        named[name] = dict(_flatten(settings))
    return named


def _missing_items(kind: str, runs: list[_Items]) -> Iterator[ScenarioDifference]:
    """Yield a difference for each item that only some of the runs have."""

    def presence(item: _Settings | None) -> str | None:
        if item is None:
            return None
        return f"at {item['at']:g} s" if kind == "event" else "present"

    for name in _all_keys(runs):
        if not all(name in run for run in runs):
            yield ScenarioDifference(f"{kind}.{name}", [presence(run.get(name)) for run in runs])


def _changed_items(kind: str, runs: list[_Items]) -> Iterator[ScenarioDifference]:
    """Yield a difference for each setting of an item that differs among the runs with that item.

    A setting that differs in the same way for all items is given once, under the name "*".
    """
    changes: dict[str, dict[str, list[Any]]] = {}  # each run's value, by key and by item
    for name in _all_keys(runs):
        versions = [run[name] for run in runs if name in run]
        for key in _all_keys(versions):
            if len({version.get(key) for version in versions}) > 1:
                changes.setdefault(key, {})[name] = [run.get(name, {}).get(key) for run in runs]
    common = [name for name in runs[0] if all(name in run for run in runs)]
    for key, by_item in changes.items():
        first, *others = by_item.values()
        if others and len(by_item) == len(common) and all(other == first for other in others):
            yield ScenarioDifference(f"{kind}.*.{key}", first)
        else:
            for name, values in by_item.items():
                yield ScenarioDifference(f"{kind}.{name}.{key}", values)
