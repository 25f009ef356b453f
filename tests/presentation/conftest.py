"""A real browser, for the tests of the page."""

import shutil
from pathlib import Path

import pytest


@pytest.fixture(scope="package")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def opened(browser):
    """Opens a page. It may ask for nothing else, and say nothing on the console."""
    page, heard = browser.new_page(offline=True), []
    page.on("console", lambda message: heard.append(message.text))
    page.on("pageerror", lambda error: heard.append(str(error)))
    page.on("request", lambda r: r.is_navigation_request() or heard.append(r.url))

    def open_page(name, width=1000):
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(Path(name).resolve().as_uri())
        return page

    yield open_page
    page.close()
    assert heard == []
