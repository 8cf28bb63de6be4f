"""Reports, exports, replays and comparisons, from the run folder alone."""

import csv
import json
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas
import pytest
from scipy.integrate import solve_ivp
from scipy.io import loadmat
from support import dgu, line, paper, simulate, trio
from support.pair import Pair

from pnpgrid import lab
from pnpgrid.lab.analysis.measures.lyapunov import Lyapunov
from pnpgrid.lab.analysis.pages.plotting import short
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.output.palette import PALETTE
from pnpgrid.lab.storage.run_folder import create_folder
from pnpgrid.plant.recording import trace
from pnpgrid.plant.recording.reader import read_frames


@pytest.fixture
def copy(paper_run):
    return Path(shutil.copytree(paper_run.folder, "copy"))


def fine_step_peak(ticks, start, loads, out):
    """Integrate the paper's circuit, written out afresh, over the 15 ticks from `start`."""
    values = paper()
    rt, vref = (np.array([unit[key] for unit in values["dgu"]]) for key in ("rt", "vref"))
    lt, ct = (
        np.array([float(unit[key][:-3]) / 1e3 for unit in values["dgu"]]) for key in ("lt", "ct")
    )
    r = np.array([each["r"] for each in values["line"]])
    l = np.array([float(each["l"][:-3]) / 1e6 for each in values["line"]])
    incidence = np.zeros((6, 7))
    for n, each in enumerate(values["line"]):
        if out not in each["between"]:
            incidence[[int(end) - 1 for end in each["between"]], n] = 1, -1

    def slope(_, x, u):
        V, I, i = x[:6], x[6:12], x[12:]
        return [
            *(I - V / loads - incidence @ i) / ct,
            *(u - V - rt * I) / lt,
            *(V @ incidence - r * i) / l,
        ]

    x, peak = np.concatenate([ticks[key][start] for key in ("V", "I", "line_I")]), np.zeros(6)
    for u in ticks["u"][start : start + 15]:
        path = solve_ivp(
            slope,
            (0, 0.004),
            x,
            "LSODA",
            np.linspace(0, 0.004, 2001),
            args=(u,),
            rtol=1e-9,
            atol=1e-9,
        ).y
        x, peak = path[:, -1], np.maximum(peak, np.abs(path[:6].T - vref).max(axis=0))
    return peak


@pytest.mark.parametrize(("number", "load", "out"), [(0, 8, None), (1, 4, None), (2, 4, "3")])
def test_peaks_agree_with_a_fine_step_simulation(paper_run, number, load, out):
    event, ticks = paper_run.report()["events"][number], paper_run.arrays()
    peak = fine_step_peak(ticks, 1000 * (number + 1), np.array([10, 6, 4, 2, 3, load]), out)
    assert [each["peak_deviation"] for each in event["dgus"].values()] == pytest.approx(
        peak, rel=0.003
    )


def test_tick_samples_alone_would_miss_the_peak(paper_run):
    sampled = np.abs(paper_run.arrays()["V"][2000:3000, 5] - 48.1).max()
    assert sampled < 0.99 * paper_run.report()["events"][1]["peak_deviation"]


def test_what_did_not_settle_is_not_settled(tmp_path):
    step = {"do": "load", "dgu": 1, "load": {"r": 3}}
    events = [{"at": 2, **step}, {"at": 2.004, "do": "link", "dgu": 2, "link": {"delay": "4 ms"}}]
    events += [{"at": 3.96, **step, "load": {"r": 10}}]
    report = simulate(tmp_path, trio(duration=4, event=events)).report()
    first, _, last = report["events"]
    assert (first["until"], first["settled"]) == (3.96, True)  # the link event cuts nothing short
    assert (last["settled"], last["settling_time"]) == (False, None)
    assert "did not settle after 1 of 3 events" in report["verdict"]


def test_a_collapsed_or_dead_bus_draws_a_warning(tmp_path):
    buses = [{"id": "far", "c": 1e-3, "load": {"i": 25}}, {"id": "cut", "load": {"r": 5}}]
    warnings = simulate(tmp_path, trio(dgu=[dgu(1)], bus=buses, line=[line(1, "far", 1)])).report()[
        "warnings"
    ]
    assert "bus cut has NO supply" in warnings[0]
    assert "far is at 27.52 V" in warnings[1]


def test_the_final_error_is_that_at_the_windows_end(tmp_path):
    events = [
        {"at": at, "do": "load", "dgu": 1, "load": {"r": r}} for at, r in ((1, 3), (1.004, 9))
    ]
    run = simulate(tmp_path, trio(dgu=[dgu(1)], line=[], event=events))
    assert 1 < run.report()["events"][0]["final_error"] == 48 - run.arrays()["V"][251, 0]


def test_a_bus_that_oscillates_is_in_the_verdict(tmp_path):
    values = trio(dgu=[dgu(1, ct=0.02, rt=0.5)], line=[line(1, "b", 0.05, l=2e-4)], duration=1.1)
    values["bus"] = [{"id": "b", "c": 3e-5, "load": {"r": 20}}]
    values["event"] = [{"at": 1, "do": "load", "bus": "b", "load": {"r": 20, "p": 150}}]
    assert "bus b swings between" in simulate(tmp_path, values).report()["verdict"]


def test_a_run_that_loses_messages_both_ways_replays(tmp_path, call):
    values = trio(max_age=0.2, link={"delay": "20 ms"}, compensator=0.05, prefilter=0.02)
    pair, rng = Pair(values), np.random.default_rng(1)
    pair.wire = lambda message: [message] if rng.random() > 0.25 else []
    for step in range(8):
        pair.run(0.1)
        pair.ask("vref", dgu="1", vref=40 + step)
    folder = create_folder(tmp_path / "run", pair.scenario, pair.plant.pace, None)
    (folder / "trace.bin").write_bytes(
        trace.HEADER + b"".join(map(trace.frame, pair.entries + pair.rows))
    )
    assert json.loads(call("replay", folder, "--json").out)["commands"] > 250


def test_the_lyapunov_function_falls_at_the_rate_that_the_paper_derives(tmp_path):
    values = trio(duration=0.2, period="0.02 ms", max_age="20 ms")
    run = simulate(tmp_path, values)
    record, x = Record(run.folder), run.arrays()
    lyapunov = Lyapunov(record)
    along = np.concatenate([lyapunov.along(stretch) for stretch in record.stretches()])[10:]
    rt, r_load, r_line = np.array([0.2, 0.3, 0.2]), np.array([10, 6, 10]), np.array([0.2, 0.3])
    vref = np.array([48, 48.1, 47.9])
    V, i = x["V"] - vref, x["line_I"] + np.diff(vref) / r_line
    w = rt * x["I"] - x["u"] + vref  # Rt I - u, from its value at rest
    power = (w**2 / rt + V**2 / r_load).sum(axis=1) + (r_line * i**2).sum(axis=1)
    assert along[0] - along[-1] == pytest.approx(2 * 10 * power[10:].sum() * 2e-5, rel=0.01)
    assert (np.diff(along) < 1e-6 * along[0]).all()


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.sources = set(), "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_the_page_is_self_contained_and_names_stay_text(tmp_path, call):
    name = '<script>$\\x$=1,"é'
    values = trio(name="<i>grid", dgu=[dgu(name), dgu("_2")], line=[line(name, "_2")])
    run = simulate(tmp_path, {**values, "event": [{"at": 1, "do": "unplug", "dgu": name}]})
    call("report", run.folder)
    page = Parsed(run.folder / "report" / "report.html")
    assert not page.tags & {"script", "i", "link"}
    assert f"unplug DGU {name}" in page.text
    assert all(found["text"] in page.text for found in run.report()["findings"])
    assert len(page.sources) == 7
    assert "The grid's parameters" in page.text
    assert all(value in page.text for value in ("1.8 mH", "2.2 mF", "100 mΩ", "10 Ω"))
    plot = (run.folder / "report" / "voltages.svg").read_text(encoding="utf-8")
    assert 'unplug &lt;scri…1,"é' in plot  # the event's label, which the SVG holds as a comment
    assert all(colour in plot for colour in PALETTE[:2])
    assert all(source.startswith("data:image/svg") for source in page.sources)
    for suffix, start in (("svg", b"<?xml"), ("pdf", b"%PDF"), ("png", b"\x89PNG")):
        assert (run.folder / "report" / f"event-1.{suffix}").read_bytes().startswith(start)
    assert json.loads((run.folder / "report" / "report.json").read_text()) == run.report()
    call("export", run.folder, "--out", "x.csv")
    assert (
        next(csv.reader(Path("x.csv").read_text(encoding="utf-8").splitlines()))[1] == f"V_{name}"
    )


def test_every_export_holds_the_same_numbers(paper_run, call):
    for name in ("a.csv", "a.parquet", "a.mat"):
        call("export", paper_run.folder, "--out", name)
    table, ticks = pandas.read_csv("a.csv", engine="pyarrow"), paper_run.arrays()
    assert list(table) == ["t"] + [f"{name}_{n}" for n in range(1, 7) for name in "VIu"]
    assert table["t"].iloc[[0, 1, -1]].tolist() == [0, 0.004, 16]
    assert np.array_equal(table["V_3"], ticks["V"][:, 2])
    assert table.equals(pandas.read_parquet("a.parquet"))
    assert table.equals(paper_run.frame()[list(table)])
    matlab = loadmat("a.mat", simplify_cells=True)
    assert np.array_equal(matlab["u"], ticks["u"])
    assert list(matlab["dgus"]) == list("123456")


@pytest.mark.parametrize(("step", "rows"), [("0.5ms", 241), ("3ms", 41), ("12ms", 11)])
def test_export_at_another_step(paper_run, call, step, rows):
    call(
        "export", paper_run.folder, "--out", "a.csv", "--step", step, "--until", "120ms", "--lines"
    )
    table, fine = pandas.read_csv("a.csv"), paper_run.frame("0.25 ms")
    assert len(table) == rows
    assert table.to_numpy() == pytest.approx(fine[fine["t"].isin(table["t"])].to_numpy(), abs=1e-9)


@pytest.mark.parametrize(
    ("flags", "last"),
    [
        (["--until=20ms", "--step=1ms"], 0.02),
        (["--until=22ms", "--step=1ms"], 0.022),
        (["--until=22ms"], 0.02),
        (["--until=1ms"], 0),
    ],
)
def test_an_export_ends_where_it_is_told_to(paper_run, call, flags, last):
    for name in ("a.csv", "a.mat"):
        call("export", paper_run.folder, "--out", name, *flags)
    assert pandas.read_csv("a.csv")["t"].iloc[-1] == loadmat("a.mat")["t"][-1, 0] == last


def test_a_failed_export_leaves_the_old_file(paper_run, call):
    Path("a.csv").write_text("precious")
    assert (
        "does not fit"
        in call("export", paper_run.folder, "--out=a.csv", "--step=1.2345671ms", status=2).err
    )
    assert ".parquet" in call("export", paper_run.folder, "--out", "a.xlsx", status=2).err
    assert [path.read_text() for path in Path().iterdir()] == ["precious"]


def rewrite(folder, tick, column, dgu_index):
    """Nudge one recorded number, and give the file fresh checksums."""
    frames = [item for _, item in read_frames(folder / "trace.bin")]
    for n, item in enumerate(frames):
        if isinstance(item, trace.Rows) and item.tick <= tick < item.end:
            frames[n] = item = item._replace(data=item.data.copy())  # noqa: PLW2901
            item.column(column)[tick - item.tick, dgu_index] += 1 if column == "source" else 1e-7
    (folder / "trace.bin").write_bytes(trace.HEADER + b"".join(map(trace.frame, frames)))


@pytest.mark.parametrize(("column", "named"), [("V", "V_3"), ("u", "u_3"), ("source", "u_3")])
def test_replay_names_the_first_difference(copy, call, column, named):
    rewrite(copy, 1001, column, 2)
    assert (
        f"first differs at tick 1001 (t = 4.004 s): {named} is"
        in call("replay", copy, status=1).err
    )


def test_an_edited_scenario_is_noticed(copy, call):
    path = copy / "scenario.toml"
    path.write_text(path.read_text().replace("rt = 0.5", "rt = 0.51"))
    assert "changed since the run" in call("report", copy, status=2).err
    assert "first differs at tick 3" in call("replay", copy, status=1).err


@pytest.mark.parametrize("padding", [b"", bytes(5000)])
def test_a_trace_that_was_cut_short_opens_as_incomplete(copy, paper_run, padding):
    offsets = [at for at, item in read_frames(copy / "trace.bin") if isinstance(item, trace.Rows)]
    whole = (copy / "trace.bin").read_bytes()
    (copy / "trace.bin").write_bytes(whole[: offsets[-2] + (0 if padding else 99)] + padding)
    report, V = lab.load(copy).report(), lab.load(copy).arrays()["V"]
    assert (report["complete"], report["verdict"][:21]) == (False, "The run is incomplete")
    assert np.array_equal(V, paper_run.arrays()["V"][: len(V)])


def test_a_damaged_trace_says_how_much_can_be_saved(copy, call):
    data = bytearray((copy / "trace.bin").read_bytes())
    data[len(data) // 2] ^= 1
    (copy / "trace.bin").write_bytes(data)
    offset = int(re.search(r"at byte (\d+)", call("report", copy, status=2).err)[1])
    (copy / "trace.bin").write_bytes(data[:offset])
    assert 5 < lab.load(copy).report()["duration"] < 8


def test_a_newer_or_missing_folder_gets_a_clear_message(copy, call):
    (copy / "trace.bin").write_bytes(trace.MAGIC + b"\2\0")
    assert "upgrade pnpgrid" in call("report", copy, status=2).err
    (copy / "run.json").write_text('{"format": 2}')
    assert "upgrade pnpgrid" in call("replay", copy, status=2).err
    assert "not a run folder" in call("report", "nowhere", status=2).err


@pytest.mark.slow
def test_compare_finds_a_known_difference_across_periods(tmp_path, call):
    alone = trio(dgu=[dgu(1)], line=[], max_age="20 ms")
    a = simulate(tmp_path, {**alone, "event": [{"at": 1, "do": "vref", "dgu": 1, "vref": 60}]}, "a")
    b = simulate(tmp_path, {**alone, "period": "3 ms", "duration": 1.8}, "b")
    comparison = json.loads(call("compare", a.folder, b.folder, "--json", "--out", "c").out)
    gap = a.arrays("0.05 ms")["V"][:36_001] - b.arrays("0.05 ms")["V"]
    assert comparison["voltage_differences"]["1"] == pytest.approx(
        {"largest": np.abs(gap).max(), "rms": np.sqrt(np.mean(gap**2))}, rel=1e-4
    )
    rows = {row["name"]: row for row in comparison["figures"]}
    assert rows["period (s)"]["difference"] == pytest.approx(-0.001)
    assert rows["vref 1: peak deviation (V)"]["b"] is None
    assert len(Parsed(tmp_path / "c" / "compare.html").sources) == 3  # V, I and the event


def test_labels_that_are_cut_still_tell_numbered_ids_apart():
    assert [short(f"inverter-{k}", 7) for k in (1, 12)] == ["inv…r-1", "inv…-12"]
