"""Generation, buses without capacitance, switches, a start at rest, and ratings."""

import json
import re
from math import sqrt

import numpy as np
import pytest
from scipy.optimize import brentq
from support import alone, dgu, feeder, line, load, recorded, simulate, trio, write
from support.pair import Pair

from pnpgrid import lab
from pnpgrid.lab.checking.check import check
from pnpgrid.lab.inputs.scenario.scenario import load_scenario
from pnpgrid.plant.emulator import circuit
from pnpgrid.plant.grid.load import Load, Loads
from pnpgrid.plant.status_reply import status


def at_the_end_of(r, p):
    """The upper voltage of a constant power behind a resistance from 48 V."""
    return (48 + sqrt(48**2 - 4 * p * r)) / 2


def resting(values):
    return {**values, "start": "equilibrium"}


def checked(tmp_path, values):
    return check(load_scenario(write(tmp_path / "checked.toml", values)))


@pytest.mark.parametrize(
    ("bus", "V"),
    [
        ({"c": 1e-3, "load": {"p": -490}}, 49),
        ({"load": {"p": -490}}, 49),
        ({"load": {"i": -10}}, 49),
        ({"load": {"p": 235}}, at_the_end_of(0.1, 235)),
        (
            {"load": {"i": 15, "p": -237.5}},
            brentq(lambda V: (48 - V) * 10 - 15 + 237.5 / V, 40, 50),
        ),
    ],
)
@pytest.mark.slow
def test_a_black_start_ends_at_the_power_flow_as_check_foresees(tmp_path, call, bus, V):
    run = simulate(tmp_path, values := feeder(0.1, duration=1, **bus))
    assert run.report()["buses"]["b"]["final_voltage"] == pytest.approx(V, abs=1e-5)
    (island,) = checked(tmp_path, values).topologies[0].islands
    assert island.voltages["b"] == pytest.approx(V, abs=1e-8)
    assert island.certified
    assert run.report()["certified_throughout"]
    call("replay", run.folder)


def test_generation_never_has_a_negative_slope_and_the_slope_is_the_laws():
    V = np.linspace(-5, 60, 131) + 0.01
    for made in (Load(p=-500, v_min=30), Load(8, -3, -200, 30), Load(None, 4, -200, 30)):
        law = Loads([made]).current
        slopes = (law(V[:, None] + 1e-6) - law(V[:, None]))[:, 0] / 1e-6
        assert slopes.min() >= 0
        assert slopes == pytest.approx([made.slope(volts) for volts in V], abs=1e-5)


def test_generation_stops_where_no_dgu_feeds(report_of):
    opened = {"at": 0.2, "do": "open", "between": [1, "b"]}
    values = resting(feeder(0.1, duration=0.5, event=[opened], c=1e-3, load={"r": 20, "p": -490}))
    assert report_of(values)["buses"]["b"]["final_voltage"] == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_a_bare_bus_is_the_limit_of_a_vanishing_capacitor_through_collapse_and_recovery(tmp_path):
    """Between 520 and 576 W it has two stable voltages, and stays on the one that it has."""
    powers = (535, 700, 535, 400)
    events = [load(0.2 + 0.4 * k, "b", p=p, v_min=16.5) for k, p in enumerate(powers)]

    def ends(name, c):
        values = feeder(1, duration=1.8, event=events, c=c, load={"p": 535, "v_min": 16.5})
        values["dgu"][0].update(ct=0.05, lt=3e-4)
        return simulate(tmp_path, resting(values), name).arrays()["bus_V"][149::100, 0]

    starved = [48 / (1 + p / 16.5**2) for p in (700, 535)]
    wanted = [at_the_end_of(1, 535), *starved, at_the_end_of(1, 400)]
    assert ends("bare", 0) == pytest.approx(wanted, abs=2e-3)
    assert ends("small", 5e-3) == pytest.approx(wanted, abs=0.02)


def test_the_sparse_solver_follows_bare_loads_too(tmp_path, monkeypatch):
    values = resting(feeder(0.1, duration=0.04, event=[load(0.008, "b", p=400)], load={"p": 200}))
    values["bus"] += [
        {"id": "far", "load": {"p": -100}},
        {"id": "held", "c": 1e-3, "load": {"i": 2}},
    ]
    values["line"] += [line("b", "far", 0.2), line("far", "held", 0.1)]
    dense = recorded(simulate(tmp_path, values, "dense").folder)
    monkeypatch.setattr(circuit, "DENSE_LIMIT", 0)
    sparse = recorded(simulate(tmp_path, values, "sparse").folder)
    assert sparse == pytest.approx(dense, abs=1e-5, nan_ok=True)


@pytest.mark.parametrize(("p", "stable"), [(450, True), (900, False)])
def test_check_sees_a_bare_loads_negative_slope(tmp_path, p, stable):
    bare, held = (checked(tmp_path, feeder(0.1, c=c, load={"p": p})) for c in (0, 2e-5))
    assert (bare.stable, held.stable) == (stable, stable)
    rates = [found.topologies[0].islands[0].sampled.growth_rate for found in (bare, held)]
    assert rates[0] == pytest.approx(rates[1], abs=1)  # 20 µF is 1 % of the filter's


def inductive(**top):
    buses = [{"id": f"h{k}", "load": {"p": 20e3 / 3}} for k in range(3)]
    lines = [line(a, b, 0.05, l=5e-5) for a, b in (("1", "h0"), ("h0", "h1"), ("h1", "h2"))]
    source = dgu(1, lt=5e-4, ct=0.022, vref=750, vdc=1500, load={})
    return trio(dgu=[source], bus=buses, line=lines, duration=0.1, **top)


def test_behind_inductors_it_is_said_once_with_a_capacitance_that_is_stable(tmp_path):
    with pytest.raises(lab.BadInputError, match="has 1 problem") as refusal:
        checked(tmp_path, inductive())
    assert "at h0, h1, h2 has no capacitance" in str(refusal.value)
    advised = re.search(r'write c = "(.*)" at the top', str(refusal.value))[1]
    assert checked(tmp_path, inductive(c=advised)).stable
    assert not load_scenario(tmp_path / "checked.toml").warnings
    assert not checked(tmp_path, inductive(c="1 uF")).stable
    (warning,) = load_scenario(tmp_path / "checked.toml").warnings
    assert re.search(f"likely to oscillate.*{advised}", warning)


def test_live_requests_take_generation_and_are_held_to_the_same_rule():
    values = feeder(0.1)
    values["bus"].append({"id": "coil", "load": {"r": 20}})
    values["line"].append(line(1, "coil", l=1e-4))
    pair = Pair(resting(values))
    pair.run(0.01)
    assert pair.ask("load", dgu="b", load={"p": -490}).outcome == "done"
    assert "behind inductive lines" in pair.ask("load", dgu="coil", load={"p": 50}).text
    coil = {"between": ["1", "b"], "r": 0.1, "l": 1e-5}
    assert "behind inductive lines" in pair.ask("plug", dgu="1", lines=[coil]).text
    pair.run(0.6)
    assert pytest.approx(49, abs=1e-3) == status(pair.plant, 0).buses["b"].V


def test_a_line_of_zero_resistance_is_a_switch(report_of):
    opened = {"at": 1, "do": "open", "between": [1, "b"]}
    closed = report_of(feeder(0, duration=1, load={"r": 10}), "closed")
    assert closed["buses"]["b"]["final_voltage"] == pytest.approx(48, abs=1e-5)
    assert closed["lines"][0]["final_current"] == pytest.approx(4.8, abs=1e-5)
    assert report_of(feeder(0, event=[opened], load={"r": 10}))["buses"]["b"]["final_voltage"] == 0


def at_rest_until_an_event():
    values = resting(trio(duration=0.6, event=[load(0.4, 2, r=3)]))
    values["dgu"][0].update(prefilter="10 ms", profile=[{"t": 0, "p": 80}])
    values["dgu"][1].update(compensator="0.5 s", link={"delay": "8 ms"})
    values["dgu"][2].update(gains=[-0.48, -0.108, 30.673], plugged=False)
    values["bus"] = [{"id": "b", "load": {"p": 100}}, {"id": "c", "c": 1e-3, "load": {"p": -60}}]
    values["line"] += [line(1, "b"), line(2, "c", l=1e-5)]
    return values


@pytest.mark.slow
def test_from_equilibrium_nothing_moves_until_the_first_event(tmp_path, call):
    run = simulate(tmp_path, at_rest_until_an_event())
    x, report = run.arrays("0.5 ms"), run.report()
    V = np.hstack([x["V"], x["bus_V"]])
    assert np.ptp(V[x["t"] < 0.4], axis=0).max() < 1e-6 < 1 < np.ptp(V, axis=0).max()
    assert (report["start"], report["black_start"]["rest_time"]) == ("equilibrium", 0)
    assert "black start" not in call("report", run.folder, "--json").out
    call("replay", run.folder)


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
def test_so_it_is_on_the_other_clocks(tmp_path, clock):
    x = simulate(tmp_path, at_rest_until_an_event(), clock=clock).arrays()
    assert np.ptp(x["V"][x["t"] < 0.4], axis=0).max() < 1e-6


@pytest.mark.parametrize(
    ("values", "fault"),
    [
        (feeder(1, load={"p": 700}), "bus b cannot be fed: it would settle at 29.6"),
        (
            alone(vdc=50, load={"r": 1}),
            "DGU 1 cannot hold its reference: that needs a command of 57.6",
        ),
    ],
)
def test_without_an_equilibrium_the_node_at_fault_is_named(tmp_path, values, fault):
    with pytest.raises(lab.BadInputError, match=fault):
        checked(tmp_path, resting(values))


def test_time_beyond_a_rating_is_reported_and_i_trip_trips(tmp_path, report_of):
    values = resting(feeder(0.01, duration=3, event=[load(1, "b", r=0.25)], load={"r": 10}))
    values["line"][0]["rating"] = 100
    report = report_of({**values, "rating": 30}, "rated")
    own, wire = report["dgus"]["1"], report["lines"][0]
    assert (own["overload_time"], own["loading"]) == pytest.approx(
        (1.9986, (4.8 + 48 / 0.26) / 30), 1e-4
    )
    assert (wire["overload_time"], wire["loading"]) == pytest.approx((2, 48 / 26), 0.01)
    assert "DGU 1 was beyond its rating of 30 A for 1.999 s" in report["verdict"]
    assert "(likewise line 1–b)" in report["verdict"]
    assert sum("rating of 30 A" in warning for warning in report["warnings"]) == 1
    assert "DGU 1 carries" in (tmp_path / "rated/logs/plant.jsonl").read_text()
    assert any("rating of 30 A" in w for w in checked(tmp_path, {**values, "rating": 30}).warnings)
    (trip,) = report_of({**values, "i_trip": 60}, "tripped")["trips"]
    assert (trip["at"], "beyond its i_trip of 60 A" in trip["text"]) == (1.004, True)
    assert any("will trip" in w for w in checked(tmp_path, {**values, "i_trip": 60}).warnings)
    calm = report_of({**values, "rating": 300, "i_trip": 400, "line": [line(1, "b", 0.01)]})
    assert (calm["trips"], calm["dgus"]["1"]["overload_time"]) == ([], 0)


def test_status_shows_loading():
    values = resting(feeder(0.1, load={"i": 5}))
    values["line"][0]["rating"] = 20
    now = status(Pair({**values, "rating": 49}).plant, 0)
    assert (now.dgus["1"].loading, now.lines[0].loading) == pytest.approx((0.2, 0.25))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["building", "village"])
def test_the_bundled_grids_are_sound_and_their_reports_show_the_feeders(call, name):
    assert not load_scenario(name).warnings
    assert json.loads(call("check", name, "--json").out)["stable"]
    call("run", name, "--clock=offline", "--duration=5", "--out=run")
    call("report", "run")
    run = lab.load("run")
    report, x = run.report(), run.arrays("1 ms")
    assert report["lowest_bus"]["id"] == x["buses"][x["bus_V"].min(axis=0).argmin()]
    r = [wire.r for wire in load_scenario(name).experiment.network.lines]
    assert report["energy_lost"] == pytest.approx((x["line_I"] ** 2 @ r).mean() * 5, rel=0.01)
    assert (run.folder / "report/feeders.svg").exists()
