"""The promise to users: their programs, stored files, agents and plants keep working.

These tests use only what is public: `pnpgrid.lab`, the commands and the formats of the files.
"""

import json
import os
import re
import shlex
import shutil
import socket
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
import yaml
from support import ROOT, needs, pnpgrid, simulate, trio, wait_for, write
from support.converters import boost, grid, overload

from pnpgrid import lab

RELEASED = ROOT / "tests" / "released"
FIRST, SECOND = RELEASES = "a549a32", "2646503"
SCENARIOS = RELEASED / SECOND / "scenarios"
STORED_RUNS = "sharing", "constant-power", "own-classes"


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


def assert_contains(now, then, place="", **tolerance):
    """All that was there then is there now. A dict may have gained keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert key in now, f"{place}.{key}"
            assert_contains(now[key], value, f"{place}.{key}", **tolerance)
    elif isinstance(then, list):
        assert len(now) == len(then), place
        for number, value in enumerate(then):
            assert_contains(now[number], value, f"{place}[{number}]", **tolerance)
    elif isinstance(then, float) and tolerance:
        assert now == pytest.approx(then, **tolerance), place
    else:
        assert now == then, place


def copy_of(name, release=SECOND):
    """A stored folder, in the test's own working folder."""
    return Path(shutil.copytree(RELEASED / release / name, name)).absolute()


@pytest.fixture(scope="module")
def figures():
    return read_json(RELEASED / SECOND / "figures.json")


@pytest.fixture(scope="module")
def released_code(tmp_path_factory):
    """For a commit, the environment in which `pnpgrid` is that release, from git's history."""
    environments = {}

    def unpack(commit):
        (package := tmp_path_factory.mktemp(commit) / "pnpgrid").mkdir()
        command = "git", "-C", ROOT, "archive", commit, "agents", "bus", "plant", "lab"
        archive = subprocess.run(command, capture_output=True, check=False)
        if archive.returncode:
            pytest.skip(f"this checkout lacks the commit {commit}")
        subprocess.run(["tar", "-x", "-C", package], input=archive.stdout, check=True)
        environment = {k: v for k, v in os.environ.items() if not k.startswith("PNPGRID_")}
        environment["PYTHONPATH"] = str(package.parent)
        where = [sys.executable, "-c", "from pnpgrid import lab; print(lab.__file__)"]
        assert str(package) in subprocess.check_output(where, env=environment, text=True)
        return environment

    def released_code(commit):
        if commit not in environments:
            environments[commit] = unpack(commit)
        return environments[commit]

    return released_code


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
    """The bits of each tick's row, without its wall time, and of the signals that have a value."""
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
                        signals[tick][tuple(name)] = value.hex()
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
def test_an_offline_trace_is_the_released_one_bit_for_bit(released_runs, name, monkeypatch):
    if name == "noisy":  # it has holds under droop and a pre-filter, which revision 2 corrects
        monkeypatch.setattr("pnpgrid.bus.messages.LAW_REVISION", 1)
    scenario, released = released_runs[name]
    present = lab.run(scenario, clock="offline", out="present").folder
    rows, signals = numbers_by_tick(present)
    released_rows, released_signals = numbers_by_tick(released)
    assert len(rows) == len(released_rows) > 20
    for tick, row in released_rows.items():
        assert rows[tick] == row, f"the rows first differ at tick {tick}"
        assert_contains(signals[tick], released_signals[tick], f"the signals at tick {tick}")
    assert_contains(journal(present), journal(released), "the journal")


@pytest.mark.slow
@needs("git")
@pytest.mark.parametrize("count", [3, 150])
def test_a_run_from_before_the_shortcuts_replays(call, released_code, count):
    scenario = write(Path("s.toml"), large_ring(count))
    pnpgrid("run", scenario, "--clock=offline", "--out=old", env=released_code(FIRST))
    assert "shortcuts" not in read_json(Path("old/run.json"))
    assert json.loads(call("replay", "old", "--json").out)["confirmed"]


# Agents and plants of two releases in one grid


@pytest.fixture
def run_mixed(spawn, broker, released_code):
    def run_mixed(values, release, old, agent_flags=()):
        """Run in lockstep. `old` lists what the release runs: "plant", or the ids of DGUs."""

        def start(name, *arguments):
            environment = released_code(release) if name in old else None
            where = "--broker", broker.address.url, "--grid", values["name"]
            return spawn(*arguments, *where, env=environment)

        scenario = write(Path("mixed.toml"), values)
        plant = start("plant", "plant", scenario, "--clock=lockstep", "--out=mixed")
        agents = {}
        for dgu in values["dgu"]:
            flags = [f"--{key}={dgu[key]}" for key in ("id", "rt", "lt", "ct", "vref", "vdc")]
            agents[dgu["id"]] = start(dgu["id"], "agent", *flags, "--method=explicit", *agent_flags)
        plant.await_status(0)
        return lab.load("mixed"), plant, agents

    return run_mixed


OLD_PARTS = {"agents": ("1", "2", "3"), "plant": ("plant",), "one agent": ("2",)}
SHARING = {"droop": 0.1, "rating": 20, "sharing": True, "peer": "lines"}
SHARING_FLAGS = "--droop=0.1", "--rating=20"


@needs("git")
@pytest.mark.parametrize("old", ["agents", "plant"])
def test_agents_and_plants_of_the_first_release_work_with_new_ones(tmp_path, run_mixed, old):
    values = trio(duration=1, event=[{"at": 0.5, "do": "unplug", "dgu": 3}])
    mixed, _, _ = run_mixed(values, FIRST, OLD_PARTS[old])
    offline = simulate(tmp_path, values)
    assert np.array_equal(mixed.arrays()["V"], offline.arrays()["V"])
    assert mixed.report()["events"] == offline.report()["events"]


@needs("git")
@pytest.mark.parametrize("old", ["agents", "plant"])
def test_they_do_so_without_droop_and_sharing(tmp_path, run_mixed, old):
    plain = trio(duration=1)
    if old == "agents":
        mixed, plant, _ = run_mixed({**plain, **SHARING}, FIRST, OLD_PARTS[old])
        assert "takes no part" in plant.output
    else:
        mixed, _, agents = run_mixed(plain, FIRST, OLD_PARTS[old], SHARING_FLAGS)
        assert "runs without its droop" in agents["1"].output
    assert np.array_equal(mixed.arrays()["V"], simulate(tmp_path, plain).arrays()["V"])
    assert mixed.report()["dgus"]["1"]["droop"] == 0


@needs("git")
@pytest.mark.parametrize("old", OLD_PARTS)
def test_those_of_the_second_release_do_so_with_droop_and_sharing(tmp_path, run_mixed, old):
    events = [
        {"at": 0.3, "do": "sensor", "dgu": 1, "bias": {"v": 0.1, "i": 0.2}},
        {"at": 0.5, "do": "peer", "between": [1, 2], "link": {"delay": 0.008, "loss": 0.2}},
        {"at": 0.7, "do": "unplug", "dgu": 3},
    ]
    values = trio(duration=1, start="equilibrium", event=events, **SHARING)
    mixed, _, _ = run_mixed(values, SECOND, OLD_PARTS[old], SHARING_FLAGS)
    offline = simulate(tmp_path, values)
    columns = ["V_1", "V_2", "V_3", "signal_1_shift", "signal_2_shift", "heard_1_2_y"]
    assert mixed.frame()[columns].equals(offline.frame()[columns])
    report = mixed.report()
    assert report["events"] == offline.report()["events"]
    assert [dgu["droop"] for dgu in report["dgus"].values()] == [0.1] * 3
    assert abs(report["dgus"]["2"]["signals"]["shift"]["final"]) > 0.01


@needs("git")
@pytest.mark.parametrize("old", OLD_PARTS)
def test_a_mixed_run_replays_with_the_law_that_each_agent_ran(call, run_mixed, old):
    values = trio(duration=0.3, start="equilibrium", droop=0.1, prefilter="20 ms")
    mixed, _, agents = run_mixed(values, SECOND, OLD_PARTS[old], ["--droop=0.1", "--prefilter=.02"])
    replay = json.loads(call("replay", mixed.folder, "--json").out)
    assert (replay["confirmed"], replay["not_recomputed"]) == (True, [])
    assert np.ptp(mixed.arrays()["V"][:, 1]) > 0.01  # the released law starts with a dip
    assert ("too old for a start of the pre-filter" in agents["1"].output) == (old == "plant")


@needs("git")
@pytest.mark.parametrize("old", ["agents", "plant"])
def test_a_released_agent_or_plant_keeps_the_sharing_limit_at_5_percent(call, run_mixed, old):
    values, flags = trio(duration=2, **SHARING), SHARING_FLAGS
    values["dgu"][0]["vref"] = 40
    if old == "agents":
        values["sharing_limit"] = 0.2
    else:
        flags += ("--sharing-limit=20%",)
    mixed, _, agents = run_mixed(values, SECOND, OLD_PARTS[old], flags)
    first = mixed.report()["dgus"]["1"]
    assert (first["sharing_limit"], first["signals"]["shift"]["final"]) == (0.05, 2)
    assert ("too old for a sharing_limit" in agents["1"].output) == (old == "plant")
    call("replay", mixed.folder)


@needs("git")
def test_a_released_agent_runs_behind_a_current_limit_and_the_plant_warns_of_windup(
    call, run_mixed
):
    mixed, plant, _ = run_mixed(overload(), SECOND, ("1",))
    assert "too old to know of current limits" in plant.output
    assert mixed.report()["dgus"]["1"]["v_max"] > 80
    assert not mixed.report()["certified_throughout"]
    call("replay", mixed.folder)


@needs("git")
@pytest.mark.parametrize("old", ["agent", "plant"])
def test_a_released_agent_or_plant_and_a_boost_refuse_each_other(spawn, broker, released_code, old):
    where, unit = ("--broker", broker.address.url, "--grid", "trio"), boost(1)
    env = {"agent": None, "plant": None, old: released_code(SECOND)}
    scenario = write(Path("mixed.toml"), grid(unit) if old == "agent" else trio())
    spawn("plant", scenario, "--clock=lockstep", *where, env=env["plant"])
    flags = [
        "--id=1",
        "--method=explicit",
        *(f"--{k}={unit[k]}" for k in ("rt", "lt", "ct", "vref")),
    ]
    if old == "plant":
        flags += ["--converter=boost", "--vdc=24", "--i-limit=20"]
    spawn("agent", *flags, *where, env=env["agent"]).await_output("a boost converter")


# Bundles

STORED_PORT = "18883"
CREDENTIALS = "*.crt", "*.key", "password", "passwords"


@pytest.fixture(params=RELEASES)
def bundle(request, call, monkeypatch):
    """A released bundle with new credentials and a free port. Its scripts find the present code."""
    folder = copy_of("bundle", request.param)
    values = trio(name="site")
    call(
        "bundle",
        write(Path("new.toml"), {**values, "dgu": values["dgu"][:2], "line": []}),
        "--out=new",
    )
    for pattern in CREDENTIALS:
        for path in Path("new").rglob(pattern):
            (copy := folder / path.relative_to("new")).parent.mkdir(exist_ok=True)
            shutil.copy(path, copy)
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = str(server.getsockname()[1])
    for path in folder.rglob("*"):
        if path.is_file() and not any(map(path.match, CREDENTIALS)):
            text = path.read_text(encoding="utf-8")
            path.write_text(text.replace(STORED_PORT, port), encoding="utf-8")
    (program := Path("bin/pnpgrid").absolute()).parent.mkdir()
    program.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m pnpgrid.lab "$@"\n')
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{program.parent}{os.pathsep}{os.environ['PATH']}")
    return folder


def container_command(bundle, service, folder):
    """What Compose runs for a service, with this machine's folders and broker."""
    compose = yaml.safe_load((bundle / "compose.yaml").read_text(encoding="utf-8"))
    words = compose["services"][service]["entrypoint"] + compose["services"][service]["command"]
    places = {"/etc/pnpgrid": bundle / folder, "/data/logs": bundle, "//broker:": "//127.0.0.1:"}
    for there, here in places.items():
        words = [word.replace(there, str(here)) for word in words]
    return words


def systemd_command(bundle, label):
    """What the Raspberry Pi's service runs for an agent, with this machine's folders."""
    unit = (bundle / "pi" / "pnpgrid-agent@.service").read_text(encoding="utf-8")
    words = re.search("^ExecStart=/opt/pnpgrid/bin/(.*)", unit, re.MULTILINE)[1].split()
    return [word.replace("%i", label).replace("/var/log/pnpgrid", str(bundle)) for word in words]


@needs("mosquitto")
@pytest.mark.parametrize("by", ["scripts", "containers"])
def test_a_released_bundle_runs_and_takes_one_more_dgu(call, spawn, bundle, by):
    def start(folder, service):
        program = ["sh", "./run"]
        if by == "containers":
            program = container_command(bundle, service, folder)
        return spawn(program=program, cwd=bundle / folder)

    def operate(*arguments):
        command = ["sh", bundle / "operator" / "run", *arguments, "--json"]
        done = subprocess.run(command, capture_output=True, check=False)
        return done.returncode == 0 and json.loads(done.stdout)

    def all_control():
        status = operate("status")
        if not status or not status["running"]:
            return False
        return [dgu["state"] for dgu in status["dgus"].values()] == ["controlling"] * 3

    plate = "--rt=0.2", "--lt=1.8mH", "--ct=2.2mF", "--vref=48", "--method=explicit"
    call("bundle", "--out", bundle, "--add=3", *plate)
    with (bundle / "agents" / "3" / "agent.args").open("a", encoding="utf-8") as file:
        file.write("--max-age=2s\n")  # time to spare on a busy machine
    for name in ("compose.yaml", "kubernetes.yaml", "kustomization.yaml"):
        assert "dgu-3" in (bundle / name).read_text(encoding="utf-8")

    spawn(program=["sh", bundle / "broker" / "run"]).await_output(" running")
    plant = start("plant", "plant")
    start("agents/1", "dgu-1")
    start("agents/2", "dgu-2")
    spawn(program=systemd_command(bundle, "3"), cwd=bundle / "agents" / "3")
    wait_for(all_control, "three agents in control")
    assert operate("stop")
    plant.await_status(0)


@pytest.mark.slow
def test_the_modules_that_a_released_installer_runs_still_answer():
    """A bundle's install.sh and Dockerfile may be given a newer pnpgrid to install."""

    def answer(module, *arguments):
        return subprocess.check_output([sys.executable, "-m", module, *arguments], text=True)

    bundle = copy_of("bundle")
    texts = [(bundle / name).read_text("utf-8") for name in ("pi/install.sh", "image/Dockerfile")]
    needs_of, requirements_of = sorted(set(re.findall(r"-m (pnpgrid\.[\w.]+)", "".join(texts))))
    for part, package in (("agent", "paho-mqtt"), ("solver", "cvxpy"), ("all", "aiohttp")):
        assert any(line.startswith(package) for line in answer(requirements_of, part).splitlines())
    agents = [*bundle.glob("agents/*"), *(RELEASED / FIRST / "bundle").glob("agents/*")]
    assert answer(needs_of, *agents) == "agent\n"
    arguments = bundle / "agents" / "1" / "agent.args"
    arguments.write_text(arguments.read_text("utf-8").replace("=explicit", "=lmi"), "utf-8")
    assert answer(needs_of, *agents) == "solver\n"
