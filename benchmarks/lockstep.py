"""How fast the loop can turn when nothing paces it."""

import subprocess
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path

import psutil

from pnpgrid import lab
from pnpgrid.lab.inputs.scenario.generated import generate
from pnpgrid.lab.running.children import Broker

from .tools import (
    Environment,
    baseline,
    in_turn,
    paper,
    ratios,
    released,
    run,
    run_command,
    spread,
)

ROUNDS = 2000


def rate(folder: Path) -> Iterator[str]:
    """six agent processes in lockstep, recording"""
    old = released(folder)
    with Broker() as broker:
        port, url = broker.address.port, broker.address.url

        def turn(env: Environment) -> float:
            values = paper(method="explicit", duration=ROUNDS * 0.004, event=paper()["event"][:1])
            report, _ = run(folder, values, "--clock=lockstep", f"--broker={url}", env=env)
            return report["timing"]["ticks"] / report["timing"]["wall_time"]

        contenders: dict[str, Callable[[], float]] = {
            "pnpgrid": lambda: turn(None),
            "released": lambda: turn(old),
            "bare sockets": lambda: baseline("echo", "sockets", port, 6, ROUNDS),
            "bare paho": lambda: baseline("echo", "paho", port, 6, ROUNDS),
        }
        for peer in ("helics", "mosaik"):
            if find_spec(peer):
                contenders[peer] = lambda peer=peer: baseline(f"with_{peer}", 6, ROUNDS // 2)
            else:
                yield f"{peer} is not installed"
        found = in_turn(contenders)
    for name, rates in found.items():
        yield (
            f"{name}: {spread(rates, '.0f')} rounds/s; pnpgrid is "
            f"{ratios(found['pnpgrid'], rates)} times that"
        )


def crowd(folder: Path) -> Iterator[str]:
    """40 agent processes in lockstep, recording"""
    values, old = (
        {**generate("mesh", 40, 0), "period": "4 ms", "duration": 4, "event": []},
        released(folder),
    )

    def turn(env: Environment) -> float:
        timing = run(folder, values, "--clock=lockstep", env=env)[0]["timing"]
        return timing["ticks"] / timing["wall_time"]

    ours, theirs = in_turn({"ours": lambda: turn(None), "released": lambda: turn(old)}).values()
    yield f"{spread(ours)} rounds/s; released {spread(theirs)}; {ratios(ours, theirs)} times that"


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
