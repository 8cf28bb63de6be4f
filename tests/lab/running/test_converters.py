"""Whole runs with inner loops, limits, boosts, batteries and PV, against values worked by hand."""

import json
import subprocess
import sys

import numpy as np
import pytest
from support import alone, dgu, event, line, load, paper, recorded, simulate, write
from support.converters import boost, grid, mixed, overload, pv_and_battery, with_battery
from support.pair import Pair

from pnpgrid import lab


def kinds(verdict):
    return [found["kind"] for found in verdict["findings"]]


def test_an_overload_is_ridden_through_at_the_limit_and_without_windup(tmp_path):
    run = simulate(tmp_path, overload())
    report, fine = run.report(), run.arrays("20 us")
    during = (fine["t"] > 0.9) & (fine["t"] < 1)
    assert fine["I"].max() == pytest.approx(10, abs=2e-3)
    assert fine["V"][during] == pytest.approx(20, abs=1e-3)
    assert fine["V"].max() == pytest.approx(52.6, abs=0.05)
    assert report["certified_throughout"]
    assert {"excursion", "was limited"} <= set(kinds(report))
    assert report["dgus"]["1"]["limited_time"] == pytest.approx(0.8, abs=0.01)


def test_a_neighbour_takes_over_from_a_dgu_at_its_limit(tmp_path):
    units = dgu("a", i_limit=10, load={"r": 2}), dgu("b", load={})
    values = grid(*units, lines=[line("a", "b")], start="black", duration=3)
    report, (island,) = simulate(tmp_path, values).report(), lab.check(values).topologies[0].islands
    a, b = report["dgus"].values()
    found = a["final_voltage"], a["final_current"], b["final_current"], island.voltages["a"]
    assert found == pytest.approx((140 / 3, 10, 40 / 3, 140 / 3), abs=1e-4)
    assert (report["stability"], kinds(report)[0]) == ("certified", "limited")
    assert "does NOT regulate" in report["verdict"]


@pytest.mark.parametrize(
    ("unit", "V", "I"),
    [
        (boost(1), 48, (24 - np.sqrt(24**2 - 0.2 * 230.4)) / 0.1),
        # Röbenack and Palis's converter, which has no Rt.
        (boost(1, rt=0, ct=1e-3, vdc=15, vref=20, i_limit=5, inner_loop=200), 20, 8 / 3),
    ],
)
def test_a_boost_reaches_the_balance_of_power_from_a_black_start(tmp_path, unit, V, I):
    report = simulate(tmp_path, grid(unit, start="black")).report()
    result = report["dgus"]["1"]
    assert (result["final_voltage"], result["final_current"]) == pytest.approx((V, I), abs=1e-4)
    assert "small-signal" in " ".join(found["text"] for found in report["findings"])


def test_a_short_circuit_trips_a_boost_and_says_why(tmp_path):
    report = simulate(tmp_path, grid(boost(1), event=[load(0.1, r=0.3)], duration=0.5)).report()
    assert "a boost cannot limit it" in report["verdict"]
    assert not report["healthy"]


def test_pv_charges_a_battery_until_it_is_full_and_then_curtails_itself(tmp_path):
    values = pv_and_battery()
    run = simulate(tmp_path, values)
    frame, report = run.frame(), run.report()
    I = (np.sqrt(48**2 + 4 * 0.3 * 300) - 48) / 0.6  # from (48 + 0.3 I) I = 300
    assert frame.loc[500, ["I_roof", "V_roof"]].tolist() == pytest.approx([I, 48 + 0.1 * I])
    full_at = 0.4 * 36 * 100 / ((I - 1) * (48 - 0.2 * (I - 1)))
    assert frame.t[frame.soc_store >= 0.9].min() == pytest.approx(full_at, abs=0.005)
    assert lab.check(values).topologies[1].at == pytest.approx(full_at, abs=0.005)
    end = frame.iloc[-1][["V_roof", "V_store", "I_store"]].tolist()
    assert end == pytest.approx([50, 50 * 48 / 48.1, 0], abs=1e-6)
    assert (report["healthy"], report["certified_throughout"]) == (True, True)
    roof, store = (report["dgus"][name]["energy"] for name in ("roof", "store"))
    assert store["absorbed"] == pytest.approx(0.4 * 36 * 100, rel=1e-3)
    assert roof["supplied"] + roof["curtailed"] == pytest.approx(300 * 12)


def test_an_empty_battery_that_leaves_its_load_in_the_dark_is_a_failure(tmp_path):
    values = grid(with_battery(dgu(1), soc=0.1), duration=3)
    report, checked = simulate(tmp_path, values).report(), lab.check(values)
    assert (report["healthy"], checked.healthy) == (False, False)
    assert "EMPTY battery" in report["verdict"]
    assert "EMPTY battery" in checked.verdict


def test_a_battery_that_will_run_out_after_the_end_is_named(tmp_path):
    report = simulate(tmp_path, grid(with_battery(dgu(1)), duration=1)).report()
    (note,) = [found["text"] for found in report["findings"] if found["kind"] == "battery"]
    assert "empty after 6.7 s more" in note  # 1800 J at 235 W, less the second that has passed


def test_soc_droop_balances_two_batteries_with_no_message(tmp_path):
    cells = {"capacity": "0.1 Ah", "soc_max": 1, "soc_droop": 4}
    units = [with_battery(dgu(k, load={}), **cells, soc=soc) for k, soc in ((1, 0.7), (2, 0.3))]
    frame = simulate(tmp_path, grid(*units, lines=[line(1, 2, 0.5)], duration=10)).frame()
    rate = 2 * 4 / 0.5 * 48 / 100 / 360  # of the difference, through the line
    assert (frame.soc_1 - frame.soc_2).iloc[-1] == pytest.approx(0.4 * np.exp(-10 * rate), rel=2e-3)


def test_i_trip_sees_a_peak_between_two_ticks(tmp_path):
    values = alone(1, [load(0.5, i=16)], i_trip=22, load={"r": 48})
    run = simulate(tmp_path, {**values, "period": 0.01, "start": "equilibrium"})
    assert abs(run.arrays()["I"][:52]).max() < 22
    assert "reached 26.58 A" in run.report()["verdict"]


@pytest.mark.parametrize("changes", [{}, {"model": "switching"}, {"start": "black"}])
def test_the_energy_balance_closes(tmp_path, changes):
    energy = simulate(tmp_path, mixed(**changes)).report()["energy"]
    assert energy["consumed"] > 100
    assert energy["error"] < 1e-3


def test_an_equilibrium_start_with_dgus_at_their_limits_stays_where_it_is(tmp_path):
    values = mixed(event=[])
    values["dgu"][0] = boost(1, inner_loop=150, i_limit=14, load={"r": 3.5})
    arrays = simulate(tmp_path, values).arrays()
    assert arrays["I"][0, [0, 2]] == pytest.approx([14, 200 / 30])
    assert np.ptp(np.hstack([arrays["V"], arrays["I"]]), axis=0).max() < 1e-6


@pytest.mark.parametrize(
    ("hertz", "peak", "settling"), [(250, 0.715, 0.356), (500, 0.448, 0.180), (1000, 0.286, 0.096)]
)
def test_an_inner_loop_lowers_the_papers_load_step(tmp_path, hertz, peak, settling):
    _, step, _ = simulate(tmp_path, paper(inner_loop=hertz)).report()["events"]
    assert step["peak_deviation"] == pytest.approx(peak, abs=1e-3)
    assert step["settling_time"] == pytest.approx(settling, abs=0.005)


def test_a_boost_that_cannot_pass_says_what_would():
    hardware = {"rt": 0.05, "lt": 1.12e-3, "ct": 6.8e-3, "vref": 380, "vdc": 250, "i_limit": 72}
    with pytest.raises(
        lab.RunError, match=r"right-half-plane zero.*an inner_loop of (\d+) Hz"
    ) as e:
        lab.check(grid(boost(1, **hardware, inner_loop=1000, load={})))
    hertz = float(str(e.value).split("an inner_loop of ")[1].split()[0])
    assert lab.check(grid(boost(1, **hardware, inner_loop=hertz, load={}))).certified


@pytest.mark.parametrize(
    ("unit", "words"),
    [
        (dgu(1, rt=0), "rt = 0 needs an inner_loop"),
        (dgu(1, vdc=24), 'write converter = "boost"'),
        (dgu(1, converter="boost", vdc=24), "needs i_limit or rating"),
        (dgu(1, i_limit=[2, 5]), "must include 0 A"),
        (dgu(1, inner_loop="gains"), "needs gains = [k1, k2, k3]"),
        (boost(1, vdc=4), "raise max_duty"),
        (with_battery(dgu(1), capacity=100), 'needs its unit, such as "100 Ah"'),
        (with_battery(dgu(1), soc=60), 'such as 0.6 or "60 %"'),
        (with_battery(dgu(1), ocv=[[0, 90], [1, 80]]), "the volts must not fall"),
        (with_battery(dgu(1, pv={"power": 5})), "a battery or pv, and not both"),
        (with_battery(dgu(1), soc_droop=2000), "moves the reference too fast"),
    ],
)
def test_bad_hardware_is_refused_with_its_place_and_its_cure(unit, words):
    with pytest.raises(lab.BadInputError) as refusal:
        lab.scenario(grid(unit))
    assert words in str(refusal.value)
    assert '"1"' in str(refusal.value)


def test_a_class_of_your_own_sees_its_charge_and_its_sources_voltage(tmp_path):
    (tmp_path / "watcher.py").write_text(
        "class Watcher:\n"
        "    def __init__(self, dgu): self.capacity = dgu.battery.capacity\n"
        "    def command(self, now):\n"
        "        self.signals = {'Ah': self.capacity, 'soc': now.soc, 'E': now.V_source}\n"
        "        return now.u\n"
    )
    unit = with_battery(dgu(1, controller="watcher.py:Watcher"), r=1.0)
    frame = simulate(tmp_path, grid(unit, duration=0.1)).frame()
    assert frame.signal_1_Ah[10] == 0.01
    assert frame.signal_1_soc[10] in (frame.soc_1[9], frame.soc_1[10])
    assert frame.signal_1_E[10] == pytest.approx(50 + np.sqrt(50**2 - 4.8 * 48.96))


def test_an_operator_sets_a_limit_and_the_pvs_power():
    pair = Pair(pv_and_battery(duration=5))
    pair.run(0.1)
    pair.ask("pv", dgu="roof", power=200)
    pair.ask("limit", dgu="store", i_limit=[-0.5, 3])
    pair.run(2)
    assert pytest.approx(-0.5, abs=1e-9) == pair.status("store")["I"]
    assert pair.status("store")["limit"] == "current limit"
    assert pytest.approx(50, abs=1e-3) == pair.status("roof")["V"]
    assert pair.status("roof")["available_power"] == 200


def test_a_table_of_dgus_takes_the_new_columns(tmp_path):
    (tmp_path / "dgus.csv").write_text(
        "id,rt,lt,ct,vref,load_r,converter,i_limit,inner_loop,battery_capacity,battery_soc,"
        "battery_ocv\n1,0.05,0.5 mH,4.7 mF,48,10,boost,20,150 Hz,1 Ah,50 %,24\n"
    )
    from_table = write(tmp_path / "table.toml", {**grid(), "dgu": "dgus.csv"})
    unit = with_battery(boost(1, inner_loop=150), capacity="1 Ah", ocv=24, soc_max=1)
    found, wanted = (lab.scenario(x).experiment.network.dgus[0] for x in (from_table, grid(unit)))
    assert found.hardware == wanted.hardware


@pytest.mark.slow
def test_a_sweep_varies_a_limit():
    table = lab.sweep(overload(), {"dgu.1.i_limit": [10, 40]}, jobs=1, progress=False)
    assert ["current limit" in verdict for verdict in table["verdict"]] == [True, False]


def test_design_takes_the_new_flags(call):
    flags = "--rt=0.05", "--lt=1.12mH", "--ct=6.8mF", "--vref=380", "--vdc=280", "--json"
    boost_flags = "--converter=boost", "--i-limit=72", "--method=explicit"
    plain, fast = (
        json.loads(call("design", *flags, *boost_flags, *more).out)
        for more in ((), ("--inner-loop=250Hz",))
    )
    assert fast["constant_power"] > 5 * plain["constant_power"] > 0


@pytest.mark.slow
def test_a_linear_grid_does_not_load_the_compiler(tmp_path):
    code = (
        "import sys; from pnpgrid import lab\n"
        "lab.run(sys.argv[1], clock='offline').report(); print('numba' in sys.modules)"
    )
    scenario = write(tmp_path / "linear.toml", paper(duration=0.1, event=[]))
    assert subprocess.check_output([sys.executable, "-c", code, scenario], text=True) == "False\n"


@pytest.mark.slow
def test_agents_in_processes_of_their_own_give_the_offline_trace(tmp_path):
    lockstep = simulate(tmp_path, mixed(), "lockstep", clock="lockstep")
    assert np.array_equal(
        recorded(lockstep.folder), recorded(simulate(tmp_path, mixed()).folder), equal_nan=True
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", ["averaged", "switching"])
def test_a_real_time_run_replays(tmp_path, call, model):
    values = mixed(model=model, duration=1, event=[event(0.2, "limit", dgu=2, i_limit=5)])
    call("replay", simulate(tmp_path, values, clock="realtime").folder)


@pytest.mark.slow
def test_the_solar_day_tells_its_story(tmp_path):
    run = lab.run("solar", clock="offline")
    report, frame = run.report(), run.frame()
    roof, first, second, mains = report["dgus"].values()
    assert min(first["soc"]["max"], second["soc"]["max"]) >= 0.95
    assert roof["energy"]["curtailed"] > 0.1 * roof["energy"]["supplied"]
    assert frame[(frame.t > 46) & (frame.t < 46.5)]["I_battery 1"].min() == pytest.approx(40)
    assert mains["energy"]["supplied"] > 0
    assert min(dgu["v_min"] for dgu in report["dgus"].values()) > 0.95 * 380
    assert (report["trips"], report["denials"], report["stability"]) == ([], [], "certified")
    assert report["energy"]["error"] < 1e-3


def test_a_limit_of_zero_is_refused_and_false_means_none():
    with pytest.raises(lab.BadInputError, match="i_limit = 0 must be above zero"):
        lab.scenario(grid(dgu(1, i_limit=0)))
    (unit,) = lab.scenario(grid(dgu(1, i_limit=False), i_limit=5)).experiment.network.dgus
    assert unit.i_limit is None


@pytest.mark.parametrize("start", ["black", "equilibrium"])
def test_an_inrush_beyond_a_boosts_limit_is_named(report_of, start):
    report = report_of(grid(boost(1, i_limit=10, load={"r": 20}), start=start, duration=0.5))
    texts = [found["text"] for found in report["findings"] if found["kind"] == "inrush"]
    peak = report["dgus"]["1"]["i_max"]
    assert (peak > 60) == (start == "black") == bool(texts)
    assert all(f"up to {peak:.4g} A, BEYOND its limit of 10 A" in text for text in texts)


def test_check_foresees_the_trip_of_a_boost_that_cannot_hold_its_limit(report_of):
    unit = boost(1, vdc=40, pv={"power": 400})
    values = grid(unit, duration=1, event=[event(0.1, "pv", dgu=1, power=155)])
    assert "tripped" in kinds(report_of(values))
    assert "tripped" in kinds(lab.check(values).to_dict())
