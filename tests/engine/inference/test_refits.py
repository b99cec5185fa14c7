import numpy as np
import pytest
from scipy import stats

from popdesign import (
    SIS,
    AccuracyWarning,
    InputError,
    Linear,
    PureBirth,
    PureDeath,
    Ricker,
    Series,
    fisher_information,
    fit,
    likelihood_region,
    profile_intervals,
    simulate,
    transition_probability,
)
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.inference.studies import summaries as monte_carlo
from popdesign.engine.inference.studies.refits import Outcome, Refitter
from popdesign.engine.observation import FixedSize
from popdesign.engine.study.parameters import ParameterMap

pytestmark = pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
UNKNOWN = np.full((2, 2), np.inf)


def refitter(model, x0, times, bounds=None, transition="auto"):
    known = {name: v for name, v in model.values.items() if name not in model.parameters}
    spec = FitSpec(model=type(model), known=known, bounds=bounds, transition=transition)
    return Refitter(spec, ParameterMap(model, spec.counts, FixedSize(x0)), np.array(times), 0.95)


def gaussian_log_likelihood(alpha, turnover, times, counts):
    """The linear model's Gaussian log-likelihood, written out."""
    total = 0
    for start, end, gap in zip(counts, counts[1:], np.diff(times), strict=False):
        growth = np.exp(alpha * gap)
        variance = start * turnover / alpha * growth * (growth - 1)
        total = total + stats.norm.logpdf(end, start * growth, np.sqrt(variance))
    return total


@pytest.mark.parametrize(
    ("model", "transition", "options"),
    [
        (Linear, "galton-watson", {}),
        (SIS, "diffusion", {"known": {"ceiling": 900}}),
        (Linear, "diffusion", {"estimate_p": True}),
        (Ricker, "diffusion", {"known": {"c": 1}}),
    ],
)
def test_gradients_of_the_formulas_against_differences(model, transition, options):
    series = Series([0, 1, 2, 2.5], [50, 140, 290, 420])
    likelihood = fit(model, series, transition=transition, **options).internals.likelihood
    theta = np.log(
        [{"lam": 2, "mu": 1, "p": 0.8, "a": 1e-3}[name] for name in likelihood.space.names]
    )
    steps = 1e-5 * np.eye(len(theta))
    expected = (likelihood.values(theta + steps) - likelihood.values(theta - steps)) / 2e-5
    assert likelihood(theta)[1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("mu", [0.001, 1, 6])
def test_the_thinned_sum_over_lineages_is_a_distribution(mu):
    model, start = Linear(mu + 1, mu), 20_000
    mean, deviation = start * np.e, np.sqrt(start * (2 * mu + 1) * np.e * (np.e - 1))
    ends = np.arange(int(mean - 8 * deviation), mean + 8 * deviation, step := int(deviation / 2))
    probabilities = step * transition_probability(model, start, ends, 1, method="galton-watson")
    assert [probabilities.sum(), probabilities @ ends] == pytest.approx([1, mean], rel=1e-8)


@pytest.mark.parametrize("transition", ["diffusion", "galton-watson"])
def test_fits_of_millions_reach_the_top_of_their_thin_ridge(transition):
    trial = refitter(Linear(2, 1), 100, [8.4, 10], transition=transition)
    paths = simulate(
        trial.parameters.model, trial.times, x0=100, paths=4, seed=1, method="branching"
    )
    alpha, turnover = np.meshgrid(np.linspace(0.99, 1.01, 401), np.geomspace(1, 30, 200))
    outcomes = set()
    for counts in paths.counts:
        result = trial.fit([counts])
        values = gaussian_log_likelihood(
            alpha, np.maximum(turnover, alpha), [0, 8.4, 10], [100, *counts]
        )
        assert result.log_likelihood == pytest.approx(values.max(), abs=0.2)
        outcomes.add(trial.outcome(result))
    assert outcomes == {Outcome.INTERIOR, Outcome.BOUNDARY}


@pytest.mark.parametrize(
    "observed", [(444_700, 2_202_000), (570_000, 2_823_000)], ids=["on the boundary", "inside"]
)
def test_the_area_of_a_thin_region_against_a_grid(observed):
    times, counts, box = [0, 8.4, 10], [100, *observed], dict.fromkeys(["lam", "mu"], (0, 15))
    trial = refitter(Linear(2, 1), 100, times[1:], box, "diffusion")
    result = trial.fit([counts[1:]])
    alpha, mu = np.meshgrid(np.linspace(0.98, 1.02, 800), np.linspace(0, 14, 800))
    values = gaussian_log_likelihood(alpha, alpha + 2 * mu, times, counts)
    area = 0.04 * 14 * np.mean(values > values.max() - stats.chi2.ppf(0.95, 2) / 2)
    information = fisher_information(
        trial.parameters.model, trial.times, x0=100, method="diffusion"
    ).matrix
    for predicted in (np.linalg.inv(information), UNKNOWN):
        sample = trial.region(result, predicted, np.random.default_rng(0))
        assert sample.area == pytest.approx(area, rel=0.15)
    assert likelihood_region(result).area == pytest.approx(area, rel=0.06)


def test_a_profile_follows_a_thin_ridge_to_its_end():
    times, counts = [0, 8.4, 10], [100, 444_700, 2_196_000]
    result = fit(Linear, Series(times, counts), transition="diffusion")
    high = profile_intervals(result)["mu"][1]
    alpha = np.linspace(0.98, 1.02, 4000)
    drop = (
        result.log_likelihood
        - gaussian_log_likelihood(alpha, alpha + 2 * high, times, counts).max()
    )
    assert drop == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=0.01)


def test_coverage_agrees_with_the_ends_of_the_intervals():
    trial, covered = refitter(Linear(2, 1), 200, [0.2, 0.4, 0.6], transition="diffusion"), []
    for counts in ([250, 290, 370], [280, 380, 540], [300, 260, 450], [190, 200, 185]):
        result = trial.fit([counts])
        ends = profile_intervals(result)
        covered.append([ends[name][0] <= v <= ends[name][1] for name, v in trial.truth.items()])
        assert trial.coverage(result)[0] == covered[-1]
    assert np.unique(covered).tolist() == [False, True]


def test_estimates_that_run_off_are_told_from_those_on_a_boundary():
    def outcome(trial, counts):
        return trial.outcome(trial.fit([counts]))

    assert outcome(refitter(PureBirth(1), 3, [1, 2]), [3, 3]) == Outcome.BOUNDARY
    assert outcome(refitter(PureDeath(1), 3, [1, 2]), [0, 0]) == Outcome.FLAT
    assert outcome(refitter(PureDeath(1), 3, [1, 2], {"mu": (0, 4)}), [0, 0]) == Outcome.BOUNDARY
    assert outcome(refitter(PureDeath(1), 3, [1, 2]), [1, 2]) == Outcome.FAILED


def test_a_study_refuses_the_method_for_whole_paths():
    refitter(Linear(2, 1), 5, [1, 2]).check()
    with pytest.raises(InputError, match="needs every birth and death"):
        refitter(Linear(2, 1), 5, [1, 2], transition="Continuous").check()


def test_a_ridge_that_still_rises_gently_ends_at_its_bound():
    trial = refitter(SIS(4, 0.5, 55), 10, [0.86, 3.15, 5], {"lam": (0, 15)}, "diffusion")
    assert trial.fit([[48, 46, 47]]).estimates["lam"] == pytest.approx(15)


def test_counts_that_miss_the_rise_leave_a_region_without_an_end():
    model, random = SIS(alpha=3.5, rho=0.125, ceiling=55), np.random.default_rng(0)
    for first, count, is_finite in ((1, 22, True), (3, 48, False)):
        trial = refitter(model, 2, [first, 4, 5], transition="diffusion")
        area = trial.region(trial.fit([[count, 50, 46]]), UNKNOWN, random).area
        assert np.isfinite(area) == is_finite


def test_a_region_that_is_too_costly_to_follow_says_so():
    result = fit(SIS, Series([0, 3, 4, 5], [2, 18, 16, 19]), known={"ceiling": 20})
    object.__setattr__(result.internals.likelihood, "most_work", 4e4)
    with pytest.warns(AccuracyWarning, match="may be infinite"):
        assert likelihood_region(result).area_error == np.inf


@pytest.mark.parametrize("name", ["mean", "root_mean_square", "share", "median"])
def test_monte_carlo_errors_are_the_spread_over_repeated_studies(name):
    samples = np.random.default_rng(1).gamma(3, size=(400, 1500))
    samples = (samples < 5).astype(float) if name == "share" else samples
    samples[:100] = np.nan
    value, error = getattr(monte_carlo, name)(samples)
    assert error.mean() == pytest.approx(value.std(), rel=0.06)


def test_medians_allow_for_regions_without_an_end():
    areas = np.array([[1, 2], [1, np.inf], [np.inf, np.inf], [3, 4], [np.nan, 1]])
    assert monte_carlo.median(areas).value.tolist() == [2, 4]
    assert monte_carlo.median(monte_carlo.ratios(areas)).value.tolist() == [[1, 0.5], [2, 1]]
    assert np.isnan(monte_carlo.median(np.full((3, 2), np.nan))).all()


def test_what_the_information_predicts():
    assert monte_carlo.ellipse_area(np.diag([4.0, 9]), 0.95) == pytest.approx(6 * np.pi * 5.991465)
    assert monte_carlo.ellipse_area(np.array([[4.0]]), 0.95) == pytest.approx(4 * 1.959964)
    assert np.isinf(monte_carlo.predicted_covariance(np.ones((2, 2)))).all()


@pytest.mark.parametrize("seed", range(12))
def test_no_end_is_too_costly_for_the_gaussian_likelihood(seed):
    times = [0.2, 0.4, 0.6]
    [counts] = simulate(Linear(2, 1), times, x0=200, seed=seed).counts
    result = refitter(Linear(2, 1), 200, times, transition="diffusion").fit([counts])
    ends = profile_intervals(result)
    # Both upper ends lie on one ridge, where the rates differ by the growth rate.
    assert ends["lam"][1] - ends["mu"][1] == pytest.approx(result.growth_rate, abs=1.5)


def test_counts_that_cost_too_much_fail_the_study_and_not_the_one_fit():
    with pytest.raises(InputError, match="Use a shorter study"):
        refitter(PureBirth(1), 1, [1]).fit([[1e18]])
    with pytest.raises(InputError, match="too large for uniformisation"):
        refitter(Linear(1, 0.5), 10**7, [1], transition="uniformisation").fit([[2 * 10**7]])


def test_a_failed_fit_has_no_growth_rate():
    rates = monte_carlo.growth_estimates(Linear(1, 1), ["lam"], np.array([[3], [np.nan]]))
    np.testing.assert_array_equal(rates, [2, np.nan])
