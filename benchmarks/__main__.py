"""python -m benchmarks [ROW...]: all but growth and soak, which take an hour each."""

import argparse
import os
import platform
import tempfile
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or every process would compile pnpgrid anew

from . import converters, files, growth, live, lockstep, offline, soak, stepping
from .tools import Steal

ROWS = {
    "lockstep": lockstep.rate,
    "lockstep40": lockstep.crowd,
    "ceiling": lockstep.ceiling,
    "paper": live.paper_experiment,
    "solar": live.solar,
    "fast": live.fast,
    "fastest": live.fastest,
    "many": live.many,
    "agent": live.agent,
    "ngspice": offline.against_ngspice,
    "tick": offline.tick,
    "step": stepping.step,
    "boosts": converters.boosts,
    "switching": converters.switching,
    "mixed": converters.mixed,
    "sweep": offline.sweep,
    "scale": offline.scale,
    "report": offline.report,
    "year": files.year,
    "limits": files.limits,
    "fuzz": files.fuzz,
    "growth": growth.growth,
    "soak": soak.soak,
}
LONG = ("growth", "soak")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
chosen = parser.parse_args().rows or [name for name in ROWS if name not in LONG]
if unknown := set(chosen) - set(ROWS):
    parser.error(f"no such row: {', '.join(unknown)}")
print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
for name in chosen:
    print(f"\n{name}: {ROWS[name].__doc__}", flush=True)
    steal = Steal()
    with tempfile.TemporaryDirectory() as folder:
        for line in ROWS[name](Path(folder)):
            print(f"  {line}  [steal {steal.share():.0%}]", flush=True)
