"""Poisson starts and noisy counts, against plain calculations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.linalg import expm

from engine import (
    SIS,
    InputError,
    Linear,
    MMInf,
    PureBirth,
    PureDeath,
    Series,
    bootstrap,
    fisher_information,
    fit,
    forecast,
    simulate,
)
from engine.markov.filters.forward import ForwardFilter
from engine.markov.filters.gaussian import gaussian_filter
from engine.observation import Binomial, FirstCount, PoissonSize
from engine.observation.negative_binomial import NegativeBinomial
from engine.observation.poisson import PoissonCount
from engine.observation.series import CountSequence
from engine.simulation.paths import SIMULATORS

POISSON = {"initial": "poisson", "observation": "poisson"}
SIZES = np.arange(45)
SERIES = Series([0, 0, 0.5, 0.5, 2], [3, 5, 0, 4, 2])


def transition_matrix(lam, mu, time):
    """Of MMInf: arrivals at rate lam, and deaths at rate mu each."""
    generator = np.diag(np.full(len(SIZES) - 1, lam), 1) + np.diag(mu * SIZES[1:], -1)
    return expm(time * (generator - np.diag(generator.sum(axis=1))))


def joint_with_last_size(lam, mu, p, initial, series=SERIES):
    joint = initial
    for gap, count in zip(np.diff(series.times), series.counts[1:], strict=True):
        joint = joint @ transition_matrix(lam, mu, gap) * stats.poisson.pmf(count, p * SIZES)
    return joint


def derivatives(function, point):
    steps = 1e-5 * np.eye(len(point))
    return np.array([(function(*point + h) - function(*point - h)) / 2e-5 for h in steps])


def test_the_exact_information_against_a_sum_over_all_counts():
    def joint(lam, mu, p):
        counts = stats.poisson.pmf(SIZES, p * SIZES[:, None])
        first = stats.poisson.pmf(SIZES, 4) @ transition_matrix(lam, mu, 0.5)
        return ((counts.T * first) @ transition_matrix(lam, mu, 1) @ counts).ravel()

    point = np.array([2, 0.7, 0.6])
    scaled = derivatives(joint, point) / np.sqrt(joint(*point))
    found = fisher_information(MMInf(2, 0.7), [0.5, 1.5], x0=4, p=0.6, estimate="p", **POISSON)
    np.testing.assert_allclose(found.matrix, scaled @ scaled.T, rtol=1e-6)


def gaussian_moments(lam, mu, p, times, x0):
    """From a Poisson start the size stays Poisson, and only survivors link two times."""
    mean = lam / mu + (x0 - lam / mu) * np.exp(-mu * times)
    earlier = np.minimum.outer(*[np.arange(len(times))] * 2)
    sizes = mean[earlier] * np.exp(-mu * np.abs(np.subtract.outer(times, times)))
    return p * mean, p**2 * sizes + np.diag(p * mean)


def test_the_diffusion_against_the_information_of_a_normal_distribution():
    point, times = np.array([200, 0.7, 0.6]), np.array([0.5, 1, 2.5])
    inverse = np.linalg.inv(gaussian_moments(*point, times, 400)[1])
    of_mean = derivatives(lambda *at: gaussian_moments(*at, times, 400)[0], point)
    of_covariance = inverse @ derivatives(lambda *at: gaussian_moments(*at, times, 400)[1], point)
    expected = (
        of_mean @ inverse @ of_mean.T + np.einsum("aij,bji", of_covariance, of_covariance) / 2
    )
    found = fisher_information(
        MMInf(200, 0.7), times, x0=400, p=0.6, estimate_p=True, method="diffusion", **POISSON
    )
    np.testing.assert_allclose(found.matrix, expected, rtol=1e-5)


def noisy_pmf(count, p, dispersion, sizes=SIZES):
    return stats.nbinom.pmf(count, 1 / dispersion, 1 / (1 + dispersion * p * sizes))


@pytest.mark.parametrize("has_common_start", [True, False])
@pytest.mark.parametrize("law", ["binomial", "poisson", "negative-binomial"])
def test_the_forward_likelihood_and_its_gradient_against_dense_matrices(law, has_common_start):
    series = Series(SERIES.times, SERIES.counts, start=-0.3)

    def plain(lam, mu, p, x0, dispersion):
        pmf = {
            "binomial": lambda count: stats.binom.pmf(count, SIZES, p),
            "poisson": lambda count: stats.poisson.pmf(count, p * SIZES),
            "negative-binomial": lambda count: noisy_pmf(count, p, dispersion),
        }[law]
        prior = stats.poisson.pmf(SIZES, x0) @ transition_matrix(lam, mu, 0.3)
        if not has_common_start:
            prior = 1 / np.maximum(SIZES, 0.2)
            prior /= prior @ pmf(series.counts[0])
        joint = prior * pmf(series.counts[0])
        for gap, count in zip(np.diff(series.times), series.counts[1:], strict=True):
            joint = joint @ transition_matrix(lam, mu, gap) * pmf(count)
        return np.log(joint.sum())

    point = np.array([2, 0.7, 0.8, 4, 0.05])
    laws = Binomial(0.8), PoissonCount(0.8), NegativeBinomial(0.8, 0.05)
    found = ForwardFilter(CountSequence.of([series], has_common_start), 2).run(
        MMInf(2, 0.7),
        laws[["binomial", "poisson", "negative-binomial"].index(law)],
        PoissonSize(4) if has_common_start else FirstCount(False),
        ["lam", "mu", "p", "x0", "dispersion"],
    )
    assert found.value == pytest.approx(plain(*point), abs=1e-6)
    np.testing.assert_allclose(found.gradient, derivatives(plain, point), atol=5e-5)


def test_the_gaussian_filter_against_a_normal_density():
    series = Series([0.5, 1, 2.5], [20_900, 19_600, 17_800], start=0)
    sequence, counts = CountSequence.of([series], True), PoissonCount(0.6)
    found = gaussian_filter(MMInf(2e4, 0.7), counts, PoissonSize(3.75e4), sequence)
    moments = found.mean[0, 1:].real, found.variance[0, 1:].real
    value = stats.norm.logpdf(series.counts, moments[0], moments[1] ** 0.5).sum()
    joint = gaussian_moments(2e4, 0.7, 0.6, series.times, 3.75e4)
    assert value == pytest.approx(stats.multivariate_normal.logpdf(series.counts, *joint), abs=2e-3)
    sizes = found.predicted_size[0, 1:].real, found.predicted_variance[0, 1:].real
    assert counts.log_predictive(series.counts, *sizes).sum() == pytest.approx(value, abs=0.03)


@pytest.mark.parametrize(
    ("model", "times", "options", "upper"),
    [
        (
            PureBirth(1),
            [0, 0.5, 1],
            {"x0": 2, "initial": "poisson", "estimate": "x0"},
            [1.4826744, 0.26882923, 0.37418371],
        ),
        (
            Linear(0.8, 0.5),
            [0, 1, 2],
            {"p": 0.6, "x0": 4, "initial": "poisson", "estimate": "x0"},
            [6.1812821, -5.7360992, 0.25791899, 6.2015832, -0.27440022, 0.17460185],
        ),
        (
            SIS(2, 0.6, 20),
            [0.8, 2, 4],
            {"x0": 3, "observation": "poisson"},
            [1.5713244, -3.2709241, 7.5143132],
        ),
        (
            SIS(2, 0.6, 20),
            [0.8, 2, 4],
            {"x0": 3, "observation": "negative-binomial", "dispersion": 0.1},
            [1.2361743, -2.5475501, 5.7991186],
        ),
    ],
)
def test_the_information_against_sums_over_every_sequence(model, times, options, upper):
    matrix = fisher_information(model, times, **{"p": 0.5} | options).matrix
    np.testing.assert_allclose(matrix[np.triu_indices(len(matrix))], upper, rtol=2e-7)


@pytest.mark.parametrize(("x0", "dispersion"), [(2.5, 2.0), (40, 0.3), (400, 0.01), (400, 0.6)])
def test_noisy_counts_of_any_spread_against_a_plain_sum(x0, dispersion):
    """Two counts of survivors, whose number is Poisson. The larger cases are thinned."""
    sizes = np.arange(int(x0 + 9 * x0**0.5 + 15))
    counts = np.arange(int((1 + 25 * dispersion) * 0.3 * x0) + 150)[:, None]

    def joint(mu, mean, spread):
        first = stats.poisson.pmf(sizes, mean * np.exp(-0.2 * mu))
        step = stats.binom.pmf(sizes, sizes[:, None], np.exp(-0.8 * mu))
        emission = noisy_pmf(counts, 0.3, spread, sizes)
        return ((emission * first) @ step @ emission.T).ravel()

    point = np.array([0.5, x0, dispersion])
    steps = 1e-4 * np.diag(point)
    slopes = np.array([(joint(*point + h) - joint(*point - h)) / (2 * h.sum()) for h in steps])
    scaled = slopes / np.sqrt(joint(*point) + 1e-300)
    laws = {"initial": "poisson", "observation": "negative-binomial", "dispersion": dispersion}
    found = fisher_information(
        PureDeath(0.5), [0.2, 1], x0=x0, p=0.3, estimate=["dispersion", "x0"], rtol=1e-4, **laws
    )
    assert (found.parameters, found.method) == (("mu", "x0", "dispersion"), "exact")
    errors = np.diag(np.linalg.inv(found.matrix)) / np.diag(np.linalg.inv(scaled @ scaled.T))
    np.testing.assert_allclose(errors, 1, rtol=3e-4)


@pytest.mark.parametrize("times", [[0], [0, 0], [0, 1], [0.4, 1]])
@pytest.mark.parametrize("x0", [0.3, 7, 900])
def test_perfect_counts_from_a_poisson_start(times, x0):
    """The first count is Poisson, and the second a binomial share of it."""
    first, alive = np.exp(-times[0]), np.exp(times[0] - times[-1])
    gradient = np.array([-times[0] * x0 * first, first])
    expected = np.outer(gradient, gradient) / (x0 * first)
    if alive < 1:
        expected[0, 0] += x0 * first * alive * (times[-1] - times[0]) ** 2 / (1 - alive)
    options = {"x0": x0, "initial": "poisson", "estimate": "x0", "interest": "x0"}
    found = fisher_information(PureDeath(1), times, **options)
    assert np.abs(found.matrix - expected).max() <= found.error < 2e-3 * expected.max()


@given(st.floats(-14, 4), st.floats(-2, 12), st.floats(0, 3))
def test_the_negative_binomial_keeps_its_digits(log_dispersion, log_mean, share):
    """Successive probabilities have a simple ratio, and the first has a closed form."""
    dispersion, mean = np.exp(log_dispersion), np.exp(log_mean)
    counts = np.array([0, int(share * mean), int(share * mean) + 1])
    law, sizes = NegativeBinomial(mean, dispersion), np.ones(3, int)
    none, here, after = law.log_pmf(counts, sizes)
    ratio = mean * (1 + dispersion * counts[1]) / (counts[2] * (1 + dispersion * mean))
    assert none == pytest.approx(-np.log1p(dispersion * mean) / dispersion, rel=1e-12)
    assert after - here == pytest.approx(np.log(ratio), abs=1e-8)
    scores = law.score("dispersion", counts, sizes)
    slope = counts[1] / (1 + dispersion * counts[1]) - mean / (1 + dispersion * mean)
    assert dispersion * (scores[2] - scores[1] - slope) == pytest.approx(0, abs=1e-7)


def test_negative_binomial_counts_have_their_variance():
    options = {"observation": "Negative_Binomial", "dispersion": 0.2, "p": 0.5}
    counts = simulate(PureDeath(1), [0], x0=40, paths=40_000, seed=2, **options).counts
    assert (counts.mean(), counts.var()) == pytest.approx((20, 20 + 0.2 * 400), rel=0.03)


def test_a_poisson_start_keeps_below_the_ceiling():
    start, sizes = PoissonSize(4.0, ceiling=5), np.arange(8)

    def plain(x0):
        return stats.poisson.pmf(sizes, x0) * (sizes <= 5) / stats.poisson.cdf(5, x0)

    expected = [plain(4), *derivatives(plain, np.array([4.0]))]
    np.testing.assert_allclose(start.jet(sizes, ["x0"]), expected, atol=1e-9)
    assert simulate(SIS(1, 1, 5), [0], x0=4, initial="poisson", paths=500, seed=0).sizes.max() == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": 2.5}, "x0 is 2.5, but .* a whole number"),
        ({"x0": 0, "initial": "poisson"}, "mean size at time 0 must be a number above 0"),
        ({"estimate": "x0"}, "--initial poisson"),
        ({"estimate": "dispersion"}, "--observation negative-binomial"),
        ({"estimate": "lam"}, "Choose from p, x0, dispersion"),
        ({"dispersion": 0.1}, "binomial counts have none"),
        ({"observation": "negative-binomial"}, "need a dispersion"),
        ({"initial": "poisson", "interest": "x0"}, "x0, but it is not estimated"),
        ({"observation": "poisson", "method": "recurrence"}, "binomial counts"),
    ],
)
def test_options_that_do_not_go_together(options, message):
    with pytest.raises(InputError, match=message):
        fisher_information(PureBirth(1), [1, 2], **options)


@pytest.mark.parametrize("method", SIMULATORS)
def test_simulated_counts_against_their_distribution(method):
    drawn = simulate(PureDeath(0.5), [1], x0=4, paths=4000, seed=1, method=method, **POISSON)
    sizes = stats.poisson.pmf(SIZES, 4 * np.exp(-0.5))
    expected = sizes @ stats.poisson.pmf(SIZES[:10], SIZES[:, None])
    observed = np.bincount(drawn.counts[:, 0].clip(0, 10))
    assert stats.chisquare(observed, 4000 * np.append(expected, 1 - expected.sum())).pvalue > 1e-3


def test_a_fit_and_what_follows_from_it_do_not_take_p_of_1_for_perfect_counts():
    series = Series([0, 0.5, 1, 1, 2], [12, 14, 5, 9, 6])

    def joint(mu):
        return joint_with_last_size(0, mu, 1, 1.0 * (SIZES == 12), series)

    result = fit(PureDeath, series, observation="poisson", first_exact=True)
    plain = optimize.minimize_scalar(lambda mu: -np.log(joint(mu).sum()), bounds=(0.01, 2))
    assert result.estimates["mu"] == pytest.approx(plain.x, rel=1e-3)
    assert result.log_likelihood == pytest.approx(-plain.fun, abs=1e-7)
    present = joint(plain.x) @ SIZES / joint(plain.x).sum()
    assert forecast(result, [0], paths=200, uncertain=False).mean == pytest.approx(
        present, abs=0.35
    )
    spread = bootstrap(result, 20)
    assert spread.failed == 0
    assert spread.standard_errors == pytest.approx(result.standard_errors, rel=0.5)


def test_only_what_the_counts_cannot_do_is_called_impossible():
    options = {"known": {"lam": 2, "ceiling": 8}, "observation": "poisson"}
    assert fit(SIS, Series([0, 1, 2], [5, 11, 2]), first_exact=True, **options).converged
    with pytest.raises(InputError, match="entry 1: the count 9 is above the ceiling"):
        fit(SIS, Series([0, 1, 2], [9, 3, 2]), first_exact=True, **options)
    with pytest.raises(InputError, match="rise from 0"):
        fit(SIS, Series([0, 1, 2], [0, 3, 2]), first_exact=True, **options)


def test_the_size_given_a_binomial_count_is_negative_binomial():
    np.testing.assert_allclose(
        Binomial(0.4).size_given(3).pmf(SIZES), stats.nbinom.pmf(SIZES - 3, 4, 0.4), rtol=1e-12
    )
