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
from .storage.origin import Origin, read_scenario, read_with_warnings

Folder = str | os.PathLike[str]


def scenario(source: Origin, *, row: int | None = None) -> Scenario:
    """Read, check and return a scenario.

    `source` is a dict shaped like a scenario file, a file's path, or the name of a bundled
    scenario. With `row`, the source is a sweep's folder, and the result is that row's scenario.
    Raises BadInputError, which lists all problems of the scenario.
    """
    return read_with_warnings(source, row)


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
    """Do what `pnpgrid run` does, without printing, and return the recorded run.

    `clock` is "realtime", "lockstep" or "offline". `speed` scales the realtime clock; 0.1 is slow
    motion. `broker` is the URL of a broker to use instead of a private one. `out` is a new run
    folder. `duration` (seconds, or a text with a unit) and `seed` replace the scenario's values.

    Raises BadInputError for a wrong scenario or argument, and RunError if the run cannot be made. A
    run that tripped or was stopped early is returned: see its `report()`.
    """
    table = Arguments(clock=clock, speed=speed, broker=broker, duration=duration, seed=seed)
    chosen, pace = read_run_settings(lambda: read_scenario(scenario), table)
    already_given = scenario.warnings if isinstance(scenario, Scenario) else ()
    pass_on(text for text in chosen.warnings if text not in already_given)
    address = resolve(broker) if broker else None
    return Run(execute(chosen, pace, Path(out) if out else None, options=Options(address=address)))


def check(source: Origin = "paper", /) -> Check:
    """Return the stability analysis of each grid that a scenario passes through, without a run."""
    return checking.check(scenario(source))


def linearise(
    source: Origin = "paper",
    /,
    at: Quantity = 0,
    *,
    loop: Literal["closed", "open"] = "closed",
    sampled: bool = False,
) -> LinearModel:
    """Return the linear model of the grid as it is at the time `at`, about its equilibrium.

    The inputs of the closed loop are the voltage references and an additional load current at each
    node. In the open loop, the commands replace the references. With `sampled`, the model is
    discrete, with the scenario's period as its step. A sampled closed loop includes the delays of
    its commands.
    """
    table = Arguments(at=at, loop=loop)
    time = table.quantity("at", "time", zero=True)
    kind = table.choice("loop", ("closed", "open"))
    table.settle()
    return linearising.linearise(
        scenario(source), time or 0.0, closed=kind != "open", sampled=sampled
    )


def compare(
    *runs: Run | Folder | Iterable[Run | Folder],
    names: Sequence[str] | None = None,
    band: Quantity | None = None,
) -> Comparison:
    """Compare runs, or run folders, with the first of them.

    `names` labels the runs; by default their folders' names do. `band` is the settling band, as a
    fraction of the voltage reference.
    """
    table = Arguments(band=band)
    fraction = read_band(table)
    table.settle()
    listed: list[Any] = []
    for given in runs:
        if isinstance(given, Iterable) and not isinstance(given, str):
            listed.extend(given)
        else:
            listed.append(given)
    if wrong := [item for item in listed if not isinstance(item, Run | str | os.PathLike)]:
        raise BadInputError(f"compare takes runs or their folders, not a {type(wrong[0]).__name__}")
    folders = [item.folder if isinstance(item, Run) else Path(item) for item in listed]
    return compare_runs(folders, None if names is None else list(names), fraction)
