"""How quickly a report of 200,000 cells opens and responds, in headless Chromium."""

import os
import shutil
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
from selenium import webdriver
from selenium.webdriver.common.by import By

from benchmarks.measuring import show
from popdesign import run_sweep
from popdesign.pipeline.report.page import write_report
from tests.browser.conftest import FLAGS

GRID = {"n": [2, 3], "lam": np.linspace(0.1, 5, 500), "t_max": [1, 2], "x0": range(1, 101)}
# Works a control, and waits until the new drawing has been painted.
_WORK = """
const [name, value, done] = arguments, root = document.querySelector(".explorer");
const control = root.querySelector(`[name="${name}"]`), start = performance.now();
control[typeof value === "boolean" ? "checked" : "value"] = value;
control.dispatchEvent(new Event("change", { bubbles: true }));
const wait = () => requestAnimationFrame(() => root.ariaBusy === "true" ? wait()
  : setTimeout(() => done(performance.now() - start)));
wait();
"""
ACTIONS = {
    "moving a slider, with lines": [("at-t_max", 1), ("at-t_max", 0)],
    "choosing another variable": [("variable", "error"), ("variable", "value")],
    "between lines and a heat map": [("heatMap", True), ("heatMap", False)],
}

if __name__ == "__main__":
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in FLAGS + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with tempfile.TemporaryDirectory() as folder, webdriver.Chrome(options, service) as browser:
        run_sweep({"kind": "fisher", "grid": GRID}, folder, name="large", progress=False)
        start, page = time.perf_counter(), write_report(Path(folder))
        show(
            "writing the page",
            f"{time.perf_counter() - start:.0f} s, {page.stat().st_size / 1e6:.1f} MB",
        )
        browser.implicitly_wait(60)
        start = time.perf_counter()
        browser.get(page.as_uri())
        browser.find_element(By.CSS_SELECTOR, '.explorer[aria-busy="false"]')
        show("opening it", f"{time.perf_counter() - start:.1f} s")

        def median(steps: list[tuple[str, object]]) -> str:
            """The median time of these steps, taken in turn five times."""
            timings = [browser.execute_async_script(_WORK, *step) for step in 5 * steps]
            return f"{statistics.median(timings):.0f} ms"

        browser.execute_async_script(_WORK, "colour", "x0")
        for name, steps in ACTIONS.items():
            show(name, median(steps))
        for step in [("heatMap", True), ("panels", "n")]:
            browser.execute_async_script(_WORK, *step)
        show(
            "moving a slider, with 100,000 cells on view",
            median(ACTIONS["moving a slider, with lines"]),
        )
