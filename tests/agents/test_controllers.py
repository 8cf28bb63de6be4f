"""The optional step of Algorithm 1, and the user's own controller class."""

import numpy as np
import pytest
from support import dgu, line, simulate, trio, wait_for, write

FAULTY = """
from pnpgrid.lab import Nameplate, Sample

class Faulty:
    def __init__(self, dgu: Nameplate, until, result=None):
        self.until, self.result = until, result

    def command(self, now: Sample):
        if now.t < self.until:
            return 48.0
        return float(self.result) if self.result else 1 / 0
"""


def step(tmp_path, name, event, period="4 ms", **changes):
    values = trio(dgu=[dgu(1, **changes)], line=[], duration=3, period=period, max_age="20 ms")
    return simulate(tmp_path, {**values, "event": [{"at": 2, "dgu": 1, **event}]}, name)


@pytest.mark.slow
def test_the_prefilter_gives_the_wanted_response_and_keeps_the_certificate(tmp_path):
    change = {"do": "vref", "vref": 50}
    plain = step(tmp_path, "plain", change, "1 ms").report()
    shaped = step(tmp_path, "shaped", change, "1 ms", prefilter="5 ms").report()
    assert shaped["events"][0]["settling_time"] < 0.4 * plain["events"][0]["settling_time"]
    assert shaped["dgus"]["1"]["uncertified_time"] == 0

    # With no load and next to no delay, V follows 1/(τs + 1)³.
    ideal = step(tmp_path, "ideal", change, "0.1 ms", prefilter="10 ms", load={}).arrays()
    n = (ideal["t"][20_000:] - 2) / 0.01
    assert ideal["V"][20_000:, 0] == pytest.approx(
        50 - 2 * np.exp(-n) * (1 + n + n * n / 2), abs=0.01
    )


@pytest.mark.slow
def test_the_compensator_cuts_a_load_steps_peak_and_voids_the_certificate(tmp_path):
    change = {"do": "load", "load": {"r": 5}}
    plain = step(tmp_path, "plain", change, "0.2 ms").report()
    helped = step(tmp_path, "helped", change, "0.2 ms", compensator="0.3 ms").report()
    assert helped["events"][0]["peak_deviation"] < 0.4 * plain["events"][0]["peak_deviation"]
    assert (plain["dgus"]["1"]["uncertified_time"], helped["dgus"]["1"]["uncertified_time"]) == (
        0,
        3,
    )
    assert any("compensator" in warning for warning in helped["warnings"])


def test_droop_shares_the_load_as_its_resistances_say(tmp_path):
    units = [
        dgu(n, controller="droop", options={"resistance": r}, load={})
        for n, r in ((1, 0.2), (2, 0.4))
    ]
    values = trio(dgu=units, bus=[{"id": "b", "load": {"r": 4}}], duration=3)
    values["line"] = [line(1, "b", 0.05), line(2, "b", 0.1)]
    one, two = simulate(tmp_path, values).report()["dgus"].values()
    assert one["final_current"] == pytest.approx(2 * two["final_current"])
    assert one["final_voltage"] == pytest.approx(48 - 0.2 * one["final_current"])
    assert (one["certified"], one["gains"], one["designs"]) == (False, None, 0)


@pytest.mark.parametrize("clock", ["offline", "lockstep", "realtime"])
@pytest.mark.slow
def test_an_exception_ends_only_that_agent(tmp_path, clock):
    (tmp_path / "my law.py").write_text(FAULTY)
    values = trio(duration=2, period="20 ms")
    values["dgu"][2].update(controller="my law.py:Faulty", options={"until": 0.5})
    run = simulate(tmp_path, values, clock=clock)
    report = run.report()
    assert (report["complete"], report["failures"]) == (True, [])
    assert "DGU 3 has no agent" in report["verdict"]
    assert any("ZeroDivisionError" in warning for warning in report["warnings"])
    assert "my law.py" in (run.folder / "logs" / "agent-3.jsonl").read_text()
    u = run.arrays()["u"]
    assert set(u[60:, 2]) == {48}
    assert len(set(u[60:, 0])) > 1


def test_a_second_interrupt_ends_an_offline_run_whose_controller_is_stuck(tmp_path, spawn):
    stuck = FAULTY.replace("return float(", "print('stuck', flush=True)\n        while 1: float(")
    (tmp_path / "law.py").write_text(stuck)
    values = trio()
    values["dgu"][0].update(controller="law.py:Faulty", options={"until": 0.1, "result": "1"})
    run = spawn("run", write(tmp_path / "s.toml", values), "--clock=offline", "--out=run")
    log = tmp_path / "run" / "logs" / "agent-1.jsonl"
    wait_for(lambda: log.exists() and "stuck" in log.read_text())
    wait_for(lambda: run.terminate() or run.poll() is not None)
    assert "pnpgrid: interrupted" in run.output


def test_a_command_that_is_not_a_number_never_reaches_the_plant(tmp_path):
    (tmp_path / "law.py").write_text(FAULTY)
    values = trio()
    values["dgu"][0].update(controller="law.py:Faulty", options={"until": 0.1, "result": "nan"})
    run = simulate(tmp_path, values)
    assert np.isfinite(run.arrays()["V"]).all()
    assert any("returned nan" in warning for warning in run.report()["warnings"])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"controller": "absent.py:Law"}, "cannot be loaded: FileNotFoundError"),
        ({"controller": "law.py:Other"}, "has no class Other"),
        ({"controller": "law.py"}, '"FILE.py:Class"'),
        ({"controller": "droop", "options": {"slope": 1}}, "unexpected keyword argument 'slope'"),
    ],
)
def test_a_wrong_class_is_bad_input_before_anything_starts(tmp_path, call, keys, words):
    (tmp_path / "law.py").write_text(FAULTY)
    scenario = write(tmp_path / "s.toml", trio(dgu=[dgu(1, **keys)], line=[]))
    assert words in call("run", scenario, status=2).err
    assert not (tmp_path / "runs").exists()
