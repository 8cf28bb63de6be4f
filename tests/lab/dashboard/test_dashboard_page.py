"""The page in headless Chromium, in front of real brokers, plants and agents."""

import re
import signal
from itertools import combinations

import pytest
from playwright.sync_api import expect
from support import DEADLINE, dgu, line, needs, trio, wait_for, write
from support.browser import MARKUP, PATIENT, button, logged, node, operations, run_with_page, url_of

from pnpgrid.bus.broker import LOOPBACK, claim_port
from pnpgrid.lab.inputs.scenario.generated import generate
from pnpgrid.lab.running.children import end_all

pytestmark = needs("chromium")


def test_clicks_unplug_and_plug_a_dgu_whose_name_is_markup(spawn, page, tmp_path):
    values = trio(**PATIENT, name="<b>lab</b>")
    values["dgu"] = [dgu(10), dgu(MARKUP, vref=48.2), dgu(2, vref=47.6)]  # in no sorted order
    values["line"] = [line(10, MARKUP, 0.2), line(MARKUP, 2, 0.3)]
    run = run_with_page(spawn, page, tmp_path, values)

    node(page, MARKUP).click()
    button(page, "Unplug").click()
    expect(node(page, MARKUP)).to_contain_text("unplugged")
    button(page, "Plug").click()
    expect(page.locator("#chosen-state")).to_have_text("plugged")
    logged(tmp_path, "plug")
    done = [(entry["do"], entry["dgu"]) for entry in operations(tmp_path)]
    assert done == [("unplug", MARKUP), ("plug", MARKUP)]

    # The numbers are the circuit's: each DGU at its reference, and Ohm's law on the lines.
    for name, volts in ((10, "48.0"), (MARKUP, "48.2"), (2, "47.6")):
        expect(node(page, name)).to_contain_text(re.compile(rf"{volts}\d V"))
    expect(page.locator("#own-lines li").last).to_contain_text(re.compile(r"(1\.9|2\.0)\d A out"))
    row = page.locator("#rows tr").nth(1)
    expect(row).to_contain_text("passivity")
    expect(row.locator(".age")).to_contain_text(re.compile(r"\d+ / 200 ms"))
    expect(page.locator("#between")).to_have_text("0")

    expect(page.locator("#log")).to_contain_text(f"unplug DGU {MARKUP}")
    expect(page.locator("h1")).to_contain_text("<b>lab</b>")
    expect(row.locator("th")).to_have_text(MARKUP)
    assert page.locator("img, h1 b").count() == 0

    # The scope has a trace in the colour of the chosen DGU.
    assert page.locator("#upper").evaluate("""(canvas) => {
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        return data.some((red, i) => i % 4 === 0 && red === 0xe0 && data[i + 1] === 0x70);
    }""")

    button(page, "Stop the run…").click()
    button(page, "Stop").click()
    expect(page.locator("#banner")).to_contain_text("The run has ended")
    run.await_status(0)


def test_every_other_operation_reaches_the_plant(spawn, page, tmp_path):
    values = trio(**PATIENT, bus=[{"id": "hub", "load": {"r": 40}}])
    values["line"].append(line(3, "hub"))
    run = run_with_page(spawn, page, tmp_path, values)
    notices = page.locator("#notices")

    def enter(label, text):
        page.get_by_role("textbox", name=label, exact=True).fill(text)
        page.keyboard.press("Enter")

    enter("Load R", "8 mH")
    expect(notices).to_contain_text('r = "8 mH" is an inductance; r is a resistance')
    enter("Load R", "8,5 ohm")
    assert logged(tmp_path, "load")["load"]["r"] == 8.5
    enter("Reference", "0.2 kV")
    expect(notices).to_contain_text("cannot reach 200 V from its vdc of 100 V")
    enter("Reference", "48.05")
    assert logged(tmp_path, "vref")["vref"] == 48.05
    enter("Link delay", "20ms")
    assert logged(tmp_path, "link")["link"]["delay"] == 0.02

    button(page, "Bus hub").click()
    expect(button(page, "Unplug")).to_be_hidden()
    button(page, "Open the line to 3").click()
    button(page, "Close the line to 3").click()
    assert logged(tmp_path, "close")["between"] == ["3", "hub"]

    page.locator("#rows button").first.click()
    page.keyboard.press("ArrowDown")
    expect(page.locator("#chosen")).to_have_text("DGU 2")
    button(page, "Unplug").click()
    button(page, "Kill agent").click()
    expect(node(page, 2)).to_contain_text("no agent")
    button(page, "Plug").click()
    expect(notices).to_contain_text("denied, as it has no agent, and so no certificate")
    page.get_by_label("Force").check()
    button(page, "Plug").click()
    assert logged(tmp_path, "plug")["force"]
    button(page, "Start agent").click()
    expect(page.locator("#rows tr").nth(1)).to_contain_text("controlling")

    button(page, "Add a DGU…").click()
    enter("Id", "hub")
    expect(page.locator("#add-dialog")).to_contain_text('the id "hub" is taken')
    enter("Id", "new/1")
    expect(page.locator("#chosen")).to_have_text("DGU new/1")
    assert logged(tmp_path, "add", by="agent")["unit"]["lt"] == 1.8e-3
    expect(node(page, "new/1")).to_contain_text("unplugged")
    page.get_by_label("New line to").select_option("3")
    page.get_by_label("Force").check()
    enter("R", "80 mΩ")
    expect(page.locator("#lines .line")).to_have_count(4)
    (wired,) = wait_for(lambda: logged(tmp_path, "plug").get("lines"))
    assert (wired["between"], wired["r"]) == (["new/1", "3"], 0.08)
    run.terminate()
    run.wait(DEADLINE)


def test_only_a_failure_is_red(spawn, page, tmp_path):
    buses = [{"id": "shop", "load": {"r": 20, "p": 130}}, {"id": "shed"}]
    lines = [line(1, 2), line(2, "shop"), line("shop", "shed", closed=False)]
    values = trio(**PATIENT, start="equilibrium", dgu=[dgu(1), dgu(2)], bus=buses, line=lines)
    run = run_with_page(spawn, page, tmp_path, {**values, "rating": 20, "peer": "lines"})
    red = page.locator("[data-tone=bad]").filter(visible=True)
    expect(page.locator("#verdict")).to_have_text("Healthy")
    expect(page.locator("#findings")).to_contain_text("could grow by a factor")
    expect(red).to_have_count(0)

    page.get_by_role("button", name="Share the load").click()
    expect(page.locator("#findings")).to_contain_text("its own model finds it stable")
    expect(page.get_by_text("sharing is on at").filter(visible=True)).to_have_count(1)
    expect(red).to_have_count(0)

    page.get_by_role("button", name="DGU 2").click()
    page.get_by_role("button", name="Unplug").click()
    expect(page.locator("#findings li").first).to_contain_text("The load at bus shop has NO supply")
    expect(page.get_by_role("button", name="Bus shop")).to_have_attribute("data-tone", "bad")
    run.terminate()
    run.wait(DEADLINE)


def test_an_oscillating_grid_is_neither_green_nor_calm(spawn, page, tmp_path):
    values = trio(duration="forever", max_age=0.2, dgu=[dgu(1, load={"p": 100}), dgu(2)])
    run = run_with_page(spawn, page, tmp_path, {**values, "line": [line(1, 2, 20)]})
    margin = page.locator("#rows td.margin").first
    expect(page.locator("#certified")).to_have_text("2 of 2")
    expect(margin).to_have_text(re.compile(r"^\d+\sW"))
    expect(page.locator("#facts")).to_contain_text(re.compile(r"Certified for \d+\sW"))

    page.get_by_role("textbox", name="Power", exact=True).fill("900 W")
    page.keyboard.press("Enter")
    expect(page.locator("#findings")).to_contain_text("the constant power at 1, 900 W,")
    expect(page.locator("#certified")).to_have_text("0 of 2")
    expect(page.locator("#verdict")).to_have_text("Not healthy")
    expect(page.locator("#findings [data-tone=bad]").first).to_contain_text("UNSTABLE")
    expect(page.get_by_text("900 W, is beyond").filter(visible=True)).to_have_count(1)
    expect(margin).to_have_text(re.compile(r"^−\d+\sW"))

    # The current swings at about 80 Hz. Its trace must fill a band, and not be one thin line.
    page.get_by_label("Time shown").select_option("2")
    wait_for(lambda: page.locator("#lower").evaluate("""(canvas) => {
        const [x, width] = [canvas.width - 120, 100];
        const { data } = canvas.getContext("2d").getImageData(x, 0, width, canvas.height);
        const rows = [0.3, 0.65].map((share) => Math.round(share * canvas.height) * width * 4);
        const blue = (at) => data[at] === 0x1f && data[at + 1] === 0x6f;
        const starts = (row) => (k) => blue(row + 4 * k) && !blue(row + 4 * k - 4);
        return rows.every((row) => [...Array(width).keys()].filter(starts(row)).length >= 8);
    }"""), "a band")  # fmt: skip
    run.terminate()
    run.wait(DEADLINE)


def start_plant(spawn, broker, folder, values):
    """Without agents it never begins, but it reports its grid all the same."""
    scenario = write(folder / "scenario.toml", values)
    return spawn("plant", scenario, "--broker", broker.address.url, "--grid=g", "--wait=forever")


def start_dashboard(spawn, broker, *flags, port=0):
    return spawn("dashboard", "--broker", broker.address.url, "--grid=g", "--port", port, *flags)


def test_each_lost_connection_shows_and_heals(spawn, broker, page, tmp_path):
    port = claim_port(LOOPBACK, 0)
    server = start_dashboard(spawn, broker, port=port)
    asked = []
    page.on("websocket", lambda socket: socket.on("framesent", asked.append))
    page.goto(url_of(server))

    def shows(label, text):
        expect(page.locator("#link")).to_have_text(label)
        expect(page.locator("#banner")).to_contain_text(text)
        expect(page.locator("#graph")).to_have_css("filter", "grayscale(1)")
        expect(button(page, "Stop the run…")).to_be_disabled()

    def heals():
        expect(page.locator("#link")).to_have_text("Starting")
        expect(page.locator("#graph")).to_have_css("filter", "none")
        expect(button(page, "Unplug")).to_be_enabled()

    shows("No plant", 'No plant answers for grid "g"')
    plant = start_plant(spawn, broker, tmp_path, trio())
    heals()
    expect(button(page, "Add a DGU…")).to_be_hidden()  # this plant has launched no agents
    expect(page.locator("#agent")).to_be_hidden()

    end_all([broker.child])
    shows("No broker", broker.address.url)
    broker.start()
    heals()

    server.send_signal(signal.SIGSTOP)  # no socket closes, as when a cable is pulled
    shows("No server", "does not answer")
    server.kill()
    server.wait()
    start_dashboard(spawn, broker, port=port)
    heals()

    plant.kill()
    shows("No plant", "silent")
    start_plant(spawn, broker, tmp_path, trio(dgu=[dgu("a"), dgu("b")], line=[line("a", "b")]))
    heals()
    expect(page.locator("#rows th")).to_have_text(["a", "b"])

    hide = """(value) => {
        Object.defineProperty(document, "hidden", { value, configurable: true });
        document.dispatchEvent(new Event("visibilitychange"));
    }"""
    page.evaluate(hide, True)
    expect(page.locator("#link")).to_have_text("Paused")
    before = len(asked)
    page.wait_for_timeout(500)
    assert len(asked) == before > 0
    page.evaluate(hide, False)
    heals()


def test_the_token_is_asked_for_and_leaves_the_address_bar(spawn, broker, page, tmp_path):
    (tmp_path / "token").write_text("a&long+enough/token\n")
    url = url_of(start_dashboard(spawn, broker, "--token-file", "token"))
    page.goto(url)
    page.get_by_label("Token").fill("a guess")
    page.keyboard.press("Enter")
    expect(page.get_by_text("That is not the token")).to_be_visible()
    page.get_by_label("Token").fill("a&long+enough/token")
    page.keyboard.press("Enter")
    expect(page.locator("#link")).to_have_text("No plant")  # so the feed has let it in too
    assert page.url == url


def check_fit(page):
    for width in (1366, 390):
        page.set_viewport_size({"width": width, "height": 768})
        frame, sheet, *boxes = page.evaluate("""async () => {
            for (const _ of [1, 2]) await new Promise(requestAnimationFrame);
            const parts = [...document.querySelectorAll("#graph, #sheet, .node")];
            return parts.map((part) => part.getBoundingClientRect().toJSON());
        }""")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert len(boxes) == 50
        assert sheet["width"] == pytest.approx(frame["width"], abs=1)
        for box in boxes:
            assert box["width"] > 15
            assert frame["left"] <= box["left"] < box["right"] <= frame["right"]
            assert frame["top"] <= box["top"] < box["bottom"] <= frame["bottom"]
        for a, b in combinations(boxes, 2):
            assert abs(a["x"] - b["x"]) >= a["width"] or abs(a["y"] - b["y"]) >= a["height"]


def test_fifty_nodes_fit_without_overlap(spawn, broker, page, tmp_path):
    page.goto(url_of(start_dashboard(spawn, broker)))
    for topology in ("mesh", "ring", "random", "star"):
        values = generate(topology, 50, seed=0)
        plant = start_plant(spawn, broker, tmp_path, values)
        expect(page.locator("#lines .line")).to_have_count(len(values["line"]))
        check_fit(page)
        plant.kill()

    hub = node(page, 1).bounding_box()
    node(page, 1).press("ArrowRight")
    expect(page.locator("#chosen")).not_to_have_text("DGU 1")
    assert page.locator(".node:focus").bounding_box()["x"] > hub["x"]


def test_sharing_is_drawn_and_switched_and_a_signal_is_plotted(spawn, page, tmp_path):
    values = trio(
        period=0.01, max_age=0.05, duration="forever", rating=10, peer=[{"between": [1, 2]}]
    )
    values["line"] = [line(1, 2, 0.05), line(2, 3, 0.05)]
    run = run_with_page(spawn, page, tmp_path, values)
    expect(page.locator("#peers path")).to_have_count(1)
    expect(node(page, 2)).to_contain_text(re.compile(r"1\d\d\s% loaded"))
    node(page, 3).click()
    page.locator("#new-peer select").select_option("2")
    button(page, "Set the peer").click()
    expect(page.locator("#peers path")).to_have_count(2)

    button(page, "Share the load").click()
    expect(page.locator("#spread")).to_have_text(re.compile(r"^0\.\d %"))
    expect(page.locator("#findings")).to_contain_text("sharing is on at DGU 1 to 3")
    expect(page.locator("#between")).to_have_attribute("data-tone", "plain")
    expect(page.locator("#own-peers")).to_contain_text("ms old")
    has_third_colour = """(canvas) => {
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        return data.some((red, i) => i % 4 === 0 && red === 0x12 && data[i + 1] === 0x90);
    }"""
    for quantity in ("Signal: shift", "loading"):
        page.locator("#quantity").select_option(quantity)
        assert page.locator("#lower").evaluate(has_third_colour)

    button(page, "Part from the peer 2").click()
    expect(page.locator("#peers path")).to_have_count(1)
    button(page, "Stop sharing").click()
    expect(page.locator("#certified")).to_have_text("3 of 3")
    assert [e["do"] for e in operations(tmp_path)] == ["peer", "sharing", "unpeer", "sharing"]
    run.terminate()
    run.await_status(0)
