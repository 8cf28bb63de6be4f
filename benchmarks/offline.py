"""Offline runs and their analysis."""

import os
import random
import re
import shutil
import time
from collections.abc import Iterator
from functools import partial
from itertools import count as count_from
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from pnpgrid import lab
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.analysis.verdict.summary import analyse
from pnpgrid.lab.inputs.scenario.generated import generate
from pnpgrid.lab.running.children import PNPGRID
from pnpgrid.plant.emulator.circuit import Circuit

from .tools import (
    Environment,
    in_turn,
    measure,
    paper,
    ratios,
    released,
    run,
    spread,
)


def against_ngspice(folder: Path) -> Iterator[str]:
    """the paper's experiment, and ngspice at the longest step that stays within 1 mV of it"""
    report, cost = run(folder, paper(), "--clock=offline")
    ours = report["timing"]["wall_time"]
    yield f"pnpgrid: {ours:.2f} s to simulate; {cost.seconds:.1f} s with imports, LMIs and summary"
    if not shutil.which("ngspice"):
        yield "ngspice is not installed"
        return
    exact, netlist = lab.load(report["folder"]).arrays()["V"], folder / "paper.cir"
    for step in ("50us", "25us", "10us", "5us"):
        measure(*PNPGRID, "export", report["folder"], "--out", netlist, "--step", step)
        theirs = measure("ngspice", "-b", netlist, cwd=folder).seconds
        error = np.abs(np.loadtxt(folder / "paper.txt")[:, 1:] - exact).max()
        yield f"ngspice at {step}: {theirs:.1f} s, {error * 1e3:.2f} mV off"
        if error < 1e-3:
            break
    # ngspice searches a long PWL source at every step. Without that cost it can only be faster.
    netlist.write_text(re.sub(r"(Vu\d+ u\d+ 0) PWL\([^)]*\)", r"\1 50", netlist.read_text()))
    floor = measure("ngspice", "-b", netlist, cwd=folder).seconds
    yield f"the same with constant commands: {floor:.1f} s"
    yield f"pnpgrid simulates {theirs / ours:.0f} times as fast, or {floor / ours:.1f} times"


def _error_against_exact(folder: Path, ticks: int) -> float:
    """Drive SciPy's exact exponential with the recorded commands, from zero."""
    worst, state = 0.0, None
    for network, rows, _ in Record(folder).stretches(0, ticks):
        circuit = Circuit(network)
        n, inputs = circuit.B.shape
        scale = np.concatenate([np.sqrt(circuit.storage), np.ones(inputs)])  # a small norm is quick
        G = sparse.vstack(
            [sparse.hstack([circuit.A, circuit.B]), sparse.csr_array((inputs, n + inputs))]
        )
        G = (sparse.diags_array(scale) @ G @ sparse.diags_array(0.004 / scale)).tocsr()
        state = circuit.settle(np.zeros(rows.shape.size) if state is None else state)
        for V, u in zip(rows.column("V"), rows.column("u"), strict=True):
            worst = max(worst, np.abs(state[rows.shape.V] - V).max())
            x = expm_multiply(G, scale * np.concatenate([state[circuit.dynamic], u])) / scale
            state = circuit.lift(x[:n])
    return worst


def _sparse_grid(count: int) -> dict[str, Any]:
    """Lines of 30 to 300 mΩ, half of them with 1 to 90 µH; 500 ticks, a plug-in and a load step."""
    values, rng = {**generate("random", count, 0), "duration": 2}, random.Random(1)
    for line in values["line"]:
        line.update(r=rng.uniform(0.03, 0.3), l=rng.uniform(1e-6, 9e-5) * (rng.random() < 0.5))
    values["event"][0].update(at=0.8, force=True)
    values["event"][1].update(at=1.4)
    return values


def _peaks(report: dict[str, Any]) -> list[float]:
    return [dgu["peak_deviation"] for event in report["events"] for dgu in event["dgus"].values()]


def scale(folder: Path) -> Iterator[str]:
    """the whole offline command on random sparse grids, three times"""
    old, reports, released_reports = released(folder), {}, {}

    def whole(count: int) -> tuple[float, ...]:
        report, cost = run(folder, _sparse_grid(count), "--clock=offline")
        reports[count], start = report, time.perf_counter()
        analyse(Path(report["folder"]))
        return (
            cost.seconds,
            report["timing"]["wall_time"],
            time.perf_counter() - start,
            cost.megabytes,
        )

    def as_released(count: int) -> float:
        released_reports[count], cost = run(folder, _sparse_grid(count), "--clock=offline", env=old)
        return cost.seconds

    before = None
    for count in (100, 1000, 10_000):
        both = {"ours": partial(whole, count), "released": partial(as_released, count)}
        ours, theirs = in_turn(both, 3).values()
        seconds, simulation, summary, memory = zip(*ours, strict=True)
        apart = np.abs(np.array(_peaks(reports[count])) / _peaks(released_reports[count]) - 1).max()
        yield (
            f"{count} DGUs: {spread(seconds)} s in all, {spread(simulation)} s to simulate, "
            f"{spread(summary)} s for the summary, {max(memory):.0f} MB"
            + (f"; {ratios(seconds, before)} times the size before" if before else "")
        )
        yield (
            f"  released: {spread(theirs)} s, so ours takes {ratios(seconds, theirs)} times as "
            f"long; every DGU's peaks are within {apart:.2%}"
        )
        before = seconds
    error = _error_against_exact(Path(reports[1000]["folder"]), 220)
    yield f"1000 DGUs against the exact step, through the plug-in: {error * 1e6:.2f} µV"


def _plain_tick() -> float:
    """A product for a circuit of the paper's size, and its control law on arrays. In seconds."""
    flow, x, v = np.eye(31) * 0.9, np.ones(31), np.zeros(6)
    trace, start = np.empty((15_000, 31)), time.perf_counter()
    for row in trace:
        v += 0.192 - x[19:25]
        x[25:] = np.clip(0.1 * x[:6] - 0.05 * x[6:12] + 0.01 * v, 1.0, 100.0)
        row[:] = x = x @ flow + 1.0
    return (time.perf_counter() - start) / len(trace)


def tick(folder: Path) -> Iterator[str]:
    """one offline tick, with its agents and its recording"""
    old, loaded = released(folder), {**generate("mesh", 16, 0), "period": "4 ms"}
    for dgu in loaded["dgu"]:
        dgu["load"]["p"] = 60

    def cost(values: dict[str, Any], env: Environment) -> float:
        timing = run(folder, values, "--clock=offline", env=env)[0]["timing"]
        return timing["wall_time"] / timing["ticks"] * 1e6

    grids = {
        "the paper's grid": paper(method="explicit", duration=60),
        "16 DGUs with constant power": loaded,
    }
    for name, values in grids.items():
        both = {"ours": partial(cost, values, None), "released": partial(cost, values, old)}
        ours, theirs = in_turn(both).values()
        yield (
            f"{name}: {spread(ours)} µs; released {spread(theirs)} µs, {ratios(theirs, ours)} "
            f"times that"
        )
    yield (
        f"a plain NumPy loop of the paper's size: "
        f"{spread(_plain_tick() * 1e6 for _ in range(5))} µs"
    )


def sweep(folder: Path) -> Iterator[str]:
    """the whole command for 200 runs of the paper's experiment, three times"""
    numbers, cores = count_from(0), sorted(os.sched_getaffinity(0))

    def whole(jobs: int) -> float:
        flags = "--vary=seed=1..200", "--vary=link.loss=0.05", "--out", folder / str(next(numbers))
        os.sched_setaffinity(0, cores[:jobs])  # or one job's threads would use the other core
        try:
            return measure(*PNPGRID, "sweep", "paper", *flags, f"--jobs={jobs}").seconds
        finally:
            os.sched_setaffinity(0, cores)

    one, two = in_turn({jobs: partial(whole, jobs) for jobs in (1, 2)}, 3).values()
    yield f"one core: {spread(one)} s; two: {spread(two)} s, {ratios(one, two)} times as fast"


def report(folder: Path) -> Iterator[str]:
    """`pnpgrid report`, with its page and figures, on the paper's grid"""
    for duration in (16, 160, 3600):
        made = Path(run(folder, paper(duration=duration), "--clock=offline")[0]["folder"])
        cost, size = measure(*PNPGRID, "report", made), (made / "trace.bin").stat().st_size
        yield (
            f"{duration} s ({size / 1e6:.0f} MB of trace): "
            f"{cost.seconds:.1f} s, {cost.megabytes:.0f} MB"
        )
