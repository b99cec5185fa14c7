import numpy as np
import pytest
from scipy import optimize, stats

from popdesign import (
    AccuracyWarning,
    InputError,
    Linear,
    MMInf,
    Poisson,
    Prior,
    PureBirth,
    PureDeath,
    Series,
    bootstrap,
    fit,
    forecast,
    likelihood_region,
    profile_intervals,
    sample_posterior,
    simulate_events,
)
from tests.support.robins import ROBINS

ARRIVALS = Series([0, 2, 5, 10], [0, 7, 12, 30])


def test_profile_interval_of_a_poisson_rate():
    def excess(lam):
        return 30 * np.log(lam / 3) - 10 * (lam - 3) + stats.chi2.ppf(0.9, 1) / 2

    expected = optimize.brentq(excess, 1, 3), optimize.brentq(excess, 3, 9)
    assert profile_intervals(fit(Poisson, ARRIVALS), 0.9)["lam"] == pytest.approx(
        expected, rel=1e-3
    )


def test_a_profile_interval_refits_the_others_and_reaches_a_boundary():
    series = Series(range(6), [5, 6, 8, 10, 13, 16])
    with pytest.warns(AccuracyWarning):
        result = fit(Linear, series, noise="none")
    low, high = profile_intervals(result)["mu"]
    assert low == 0
    assert result.log_likelihood - fit(
        Linear, series, known={"mu": high}, noise="none"
    ).log_likelihood == pytest.approx(1.9207, abs=0.01)


def test_the_area_of_a_region_against_a_grid():
    times, sizes = simulate_events(Linear(1, 0.8), 2, x0=8, seed=1)
    exposure, changes = sizes[:-1] @ np.diff(times), np.diff(sizes)
    rates = np.linspace(0.002, 4, 2000)
    births, deaths = (
        (changes == sign).sum() * np.log(rates) - rates * exposure for sign in (1, -1)
    )
    inside = births[:, None] + deaths > births.max() + deaths.max() - stats.chi2.ppf(0.95, 2) / 2
    region = likelihood_region(fit(Linear, Series(times, sizes), transition="continuous"))
    assert abs(region.area - inside.sum() * 0.002**2) < 3 * region.area_error < 0.06 * region.area


def test_bootstrap_of_a_poisson_rate_whoever_runs_it():
    result = fit(Poisson, ARRIVALS)
    forward = bootstrap(result, 150, seed=1)
    assert forward.standard_errors["lam"] == pytest.approx(np.sqrt(30) / 10, rel=0.2)
    backward = bootstrap(
        result, 5, seed=1, parallel=lambda f, items: [f(x) for x in items[::-1]][::-1]
    )
    np.testing.assert_array_equal(backward.samples, forward.samples[:5])


def test_bootstrap_with_missed_individuals():
    result = fit(PureDeath, Series(range(6), [200, 100, 66, 37, 30, 14]), p=0.8)
    assert bootstrap(result, 60).standard_errors == pytest.approx(result.standard_errors, rel=0.3)


def test_a_conjugate_posterior():
    posterior = sample_posterior(fit(Poisson, ARRIVALS), {"lam": Prior.gamma(9, 0.5)}, steps=700)
    truth = stats.gamma(39, scale=1 / 12)
    assert posterior.converged
    assert posterior.mode["lam"] == pytest.approx(38 / 12, rel=1e-4)
    assert posterior.mean["lam"] == pytest.approx(truth.mean(), rel=0.02)
    assert posterior.intervals["lam"] == pytest.approx(truth.interval(0.95), rel=0.04)
    assert np.ptp(truth.cdf(posterior.samples[posterior.in_region])) == pytest.approx(
        0.95, abs=0.02
    )


def test_a_short_chain_says_so_and_a_missing_prior_is_refused():
    result = fit(Linear, ROBINS)
    with pytest.warns(AccuracyWarning, match="has not converged"):
        sample_posterior(result, dict.fromkeys(["lam", "mu"], Prior.gamma(2, 1)), steps=20)
    with pytest.raises(InputError, match="each of lam, mu"):
        sample_posterior(result, {"lam": Prior.gamma(2, 1)})


def test_a_forecast_draws_no_rates_that_the_counts_rule_out():
    result = fit(Linear, Series(range(7), [12, 9, 7, 3, 1, 0, 0]), p=0.5, first_exact=False)
    assert forecast(result, [2]).extinct > 0.7


def test_forecasts_carry_the_uncertainty_about_rates_and_the_last_size():
    result = fit(Poisson, ARRIVALS)
    plain, full = forecast(result, [10], uncertain=False), forecast(result, [10])
    assert plain.times == [20]
    assert [plain.quantiles[q][0] for q in (0.1, 0.9)] == pytest.approx(
        30 + stats.poisson.ppf([0.1, 0.9], 30), abs=1
    )
    widths = [f.quantiles[0.9] - f.quantiles[0.1] for f in (plain, full)]
    assert widths[1] / widths[0] == pytest.approx(np.sqrt(2), rel=0.15)
    assert forecast(fit(Poisson, ARRIVALS, p=0.5), [0]).mean == pytest.approx(60, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "counts",
    [
        [5, 4, 5, 6, 8, 6, 4, 5, 7, 4, 3, 4],
        [5, 5, 3, 3, 4, 0, 3, 7, 6, 5, 2, 4],
        [5, 5, 4, 4, 2, 2, 7, 7, 3, 5, 3, 2],
        [5, 8, 10, 12, 6, 7, 6, 4, 5, 5, 4, 5],
        [5, 7, 3, 2, 2, 3, 2, 1, 2, 3, 4, 5],
        [5, 6, 8, 9, 9, 10, 9, 7, 4, 3, 2, 2],
    ],
)
def test_the_limit_on_cost_does_not_end_an_interval(counts):
    """With ever faster arrivals and departures, the counts become independent and Poisson."""
    result = fit(MMInf, Series(range(12), counts))
    limit = stats.poisson.logpmf(counts[1:], np.mean(counts[1:])).sum()
    is_endless = 2 * (result.log_likelihood - limit) < stats.chi2.ppf(0.95, 1)
    assert [high == np.inf for _, high in profile_intervals(result).values()] == [is_endless] * 2


@pytest.mark.slow
@pytest.mark.parametrize("bound", [150, 200, 250, 1000])
def test_an_interval_ends_at_its_bound_even_past_the_limit_on_cost(bound):
    data = Series(range(12), [5, 4, 5, 6, 8, 6, 4, 5, 7, 4, 3, 4])
    result = fit(MMInf, data, bounds={"lam": (0.01, bound)})
    assert profile_intervals(result)["lam"][1] == pytest.approx(bound)


@pytest.mark.parametrize("side", [0, 1])
def test_an_interval_that_reaches_a_bound_ends_there_however_its_steps_round(side):
    data = Series([0, 0.25, 0.5, 0.75], [2, 2, 3, 3])
    for bound in np.arange(*[(5, 50), (80, 160)][side]) / 100:
        result = fit(PureBirth, data, bounds={"lam": (0, bound) if side else (bound, 50)})
        assert profile_intervals(result)["lam"][side] == pytest.approx(bound)
