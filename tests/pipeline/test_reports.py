import json
import re

import numpy as np
import pandas as pd
import pytest

from engine.design.spec import DesignSpec
from engine.options import select
from pipeline import plot_drops, plot_heat_map, plot_information, plot_times, run_sweep
from pipeline.report.contents import _companion, choose_figures
from pipeline.report.tables import as_text
from pipeline.store.opening import open_store
from sweeps.kinds.base import AXIS_OPTIONS
from sweeps.sweep import load_sweeps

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
        [drop], [first] = lines(panel, "drop"), lines(panel, "$t_{1}$")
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
    assert lines(plot_times(curves, drops=study["drops"]).axes[0], "drop")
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


def test_the_page_stands_alone_with_files_beside_it(bench, client, popdesign):
    run_sweep(bench.write("kind: design\ngrid:\n- {n: 2, lam: 2}\n- {n: 3, lam: 1}"), client=client)
    run_sweep(bench.write("kind: drops\ngrid: {n: 2, lam: [2, 0.001]}", "v1.2.yaml"), client=client)
    page = bench.folder / popdesign("report results --json")[0]["report"]
    html = page.read_text()
    assert set(re.findall(r'src="(.{14})', html)) == {"data:image/png"}
    linked = re.findall(r'href="\./(.*?)"', html)
    assert {"sweep-times.png", "sweep-times.pdf", "v1.2-drops.pdf"} <= set(linked)
    assert all((page.parent / name).stat().st_size for name in linked)
    visits = pd.read_csv(page.parent / "sweep-visit.csv")
    assert visits[["n", "visit"]].values.tolist() == [[2, 1], [2, 2], [3, 1], [3, 2], [3, 3]]
    assert visits.times[0] == pytest.approx(0.584112, abs=1e-6)
    assert pd.read_csv(page.parent / "sweep-cells.csv").status.tolist() == ["done", "done"]
    assert pd.read_csv(page.parent / "v1.2-drop.csv").drop_outcome.tolist() == ["none", "found"]


def test_an_unfinished_store_with_awkward_text(bench, popdesign):
    [sweep] = load_sweeps(
        bench.write("# <script>alert(1)</script>\nkind: design\ngrid: {n: 2, lam: [1, 2]}")
    )
    with open_store(bench.folder / "<b>.zarr", sweep) as store:
        store.fail(np.array([0]), "=1+<i>")
    page = bench.folder / popdesign("report <b>.zarr --json")[0]["report"]
    assert "1 pending, 1 failed" in page.read_text()
    assert not re.search("<script|<b>|<i>", page.read_text())
    assert (
        pd.read_csv(page.parent / "<b>-failures.csv").message[0] == as_text("=1+<i>") == "'=1+<i>"
    )
    page.write_text(json.dumps("mine"))
    assert "left alone" in popdesign("report <b>.zarr", status=2)[1]
