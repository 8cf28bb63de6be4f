"""How well the loop keeps to the wall clock, and what one agent costs."""

import json
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import psutil

from pnpgrid import lab
from pnpgrid.bus import messages as m
from pnpgrid.bus.broker import LOOPBACK, claim_port
from pnpgrid.bus.codec import decode
from pnpgrid.bus.connection import Connection
from pnpgrid.bus.topics import Topics
from pnpgrid.lab.inputs.scenario.generated import generate
from pnpgrid.lab.running.children import PNPGRID, Broker

from .tools import (
    REPEATS,
    Environment,
    Steal,
    baseline,
    in_turn,
    paper,
    released,
    run,
    run_command,
    spread,
)

_PIPES: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
_NO_NETWORK = (
    "--disable-background-networking --disable-component-update --disable-sync --disable-quic"
)


class Late(NamedTuple):
    share: float  # of the commands
    steal: float
    overhead: float  # s of the whole command before the first tick and after the last
    overruns: int | None = None  # bare sockets count none


def _late(folder: Path, values: dict[str, Any], *flags: str, env: Environment = None) -> Late:
    steal = Steal()
    report, cost = run(folder, values, *flags, env=env)
    timing = report["timing"]
    overhead = cost.seconds - timing["wall_time"]
    return Late(timing["late_fraction"], steal.share(), overhead, timing["overruns"])


def _bare(count: int, period: float, seconds: float) -> Late:
    steal = Steal()
    with Broker() as broker:
        where = broker.address.port, count, round(seconds / period), period, broker.child.pid
        return Late(baseline("echo", "sockets", *where), steal.share(), 0.0)


def _punctuality(
    folder: Path, values: dict[str, Any], period: float, others: dict[str, Callable[[], Late]]
) -> Iterator[str]:
    values = {**values, "period": period}
    bare = partial(_bare, len(values["dgu"]), period, values["duration"])
    contenders = {"pnpgrid": partial(_late, folder, values), **others, "bare sockets": bare}
    for name, runs in in_turn(contenders).items():
        late, _, overhead, overruns = zip(*runs, strict=True)
        each = ", ".join(f"{x.share:.2%} at {x.steal:.1%}" for x in runs)
        start = f"; {spread(overhead)} s to start and end" * any(overhead)
        over = "" if None in overruns else f"; {spread(overruns, '.0f')} overruns"
        yield f"{name}: {spread(late, '.2%')} late{over}{start}. Each run, at its steal: {each}"


def paper_experiment(folder: Path) -> Iterator[str]:
    """the paper's experiment in real time"""
    values = paper(duration=16)
    others = {"on iotcore": partial(_late, folder, values, "--private-broker=iotcore")}
    if chromium := shutil.which("chromium"):
        others["with the dashboard open"] = partial(
            _watched, folder, chromium, values, "unplug DGU 3"
        )
    yield from _punctuality(folder, values, 0.004, others)


def solar(folder: Path) -> Iterator[str]:
    """`pnpgrid run solar --ui`, with the dashboard open in Chromium"""
    if not (chromium := shutil.which("chromium")):
        yield "Chromium is not installed"
        return
    values = lab.scenario("solar").to_dict()
    runs = [_watched(folder, chromium, values, "plug DGU battery 2") for _ in range(REPEATS)]
    late, steal, _, overruns = zip(*runs, strict=True)
    yield f"{spread(late, '.2%')} late; {spread(overruns, '.0f')} overruns; steal {max(steal):.1%}"


def _watched(folder: Path, chromium: str, values: dict[str, Any], event: str) -> Late:
    from playwright.sync_api import sync_playwright  # noqa: PLC0415

    port, steal = claim_port(LOOPBACK, 0), Steal()
    command = run_command(folder, values, "--ui", f"--ui-port={port}")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=_NO_NETWORK.split())
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as launcher:
            next(line for line in launcher.stderr if f":{port}".encode() in line)
            page.goto(f"http://{LOOPBACK}:{port}/")
            report = json.loads(launcher.communicate()[0])
        assert event in page.content()  # it did follow the run
        browser.close()
    return Late(report["timing"]["late_fraction"], steal.share(), 0.0, report["timing"]["overruns"])


def _beside_released(folder: Path, values: dict[str, Any], period: float) -> Iterator[str]:
    old = partial(_late, folder, {**values, "period": period}, env=released(folder))
    return _punctuality(folder, values, period, {"released": old})


def fast(folder: Path) -> Iterator[str]:
    """six agents at a period of 2 ms, for 12 s"""
    return _punctuality(folder, paper(method="explicit", duration=12), 0.002, {})


def fastest(folder: Path) -> Iterator[str]:
    """six agents at a period of 1 ms, for 12 s"""
    return _beside_released(folder, paper(method="explicit", duration=12), 0.001)


def many(folder: Path) -> Iterator[str]:
    """200 agents at a period of 50 ms, for 12 s, with a plug-in and a load step"""
    return _beside_released(folder, {**generate("mesh", 200, 0), "duration": 12}, 0.05)


def agent(folder: Path) -> Iterator[str]:
    """an agent with the explicit design, from its start to its first command; medians of 15"""
    imports = "import paho.mqtt.client, msgpack, structlog, os; os.write(1, b'.'); os.read(0, 1)"
    flags = "--id=new --rt=0.2 --lt=2mH --ct=2mF --vref=48 --method=explicit".split()  # noqa: SIM905
    values = paper(method="explicit", duration="forever", dgu=paper()["dgu"][:1], line=[], event=[])
    samples = []
    with Broker() as broker:
        where = f"--broker={broker.address.url}"
        connection = Connection(broker.address, [Topics("paper").up("new")])
        connection.wait_connected()
        with (
            subprocess.Popen(run_command(folder, values, where, "--spread"), **_PIPES) as launcher,
            lab.connect(broker.address.url, timeout=60) as grid,
        ):
            grid.wait_until(0.1)
            for _ in range(15):
                start = time.perf_counter()
                with psutil.Popen(
                    [sys.executable, "-c", imports], stdin=subprocess.PIPE, **_PIPES
                ) as bare:
                    bare.stdout.read(1)
                    sample = [time.perf_counter() - start, bare.memory_info().rss]
                while connection.poll(0.1):
                    pass
                start = time.perf_counter()
                with psutil.Popen([*PNPGRID, "agent", *flags, where], **_PIPES) as ours:
                    while not any(
                        isinstance(decode(data), m.Command) for _, data in connection.poll(1)
                    ):
                        pass
                    samples.append([*sample, time.perf_counter() - start, ours.memory_info().rss])
                    ours.terminate()
            grid.stop()
            launcher.communicate()
    bare_time, bare_memory, our_time, our_memory = map(median, zip(*samples, strict=True))
    yield f"bare imports: {bare_time * 1e3:.0f} ms, {bare_memory / 1e6:.0f} MB"
    yield f"agent: {our_time * 1e3:.0f} ms, {our_memory / 1e6:.0f} MB"
    yield f"ratio of the times: {our_time / bare_time:.2f}"
