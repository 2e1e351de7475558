"""The fixtures that open a page in a browser."""

import os
import shutil

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def visit(browser):
    """Opens a page, which must ask for nothing, log nothing and draw all its pictures."""
    page, faults = browser.new_page(offline=True), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog.dismiss()))
    page.on(
        "request", lambda r: r.is_navigation_request() or "blob:" in r.url or faults.append(r.url)
    )

    def open_page(path, pictures=None, thumbnails=0):
        page.goto(path.as_uri())
        widths = page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth)")
        assert min(widths, default=1) > 0
        if pictures is not None:
            assert len(widths) == pictures + thumbnails
            assert sum(width > 500 for width in widths) == pictures
            assert min(widths) > 300
        return page

    yield open_page
    page.close()
    assert faults == []
