"""The fixtures that open a page in a browser."""

import os
import shutil

import pytest
from playwright.sync_api import sync_playwright


def program(*names):
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{names[0]} is not on the PATH")
    return path


@pytest.fixture
def firefox(tmp_path):
    """As users have it: each local file is an origin of its own. It saves into `tmp_path`."""
    from marionette_driver.marionette import Marionette

    preferences = {
        "security.fileuri.strict_origin_policy": True,
        "browser.download.folderList": 2,
        "browser.download.dir": str(tmp_path),
    }
    path, log = program("firefox-esr", "firefox"), str(tmp_path / "firefox.log")
    driver = Marionette(bin=path, headless=True, port=0, gecko_log=log, prefs=preferences)
    driver.start_session()
    driver.set_window_rect(width=1300, height=900)
    driver.timeout.implicit = 20
    yield driver
    driver.quit(in_app=False)
    driver.cleanup()


@pytest.fixture(scope="module")
def browser():
    path = program("chromium", "chromium-browser", "google-chrome")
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

    def open_page(path, picked=""):
        page.goto("about:blank")
        page.goto(f"{path.as_uri()}#{picked}")
        widths = page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth)")
        assert min(widths, default=1) > 0
        return page

    yield open_page
    page.close()
    assert faults == []
