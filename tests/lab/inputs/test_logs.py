"""Profiles from files as people download them."""

import re
import tomllib
from datetime import date
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, dgu, line, trio, write
from support.profiles import play, steps, with_profile

from pnpgrid import lab
from pnpgrid.lab.inputs.scenario.scenario import from_values, load_scenario

SAMPLES = Path(__file__).parent / "logs"
MANUAL = (ROOT / "docs" / "grids.md").read_text(encoding="utf-8")
HOURLY = {"pvgis", "pvwatts", "renewables-ninja", "green-button", "octopus"}
SAMPLE_FILES = sorted(path for path in SAMPLES.iterdir() if path.suffix != ".md")


def expected_steps(sample):
    apart = 3600 if sample.stem in HOURLY else 900
    return [(0, 400), (apart, 600), (2 * apart, 1000)]


def pasted(error):
    """The profile in the line that an error offers."""
    return tomllib.loads(re.search("profile = .*", str(error.value))[0])["profile"]


@pytest.mark.parametrize("sample", SAMPLE_FILES, ids=lambda path: path.stem)
def test_a_real_format_loads_with_the_manuals_line(sample, monkeypatch):
    monkeypatch.chdir(SAMPLES)
    (written,) = re.findall(rf'`({{ file = "{sample.name}".*?}})`', MANUAL)
    scenario = with_profile(tomllib.loads(f"x = {written}")["x"])
    assert steps(scenario) == expected_steps(sample)
    assert all("has no time, and is left out" in text for text in scenario.warnings)


@pytest.mark.parametrize("sample", SAMPLE_FILES, ids=lambda path: path.stem)
def test_pasting_what_the_errors_offer_leads_to_a_profile(sample, monkeypatch):
    monkeypatch.chdir(SAMPLES)
    profile = sample.name
    for _ in range(3):
        try:
            assert steps(with_profile(profile))
            return
        except lab.BadInputError as error:
            line = re.search("profile = .*", str(error))[0].replace('unit = "?"', 'unit = "W"')
            profile = tomllib.loads(line.replace('energy = "?"', 'energy = "interval"'))["profile"]
    pytest.fail(f"{profile} is still refused")


def test_an_unclear_file_lists_its_columns_and_offers_a_line():
    with pytest.raises(
        lab.BadInputError, match=r'the columns "U \(V\)", "Import \(kWh\)"'
    ) as error:
        play("time,U (V),Import (kWh) | 10:00,48,500.0 | 10:30,48,500.1")
    assert pasted(error) == {"file": "log.csv", "column": "Import (kWh)", "energy": "meter"}
    assert steps(with_profile(pasted(error))) == [(0, 200)]


DAYS = (
    "time,p (W) | 2024-06-01 18:00,1 | 2024-06-02 06:00,2 | 2024-06-02 18:00,3 | 2024-06-03 00:00,4"
)
ZONED = (
    "time,p (W) | 2024-10-27T02:30+02:00,1 | 2024-10-27T02:30+01:00,2 | 2024-10-27T03:30+01:00,3"
)
AUTUMN = (
    "time,p (W) | 2024-10-27 02:45,1 | 2024-10-27 02:00,2 | 2024-10-28 00:00,3 | 2024-10-28 01:00,4"
)
TARIFFS = "time,T1 (Wh),T2 (Wh) | 06:00,10, | 07:00,,20 | 08:00,, | 09:00,5,5"
H = 3600


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        (DAYS, {"from": "2024-06-02", "until": "2024-06-03"}, [(0, 1), (6 * H, 2), (18 * H, 3)]),
        (DAYS, {"from": date(2024, 6, 3)}, [(0, 4)]),
        (DAYS, {"from": "2024-06-02 07:00", "until": "08:00"}, [(0, 2)]),
        (DAYS, {"from": "20:00", "until": "07:00"}, [(0, 1), (10 * H, 2)]),
        (DAYS, {"from": "2024-06-01 17:00", "until": "2024-06-02"}, [(H, 1)]),
        (ZONED, {"from": "2024-10-27 02:00"}, [(H / 2, 1), (1.5 * H, 2), (2.5 * H, 3)]),
        (ZONED, {"from": "2024-10-27T02:00Z"}, [(0, 2), (H / 2, 3)]),
        (AUTUMN, {"from": "2024-10-28"}, [(0, 3), (H, 4)]),
        ("t,p | 0,1 | 10,2 | 20,3", {"from": "5 s", "until": 20}, [(0, 1), (5, 2)]),
        ("Month,Day,Hour,p | 6,1,23,1 | 6,2,0,2 | 6,2,1,3", {"from": "06-02"}, [(0, 2), (H, 3)]),
        ("Date,Hour,p | 2024-06-01,23,1 | 2024-06-02,1,2", {}, [(0, 1), (2 * H, 2)]),
        ("time,p | 01/02/2024 10:00,1 | 01/02/2024 11:00,2", {}, [(0, 1), (H, 2)]),
        ("time,p | 01/02/24,1 | 02/02/24,2", {"dayfirst": True}, [(0, 1), (24 * H, 2)]),
        ("time,p | 02/01/24,1 | 02/02/24,2", {"dayfirst": False}, [(0, 1), (24 * H, 2)]),
        ("a,b,p | 7,0,1 | 8,60,2", {"time": "b"}, [(0, 1), (60, 2)]),
        ("Datum;Uhrzeit;P | 13.06.24;10:00;1,5 | 14.06.24;10:00;2", {}, [(0, 1.5), (24 * H, 2)]),
        ("time,T (°C),p | 10:00,20,1 | 11:00,21,2", {}, [(0, 1), (H, 2)]),
        ("time,p | 10:00, | 11:00,? | 12:00,5", {}, [(2 * H, 5)]),
        ('t,p | 0,"4,233" | 1,"1,200.5"', {"decimal": "."}, [(0, 4233), (1, 1200.5)]),
        ("t;p | 0;4,233", {"decimal": ","}, [(0, 4.233)]),
        ("t,Power (A) | 0,5", {"column": "Power (A)", "unit": "kW"}, [(0, 5000)]),
        ("t,p,unit | 0,5,kW", {}, [(0, 5000)]),
        ("t,v,Einheit | 0,1,kW | 1,900,W", {"column": "v"}, [(0, 1000), (1, 900)]),
        ("t,pv,unit,load,unit | 0,1,kW,100,W", {"column": "load"}, [(0, 100)]),
        ("t,Load K W | 0,1", {"column": "Load"}, [(0, 1000)]),
        ("t,Power,x | 0,1,kW", {"column": "Power"}, [(0, 1000)]),
        ("# power in kilowatts | t,Power | 0,1", {}, [(0, 1000)]),
        ("t,id,p | 0,a,1 | 1,b,2 | 2,c,3", {"where": {"id": ["a", "c"]}}, [(0, 1), (2, 3)]),
        ("Time,Half,p | 11:00,AM,1 | 01:00,PM,2", {}, [(0, 1), (2 * H, 2)]),
        ("time,p | 24-06-13 23:00,1 | 24-06-14 00:00,2", {}, [(0, 1), (H, 2)]),
        ("time,p | 095959,1 | 100000,2", {}, [(0, 1), (1, 2)]),
        ("date,time,p | 2024-06-01,1145,1 | 2024-06-01,1245,2", {}, [(0, 1), (H, 2)]),
        ("time,p | 202406011145,1 | 202406011245,2", {}, [(0, 1), (H, 2)]),
        ("time,p | 1717243200000000000,1 | 1717243260000000000,2", {}, [(0, 1), (60, 2)]),
        ("time,p | 2024-10-27 02:30 CEST,1 | 2024-10-27 02:30 CET,2", {}, [(0, 1), (H, 2)]),
        ("time,p | 2024-10-27 02:30 DST,1 | 2024-10-27 02:30,2", {}, [(0, 1), (H, 2)]),
        ("MTU,p | 13.06.2024 00:00 - 01:00,1 | 13.06.2024 01:00 - 02:00,2", {}, [(0, 1), (H, 2)]),
        ("millis,p | 0,1 | 1000,2", {"time": "millis"}, [(0, 1), (1, 2)]),
        ("t,value | 0,5", {"unit": "kW"}, [(0, 5000)]),
        ("t,L1 (kW),L2 (W) | 0,1,5 | 1,,7", {"column": ["L1", "L2"]}, [(0, 1005), (1, 1007)]),
        (TARIFFS, {"column": ["T1", "T2"], "energy": "interval"}, [(0, 10), (H, 20), (3 * H, 10)]),
        ("t (h),Wh | 0,10 | 1, | 2,30 | 3,35", {"energy": "meter"}, [(0, 10), (2 * H, 5)]),
        (
            "time,E (Wh) | 22:00,100 | 23:00,110 | 00:00,0 | 01:00,7",
            {"energy": "meter", "from": "22:30", "until": "00:00"},
            [(0, 10)],
        ),
        ("t,id,p | 0,1,5 | 0,2,6 | 1,1.0,7", {"where": {"id": 1}}, [(0, 5), (1, 7)]),
    ],
)
def test_what_the_user_says_is_followed(text, keys, expected):
    assert steps(play(text, **keys)) == expected


@pytest.mark.parametrize(
    ("text", "keys", "fault"),
    [
        (DAYS, {"from": "2024-07-01"}, "its rows are from 2024-06-01 18:00 to 2024-06-03 00:00"),
        (DAYS, {"from": "2024-06-02", "until": "2024-06-01"}, "must be later than from"),
        (DAYS, {"from": "noon"}, 'from = "noon" is not a time like those of the log'),
        (DAYS, {"column": "power"}, r'has no column "power" among "time", "p \(W\)"'),
        (DAYS, {"colum": "p"}, 'did you mean "column"'),
        (DAYS, {"column": "p", "unit": "kW"}, "is in W, but unit"),
        (DAYS, {"column": "p", "unit": "V"}, 'cannot be read in the unit "V"'),
        (DAYS, {"column": "p", "energy": "meter"}, "which is no energy"),
        (DAYS, {"column": ["p", "p (W)"]}, "named twice"),
        (DAYS, {"where": {"p (W)": 9}}, 'that column has "1", "2", "3", "4"'),
        (AUTUMN, {"column": "p"}, "row 3: is earlier than the row before it.*summer time"),
        (TARIFFS, {"column": "T1"}, 'has energy in its column.*"interval" if'),
        (TARIFFS, {"column": "Wh"}, "several columns like"),
        ("time,p | 01/02/2024 10:00,1", {"from": "2024-02-01"}, "add dayfirst"),
        ("t,Power (A) | 0,5", {"column": "Power (A)"}, "gives no unit"),
        ("t,G (W/m2) | 0,5", {"column": "G"}, "gives no unit"),
        ("t,Q (kvar) | 0,5", {"column": "Q"}, "gives no unit"),
        ("t,p | s,horsepower | 0,5", {}, "gives no unit"),
        ("t,x (W),y (A) | 0,5,1", {"column": ["x", "y"]}, "cannot be added"),
        ("t,E (Wh) | 0,900 | 1,0 | 2,5", {"energy": "meter"}, "row 3: has less than half"),
        ("t,E (Wh) | 0,9 | 0,10", {"energy": "interval"}, "has the time of the row before"),
        ("t,E (Wh) | 0,9", {"energy": "interval"}, "a power needs two"),
        ("t,E (Wh) | 0,9 | 1,x", {"energy": "interval"}, 'row 3: "x" is not a number'),
        ("time,p | soon,1 | 10:00,2 | 11:00,3", {}, 'row 2: "soon" is not a time'),
        ("time,p | 10:00,1 | time,p2 | 11:00,3", {}, "each table in a file of its own"),
        ('time,p,note | 10:00,1,"oops | 11:00,3,', {}, "row 2: a quote"),
        ("t,Gerät,p | 0,a,1 | 0,b,9 | 1,a,1 | 1,b,9", {}, r'where = \{ "Gerät" = "a" \}'),
        ("t,name,p | 0,a,1 | 1,a,1 | 0,b,9 | 1,b,9", {}, "which are not one load"),
        ("Series,t,p | a,0,1 | a,1,2 | b,2,9", {}, "which are not one load"),
        ("t,Power (x10 W) | 0,5", {"column": "Power"}, "gives no unit"),
        ("t,#,Curr | 0,1,5", {}, r'column = "\?", unit = "\?"'),
        ("t,E (Wh) | 0,1 | 1,2", {}, r'energy = "\?"'),
        ("t;p | 0;1.200", {}, r'decimal = "\?"'),
        ("time,p | 2024-01-01,1 | 2024-03-01,2", {}, "more than 31 days into the run"),
    ],
)
def test_what_is_unclear_is_refused_with_its_cause(text, keys, fault):
    with pytest.raises(lab.BadInputError, match=fault):
        play(text, **keys)


@pytest.mark.parametrize(
    ("text", "keys", "doubt"),
    [
        ("t,E (Wh) | 0,1 | 60,1 | 120,1 | 600,1 | 660,1", {"energy": "interval"}, "is 8 min later"),
        ("t,p | 0,1 | 1,-9999", {}, "may mark a missing sample"),
        ("time,p | 10:00, | 10:01,5", {}, "no value for its first 60 s"),
        ("x,p | 0,1", {"time": "x"}, "is read as seconds"),
        ("t,U,P,T | 0,230,100,20 | 1,200,20", {"column": "P", "time": "t"}, "fewer cells"),
        (
            " | ".join(["t (h),Wh", *(f"{k},{k}" for k in range(20))]),
            {"energy": "interval"},
            "never",
        ),
        ("t,E (Wh) | 0,900 | 3600,899", {"energy": "meter"}, "runs backwards"),
        ("t,what,p | 0,a,1 | 1,b,9 | 2,a,1 | 3,b,9", {"column": "p"}, "alternates between"),
    ],
)
def test_what_may_mislead_draws_a_warning(text, keys, doubt):
    (warning,) = play(text, **keys).warnings
    assert doubt in warning


def test_a_log_of_many_weeks_plays_at_a_speed_that_fits_it_into_a_run():
    Path("log.csv").write_text("time,p (W)\n2023-01-01 00:00,100\n2023-02-10 00:00,300\n")
    scenario = with_profile("log.csv", profile_speed=8_640_000)
    assert steps(scenario) == steps(from_values(scenario.to_dict())) == [(0, 100), (0.4, 300)]


def test_the_time_of_day_is_that_of_from():
    assert play(DAYS, **{"from": "2024-06-02 05:30"}).experiment.day.start == 5.5 * H


def test_a_wide_log_and_pv_take_the_same_keys():
    Path("w.csv").write_text("time,1 (kWh),roof (kWh)\n06:00,1,2\n07:00,3,4\n08:00,5,6\n")
    log = {"file": "w.csv", "energy": "interval", "from": "07:00"}
    scenario = with_profile(None, bus=[{"id": "roof"}], line=[line(1, "roof")])
    scenario = from_values(scenario.to_dict() | {"profile": log})
    assert steps(scenario, "roof") == [(0, 4000), (H, 6000)]
    with_pv = from_values(trio(dgu=[dgu(1, pv={"profile": log | {"column": "roof"}})], line=[]))
    assert [event.power for event in with_pv.experiment.events] == [4000, 6000]
    with pytest.raises(lab.BadInputError, match="belongs to one node"):
        from_values(trio(profile=log | {"column": "roof"}))


@pytest.mark.parametrize("node", ["house", "1"])
def test_a_profile_leaves_a_nodes_generation_in_place(node):
    Path("buses.csv").write_text(f"id,p (W),generation (W)\n{node},400,400\nb,,\n")
    Path("day.csv").write_text(f"t (s),{node} (W)\n0,100\n")
    values = trio(dgu=[dgu(1, load={})], bus="buses.csv", profile="day.csv", junctions=True)
    scenario = load_scenario(write(Path("s.toml"), values | {"line": [line(1, "house")]}))
    for same in (scenario, from_values(scenario.to_dict())):
        assert steps(same, node) == [(0, -300)]


def test_a_data_frame_is_read_as_its_csv():
    times = pd.date_range("2024-06-01", periods=3, freq="min", tz="Europe/Zurich")
    frame = pd.DataFrame({"P (kW)": [0.1, None, 0.3]}, index=times)
    for profile in (
        frame,
        frame["P (kW)"],
        frame.rename_axis("when").reset_index(),
        frame.set_axis(times - times[0]),
        {"file": frame.rename(columns={"P (kW)": "x"}), "unit": "kW"},
    ):
        assert steps(with_profile(profile)) == [(0, 100), (120, 300)]
    lines = pd.DataFrame({"from_bus": [1], "to_bus": [2], "R (mohm)": [150]})
    assert lab.scenario(trio(line=lines)).experiment.network.lines[0].r == 0.15


@pytest.mark.slow
def test_a_sweep_varies_the_part_of_a_log_and_keeps_a_copy_of_it():
    Path("log.csv").write_text("time,p (W)\n2024-06-01,48\n2024-06-02,96\n")
    values = trio(dgu=[dgu(1, load={})], line=[], start="equilibrium", duration=0.1)
    days = [{"file": "log.csv", "from": date(2024, 6, k), "until": "12:00"} for k in (1, 2)]
    table = lab.sweep(values, {"dgu.1.profile": days}, out="s", jobs=1, metrics=last_current)
    assert list(table["I"]) == pytest.approx([1, 2])
    assert Path("s/inputs/1/log.csv").exists()


def last_current(run):
    return {"I": run.arrays()["I"][-1, 0]}


@pytest.mark.slow
def test_one_day_of_a_year_is_played_and_the_whole_year_is_refused():
    times = pd.date_range("2023-01-01", "2024-01-01", freq="min", inclusive="left")
    pd.DataFrame({"time": times, "p (W)": times.dayofyear + times.minute}).to_csv(
        "y.csv", index=False
    )
    day = with_profile({"file": "y.csv", "from": "2023-12-31", "until": "2024-01-01"})
    assert steps(day) == [(60 * k, 365 + k % 60) for k in range(1440)]
    with pytest.raises(lab.BadInputError, match="with from and until"):
        with_profile("y.csv")
