"""How well the loop keeps to the wall clock, and what one agent costs."""

import json
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil

from pnpgrid import lab
from pnpgrid.benchmarks.tools import baseline, paper, run, run_command
from pnpgrid.bus import messages as m
from pnpgrid.bus.broker import KINDS, LOOPBACK, claim_port, find_mosquitto
from pnpgrid.bus.codec import decode
from pnpgrid.bus.connection import Connection
from pnpgrid.bus.topics import Topics
from pnpgrid.lab.analysis.record import Record
from pnpgrid.lab.inputs.generated import generate
from pnpgrid.lab.running.children import PNPGRID, Broker

_PIPES: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
_NO_NETWORK = (
    "--disable-background-networking --disable-component-update --disable-sync --disable-quic"
)


def _punctuality(report: dict[str, Any]) -> str:
    timing = report["timing"]
    return "{late_fraction:.2%} late, {overruns} of {ticks} ticks overran".format(**timing)


def _bare(count: int, period: float, seconds: float) -> str:
    with Broker() as broker:
        late = baseline("echo", "paho", broker.address.port, count, round(seconds / period), period)
    return f"bare paho: {late:.2%} late"


def paper_experiment(folder: Path) -> Iterator[str]:
    """the paper's experiment in real time"""
    for kind in KINDS if find_mosquitto() else KINDS[1:]:
        report, _ = run(folder, paper(), f"--private-broker={kind}")
        figures = [f"{e['peak_deviation']:.2f} V {e['settling_time']} s" for e in report["events"]]
        error = max(abs(dgu["final_error"]) for dgu in report["dgus"].values())
        yield f"{kind}: {_punctuality(report)}; {', '.join(figures)}; ends {error * 1e3:.1f} mV off"
    if chromium := shutil.which("chromium"):
        yield f"with the dashboard open: {_punctuality(_watched(folder, chromium))}"
    yield _bare(6, 0.004, 16)


def _watched(folder: Path, chromium: str) -> dict[str, Any]:
    from playwright.sync_api import sync_playwright  # noqa: PLC0415

    port = claim_port(LOOPBACK, 0)
    command = run_command(folder, paper(), "--ui", f"--ui-port={port}")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=_NO_NETWORK.split())
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as launcher:
            next(line for line in launcher.stderr if f":{port}".encode() in line)
            page.goto(f"http://{LOOPBACK}:{port}/")
            report = json.loads(launcher.communicate()[0])
        assert "unplug DGU 3" in page.content()  # it did follow the run
        browser.close()
    return report


def fast(folder: Path) -> Iterator[str]:
    """six agents at a period of 2 ms, for 60 s"""
    report, _ = run(folder, paper(period="2 ms", duration=60))
    yield f"pnpgrid: {_punctuality(report)}"
    yield _bare(6, 0.002, 60)


def many(folder: Path) -> Iterator[str]:
    """50 agents at a period of 30 ms, for 30 s, with ten plug-ins that each need a new model"""
    values = {**generate("mesh", 50, 0), "name": "many", "duration": 30, "event": []}
    with Broker() as broker:
        command = run_command(folder, values, f"--broker={broker.address.url}")
        with (
            subprocess.Popen(command, **_PIPES) as launcher,
            lab.connect(broker.address.url, "many", timeout=120) as grid,
        ):
            time.sleep(10)
            grid.wait_until(5)
            spans = []
            for n in range(10):
                asked = grid.unplug(50)
                spans.append((asked, grid.plug(50, {n + 1: 0.1}, force=True)))
                time.sleep(1)
            report = json.loads(launcher.communicate()[0])
    yield f"pnpgrid: {_punctuality(report)}"
    wall = np.concatenate([part.rows.wall for part in Record(Path(report["folder"])).stretches()])
    lag = wall - np.arange(len(wall)) * 0.03
    during = np.concatenate([lag[round(a / 0.03) - 3 : round(b / 0.03) + 3] for a, b in spans])
    yield (
        f"around the plug-ins: {(during > 0.03).sum()} of {len(during)} ticks overran, "
        f"and the worst lag was {during.max() * 1e3:.1f} ms"
    )
    yield _bare(50, 0.03, 30)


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
