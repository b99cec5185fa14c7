"""The report's explorer, opened as a mailed file would be, and worked by its controls."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("selenium")

from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.ui import Select

from pipeline import open_results
from pipeline.report.page import write_report
from pipeline.store.layout import Status
from pipeline.store.opening import open_store
from sweeps.sweep import sweeps_from
from tests.support.bench import wait_until
from tests.support.stores import fill, fill_with_positions

pytestmark = pytest.mark.filterwarnings("ignore::engine.AccuracyWarning")
AWKWARD = '=<b>$x$</b> <img src=x onerror="alert(1)"></script>%{y}'


class Page:
    def __init__(self, browser, report, folder):
        self.browser, self.folder = browser, folder
        self.url = shutil.copy(report, folder / "mailed.html").as_uri()
        browser.get(self.url)
        self.settled()

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, f".explorer{selector}")

    def settled(self):
        self.find('[aria-busy="false"]')

    def choose(self, **choices):
        for name, value in choices.items():
            control = self.find(f' [name="{name}"]')
            control.click() if value is True else Select(control).select_by_value(value)
            self.settled()

    def slide(self, **positions):
        for name, position in positions.items():
            self.find(f' [name="at-{name}"]').send_keys(Keys.HOME, *[Keys.RIGHT] * position)
            self.settled()

    def script(self, code):
        return self.browser.execute_script(
            f"const plot = arguments[0]; {code}", self.find(" .plot")
        )

    def traces(self, name=None):
        found = self.script("return plot.data")
        return [trace for trace in found if name in (None, trace.get("name"))]

    def hover(self, selector, index):
        point = self.find(" .plot").find_elements(By.CSS_SELECTOR, selector)[index]
        self.browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", point)
        ActionChains(self.browser).move_to_element(point).perform()
        return wait_until(lambda: self.find(" .details").text, 10).splitlines()

    def download(self, suffix):
        self.find(f' [name="{suffix}"]').click()
        return wait_until(lambda: next(self.folder.glob(f"*.{suffix}"), None), 30)

    def assert_offline(self):
        events = [json.loads(e["message"])["message"] for e in self.browser.get_log("performance")]
        sent = (e["params"] for e in events if e["method"] == "Network.requestWillBeSent")
        urls = {request["request"]["url"] for request in sent}
        assert {url for url in urls if not url.startswith(("data:", "blob:", "chrome"))} == {
            self.url
        }
        assert self.browser.get_log("browser") == []


@pytest.fixture
def explore(browser, tmp_path):
    def explore(sweep, compute=fill):
        [sweep], path = sweeps_from(sweep, "mine"), tmp_path / "results/mine.zarr"
        with open_store(path, sweep) as store:
            compute(store, sweep)
        return Page(browser, write_report(path), tmp_path), open_results(path).squeeze()

    return explore


def values(trace, key="y"):
    return np.array(trace[key], float)


def test_the_controls_plot_the_stored_values(explore):
    grid = {"n": [2, 3], "lam": [1, 2, 3], "p": np.arange(1, 11) / 10, "t_max": [1, 1.5]}
    page, results = explore({"kind": "design", "grid": grid})
    page.slide(n=0, lam=1, t_max=0)
    [first], [drop] = page.traces("visit = 1"), page.traces("drop")
    times = results.times.sel(n=2, lam=2, t_max=1, visit=1).values
    np.testing.assert_allclose(values(first), np.insert(times, 5, np.nan), rtol=1e-8)
    assert drop["x"] == [0.55, 0.55]

    page.choose(variable="value", x="lam", colour="p", panels="n")
    page.slide(t_max=1)
    for trace, n in zip(page.traces("p = 0.3"), (2, 3), strict=True):
        assert trace["x"] == [1, 2, 3]
        np.testing.assert_allclose(trace["y"], results.value.sel(n=n, p=0.3, t_max=1.5), rtol=1e-8)
    cell = results.sel(n=3, lam=3, p=1, t_max=1.5)
    place, value, *others = page.hover(".x2y2 .trace:last-child .point", -1)
    assert (place, value) == ("n = 3, lam = 3, p = 1, t_max = 1.5", f"value: {cell.value:.8g}")
    assert "method: exact" in others

    table = pd.read_csv(page.download("csv")).set_index(["n", "lam", "p"]).value.to_xarray()
    np.testing.assert_allclose(table, results.value.sel(t_max=1.5), rtol=1e-7)
    assert page.download("png").read_bytes().startswith(b"\x89PNG")

    page.choose(logValue=True)
    assert page.script("return plot.layout.yaxis2.type") == "log"
    page.choose(heatMap=True, variable="standard_error", x="p")
    expected = results.standard_error.sel(n=3, t_max=1.5, parameter="lam")
    np.testing.assert_allclose(10 ** values(page.traces()[1], "z"), expected, rtol=1e-8)
    assert page.hover(".x2y2 .hm image", 0)[0].startswith("n = 3, lam = 2, p = 0.")
    page.assert_offline()


def test_unfinished_and_approximate_cells_are_marked_and_text_stays_text(explore):
    def compute(store, sweep):
        store.mark(np.array([1]), Status.OUTSIDE_GRID)
        store.fail(np.array([2]), AWKWARD)
        fill(store, sweep)
        store.mark(np.array([1]), Status.PENDING)

    grid = {"method": ["exact", "diffusion"], "schedule": {AWKWARD: [0.5, 1], "b": [1]}}
    page, results = explore(
        {"kind": "fisher", "grid": grid | {"lam": range(1, 5), "x0": 9}}, compute
    )
    page.choose(x="lam", colour="schedule", panels="method")
    assert [page.traces(name)[0]["x"] for name in ("pending", "failed")] == [[2], [3]]
    [rings] = page.traces("approximate")
    diffusion = results.value.sel({"method": "diffusion"}).values
    np.testing.assert_allclose(rings["y"], diffusion[np.isfinite(diffusion)], rtol=1e-8)
    assert f"schedule = {AWKWARD}" in page.find(" .legend").get_attribute("textContent")
    assert page.hover(".xy3 .trace:last-child .point", 0)[-1] == f"failed: {AWKWARD}"
    table = pd.read_csv(page.download("csv"))
    assert table.status[:4].tolist() == ["done", "pending", "failed", "done"]
    assert table.schedule[0] == f"'{AWKWARD}"
    page.choose(heatMap=True)
    assert page.traces("failed")[0]["z"][0] == [None, None, 1, None]
    assert AWKWARD in page.find(" .plot").get_attribute("textContent")
    assert page.script("return document.querySelectorAll('b, .explorer img').length") == 0
    page.assert_offline()


def test_every_one_of_200_000_cells_can_be_shown(explore):
    grid = {"n": 1, "lam": np.linspace(1, 2, 500), "x0": range(1, 401)}
    page, results = explore({"kind": "fisher", "grid": grid}, fill_with_positions)
    assert "20 of the 400 values of x0" in page.find(" .left-out").text
    page.choose(heatMap=True)
    np.testing.assert_array_equal(page.traces()[0]["z"], results.value.T)
    assert "too many" not in page.browser.find_element(By.TAG_NAME, "body").text


def test_a_sparse_grid_opens_on_its_curve(explore):
    grid = [
        {"n": 1, "lam": np.arange(1, 61) / 10, "x0": 11},
        {"n": 1, "lam": 1, "x0": range(1, 61)},
    ]
    page, results = explore({"kind": "fisher", "grid": grid})
    np.testing.assert_allclose(page.traces("x0 = 11")[0]["y"], results.value.sel(x0=11), rtol=1e-8)
