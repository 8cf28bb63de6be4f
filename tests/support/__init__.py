"""What many tests share: scenarios as dicts, commands, processes and waiting."""

import json
import shutil
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from pnpgrid import lab
from pnpgrid.bus.broker import find_mosquitto
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.reading.resampling import widen
from pnpgrid.lab.inputs.scenario.scenario import BUNDLED

ROOT = Path(__file__).parents[2]
PNPGRID = [sys.executable, "-m", "pnpgrid.lab"]
DEADLINE = 90  # s; only a failing test ever waits this long

PAPER = (BUNDLED / "paper.toml").read_text(encoding="utf-8")
CLEAN = "id,rt,lt,ct,vref,load_r\n1,0.2,0.0018,0.0022,47.9,10\n2,0.3,0.002,0.0019,48,\n"

# From the authors' laboratory's public simulations (GitHub, DecodEPFL), DGUs 1 to 6.
LABORATORY_GAINS = [
    (-2.134, -0.163, 13.553),
    (-0.869, -0.050, 48.285),
    (-0.480, -0.108, 30.673),
    (-6.990, -0.175, 102.960),
    (-0.101, -0.010, 16.393),
    (-2.134, -0.163, 13.553),
]


def needs(tool):
    found = find_mosquitto() if tool == "mosquitto" else shutil.which(tool)
    return pytest.mark.skipif(not found, reason=f"{tool} is not installed")


BROKERS = [pytest.param("mosquitto", marks=needs("mosquitto")), "iotcore"]


def paper(**changes):
    """The bundled experiment, with the explicit design since that starts fastest."""
    values = tomllib.loads((BUNDLED / "paper.toml").read_text(encoding="utf-8"))
    return {**values, "method": "explicit", **changes}


def dgu(name, **changes):
    base = {"rt": 0.2, "lt": 1.8e-3, "ct": 2.2e-3, "vref": 48.0, "vdc": 100, "load": {"r": 10}}
    return {"id": str(name), **base, **changes}


def line(a, b, r=0.1, **changes):
    return {"between": [str(a), str(b)], "r": r, **changes}


def trio(**changes):
    """Three DGUs in a row, which settle within a second."""
    return {
        "name": "trio",
        "duration": 2,
        "method": "explicit",
        "dgu": [dgu(1), dgu(2, vref=48.1, rt=0.3, load={"r": 6}), dgu(3, vref=47.9, lt=2.2e-3)],
        "line": [line(1, 2, 0.2, l=2e-6), line(2, 3, 0.3)],
        **changes,
    }


def alone(duration=2, event=(), **changes):
    return trio(dgu=[dgu(1, **changes)], line=[], duration=duration, event=list(event))


def feeder(r, l=0.0, duration=2, event=(), **bus):
    return {**alone(duration, event), "bus": [{"id": "b", **bus}], "line": [line(1, "b", r, l=l)]}


def load(at, node=1, **values):
    return {"at": at, "do": "load", "dgu": node, "load": values}


def peers(*pairs, **keys):
    return [{"between": list(pair), **keys} for pair in pairs]


def shared(**changes):
    values = trio(sharing=True, peer="lines", duration=4, line=[line(1, 2), line(2, 3, 0.08)])
    for unit, rating in zip(values["dgu"], (20, 10, 10), strict=True):
        unit["rating"] = rating
    return {**values, **changes}


def event(at, do, **keys):
    return {"at": at, "do": do, **keys}


def eventful():
    """The paper's grid with a little of everything."""
    values = paper(duration=3, seed=7, noise={"v": "5 mV"})
    values["dgu"][0]["link"] = {"delay": "2 ms", "jitter": "12 ms", "loss": 0.1}
    values["dgu"][1].update(controller="droop", options={"resistance": 0.05})
    values["dgu"][2].update(method="lmi", prefilter="10 ms")
    values["event"] = [
        {"at": 0.02, "do": "plug", "dgu": 6},
        {"at": 0.8, "do": "kill", "dgu": 4},
        {"at": 1.0, "do": "load", "dgu": 4, "load": {"r": 3, "p": 50}},
        {"at": 1.2, "do": "start", "dgu": 4},
        {"at": 1.5, "do": "link", "dgu": 5, "link": {"loss": 0.6}},
        {"at": 2.0, "do": "vref", "dgu": 3, "vref": 47},
        {"at": 2.5, "do": "unplug", "dgu": 3},
    ]
    return values


def write(path, values):
    path.write_text(tomli_w.dumps(values), encoding="utf-8")
    return path


def simulate(folder, values, name="run", clock="offline"):
    return lab.run(write(folder / f"{name}.toml", values), clock=clock, out=folder / name)


def recorded(folder):
    """All of a trace but its wall times."""
    parts = [stretch.rows.data[:, 1:] for stretch in Record(folder).stretches()]
    return np.concatenate([widen(part, parts[-1].shape[1]) for part in parts])


def pnpgrid(*arguments, status=0, **options):
    """Run a command in its own process, and check its exit status."""
    done = subprocess.run(
        [*PNPGRID, *map(str, arguments)], capture_output=True, text=True, check=False, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def pnpgrid_json(*arguments, **options):
    return json.loads(pnpgrid(*arguments, "--json", **options).stdout)


def wait_for(condition, what="the condition", deadline=DEADLINE):
    """Return the condition's first true value."""
    end = time.monotonic() + deadline
    while not (value := condition()):
        assert time.monotonic() < end, f"timed out waiting for {what}"
        time.sleep(0.05)
    return value


class Process(subprocess.Popen):
    """A background process whose output goes to a file."""

    def __init__(self, command, log, **options):
        self.log = log
        with log.open("wb") as file:
            super().__init__(
                list(map(str, command)),
                **{"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file, **options},
            )

    @property
    def output(self):
        return self.log.read_text(encoding="utf-8", errors="replace")

    def await_output(self, text, deadline=DEADLINE):
        wait_for(lambda: text in self.output or self.poll() is not None, repr(text), deadline)
        assert text in self.output, self.output

    def await_status(self, status):
        assert self.wait(DEADLINE) == status, self.output
        assert "Traceback" not in self.output, self.output
