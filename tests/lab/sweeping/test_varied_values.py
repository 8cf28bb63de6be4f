"""The values that a sweep varies: their units, and the files that they name."""

from pathlib import Path

import openpyxl
import pytest
from support import alone, feeder, trio, write
from support.sweeps import base, sweep, with_own_files

from pnpgrid import lab
from pnpgrid.lab.inputs.scenario.cases import from_flags
from pnpgrid.lab.inputs.scenario.key_kinds import KeyKinds


def cable():
    values = feeder("1 ohm/km", duration=0.1, load={"r": 10})
    values["line"][0]["length"] = "100 m"
    return {**values, "start": "equilibrium"}


def column(flag):
    """The unit and the cells that a flag --vary gives in the table."""
    kinds = KeyKinds(lab.scenario(cable()).written)
    cases = from_flags([flag], None, kinds)
    ((key, shown),) = cases.columns(kinds).items()
    return shown.unit, [shown.cell(case[key]) for case in cases.axes[0]]


@pytest.mark.parametrize(
    ("flag", "unit", "cells"),
    [
        ("period=2ms, 4 ms,0.008", "s", [0.002, 0.004, 0.008]),
        ("period=2ms,2 volts", "s", [0.002, "2 volts"]),
        ("duration=2h", "s", [7200]),
        ("dgu.1.lt=2h,3m", "H", [2, 0.003]),
        ("seed=0..2,7", "", [0, 1, 2, 7]),
        ("link.delay=0ms..0.3ms:0.1ms", "s", [0, 1e-4, 2e-4, 3e-4]),
        ("link.loss=5%,0.5", "", [0.05, 0.5]),
        ("bus.b.load.p=300,650", "W", [300, 650]),
        ("line.1.length=100m,500m,1km", "m", [100, 500, 1000]),
        ("line.1.length=100m..500m:200m", "m", [100, 300, 500]),
        ("line.1.r=100m..500m:200m", "Ω", [0.1, 0.3, 0.5]),
        ("options.x=5%,true,lmi,../a.py:B", "", [0.05, True, "lmi", "../a.py:B"]),
        ("options.r=2ms,1s", "s", [0.002, 1]),
        ("options.x=100m,1km", "m", [100, 1000]),
        ("options.x=100m,500m", "", ["100m", "500m"]),
        ("name=2024-01-01,10:30:00", "", ["2024-01-01", "10:30:00"]),
        ('gains=[0,-1,2],{ r = 1, p = "2 W" }', "", ["[0, -1, 2]", '{"r": 1, "p": "2 W"}']),
    ],
)
def test_a_key_decides_what_the_units_of_its_values_mean(flag, unit, cells):
    assert column(flag) == (unit, cells)


@pytest.mark.parametrize("flag", ["period=1V..3V:1V", "options.x=100m..300m:100m"])
def test_a_range_in_a_wrong_or_unclear_unit_is_refused(flag):
    with pytest.raises(lab.BadInputError, match="do not suit"):
        column(flag)


@pytest.mark.slow
def test_a_range_of_lengths_runs_those_lengths(call):
    flags = "--vary=line.1.length=0.5km..1km:500m", "--vary=name=2024-01-01", "--jobs=1"
    call("sweep", write(Path("cable.toml"), cable()), *flags, "--out=out")
    rows = Path("out/results.csv").read_text().splitlines()[1:]
    assert [row.split(",")[:2] for row in rows] == [
        ["500.0", "2024-01-01"],
        ["1000.0", "2024-01-01"],
    ]
    assert lab.scenario("out", row=0).experiment.network.lines[0].r == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dgu": 1, "droop": 0.1}, "dgu should be tables"),
        ({"dgu.1": 1, "droop": 0.1}, "dgu should be tables"),
        ({"line.1.between": 500, "line.77.r": 1}, 'there is no line "77"'),
    ],
)
def test_a_change_after_a_wrong_one_is_refused_in_words(changes, words):
    with pytest.raises(lab.BadInputError, match=words):
        lab.scenario(trio()).replace(changes)


def write_profile(name, resistance):
    Path(name).write_text(f"t (s),r (ohm)\n0,{resistance}\n")


@pytest.mark.slow
def test_a_varied_profile_is_kept_and_its_edit_refuses_a_resume():
    values = {**alone(duration=0.1), "start": "equilibrium"}
    vary = {"dgu.1.profile": ["a.csv", "b.csv", "c.csv"]}
    write_profile("a.csv", 12)
    write_profile("b.csv", 6)
    table = sweep(values, vary, out="out")
    assert list(table["dgu.1.profile"]) == vary["dgu.1.profile"]
    assert list(table["peak_current"][:2]) == pytest.approx([4, 8])
    assert table["outcome"][2] == "refused"
    assert sweep(values, vary, out="out").equals(table)

    write_profile("b.csv", 3)
    write_profile("c.csv", 3)
    with pytest.raises(lab.BadInputError, match=r"another content of b\.csv, c\.csv"):
        sweep(values, vary, out="out")
    again = lab.run(lab.scenario(Path("out").rename("moved"), row=1), clock="offline")
    assert again.report()["peak_current"] == pytest.approx(8)


@pytest.mark.slow
def test_so_does_the_edit_of_a_workbook_or_of_a_file_that_an_option_names():
    def write_lines(resistance):
        book = openpyxl.Workbook()
        book.active.title = "short"
        for row in (("from", "to", "r (ohm)"), (1, 2, resistance), (2, 3, 0.3)):
            book.active.append(row)
        book.save("lines.xlsx")

    write_lines(0.2)
    Path("k.npy").write_text("1")
    scenario = lab.scenario(with_own_files()).replace({"dgu.3.options.data": "k.npy"})
    vary = {"line": ["lines.xlsx#short"]}
    assert sweep(scenario, vary, out="out")["losses"][0] > 0
    write_lines(0.4)
    Path("k.npy").write_text("2")
    with pytest.raises(lab.BadInputError, match=r"another content of lines\.xlsx, k\.npy"):
        sweep(scenario, vary, out="out")
    assert lab.scenario("out", row=0).experiment.network.lines[0].r == 0.2


def test_a_wide_profile_replaces_that_of_the_scenario():
    Path("a.csv").write_text("t (s),1 (W),2 (W)\n0,10,20\n")
    Path("b.csv").write_text("t (s),1 (W),2 (W)\n0,30,40\n")
    Path("c.csv").write_text("t (s),1 (W)\n0,50\n")
    scenario = lab.scenario(base(profile="a.csv"))
    assert scenario.replace({"profile": "b.csv"}) == lab.scenario(base(profile="b.csv"))
    with pytest.warns(UserWarning, match="DGU 2 keeps its profile"):
        scenario.replace({"profile": "c.csv"})
