"""How the scenarios of some runs differ, as they ran, under the keys that a sweep takes."""

import json
from collections.abc import Iterator, Sequence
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

_LISTS = ("dgu", "bus", "line", "peer", "event")


@dataclass(frozen=True)
class ScenarioDifference:
    key: str
    values: list[float | str | None]  # for each run; None where it has no such key


def _of_class(name: str) -> str:
    """Every run has its own copy, so it is the text that counts."""
    with suppress(BadInputError):
        if files := Sources.read([name] * split(name)[0].endswith(".py")).files:
            return f"{split(name)[1]}, source {fingerprint(repr(list(files.values())))[:8]}"
    return name


def _flat(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif key == "profile":
            yield prefix + key, f"{len(value)} rows, {fingerprint(json.dumps(value))[:8]}"
        elif key in ("controller", "layer") and not prefix:
            yield key, _of_class(value)
        elif value != 0 or key in ("at", "seed") or value is False:
            yield prefix + key, json.dumps(value) if isinstance(value, list) else value


def _name(item: dict[str, Any]) -> str:
    own = item.get("id") or item.get("dgu") or "-".join(item.get("between", ()))
    return f"{item['do']} {own}".strip() if "do" in item else str(own)


def _parts(items: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    known = ("id", "do", "dgu", "between")
    rest = (dict(_flat({k: x for k, x in item.items() if k not in known})) for item in items)
    return dict(zip(numbered(map(_name, items)), rest, strict=True))


def _of_list(kind: str, runs: list[dict[str, dict[str, Any]]]) -> Iterator[ScenarioDifference]:
    """What differs in one and the same way for all DGUs, or all lines, is said once."""
    common, found = [name for name in runs[0] if all(name in run for run in runs)], {}
    for name in dict.fromkeys(name for run in runs for name in run):
        own = [run.get(name) for run in runs]
        if name not in common:
            there = [
                x and f"at {x['at']:g} s" if kind == "event" else x is not None and "present"
                for x in own
            ]
            yield ScenarioDifference(f"{kind}.{name}", [text or None for text in there])
        present = [x for x in own if x is not None]
        for key in dict.fromkeys(key for x in present for key in x):
            if len({x.get(key) for x in present}) > 1:
                found[name, key] = [(x or {}).get(key) for x in own]
    for key in dict.fromkeys(key for _, key in found):
        rows = {name: values for (name, own_key), values in found.items() if own_key == key}
        if len(rows) == len(common) > 1 and len(set(map(tuple, rows.values()))) == 1:
            rows = {"*": next(iter(rows.values()))}
        yield from (ScenarioDifference(f"{kind}.{name}.{key}", x) for name, x in rows.items())


def scenario_differences(records: Sequence[Record]) -> list[ScenarioDifference]:
    runs = [resolved_values(as_it_ran(record)[0]) for record in records]
    tops = [
        dict(
            _flat(
                {"clock": r.manifest["clock"]} | {k: x for k, x in run.items() if k not in _LISTS}
            )
        )
        for r, run in zip(records, runs, strict=True)
    ]
    keys = dict.fromkeys(key for top in tops for key in top)
    found = [ScenarioDifference(key, [top.get(key) for top in tops]) for key in keys]
    found = [row for row in found if len(set(row.values)) > 1]
    for kind in _LISTS:
        found += _of_list(kind, [_parts(run.get(kind, [])) for run in runs])
    return found
