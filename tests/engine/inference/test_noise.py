"""The likelihood with noise in the growth rate, the choice of that noise, and its forecasts."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.stats import multivariate_normal

import popdesign
from benchmarks.fits.noisy_worlds import NoisyWorld
from popdesign import SIS, InputError, Linear, MMInf, Series, fit, forecast
from popdesign.engine.inference.likelihoods.forward import ForwardLikelihood
from popdesign.engine.inference.likelihoods.mixed import MixedLikelihood
from popdesign.engine.inference.reading import read
from popdesign.engine.inference.spec import FitSpec

# So small a p leaves births and deaths no part in the scatter.
INDEX = {"observation": "log-normal", "p": 1e-9}


def counts_of(world, seed=0):
    return [Series(range(world.years), row) for row in world.counts(np.random.default_rng(seed))]


def test_one_series_of_estimates_against_a_drifting_level_in_statsmodels():
    random = np.random.default_rng(3)
    logs = 5 + random.normal(0.03, 0.15, 40).cumsum() + random.normal(0, 0.15, 40)
    peer = sm.tsa.UnobservedComponents(
        logs, "local level", exog=np.arange(40.0), use_exact_diffuse=True
    )
    error, walk, drift = peer.fit(disp=False, start_params=[0.02, 0.02, 0.03]).params
    series = Series(range(40), np.exp(logs), fractional=True)
    own = fit("pure-birth", series, noise="environment", **INDEX).estimates
    assert own["lam"] == pytest.approx(drift, rel=1e-3)
    assert own["environment"] ** 2 == pytest.approx(walk, rel=2e-3)
    assert np.log1p(own["dispersion"]) == pytest.approx(error, rel=2e-3)


@pytest.mark.parametrize("synchrony", [0, 0.6, 1])
def test_several_series_at_odd_times_against_one_normal_distribution(synchrony):
    random, noise = np.random.default_rng(1), {"environment": 0.2, "heterogeneity": 0.07}
    times = [np.sort(random.choice(np.arange(1, 40) / 4, 6)) for _ in range(4)]
    logs = [random.normal(0.05 * t, 0.3) for t in times]
    data = [
        Series([0, *t], [50, *50 * np.exp(x)], fractional=True)
        for t, x in zip(times, logs, strict=True)
    ]
    known = {"synchrony": synchrony, "dispersion": 0.01, **noise}
    result = fit("pure-birth", data, known=known, first_exact=False, **INDEX)
    every, site = np.concatenate(times), np.arange(4).repeat(6)
    spent, is_own = (every[:, None] - np.arange(10)).clip(0, 1), site[:, None] == site
    covariance = 0.2**2 * spent @ spent.T * (synchrony + (1 - synchrony) * is_own)
    covariance += 0.07**2 * np.outer(every, every) * is_own + np.log1p(0.01) * (np.eye(24) + is_own)
    normal = multivariate_normal(result.estimates["lam"] * every, covariance)
    expected = normal.logpdf(np.concatenate(logs)) - (np.concatenate(logs) + np.log(50)).sum()
    assert result.log_likelihood == pytest.approx(expected, abs=1e-4)
    precision = every @ np.linalg.solve(covariance, every)
    assert result.standard_errors["lam"] == pytest.approx(precision**-0.5, rel=1e-3)


@pytest.mark.parametrize("counting", ["perfect", "half", "poisson", "negative-binomial"])
@pytest.mark.parametrize("model", ["linear", "mm-inf"])
def test_without_noise_small_counts_have_nearly_the_exact_likelihood(model, counting):
    world = NoisyWorld(150, 6, 4, counting=counting, error=0.3, is_told=counting != "perfect")
    spec = FitSpec(**world.options | {"model": model}, initial="poisson")
    space, data = read(spec, counts_of(world))
    rates = {"lam": 0.15, "mu": 0.15} if model == "linear" else {"lam": 0.6, "mu": 0.15}
    theta = space.theta_at(rates | {"x0": 4, "dispersion": 0.09})
    own = MixedLikelihood(space, data)
    assert own.value(theta) == pytest.approx(ForwardLikelihood(space, data).value(theta), rel=0.03)
    steps = 1e-6 * np.eye(len(theta))
    slopes = (own.values(theta + steps) - own.values(theta - steps)) / 2e-6
    np.testing.assert_allclose(own(theta)[1], slopes, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("world", "found"),
    [
        (NoisyWorld(20, 10, 50), set()),
        (NoisyWorld(20, 10, 50, 0.1, 1), {"environment", "synchrony"}),
        (NoisyWorld(20, 10, 200, heterogeneity=0.05), {"heterogeneity"}),
        (NoisyWorld(20, 10, 200, counting="error", error=0.1), {"dispersion"}),
    ],
)
def test_a_fit_finds_the_noise_that_is_there_whatever_the_order_of_the_series(world, found):
    result, reverse = (fit(Linear, counts_of(world, 1)[::order]) for order in (1, -1))
    assert set(result.estimates) - {"lam", "mu"} == found
    assert reverse.growth_rate == pytest.approx(result.growth_rate, abs=1e-5)
    low, high = result.growth_rate_interval
    assert low < 0 < high
    if not found:
        assert result.estimates == fit(Linear, counts_of(world, 1), noise="none").estimates
        assert "no further noise" in result.noise


@pytest.mark.parametrize(
    ("model", "known"), [(MMInf(1, 0.5), {}), (SIS(2.2, 0.4, 12), {"ceiling": 12})], ids=str
)
def test_the_error_of_the_filter_is_not_taken_for_noise(model, known):
    drawn = popdesign.simulate(model, range(6), x0=2, initial="poisson", paths=200, seed=1).counts
    data = [Series(range(6), row) for row in drawn]
    found, stated = (fit(type(model), data, known=known, noise=x) for x in ("auto", "none"))
    assert found.estimates == stated.estimates
    assert found.growth_rate_interval == stated.growth_rate_interval


@pytest.mark.parametrize("seed", range(4))
def test_nor_is_it_for_small_perfect_counts_of_independent_individuals(seed):
    options = {"initial": "poisson", "paths": 150, "seed": seed}
    drawn = popdesign.simulate(popdesign.PureDeath(0.4), [1.2, 3], x0=7.5, **options).counts
    data = [Series([1.2, 3], row, start=0) for row in drawn]
    assert list(fit("pure-death", data, initial="poisson", known={"x0": 7.5}).estimates) == ["mu"]


def test_the_lifetime_is_given_only_if_the_counts_tell_turnover_from_other_noise():
    alike, uneven = (fit(Linear, counts_of(NoisyWorld(40, 8, 200, spread=x))) for x in (0, 2))
    assert (alike.lifetime, alike.undetermined) == (None, ("lam", "mu"))
    assert (uneven.lifetime, uneven.undetermined) == (pytest.approx(1 / 0.15, rel=0.25), ())
    assert fit(Linear, alike.data, known={"mu": 0.15}).lifetime == pytest.approx(1 / 0.15)
    assert fit(Linear, alike.data, noise="none").lifetime == pytest.approx(1 / 0.15, rel=0.25)


def test_a_count_above_0_after_one_of_0_is_counting_error_unless_noise_is_ruled_out():
    data = counts_of(NoisyWorld(30, 8, 3, counting="poisson"))
    assert fit(Linear, data).internals.spec.observation == "negative-binomial"
    with pytest.raises(InputError, match="is a rise from 0"):
        fit(Linear, data, noise="none")


def test_an_index_gives_the_same_growth_on_any_scale():
    index = np.exp(np.random.default_rng(0).normal(-0.04, 0.1, 20).cumsum())
    small, large = (
        fit(Linear, Series(range(20), scale * index, fractional=True), observation="log-normal")
        for scale in (1, 1e6)
    )
    assert small.growth_rate_interval == pytest.approx(large.growth_rate_interval, abs=0.003)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": ["none", "environment"]}, "Give none alone"),
        ({"noise": "weather"}, "unknown kind of noise"),
        ({"noise": "heterogeneity"}, "there is one"),
        ({"noise": "environment", "estimator": "em"}, "needs the default estimator"),
        ({"noise": "none", "known": {"environment": 0.1}}, "Leave out one"),
        ({"known": {"synchrony": 2}}, "synchrony is 2"),
        ({"observation": "log-normal"}, "entry 4: the count 0 cannot be log-normal"),
    ],
)
def test_faulty_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit(Linear, Series(range(4), [5, 7, 2, 0]), **options)


def test_a_forecast_against_the_random_walk():
    series = Series(range(5), [900, 1100, 950, 1200, 1000], fractional=True)
    known = {"environment": 0.2, "dispersion": 0.01}
    result = fit("pure-birth", series, known=known, observation="log-normal", p=1e-3)
    future = forecast(result, [0, 9], uncertain=False, paths=40_000, below=7e5)
    now, later = (
        np.log(future.quantiles[0.9][i] / future.quantiles[0.1][i]) / 2.563 for i in (0, 1)
    )
    assert later**2 - now**2 == pytest.approx(9 * 0.2**2, rel=0.04)
    counted = np.log(future.count_quantiles[0.9][0] / future.count_quantiles[0.1][0]) / 2.563
    assert counted**2 - now**2 == pytest.approx(0.01, rel=0.08)
    # By the reflection principle, about twice as many fall below a size as end below it.
    ending = popdesign.forecast(result, [9], uncertain=False, paths=40_000).quantiles
    assert ending[0.1] < 7e5 < ending[0.25]
    assert future.risk[0] < 1e-3 < 0.2 < future.risk[1] < 0.45


@pytest.mark.slow
@pytest.mark.parametrize(
    "world",
    [NoisyWorld(1, 10, 300, 0.1, counting="error", error=0.1), NoisyWorld(10, 8, 50, 0.1, 1)],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
def test_the_growth_rate_is_covered(world):
    ends = [fit(Linear, counts_of(world, seed)).growth_rate_interval for seed in range(50)]
    assert sum(low < 0 < high for low, high in ends) >= 44


@pytest.mark.parametrize("scale", [0.01, 1])
def test_an_index_is_forecast_in_its_own_unit(scale):
    index = scale * np.exp(np.random.default_rng(0).normal(0, 0.1, 20).cumsum())
    result = fit(Linear, Series(range(20), index, fractional=True), observation="log-normal")
    future = forecast(result, [0, 5], below=0.95 * index[-1])
    assert future.mean[0] == pytest.approx(index[-1], rel=0.1)
    assert 0.3 < future.risk[1] < 0.95


def test_the_shape_of_a_curve_does_not_choose_between_undetermined_rates():
    data = [
        Series(
            range(5),
            np.rint(300 * np.exp(-0.02 * dose * np.arange(5) + noise)),
            covariates={"dose": dose},
        )
        for dose, noise in zip(
            [0, 1, 4, 8] * 2, np.random.default_rng(0).normal(0, 0.05, (8, 5)), strict=True
        )
    ]
    result = fit(Linear, data, formula=["lam ~ dose", "mu ~ dose"])
    assert {"lam:dose", "mu:dose"} <= set(result.undetermined)
    assert [(test.parameter, test.p_value < 0.01) for test in result.tests] == [("growth", True)]


@pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
@pytest.mark.parametrize("noise", ["dispersion", "environment", "heterogeneity"])
def test_further_visits_can_follow_each_kind_of_noise(noise):
    world = NoisyWorld(4, 8, 200, counting="error", **{noise.replace("dispersion", "error"): 0.1})
    result = fit(Linear, counts_of(world), known={"mu": 0.15}, noise=noise)
    design = popdesign.next_design(result, 2, 3, step=1)
    assert 0.5 < design.precision().standard_errors["lam"] / result.standard_errors["lam"] < 1.05
