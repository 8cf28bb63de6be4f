"""Tables as they are published and as loggers write them. None may be misread."""

from datetime import date, datetime, time
from pathlib import Path

import openpyxl
import pytest
from support import dgu, line, trio, write

from pnpgrid import lab
from pnpgrid.lab.inputs.scenario.scenario import load_scenario


def read(table, text, **top):
    Path("t.csv").write_text(text.replace(" | ", "\n") + "\n", encoding="utf-8")
    values = trio(dgu=[dgu(1, load={}), dgu(2)], line=[], duration=100, period=0.01, max_age=0.05)
    if table == "profile":
        values["dgu"][0]["profile"] = "t.csv"
    else:
        values["profile" if table == "wide" else table] = "t.csv"
    return load_scenario(write(Path("s.toml"), values | top))


def steps(scenario, node="1"):
    return [(e.tick / 100, e.load.p) for e in scenario.experiment.events if e.dgu == node]


@pytest.mark.parametrize(
    ("text", "l", "rating"),
    [
        ("from,to,R (ohm/km),length (km),ampacity | 1,2,0.4,0.25,100", 0, 100),
        ("from;to;R [Ω/km];L [mH/km];Length [m] | 1;2;0,4;0,8;250", 2e-4, None),
        ("from_bus,to_bus,length_km,r_ohm_per_km,max_i_ka,parallel | 1,2,0.5,0.4,0.1,2", 0, 200),
        (
            "name,from_bus_dc,to_bus_dc,length_km,r_ohm_per_km,in_service | c,1,2,.25,.4,True",
            0,
            None,
        ),
        ("from,to,r,length | ,,mohm/m,ft | 1,2,0.4,820.20997375328", 0, None),
        ("from,to,r,length | 1,2,0.4 ohm/km,250 m", 0, None),
        ("from,to,R (ohm),length (m) | 1,2,0.1,250", 0, None),
    ],
)
def test_a_line_as_it_is_published(text, l, rating):
    scenario = read("line", text)
    (wire,) = scenario.experiment.network.lines
    assert (wire.r, wire.l, wire.rating) == (pytest.approx(0.1), pytest.approx(l), rating)
    assert not scenario.warnings


@pytest.mark.parametrize(
    ("table", "text", "fault"),
    [
        ("profile", "time,p_mw | 0,0.03", r"mW \(milli\) or MW \(mega\)"),
        ("profile", "time,p | 0,0.03 mw", "could be mW or MW"),
        ("profile", "TIME,I (MA) | 0,30", r"mA \(milli\) or MA"),
        ("profile", "t,P (k) | 0,3", 'prefix "k" without a unit'),
        ("profile", "t,r,p_kwh | 0,5,3", '"kwh", which is not that of a power'),
        ("profile", "t,r,powr | 0,5,3", 'did you mean "p"'),
        ("profile", "t,voltage,current,power | 0,48,1,48", "would count twice"),
        ("profile", "time,p | 01/02/2024 10:00,1 | 02/02/2024 10:00,2", "day-first or month-first"),
        ("profile", "time,p | 2024-06-01 10:00,1 | 10:30,2", "not a time like that of the first"),
        ("profile", "time,p | 2024-02-30 10:00,1", "is no date or time"),
        ("profile", "time,p | 10:00,1 | 09:00,2", "earlier than the row before"),
        ("profile", "date,p | 45444.5,1", "not a time"),
        ("profile", "time,p | 45444.5,1", "may be a spreadsheet's date"),
        ("line", "from,to,R (ohm),L (m) | 1,2,0.05,50", "a length, or a prefix without a unit"),
        ("line", "from,to,r,l_km | 1,2,0.05,50", "a length, or a prefix without a unit"),
        ("line", "from,to,r,l | ,,ohm,u | 1,2,0.05,50", 'prefix "u" without a unit'),
        ("line", "from,to,r,l | 1,2,0.05,50 m", "milli or metres"),
        ("line", "from,to,R (p.u.) | 1,2,0.05", "per unit"),
        ("line", "from,to,R (ohm/km) | 1,2,0.4", "needs the line's length"),
        ("line", "from,to,R (ohm/km),length | 1,2,0.4,3", "needs its unit"),
        ("line", "from,to,r,length_km | 1,2,0.4,3", "needs a unit: ohm or ohm/km"),
        ("line", "from,to,r | 1,2,0.05 |  | from,to,r,l | 2,1,0.07,0", "row 1: is a second header"),
        ("line", "from,to,r,l | 1,2,0.05,0 | to,from,r | 2,1,0.07", "row 3: is a second header"),
        ("line", "1,2,0.05 | from,to,r | 2,1,0.07", "row 1: is data above the header"),
        ("line", "fbus,tbus,r,x | 1,2,0.1,0.05", "pnpgrid import"),
        ("line", "from,to,r | 1,22,0.1", 'there is no DGU "22".*junctions = true'),
        ("bus", "bus,P (kW),scaling | a,3,0.5", "scaling = .0.5. is not understood"),
        ("bus", "bus,load_r | 2,5", 'DGU "2" has a load already'),
        ("wide", "t,1,2 (W) | 0,5,5", 'the column "1" needs a unit'),
        ("wide", "t,p | 0,5", "names no DGU or bus"),
        ("wide", "t,Bus 2 (W) | 1,2", 'no column of load among "Bus 2'),
        ("wide", "t,2 (W),2 (A),v_2 | 0,48,1,48", "would count twice"),
        ("profile", "t,Vbus (V),I (A),P (W) | 0,48,1,48", "would count twice"),
        ("profile", "Unit: kW | t,p | 0,.1", 'a note says "kW"'),
        ("profile", "t,p,unit | 0,.1,kVA", "could be in any unit"),
        ("profile", "t,id,p | 0,a,1 | 1,b,2", 'where = { id = "a" }'),
        ("profile", "time,p | 59:58,1", "may be minutes or hours"),
        ("profile", "timestamp,p | 2024060123,1", "out of range"),
        ("line", "Table 2. Line data (p.u.) | from,to,R | 1,2,.02", 'a note says "p.u"'),
        ("line", "from,to,R | 1,2,.02 | # all in per unit", "a note says"),
        ("line", "from,to,r | 1,2,0.1¹", "is not a number"),
        ("line", "from,to,r,normally open | 1,2,0.1,yes", "cannot be left out"),
        ("bus", "bus,Pd,Qd | a,1,1", "could be in any unit"),
        ("bus", "bus,P | a,10 | Total load,10", "looks like a summary row"),
    ],
)
def test_what_could_be_misread_is_refused_by_name(table, text, fault):
    with pytest.raises(lab.BadInputError, match=fault):
        read(table, text)


def test_unused_columns_draw_one_warning():
    (warning,) = read("line", "from,to,r,x_ohm,colour,notes | 1,2,0.1,3,red,old").warnings
    assert warning.endswith('these columns are not used: "x_ohm", "colour"')


def test_what_is_read_in_one_of_two_ways_draws_a_warning_and_a_titles_figure_does_not():
    assert "read as ohms" in read("bus", "bus,Load | a,100").warnings[0]
    assert "draws their sum" in read("profile", "t,i,p | 0,1,48").warnings[0]
    assert not read("bus", "A 5 kW grid, as Uf measured it | bus,P,c | a,100,0").warnings


def test_a_workbooks_dates_beside_times_and_its_formatted_units():
    sheet = (book := openpyxl.Workbook()).active
    for row in (
        ["date", "time", "p"],
        [date(2024, 6, 1), time(23, 59), 0.05],
        [date(2024, 6, 2), time(), 0.08],
    ):
        sheet.append(row)
        sheet.cell(sheet.max_row, 3).number_format = '0.00 "kW"'
    book.save("log.xlsx")
    assert steps(read("line", "from,to,r", dgu=[dgu(1, profile="log.xlsx")])) == [(0, 50), (60, 80)]


def test_a_bus_table_may_list_the_dgus_nodes_and_generation():
    text = "bus,name,Load (kW),generation (W) | 1,plant,0.1, | 2,,, | a,house,0.3,500"
    network = read("bus", text, line=[line(1, "a")]).experiment.network
    assert [(node.id, node.load.p) for node in network.nodes] == [("a", -200), ("1", 100), ("2", 0)]
    assert network.dgu("2").load.r == 10


def test_lines_may_create_their_junctions_and_a_loose_end_is_doubted():
    scenario = read("line", "from,to,r | 1,j,0.1 | j,2,0.1 | 2,jj,0.1", junctions=True, c="1 mF")
    assert [(bus.id, bus.c) for bus in scenario.experiment.network.buses] == [
        ("j", 1e-3),
        ("jj", 1e-3),
    ]
    assert scenario.warnings == ("only one line reaches the junction jj; is that id misspelt?",)


@pytest.mark.parametrize(
    ("heading", "first", "second"),
    [
        ("time", "2024-06-01 23:59:30", "2024-06-02 00:00:30"),
        ("timestamp", "2024-10-27T02:59:30+02:00", "2024-10-27T02:00:30.000+01:00"),
        ("time", "23:59:30", "00:00:30"),
        ("time", "11:59 AM", "12:00 PM"),
        ("time (mm:ss)", "09:00", "10:00"),
        ("time", "31.05.2024 23:59", "01.06.2024 00:00"),
        ("time", "5/31/24 23:59", "6/1/24 0:00"),
        ("time (dd/mm/yyyy)", "01/02/2024 23:59", "02/02/2024 00:00"),
        ("time", "30 Jun 2024 23:59", '"July 1, 2024 00:00"'),
        ("date,time", "2024-06-01,23:59", "2024-06-02,00:00"),
        ("timestamp", "1717200000", "1717200060"),
        ("timestamp", "1717200000000", "1717200060000"),
        ("t (min)", "0", "1"),
    ],
)
def test_a_loggers_times_count_from_its_first_row(heading, first, second):
    assert steps(read("profile", f"{heading},p | {first},50 | {second},80")) == [(0, 50), (60, 80)]


def test_gaps_keep_the_last_value_and_noise_about_zero_is_read():
    scenario = read("profile", "t,p,r | 0,50,8 | 1,,9 | 2,NaN, | 3,-0.002, | 4,1.2e-14,")
    assert steps(scenario) == [(0, 50), (1, 50), (3, -0.002), (4, 0)]
    assert [event.load.r for event in scenario.experiment.events] == [8, 9, 9, 9]


def test_a_wide_file_is_played_faster_and_a_node_may_scale_its_column():
    text = "time,1 (kW),p_roof_W,2 r,wind | 06:00,0.1,200,5,3 | 07:00,0.1,300,,4 | 08:00,0.2,,6,5"
    roof = {"id": "roof", "profile_scale": -1}
    scenario = read("wide", text, profile_speed=3600, bus=[roof], line=[line(1, "roof")])
    assert (steps(scenario), steps(scenario, "roof")) == (
        [(0, 100), (2, 200)],
        [(0, -200), (1, -300)],
    )
    assert [e.load.r for e in scenario.experiment.events if e.dgu == "2"] == [5, 6]
    assert scenario.warnings == ('t.csv row 1: these columns are not used: "wind"',)


@pytest.fixture
def workbook():
    book = openpyxl.Workbook()
    days = [datetime.fromisoformat(text) for text in ("2024-02-01 23:59", "2024-02-02")]
    book.active.title = "Lines"
    for row in (["Cables of 2024"], ["from", "to", "R (ohm)"], [1, 2.0, 1.234], [None, "a", "0,5"]):
        book.active.append(row)
    book.active.merge_cells("A3:A4")
    for name, stamps in (
        ("day", [time(6), time(6, 1)]),
        ("log", days),
    ):
        sheet = book.create_sheet(name)
        for row in (["time", "P (W)"], *zip(stamps, (50, 80), strict=True)):
            sheet.append(row)
    book.save("grid.xlsx")
    return book


@pytest.mark.parametrize("sheet", ["day", "log"])
@pytest.mark.usefixtures("workbook")
def test_a_workbooks_sheets_are_read_with_their_own_numbers_and_times(sheet):
    dgus = [dgu(1, profile=f"grid.xlsx#{sheet}"), dgu(2)]
    scenario = read("line", "", line="grid.xlsx", dgu=dgus, bus=[{"id": "a"}])
    lines = scenario.experiment.network.lines
    assert [(wire.between, wire.r) for wire in lines] == [(("1", "2"), 1.234), (("1", "a"), 0.5)]
    assert steps(scenario) == [(0, 50), (60, 80)]


def test_a_workbook_that_leaves_doubt_is_refused(workbook):
    workbook["Lines"]["C3"] = "=1+1"
    workbook.save("formula.xlsx")
    Path("broken.xlsx").write_text("from,to,r")
    for keys, fault in (
        ({"bus": "grid.xlsx"}, 'several sheets; choose one of "Lines", "day", "log"'),
        ({"line": "grid.xlsx#cables"}, 'no sheet "cables"'),
        ({"line": "formula.xlsx"}, "a formula without a value in C3"),
        ({"line": "broken.xlsx"}, "no readable workbook"),
    ):
        with pytest.raises(lab.BadInputError, match=fault):
            read("line", "from,to,r", **keys)


@pytest.mark.parametrize(
    ("keys", "doubted"),
    [
        ({"vref": "66 kV", "vdc": "100 kV"}, False),
        ({"ct": "220 mF"}, False),
        ({"lt": "1.8 H"}, True),
    ],
)
def test_a_sane_value_with_a_written_unit_draws_no_warning(keys, doubted):
    assert bool(read("line", "from,to,r", dgu=[dgu(1, **keys)]).warnings) == doubted
