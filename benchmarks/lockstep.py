"""How fast the loop can turn when nothing paces it."""

import subprocess
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from statistics import median

import psutil

from pnpgrid import lab
from pnpgrid.benchmarks.tools import baseline, paper, run, run_command
from pnpgrid.lab.inputs.generated import generate
from pnpgrid.lab.running.children import Broker

REPEATS = 5
ROUNDS = 2000


def rate(folder: Path) -> Iterator[str]:
    """six agent processes in lockstep, recording; medians of five runs, taken in turn"""
    with Broker() as broker:
        port, url = broker.address.port, broker.address.url

        def ours() -> float:
            values = paper(method="explicit", duration=ROUNDS * 0.004, event=paper()["event"][:1])
            timing = run(folder, values, "--clock=lockstep", f"--broker={url}")[0]["timing"]
            return timing["ticks"] / timing["wall_time"]

        contenders: dict[str, Callable[[], float]] = {
            "pnpgrid": ours,
            "bare sockets": lambda: baseline("echo", "sockets", port, 6, ROUNDS),
            "bare paho": lambda: baseline("echo", "paho", port, 6, ROUNDS),
        }
        for peer in ("helics", "mosaik"):
            if find_spec(peer):
                contenders[peer] = lambda peer=peer: baseline(f"with_{peer}", 6, ROUNDS // 2)
            else:
                yield f"{peer} is not installed"
        rounds = [[contend() for contend in contenders.values()] for _ in range(REPEATS)]
    for name, rates in zip(contenders, zip(*rounds, strict=True), strict=True):
        ratio = median(each[0] / theirs for each, theirs in zip(rounds, rates, strict=True))
        spread = f"{min(rates):.0f} to {max(rates):.0f}"
        yield f"{name}: {median(rates):.0f} rounds/s ({spread}); pnpgrid is {ratio:.2f} times that"


def ceiling(folder: Path) -> Iterator[str]:
    """processor time for each command, in lockstep with 50 agents"""
    values = {**generate("mesh", 50, 0), "name": "ceiling", "duration": "forever", "event": []}
    with Broker() as broker:
        url = broker.address.url
        command = run_command(folder, values, "--clock=lockstep", f"--broker={url}")
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with (
            subprocess.Popen(command, **quiet) as launcher,
            lab.connect(url, "ceiling", timeout=120) as grid,
        ):
            start = grid.wait_until(1)
            children = psutil.Process(launcher.pid).children()
            parts = {
                "plant": [child for child in children if "plant" in child.cmdline()],
                "broker": [psutil.Process(broker.child.pid)],
                "agent": [child for child in children if "agent" in child.cmdline()],
            }

            def busy() -> list[float]:
                return [sum(sum(p.cpu_times()[:2]) for p in part) for part in parts.values()]

            before = busy()
            time.sleep(10)
            after, commands = busy(), (grid.stop() - start) / 0.03 * 50
    for name, earlier, later in zip(parts, before, after, strict=True):
        each = (later - earlier) / commands
        yield f"{name}: {each * 1e6:.0f} µs, so one core carries {1 / each:,.0f} commands/s"
