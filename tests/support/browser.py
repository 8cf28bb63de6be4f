"""Starting a run with its dashboard, and finding the parts of that page."""

import json
import re

from playwright.sync_api import expect

from support import wait_for, write

PATIENT = {"period": 0.02, "max_age": 0.2, "duration": "forever"}
MARKUP = """<img src=x onerror="alert('x')">/#"""


def url_of(process):
    process.await_output("the dashboard of grid")
    return re.search(r"is at (http://\S+)", process.output)[1]


def run_with_page(spawn, page, folder, values):
    scenario = write(folder / "scenario.toml", values)
    run = spawn("run", scenario, "--ui", "--ui-port", 0, "--spread", "--out", folder / "run")
    page.goto(url_of(run))
    expect(page.locator("#link")).to_contain_text("Live")
    return run


def operations(folder, by="operator"):
    """What the plant's own log says was done."""
    lines = (folder / "run/logs/plant.jsonl").read_text(encoding="utf-8").split("\n")[:-1]
    entries = map(json.loads, lines)
    return [e for e in entries if e["event"] == "event" and e["by"] == by]


def logged(folder, do, by="operator"):
    return wait_for(lambda: [e for e in operations(folder, by) if e["do"] == do], do)[-1]


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def node(page, name):
    return button(page, f"DGU {name}")
