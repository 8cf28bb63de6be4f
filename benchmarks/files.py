"""What it costs to read long logs, and to refuse files that are past a limit."""

import json
import random
import resource
import sys
import time
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import tomli_w

from pnpgrid import lab
from pnpgrid.lab.importing.writing import convert
from pnpgrid.lab.running.children import PNPGRID

from .tools import in_turn, measure, ratios, spread

SAMPLES = Path(__file__).parents[1] / "tests"
REFUSED = ("sh", "-c", 'ulimit -t 60; "$@" 2>&1; test $? = 2', "refused")
FILTER = {"rt": 0.2, "lt": 1.8e-3, "ct": 2.2e-3, "vref": 380}
CASE_HEAD = "function mpc = c\nmpc.version = '2';\nmpc.baseMVA = 1;\n"
MUTATIONS = 3000


def _scenario(folder: Path, profile: object = None, **top: object) -> Path:
    unit = {"id": "a", **FILTER} | ({"profile": profile} if profile else {})
    path = folder / "s.toml"
    path.write_text(tomli_w.dumps({"duration": 1, "method": "explicit", "dgu": [unit], **top}))
    return path


def year(folder: Path) -> Iterator[str]:
    """loading one day from a year at one-minute steps, beside pandas reading the file"""
    times = pd.date_range("2023-01-01", "2024-01-01", freq="min", inclusive="left")
    numbers = np.random.default_rng(0).uniform(0, 900, (len(times), 5)).round(2)
    frame = pd.DataFrame(numbers, times.rename("time"), [f"L{k} (W)" for k in range(5)])
    frame.to_csv(folder / "y.csv")
    day = {"file": "y.csv", "column": "L1", "from": "2023-12-30", "until": "2023-12-31"}
    _scenario(folder, day, profile_speed=86_400)
    programs = {
        "pnpgrid": "from pnpgrid import lab; lab.scenario('s.toml')",
        "pandas": "import pandas; pandas.read_csv('y.csv', parse_dates=['time'])",
    }
    costs = in_turn(
        {
            name: lambda code=code: measure(sys.executable, "-Wignore", "-c", code, cwd=folder)
            for name, code in programs.items()
        }
    )
    seconds = {name: [cost.seconds for cost in each] for name, each in costs.items()}
    size = (folder / "y.csv").stat().st_size / 1e6
    for name, each in costs.items():
        yield f"{name}, {size:.0f} MB: {spread(seconds[name])} s, {each[0].megabytes:.0f} MB"
    yield f"times as long as pandas: {ratios(seconds['pnpgrid'], seconds['pandas'])}"


def _workbook(path: Path, before_end: str = "", after_rows: str = "") -> None:
    book = openpyxl.Workbook()
    for row in (["t", "p"], [0, 1]):
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            archive.writestr(
                name, text.replace("</sheetData>", f"{before_end}</sheetData>{after_rows}")
            )


def _past_limits(folder: Path) -> Iterator[tuple[str, tuple[object, ...]]]:
    """Write each input in turn. Yield its name, and the arguments of a command that reads it."""

    def written(name: str, text: str) -> str:
        (folder / name).write_text(text)
        return name

    def check(profile: object = None, **top: object) -> tuple[object, ...]:
        return "check", _scenario(folder, profile, **top)

    def imported(name: str, text: str) -> tuple[object, ...]:
        return "import", written(name, text), "--out=o.toml"

    yield "a small file with a mistake", check(written("p.csv", "t,p\n0,x\n"))
    _workbook(
        folder / "b.xlsx", after_rows='<mergeCells><mergeCell ref="A5:Z1048576"/></mergeCells>'
    )
    yield "a workbook with A5:Z1048576 merged", check("b.xlsx")
    _workbook(
        folder / "b.xlsx",
        "".join(f"<row><c><v>{k}</v></c><c><v>1</v></c></row>" for k in range(10**6)),
    )
    yield "a workbook of a million rows", check("b.xlsx")
    rows = "".join(f"{k},{k % 97}\n" for k in range(1_200_000))
    yield "a profile of 1.2 million rows", check(written("p.csv", f"t,p\n{rows}"))
    yield "the same, with from", check({"file": "p.csv", "from": 5})
    for nodes in (2, 200, 10_000):
        header = ",".join(f"n{j} (W)" for j in range(nodes))
        rows = "".join(f"{k}{f',{k % 9}' * nodes}\n" for k in range(11 * 10**6 // (2 * nodes + 7)))
        buses = [{"id": f"n{j}"} for j in range(nodes)]
        wide = {"profile": written("w.csv", f"t,{header}\n{rows}"), "bus": buses}
        path = folder / "s.toml"
        path.write_text(tomli_w.dumps({"dgu": [{"id": "a", **FILTER}], **wide}))
        yield f"an 11 MB wide profile of {nodes:,} nodes", ("check", path)
    rows = "".join(f"{k},{k + 1},1\n" for k in range(900_000))
    yield "a table of 900,000 lines", check(line=written("l.csv", f"from,to,r\n{rows}"))
    yield "180 kB of unclosed %{", imported("c.m", CASE_HEAD + "%{\n" * 60_000)
    rows = "".join(f"{k} 1 0.01 0 0 0 1 1 0 0.4 1 1.1 0.9;\n" for k in range(1, 200_001))
    yield "a case of 200,000 buses", imported("c.m", f"{CASE_HEAD}mpc.bus = [\n{rows}];")
    buses = {"columns": ["vn_kv"], "index": list(range(200_000)), "data": [[0.4]] * 200_000}
    net = {"bus": {"_class": "DataFrame", "_object": json.dumps(buses)}}
    yield (
        "the same, from pandapower",
        imported("n.json", json.dumps({"_class": "pandapowerNet", "_object": net})),
    )
    cases = written("c.csv", "seed\n" + "".join(f"{k}\n" for k in range(2_000_000)))
    yield "--cases with two million rows", ("sweep", "--cases", cases, "--out=sweep")


def limits(folder: Path) -> Iterator[str]:
    """the whole command that refuses a file past a limit, three times"""
    usual = None
    for name, arguments in _past_limits(folder):
        costs = [measure(*REFUSED, *PNPGRID, *arguments, cwd=folder) for _ in range(3)]
        seconds = [cost.seconds for cost in costs]
        usual = usual or seconds
        yield (
            f"{name}: {spread(seconds)} s, {ratios(seconds, usual)} times the first, "
            f"{costs[0].megabytes:.0f} MB"
        )


def _inflated(rng: random.Random, data: bytes) -> bytes:
    """Return a file in which one or two short pieces are repeated, to 100 kB each."""
    for _ in range(rng.randint(1, 2)):
        at = rng.randrange(len(data))
        piece = data[at : at + rng.choice([1, 1, 2, 3, 8, 40])]
        if rng.random() < 0.3:
            piece = bytes(rng.choices(b"%{}[]()'\",;.:-# \n\t019ae_/", k=rng.randint(1, 3)))
        data = data[:at] + piece * (100_000 // len(piece)) + data[at:]
    return data


def fuzz(folder: Path) -> Iterator[str]:
    """the worst of many small files, in which random pieces are repeated to 100 or 200 kB"""

    def as_log(path: Path) -> object:
        return lab.scenario(
            {"dgu": [{"id": "a", **FILTER, "profile": {"file": path, "unit": "W"}}]}
        )

    stored = SAMPLES / "released/2646503/scenarios"
    readers: dict[str, tuple[list[Path], Callable[[Path], object]]] = {
        "logs": (sorted((SAMPLES / "lab/inputs/logs").glob("*.csv")), as_log),
        "tables": ([stored / "dgus.csv"], lambda path: lab.scenario({"dgu": path})),
        "cases": ([stored / "feeder.m"], convert),
    }
    for name, (samples, read) in readers.items():
        costs = []
        for seed in range(MUTATIONS // len(readers)):
            rng = random.Random(seed)
            sample = rng.choice(samples)
            (path := folder / f"f{sample.suffix}").write_bytes(_inflated(rng, sample.read_bytes()))
            began = time.process_time()
            with suppress(lab.BadInputError), warnings.catch_warnings(action="ignore"):
                read(path)
            costs.append((time.process_time() - began, seed))
        (middle, _), (worst, seed) = sorted(costs)[len(costs) // 2], max(costs)
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        yield (
            f"{len(costs):,} {name}: median {middle * 1e3:.0f} ms, worst {worst:.2f} s "
            f"(seed {seed}); the process has needed {megabytes:.0f} MB"
        )
