"""Exported files as other programs read them, and at sizes that do not fit in memory."""

import csv
import subprocess
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from pyarrow import parquet
from scipy.io import loadmat
from support import ROOT, dgu, line, needs, simulate, trio

from pnpgrid.lab.analysis.reading import resampling

IDS = ["Süd σ", "a;=1+1;", 'b; "-2', "🔋1"]


@pytest.fixture
def odd_run(tmp_path):
    values = trio(duration=0.1, dgu=list(map(dgu, IDS)), line=[line(*IDS[:2]), line(IDS[0], "光")])
    return simulate(tmp_path, {**values, "bus": [{"id": "光", "load": {"r": 9}}]})


@pytest.mark.parametrize("delimiter", [",", ";"])
def test_no_cell_of_a_csv_heading_is_a_formula(call, odd_run, delimiter):
    call("export", odd_run.folder, "--out=a.csv", "--lines")
    with open("a.csv", encoding="utf-8") as file:
        cells = next(csv.reader(file, delimiter=delimiter))
    assert not [cell for cell in cells if cell.lstrip(' "').startswith(tuple("=+-@"))]
    assert "V_Süd σ" in "".join(cells)


def test_parquet_has_null_for_a_dgu_that_has_not_joined(call, monkeypatch):
    run = ROOT / "tests/released/format-1"
    call("export", run, "--out=whole.parquet")  # first, so that no module imports the patch below
    assert parquet.read_table("whole.parquet").column(1).null_count == 0
    resample = resampling.resample

    def with_a_latecomer(*arguments, **options):
        for block in resample(*arguments, **options):
            block.V[block.t < 0.1, 0] = np.nan
            yield block

    monkeypatch.setattr(resampling, "resample", with_a_latecomer)
    call("export", run, "--out=a.parquet")
    table = parquet.read_table("a.parquet")
    assert [column.null_count for column in table.columns[:3]] == [0, 25, 0]


def test_scipy_reads_every_array_and_id_of_a_mat_file(call, odd_run):
    call("export", odd_run.folder, "--out=a.mat", "--step=1.6ms", "--until=0.09")
    read, arrays = loadmat("a.mat"), odd_run.arrays("1.6 ms")
    for name in ("t", "V", "I", "u", "bus_V", "line_I"):
        assert read[name] == pytest.approx(arrays[name][:57].reshape(57, -1), abs=1e-10)
    assert [cell.item() for cell in read["dgus"][:, 0]] == IDS
    assert [[end.item() for end in row] for row in read["lines"]] == [IDS[:2], [IDS[0], "光"]]


@needs("octave-cli")
@pytest.mark.slow
def test_octave_reads_ids_whole(call, odd_run):
    call("export", odd_run.folder, "--out=a.mat")
    script = r'load a.mat; printf("%s\n", dgus{:}, buses{1}); printf("%.17g\n", V(end, 2))'
    *ids, V = subprocess.check_output(["octave-cli", "--eval", script]).decode().splitlines()
    assert (ids, float(V)) == ([*IDS, "光"], odd_run.arrays()["V"][-1, 1])


@pytest.mark.parametrize("block", [7, 300])  # numbers: a part of a tick, and a few ticks
def test_the_size_of_a_block_changes_nothing(odd_run, monkeypatch, block):
    whole = odd_run.arrays("0.6 ms")
    monkeypatch.setattr(resampling, "_BLOCK", block)
    for name, values in odd_run.arrays("0.6 ms").items():
        assert values == (whole[name] if isinstance(values, list) else pytest.approx(whole[name]))


@pytest.mark.slow
def test_a_mat_file_is_never_held_in_memory(call, paper_run, monkeypatch):
    monkeypatch.setattr(resampling, "_BLOCK", 2**17)
    tracemalloc.start()
    call("export", paper_run.folder, "--out=a.mat", "--step=0.04ms")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Path("a.mat").stat().st_size / 3


def test_a_matrix_beyond_4_gib_is_refused_at_once(call, tmp_path):
    run = simulate(tmp_path, trio(duration=200, period=0.1, max_age=0.2))
    said = call("export", run.folder, "--out=a.mat", "--step=1us", status=2).err
    assert "V would take 4.47 GiB" in said
    assert not list(tmp_path.glob("*.mat*"))
