"""The built manual in headless Chromium, served on loopback. `make test-browser` runs this."""

import functools
import json
import os
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import pytest

if "POPDESIGN_SITE" not in os.environ:
    pytest.skip("needs the site that `make test-browser` builds", allow_module_level=True)

from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

SITE = Path(os.environ["POPDESIGN_SITE"])


@pytest.fixture(scope="module")
def site():
    handler = functools.partial(SimpleHTTPRequestHandler, directory=SITE)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def assert_self_contained(browser, site):
    """Every request so far went to the site and succeeded, and no script failed."""
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    sent = [e["params"] for e in events if e["method"] == "Network.requestWillBeSent"]
    urls = {request["request"]["url"] for request in sent}
    assert any(url.startswith(f"{site}_static/") for url in urls)
    assert [url for url in urls if not url.startswith((site, "data:", "chrome:"))] == []
    errors = [entry["message"] for entry in browser.get_log("browser")]
    assert [error for error in errors if "favicon.ico" not in error] == []


def test_a_search_leads_to_a_typeset_formula(browser, site):
    browser.get(site)
    browser.find_element(By.CSS_SELECTOR, "input.sidebar-search").send_keys("D-optimal", Keys.ENTER)
    browser.find_element(By.CSS_SELECTOR, "#search-results a[href^='concepts']").click()

    fraction = browser.find_element(By.CSS_SELECTOR, "math[display=block] mfrac")
    assert browser.current_url.startswith(f"{site}concepts.html")
    assert "D-optimal" in browser.find_element(By.TAG_NAME, "article").text
    numerator, denominator = (part.rect for part in fraction.find_elements(By.XPATH, "*"))
    assert numerator["height"] > 0
    assert numerator["y"] + numerator["height"] <= denominator["y"]
    assert_self_contained(browser, site)


def search(browser, query):
    """From the disk, as `make docs` says to open the manual. Returns the results."""
    browser.get((SITE.resolve() / "index.html").as_uri())
    browser.find_element(By.CSS_SELECTOR, "input.sidebar-search").send_keys(query, Keys.ENTER)
    browser.find_element(By.CSS_SELECTOR, ".search-summary")
    return browser.execute_script("return [...document.querySelectorAll('ul.search li')]")


@pytest.mark.parametrize(
    ("query", "title", "words"),
    [
        ("to_netcdf", "Results > Large stores, and other formats", "to_netcdf"),
        ("slider heat maps", "Results > The explorer", "Sliders"),
        ("choosing the cells", "Results > Choosing the cells", "A page shows"),
        ("open_results", "open_results", "Load the results"),
        ("--whole-days", "popdesign design", "--whole-days"),
    ],
)
def test_a_search_from_the_disk_leads_to_the_section(browser, query, title, words):
    [result] = [item for item in search(browser, query)[:3] if title in item.text.splitlines()[0]]
    assert words in result.find_element(By.CSS_SELECTOR, ".context").text
    result.find_element(By.TAG_NAME, "a").click()
    browser.find_element(By.CSS_SELECTOR, "article .highlighted")
    anchor = urlsplit(browser.current_url).fragment
    assert title.split(" > ")[-1] in browser.find_element(By.ID, anchor).text.splitlines()[0]
    assert browser.get_log("browser") == []


def test_a_search_may_find_nothing(browser):
    assert search(browser, "<b>aardvark</b> sweep") == []
    assert "No section" in browser.find_element(By.ID, "search-results").text


def test_every_page_stands_alone_and_fits_a_phone(browser, site):
    phone = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    widths = {}
    for page in SITE.rglob("*.html"):
        browser.get(site + page.relative_to(SITE).as_posix())
        widths[page] = browser.execute_script("return document.documentElement.scrollWidth")
    assert [page for page, width in widths.items() if width > phone["width"]] == []
    assert_self_contained(browser, site)


def test_the_references_show_results_and_options(browser, site):
    for page, expected in {
        "designs": ["relative_errors", "replicates_saved", "nothing_seen"],
        "fitting": ["origin", "missed"],
        "commands": ["popdesign cluster-file", "--whole-days", "--take-over"],
    }.items():
        browser.get(f"{site}reference/{page}.html")
        labels = browser.find_elements(By.CSS_SELECTOR, "article :is(h2, dt code, li strong)")
        shown = browser.execute_script("return arguments[0].map(x => x.textContent).join()", labels)
        assert [word for word in expected if word not in shown] == []
