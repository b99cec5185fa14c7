"""What the lone page says and holds, and what a report does to the folder that it is saved in."""

import base64
import html
import json
import re
import shutil
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from popdesign import InputError, open_results
from popdesign.engine.cautions import CautionKind
from popdesign.engine.models import MODELS
from popdesign.pipeline.cli import status
from popdesign.pipeline.report.contents import choose_figures
from popdesign.pipeline.report.page import Description, write_report
from popdesign.pipeline.report.sample import Sample
from popdesign.pipeline.store.arrays.reader import Reader
from popdesign.pipeline.store.state import read_state
from popdesign.sweeps.kinds import KINDS
from popdesign.sweeps.kinds.codes import CAUTION_MASKS
from popdesign.sweeps.models import model_from
from popdesign.sweeps.sweep import parse_sweep, sweeps_from
from tests.support.paths import SUPPORT
from tests.support.stores import fill, fill_with_positions, open_store, snapshot

pytestmark = pytest.mark.usefixtures("unsynced")

FISHER = {"kind": "fisher", "grid": {"n": 1, "lam": [1, 2, 3]}}


@pytest.fixture(autouse=True)
def _no_figures(request, monkeypatch):
    """They take most of a report's time."""
    if "figures" not in request.fixturenames:
        monkeypatch.setattr("popdesign.pipeline.report.page.choose_figures", lambda *_: ())


@pytest.fixture
def figures():
    """A test that asks for this has them drawn."""


@pytest.fixture
def make(tmp_path):
    def make(sweep=FISHER, compute=fill_with_positions, name="a"):
        [sweep], path = sweeps_from(sweep, name), tmp_path / f"results/{name}.zarr"
        with open_store(path, sweep) as store:
            compute(store, sweep)
        return path

    return make


def nothing(_store, _sweep):
    pass


def failing(*cells):
    def compute(store, _sweep):
        for cell in cells:
            store.fail(np.array([cell]), f"reason {cell}")

    return compute


def text_of(page):
    """What a reader sees."""
    shown = re.sub(r"(?s)<(script|style).*?</\1>|<wbr>|</?code>", "", page.read_text())
    return " ".join(html.unescape(re.sub(r"<.*?>", " ", shown)).split())


def held_by(page):
    found = re.findall(r'data-file="([^"]*)" data-packed="(.*?)"', page.read_text())
    return {name: zlib.decompress(base64.b64decode(text)) for name, text in found}


@pytest.mark.parametrize("kind", ["design", "fisher", "drops", "simulate", "study"])
def test_the_page_gives_every_setting_and_axis(make, kind):
    store = make({"kind": kind, "grid": {"n": 2, "lam": 1.25}}, nothing)
    text = text_of(write_report(store))
    assert f"Kind of sweep {kind}: " in text
    assert "pure-birth. The Yule process" in text
    for name in KINDS[kind].model_fields:
        assert name.startswith("model") or name == "varied" or f" {name}: " in text
    for name, value in Reader(store).axes.items():
        assert f" {name}: {value.item():g} (" in text


def test_every_model_is_given_with_its_rates(make):
    store = make(compute=nothing)
    sample = Sample(Reader(store), {})
    for name in MODELS:
        sample.reader.attributes["settings"] = json.dumps({"model": name})
        assert re.search(r"(?m)^birth = .*\ndeath = ", Description(sample).rates), name


def test_an_extended_store_is_described_whole(make):
    sweep = {"kind": "fisher", "rtol": 1e-5}
    make(sweep | {"grid": {"schedule": {"late": [0.9, 1]}, "lam": np.arange(1, 41) / 4}}, fill)
    store = make(sweep | {"grid": {"schedule": {"early": [0.1, 1]}, "lam": 0.25}}, nothing)
    text = text_of(write_report(store))
    assert "41 cells, of the 80 combinations" in text
    assert "schedule: early = [0.1, 1], late = [0.9, 1]" in text
    assert "lam: 40 values from 0.25 to 10, in steps of 0.25" in text
    assert "Settings rtol: 1e-05 Default settings" in text
    assert "schedule: none" not in text
    [shown] = re.findall(
        r"(?s)Sweep file</summary><pre>(.*?)</pre>", write_report(store).read_text()
    )
    grid = parse_sweep(html.unescape(shown), Path("a.yaml")).grid
    assert np.count_nonzero(grid.costs(grid.axes)) == 41


def test_results_that_await_their_replacement_are_shown_and_said_to(make):
    store, [sweep] = make(), sweeps_from(FISHER, "a")
    with open_store(store, sweep, recompute="all"):
        page = write_report(store, None, ["lam=2:"])
    assert "0 of 2 cells done" in text_of(page)
    assert "Earlier results are shown for 2 of the cells that are not done" in text_of(page)
    assert pd.read_csv(page.parent / "a-cells.csv").value.tolist() == [1, 2]


def test_a_model_file_is_shown_and_not_run(make, tmp_path):
    marker = tmp_path / "ran"
    source = f"open({str(marker)!r}, 'w').close()  # <b>\n"
    source += "def birth(z, a):\n    return a * z\ndef death(z):\n    return 0 * z\n"
    (tmp_path / "rates.py").write_text(source)
    sweep = {"kind": "fisher", "model": tmp_path / "rates.py", "grid": {"n": 1, "a": 1}}
    store = make(sweep, nothing)
    marker.unlink()
    model_from.cache_clear()
    page = write_report(store)
    assert "# <b> def birth(z, a): return a * z" in text_of(page)
    assert not marker.exists()


def test_a_page_holds_its_smaller_files_and_names_the_others(make, monkeypatch):
    monkeypatch.setattr("popdesign.pipeline.report.page._MOST_HELD", 1000)
    make(name="small")
    large = make({"kind": "fisher", "grid": {"n": 1, "lam": np.arange(1, 900) / 300}}, name="large")
    page = write_report(large.parent)
    assert held_by(page)["small-cells.csv"] == (page.parent / "small-cells.csv").read_bytes()
    assert "large-cells.csv" not in held_by(page)
    assert "too large for this page. It was saved in the report's folder as large-c" in text_of(
        page
    )
    assert set(re.findall(r'<a href="(.*?)"', page.read_text())) == {"#sweep-1", "#sweep-2"}


def test_large_stores_share_one_page(make, monkeypatch):
    monkeypatch.setattr("popdesign.pipeline.report.sample._MOST_PAGE_NUMBERS", 3000)
    make(name="small")
    for name in ("a", "b"):
        store = make(
            {"kind": "fisher", "grid": {"n": 1, "lam": np.arange(1, 900) / 300}}, name=name
        )
    found = re.findall(r'application/json">(.*?)</script>', write_report(store.parent).read_text())
    sizes = [
        {d: len(x["labels"]) for d, x in json.loads(text)["dimensions"].items()} for text in found
    ]
    numbers = [
        sum(np.prod([size[d] for d in x["dims"]]) for x in json.loads(text)["variables"].values())
        for text, size in zip(found, sizes, strict=True)
    ]
    assert sizes[2]["lam"] == 3
    assert 2900 < sum(numbers) <= 3000


@pytest.mark.parametrize("axis", ["method", "method_asked"])
def test_a_selection_is_all_that_is_counted(make, axis, monkeypatch):
    monkeypatch.setattr("popdesign.pipeline.store.partitions.PARTITION_CELLS", 2)

    def compute(store, sweep):
        failing(0, 3)(store, sweep)
        values = {"method_used": [3.0, 3, 0], "seconds": [100.0, 100, 7], "value": [1.0, 1, 1]}
        store.record(np.array([1, 2, 4]), {name: np.array(x) for name, x in values.items()})

    grid = {"method": ["diffusion", "exact"], "n": 1, "lam": [1, 2, 3]}
    page = write_report(make({"kind": "fisher", "grid": grid}, compute), None, [f"{axis}=exact"])
    text = text_of(page)
    assert "1 of 3 cells done, in 7.0 s of computing. Not finished: 1 pending, 1 failed." in text
    assert "the store has diffusion, exact" in text
    assert "approximation" not in text
    assert "reason 0" not in page.read_text()
    failures = pd.read_csv(page.parent / "a-failures.csv")
    assert failures[["method_asked", "message"]].values.tolist() == [["exact", "reason 3"]]


def test_cautions_are_shown_even_if_every_cell_is_approximate(make):
    first, second, *_ = CautionKind
    flags = [0, CAUTION_MASKS[first], CAUTION_MASKS[first] | CAUTION_MASKS[second]]

    def compute(store, _sweep):
        store.record(np.arange(3), {"method": np.full(3, 3.0), "cautions": np.array(flags, float)})

    page = write_report(make(compute=compute))
    assert "In 3 of 3 cells, the information is an approximation" in text_of(page)
    assert f"In 2 of 3 cells, {first.sentence}" in text_of(page)
    assert f"In 1 of 3 cells, {second.sentence}" in text_of(page)
    words = pd.read_csv(page.parent / "a-cells.csv").cautions.tolist()
    assert words == ["none", first, f"{first} {second}"]


@pytest.mark.parametrize("name", ["a-cells.csv", "a-visit.csv", "a-failures.csv", "report.html"])
@pytest.mark.parametrize("is_edited", [False, True])
def test_a_file_of_the_users_stops_the_report_and_nothing_changes(make, tmp_path, name, is_edited):
    store, out = make(compute=failing(0)), tmp_path / "out"
    write_report(store, out) if is_edited else out.mkdir()
    with (out / name).open("a") as file:
        file.write("mine\n")
    make(compute=failing(1))
    before, entries = snapshot(out), set(out.rglob("*"))
    with pytest.raises(InputError, match=f"{name} .* left alone"):
        write_report(store, out)
    assert (snapshot(out), set(out.rglob("*"))) == (before, entries)


@pytest.mark.slow
def test_only_a_reports_own_stale_files_are_deleted(make, tmp_path):
    folder, out = make(compute=failing(0)).parent, tmp_path / "out"
    write_report(folder, out)
    assert (out / "a-failures.csv").exists()
    (out / "b-failures.csv").write_text("mine")
    make(), make(name="b")
    write_report(folder, out)
    assert not (out / "a-failures.csv").exists()
    write_report(folder / "b.zarr", out)
    assert (out / "b-failures.csv").read_text() == "mine"
    assert (out / "a-cells.csv").exists()


def test_two_stores_never_share_a_file(make):
    study = {"kind": "study", "replicates": 2, "area": False, "grid": {"n": 1, "lam": 1, "x0": 5}}
    make(study, nothing)
    held = held_by(write_report(make(name="a-design").parent))
    headers = {held[name].partition(b"\n")[0] for name in held if name.startswith("a-design-visit")}
    assert sorted(b",design," in header for header in headers) == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("archive", ["format-1-kinds", "format-2", "format-3"])
def test_a_study_of_any_release_leads_with_its_medians(tmp_path, archive, figures):
    shutil.unpack_archive(SUPPORT / f"{archive}.tar.gz", tmp_path, filter="data")
    page = write_report(store := tmp_path / "results/study.zarr")
    text, results = text_of(page), open_results(store)
    assert re.search(r"Table: (\S+)", text)[1] == "medians"
    assert re.search(r'<img alt="(\w+ \w+ \w+)', page.read_text())[1] == "Median absolute error"
    assert "Sweep file of the last run" in text
    misses = abs(results.estimate - results.truth).where(results.outcome <= 1, np.inf)
    expected = misses.where(results.outcome.notnull()).median("replicate").to_series().dropna()
    medians = pd.read_csv(page.parent / "study-medians.csv").median_absolute_error
    np.testing.assert_allclose(medians, expected)


@pytest.mark.slow
def test_a_caption_says_what_share_a_mean_rests_on(make):
    grid = {"n": 1, "lam": [1, 2], "x0": 5}
    results = open_results(
        make({"kind": "study", "replicates": 3, "grid": grid, "area": False}, fill)
    )
    results.rmse_share.loc[{"lam": 1}] = 2 / 3
    captions = {name: caption for name, caption, _ in choose_figures(results, {})}
    assert "rests on 66% to 100% of" in captions["rmse"]
    assert "rests on 100% of" in captions["bias"]
    assert "rests on" not in captions["median-bias"]


@pytest.mark.slow
def test_every_store_of_the_last_release_has_a_report(tmp_path):
    shutil.unpack_archive(SUPPORT / "format-3.tar.gz", tmp_path, filter="data")
    page = write_report(tmp_path / "results")
    assert text_of(page).count("Kind of sweep") == len(list(tmp_path.glob("results/*.zarr")))
    assert held_by(page) == {file.name: file.read_bytes() for file in page.parent.glob("*.csv")}


@pytest.mark.slow
def test_stores_without_the_selected_cells_are_left_out(make, caplog):
    for name in "abcd":
        make(name=f"trial-{name}")
    store = make({"kind": "fisher", "grid": {"n": 1, "lam": 5}}, name="other")
    assert "trial: 4 sweeps" in text_of(write_report(store.parent, selection=["lam=1"]))
    assert re.search(r"other\.zarr: .* This store is left out", caplog.text)


def test_failures_that_are_not_listed_are_counted(make, popdesign, monkeypatch):
    for module in ("store.state", "cli.status"):
        monkeypatch.setattr(f"popdesign.pipeline.{module}.MOST_FAILURES", 2)
    store = make(compute=failing(0, 1, 2))
    assert "reasons are given for 2 of the 3 failures" in text_of(write_report(store))
    assert "failures.log lists all 3" in popdesign(f"status {store}", status=0)[0]


def test_a_runs_summary_says_what_is_saved_lost_and_not_listed(make):
    state = read_state(make(compute=failing(0, 1, 2)))._replace(replicates_saved=7, lost=1)
    assert "7 replicates saved for unfinished cells; 1 cell lost" in status._cells(state)
    assert status._failure_rows(state, most=2)[-1] == ("", "'popdesign status' lists all 3")


@pytest.mark.slow
def test_a_caption_names_the_slice_that_is_shown(make):
    few = [i / 12 for i in range(1, 13)]
    grid = {"n": 1, "lam": few, "x0": [*range(1, 13)], "t_max": few}
    results = open_results(make({"kind": "fisher", "grid": grid | {"p": [0.5, 0.7, 0.9, 1]}}))
    assert "This is the slice " in next(choose_figures(results, {})).caption
