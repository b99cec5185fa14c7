"""Simulated noise, efforts and releases, against their moments."""

import numpy as np
import pytest

from popdesign import Linear, MMInf, PureDeath, simulate


@pytest.mark.parametrize("times", [[9], [0.5, 1, 4.5, 9]])
def test_the_log_size_is_a_random_walk_with_the_growth_rate_as_its_drift(times):
    noise = {"environment": 0.2, "synchrony": 0, "heterogeneity": 0.05}
    drawn = simulate(
        Linear(0.1, 0.05), times, x0=10**6, paths=20_000, seed=1, method="branching", **noise
    )
    logs, times = np.log(drawn.sizes / 10**6), np.array(times)
    variances = 0.2**2 * (times // 1 + (times % 1) ** 2) + (0.05 * times) ** 2
    np.testing.assert_allclose(logs.var(axis=0), variances, rtol=0.04)
    np.testing.assert_allclose(logs.mean(axis=0), 0.05 * times, atol=0.02)


def test_the_paths_share_that_part_of_the_variance():
    options = {"x0": 10**6, "paths": 2, "environment": 0.1, "synchrony": 0.6, "method": "branching"}
    drawn = simulate(Linear(0.1, 0.1), range(600), seed=2, **options)
    assert np.corrcoef(np.diff(np.log(drawn.sizes)))[0, 1] == pytest.approx(0.6, abs=0.08)


def test_a_population_that_returns_to_its_level_forgets_earlier_periods():
    options = {"environment": 0.05, "synchrony": 0, "method": "tau-leaping", "paths": 2000}
    drawn = simulate(MMInf(1e6, 1), [6], x0=10**6, seed=3, **options)
    variance = (0.05 * np.expm1(-1)) ** 2 / -np.expm1(-2)
    assert np.log(drawn.sizes).var() == pytest.approx(variance, rel=0.12)


@pytest.mark.parametrize("observation", ["binomial", "poisson"])
def test_releases_into_an_empty_site_are_counted_with_each_effort(observation):
    options = {"x0": 0, "p": 0.3, "paths": 20_000, "seed": 4, "observation": observation}
    drawn = simulate(PureDeath(0.5), [2, 0, 1], added=[-5, 40, 0], effort=[3, 1, 2], **options)
    sizes, effort = 40 * np.exp(-0.5 * np.arange(3)) - [0, 0, 5], np.arange(1, 4)
    seen = 1 - 0.7**effort if observation == "binomial" else 0.3 * effort
    np.testing.assert_allclose(drawn.counts.mean(axis=0), sizes * seen, rtol=0.015)


@pytest.mark.parametrize("observation", ["log-normal", "overdispersed-binomial"])
def test_counts_with_an_error_in_proportion(observation):
    options = {"x0": 1000, "p": 0.5, "dispersion": 0.04, "paths": 20_000, "seed": 5}
    counts = simulate(PureDeath(1), [0], observation=observation, **options).counts
    variance = 0.04 * 500**2 + 250 * (observation != "log-normal")
    assert (counts.mean(), counts.var()) == pytest.approx((500, variance), rel=0.03)
