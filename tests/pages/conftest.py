import os
import shutil

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="module")
def browser():
    path = shutil.which(os.environ.get("CHROMIUM", "chromium"))
    if not path:
        (pytest.fail if os.environ.get("NEED_CHROMIUM") else pytest.skip)(
            "the page tests were skipped: install Chromium, or set CHROMIUM to Chrome's path"
        )
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser):
    """A page that fails its test on any console error, and on any request but for the page itself."""
    context = browser.new_context(offline=True, viewport={"width": 1280, "height": 900})
    page, faults = context.new_page(), []

    def requested(request):
        if not (request.url.startswith("data:") or (request.is_navigation_request() and request.url[:5] == "file:")):
            faults.append(request.url)

    page.on("request", requested)
    page.on("console", lambda message: faults.extend([message.text] * (message.type == "error")))
    page.on("pageerror", lambda error: faults.append(str(error)))
    yield page
    context.close()
    assert faults == []
