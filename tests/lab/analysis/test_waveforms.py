"""A run folder names its source of waveforms, and the analysis uses no other."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import ROOT, line, load, simulate, trio

from pnpgrid import lab
from pnpgrid.bus.errors import BadInputError
from pnpgrid.lab.analysis.comparing.gaps import Gaps
from pnpgrid.lab.analysis.reading import substeps
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.storage.run_folder import create_folder, read_manifest
from pnpgrid.lab.storage.sweep_plan import read_plan
from pnpgrid.plant.core import Pace

LOAD_STEP = trio(
    duration=0.6,
    start="equilibrium",
    max_age="20 ms",
    bus=[{"id": "b", "c": 1e-3, "load": {"r": 20}}],
    line=[line(1, 2, 0.2, l=2e-6), line(2, 3, 0.3), line(3, "b")],
    event=[load(0.12, r=2)],
)


def copy_with(folder, name, **keys):
    """A copy of a run folder, with these keys of its run.json changed."""
    copy = Path(shutil.copytree(folder, name))
    manifest = json.loads((copy / "run.json").read_text())
    (copy / "run.json").write_text(json.dumps(manifest | keys))
    return copy


@pytest.fixture(scope="module")
def emulated(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("waveforms"), LOAD_STEP)


@pytest.fixture
def sampled(emulated):
    return lab.load(copy_with(emulated.folder, "sampled", waveforms="ticks"))


@pytest.fixture
def no_emulator(monkeypatch):
    monkeypatch.delattr(substeps, "Circuit")


def test_the_source_is_the_emulator_unless_the_folder_names_another(emulated):
    assert json.loads((emulated.folder / "run.json").read_text())["waveforms"] == "emulator"
    assert Record(ROOT / "tests/released/format-1").waveform_source == "emulator"
    folder = create_folder(Path("new"), emulated.scenario(), Pace(), None, waveforms="ticks")
    assert read_manifest(folder)["waveforms"] == "ticks"


def test_an_unknown_source_asks_for_an_upgrade(emulated, call):
    error = call("report", copy_with(emulated.folder, "new", waveforms="fmu"), status=2).err
    assert '"fmu"' in error
    assert "upgrade pnpgrid" in error


@pytest.mark.parametrize("keys", [{"waveforms": ["ticks"]}, {"speed": "1"}, {"format": None}])
def test_a_key_of_the_wrong_type_is_damage(emulated, keys):
    with pytest.raises(BadInputError, match=r"run\.json is damaged"):
        lab.load(copy_with(emulated.folder, "damaged", **keys))


@pytest.mark.parametrize("speed", [0, -1, 1e-320, float("nan"), float("inf")])
def test_so_is_a_speed_that_no_run_has(emulated, call, speed):
    folder = copy_with(emulated.folder, "damaged", clock="realtime", speed=speed)
    assert "run.json is damaged" in call("report", folder, status=2).err


@pytest.mark.parametrize("t", ["1" + "0" * 400, "1e999", "NaN"])
def test_a_log_line_with_an_impossible_time_is_unreadable(emulated, t):
    folder = copy_with(emulated.folder, "copy")
    log = next(folder.glob("logs/agent-*.jsonl"))
    first = json.loads(log.read_text("utf-8").splitlines()[0])
    text = json.dumps(first | {"t": "T"}).replace('"T"', t)
    (folder / "logs" / "more.jsonl").write_text(text, "utf-8")
    assert lab.load(folder).report()["logs"]["unreadable_lines"] == 1


def test_replay_refuses_a_trace_that_is_not_the_emulators(sampled, call):
    error = call("replay", sampled.folder, status=2).err
    assert "cannot be replayed" in error
    assert 'waveforms = "ticks"' in error


@pytest.mark.parametrize("keys", [{"axes": ["seed"]}, {"axes": None}, {"identity": 1}])
def test_a_key_of_the_wrong_type_is_damage_in_the_plan_of_a_sweep(keys):
    plan = {"format": 1, "identity": {}, "axes": [[{"seed": 1}]]}
    Path("sweep.json").write_text(json.dumps(plan))
    assert read_plan(Path()).items() >= plan.items()
    Path("sweep.json").write_text(json.dumps(plan | keys))
    with pytest.raises(BadInputError, match=r"sweep\.json is damaged"):
        read_plan(Path())


def test_with_ticks_alone_the_extremes_are_those_of_the_samples(sampled, no_emulator):
    report, x = sampled.report(), sampled.arrays()
    dgus = report["dgus"].values()
    assert [dgu["v_min"] for dgu in dgus] == x["V"].min(axis=0).tolist()
    assert [dgu["v_max"] for dgu in dgus] == x["V"].max(axis=0).tolist()
    assert [dgu["i_max"] for dgu in dgus] == x["I"].max(axis=0).tolist()
    assert report["buses"]["b"]["v_min"] == x["bus_V"].min()
    assert [each["peak_current"] for each in report["lines"]] == abs(x["line_I"]).max(0).tolist()
    assert report["events"][0]["v_min"] == x["V"].min()


def test_with_ticks_alone_a_sample_stands_for_its_tick(tmp_path, no_emulator):
    lines = [line(1, 2, 0.2, rating=2), line(2, 3, 0.3)]
    values = trio(duration=0.2, line=lines, model="switching", event=[load(0.12, r=2)])
    run = lab.load(copy_with(simulate(tmp_path, values).folder, "sampled", waveforms="ticks"))
    report, currents = run.report(), run.arrays()["line_I"]
    losses = currents**2 @ [0.2, 0.3]
    assert report["losses"] == pytest.approx(losses[-1])
    assert report["energy_lost"] == pytest.approx(losses[:-1].sum() * 0.004)
    beyond = (abs(currents[:-1, 0]) > 2).sum() * 0.004
    assert 0 < report["lines"][0]["overload_time"] == pytest.approx(beyond)


def test_the_report_warns_of_the_peaks_that_it_misses(emulated, sampled):
    whole, report = emulated.report(), sampled.report()
    assert whole["v_min"] < report["v_min"] - 0.01
    assert report["outcome"] == whole["outcome"]
    (added,) = set(report["warnings"]) - set(whole["warnings"])
    assert added.startswith("Peaks between ticks are not known")


@pytest.mark.parametrize("step", ["1 ms", "6 ms", "4.0001234 ms"])
def test_a_step_that_falls_between_ticks_is_refused(sampled, call, step):
    with pytest.raises(BadInputError, match=r"between ticks.*0\.004 s, or a whole multiple"):
        sampled.arrays(step)
    error = call("export", sampled.folder, "--out=a.csv", "--step", step, status=2).err
    assert "between ticks" in error
    assert not Path("a.csv").exists()


def test_a_whole_multiple_of_the_period_picks_samples(emulated, sampled, no_emulator):
    assert np.array_equal(sampled.arrays("12 ms")["V"], emulated.arrays()["V"][::3])


def test_a_plot_has_the_samples_alone(sampled, no_emulator):
    (curve,) = sampled.plot("V", Figure().subplots(), ids=1).get_lines()
    assert np.array_equal(curve.get_ydata(), sampled.arrays()["V"][:, 0])


@pytest.mark.slow
def test_the_pages_are_drawn_without_the_emulator(sampled, call, no_emulator):
    call("report", sampled.folder, "--out=page")
    page = Path("page/report.html").read_text("utf-8")
    assert "Peaks between ticks are not known" in page
    assert "Voltages, at the ticks alone" in page
    assert "extremes between ticks" not in page
    call("compare", sampled.folder, copy_with(sampled.folder, "other"), "--out=comparison")


def voltage_gap(a, b):
    return Gaps(Record(a), Record(b)).differences()[0]["1"]


def test_a_run_does_not_differ_from_its_own_samples(emulated, sampled):
    assert voltage_gap(emulated.folder, sampled.folder).largest < 1e-9
    assert voltage_gap(sampled.folder, emulated.folder).largest < 1e-9


@pytest.mark.parametrize("source", ["emulator", "ticks"])
def test_runs_are_compared_at_the_ticks_of_the_one_that_is_known_least(tmp_path, sampled, source):
    faster = simulate(tmp_path, {**LOAD_STEP, "period": "2 ms"})
    gap = faster.arrays("4 ms")["V"][:, 0] - sampled.arrays()["V"][:, 0]
    found = voltage_gap(copy_with(faster.folder, "faster", waveforms=source), sampled.folder)
    assert (found.largest, found.rms) == pytest.approx((abs(gap).max(), np.sqrt(np.mean(gap**2))))
