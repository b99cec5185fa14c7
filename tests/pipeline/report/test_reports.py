import itertools
import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from popdesign import (
    open_results,
    plot_drops,
    plot_heat_map,
    plot_information,
    plot_times,
    run_sweep,
)
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.options import select
from popdesign.pipeline.report.contents import _companion, _kind, choose_figures
from popdesign.pipeline.report.figures.sweep.information import compare_with_optimum
from popdesign.pipeline.report.page import write_report
from popdesign.pipeline.report.sample import Sample
from popdesign.pipeline.store.arrays.reader import Reader
from popdesign.pipeline.wording import as_text
from popdesign.sweeps.kinds.base import AXIS_OPTIONS
from popdesign.sweeps.sweep import load_sweeps, sweeps_from
from tests.support.stores import fill, fill_with_positions, open_store

pytestmark = pytest.mark.usefixtures("unsynced")

GRID = "n: 2, lam: [2, 3]"
P = "p: {start: 0.1, stop: 1, step: 0.1}"
SWEEPS = {
    "curves": f"kind: design\ngrid: {{{GRID}, {P}}}",
    "drops": f"kind: drops\ngrid: {{{GRID}}}",
    "rough": f"kind: design\nmethod: approximation\ngrid: {{{GRID}, {P}}}",
    "equal": f"kind: fisher\nschedule: equal\ngrid: {{{GRID}, {P}}}",
    "surface": f"kind: fisher\ngrid: {{{GRID}, {P}, t1: [0.2, 0.5, 0.8]}}",
}


@pytest.fixture(scope="module")
def study(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("study")
    for name, text in SWEEPS.items():
        (folder / f"{name}.yaml").write_text(text)
    return run_sweep(folder, folder, client=client)


def lines(axes, label):
    return [line for line in axes.lines if line.get_label() == label]


def test_curves_break_at_a_dotted_line(study):
    for drops, expected in ((None, 0.55), (study["drops"], 0.571158)):
        panel = plot_times(study["curves"], drops=drops).axes[0]
        [drop], [first] = lines(panel, "jump"), lines(panel, "$t_{1}$")
        assert drop.get_linestyle() == ":"
        assert drop.get_xdata()[0] == pytest.approx(expected, abs=1e-6)
        assert len(panel.patches) == (drops is None)
        p, times = first.get_data()
        assert (times[p < drop.get_xdata()[0]] == 1).all()
        assert p[np.isnan(times)].tolist() == [drop.get_xdata()[0]]


def test_plots_draw_the_numbers_of_a_selection(study):
    curves = study["curves"].sel(lam=3, n=2)
    figure = plot_information(curves)
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), curves.value.squeeze())
    assert "detection probability" in figure.axes[0].get_xlabel()
    assert lines(plot_times(curves, drops=study["drops"]).axes[0], "jump")
    np.testing.assert_allclose(
        plot_drops(study["drops"]).axes[0].lines[0].get_ydata(), [0.57116, 0.26959], atol=1e-5
    )
    panel = plot_heat_map(study["surface"], designs=study["curves"]).axes[1]
    np.testing.assert_array_equal(
        panel.collections[0].get_array(), study["surface"].value.sel(lam=3).squeeze().T
    )
    np.testing.assert_array_equal(panel.lines[0].get_ydata(), curves.times.sel(visit=1).squeeze())


def test_stores_of_a_folder_are_set_beside_each_other(study):
    figures = {
        (name, e.name): e.figure
        for name in ("rough", "equal")
        for e in choose_figures(study[name], study)
    }
    assert lines(figures["rough", "times"].axes[0], "exact")
    loss = figures["equal", "loss"].axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(
        1 - loss / 100, study["curves"].efficiency_equal.sel(lam=2).squeeze()
    )


# For each option of a design, a value other than its default.
OTHER_VALUES = {
    "known": ["mu"],
    "estimate_p": True,
    "estimate": ["p"],
    "initial": "poisson",
    "observation": "poisson",
    "interest": ["growth-rate"],
    "criterion": "A",
    "priors": {"lam": "uniform(1,2)"},
    "min_gap": 0.1,
    "step": 0.5,
    "allowed": [0.5, 1],
    "fixed": [0.5],
    "repeats": False,
    "compare": "equal",
    "seed": 1,
    "rtol": 1e-5,
    "method": "exact",
    "optimizer": "cross-entropy",
    "formula": ["lam ~ dose"],
    "coefficients": {"lam:dose": 0.1},
    "covariates": {"dose": 1},
    "environment": 0.1,
    "synchrony": 0.5,
    "heterogeneity": 0.1,
    "populations": 3,
}


@pytest.mark.parametrize("option", select(DesignSpec, without=AXIS_OPTIONS), ids=lambda o: o.name)
def test_stores_are_paired_only_if_they_pose_the_same_problem(study, option):
    settings = json.loads(study["curves"].attrs["settings"]) | {
        option.name: OTHER_VALUES[option.name]
    }
    changed = study["curves"].assign_attrs(settings=json.dumps(settings))
    is_same = option.name in ("compare", "seed", "rtol", "method", "optimizer")
    assert (_companion(changed, study, "drops") is not None) == is_same
    assert (_companion(study["equal"], {"curves": changed}, "design") is not None) == is_same


def test_stores_of_other_parameters_are_not_paired(study):
    other = (
        study["curves"].rename(lam="alpha").assign_attrs(axes=["n", "alpha", "p", "t_max", "x0"])
    )
    assert _companion(study["equal"], {"other": other}, "design") is None


def test_a_constrained_design_is_not_drawn_with_unconstrained_drops(study, bench, client):
    text = f"kind: design\nallowed: [0.25, 1]\ngrid: {{n: 2, lam: 2, {P}}}"
    constrained = run_sweep(bench.write(text), client=client)
    [figure] = [f.figure for f in choose_figures(constrained, study) if f.name == "times"]
    [first] = lines(figure.axes[0], "$t_{1}$")
    assert set(first.get_ydata()[~np.isnan(first.get_ydata())]) == {0.25, 1}


@pytest.mark.slow
def test_the_page_stands_alone_with_files_beside_it(bench, client, popdesign):
    run_sweep(bench.write("kind: design\ngrid:\n- {n: 2, lam: 2}\n- {n: 3, lam: 1}"), client=client)
    run_sweep(bench.write("kind: drops\ngrid: {n: 2, lam: [2, 0.001]}", "v1.2.yaml"), client=client)
    page = bench.folder / popdesign("report results --json")[0]["report"]
    html = page.read_text()
    assert set(re.findall(r'src="(.{14})', html)) == {"data:image/png"}
    offered = re.findall(r'data-file="(.*?)"', html)
    assert {"sweep-times.png", "sweep-times.pdf", "v1.2-drops.pdf"} <= set(offered)
    assert all((page.parent / name).stat().st_size for name in offered)
    visits = pd.read_csv(page.parent / "sweep-visit.csv")
    assert visits[["n", "visit"]].values.tolist() == [[2, 1], [2, 2], [3, 1], [3, 2], [3, 3]]
    assert visits.times[0] == pytest.approx(0.584112, abs=1e-6)
    assert pd.read_csv(page.parent / "sweep-cells.csv").status.tolist() == ["done", "done"]
    assert pd.read_csv(page.parent / "v1.2-drop_number.csv").drop_outcome.tolist() == [
        "none",
        "found",
    ]


def test_an_unfinished_store_with_awkward_text(bench, popdesign):
    [sweep] = load_sweeps(
        bench.write("# <script>alert(1)</script>\nkind: design\ngrid: {n: 2, lam: [1, 2]}")
    )
    with open_store(bench.folder / "<b>.zarr", sweep) as store:
        store.fail(np.array([0]), "=1+<i>")
    page = bench.folder / popdesign("report <b>.zarr --json")[0]["report"]
    assert "1 pending, 1 failed" in page.read_text()
    assert not re.search("<script>alert|<b>|<i>", page.read_text())
    assert (
        pd.read_csv(page.parent / "<b>-failures.csv").message[0] == as_text("=1+<i>") == "'=1+<i>"
    )
    page.write_text(json.dumps("mine"))
    assert "left alone" in popdesign("report <b>.zarr", status=2)[1]


@pytest.fixture
def wide(bench, monkeypatch):
    """A store of 7,200 cells in many partitions, each with its flat position as its value."""
    monkeypatch.setattr("popdesign.pipeline.store.partitions.PARTITION_CELLS", 1000)
    grid = {"n": [2, 3], "lam": np.arange(1, 13) / 4, "p": np.arange(1, 11) / 10}
    grid |= {"t_max": [0.5, 1, 1.5], "x0": range(1, 11)}
    [sweep] = sweeps_from({"kind": "fisher", "grid": grid}, "sweep")
    with open_store(bench.store, sweep) as store:
        fill_with_positions(store, sweep)
    return open_results(bench.store)


def assert_no_titles_overlap(figure):
    figure.draw_without_rendering()
    titles = [axes.title for axes in figure.axes] + figure.texts
    boxes = [title.get_window_extent() for title in titles if title.get_text()]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(box.x0 >= 0 and box.x1 <= figure.bbox.x1 for box in boxes)


def test_too_many_panels_become_a_stated_slice(wide):
    figure = plot_information(wide, "p", hue="n")
    assert figure.get_label() == "at lam = 1.5, x0 = 5"
    assert [axes.get_title()[-3:] for axes in figure.axes] == ["0.5", "= 1", "1.5"]
    expected = wide.value.sel(n=2, lam=1.5, t_max=1, x0=5)
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), expected)
    long = wide.sel(n=[2], t_max=[1]).stack(cell=["lam", "x0"]).drop_vars(["cell", "lam", "x0"])
    figure = plot_information(long.assign_coords(cell=range(120)), "p")
    assert figure.get_label() == "at 6 of the 120 values of cell"


@pytest.mark.slow
def test_titles_do_not_overlap_however_much_varies(wide):
    corner = wide.isel(lam=[0, 6], t_max=[0, 2], x0=[0, 9]).assign_coords(lam=[1 / 3e5, 2 / 3e5])
    named = corner.rename(n="schedule").assign_coords(schedule=["W" * 60, "$a$ = 1.2.3 " * 5])
    for figure in (plot_times(corner.fillna(1)), plot_times(named.fillna(1)), plot_heat_map(wide)):
        assert_no_titles_overlap(figure)
    for figure in (plot_information(named, "schedule"), plot_heat_map(named, "p", "schedule")):
        assert_no_titles_overlap(figure)


def test_captions_differ_and_the_drop_values_lead(study, tmp_path, client):
    captions = [figure.caption for figure in choose_figures(study["curves"], study)]
    assert len(set(captions)) == len(captions) > 3
    run_sweep({"kind": "drops", "grid": {"n": 2, "lam": [2, 3]}}, tmp_path, name="a", client=client)
    html = write_report(tmp_path).read_text()
    assert "<h1>a</h1>" in html
    headings = re.findall(r"<th>(\w+)</th>", html.replace("<wbr>", ""))
    assert headings[:4] == ["lam", "drop_number", "drop_low", "drop_high"]


@pytest.mark.slow
def test_a_large_store_is_thinned_and_says_how_to_choose(wide, bench, popdesign, monkeypatch):
    monkeypatch.setattr("popdesign.pipeline.report.page.choose_figures", lambda *_: ())
    monkeypatch.setattr("popdesign.pipeline.report.sample.MOST_CELLS", 400)
    sample = Sample(Reader(bench.store), {"x0": "2:9"})
    assert sample.results.lam.values.tolist() == [0.25, 1.25, 2, 3]
    xr.testing.assert_identical(sample.results, wide.isel(sample.shown))

    def report(options=""):
        page = bench.folder / popdesign(f"report results {options} --json")[0]["report"]
        return page.read_text(), pd.read_csv(page.parent / "sweep-cells.csv").value.tolist()

    html, values = report()
    assert values == list(range(7200))
    for words in ("shows 384 of them", "4 of the 12 values of lam", "--select lam=0.25:1"):
        assert words in html
    html, values = report("--select Lambda=0.25:0.5 --select x0=3,10 --select p=0.7:")
    assert (
        values == wide.value.isel(lam=[0, 1], x0=[2, 9], p=slice(6, None)).values.ravel().tolist()
    )
    assert "too many for one page" not in html
    monkeypatch.setattr("popdesign.pipeline.report.sample.MOST_TABLE_CELLS", 1000)
    html, values = report()
    assert (len(values), "hold only those too" in html) == (384, True)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("lam", "Write it like lam=2"),
        ("mu=1", "'mu'"),
        ("lam=0.3", "no cell has lam=0.3. The nearest value is 0.25"),
        ("lam=a", "lam is 'a'"),
        ("n=2 --select N=3", "names n twice"),
    ],
)
def test_a_bad_selection_is_refused(bench, popdesign, option, message):
    with open_store(
        bench.store, load_sweeps(bench.write(SWEEPS["equal"].replace("2, 3", "0.25")))[0]
    ):
        assert message in popdesign(f"report results --select {option}", status=2)[1]
    assert not (bench.store.parent / "report").exists()


@pytest.mark.parametrize("most", [20, 150, 10_000])
def test_thinning_keeps_the_values_that_a_sparse_grid_rests_on(bench, monkeypatch, most):
    monkeypatch.setattr("popdesign.pipeline.report.sample.MOST_CELLS", most)
    grid = [
        {"n": 1, "lam": np.arange(1, 31) / 10, "x0": 7},
        {"n": 1, "lam": 1.3, "x0": range(1, 31)},
    ]
    [sweep] = sweeps_from({"kind": "fisher", "grid": grid}, "sweep")
    with open_store(bench.store, sweep) as store:
        fill(store, sweep)
    sample = Sample(Reader(bench.store), {})
    assert (sample.cells, sample.cells_shown) == (59, 2 * min(int(most**0.5), 30) - 1)
    assert sum(int((piece.status == 1).sum()) for piece in sample.pieces()) == 59


def test_the_loss_is_one_less_the_efficiency_under_every_criterion(tmp_path, client):
    grid = {"criterion": ["A", "D", "E"], "n": 2, "lam": 1, "mu": 0.5, "x0": 3, "p": [0.6, 1]}
    folder = {
        kind: run_sweep(
            {"kind": kind, "model": "linear", "grid": grid}, tmp_path, name=kind, client=client
        )
        for kind in ("fisher", "design")
    }
    lost = compare_with_optimum(*folder.values(), _kind(folder["fisher"]))
    xr.testing.assert_allclose(1 - lost.loss / 100, folder["design"].efficiency_equal, rtol=1e-5)
    figure = plot_information(folder["design"].sel(p=[1]))
    assert [axes.get_title() for axes in figure.axes] == [f"criterion = {name}" for name in "ADE"]
