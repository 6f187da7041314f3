import shutil

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="module")
def browser():
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("needs the system package chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser):
    """It may fetch nothing but a page.html, and raise nothing."""
    page, surprises = browser.new_page(offline=True), []
    page.set_default_timeout(120_000)
    page.on("pageerror", lambda error: surprises.append(error))
    page.on("request", lambda request: request.url.endswith("page.html") or surprises.append(request.url))
    yield page
    page.close()
    assert not surprises


@pytest.fixture
def markup():
    script = '</script><script>window.ran = 1</script><img src=x onerror="window.ran = 1">'
    return script + " <!-- &amp; {{ 7 * 7 }} é 日本 🙂\n"
