"""The information and the designs of populations whose growth rates have noise."""

import numpy as np
import pytest

from popdesign import (
    SIS,
    InputError,
    Linear,
    MMInf,
    fisher_information,
    optimal_design,
)
from popdesign.engine.information.matrices import standard_errors

HUGE, STABLE = 10**7, Linear(0.22, 0.2)


def growth_variance(found):
    return standard_errors(found.matrix, np.array([[1, -1]])).item() ** 2


@pytest.mark.parametrize("populations", [1, 20])
@pytest.mark.parametrize(("synchrony", "heterogeneity"), [(1, 0), (0.3, 0), (0, 0.05), (0.5, 0.05)])
def test_the_drift_of_random_walks(populations, synchrony, heterogeneity):
    noise = {"environment": 0.1, "synchrony": synchrony, "heterogeneity": heterogeneity}
    found = fisher_information(STABLE, [2, 5, 9], x0=HUGE, populations=populations, **noise)
    shared = 0.1**2 / 9 * (synchrony + (1 - synchrony) / populations)
    variance = shared + heterogeneity**2 / populations
    assert growth_variance(found) / populations == pytest.approx(variance, rel=1e-3)
    assert found.method == "mixed"


def test_counts_within_one_period_tell_no_more_than_the_last():
    few, many = (
        1 / growth_variance(fisher_information(STABLE, times, x0=HUGE, environment=0.1))
        for times in ([1, 2], [0.25, 0.5, 1, 1.7, 2])
    )
    assert few == pytest.approx(2 / 0.1**2, rel=1e-3)
    assert many == pytest.approx(few, rel=0.02)


@pytest.mark.parametrize("model", [Linear(0.5, 0.3), SIS(1, 0.3, 10**6), MMInf(4e4, 0.4)], ids=repr)
@pytest.mark.parametrize("options", [{"p": 0.6}, {"p": 0.6, "estimate_p": True}])
def test_without_noise_it_is_the_diffusion_for_large_populations(model, options):
    own, peer = (
        fisher_information(model, [0.5, 2, 3.3, 7], x0=30_000, method=method, **options).matrix
        for method in ("mixed", "diffusion")
    )
    np.testing.assert_allclose(own, peer, rtol=5e-3)
    np.testing.assert_allclose(*(np.linalg.inv(x).diagonal() for x in (own, peer)), rtol=0.02)


def test_common_periods_limit_what_more_populations_can_tell():
    design = optimal_design(Linear(0.25, 0.2), 4, 10, x0=50, p=0.8, environment=0.1, populations=20)
    errors = [design.precision(number).standard_errors["growth_rate"] for number in (1, 20, 10**6)]
    assert design.request.interest == ("growth_rate",)
    assert errors[0] > errors[1] > errors[2] == pytest.approx(0.1 / 10**0.5, rel=0.01)
    assert design.precision(design.fewest_replicates(0.66)).relative_errors["growth_rate"] <= 0.66
    with pytest.raises(InputError, match="periods that they have in common"):
        design.fewest_replicates(0.5)


def test_a_design_without_noise_says_what_some_would_do():
    options = {"x0": 50, "step": 1, "interest": "growth-rate", "method": "diffusion"}
    design = optimal_design(Linear(0.2, 0.2), 2, 9, **options)
    environment, name, factor = design.under_noise(20)
    assert (environment, name) == (0.1, "growth_rate")
    assert factor == pytest.approx((1 + 0.1**2 / (0.4 / 50 / 20)) ** 0.5, rel=0.01)


def test_a_step_in_a_formula_gives_the_matrix_of_a_dense_filter():
    options = {"x0": 5, "p": 0.7, "rtol": 1e-7}
    expected = [18.787258, -25.831752, -4.964379, 43.028694, 8.941517, 2.223690]
    for term, covariates in [("step(1.5)", None), ("frost", {"frost": "0, 1 from 1.5"})]:
        found = fisher_information(
            *(Linear(0.6, 0.3), [1, 2, 3]),
            formula=f"mu ~ {term}",
            coefficients={f"mu:{term}": np.log(2)},
            **{"covariates": covariates} | options,
        )
        np.testing.assert_allclose(found.matrix[np.triu_indices(3)], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"environment": 0.1, "method": "exact"}, "without noise"),
        ({"environment": -1}, "environment is -1"),
        ({"formula": "mu ~ dose"}, "unknown covariate 'dose'"),
        ({"formula": "mu ~ step(1)"}, r"mu:step\(1\) has no value"),
        ({"coefficients": {"mu:dose": 1}}, "no coefficient 'mu:dose'"),
        ({"covariates": {"dose": 1}}, "in no formula"),
        ({"covariates": {"dose": "1 from 2"}}, "values from time 0"),
    ],
)
def test_faulty_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fisher_information(Linear(0.6, 0.3), [1, 2], **options)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (MMInf(40, 0.4), {"x0": 100, "initial": "poisson", "p": 0.9}),
        (SIS(1, 0.3, 300), {"x0": 200, "p": 0.9}),
        (Linear(0.3, 0.2), {"x0": 20, "p": 0.8}),
    ],
    ids=str,
)
def test_near_a_steady_level_the_errors_are_those_of_the_exact_method(model, options):
    own, exact = (
        fisher_information(model, [2, 4, 8], method=method, **options).matrix
        for method in ("mixed", "exact")
    )
    np.testing.assert_allclose(*(np.linalg.inv(x).diagonal() for x in (own, exact)), rtol=0.06)
