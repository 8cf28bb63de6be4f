"""The promise to users: their programs and stored files keep working.

These tests use only what is public: `pnpgrid.lab`, the commands and the formats of the files.
"""

import json
import re
import struct
import subprocess
import sys
import zlib
from collections import defaultdict
from pathlib import Path

import msgpack
import numpy as np
import pandas
import pytest
import scipy.io
from support import needs, pnpgrid, simulate, trio, write
from support.releases import (
    FIRST,
    RELEASED,
    RELEASES,
    SCENARIOS,
    SECOND,
    STORED_RUNS,
    assert_contains,
    copy_of,
    read_json,
)

from pnpgrid import lab


@pytest.fixture(scope="module")
def figures():
    return read_json(RELEASED / SECOND / "figures.json")


# Programs

# Its pre-filter started wrongly under droop. With the released law, its trace is still the same.
CORRECTED = {"noisy"}


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_a_released_program_finds_every_name_flag_field_and_figure(release):
    found = json.loads(subprocess.check_output([sys.executable, RELEASED / "program.py", release]))
    released = read_json(RELEASED / "surface.json")[release]
    assert sorted(set(released["names"]) - set(found["names"])) == []
    for name in released["figures"].keys() - CORRECTED:
        now, then = (np.array(each["figures"][name], float) for each in (found, released))
        assert now == pytest.approx(then, rel=1e-3, abs=1e-6, nan_ok=True), name


# Run folders, sweeps and scenarios


def test_the_present_format_of_a_run_folder_has_a_stored_sample(tmp_path):
    stored = {read_json(path)["format"] for path in RELEASED.rglob("run.json")}
    run = simulate(tmp_path, trio(duration=0.02))
    assert read_json(run.folder / "run.json")["format"] in stored


def test_a_run_folder_of_the_first_release_opens_replays_and_runs_again(call):
    folder = RELEASED / "format-1"
    run = lab.load(folder)
    report = run.report()
    assert (report["complete"], report["logs"]["missing"], report["timing"]["ticks"]) == (
        True,
        [],
        100,
    )
    assert [event["do"] for event in report["events"]] == [
        "plug",
        "load",
        "kill",
        "start",
        "unplug",
    ]
    call("replay", folder)
    again = lab.run(folder / "scenario.toml", clock="offline", out="again")
    assert again.arrays()["V"] == pytest.approx(run.arrays()["V"], abs=1e-9)


@pytest.mark.parametrize("name", STORED_RUNS)
def test_a_run_folder_opens_whole_and_replays(call, figures, name):
    report = json.loads(call("report", folder := copy_of(name), "--json").out)
    released = dict(figures[name]["report"])
    # The release summed the losses at the ticks. The integral of the waveform corrects that.
    assert report["energy_lost"] == pytest.approx(released.pop("energy_lost"), rel=0.1)
    assert_contains(report, released, rel=1e-3, abs=1e-6)
    assert (report["logs"]["missing"], report["logs"]["unreadable_lines"]) == ([], 0)
    replay = json.loads(call("replay", folder, "--json").out)
    assert (replay["confirmed"], replay["complete"]) == (True, True)
    assert replay["not_recomputed"] == (["1", "2"] if name == "own-classes" else [])


@pytest.mark.parametrize("name", STORED_RUNS)
def test_a_run_folder_exports(call, figures, name):
    folder = copy_of(name)
    for suffix in ("csv", "parquet", "mat", "cir"):
        call("export", folder, f"--out=x.{suffix}", "--lines")
    row = figures[name]["row at 0.22 s"]
    for table in (pandas.read_csv("x.csv"), pandas.read_parquet("x.parquet")):
        assert_contains(table.iloc[55], row, rel=1e-6, abs=1e-9)
        assert [column for column in table if column in row] == list(row)
    matrices = scipy.io.loadmat("x.mat")
    for key in ("V", "I", "u"):
        assert matrices[key][55, 0] == pytest.approx(row[f"{key}_1"], rel=1e-6)
    assert {"t", "bus_V", "line_I", "signals", "dgus", "buses", "lines"} <= set(matrices)
    assert "signal_names" in matrices
    assert "tran " in Path("x.cir").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", STORED_RUNS)
def test_a_run_is_made_again_from_its_folder_its_export_and_its_scenario(call, name):
    call("export", folder := copy_of(name), "--out=exported.toml")
    stored = lab.load(folder).frame()
    # Loads at bare buses are now stepped by another rule. Each rule errs by about 0.1 mV here.
    tolerance = 2e-4 if name == "constant-power" else 1e-9
    for scenario in (folder / "scenario.toml", "exported.toml", SCENARIOS / f"{name}.toml"):
        again = lab.run(scenario, clock="offline").frame()[stored.columns]
        assert again.to_numpy() == pytest.approx(stored.to_numpy(), abs=tolerance, nan_ok=True)


def test_run_folders_are_compared(call, figures):
    folders = [*map(copy_of, STORED_RUNS), RELEASED / "format-1"]
    comparison = json.loads(call("compare", *folders, "--json").out)
    assert comparison["names"] == [*STORED_RUNS, "format-1"]
    assert_contains(comparison, figures["compare"], rel=1e-3, abs=1e-6)


@pytest.mark.slow
def test_run_folders_give_their_pages(call):
    call("report", folder := copy_of("sharing"))
    assert read_json(folder / "report" / "report.json") == lab.load(folder).report()
    page = lab.compare(copy_of("own-classes"), copy_of("constant-power")).save("compared")
    for path in (folder / "report" / "report.html", page):
        assert re.search("<svg|<img", path.read_text(encoding="utf-8"))


@pytest.mark.slow
def test_a_sweep_gives_its_table_and_page_again_but_takes_no_row_of_another_release(call):
    folder = copy_of("sweep")
    stored = pandas.read_csv(folder / "results.csv")
    (folder / "results.csv").unlink()
    rows = (folder / "rows.jsonl").read_text(encoding="utf-8")
    vary = "--vary=dgu.2.options.gain=5,10", "--vary=link.delay=0ms,4ms,-4ms"
    command = "sweep", SCENARIOS / "own-classes.toml", *vary, "--jobs=1", "--out", folder

    summary = call(*command).out
    assert "these rows are from pnpgrid 0.1.0" in summary
    assert "6 NOT healthy (2 refused, 4 moving)" in summary
    assert (folder / "rows.jsonl").read_text(encoding="utf-8") == rows
    table = pandas.read_csv(folder / "results.csv")
    assert [column for column in table if column in stored] == list(stored)
    pandas.testing.assert_frame_equal(table[stored.columns], stored, check_dtype=False)
    assert table[["healthy", "stability", "findings"]].isna().all(axis=None)
    assert re.search("<svg|<img", (folder / "sweep.html").read_text(encoding="utf-8"))

    (folder / "rows.jsonl").write_text(rows[:-20], encoding="utf-8")
    refusal = call(*command, status=2).err
    assert "has 5 of its 6 rows, from pnpgrid 0.1.0" in refusal
    assert "Choose another folder" in refusal
    assert (folder / "rows.jsonl").read_text(encoding="utf-8") == rows[:-20]


def test_a_row_of_a_sweep_is_run_and_checked(call):
    folder = copy_of("sweep")
    losses = pandas.read_csv(folder / "results.csv")["losses"]
    report = json.loads(call("run", folder, "--row=1", "--clock=offline", "--json").out)
    assert report["losses"] == pytest.approx(losses[1], rel=1e-6)
    run = lab.run(lab.scenario(folder, row=3), clock="offline")
    assert run.report()["losses"] == pytest.approx(losses[3], rel=1e-6)
    assert list(json.loads(call("check", folder, "--row=0", "--json").out)["dgus"]) == ["1", "2"]


def test_an_exported_scenario_repeats_its_run():
    stored = lab.load(RELEASED / SECOND / "sharing").arrays()
    again = lab.run(RELEASED / SECOND / "as-it-ran.toml", clock="offline").arrays()
    assert again["V"] == pytest.approx(stored["V"], abs=1e-9)


def test_an_imported_scenario_rests_where_it_did():
    run = lab.run(RELEASED / SECOND / "imported.toml", clock="offline", duration="0.1 s")
    voltages = run.frame().iloc[-1][["V_1", "V_2", "V_3"]]
    assert list(voltages) == pytest.approx([400, 398.7956, 397.9915], abs=1e-3)


# Traces, bit for bit

RUN_EACH = """
import sys
from pathlib import Path

from pnpgrid import lab

for scenario in sys.argv[1:]:
    lab.run(scenario, clock="offline", out=Path(scenario).stem)
"""
TRACED = "paper", *STORED_RUNS, "noisy", "switching", "tables", "large"
# The kernel adds in another order. For loads at bare buses it also has a more exact rule.
TOLERANCES = {"switching": 1e-9, "large": 1e-9, "tables": 1e-6, "constant-power": 2e-4}
# Words, and what differs from one run to the next.
NOT_COMPARED = {"text", "reason", "n", "plant", "pid"}


def frames(folder):
    """The bodies of a trace's frames, read without the code under test."""
    data = (folder / "trace.bin").read_bytes()
    header = b"pnpgrid trace\n\x01\x00"
    assert data.startswith(header)
    at = len(header)
    while at < len(data):
        length, _, checksum = struct.unpack_from("<III", data, at)
        body = data[at + 12 : at + 12 + length]
        assert zlib.crc32(body) == checksum
        yield msgpack.unpackb(body)
        at += 12 + length


def numbers_by_tick(folder):
    """The bits of each tick's row, without its wall time, and the signals that have a value."""
    rows, signals = {}, defaultdict(dict)
    for block in (frame for frame in frames(folder) if "rows" in frame):
        buses, dgus, lines = block["shape"]
        values = np.frombuffer(block["rows"], "<f8").reshape(-1, 1 + buses + 7 * dgus + lines)
        for tick, row in enumerate(values, block["tick"]):
            rows[tick] = row[1:].tobytes()
        if "signals" in block:
            names = msgpack.unpackb(zlib.decompress(block["signal_names"]))
            values = np.frombuffer(zlib.decompress(block["signals"]), "<f8")
            for name, column in zip(names, values.reshape(len(names), -1), strict=True):
                for tick, value in enumerate(column, block["tick"]):
                    if not np.isnan(value):
                        signals[tick][tuple(name)] = float(value)
    return rows, signals


def journal(folder):
    """What happened in a run, without the warnings and the counts of messages."""
    entries = []
    for entry in (frame["entry"] for frame in frames(folder) if "entry" in frame):
        if entry["kind"] == "join":
            entry.update(entry.pop("agent"), agent=None)  # its incarnation is random
        if entry["kind"] not in ("warning", "traffic"):
            entries.append({key: x for key, x in entry.items() if key not in NOT_COMPARED})
    return entries


@pytest.fixture(scope="module")
def released_runs(tmp_path_factory, released_code):
    """Each traced scenario, and the folder that the second release makes of it on this machine."""
    folder, environment = tmp_path_factory.mktemp("runs"), released_code(SECOND)
    scenarios = {name: SCENARIOS / f"{name}.toml" for name in TRACED}
    scenarios.update(paper="paper", large=write(folder / "large.toml", large_ring()))
    command = [sys.executable, "-c", RUN_EACH, *scenarios.values()]
    subprocess.run(command, cwd=folder, env=environment, check=True)
    return {name: (scenario, folder / name) for name, scenario in scenarios.items()}


def large_ring(count=150):
    """It has too many states for the matrix exponential. One load draws constant power."""
    dgus = [
        {"id": k, "rt": 0.2, "lt": 1.8e-3, "ct": 2.2e-3, "load": {"r": 5 + k % 7}}
        for k in range(count)
    ]
    dgus[0]["load"]["p"] = 100
    lines = [{"between": [k, (k + 1) % count], "r": 0.1, "l": 2e-6} for k in range(count)]
    return {"duration": 0.1, "method": "explicit", "vref": 48, "dgu": dgus, "line": lines}


@pytest.mark.slow
@needs("git")
@pytest.mark.filterwarnings("ignore::UserWarning")  # a link's delay is rounded to ticks
@pytest.mark.parametrize("name", TRACED)
def test_an_offline_trace_is_the_released_one_and_if_linear_bit_for_bit(
    released_runs, name, monkeypatch
):
    if name == "noisy":  # it has holds under droop and a pre-filter, which revision 2 corrects
        monkeypatch.setattr("pnpgrid.bus.messages.LAW_REVISION", 1)
    scenario, released = released_runs[name]
    if name == "tables":  # that release wrongly let a profile erase its node's generation
        without = {"bus.roof.generation": None, "bus.roof.load.v_min": 0.7 * 48}
        scenario = lab.scenario(scenario).replace(without)
    present = lab.run(scenario, clock="offline", out="present").folder
    rows, signals = numbers_by_tick(present)
    released_rows, released_signals = numbers_by_tick(released)
    assert len(rows) == len(released_rows) > 20
    tolerance = {"abs": TOLERANCES[name]} if name in TOLERANCES else {}
    for tick, row in released_rows.items():
        now, then = rows[tick], row
        if name in TOLERANCES:
            now = np.frombuffer(now)
            then = pytest.approx(np.frombuffer(then), abs=TOLERANCES[name], rel=0, nan_ok=True)
        assert now == then, f"the rows first differ at tick {tick}"
        assert_contains(signals[tick], released_signals[tick], f"tick {tick}", **tolerance)
    assert_contains(journal(present), journal(released), "the journal", **tolerance)


@pytest.mark.slow
@needs("git")
@pytest.mark.parametrize("count", [3, 150])
def test_a_run_from_before_the_shortcuts_replays(call, released_code, count):
    scenario = write(Path("s.toml"), large_ring(count))
    pnpgrid("run", scenario, "--clock=offline", "--out=old", env=released_code(FIRST))
    assert "shortcuts" not in read_json(Path("old/run.json"))
    assert json.loads(call("replay", "old", "--json").out)["confirmed"]
