"""How the series of a fit start, against plain calculations."""

import math

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.linalg import expm

from benchmarks.fits.coverage import outcome
from benchmarks.fits.honesty import is_warned
from benchmarks.fits.worlds import World
from popdesign import InputError, Linear, PureDeath, Series, bootstrap, fit, forecast
from popdesign.engine.inference.parameters.diagnostics import diagnose
from popdesign.engine.observation.densities import log_beta_negative_binomial
from tests.support.series import rows

pytestmark = pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
SIZES = np.arange(90)
PRIOR, LOGS = 1 / np.maximum(SIZES, 0.2), np.log(SIZES + 0.2)
LAWS = {
    "binomial": lambda count, p: stats.binom.pmf(count, SIZES, p),
    "poisson": lambda count, p: stats.poisson.pmf(count, p * SIZES),
}


def likelihoods(series, lam, mu, p, law):
    """Of each size at the first count, from all the counts."""
    birth, death = lam * SIZES, mu * SIZES
    generator = np.diag(birth[:-1], 1) + np.diag(death[1:], -1) - np.diag(birth + death)
    later = np.ones(len(SIZES))
    for gap, count in zip(np.diff(series.times)[::-1], series.counts[:0:-1], strict=True):
        later = expm(gap * generator) @ (LAWS[law](count, p) * later)
    first = series.counts[0]
    return later * (first == SIZES if series.first_exact else LAWS[law](first, p))


def log_moments(weights):
    shares = weights / weights.sum(axis=1, keepdims=True)
    return shares @ LOGS, shares @ LOGS**2 - (shares @ LOGS) ** 2


def log_normal(table, first):
    """Each row becomes a normal curve, and their product is integrated over a mean and a spread."""
    means, variances = log_moments(first * PRIOR)
    centre, scatter, noise = means.mean(), means.var(), variances.mean()
    width = (scatter**2 + noise**2) / (scatter + noise) + 9 * math.exp(-2 * centre)
    tilted = table * PRIOR * stats.norm.pdf(LOGS, centre, width**0.5)
    means, variances = log_moments(tilted)
    own = 1 / (1 / variances - 1 / width)
    peaks = own * (means / variances - centre / width)
    heights = tilted.sum(axis=1) / stats.norm.pdf(peaks, centre, (own + width) ** 0.5)

    rounding = tilted @ PRIOR**2 / 12 / tilted.sum(axis=1)

    def density(root):
        centres = np.linspace(-150, 150, 3001)[:, None]
        each = heights * stats.norm.pdf(peaks, centres, np.sqrt(own + rounding + root**4))
        return root * each.prod(axis=1).sum() / (1 + root**4)

    return math.log(integrate.fixed_quad(np.vectorize(density), 0, 20**0.5, n=40)[0])


@pytest.mark.parametrize(
    ("data", "options", "is_exact"),
    [
        (rows([9, 7, 8]), {}, True),
        (rows([9, 7, 8]), {"p": 0.8}, False),
        (rows([9, 7, 8]), {"known": {"p": 0.8}}, False),
        (rows([9, 7, 8]), {"p": 0.8, "known": {"x0": 9}}, True),
        (rows([9, 7, 8], first_exact=True), {"observation": "poisson"}, True),
        (rows([9, 7, 8], first_exact=True), {"p": 0.8, "first_exact": False}, False),
        (rows([9, 7, 8], [9, 8, 5]), {"p": 0.8}, False),
        (rows([9, 7, 8], [9, 8, 5], [9, 6, 7]), {"p": 0.8}, True),
        (rows([9, 7, 8], [9, 8, 5], [8, 6, 7]), {"p": 0.8}, False),
        (rows([0, 1, 1], [0, 0, 0], [0, 0, 2]), {"p": 0.5}, False),
    ],
)
def test_when_a_first_count_is_the_true_size(data, options, is_exact):
    assert fit(Linear, data, **options).first_exact == is_exact


def test_two_imperfect_counts_that_agree_are_no_known_start():
    data = [Series([0], [20]), Series([0], [20]), Series([1], [9], start=0)]
    with pytest.raises(InputError, match="--known x0"):
        fit(PureDeath, data, p=0.8)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("series", [3, 12])
def test_the_likelihood_of_known_and_unknown_starts_against_dense_matrices(law, series):
    """The weights of twelve small series are found by plain EM, and three are integrated over."""
    counts = World(law, series, 3, "uneven", "stable", 4).counts(np.random.default_rng(3))
    seen = [Series([0, 0.5, 0.5, 2], row) for row in counts.clip(0, 12)]
    known = Series([0, 1, 2], [6, 4, 5], first_exact=True)
    likelihood = fit(Linear, [known, *seen], observation=law, estimate_p=True).internals.likelihood
    assert likelihood.is_nonparametric == (series == 12)

    def mixed(table, first):
        if not likelihood.is_nonparametric:
            return log_normal(table, first)
        weights = prior = 0.05 * PRIOR
        for _ in range(4000):
            weights = prior + weights * (1 / (table @ weights) @ table)
        return np.log(table @ weights).sum() - weights.sum() + prior @ np.log(weights)

    def plain(theta):
        lam, mu, p = np.exp(theta)
        of_all = np.array([likelihoods(one, lam, mu, p, law) for one in seen])
        of_first = np.array([LAWS[law](one.counts[0], p) for one in seen])
        pooled = mixed(of_all, of_first) - mixed(of_first, of_first)
        return pooled + np.log(likelihoods(known, lam, mu, p, law).sum())

    value, gradient = likelihood(theta := np.log([0.3, 0.2, 0.7]))
    assert value == pytest.approx(plain(theta), abs=1e-4)
    slopes = [(plain(theta + h) - plain(theta - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert gradient == pytest.approx(slopes, abs=1e-3)


@pytest.mark.parametrize("law", ["binomial", "poisson"])
@pytest.mark.parametrize("starts", ["equal", "uneven"])
def test_many_small_plots_show_no_false_trend(law, starts):
    counts = World(law, 500, 2, starts, "stable", 4).counts(np.random.default_rng(0))
    options = {"observation": law, "p": 0.5 if law == "binomial" else 1}
    result = fit(Linear, rows(*counts[counts.max(axis=1) < 25]), **options)
    assert abs(result.growth_rate) < 2.5 * result.growth_rate_error < 0.06


@pytest.mark.parametrize(
    "world",
    [
        World("binomial", 45, 10, "alike", "mm-inf", 5),
        World("poisson", 400, 300, "alike", "mm-inf", 5),
        World("binomial", 200, 1000, "alike", "ricker", 4),
        World("erratic", 400, 300, "uneven", "stable", 4),
        World("wild", 300, 300, "alike", "stable", 4),
    ],
    ids=str,
)
def test_neither_alike_starts_nor_skewed_counts_bias_the_growth_rate(world):
    result = fit(data=rows(*world.counts(np.random.default_rng(0))), **world.options)
    assert abs(result.growth_rate - world.growth_rate) < 2.5 * result.growth_rate_error
    assert not is_warned(result)


@pytest.mark.parametrize("law", ["binomial", "poisson", "negative-binomial"])
def test_the_gaussian_filter_pools_the_starts_as_the_exact_one_does(law):
    world = World(law, 5, 100, "alike", "mm-inf", 4)
    data = [*rows(*world.counts(np.random.default_rng(0))), *rows([90, 60], first_exact=True)]
    exact = fit(data=data, **world.options, transition="uniformisation").internals.likelihood
    rough = exact.gaussian
    for values in ([30, 0.3, 0.05], [70, 0.6, 0.03]):
        value, gradient = rough(theta := np.log(values[: len(exact.space.names)]))
        assert value == pytest.approx(exact.value(theta), abs=0.5)
        steps = 1e-5 * np.eye(len(theta))
        slopes = (rough.values(theta + steps) - rough.values(theta - steps)) / 2e-5
        assert gradient == pytest.approx(slopes, rel=1e-4, abs=1e-4)


def test_the_predictive_of_negative_binomial_counts_keeps_its_digits():
    counts = np.array([0.0, 1, 5, 40, 300])
    for shape, a, b in [(3, 2.5, 7), (1, 100, 0.7), (50, 400, 200)]:
        found = log_beta_negative_binomial(counts, shape, a + 0 * counts, b + 0 * counts)
        assert found == pytest.approx(stats.betanbinom.logpmf(counts, shape, b, a), abs=1e-10)
    limit = log_beta_negative_binomial(counts, 1e12, 1e14 + 0 * counts, 1e26 / 30 + 0 * counts)
    assert limit == pytest.approx(stats.poisson.logpmf(counts, 30), abs=1e-6)


def test_a_flat_direction_is_followed_only_within_the_bounds():
    space = fit(Linear, rows([9, 7, 8, 6]), estimate_p=True).internals.likelihood.space

    def flat(theta):
        assert (theta <= space.high + 1e-3).all()
        return 0.0, 0 * theta

    assert diagnose(flat, space, np.log([0.3, 0.2, 0.5])).on_ridge


@pytest.mark.parametrize("series", [2, 9])
def test_empty_sites_are_no_sign_of_growth(series):
    data = rows(*[[0] * 5] * series, [1, 1, 2, 1, 1])
    alone = fit(Linear, data[-1], p=0.5)
    assert fit(Linear, data, p=0.5).growth_rate == pytest.approx(alone.growth_rate, abs=0.15)
    assert fit(Linear, data[:-1], p=0.5, first_exact=False).log_likelihood < 1e-6


@pytest.mark.parametrize(
    ("data", "law"),
    [
        (rows([0, 900, 40, 2500, 300, 0, 1200, 150]), "negative-binomial"),
        (rows([0, 1, 4, 9, 20], [0, 2, 3, 11, 25]), "poisson"),
    ],
)
def test_a_first_count_of_zero_does_not_freeze_the_bootstrap(data, law):
    result = fit(Linear, data, observation=law, known={"mu": 0.1}, noise="none")
    spread = bootstrap(result, 12).standard_errors["lam"]
    assert 0.4 < spread / result.standard_errors["lam"] < 4


def test_a_negative_binomial_without_dispersion_is_poisson():
    data = rows(*World("poisson", 5, 3, "equal", "stable", 6).counts(np.random.default_rng(0)))
    limit = fit(Linear, data, observation="negative-binomial", known={"dispersion": 1e-6})
    plain = fit(Linear, data, observation="poisson")
    assert limit.growth_rate == pytest.approx(plain.growth_rate, abs=1e-5)


@pytest.mark.slow
def test_refits_and_forecasts_use_the_estimated_starts():
    """Every plot holds 3, which one plot's own counts could not tell."""
    world = World("binomial", 60, 3, "equal", "no births", 3)
    result = fit(PureDeath, rows(*world.counts(np.random.default_rng(0)), [0, 0]), p=0.5)
    refits = bootstrap(result, 15).samples
    assert np.median(refits) == pytest.approx(result.model.mu, abs=result.standard_errors["mu"])
    assert forecast(result, [0], series=60).mean > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("world", "number"),
    [
        (World("binomial", 200, 20, "uneven", "growing", 5), 93),
        (World("negative-binomial", 200, 20, "uneven", "no births", 5), 18),
    ],
    ids=str,
)
def test_a_poor_first_guess_does_not_stop_a_fit_of_many_small_counts(world, number):
    found = outcome(world, 2027, number)
    assert abs(found.error) < 0.03
    assert found.low < found.error < found.high
