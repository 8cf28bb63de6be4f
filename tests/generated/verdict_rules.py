"""The rules about verdicts: all views of a grid agree, and `healthy` is true to its word."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from random import Random

import numpy as np
import pytest

from pnpgrid import lab
from pnpgrid.lab.analysis.reading.record import Record
from pnpgrid.lab.checking.check import StageChecker
from pnpgrid.lab.checking.forecast import walk
from pnpgrid.lab.output.plain_data import as_data
from pnpgrid.lab.running.simulation import Simulation
from pnpgrid.plant.recording.journal import Waiting
from pnpgrid.plant.status_reply import status

KICK = 0.002  # of a DGU's reference, for KICK_TIME
KICK_TIME = 0.02  # s
LONGER = 10  # times the duration


def failures(verdict):
    """Return the kinds of a verdict's failures."""
    return {found["kind"] for found in verdict["findings"] if found["severity"] == "failure"}


def _is_steady(report):
    """Tell whether the grid ends at an equilibrium, so that its last moment stands for its end."""
    last = (report["events"] or [report["black_start"]])[-1]
    has_acted = last.get("at", 0) < report["duration"]
    return report["outcome"] == "at rest" and last["rest_time"] is not None and has_acted


def _assert_same(name, first, second, views):
    assert first == second, f"{name}: {views[0]} has {first}, but {views[1]} has {second}"


def _assert_same_margin(first, second, views):
    _assert_same("load_margin", first, second and pytest.approx(second, rel=0.01), views)


def _scenario(values):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return lab.scenario(values)


def live_status_agrees(case):
    """`status` at the last tick says what the report says."""
    simulation = Simulation(_scenario(case.values))
    simulation.reset()
    while not simulation.done:
        simulation.step()
    live, report, views = as_data(status(simulation.plant, 0)), case.report, ("status", "report")
    for name, dgu in report["dgus"].items():
        time = pytest.approx(dgu["uncertified_time"], abs=1e-9)
        _assert_same(
            f"uncertified time of {name}", live["dgus"][name]["uncertified_time"], time, views
        )
    _assert_same("unserved", live["unserved"], report["unserved"], views)
    if _is_steady(report):
        for field in ("stability", "healthy"):
            _assert_same(field, live[field], report[field], views)
        _assert_same("failures", failures(live), failures(report), views)
        _assert_same_margin(live["load_margin"], report["load_margin"], views)


def _a_wait_matters(case):
    """Tell whether a breaker waited, and was then denied or overtaken by a later event."""
    record = Record(case.run.folder)
    asked_at = [entry.tick for entry in record.of_kind(Waiting)]
    later = [e for e in record.listed_events if asked_at and e.tick >= asked_at[0]]
    return bool(asked_at) and bool(case.report["denials"] or later[0].do != "plug")


def check_agrees(case):
    """`check` foresees the denials, and the last topology's verdict and voltages.

    It cannot foresee what chance or a transient decides: a trip, which commands are lost, or what
    happens while a breaker waits for its voltage.
    """
    report, scenario, views = case.report, _scenario(case.values), ("check", "report")
    if report["trips"] or _a_wait_matters(case):
        return
    checked = lab.check(scenario)
    if any(found.kind == "late" for found in checked.findings):
        return
    denied = [(denial.at, denial.dgu or None) for denial in checked.denials]
    _assert_same(
        "denials", denied, [(each["at"], each["dgu"]) for each in report["denials"]], views
    )
    *_, last_stage = walk(scenario, with_voltages=True)
    last, _ = StageChecker().check(last_stage)
    _assert_same("unserved", last.unserved, report["unserved"], views)
    if not _is_steady(report) or any(island.certified is None for island in last.islands):
        return
    _assert_same("stability", last.stability, report["stability"], views)
    _assert_same("healthy", last.healthy, report["healthy"], views)
    _assert_same_margin(last.load_margin, report["load_margin"], views)
    if report["healthy"] and report["noise_floor"] is None and report["model"] == "averaged":
        nodes = report["dgus"] | report["buses"]
        band = _band(report)
        for island in last.islands:
            for name, V in island.voltages.items():
                final = pytest.approx(nodes[name]["final_voltage"], abs=band)
                _assert_same(f"the voltage of {name}", V, final, views)


def sweep_agrees(case):
    """A sweep of this one case has the report's verdict in its row."""
    with warnings.catch_warnings(), ThreadPoolExecutor(1) as thread:
        warnings.simplefilter("ignore", UserWarning)
        table = lab.sweep(case.values, {"seed": [case.seed]}, executor=thread, progress=False)
    row = table.iloc[0]
    for field in ("outcome", "stability", "healthy", "unserved_time", "verdict"):
        _assert_same(field, row[field], case.report[field], ("the sweep", "the report"))


def _band(report):
    """Return the band of the voltages, in V."""
    return report["band"] * max(dgu["vref"] for dgu in report["dgus"].values())


def _a_battery_runs_out(report, factor):
    """Tell whether any state of charge would move by over 1 % in so many times the run."""
    socs = [dgu["soc"] for dgu in report["dgus"].values() if dgu["soc"]]
    return any(factor * (soc["max"] - soc["min"]) > 0.01 for soc in socs)


def healthy_grid_stays_in_its_band(case):
    """Kick one reference after the end, and go on. No voltage may end up outside its band."""
    report = case.report
    if not report["healthy"] or _a_battery_runs_out(report, LONGER):
        return
    values, end = deepcopy(case.values), case.values["duration"]
    name = Random(case.seed).choice(list(report["dgus"]))
    vref = report["dgus"][name]["vref"]
    values["duration"] = LONGER * end
    values["event"] += [
        {"at": end + KICK_TIME, "do": "vref", "dgu": name, "vref": vref * (1 + KICK)},
        {"at": end + 2 * KICK_TIME, "do": "vref", "dgu": name, "vref": vref},
    ]
    arrays = case.run_another(values, "kicked").arrays()
    V, t = np.hstack([arrays["V"], arrays["bus_V"]]), arrays["t"]
    distance = abs(V[t > 2 * end] - V[t <= end][-1]).max()
    # Noise counts as in the manual: up to seven times its RMS, at each of the two moments.
    band = _band(report) + 2 * 7 * (report["noise_floor"] or 0.0)
    assert distance <= band, f"a voltage moves by {distance:.3g} V, beyond its band of {band:.3g} V"


def assert_same_verdict(report, changed, ids):
    """Compare the reports of a scenario and of its variant. `ids` maps old ids to new ones."""
    views = "the scenario", "its variant"
    for field in ("outcome", "stability", "healthy", "certified_throughout"):
        _assert_same(field, report[field], changed[field], views)
    _assert_same("failures", failures(report), failures(changed), views)
    _assert_same(
        "unserved", {ids[name] for name in report["unserved"]}, set(changed["unserved"]), views
    )
    _assert_same_margin(report["load_margin"], changed["load_margin"], views)
