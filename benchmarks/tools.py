"""What the rows share."""

import json
import os
import subprocess
import sys
import time
import tomllib
from collections.abc import Callable, Iterable, Mapping
from itertools import count
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple, TypeVar

import psutil
import tomli_w

from pnpgrid.lab.inputs.scenario.scenario import BUNDLED
from pnpgrid.lab.running.children import PNPGRID

RELEASED = "2646503"
REPEATS = 5
_NUMBERS = count()

Environment = dict[str, str] | None
_Figure = TypeVar("_Figure")


class Steal:
    """The share of the processors' time that a virtual machine's host gave to someone else."""

    def __init__(self) -> None:
        self._before = psutil.cpu_times()

    def share(self) -> float:
        """Since the last call."""
        before, self._before = self._before, psutil.cpu_times()
        stolen = getattr(self._before, "steal", 0) - getattr(before, "steal", 0)
        return stolen / max(sum(self._before) - sum(before), 0.01)


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # the peak of resident memory
    output: str
    processor: float  # seconds


def measure(*command: object, cwd: Path | None = None, env: Environment = None) -> Cost:
    """Run a command under a small parent, whose own memory is not counted against it."""
    parent = (
        "import resource, subprocess, sys; status = subprocess.call(sys.argv[1:]); "
        "used = resource.getrusage(resource.RUSAGE_CHILDREN); "
        "print('', used.ru_maxrss, used.ru_utime + used.ru_stime); sys.exit(status)"
    )
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", parent, *map(str, command)],
        capture_output=True,
        text=True,
        check=False,
        cwd=cwd,
        env=env,
    )
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    output, peak, processor = done.stdout.rsplit(" ", 2)
    unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    return Cost(time.perf_counter() - start, int(peak) / unit, output, float(processor))


def paper(**changes: Any) -> dict[str, Any]:
    return {**tomllib.loads((BUNDLED / "paper.toml").read_text(encoding="utf-8")), **changes}


def run_command(folder: Path, values: dict[str, Any], *flags: str) -> list[str]:
    """`pnpgrid run --json` for a scenario, into a new run folder."""
    stem = folder / f"run-{next(_NUMBERS)}"
    stem.with_suffix(".toml").write_text(tomli_w.dumps(values), encoding="utf-8")
    return [*PNPGRID, "run", f"{stem}.toml", "--out", os.fspath(stem), "--json", *flags]


def run(
    folder: Path, values: dict[str, Any], *flags: str, env: Environment = None
) -> tuple[dict[str, Any], Cost]:
    cost = measure(*run_command(folder, values, *flags), env=env)
    return json.loads(cost.output), cost


def released(folder: Path) -> Environment:
    """The environment in which pnpgrid is the released one, from git's history."""
    (package := folder / "released" / "pnpgrid").mkdir(parents=True)
    parts = "agents", "bus", "plant", "lab"
    archive = subprocess.check_output(
        ["git", "-C", Path(__file__).parent.parent, "archive", RELEASED, *parts]
    )
    subprocess.run(["tar", "-x", "-C", package], input=archive, check=True)
    measure(sys.executable, "-m", "compileall", "-q", package)
    return {**os.environ, "PYTHONPATH": str(package.parent)}


def in_turn(
    contenders: Mapping[Any, Callable[[], _Figure]], repeats: int = REPEATS
) -> dict[Any, list[_Figure]]:
    """Each contender's figures. Taking turns, they meet the same moods of the machine."""
    rounds = [[contend() for contend in contenders.values()] for _ in range(repeats)]
    return dict(zip(contenders, map(list, zip(*rounds, strict=True)), strict=True))


def spread(values: Iterable[float], form: str = ".3g") -> str:
    """The median, and the range."""
    listed = list(values)
    return f"{median(listed):{form}} ({min(listed):{form}} to {max(listed):{form}})"


def ratios(above: Iterable[float], below: Iterable[float]) -> str:
    return spread(a / b for a, b in zip(above, below, strict=True))


def baseline(module: str, *arguments: object) -> float:
    """Run one of the baselines beside this file, and return the number that it prints last."""
    command = sys.executable, "-m", f"{__package__}.{module}", *arguments
    return float(measure(*command, cwd=Path(__file__).parent.parent).output.split()[-1])
