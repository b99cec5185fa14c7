"""The report's explorer, opened as a mailed file would be, and worked by its controls."""

import json
import re
import shutil
import time

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("selenium")

from PIL import Image, ImageColor
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.ui import Select

from popdesign import open_results
from popdesign.pipeline.report.figures.style import COLOURS
from popdesign.pipeline.report.page import write_report
from popdesign.pipeline.store.layout import Status
from popdesign.sweeps.sweep import sweeps_from
from tests.support.bench import wait_until
from tests.support.stores import fill, fill_with_positions, open_store

pytestmark = pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
AWKWARD = '=<b>$x$</b> <img src=x onerror="alert(1)"></script>%{y}'
STRIP = ".xy13"  # under the first panel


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
        drawn = (trace for trace in found if trace["x"] != [None])  # and not only in the legend
        return [trace for trace in drawn if name in (None, trace.get("name"))]

    def hover(self, selector, index):
        point = self.find(" .plot").find_elements(By.CSS_SELECTOR, selector)[index]
        self.browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", point)
        ActionChains(self.browser).move_to_element(point).perform()
        return wait_until(lambda: self.find(" .details").text, 10).splitlines()

    def tap(self, selector, index):
        point = self.find(" .plot").find_elements(By.CSS_SELECTOR, selector)[index]
        code = (
            "arguments[0].scrollIntoView({block: 'center'});"
            "const box = arguments[0].getBoundingClientRect();"
            "return {x: box.x + box.width / 2, y: box.y + box.height / 2}"
        )
        place = self.browser.execute_script(code, point)
        for step, points in (("touchStart", [place]), ("touchEnd", [])):
            event = {"type": step, "touchPoints": points}
            self.browser.execute_cdp_cmd("Input.dispatchTouchEvent", event)

    def download(self, suffix):
        before = set(self.folder.iterdir())
        self.find(f' [name="{suffix}"]').click()
        return wait_until(
            lambda: min({*self.folder.glob(f"*.{suffix}")} - before, default=None), 30
        )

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
    [first], [drop] = page.traces("visit = 1"), page.traces("jump")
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
    page.choose(x="lam", colour="schedule", panels="method_asked")
    assert [page.traces(name)[0]["x"] for name in ("pending", "failed")] == [[2], [3]]
    [rings] = page.traces("approximate")
    diffusion = results.value.sel(method_asked="diffusion").values
    np.testing.assert_allclose(rings["y"], diffusion[np.isfinite(diffusion)], rtol=1e-8)
    assert f"schedule = {AWKWARD}" in page.find(" .legend").get_attribute("textContent")
    assert page.hover(f"{STRIP} .point", 0)[-1] == f"failed: {AWKWARD}"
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


def test_the_lone_page_holds_every_file_that_it_offers(explore, tmp_path):
    page, _ = explore({"kind": "design", "grid": {"n": 2, "lam": 2, "p": [0.5, 1]}})
    written = {file.name: file.read_bytes() for file in tmp_path.glob("results/*-report/mine-*")}
    assert {name[-3:] for name in written} == {"png", "pdf", "csv"}
    for button in page.browser.find_elements(By.CSS_SELECTOR, "button[data-file]"):
        time.sleep(0.2)  # Chromium drops the eleventh download of a burst
        button.click()
        saved = tmp_path / button.get_attribute("data-file")
        expected = written.pop(saved.name)
        wait_until(lambda s=saved, e=expected: s.exists() and s.read_bytes() == e, 30)
    assert not written
    assert page.script("return document.querySelectorAll('a[href]').length") == 0
    page.assert_offline()


def test_equal_lines_all_show(explore):
    grid = {"method": ["exact", "recurrence", "diffusion"], "n": [2, 3], "lam": [1, 2, 3], "x0": 1}
    page, results = explore({"kind": "fisher", "grid": grid})
    page.choose(x="lam", colour="method_asked")
    assert "method_asked = exact, recurrence." in page.find(" .left-out").text
    # The picture itself must hold a fair amount of each line's colour.
    page.script("return Plotly.relayout(plot, {showlegend: false})")
    pixels = np.asarray(Image.open(page.download("png")).convert("RGB"))
    amounts = [(pixels == ImageColor.getrgb(colour)).all(axis=2).sum() for colour in COLOURS[:3]]
    assert min(amounts) > max(amounts) / 3 > 1000

    page.choose(x="n", colour="lam")
    assert page.find(" .left-out").text == ""
    assert {trace["line"]["width"] for trace in page.traces() if "line" in trace} == {2}
    page.choose(x="method_asked", variable="times")
    page.choose(colour="lam")
    places = [x for lam in results.lam.values for x in page.traces(f"lam = {lam:g}")[0]["x"]]
    assert len(set(places)) == 9


def test_each_unfinished_cell_has_a_mark_of_its_own(explore):
    def compute(store, _sweep):
        for cell in (0, 1, 4):
            store.fail(np.array([cell]), f"reason {cell}")

    page, _ = explore({"kind": "fisher", "grid": {"n": 2, "lam": [1, 2], "x0": [1, 2, 3]}}, compute)
    page.choose(x="lam", colour="x0")
    found = {tuple(page.hover(f"{STRIP} .point", i)) for i in range(6)}
    states = [
        "failed: reason 0",
        "failed: reason 1",
        *["pending"] * 2,
        "failed: reason 4",
        "pending",
    ]
    places = [f"lam = {lam}, x0 = {x0}" for lam in (1, 2) for x0 in (1, 2, 3)]
    assert found == set(zip(places, states, strict=True))
    page.choose(variable="times")
    table = pd.read_csv(page.download("csv"))
    assert table.lam.tolist() == [1, 2]
    assert table.visit.isna().all()


def test_scales_are_shared_or_say_so_and_are_labelled_in_values(explore):
    grid = {"n": 2, "lam": [1, 2, 3], "t_max": [1, 2], "x0": [1, 1000]}
    page, results = explore({"kind": "fisher", "grid": grid})
    page.choose(x="lam", colour="t_max", panels="x0")
    ranges = "return [plot.layout.yaxis.range, plot.layout.yaxis2.range]"
    first, second = page.script(ranges)
    assert first == second
    assert "own scale" not in page.find(" .plot").text
    page.choose(sameScale=True)
    first, second = page.script(ranges)
    assert second[1] == pytest.approx(1000 * first[1])
    assert "own scale" in page.find(" .plot").text

    page.choose(heatMap=True, logValue=True)
    assert "log" not in page.find(" .colorbar").text
    for panels, shown in (("x0", results.value), ("", results.value.sel(x0=1))):
        page.choose(panels=panels)
        bar = page.script("return plot.layout.coloraxis.colorbar")
        labels = np.array(bar["ticktext"], float)
        np.testing.assert_allclose(10 ** np.array(bar["tickvals"]), labels)
        assert shown.min() <= labels[0] < labels[2] <= labels[-1] <= shown.max()
        assert set(bar["ticktext"]) <= set(page.find(" .colorbar").text.split())


def test_the_table_has_what_is_drawn_and_the_tooltip_every_time(explore):
    grid = {"n": [2, 9], "lam": [1, 2], "x0": 50}
    page, results = explore({"kind": "fisher", "method": "diffusion", "grid": grid})
    page.choose(variable="times", x="lam", colour="visit", panels="n")
    [listed] = [x for x in page.hover(".x2y2 .point", 0) if x.startswith("all times: ")]
    times = np.array(listed.removeprefix("all times: ").split(","), float)
    np.testing.assert_allclose(times, np.arange(1, 10) / 9, rtol=1e-7)

    page.find(" .legend").find_elements(By.CSS_SELECTOR, ".legendtoggle")[1].click()
    wait_until(lambda: page.traces("visit = 2")[1]["visible"] == "legendonly", 10)
    page.settled()
    page.choose(logValue=True)
    table = pd.read_csv(page.download("csv"))
    expected = results.times.drop_sel(visit=2).to_series().dropna()
    found = table.set_index(["n", "lam", "visit"]).times.sort_index()
    assert found.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    assert table.approximate.all()


def test_a_jump_along_any_axis_breaks_the_curve(explore):
    grid = {"n": 2, "lam": np.arange(10, 31) / 10, "p": 0.57}
    page, results = explore({"kind": "design", "grid": grid})
    [first], [last], [jump] = map(page.traces, ("visit = 1", "visit = 2", "jump"))
    # At lam = 2 the first time leaves the end at p = 0.571, and at higher rates earlier.
    assert jump["x"] == pytest.approx([2.05, 2.05])
    expected = np.insert(results.times.sel(visit=1).values, 11, np.nan)
    np.testing.assert_allclose(values(first), expected, rtol=1e-8)
    assert last["y"] == [1] * 21


def test_a_tap_on_a_phone_shows_the_values(explore, browser):
    phone = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": True})
    page, results = explore({"kind": "fisher", "grid": {"n": [2, 3], "lam": [1, 2, 3]}})
    page.choose(x="lam", colour="n")
    details = page.find(" .details")
    for heat_map, selector, index, n, lam in [
        ({}, ".xy .point", 0, 2, 1),
        ({}, ".xy .point", -1, 3, 3),
        ({"heatMap": True}, ".xy .hm image", 0, None, 2),
    ]:
        page.choose(**heat_map)
        page.tap(selector, index)
        wait_until(lambda lam=lam: f"lam = {lam}" in details.text, 10)
        cell = results.sel(lam=lam, n=n or int(details.text.split(",")[0][-1]))
        assert f"value: {cell.value:.8g}" in details.text
        assert 0 <= details.rect["x"] <= phone["width"] - details.rect["width"]
        page.tap(".gtitle", 0)
        wait_until(lambda: not details.is_displayed(), 10)
    assert page.script("return document.documentElement.scrollWidth") == phone["width"]
    page.assert_offline()


def test_a_study_opens_on_its_median_and_says_what_a_mean_rests_on(explore):
    grid = {"n": 2, "lam": 0.5, "mu": 1, "x0": [2, 3]}
    sweep = {"kind": "study", "model": "linear", "replicates": 10, "area": False, "grid": grid}
    page, results = explore(sweep | {"designs": ["equal"]})
    assert page.find(' [name="variable"]').get_attribute("value") == "median_absolute_error"
    page.choose(variable="wald_coverage")
    share = float(results.wald_coverage_share.min())
    assert f"as few as {share:.0%} of" in page.find(" .left-out").text
    page.choose(variable="coverage")
    line = page.hover(".xy .point", 0)[1]
    assert re.fullmatch(r"coverage: [\d.]+ \(error [\d.]+, predicted 0.95, share [\d.]+\)", line)
