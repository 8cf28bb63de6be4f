"""No formula, unit format, duration or date system of a workbook is misread."""

import zipfile
from datetime import datetime
from pathlib import Path

import openpyxl
import pytest
import xlsxwriter
from openpyxl.utils.datetime import MAC_EPOCH
from support import trio
from support.profiles import steps, with_profile

from pnpgrid import lab

DAY = 86_400


def save(rows, formats=(), epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
        for cell, number_format in zip(book.active[book.active.max_row], formats, strict=False):
            cell.number_format = number_format
    book.save("b.xlsx")
    return "b.xlsx"


def edit(*pairs):
    with zipfile.ZipFile("b.xlsx") as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile("b.xlsx", "w") as archive:
        for old, new in pairs:
            assert any(old in text for text in parts.values())
            parts = {name: text.replace(old, new) for name, text in parts.items()}
        for name, text in parts.items():
            archive.writestr(name, text)


@pytest.mark.parametrize(
    ("stored", "number_format", "watts"),
    [
        (0.3, 'General "kW"', 300),
        (0.3, r"0.0\ \k\W", 300),
        (0.3, "0.0 [$kW]", 300),
        (0.3, "[$kW-407] 0.0", 300),
        (0.3, '#.## "kW"', 300),
        (0.3, '0.00E+00" kW"', 300),
        (-0.3, '0.0 "kW";[Red]-0.0 "kW"', -300),
        (-0.3, '#,##0.0" kW"_);(#,##0.0" kW");"-"', -300),
        (1500, '0.0, "kW"', 1500),
        (1500, '[>=1000]0.0," kW";0" W"', 1500),
        (150, '[>=1000]0.0," kW";0" W"', 150),
        (1500, "#,##0.00", 1500),
    ],
)
def test_a_number_has_the_unit_that_its_format_shows(stored, number_format, watts):
    file = save([["t", "p"], [0, stored]], ["General", number_format])
    assert steps(with_profile(file)) == [(0, watts)]


def test_a_cell_in_per_cent_is_not_scaled_again_by_its_heading():
    header = ["id", "rt", "lt", "ct", "vref", "capacity (Ah)", "ocv", "SoC (%)"]
    file = save([header, [1, 0.2, 1.8e-3, 2.2e-3, 48, 10, 100, 0.6]], [*["General"] * 7, "0%"])
    (unit,) = lab.scenario(trio(dgu=file, line=[])).experiment.network.dgus
    assert unit.hardware.battery.soc == pytest.approx(0.6)


@pytest.mark.parametrize("epoch", [None, MAC_EPOCH])
@pytest.mark.parametrize("number_format", ["d hh:mm", "[h]:mm", "[mm]:ss", "h:mm", "d.m.yy h:mm"])
def test_a_duration_keeps_its_days(number_format, epoch):
    file = save([["t", "p"], [0, 1], [0.5, 2], [1.5, 3], [4, 4]], [number_format], epoch)
    assert steps(with_profile(file)) == [(0, 1), (DAY / 2, 2), (1.5 * DAY, 3), (4 * DAY, 4)]


@pytest.mark.parametrize("epoch", [None, MAC_EPOCH])
@pytest.mark.parametrize("is_strict", [False, True])
def test_both_date_systems_and_strict_workbooks(epoch, is_strict):
    days = [[datetime.fromisoformat(f"2024-06-0{k}"), k] for k in (1, 2, 3)]
    file = save([["time", "p"], *days], epoch=epoch)
    if is_strict:
        usual, strict = "http://schemas.openxmlformats.org/", "http://purl.oclc.org/ooxml/"
        edit(
            (f"{usual}spreadsheetml/2006/main", f"{strict}spreadsheetml/main"),
            (f"{usual}officeDocument/2006/relationships", f"{strict}officeDocument/relationships"),
        )
    assert steps(with_profile({"file": file, "from": "2024-06-02"})) == [(0, 2), (DAY, 3)]


def with_formula(cell, **stored):
    with xlsxwriter.Workbook("b.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["from", "to", "r", "notes"])
        sheet.write_row(1, 0, [1, 2, 0.1, ""])
        sheet.write_formula(cell, "=0.005*40", **stored)
    return lab.scenario(trio(line="b.xlsx")).experiment.network.lines[0].r


def test_a_formula_counts_only_with_a_computed_value():
    for cell in ("C2", "B2"):
        with pytest.raises(lab.BadInputError, match=f"a formula without a value in {cell}"):
            with_formula(cell)
    assert with_formula("C2", value=0.2) == 0.2
    assert with_formula("D2") == 0.1


def test_a_formula_that_was_computed_to_be_zero_is_zero():
    with pytest.raises(lab.BadInputError):
        with_formula("C2")
    edit((' fullCalcOnLoad="1"', ""))
    assert lab.scenario(trio(line="b.xlsx")).experiment.network.lines[0].r <= 1e-6


@pytest.mark.parametrize("row", [["=A2+1", 5], [1, "=2*3"]])
def test_a_log_with_a_formula_that_was_never_computed_is_refused(row):
    with pytest.raises(lab.BadInputError, match=r"a formula without a value in [AB]3"):
        with_profile(save([["t", "p"], [0, 1], row]))


def test_a_huge_merged_cell_is_refused():
    save([["t", "p"], [0, 1]])
    edit(("</sheetData>", '</sheetData><mergeCells><mergeCell ref="A5:Z1048576"/></mergeCells>'))
    assert Path("b.xlsx").stat().st_size < 30_000
    with pytest.raises(lab.BadInputError, match="spans over 5,000,000 cells"):
        with_profile("b.xlsx")
