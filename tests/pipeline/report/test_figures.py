"""What a static figure must not hide or distort. The results are made up, and so are known."""

import io

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest, norm

import popdesign
from popdesign.engine.inference.studies.refits import Outcome
from popdesign.pipeline.report import contents
from popdesign.pipeline.report.figures.outlines import draw_region
from popdesign.pipeline.report.figures.style import draw_contours, markers, single_panel
from popdesign.pipeline.report.figures.sweep.slices import arrange
from popdesign.pipeline.store.layout import Status


def sweep(values, **axes):
    """Results with these values. NaN is a failed cell."""
    values = xr.DataArray(np.asarray(values, float), axes, tuple(axes))
    status = xr.where(values.isnull(), Status.FAILED, Status.DONE)
    times = xr.concat([0 * values + 0.5, 0 * values + 1], "visit").transpose(..., "visit")
    drop = (0 * values + 0.5).expand_dims(drop_number=[1], axis=-1)
    variables = {"value": values, "status": status, "times": times, "count_mean": times}
    variables |= {"count_sd": times, "drop_low": drop, "drop_high": drop}
    return xr.Dataset(variables, {"t_max": 1.0, "visit": [1, 2]})


def study(estimates, outcome=Outcome.INTERIOR, **summaries):
    """One cell and design, with these estimates of lam and mu."""
    each, count = ("design", "replicate"), len(estimates)
    variables = {
        "estimate": ((*each, "parameter"), [estimates]),
        "outcome": (each, [np.broadcast_to(outcome, count)]),
        "truth": ("parameter", [1.0, 1.0]),
        "replicates": ("design", [count]),
        **{name: ("design", [x], {"long_name": name}) for name, x in summaries.items()},
    }
    results = xr.Dataset(variables, {"design": ["equal"], "parameter": ["lam", "mu"]})
    return results.assign(status=Status.DONE).expand_dims(n=[2])


def key(figure):
    return [text.get_text() for legend in figure.legends for text in legend.texts]


def texts(figure):
    return [text.get_text().strip() for axes in figure.axes for text in axes.texts]


def drawn(axes, label):
    [line] = (line for line in axes.lines if line.get_label() == label)
    return line


@pytest.mark.parametrize("least", [1e-4, 0, -1e-4])
def test_a_heat_map_over_nine_decades_has_a_colour_for_each(least):
    values = np.array([least, *np.logspace(-3, 5, 9)]).reshape(2, 5)
    figure = popdesign.plot_heat_map(sweep(values, x0=[1, 2], lam=np.logspace(-2, 2, 5)))
    mesh = figure.axes[0].collections[0]
    assert np.diff(mesh.norm(values.ravel())).min() > 0.05
    edges = mesh.get_coordinates()[0, :, 0]
    assert np.log10(edges).tolist() == pytest.approx(np.arange(-2.5, 3))


@pytest.mark.parametrize("mu", [[0, 0.01, 0.1, 1, 3], [1, 1.01, 100, 1e4], [0.5, 0.9, 0.99, 1]])
@pytest.mark.parametrize("side", [0, 1])
def test_a_very_uneven_axis_of_a_heat_map_has_equal_cells(mu, side):
    results = sweep(np.ones((2, len(mu))), lam=[1, 2], mu=mu)
    figure = popdesign.plot_heat_map(results, *["mu", "lam"][:: 1 - 2 * side])
    figure.draw_without_rendering()
    axes, count = figure.axes[0], len(mu)
    place = (axes.transData - axes.transAxes).transform
    corners = place(axes.collections[0].get_coordinates().reshape(-1, 2))[:, side]
    assert np.unique(np.array(corners).round(9)) == pytest.approx(np.arange(count + 1) / count)
    ticks = (axes.xaxis, axes.yaxis)[side].get_ticklocs()
    assert ticks.tolist() == mu
    assert place(np.c_[ticks, ticks])[:, side] == pytest.approx((np.arange(count) + 0.5) / count)


def test_one_tiny_value_does_not_make_the_scale_logarithmic():
    results = sweep([1e-15, 1, 2, 3, 4, 5], p=np.arange(1, 7) / 6)
    assert popdesign.plot_information(results).axes[0].get_yscale() == "linear"


@given(st.lists(st.integers(1, 12), min_size=1, max_size=4).filter(lambda s: np.prod(s) <= 24))
def test_one_axis_varies_along_a_row_of_panels(shape):
    panels = [dict(zip("abcd", index, strict=False)) for index in np.ndindex(*shape)]
    places, varied = arrange(panels), set()
    assert len(set(places)) == len(panels)
    for row in {row for row, _ in places}:
        own = [panel for panel, place in zip(panels, places, strict=True) if place[0] == row]
        varied |= {name for name in own[0] if len({panel[name] for panel in own}) > 1}
    assert len(varied) <= 1
    assert (np.max(places, axis=0) < [8, 5]).all()


@pytest.mark.parametrize("name", ["plot_information", "plot_times", "plot_drops"])
def test_curves_break_at_failed_and_pending_cells_and_mark_them(name):
    results = sweep([1, np.nan, 1, np.nan, 1, np.nan, 1], lam=np.arange(1.0, 8))
    results["status"][[3, 5]] = [Status.PENDING, Status.OUTSIDE_GRID]
    [axes] = getattr(popdesign, name)(results).axes
    x, y = axes.lines[0].get_data()
    assert (list(x), list(x[np.isnan(y)])) == ([1, 2, 3, 4, 5, 7], [2, 4])
    assert [list(drawn(axes, label).get_xdata()) for label in ("failed", "pending")] == [[2], [4]]


def test_failures_show_in_heat_maps_and_where_they_fill_a_panel():
    results = sweep([[1, np.inf], [np.nan, np.nan]], lam=[1, 2], p=[0.5, 1])
    figure = popdesign.plot_heat_map(results, "p", "lam")
    assert key(figure) == ["failed", "infinite"]
    assert figure.axes[0].collections[1].get_array().mask.tolist() == [[1, 1], [0, 0]]
    assert texts(popdesign.plot_times(results)) == ["failed"]
    for plot in (popdesign.plot_summaries, popdesign.plot_schedules):
        assert texts(plot(results)) == ["failed"] * 2
    assert "infinite" in key(popdesign.plot_information(results))


def test_a_jump_along_any_axis_breaks_only_the_time_that_jumps():
    results = sweep(np.ones(8), lam=np.arange(1.0, 9))
    results["times"][4:, 0] = 0.2
    figure = popdesign.plot_times(results)
    first, last = (line.get_xydata() for line in figure.axes[0].lines[:2])
    assert (first[np.isnan(first[:, 1]), 0].tolist(), np.isnan(last).any()) == ([4.5], False)
    assert key(figure)[2:] == ["jump", "interval of the jump"]


@pytest.mark.parametrize("covered", [0, 37, 40])
def test_the_bar_of_a_coverage_is_wilsons_interval(covered):
    results = study(np.ones((50, 2)), coverage=covered / 40, coverage_error=0.1, coverage_share=0.8)
    figure = popdesign.plot_study(results, "coverage")
    [bar] = figure.axes[0].containers[0].lines[2][0].get_segments()
    expected = binomtest(covered, 40).proportion_ci(1 - 2 * norm.sf(2), "wilson")
    assert bar[:, 1] == pytest.approx(tuple(expected))
    assert (texts(figure), key(figure)[-1]) == (["80%"], "rests on 80%\nof the replicates")


@pytest.mark.parametrize(
    ("value", "error", "words"),
    [(np.inf, np.nan, "infinite"), (1, np.inf, "error without a bound")],
)
def test_a_study_leads_with_the_median_and_shows_what_is_infinite(value, error, words):
    results = study(np.ones((5, 2)), median_absolute_error=value, median_absolute_error_error=error)
    assert words in key(popdesign.plot_study(results))


def test_a_point_mass_is_a_stem_and_flat_fits_are_left_out():
    estimates = np.random.default_rng(0).normal(1, 0.1, (1000, 2))
    estimates[:300, 1] = np.linspace(1e-10, 1e-9, 300)
    outcome = np.repeat([Outcome.BOUNDARY, Outcome.FLAT, Outcome.INTERIOR], [300, 100, 600])
    figure = popdesign.plot_estimates(study(estimates, outcome))
    _, axes, stems = figure.axes
    x, density = axes.lines[0].get_data()
    assert np.trapezoid(density, x) == pytest.approx(0.6, abs=0.01)
    assert density[x < 0.5].max() < 1e-6
    assert stems.lines[-1].get_xydata().ravel() == pytest.approx([0, 0.3], abs=1e-6)
    assert texts(figure) == ["equal: 10% not shown"] * 2
    joint = popdesign.plot_estimates(study(estimates, outcome), ("lam", "mu"))
    assert joint.axes[0].collections[0].get_paths()[0].vertices[:, 1].min() > 0.5
    assert "30% on a boundary" in texts(joint)[0]


def test_an_outline_follows_a_curved_region():
    x, y = np.random.default_rng(0).random((2, 3000))
    angle, radius = np.pi * x, np.sqrt(0.49 + 0.51 * y)
    _, axes = single_panel("", "")
    draw_region(
        axes, np.column_stack([1e4 * np.cos(angle), np.sin(angle)]) * radius[:, None], "k", ""
    )
    [loop] = axes.patches[0].get_path().to_polygons()
    area = abs(np.trapezoid(loop[:, 0], loop[:, 1]))
    assert area == pytest.approx(1e4 * 0.51 * np.pi / 2, rel=0.05)


def test_contours_have_the_levels_that_their_key_gives():
    grid = np.linspace(-5, 5, 201)
    _, axes = single_panel("", "")
    draw_contours(axes, grid, grid, np.outer(norm.pdf(grid), norm.pdf(grid)), "{}")
    radii = [np.hypot(*lines.get_paths()[0].vertices.T).mean() for lines in axes.collections[1::2]]
    levels = [float(patch.get_label()[:-1]) / 100 for patch in axes.patches]
    assert 1 - np.exp(-np.square(radii) / 2) == pytest.approx(levels, abs=0.005)


def test_the_region_of_one_unknown_is_its_profile_interval():
    result = popdesign.fit(popdesign.PureDeath, popdesign.Series([0, 1, 2], [40, 21, 9]))
    [axes] = popdesign.plot_region(result, popdesign.likelihood_region(result)).axes
    ends = drawn(axes, "95% likelihood ratio").get_xdata()
    assert ends == pytest.approx(popdesign.profile_intervals(result)["mu"], rel=0.01)


def test_a_pdf_that_the_user_saves_has_no_type_3_font():
    popdesign.plot_information(sweep([1, 2], p=[0.5, 1])).savefig(pdf := io.BytesIO(), format="pdf")
    assert (b"/Type3" in pdf.getvalue(), b"/FontFile2" in pdf.getvalue()) == (False, True)


def test_a_heat_map_may_have_one_row():
    figure = popdesign.plot_heat_map(sweep([[1, 2]], x0=[3], lam=[1, 2]), "lam", "x0")
    assert figure.axes[0].collections[0].get_coordinates()[:, 0, 1].tolist() == [2.5, 3.5]


def test_of_many_points_only_those_without_a_neighbour_are_marked():
    values = np.ones(40)
    assert markers(values) == {}
    values[[4, 6]] = np.nan
    assert np.flatnonzero(markers(values)["markevery"]).tolist() == [5]


def test_a_region_without_an_area_is_drawn_as_its_points():
    _, axes = single_panel("lam", "mu")
    draw_region(axes, points := np.outer(range(50), [1.0, 2]), "black", "region")
    np.testing.assert_array_equal(drawn(axes, "region").get_xydata(), points)


def test_too_few_estimates_beside_a_point_mass_are_not_smoothed():
    estimates = [[1.0, 1.0]] * 30 + [[1.1, 1.1], [1.2, 1.2]]
    figure = popdesign.plot_estimates(study(estimates).sel(parameter=["lam"]))
    assert not np.any(drawn(figure.axes[0], "equal").get_ydata())


def test_a_figure_of_no_results_says_so():
    results = sweep(np.ones((2, 2)), n=[1, 2], lam=[1, 2])
    results["status"][:] = Status.PENDING
    assert "nothing computed yet" in texts(popdesign.plot_times(results, "lam"))


def test_a_long_curve_of_times_is_shown_from_just_before_its_jump():
    p = np.linspace(0, 1, 101)
    designs = sweep(np.ones(101), p=p).assign(approximate=("p", p < 0))
    designs["times_compared"] = designs.times / 2
    designs["times"] = designs.times.where(designs.p > 0.805, 1.0)
    axes = popdesign.plot_times(designs).axes[0]
    assert axes.get_xlim()[0] == pytest.approx(0.75)
    compared = [line.get_ydata()[0] for line in axes.lines if line.get_label() == "compared"]
    assert compared == [0.25, 0.5]


def test_designs_at_other_values_are_not_drawn_beside():
    one, other = (sweep([[1, 1]], lam=[lam], p=[0.5, 1]) for lam in (1, 2))
    one["approximate"] = one.value < 0
    assert "beside" not in key(popdesign.plot_times(one, beside=other))


def test_a_figure_says_when_its_paths_cannot_be_simulated(monkeypatch):
    def refuse(*_):
        raise popdesign.InputError("too many events")

    result = popdesign.fit(popdesign.PureDeath, popdesign.Series([0, 1, 2], [40, 21, 9]))
    design = popdesign.optimal_design(popdesign.PureBirth(1), 1)
    for name in ("fits.quick_paths", "design.seeded_paths"):
        monkeypatch.setattr(f"popdesign.pipeline.report.figures.{name}", refuse)
    for figure in (popdesign.plot_fit(result), popdesign.plot_design(design)):
        assert "no band: these paths cannot be simulated" in texts(figure)


def test_drops_of_many_numbers_of_counts_are_also_drawn_against_those():
    drops = sweep(np.ones((3, 2)), n=[2, 3, 4], lam=[1, 2])
    assert [name for name, *_ in contents._drops(drops)] == ["drops", "drops-by-n"]
