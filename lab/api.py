"""The functions of the Python API that take scenarios and runs. docs/python.md describes them."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

from pnpgrid.bus.address import resolve
from pnpgrid.bus.errors import BadInputError

from .analysis.comparing.compare import Comparison, compare_runs
from .analysis.run import Run
from .checking import check as checking
from .checking import linearising
from .checking.linearising import LinearModel
from .checking.results import Check
from .inputs.scenario.scenario import Scenario
from .inputs.scenario.settings import read_run_settings
from .inputs.values.band import read_band
from .inputs.values.keys import Arguments
from .inputs.values.problems import pass_on
from .inputs.values.units import Quantity
from .running.launcher import Options
from .running.runner import execute
from .storage.origin import Origin, read_scenario

Folder = str | os.PathLike[str]


def scenario(source: Origin, *, row: int | None = None) -> Scenario:
    """Check a scenario: a dict shaped like the file, a file's path, or a bundled name.

    With `row`, the source is a sweep's folder, and the result is that row's scenario.
    Raises BadInputError with all its problems.
    """
    found = read_scenario(source, row)
    pass_on(() if found is source else found.warnings)
    return found


def run(
    scenario: Origin = "paper",
    *,
    clock: str = "realtime",
    speed: float | None = None,
    broker: str | None = None,
    out: str | Path | None = None,
    duration: float | str | None = None,
    seed: int | None = None,
) -> Run:
    """Do what `pnpgrid run` does, quietly, and return the recorded run.

    Raises BadInputError for a wrong scenario or argument, and RunError if the run cannot be made.
    A run that tripped or was stopped early is returned: see its `report()`.
    """
    table = Arguments(clock=clock, speed=speed, broker=broker, duration=duration, seed=seed)
    chosen, pace = read_run_settings(lambda: read_scenario(scenario), table)
    told = scenario.warnings if isinstance(scenario, Scenario) else ()
    pass_on(text for text in chosen.warnings if text not in told)
    address = resolve(broker) if broker else None
    return Run(execute(chosen, pace, Path(out) if out else None, options=Options(address)))


def check(source: Origin = "paper", /) -> Check:
    """Judge each grid that a scenario passes through, without running it."""
    return checking.check(scenario(source))


def linearise(
    source: Origin = "paper",
    /,
    at: Quantity = 0,
    *,
    loop: Literal["closed", "open"] = "closed",
    sampled: bool = False,
) -> LinearModel:
    """The linear model of the grid that is in force at a time, at its equilibrium.

    Closed, its inputs are the references and a further load current at each node. Open, the
    commands take the references' place. `sampled` gives one tick of the scenario's period; a
    closed loop then has its commands' delays.
    """
    table = Arguments(at=at, loop=loop)
    time, kind = table.quantity("at", "time", zero=True), table.choice("loop", ("closed", "open"))
    table.settle()
    return linearising.linearise(
        scenario(source), time or 0.0, closed=kind != "open", sampled=sampled
    )


def compare(
    *runs: Run | Folder | Iterable[Run | Folder],
    names: Sequence[str] | None = None,
    band: Quantity | None = None,
) -> Comparison:
    """Set runs, or their folders, beside the first. They go by `names`, or by their folders'."""
    share = read_band(table := Arguments(band=band))
    table.settle()
    listed: list[Any] = []
    for given in runs:
        listed += given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if wrong := [x for x in listed if not isinstance(x, Run | str | os.PathLike)]:
        raise BadInputError(f"compare takes runs or their folders, not a {type(wrong[0]).__name__}")
    folders = [x.folder if isinstance(x, Run) else Path(x) for x in listed]
    return compare_runs(folders, None if names is None else list(names), share)
