"""The Python API: scenarios in code, typed results, plots, comparisons and runs made again."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import ROOT, alone, dgu, line, load, paper, simulate, trio, write
from support.live import Live, unhurried

from pnpgrid import lab
from pnpgrid.lab.inputs.scenario.resolved import resolved_text

FILTER = {"rt": 0.2, "lt": "1.8 mH", "ct": "2.2 mF"}


def same(a, b):
    return resolved_text(lab.scenario(a)) == resolved_text(lab.scenario(b))


def test_a_dict_is_read_like_a_file_with_the_same_errors(tmp_path):
    assert same(paper(), write(tmp_path / "s.toml", paper()))
    wrong = trio(dgu=[dgu(3, lt="2.2 mF")], line=[line(3, 7)])
    messages = []
    for source in (wrong, write(tmp_path / "s.toml", wrong)):
        with pytest.raises(lab.BadInputError, match="2 problems") as error:
            lab.run(source, clock="offline")
        messages.append(str(error.value).partition("\n")[2])
    assert messages[0] == messages[1]


def test_numpy_values_frames_and_tuples_will_do_and_are_copied():
    units = pd.DataFrame([dgu(1), dgu(2, plugged=False)])
    lines = [{"between": np.array([1, 2]), "r": np.float64(0.1)}]
    scenario = lab.scenario(trio(dgu=units, line=tuple(lines), seed=np.int64(3)))
    lines[0]["r"] = scenario.to_dict()["line"][0]["r"] = 5
    plain = trio(dgu=[dgu(1), dgu(2, plugged=False)], line=[line(1, 2)], seed=3)
    assert same(scenario.replace({}), plain)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"period": "10 ms"}, lambda v: v.update(period="10 ms")),  # and so a longer max age
        ({"dgu.3.lt": "3 mH"}, lambda v: v["dgu"][2].update(lt=3e-3)),
        ({"dgu.*.load.p": 9}, lambda v: [d["load"].update(p=9) for d in v["dgu"]]),
        ({"line.*.r": 0.5}, lambda v: [w.update(r=0.5) for w in v["line"]]),
        ({"line.3-2.l": "1 uH"}, lambda v: v["line"][1].update(l=1e-6)),
        ({"line.1": None}, lambda v: v["line"].pop(0)),
        ({"event.1.load.r": 2}, lambda v: v["event"][0]["load"].update(r=2)),
        ({"duration": 0.5}, lambda v: v.update(duration=0.5, event=[])),
        ({"link.delay": "8 ms"}, lambda v: v["link"].update(delay="8 ms")),
        (
            {"dgu.1.link.delay": 0.004},
            lambda v: v["dgu"][0].update(link={"delay": 0.004, "loss": 0.1}),
        ),
        ({"vref": 50}, lambda v: [d.update(vref=50) for d in v["dgu"]]),  # all had their own
    ],
)
def test_replace_gives_what_editing_the_file_would(changes, expected):
    values = trio(link={"loss": 0.1}, event=[load(1, r=5)])
    original = lab.scenario(values)
    changed = original.replace(changes)
    assert same(original, values)
    expected(values)
    assert same(changed, values)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dgu.9.lt": 1}, 'there is no dgu "9"; write 1 to 3, or *'),
        ({"dgu.1.lr": 1}, '"lr" is not a key here'),
        ({"bus.*.c": 1}, "the scenario has no bus"),
        ({"duration.x": 1}, 'duration is 2, which has no part "x"'),
        ({"dgu.1.lt": "1 mF"}, 'dgu "1": lt = "1 mF" is a capacitance'),
    ],
)
def test_a_wrong_change_is_named(changes, words):
    with pytest.raises(lab.BadInputError, match=re.escape(words)):
        lab.scenario(trio()).replace(changes)


def test_a_default_that_some_dgus_do_not_take_draws_a_warning_at_the_callers_line():
    values = trio()
    values["dgu"][1]["max_age"] = "40 ms"
    with pytest.warns(UserWarning, match="DGU 2 keeps its own max_age") as told:
        lab.scenario(values).replace({"max_age": "30 ms"})
    assert told[0].filename == __file__


@pytest.mark.parametrize("name", ["paper", "building", "village", "sharing", "tables.toml"])
def test_a_scenario_holds_its_tables_and_saves_as_one_file(name):
    files = {
        "dgus.csv": "DGU;Rt (Ω);Lt (mH);Ct (mF);Vref (V)\na.1;0,2;1,8;2,2;1.200,5\n",
        "buses.csv": "id,p (kW),generation (W)\na.1,0.1,\nb,0.2,50\n",
        "lines.csv": "from,to,R (ohm/km),length (m)\na.1,j,2.4e0,35\nj,b,2.4,1 km\n",
        "day.csv": "time,b (kW)\n12:00:00,0.1\n12:00:01,0.3\n",
        "tables.toml": 'dgu="dgus.csv"\nbus="buses.csv"\nline="lines.csv"\n'
        'profile="day.csv"\njunctions=true',
    }
    for file, text in files.items():
        Path(file).write_text(text, encoding="utf-8")
    scenario = lab.scenario(name)
    for file in files:
        Path(file).unlink()
    assert same(scenario, scenario.save("saved.toml"))
    if name == "tables.toml":
        assert scenario.replace({"dgu.a.1.rt": 0.3}).to_dict()["dgu"][0]["rt"] == 0.3


def test_design_and_certify_are_the_commands(call):
    flags = "--rt=0.2", "--lt=1.8mH", "--ct=2.2mF", "--vref=48"
    design = lab.design(**FILTER, vref=48, method="explicit")
    assert design.gains == pytest.approx((0, -1.8e-3 * 0.8 / 0.0218, 0.8 / 0.0218))
    assert design.to_dict() == json.loads(call("design", *flags, "--method=explicit", "--json").out)
    found = lab.certify(**FILTER, gains=np.array(design.gains), vref=48, max_age="30 ms")
    gains = f"--gains={','.join(map(repr, design.gains))}"
    assert f"{found}\n" == call("certify", *flags, gains, "--max-age=30ms").out
    assert (design.certified, found.certified) == (True, False)
    with pytest.raises(lab.BadInputError, match="constant_power needs vref"):
        lab.design(**FILTER, constant_power=100)


def test_results_show_as_text_and_as_html_in_which_an_id_stays_text(tmp_path):
    name = "<b>$x$"
    values = trio(dgu=[dgu(name)], line=[], duration=0.2, event=[load(0.1, name, r=5)])
    run = simulate(tmp_path, values)
    results = lab.scenario(values), lab.check(values), lab.linearise(values), run, lab.compare(run)
    for result in results:
        html = result._repr_html_()
        assert name in str(result)
        assert ("<table>" in html, "<b>" in html, "&lt;b&gt;" in html) == (True, False, True)
    assert lab.check(values).to_dict()["stable"] is lab.check(values).stable is True


def test_a_run_draws_its_true_peaks_on_the_users_axes(paper_run):
    report = paper_run.report()
    whole, close = Figure().subplots(2)
    assert paper_run.plot("I", whole, ids=[4, "1"]) is whole
    assert [curve.get_label() for curve in whole.lines] == ["DGU 1", "DGU 4"]
    assert whole.lines[1].get_ydata().max() == pytest.approx(report["dgus"]["4"]["i_max"])
    paper_run.plot(ax=close, ids=6, start="8 s", until=8.1, label="mine", linestyle=":")
    t, V = close.lines[0].get_data()
    assert (t[0], t[-1], close.lines[0].get_label()) == (8, 8.1, "mine")
    assert 48.1 - V.min() == pytest.approx(report["events"][1]["peak_deviation"], rel=2e-3)
    for wrong, words in (({"quantity": "volts"}, "no quantity"), ({"ids": 9}, "no V for 9")):
        with pytest.raises(lab.BadInputError, match=words):
            paper_run.plot(ax=close, **wrong)


def test_compare_names_its_runs_and_says_how_their_scenarios_differ(tmp_path):
    base = lab.scenario(trio(duration=1, event=[load(0.5, r=5)]))
    changes = {"base": {}, "long": {"line.*.r": 1}, "other": {"dgu.2.rt": 0.4, "event": []}}
    runs = [lab.run(base.replace(x), clock="offline", out=name) for name, x in changes.items()]
    found = lab.compare(*runs)
    assert found.names == list(changes)
    assert {row.key: row.values for row in found.scenario_differences} == {
        "dgu.2.rt": [0.3, 0.3, 0.4],
        "line.1-2.r": [0.2, 1, 0.2],
        "line.2-3.r": [0.3, 1, 0.3],
        "event.load 1": ["at 0.5 s", "at 0.5 s", None],
    }
    (peaks,) = (row.values for row in found.figures if row.name == "load 1: peak deviation (V)")
    assert peaks == [*(run.report()["events"][0]["peak_deviation"] for run in runs[:2]), None]
    each = [found.differences[name].voltage_differences["1"].largest for name in ("long", "other")]
    assert found.voltage_differences["1"].largest == max(each) > min(each)
    assert lab.compare(runs[:2], names="ab").to_dict()["names"] == ["a", "b"]


@pytest.mark.slow
def test_the_comparisons_page_has_currents_and_each_event(tmp_path, call):
    values = trio(duration=1, event=[load(0.4, r=5), {"at": 0.7, "do": "unplug", "dgu": 3}])
    for seed in range(3):
        simulate(tmp_path, {**values, "link": {"loss": 0.1 * seed}}, f"_run{seed}")
    assert "dgu.*.link.loss" in call("compare", "_run0", "_run1", "_run2").out
    figures = {path.stem: path.read_text() for path in Path("_run2/compare").glob("*.svg")}
    assert sorted(figures) == ["currents", "event-1", "event-2", "overlay"]
    assert all("_run2" in text for text in figures.values())


def test_a_live_run_is_made_again_offline_with_its_operators_actions(tmp_path, spawn, broker, call):
    live = Live(tmp_path, spawn, broker.address.url, unhurried(rating=20))
    live.start_plant("--clock=lockstep")
    for name in "12":
        live.start_agent(name)
    live.start_agent("3", "--max-age=80ms", "--droop=0.1")
    live.when(lambda status: status["running"])
    flags = "--rt=0.25", "--lt=2mH", "--ct=2mF", "--vref=48", "--method=explicit", "--rating=10"
    spawn("agent", "--id=new", *flags, "--max-age=60ms", *live.where)
    live.when_dgu("new", state="controlling")
    with live.connect() as grid:
        grid.plug("new", {1: (0.1, "2 uH"), 3: 0.2})
        grid.set_load("new", r=6)
        grid.open_line("new", 3)
        grid.set_link(2, loss=0.2)
        grid.set_peers("new", 1, loss=0.1)
        grid.set_sharing(True)
        grid.set_sensors(2, v="10 mV")
        grid.tamper(1, "new", bias={"y": 0.1})
        grid.wait_until(grid.kill_agent(2) + 0.5)
    first = live.finish()
    call("replay", first.folder)
    call("export", first.folder, "--out=again.toml")
    assert same(first.scenario(), "again.toml")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        again = lab.run("again.toml", clock="offline").arrays()["V"]
    # The newcomer is in the matrices from the start, so they round differently.
    assert np.nan_to_num(first.arrays()["V"]) == pytest.approx(again, abs=1e-9)


def test_an_offline_run_gives_back_its_own_scenario(tmp_path):
    kill, start = ({"at": at, "do": do, "dgu": 1} for at, do in ((0, "kill"), (0.2, "start")))
    values = alone(0.6, [kill, start, load(0.4, r=5)])
    assert same(simulate(tmp_path, values).scenario(), values)


def test_the_reference_page_has_every_public_name():
    page = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    members = [name for kind in (lab.Run, lab.Grid, lab.Scenario) for name in vars(kind)]
    for name in (*lab.__all__, *(name for name in members if not name.startswith("_"))):
        assert re.search(rf"`(\w+\.)?{name}\b", page) or name in ("warnings", "rounding"), name
