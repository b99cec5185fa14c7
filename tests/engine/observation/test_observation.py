"""The distributions of counts and of starts, against plain calculations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from popdesign import (
    SIS,
    PureDeath,
    simulate,
)
from popdesign.engine.observation import Binomial, PoissonSize
from popdesign.engine.observation.negative_binomial import NegativeBinomial
from popdesign.engine.simulation.paths import SIMULATORS
from tests.plain.arrivals import (
    POISSON,
    SIZES,
    derivatives,
)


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


@pytest.mark.parametrize("method", SIMULATORS)
def test_simulated_counts_against_their_distribution(method):
    drawn = simulate(PureDeath(0.5), [1], x0=4, paths=4000, seed=1, method=method, **POISSON)
    sizes = stats.poisson.pmf(SIZES, 4 * np.exp(-0.5))
    expected = sizes @ stats.poisson.pmf(SIZES[:10], SIZES[:, None])
    observed = np.bincount(drawn.counts[:, 0].clip(0, 10))
    assert stats.chisquare(observed, 4000 * np.append(expected, 1 - expected.sum())).pvalue > 1e-3


def test_the_size_given_a_binomial_count_is_negative_binomial():
    np.testing.assert_allclose(
        Binomial(0.4).size_given(3).pmf(SIZES), stats.nbinom.pmf(SIZES - 3, 4, 0.4), rtol=1e-12
    )
