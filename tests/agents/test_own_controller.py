"""What the user's own class may return, print, share and record."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat
from support import alone, dgu, line, pnpgrid, recorded, simulate, trio, write

from pnpgrid import lab

RETURNING = """
import numpy as np
class Law:
    def __init__(self, dgu, result): self.result = result
    def command(self, now): return eval(self.result)
"""
INTEGRAL = """
class Law:
    def __init__(self, dgu): self.last, self.signals = None, {}
    def command(self, now):
        if now.restart: self.u = now.u
        else: self.u += 20 * ((now.vref + self.extra(now)) * (now.t - self.last.t)
                              - (now.V_integral - self.last.V_integral))
        self.last = now
        return self.u
    def extra(self, now): return 0
"""


def with_law(source, duration=1, **keys):
    Path("law.py").write_text(source)
    return alone(duration, controller="law.py:Law", **keys)


def extra(*lines):
    return INTEGRAL.replace("return 0", "\n        ".join(("", *lines)))


@pytest.mark.parametrize(
    "result", ["np.array([48.96])", "np.array([[48.96]])", "np.float32(48.96)", "np.array(48.96)"]
)
def test_one_number_in_an_array_is_a_command(tmp_path, result):
    run = simulate(tmp_path, with_law(RETURNING, options={"result": result}))
    assert run.arrays()["V"][-1, 0] == pytest.approx(48, abs=1e-4)


@pytest.mark.parametrize(
    ("result", "words"),
    [
        ("(48, 1)", "returned the tuple (48, 1), where"),
        ("np.zeros(3)", "returned an array of shape (3,), where"),
        ("None", "returned None (is a return missing?)"),
        ("np.array([np.inf])", "returned inf"),
        ("1j", "returned the complex 1j"),
    ],
)
def test_any_other_result_is_named(report_of, result, words):
    report = report_of(with_law(RETURNING, 0.1, options={"result": result}))
    assert any(f"command() {words}" in warning for warning in report["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["offline", "lockstep"])
def test_prints_go_to_the_log_and_never_into_the_json(tmp_path, clock):
    source = extra(
        "print('at', now.t, end=''); print(1, file=sys.stderr); os.write(1, b'raw')", "return 0"
    )
    source = f"import os, sys\nprint('loaded')\n{source}"
    scenario = write(tmp_path / "s.toml", with_law(source, 0.02))
    done = pnpgrid("run", scenario, "--clock", clock, "--out=run", "--json")
    assert json.loads(done.stdout)["complete"]
    lines = map(json.loads, Path("run/logs/agent-1.jsonl").read_text().splitlines())
    printed = [line["text"] for line in lines if line["event"] == "print"]
    assert printed[:3] == ["loaded", "1", "at 0.004"]


SHARING_STATE = {
    "a module": ("law:Law", "BOARD = {}"),
    "a file beside": ("law.py:Law", "from board import BOARD"),
    "a late import": ("law.py:Law", ""),
}


def gossip(way):
    controller, heading = SHARING_STATE[way]
    late = "" if heading else "from board import BOARD"
    body = extra(late, "BOARD[id(self)] = now.I", "return min(BOARD.values()) - now.I")
    Path("law.py").write_text(f"{heading}\n{body}")
    Path("board.py").write_text("BOARD = {}")
    units = [dgu(n, controller=controller, load={"r": r}) for n, r in ((1, 20), (2, 4))]
    return trio(dgu=units, line=[line(1, 2)], duration=4)


@pytest.mark.parametrize("way", SHARING_STATE)
def test_offline_agents_share_no_state(tmp_path, monkeypatch, report_of, way):
    monkeypatch.syspath_prepend(tmp_path)
    currents = [facts["final_current"] for facts in report_of(gossip(way))["dgus"].values()]
    assert currents == pytest.approx([2.4, 12], abs=1e-3)


@pytest.mark.slow
def test_each_agent_has_its_own_global_random_generators(tmp_path):
    source = "import random, numpy as np\nrandom.seed(1); np.random.seed(2)\n"
    Path("law.py").write_text(source + extra("return random.random() + np.random.randn()"))
    values = trio(duration=0.2)
    for unit in values["dgu"]:
        unit["controller"] = "law.py:Law"
    np.random.seed(5)
    offline, lockstep = (simulate(tmp_path, values, c, c).folder for c in ("offline", "lockstep"))
    assert np.array_equal(recorded(offline), recorded(lockstep), equal_nan=True)
    assert np.random.rand() == np.random.RandomState(5).rand()  # the caller's is as it was


@pytest.mark.parametrize("controller", ["law.py:Law", "law:Law", "kit.law:Law"])
def test_a_run_folder_gives_the_same_run_after_edits_and_a_move(tmp_path, monkeypatch, controller):
    monkeypatch.syspath_prepend(tmp_path)
    home = tmp_path / "kit" if controller.startswith("kit") else tmp_path
    home.mkdir(exist_ok=True)
    heading = "from pathlib import Path\nfrom helper import A\n"
    heading += "B = float(Path(__file__).with_name('b.txt').read_text())\n"
    files = {home / "law.py": heading + extra("return A + B"), home / "b.txt": "2"}
    files[tmp_path / "helper.py"] = "A = 1"
    for path, text in files.items():
        path.write_text(text)
    first = simulate(tmp_path, alone(controller=controller)).arrays()["V"]
    assert first[-1, 0] == pytest.approx(51)
    for path in files:
        path.write_text("raise SystemExit")
    shutil.copy("run/scenario.toml", "copy.toml")
    assert np.array_equal(lab.run("copy.toml", clock="offline").arrays()["V"], first)
    Path("run").rename("moved")
    assert np.array_equal(lab.run("moved/scenario.toml", clock="offline").arrays()["V"], first)
    for path in Path("moved/controllers").rglob("*.py"):
        path.write_text("raise SystemExit")
    assert lab.load("moved").report()["outcome"] == "at rest"  # analysis runs none of it


def test_an_agent_that_starts_again_runs_the_code_that_the_folder_keeps(tmp_path):
    values = with_law(extra("open('law.py', 'w').write('raise SystemExit')", "return 0"), 2)
    values["event"] = [{"at": t, "do": do, "dgu": 1} for t, do in ((0.2, "kill"), (0.4, "start"))]
    assert simulate(tmp_path, values).report()["dgus"]["1"]["settled"]


def test_signals_reach_the_trace_every_export_and_the_report(tmp_path, call):
    source = extra(
        "self.signals['error'] = now.vref - now.V", "if now.t > 0.5: self.signals['a;=b'] = 7"
    )
    run = simulate(tmp_path, with_law(source + "        return 0\n"))
    x = run.arrays()
    assert x["signal_names"] == ["signal_1_error", "signal_1_a;=b"]
    assert np.array_equal(x["signals"][2:, 0], 48 - x["V"][1:-1, 0])
    assert np.array_equal(np.isnan(x["signals"][:, 1]), x["t"] < 0.505)
    for suffix in ("csv", "parquet", "mat"):
        call("export", run.folder, "--out", f"x.{suffix}", "--step", "2ms")
    fine = np.repeat(x["signals"], 2, axis=0)[:-1]
    assert np.array_equal(pd.read_parquet("x.parquet").iloc[:, -2:], fine, equal_nan=True)
    assert np.array_equal(loadmat("x.mat")["signals"], fine, equal_nan=True)
    assert pd.read_csv("x.csv")["signal_1_a;'=b"].iloc[-1] == 7
    figures = run.report()["dgus"]["1"]["signals"]
    assert figures["a;=b"] == {"final": 7, "min": 7, "max": 7}
    assert figures["error"]["max"] == np.nanmax(x["signals"][:, 0])
    call("replay", run.folder)


@pytest.mark.parametrize(
    ("signals", "count", "words"),
    [
        ("{'x': [1, 2], 'y': 1}", 1, "the signal 'x' is not recorded: it is the list [1, 2]"),
        ("{str(n): n for n in range(20)}", 16, "at most 16 signals"),
        ("{f'x{now.t}': 1}", 16, "a run takes 16 different names"),
    ],
)
def test_a_signal_that_cannot_be_recorded_is_named_and_stops_nothing(
    tmp_path, signals, count, words
):
    run = simulate(tmp_path, with_law(extra(f"self.signals = {signals}", "return 0")))
    assert len(run.arrays()["signal_names"]) == count
    assert any(words in warning for warning in run.report()["warnings"])
    assert run.report()["dgus"]["1"]["settled"]


def test_a_trip_says_when_the_period_is_too_long_for_the_filter(report_of):
    feedback = {"result": "now.vref + 3 * (now.vref - now.V) - 2 * (now.I - 4.8)"}
    values = with_law(RETURNING, options=feedback)
    (trip,) = report_of(values)["trips"]
    assert "period of 4 ms is too long for the filter's resonance" in trip["text"]
    assert "try a period of 0.3 ms" in trip["text"]
    assert not report_of({**values, "period": "0.3 ms", "duration": 0.2}, "advised")["trips"]
    (trip,) = report_of({**values, "link": {"delay": "8 ms"}}, "delayed")["trips"]
    assert "period of 4 ms with the link's delay of 8 ms is too long" in trip["text"]
    assert "comes 403° of that late" in trip["text"]  # 3.5 periods, of 12.5 ms
    (trip,) = report_of(alone(i_trip=2), "certified")["trips"]
    assert "resonance" not in trip["text"]
