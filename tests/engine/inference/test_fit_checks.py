"""What a fit says of itself, and the comparison of groups and models."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.fits.coverage import outcome
from benchmarks.fits.honesty import is_warned, with_error
from benchmarks.fits.worlds import World
from popdesign import InputError, Linear, MMInf, Poisson, PureDeath, Ricker, Series, fit, simulate
from popdesign.engine.inference.comparisons import fit_groups, fit_models
from popdesign.engine.inference.fitting import fit_for
from popdesign.engine.inference.spec import FitSpec

pytestmark = pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
SATURATING = Series(
    range(0, 121, 12), [700, 1080, 1650, 2450, 3500, 4700, 5900, 6900, 7600, 8100, 8400]
)


def said(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.slow
def test_counting_error_is_usually_found_and_seldom_imagined():
    noisy, clean = (
        [fit(Linear, with_error(seed, e), noise="none") for seed in range(50)] for e in (0.1, 0)
    )
    assert sum(said(one, "--observation negative-binomial") for one in noisy) >= 40
    assert sum(map(is_warned, clean)) <= 5


def test_growth_that_slows_is_told_from_counting_error():
    [note] = fit(Linear, SATURATING).notes
    assert "growth slows" in note
    assert "--model ricker" in note
    assert not is_warned(fit(Ricker, SATURATING))


@pytest.mark.parametrize("size", [200, 3000, 30_000, 1_000_000])
@pytest.mark.parametrize("shift", [0, 0.01, 0.04])
def test_scatter_about_a_level_gives_the_capacity_but_not_the_rates(size, shift):
    """Where on the plateau a search ends depends on rounding, and must not change the verdict."""
    level = size * (1 + shift)
    counts = np.rint(
        level * np.array([0.75, 1.2, 0.9, 0.82, 1.28, 1.15, 0.95, 0.68, 1.3, 1.05, 0.87])
    )
    result = fit(Ricker, Series(range(11), counts), known={"c": 1}, noise="none")
    assert result.capacity == pytest.approx(level, rel=0.05)
    assert said(result, "--observation negative-binomial")
    assert result.converged
    assert result.standard_errors["lam"] is None


def treatments(*rates):
    return [
        Series(range(5), row, f"{name} {i}", labels={"food": name, "jar": str(i)})
        for seed, (name, rate) in enumerate(zip("abc", rates, strict=False))
        for i, row in enumerate(
            simulate(Linear(rate, 0.4), range(5), x0=40, paths=3, seed=seed).counts
        )
    ]


def test_series_that_disagree_name_the_column():
    assert said(fit(Linear, treatments(0.8, 0.2), noise="none"), "--by food")
    unlabelled = [Series(one.times, one.counts) for one in treatments(0.8, 0.2)]
    assert said(fit(Linear, unlabelled, noise="none"), "--by series")
    assert not is_warned(fit(Linear, treatments(0.6, 0.6), noise="none"))
    on_shelves = [
        Series(one.times, one.counts, labels={"food": one.labels["food"], "shelf": shelf})
        for shelf in ("top", "bottom")
        for one in treatments(0.8, 0.2)
    ]
    for shelf in fit_groups(
        FitSpec(model=Linear, noise="none"), on_shelves, ["shelf"]
    ).fits.values():
        assert said(shelf, "--by shelf,food")


def test_recounts_that_disagree():
    series = Series([0, 1, 1, 2, 2], [20, 33, 18, 52, 23])
    assert said(
        fit(Linear, series, p=0.8, known={"mu": 0}, noise="none"),
        "recounts disagree too much for p = 0.8",
    )


def test_residuals_against_closed_forms():
    series = Series([0, 1, 3, 4, 9], [40, 25, 9, 0, 0])
    result = fit(PureDeath, series, noise="none")
    alive, before = np.exp(-result.model.mu * np.diff(series.times)), series.counts[:-1]
    expected = (series.counts[1:4] - (before * alive)[:3]) / np.sqrt(before * alive * (1 - alive))[
        :3
    ]
    np.testing.assert_allclose(result.residuals[0], [np.nan, *expected, np.nan], rtol=1e-9)
    assert result.lifetime == pytest.approx(1 / result.model.mu)
    assert result.growth_rate_error == pytest.approx(result.standard_errors["mu"])
    assert fit(Poisson, Series([0, 1], [0, 5]), noise="none").lifetime is None


def test_the_residuals_of_a_true_model_are_standard():
    counting = {"p": 0.6, "initial": "poisson"}
    rows = simulate(MMInf(3, 0.4), range(6), x0=4, paths=60, seed=1, **counting).counts
    residuals = np.array(fit(MMInf, [Series(range(6), row) for row in rows], **counting).residuals)
    assert (residuals.mean(), residuals.var()) == pytest.approx((0, 1), abs=0.15)


def test_the_growth_rates_error_is_that_of_alpha():
    data = treatments(0.6)
    direct = fit(Linear, data, start={"alpha": 0.2, "rho": 0.5})
    assert fit(Linear, data).growth_rate_error == pytest.approx(
        direct.standard_errors["alpha"], rel=1e-3
    )


def test_groups_against_the_closed_form_of_arrivals():
    data = [
        Series([0, 10], [0, total], labels={"Pond": name})
        for name, total in [("a", 20), ("A", 30), ("b", 45)]
    ]
    groups = fit_groups(FitSpec(model=Poisson), data, ["pond"])
    assert [one.estimates["lam"] for one in groups.fits.values()] == pytest.approx([2.5, 4.5])
    statistic = 2 * (50 * np.log(2.5 / (95 / 30)) + 45 * np.log(4.5 / (95 / 30)))
    assert groups[2:] == pytest.approx((statistic, 1, stats.chi2.sf(statistic, 1)), rel=1e-5)
    with pytest.raises(InputError, match="Choose from Pond, series"):
        fit_groups(FitSpec(model=Poisson), data, ["year"])


@pytest.mark.parametrize("columns", [["dose", "Strain, host"], ["dose,line"]])
def test_groups_by_several_columns(columns):
    cells = [("0", "a", 20), ("0", "A", 30), ("0", "b", 45), ("1, high", "a", 70)]
    data = [
        Series([0, 10], [0, total], labels={"dose": dose, "line": line, "strain, host": line})
        for dose, line, total in cells
    ]
    fits = fit_groups(FitSpec(model=Poisson), data, columns).fits
    found = {name: one.estimates["lam"] for name, one in fits.items()}
    assert found == pytest.approx({"0, a": 2.5, "0, b": 4.5, '"1, high", a': 7})


@pytest.mark.parametrize(
    "world",
    [
        World("binomial", 200, 500, "equal", "stable", 5),
        World("poisson", 25, 500, "equal", "no events", 8),
        World("binomial", 25, 2, "uneven", "stable", 5),
        World("binomial", 25, 20, "equal", "no events", 5),
    ],
    ids=str,
)
def test_first_counts_that_err_pass_for_no_fault(world):
    assert not any(outcome(world, 0, number).is_warned for number in range(3))


def test_crowding_is_found_among_series_that_start_alike():
    drawn = simulate(Ricker(0.8, 0.2, 0.005, 1), range(8), x0=40, p=0.7, paths=8, seed=0)
    assert said(fit(Linear, [Series(range(8), row) for row in drawn.counts], p=0.7), "growth slows")


def test_a_rate_that_is_nearly_0_is_no_ridge():
    result = fit(Linear, Series([0, 1], [10_000, 9_990]), p=0.5, known={"lam": 0})
    assert not said(result, "ridge")
    assert result.growth_rate_error is not None


def test_a_group_or_a_model_that_cannot_be_fitted_leaves_the_others():
    data = [*treatments(0.8, 0.2), Series([0, 1], [0, 3], "c", labels={"food": "c", "jar": "0"})]
    groups = fit_groups(FitSpec(model=Linear), data, ["food"])
    assert "rise from 0" in groups.fits["c"]
    assert (groups.freedom, groups.p_value < 1e-6) == (2, True)
    specs = {name: FitSpec(model=name) for name in ("pure-death", "linear", "ricker")}
    ranked = fit_models(specs, [SATURATING])
    assert list(ranked) == ["ricker", "linear", "pure-death"]
    assert "is a rise" in ranked["pure-death"]


@pytest.mark.parametrize(("size", "mu"), [(100, 10), (300, 3), (1000, 1)])
@pytest.mark.slow
def test_models_are_ranked_by_one_kind_of_likelihood(size, mu):
    world = World("binomial", 8, size, "uneven", "stable", 5)
    data = [Series(range(5), row) for row in world.counts(np.random.default_rng(0))]
    specs = {known: FitSpec(model=Linear, p=0.5, known={"mu": known}) for known in (0.2, mu)}
    apart = [fit_for(spec, data) for spec in specs.values()]
    together = fit_models(specs, data).values()
    limits = [{one.internals.likelihood.exact_below for one in each} for each in (apart, together)]
    assert list(map(len, limits)) == [2, 1]
    assert all(one.converged for one in together)


def test_a_model_keeps_its_exact_likelihood_if_the_ranking_is_the_same():
    data = [Series(range(6), [50_000, 50_900, 52_100, 52_950, 54_100, 55_000])]
    specs = {"linear": FitSpec(model=Linear), "ricker": FitSpec(model=Ricker, known={"c": 1})}
    methods = {name: one.transition for name, one in fit_models(specs, data).items()}
    assert methods == {"linear": "galton-watson", "ricker": "diffusion"}
