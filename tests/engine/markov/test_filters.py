"""The filters on Poisson starts and noisy counts, against plain calculations."""

import numpy as np
import pytest
from scipy import stats

from popdesign import (
    MMInf,
    Series,
)
from popdesign.engine.markov.filters.gaussian import gaussian_filter
from popdesign.engine.markov.filters.observations import Observations
from popdesign.engine.observation import Binomial, FirstCount, PoissonSize
from popdesign.engine.observation.negative_binomial import NegativeBinomial
from popdesign.engine.observation.poisson import PoissonCount
from popdesign.engine.study.parameters import ParameterMap
from tests.plain.arrivals import (
    SIZES,
    derivatives,
    gaussian_moments,
    noisy_pmf,
    transition_matrix,
)
from tests.support.filters import filtered_counts

SERIES = Series([0, 0, 0.5, 0.5, 2], [3, 5, 0, 4, 2])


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
    found = filtered_counts(
        [series],
        MMInf(2, 0.7),
        laws[["binomial", "poisson", "negative-binomial"].index(law)],
        PoissonSize(4) if has_common_start else FirstCount(False),
        ["lam", "mu", "p", "x0", "dispersion"],
        2,
    )
    assert found.value == pytest.approx(plain(*point), abs=3e-12)
    np.testing.assert_allclose(found.gradient, derivatives(plain, point), atol=1e-7)


def test_the_gaussian_filter_against_a_normal_density():
    series = Series([0.5, 1, 2.5], [20_900, 19_600, 17_800], start=0)
    parameters = ParameterMap(MMInf(2e4, 0.7), counts := PoissonCount(0.6), PoissonSize(3.75e4))
    found = gaussian_filter(parameters, Observations(parameters, [series]).sequence, {})
    moments = found.mean[0, 1:].real, found.variance[0, 1:].real
    value = stats.norm.logpdf(series.counts, moments[0], moments[1] ** 0.5).sum()
    joint = gaussian_moments(2e4, 0.7, 0.6, series.times, 3.75e4)
    assert value == pytest.approx(stats.multivariate_normal.logpdf(series.counts, *joint), abs=2e-3)
    sizes = found.predicted_size[0, 1:].real, found.predicted_variance[0, 1:].real
    assert counts.log_predictive(series.counts, *sizes).sum() == pytest.approx(value, abs=0.03)
