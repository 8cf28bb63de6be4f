"""Batteries, PV and current limits on the page, in headless Chromium."""

import re

import pytest
from playwright.sync_api import expect
from support import DEADLINE, dgu, line, needs, trio, wait_for
from support.browser import PATIENT, button, logged, node, run_with_page

pytestmark = needs("chromium")

HAS_COLOUR = """(canvas, [red, green]) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    return data.some((value, i) => i % 4 === 0 && value === red && data[i + 1] === green);
}"""
BLUE, ORANGE = [0x1F, 0x6F], [0xE0, 0x70]


def sunny(**changes):
    """PV of 100 W and a battery feed 8 Ω. The PV's higher reference puts it first."""
    battery = {"capacity": "1000 Ah", "soc": 0.6, "ocv": 100}
    dgus = [
        dgu("pv", vref=49, load={}, pv={"power": 100, "peak": 1000}),
        dgu("store", load={}, battery=battery, i_limit=20),
    ]
    del dgus[1]["vdc"]
    lines = [line("pv", "shop", 0.3), line("store", "shop", 0.01)]
    buses = [{"id": "shop", "load": {"r": 8}}]
    grid = {"dgu": dgus, "line": lines, "bus": buses, "inner_loop": "250 Hz"}
    return trio(**PATIENT, start="equilibrium", **grid, **changes)


def enter(page, label, text):
    page.get_by_role("textbox", name=label, exact=True).fill(text)
    page.keyboard.press("Enter")


def joules(text):
    number, unit = text.replace("−", "-").split()
    return float(number) * {"J": 1, "kJ": 1e3}[unit]


def test_power_limits_and_energy_are_shown_and_set(spawn, page, tmp_path):
    run = run_with_page(spawn, page, tmp_path, sunny())
    pv, store = node(page, "pv"), node(page, "store")
    expect(pv).to_contain_text("PV at full power")
    expect(pv).to_contain_text(re.compile(r"gives (99|100)\sW"))
    expect(store).to_contain_text(re.compile(r"gives 1[89]\d\sW60\s% charged"))
    expect(button(page, "Bus shop")).to_contain_text(re.compile(r"takes 2[89]\d\sW"))
    expect(page.locator("#lines text").last).to_have_text(re.compile(r"1[89]\d\sW"))
    expect(page.locator("#rows .limit")).to_have_text(["full power", "no"])
    expect(page.locator("#rows .limited").first).to_have_text(re.compile(r"^[1-9]\d*\.\d s"))
    expect(pv).to_have_attribute("data-tone", "good")
    expect(page.locator("#findings")).not_to_contain_text("does not regulate")
    expect(page.locator("#day")).to_be_hidden()
    expect(page.locator("#quantity")).to_have_value("power")
    wait_for(lambda: page.locator("#lower").evaluate(HAS_COLOUR, BLUE), "the PV's power")
    store.click()
    wait_for(lambda: page.locator("#charge").evaluate(HAS_COLOUR, ORANGE), "the charge")
    expect(page.locator("#pv")).to_be_hidden()

    came_in, *went_out, _ = map(joules, page.locator("#energy dd:visible").all_inner_texts())
    assert came_in > 100
    assert came_in == pytest.approx(sum(went_out), rel=2e-3)

    pv.click()
    enter(page, "PV power", "1 kW")
    assert logged(tmp_path, "pv")["power"] == 1000
    expect(pv).to_contain_text("PV curtailed")
    expect(page.locator("#rows .source").first).to_have_text(re.compile(r"PV, 1\.00\skW available"))

    store.click()
    expect(page.get_by_label("Lowest current")).to_have_value("-20 A")
    enter(page, "Lowest current", "5")
    expect(page.locator("#notices")).to_contain_text("must include 0 A")
    page.get_by_label("Lowest current").fill("")
    enter(page, "Highest current", "1,5 A")
    expect(page.get_by_label("Lowest current")).to_have_value("-1.5 A")
    assert logged(tmp_path, "limit")["i_limit"] == [-1.5, 1.5]
    expect(store).to_contain_text("current limit")
    expect(store).to_have_attribute("data-tone", "warn")
    expect(page.locator("#findings")).to_contain_text("at its current limit of 1.5 A")
    expect(page.locator("[data-tone=bad]").filter(visible=True)).to_have_count(0)
    run.terminate()
    run.wait(DEADLINE)


def test_a_day_has_its_clock_and_says_that_energies_are_not_scaled(spawn, page, tmp_path):
    (tmp_path / "day.csv").write_text("time,shop.r\n06:00,8\n23:00,9\n")
    run = run_with_page(spawn, page, tmp_path, sunny(profile="day.csv", profile_speed=60))
    expect(page.locator("#day")).to_contain_text(re.compile(r"Time of day, ×60\s*0[67]:\d[1-9]"))
    expect(page.locator("#energy")).to_contain_text("s of plant time, not of the day")
    expect(page.locator("#log .when").last).to_contain_text("06:00")
    run.terminate()
    run.wait(DEADLINE)


def test_a_plain_grid_shows_no_sources_until_one_is_added(spawn, page, tmp_path):
    run = run_with_page(spawn, page, tmp_path, trio(**PATIENT))
    expect(node(page, 1)).to_contain_text("plugged")
    for part in ("#energy", "#charge", "#pv", "thead .limit"):
        expect(page.locator(part)).to_be_hidden()
    expect(page.locator("#quantity")).to_have_value("I")

    button(page, "Add a DGU…").click()
    form = page.locator("#add-dialog")
    form.locator("[name=converter]").select_option("boost")
    form.locator("[name=source]").select_option("battery")
    form.get_by_label("Its voltage, ocv").fill("30 V")
    enter(page, "Inner loop", "250 Hz")
    expect(form).to_contain_text("a boost converter needs i_limit or rating")
    enter(page, "Current limit", "[-5, 10]")
    expect(page.locator("#rows .source").last).to_have_text(re.compile(r"battery, 50\s%"))
    unit = logged(tmp_path, "add", by="agent")["unit"]
    assert (unit["converter"], unit["i_limit"]) == ("boost", [-5, 10])
    expect(page.locator("#charge")).to_be_visible()

    button(page, "Add a DGU…").click()
    form.locator("[name=source]").select_option("pv")
    enter(page, "Available power", "300 W")
    expect(page.locator("#rows .source").last).to_have_text(re.compile(r"PV, 300\sW available"))
    run.terminate()
    run.wait(DEADLINE)
