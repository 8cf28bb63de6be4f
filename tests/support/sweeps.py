"""What the tests of sweeps share."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from pnpgrid import lab

from . import load, trio, write

LAW = """
import os
from gains import GAIN
class Law:
    def __init__(self, dgu, fate="", data=""): self.fate, self.u = fate, 0
    def command(self, now):
        if self.fate and now.t > 0.1: eval(self.fate)
        self.u += GAIN * (now.vref - now.V)
        return self.u
"""


def base(**changes):
    return trio(**{"duration": 0.8, "event": [load(0.4, r=5)], "link": {"loss": 0.2}, **changes})


def with_own_files():
    Path("law.py").write_text(LAW)
    Path("gains.py").write_text("GAIN = 0.08")
    Path("lines.csv").write_text("from,to,R (mohm)\n1,2,200\n2,3,300\n")
    values = base(line="lines.csv", duration=0.2, event=[load(0.1, r=5)])
    values["dgu"][2]["controller"] = "law.py:Law"
    return write(Path("own.toml"), values)


def sweep(source, vary, **options):
    with ThreadPoolExecutor(2) as threads:
        return lab.sweep(source, vary, executor=threads, progress=False, **options)


def done(folder):
    """How many rows a sweep's folder has."""
    rows = Path(folder, "rows.jsonl")
    return rows.read_bytes().count(b"\n") if rows.exists() else 0
