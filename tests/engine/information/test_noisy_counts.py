"""The information from Poisson starts and noisy counts, against plain calculations."""

import numpy as np
import pytest
from scipy import stats

from popdesign import (
    SIS,
    InputError,
    Linear,
    MMInf,
    PureBirth,
    PureDeath,
    fisher_information,
)
from tests.plain.arrivals import (
    POISSON,
    SIZES,
    derivatives,
    gaussian_moments,
    noisy_pmf,
    transition_matrix,
)


def test_the_exact_information_against_a_sum_over_all_counts():
    def joint(lam, mu, p):
        counts = stats.poisson.pmf(SIZES, p * SIZES[:, None])
        first = stats.poisson.pmf(SIZES, 4) @ transition_matrix(lam, mu, 0.5)
        return ((counts.T * first) @ transition_matrix(lam, mu, 1) @ counts).ravel()

    point = np.array([2, 0.7, 0.6])
    scaled = derivatives(joint, point) / np.sqrt(joint(*point))
    found = fisher_information(MMInf(2, 0.7), [0.5, 1.5], x0=4, p=0.6, estimate="p", **POISSON)
    np.testing.assert_allclose(found.matrix, scaled @ scaled.T, rtol=1e-6)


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
