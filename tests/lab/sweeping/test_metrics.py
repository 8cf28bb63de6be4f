"""The user's own metrics in a sweep."""

import importlib
import os
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import alone, write
from support.sweeps import done, sweep

from pnpgrid import lab
from pnpgrid.lab.sweeping.metrics import read_metrics

pytestmark = pytest.mark.slow

GRID = {**alone(duration=0.04), "start": "equilibrium"}
LOADS = {"dgu.1.load.r": [12, 6]}  # 4 A and 8 A
OWN = """from scale import FACTOR
def f(run):
    print("measuring")
    return {"current": FACTOR * run.arrays()["I"][-1, 0], "=note": "=1+1"}
"""


def current(run):
    return run.arrays()["I"][-1, 0]


def test_each_item_is_a_column_and_a_run_may_lack_one():
    def metrics(run):
        amperes = current(run)
        found = {"amperes": amperes, "high": amperes > 5, "ticks": np.int32(3), "gap": np.nan}
        return found | ({"word": "heavy"} if amperes > 5 else {})

    table = sweep(GRID, LOADS, metrics=metrics)
    assert list(table.columns[-6:]) == ["amperes", "high", "ticks", "gap", "word", "row"]
    assert list(table["amperes"]) == pytest.approx([4, 8])
    assert (list(table["high"]), list(table["ticks"])) == ([False, True], [3, 3])
    assert (list(table["word"].isna()), table["gap"].dtype) == ([True, False], float)


def test_a_file_of_metrics_travels_with_its_imports_and_an_edit_refuses_a_resume(call):
    Path("own.py").write_text(OWN)
    Path("scale.py").write_text("FACTOR = 2")
    command = "sweep", write(Path("s.toml"), GRID), "--vary=dgu.1.load.r=12,6", "--out=out"
    assert "measuring" not in call(*command, "--metrics=own.py:f", "--jobs=1").out
    table = pd.read_csv("out/results.csv")
    assert list(table["current"]) == pytest.approx([8, 16])
    assert list(table["'=note"]) == ["'=1+1"] * 2
    assert Path("out/metrics/scale.py").read_text() == "FACTOR = 2"
    call(*command, "--metrics=own.py:f")
    assert "another metrics function" in call(*command, status=2).err
    Path("scale.py").write_text("FACTOR = 3")
    assert "another metrics function" in call(*command, "--metrics=own.py:f", status=2).err


def test_a_function_that_fails_for_one_run_leaves_that_run_its_figures():
    def metrics(run):
        return {"inverse": 1 / int(current(run) > 5)}

    with pytest.warns(UserWarning, match="metrics are empty in 1 row; in row 0"):
        table = sweep(GRID, LOADS, metrics=metrics)
    assert list(table["inverse"].fillna(0)) == [0, 1]
    assert list(table["peak_current"]) == pytest.approx([4, 8])
    line = metrics.__code__.co_firstlineno + 1
    assert f"ZeroDivisionError: division by zero (line {line})" in table["reason"][0]


@pytest.mark.filterwarnings("ignore:the metrics are empty")
@pytest.mark.parametrize(
    ("metrics", "words"),
    [
        (lambda run: run.report()["absent"], "raised KeyError: 'absent'"),
        (lambda run: sys.exit(3), "raised SystemExit"),
        (lambda run: None, "returned None; return a dict"),
        (lambda run: {"losses": 1}, '"losses", which the table has already'),
        (lambda run: {"seed": 1}, '"seed", which the table has already'),
        (lambda run: {"row": 1}, '"row", which the table has already'),
        (lambda run: {7: 1}, "the name 7; a name is a text"),
        (lambda run: {"V": run.arrays()["V"]}, r'array of shape \(11, 1\) for "V"'),
        (lambda run: {"pole": 1j}, 'the complex 1j for "pole"'),
        (lambda run: {"all": [1, 2]}, r'the list \[1, 2\] for "all"'),
    ],
)
def test_a_function_that_never_works_is_an_error_and_may_be_corrected(metrics, words):
    with pytest.raises(lab.BadInputError, match=words):
        sweep(GRID, {"seed": [1]}, metrics=metrics, out="out")
    table = sweep(GRID, {"seed": [1]}, metrics=lambda run: pd.Series({"x": 1}), out="out")
    assert (list(table["x"]), list(table["reason"]), done("out")) == ([1], [""], 1)


@pytest.mark.parametrize(
    ("metrics", "words"),
    [
        ("own.py", "should be like"),
        ("absent.py:f", "missing or unreadable"),
        ("own.py:absent", "has no function absent"),
        ("own.py:two", "should take one argument"),
        ("broken.py:f", r"cannot be loaded: NameError.*\(broken.py, line 2\)"),
        ({"x": 1}, "should be a function of a run"),
        (partial(lambda lock, run: {}, threading.Lock()), "cannot be sent to the workers"),
    ],
)
def test_what_is_no_function_of_a_run_is_refused_at_once(metrics, words):
    Path("own.py").write_text("def two(run, other): pass")
    Path("broken.py").write_text("\nunknown")
    with pytest.raises(lab.BadInputError, match=words):
        sweep(GRID, LOADS, metrics=metrics, out="out")
    assert not Path("out").exists()


SCRIPT = """
import numpy as np
from dataclasses import dataclass
from functools import partial
import scale
from pnpgrid.lab.sweeping.metrics import read_metrics
WEIGHTS = np.array([1, 2])
@dataclass
class Limit:
    volts: float
    def above(self, x): return x > self.volts
def helper(name): return name in {"a", "b", "c", "d"} or helper("a")
def make(k, limit=Limit(50)):
    return lambda gain, run: {"x": k * gain * scale.FACTOR * WEIGHTS[0] * helper(limit.above(1))}
print(read_metrics(partial(make(3), 7)).fingerprint)
"""


def test_a_function_counts_as_changed_if_and_only_if_something_that_it_uses_has():
    def fingerprint(script, factor=1, seed=0):
        Path("scale.py").write_text(f"FACTOR = {factor}")
        environment = {**os.environ, "PYTHONHASHSEED": str(seed)}
        return subprocess.check_output([sys.executable, "-Bc", script], env=environment)

    first = fingerprint(SCRIPT)
    assert fingerprint(f"# a comment\nunused = 1\n{SCRIPT}", seed=1) == first
    assert fingerprint(SCRIPT, factor=2) != first
    edits = {"[1, 2]": "[1, 3]", "x >": "x <", '"d"': '"e"', "(50)": "(51)", "(3)": "(4)", "7": "8"}
    for old, new in edits.items():
        assert fingerprint(SCRIPT.replace(old, new)) != first, old


def test_a_worker_needs_no_copy_of_the_functions_module(monkeypatch, tmp_path):
    Path("only_here.py").write_text("K = 5\ndef f(run): return {'x': K}")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        metrics = read_metrics(importlib.import_module("only_here").f)
    del sys.modules["only_here"]
    Path("only_here.py").unlink()
    assert metrics.measure(None, tmp_path, taken=()) == {"x": 5}
