"""Fits to Poisson counts, which are not perfect even if p is 1."""

import numpy as np
import pytest
from scipy import optimize, stats

from popdesign import (
    SIS,
    InputError,
    PureDeath,
    Series,
    bootstrap,
    fit,
    forecast,
)
from tests.plain.arrivals import (
    SIZES,
    transition_matrix,
)


def joint_with_last_size(lam, mu, p, initial, series):
    joint = initial
    for gap, count in zip(np.diff(series.times), series.counts[1:], strict=True):
        joint = joint @ transition_matrix(lam, mu, gap) * stats.poisson.pmf(count, p * SIZES)
    return joint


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
