"""The growth rate's interval, against plain calculations and by its coverage."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

from benchmarks.fits.coverage import outcome, summary
from benchmarks.fits.worlds import World
from popdesign import InputError, Linear, PureBirth, PureDeath, fit, forecast
from tests.support.series import rows

pytestmark = pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")


def test_the_interval_of_one_unknown_is_that_of_the_likelihood_ratio():
    def excess(mu):
        best, here = (stats.binom.logpmf(21, 40, alive) for alive in (21 / 40, math.exp(-mu)))
        return 2 * (best - here) - stats.chi2.ppf(0.95, 1)

    ends = [-optimize.brentq(excess, 0.644, far) for far in (3, 0.1)]
    assert fit(PureDeath, rows([40, 21])).growth_rate_interval == pytest.approx(ends, rel=5e-3)


@pytest.mark.parametrize("counts", [5, 9, 30])
def test_the_interval_of_a_large_population_is_students(counts):
    steps = np.random.default_rng(counts).normal(0, 1e-3, counts - 1)
    result = fit(Linear, rows(np.rint(1e6 * np.exp(np.cumsum([0, *steps])))))
    expected = stats.t.interval(0.95, counts - 2, steps.mean(), stats.sem(steps))
    assert result.growth_rate_interval == pytest.approx(expected, abs=0.03 * np.ptp(expected))


def test_intervals_on_boundaries_and_without_end():
    low, high = fit(PureBirth, rows([10, 10, 10])).growth_rate_interval
    assert (low, high) == pytest.approx((0, stats.chi2.ppf(0.95, 1) / 2 / 20), abs=2e-3)
    low, high = fit(PureDeath, rows([10, 0])).growth_rate_interval
    assert (low, high) == (-math.inf, pytest.approx(math.log(1 - math.exp(-0.192)), rel=0.02))
    assert fit("poisson", rows([0, 5])).growth_rate_interval is None
    smooth = rows([50, 55, 61, 67, 74])
    free, held = fit(Linear, smooth), fit(Linear, smooth, known={"mu": 0})
    assert free.standard_errors["mu"] is None
    assert free.growth_rate_error > 1.1 * held.growth_rate_error


def test_constraints_and_other_estimators_have_intervals():
    data = rows([30, 41, 37, 52, 66, 61, 80, 93])
    low, high = fit(Linear, data, noise="none").growth_rate_interval
    constrained = fit(
        Linear, data, constraints=["lam >= mu + 0.1"], noise="none"
    ).growth_rate_interval
    assert constrained == pytest.approx((0.1, high), abs=0.01)
    assert fit(Linear, data, estimator="em", noise="none").growth_rate_interval == pytest.approx(
        (low, high), 0.02
    )
    low, high = fit(
        Linear, data, estimator="least-squares", known={"mu": 0.2}, noise="none"
    ).growth_rate_interval
    assert low < 0.15 < high


def test_a_forecast_allows_for_a_rate_on_its_boundary():
    smooth = rows([50, 55, 61, 67, 74])
    free, held = (
        forecast(fit(Linear, smooth, known=known), [5]).quantiles for known in ({}, {"mu": 0})
    )
    assert free[0.975] - free[0.025] > 1.05 * (held[0.975] - held[0.025])
    with pytest.raises(InputError, match="did not converge"):
        forecast(fit("ricker", smooth, estimator="em", max_iterations=1), [5])


@pytest.mark.slow
@pytest.mark.parametrize(
    "world",
    [
        World("perfect", 1, 500, "equal", "stable", 5),
        World("binomial", 6, 40, "equal", "stable", 5),
        World("poisson", 4, 500, "uneven", "no deaths", 8),
    ],
    ids=str,
)
def test_the_interval_covers(world):
    found = summary([outcome(world, 1, number) for number in range(100)])
    assert found["covered"] >= 0.9
    assert abs(found["bias"]) < 0.4
    assert found["width"] < 1.8
    assert found["warned"] <= 0.1
