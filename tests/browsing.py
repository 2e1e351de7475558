"""The fixtures that open a page in a browser."""

import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

# The default of 5 s is too short for a busy machine.
expect.set_options(timeout=30_000)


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


def settle(page):
    """Let the messages between a page and its hidden frame arrive, there and back."""
    for frame in 2 * page.frames[::-1]:
        frame.evaluate("() => new Promise((done) => setTimeout(done))")


def follow(link, **how):
    """Click a link to another page, and wait until that page's scripts have run."""
    settle(link.page)
    with link.page.expect_event("load"):
        link.click(**how)
    settle(link.page)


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
        settle(page)
        page.goto("about:blank")
        page.goto(f"{path.as_uri()}#{picked}")
        settle(page)
        widths = page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth)")
        assert min(widths, default=1) > 0
        return page

    yield open_page
    page.close()
    assert faults == []
