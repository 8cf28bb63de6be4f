"""Headless Chromium, for the tests of the page."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright
from support import DEADLINE

from pnpgrid.bus.broker import LOOPBACK

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=DEADLINE * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)


@pytest.fixture
def page(browser):
    """No script may fail or open an alert, and all that is fetched comes from the dashboard."""
    faults, fetched = [], []
    with browser.new_context(viewport={"width": 1366, "height": 768}) as context:
        page = context.new_page()
        page.set_default_timeout(DEADLINE * 1000)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: fetched.append(request.url))
        yield page
    assert not faults
    assert all(url.startswith(f"http://{LOOPBACK}:") for url in fetched)
