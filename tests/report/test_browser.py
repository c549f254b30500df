"""The report in a real browser. It is skipped without Chromium or Chrome on the PATH."""

import shutil

import pytest
from cases import overloaded

import fairocp

BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
HOSTILE = "<img src=x onerror=document.title='run'>" + "w" * 90

pytestmark = [pytest.mark.slow, pytest.mark.skipif(BROWSER is None, reason="no browser")]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    scenario = overloaded({"horizon": 40, "name": HOSTILE, "classes.elastic.name": HOSTILE})
    comparison = fairocp.compare(scenario, ["surge", "offline"])
    return comparison.save(tmp_path_factory.mktemp("report"), []) / "report.html"


@pytest.fixture(scope="module")
def browser():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER)


def test_the_report_reads_on_a_desktop_and_on_a_phone(report, browser):
    for width, height in ((1280, 800), (375, 667)):
        page = browser.new_page(viewport={"width": width, "height": height}, offline=True)
        requests = []
        page.on("request", lambda request, requests=requests: requests.append(request.url))
        page.goto(report.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
        assert page.title() == f"{HOSTILE}: fairocp" and page.inner_text("h1") == HOSTILE
        assert page.evaluate("document.documentElement.scrollWidth") <= width

        first = page.locator(".answer p").first
        assert "offline held" in first.inner_text() and "surge broke" in first.inner_text()
        assert first.bounding_box()["y"] < height
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")

        strip = page.locator("details[open] .strip svg")
        assert strip.is_visible() and strip.bounding_box()["width"] >= 3 * 150
