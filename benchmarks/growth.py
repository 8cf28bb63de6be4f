"""Each limit in turn at a usual size and at ten times that, under a cap on memory and time."""

import shutil
from collections.abc import Callable, Iterator
from itertools import combinations, islice
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from pnpgrid.lab.inputs.scenario.generated import generate
from pnpgrid.lab.running.children import PNPGRID

from .tools import Cost, measure, paper

# SuperLU reserves some ten times the memory that it touches, and this cap counts all of it.
CAP = ("sh", "-c", 'ulimit -d 4000000 && ulimit -t 300 && exec "$@"', "capped")
COMMANDS = {
    "run": ("run", "s.toml", "--clock=offline", "--out=run"),
    "report": ("report", "run"),
    "check": ("check", "s.toml"),
    "replay": ("replay", "run"),
    "export": ("export", "run", "--out=run/all.parquet", "--lines"),
    "fine .mat": ("export", "run", "--out=run/all.mat", "--step=1us"),
    "compare": ("compare", "run", "run", "--out=run/compared"),
    "bundle": ("bundle", "s.toml", "--out=run/bundle"),
}

Values = dict[str, Any]


def _ring(count: int, **changes: Any) -> Values:
    values = {**generate("ring", count, 0), "duration": 0.2, "period": "4 ms", "event": []}
    values["dgu"][-1]["plugged"] = True
    return {**values, **changes}


def _events(count: int, make: Callable[[int], Values]) -> Values:
    events = [{"at": round(0.5 + 0.008 * k, 3), **make(k)} for k in range(count)]
    return paper(method="explicit", duration=1 + 0.008 * count, event=events)


def _links(count: int) -> Values:
    return _events(count, lambda k: {"do": "link", "dgu": 1, "link": {"jitter": k * 1e-7 + 1e-6}})


def _loads(count: int) -> Values:
    return _events(count, lambda k: {"do": "load", "dgu": 1 + k % 5, "load": {"r": 5 + k / count}})


def _switchings(count: int) -> Values:
    return _events(count, lambda k: {"do": ("open", "close")[k % 2], "between": [1, 2]})


def _restarts(count: int) -> Values:
    return _events(count, lambda k: {"do": ("kill", "start")[k % 2], "dgu": 2})


def _profile(rows: int, dgus: int, spacing: float) -> Values:
    values = _ring(dgus, duration=rows * spacing)
    steps = [{"t": round(k * spacing, 3), "r": 5 + k * 7919 % rows / rows} for k in range(rows)]
    values["dgu"][0]["profile"] = steps
    return values


def _lines(count: int) -> Values:
    pairs = islice(sorted(combinations(range(1, 201), 2), key=lambda p: p[1] - p[0]), count)
    return _ring(200, line=[{"between": list(pair), "r": 2.0, "l": 2e-6} for pair in pairs])


def _feeder(count: int, inductance: float = 0.0, **bus: Any) -> Values:
    """A row of buses between two DGUs."""
    nodes = ["1", *(f"b{k}" for k in range(count)), "2"]
    wire = {"r": 0.5 / count} | ({"l": inductance / count} if inductance else {})
    lines = [{"between": nodes[k : k + 2], **wire} for k in range(count + 1)]
    return _ring(2, bus=[{"id": name, **bus} for name in nodes[1:-1]], line=lines)


def _aged(ticks: int) -> Values:
    values = _ring(2, max_age=ticks * 0.004, duration=2)
    values["dgu"][0]["link"] = {"delay": ticks * 0.002}
    return values


class Limit(NamedTuple):
    usual: int
    scenario: Callable[[int], Values]
    commands: tuple[str, ...] = ("run", "report", "check", "replay", "export", "compare")


LIMITS = {
    "link events": Limit(400, _links),
    "load events": Limit(400, _loads),
    "line events": Limit(400, _switchings),
    "restarts": Limit(400, _restarts),
    "profile rows, 6 DGUs": Limit(800, lambda n: _profile(n, 6, 0.008)),
    "profile rows, 200 DGUs": Limit(8640, lambda n: _profile(n, 200, 1), ("check",)),
    "DGUs": Limit(500, _ring, (*Limit._field_defaults["commands"], "bundle")),
    "islands": Limit(500, lambda n: _ring(n, line=[])),
    "lines": Limit(1900, _lines),
    "buses with capacitance": Limit(300, lambda n: _feeder(n, c=1e-4, load={"r": 10.0 * n})),
    "buses without": Limit(300, lambda n: _feeder(n, load={"r": 10.0 * n})),
    "buses without, between inductors": Limit(300, lambda n: _feeder(n, 1e-4)),
    "ticks of age and delay": Limit(4000, _aged),
    "ticks": Limit(40_000, lambda n: paper(method="explicit", duration=n * 0.004, event=[])),
    "ticks, exported finely": Limit(
        400, lambda n: paper(method="explicit", duration=n * 0.004, event=[]), ("run", "fine .mat")
    ),
}


def _try(folder: Path, limit: Limit, size: int) -> dict[str, Cost | str]:
    shutil.rmtree(folder / "run", ignore_errors=True)
    (folder / "s.toml").write_text(tomli_w.dumps(limit.scenario(size)), encoding="utf-8")
    costs: dict[str, Cost | str] = {}
    for name in limit.commands:
        try:
            costs[name] = measure(*CAP, *PNPGRID, *COMMANDS[name], cwd=folder)
        except RuntimeError as error:
            costs[name] = f"FAILED ({str(error).strip().rpartition(chr(10))[2] or 'the cap'})"
    return costs


def compare_sizes(folder: Path, name: str) -> Iterator[str]:
    limit = LIMITS[name]
    small, large = (_try(folder, limit, size) for size in (limit.usual, 10 * limit.usual))
    for command in limit.commands:
        a, b = small[command], large[command]
        if isinstance(a, str) or isinstance(b, str):
            result = a if isinstance(a, str) else b
        else:
            result = (
                f"{b.processor:.1f} s ({b.processor / a.processor:.1f}×), "
                f"{b.megabytes:.0f} MB ({b.megabytes / a.megabytes:.1f}×)"
            )
        yield f"{10 * limit.usual:,} {name}: {command}: {result}"


def growth(folder: Path) -> Iterator[str]:
    """processor time and memory, and their ratios to those at a tenth of the size"""
    for name in LIMITS:
        yield from compare_sizes(folder, name)
