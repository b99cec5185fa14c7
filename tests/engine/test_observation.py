"""Distributions that the engine has never seen work everywhere, against plain calculations."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.linalg import expm

from engine import SIS, InputError, MMInf, PureDeath, Series, bootstrap, forecast
from engine.inference.fitting import fit_for
from engine.inference.spec import FitSpec
from engine.information.fisher import information_for
from engine.information.spec import InformationSpec
from engine.markov.forward import ForwardFilter
from engine.markov.gaussian import gaussian_filter
from engine.observation import Binomial, CountDistribution, ObservationModel, SizeDistribution
from engine.simulation.paths import SIMULATORS, draw_paths

SIZES = np.arange(45)
SERIES = Series([0, 0, 0.5, 0.5, 2], [3, 5, 0, 4, 2])


class PoissonCounts(CountDistribution):
    def log_pmf(self, counts, sizes):
        return stats.poisson.logpmf(counts, self.p * sizes)

    def score(self, name, counts, sizes):
        return counts / self.p - sizes

    def variance(self, size):
        return self.p * size

    def sample(self, sizes, random):
        return random.poisson(self.p * sizes)

    def largest_count(self, size):
        return int(stats.poisson.isf(1e-12, self.p * size))


@dataclass(frozen=True)
class PoissonSize(SizeDistribution):
    x0: float

    @property
    def moments(self):
        return self.x0, self.x0

    def log_weight(self, sizes):
        return stats.poisson.logpmf(sizes, self.x0)


class PoissonInformation(InformationSpec):
    @property
    def observation_model(self):
        return ObservationModel(PoissonSize(self.x0), PoissonCounts(self.p))


class PoissonFit(FitSpec):
    @property
    def counts(self):
        return PoissonCounts(self.p)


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
    spec = PoissonInformation(model=MMInf(2, 0.7), x0=4, p=0.6, estimate_p=True, method="exact")
    found = information_for(spec, [0.5, 1.5])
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
    spec = PoissonInformation(
        model=MMInf(200, 0.7), x0=400, p=0.6, estimate_p=True, method="diffusion", rtol=1e-6
    )
    np.testing.assert_allclose(information_for(spec, times).matrix, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("initial", "weights"),
    [
        (lambda counts, first: PoissonSize(4), lambda p: stats.poisson.pmf(SIZES, 4)),
        (PoissonCounts.size_given, lambda p: stats.poisson.pmf(3, p * SIZES)),
    ],
    ids=["Poisson", "flat prior"],
)
def test_the_forward_likelihood_and_its_gradient_against_dense_matrices(initial, weights):
    def plain(lam, mu, p):
        return np.log(joint_with_last_size(lam, mu, p, weights(p) / weights(p).sum()).sum())

    point = np.array([2, 0.7, 0.8])
    found = ForwardFilter([SERIES], initial).run(
        MMInf(2, 0.7), PoissonCounts(0.8), ["lam", "mu", "p"]
    )
    assert found.value == pytest.approx(plain(*point), abs=1e-8)
    np.testing.assert_allclose(found.gradient, derivatives(plain, point), atol=1e-6)


def test_the_gaussian_filter_against_a_normal_density():
    series = Series([0, 0.5, 1, 2.5], [0, 20_900, 19_600, 17_800])
    [value], _, _ = gaussian_filter(
        MMInf(2e4, 0.7), PoissonCounts(0.6), [series], lambda counts, first: PoissonSize(3.75e4)
    )
    moments = gaussian_moments(2e4, 0.7, 0.6, series.times[1:], 3.75e4)
    assert value == pytest.approx(
        stats.multivariate_normal.logpdf(series.counts[1:], *moments), abs=0.02
    )


@pytest.mark.parametrize("method", SIMULATORS)
def test_simulated_counts_against_their_distribution(method):
    observation, random = (
        ObservationModel(PoissonSize(4), PoissonCounts(1.0)),
        np.random.default_rng(1),
    )
    drawn = draw_paths(PureDeath(0.5), observation, np.array([1.0]), 4000, random, method)
    sizes = stats.poisson.pmf(SIZES, 4 * np.exp(-0.5))
    expected = sizes @ stats.poisson.pmf(SIZES[:10], SIZES[:, None])
    observed = np.bincount(drawn.counts[:, 0].clip(0, 10))
    assert stats.chisquare(observed, 4000 * np.append(expected, 1 - expected.sum())).pvalue > 1e-3


def test_a_fit_and_what_follows_from_it_do_not_take_p_of_1_for_perfect_counts():
    series = Series([0, 0.5, 1, 1, 2], [12, 14, 5, 9, 6])

    def joint(mu):
        return joint_with_last_size(0, mu, 1, 1.0 * (SIZES == 12), series)

    result = fit_for(PoissonFit(model=PureDeath), series)
    plain = optimize.minimize_scalar(lambda mu: -np.log(joint(mu).sum()), bounds=(0.01, 2))
    assert result.estimates["mu"] == pytest.approx(plain.x, rel=1e-3)
    assert result.log_likelihood == pytest.approx(-plain.fun, abs=1e-7)
    present = joint(plain.x) @ SIZES / joint(plain.x).sum()
    assert forecast(result, [0], paths=200).mean == pytest.approx(present, abs=0.35)
    spread = bootstrap(result, 20)
    assert spread.failed == 0
    assert spread.standard_errors == pytest.approx(result.standard_errors, rel=0.5)


def test_only_what_the_counts_cannot_do_is_called_impossible():
    spec = PoissonFit(model=SIS, known={"lam": 2, "ceiling": 8})
    assert fit_for(spec, Series([0, 1, 2], [5, 11, 2])).converged
    with pytest.raises(InputError, match="entry 1: the count 9 is above the ceiling"):
        fit_for(spec, Series([0, 1, 2], [9, 3, 2]))
    with pytest.raises(InputError, match="rise from 0"):
        fit_for(spec, Series([0, 1, 2], [0, 3, 2]))


def test_the_size_given_a_binomial_count_is_negative_binomial():
    np.testing.assert_allclose(
        Binomial(0.4).size_given(3).pmf(SIZES), stats.nbinom.pmf(SIZES - 3, 4, 0.4), rtol=1e-12
    )
