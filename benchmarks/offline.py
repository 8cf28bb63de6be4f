"""Offline runs and their analysis."""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from pnpgrid import lab
from pnpgrid.benchmarks.tools import measure, paper, run
from pnpgrid.lab.analysis.record import Record
from pnpgrid.lab.inputs.generated import generate
from pnpgrid.lab.running.children import PNPGRID
from pnpgrid.plant.emulator.circuit import Circuit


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


def scale(folder: Path) -> Iterator[str]:
    """random sparse grids for 4 s: a black start, a plug-in and a load step"""
    figures = []
    for count in (100, 1000):
        values = {**generate("random", count, 0), "duration": 4}
        values["event"][0].update(at=0.2, force=True)
        values["event"][1].update(at=0.4)
        report, cost = run(folder, values, "--clock=offline")
        figures.append(np.array([report["timing"]["wall_time"], cost.seconds, cost.megabytes]))
        yield "{} DGUs: {:.2f} s to simulate, {:.1f} s in all, {:.0f} MB".format(
            count, *figures[-1]
        )
    yield "ratios: {:.1f}, {:.1f}, {:.1f}".format(*figures[1] / figures[0])
    error = _error_against_exact(Path(report["folder"]), 150)
    yield f"1000 DGUs against the exact step, through both events: {error * 1e6:.2f} µV"


def report(folder: Path) -> Iterator[str]:
    """`pnpgrid report`, with its page and figures, on the paper's grid"""
    for duration in (16, 160, 3600):
        made = Path(run(folder, paper(duration=duration), "--clock=offline")[0]["folder"])
        cost, size = measure(*PNPGRID, "report", made), (made / "trace.bin").stat().st_size
        yield (
            f"{duration} s ({size / 1e6:.0f} MB of trace): "
            f"{cost.seconds:.1f} s, {cost.megabytes:.0f} MB"
        )
