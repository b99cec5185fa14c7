"""Designs for models with deaths: local, robust, and by either optimiser."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate

from popdesign import (
    SIS,
    AccuracyWarning,
    InputError,
    Linear,
    Prior,
    PureBirth,
    PureDeath,
    Ricker,
    fisher_information,
    optimal_design,
)
from popdesign.engine.design.criteria import CRITERIA, LOCAL_CRITERIA
from popdesign.engine.priors import parse_prior

pytestmark = pytest.mark.filterwarnings("ignore:(the diffusion|a gap):popdesign.AccuracyWarning")
STARFISH = {
    "model": SIS(alpha=3.5, rho=1 / 8, ceiling=55),
    "n": 3,
    "t_max": 5,
    "x0": 2,
    "min_gap": 2 / 52,
}
GAUSSIAN_STARFISH = STARFISH | {"method": "diffusion"}
BOX = {"alpha": Prior.uniform(2, 5), "rho": Prior.uniform(0.05, 0.4)}


# The expected figures in this file come from plain implementations with several starts.
@pytest.mark.parametrize(
    ("t_max", "times", "efficiency"),
    [
        (2, [1.1560], 0.9972),
        (10, [8.4089], 0.5121),
        (2, [0.4224, 0.8726, 1.2943, 1.6709], 0.9997),
        (10, [6.0665, 7.6414, 8.6518, 9.4020], 0.8830),
    ],
)
def test_linear_designs(t_max, times, efficiency):
    design = optimal_design(Linear(2, 1), len(times) + 1, t_max, x0=100, method="diffusion")
    np.testing.assert_allclose(design.times, [*times, t_max], atol=2e-4)
    assert design.efficiency_equal == pytest.approx(efficiency, abs=1e-4)


@pytest.mark.parametrize(
    ("method", "times"), [("diffusion", [1.506, 3.388, 5]), ("exact", [1.388, 3.407, 5])]
)
def test_logistic_designs(method, times):
    np.testing.assert_allclose(optimal_design(**STARFISH, method=method).times, times, atol=1e-3)


@pytest.mark.parametrize(
    ("criterion", "value"),
    [
        ("D", np.linalg.det),
        ("A", lambda m: np.trace(np.linalg.inv(m))),
        ("E", lambda m: np.linalg.eigvalsh(m)[0]),
        ("T", np.trace),
    ],
)
def test_no_schedule_on_a_grid_does_better(criterion, value):
    model, options = SIS(2, 0.7, 12), {"x0": 2, "p": 0.8}
    design = optimal_design(model, 2, 6, criterion=criterion, **options)
    assert design.value == pytest.approx(value(design.matrix))
    sign = -1 if criterion == "A" else 1
    for times in itertools.combinations_with_replacement(np.linspace(0.4, 6, 15), 2):
        assert (
            sign * value(fisher_information(model, times, **options).matrix)
            <= sign * design.value + 1e-8
        )
    equal = value(fisher_information(model, [3, 6], **options).matrix)
    assert design.efficiency_equal == pytest.approx(
        (equal / design.value) ** (0.5 if criterion == "D" else sign)
    )


@pytest.mark.parametrize("t_max", [3, 50, 1e6])
def test_the_last_time_is_free(t_max):
    """One count of a dying cohort maximises t² / (e^t - 1), so that 2 (1 - e^-t) = t."""
    assert optimal_design(PureDeath(1), 1, t_max, x0=10).times[0] == pytest.approx(
        1.593624, abs=2e-3
    )


@pytest.mark.parametrize("model", [Linear(1, 2), SIS(1, 2, 8), PureDeath(1)])
def test_a_study_far_longer_than_the_population_lives_changes_nothing(model):
    short, long = (optimal_design(model, 3, t_max, x0=5) for t_max in (10, 1e4))
    assert long.method == "exact"
    np.testing.assert_allclose(long.times, short.times, atol=1e-3)


def test_the_diffusion_puts_no_count_after_extinction():
    with pytest.warns(AccuracyWarning, match="kept before time 5.298"):
        design = optimal_design(Linear(1, 2), 4, 365, x0=1000, method="diffusion")
    assert design.times[-1] < 5.3
    assert math.isnan(design.efficiency_equal)


@pytest.mark.parametrize("method", ["exact", "diffusion"])
def test_where_nothing_is_seen_every_count_is_at_the_end(method):
    design = optimal_design(Linear(1, 2), 2, 5, x0=3, p=0, method=method)
    assert (design.times[-1], design.value, design.matrix.any()) == (5, 0, False)


def test_the_diffusion_keeps_a_gap():
    assert optimal_design(Linear(2, 1), 5, 1, x0=100, method="diffusion").times[0] == pytest.approx(
        0.01
    )


@pytest.mark.parametrize(
    "problem",
    [
        {"model": Linear(2, 1), "n": 4, "t_max": 5, "x0": 100, "method": "diffusion"},
        {"model": PureBirth(2), "n": 2, "p": 0.9},
        GAUSSIAN_STARFISH,
    ],
)
def test_cross_entropy_agrees_with_the_default(problem):
    default = optimal_design(**problem)
    first, again = (optimal_design(**problem, optimizer="cross-entropy", seed=5) for _ in "ab")
    np.testing.assert_allclose(first.times, default.times, atol=2e-3 * default.times[-1])
    assert first.value == again.value == pytest.approx(default.value, rel=1e-5)


@pytest.mark.parametrize(
    ("alpha", "rho", "times", "expected", "printed", "efficiency"),
    [
        (
            "gamma(mean=3.5, variance=0.72, low=0.1, high=25)",
            "beta(mean=0.125, variance=0.01, low=0.01)",
            [1.6185, 2.8621],
            7667.7,
            [1.8684, 3.2874],
            0.976,
        ),
        (
            "uniform-tail(10, 0.9, low=0.1, high=40)",
            "uniform(0.01, 1)",
            [1.2286, 2.6789],
            848.4,
            [1.0906, 2.7323],
            0.995,
        ),
    ],
)
def test_expected_determinant(alpha, rho, times, expected, printed, efficiency):
    priors = {"alpha": parse_prior(alpha), "rho": parse_prior(rho)}
    design = optimal_design(
        **GAUSSIAN_STARFISH, criterion="ED", priors=priors, compare=[*printed, 5]
    )
    np.testing.assert_allclose(design.times, [*times, 5], atol=3e-3)
    assert design.value == pytest.approx(expected, abs=0.1)
    assert design.efficiency_compared == pytest.approx(efficiency, abs=1e-3)


def test_maximin():
    design = optimal_design(**GAUSSIAN_STARFISH, criterion="maximin", priors=BOX)
    np.testing.assert_allclose(design.times, [0.389, 0.916, 5], atol=1e-3)
    assert design.value == pytest.approx(137.5, abs=0.05)


@pytest.mark.slow
def test_maximin_efficiency_is_the_least_along_the_worst_edge():
    design = optimal_design(**GAUSSIAN_STARFISH, criterion="maximin-efficiency", priors=BOX)
    np.testing.assert_allclose(design.times, [1.095, 1.889, 5], atol=6e-3)
    efficiencies = [
        optimal_design(
            **STARFISH | {"model": SIS(alpha=alpha, rho=rho, ceiling=55)},
            method="diffusion",
            compare=design.times,
        ).efficiency_compared
        for alpha, rho in [
            (2, 0.05),
            (2, 0.4),
            (5, 0.4),
            *((a, 0.05) for a in np.linspace(3, 5, 21)),
        ]
    ]
    assert min(efficiencies) == pytest.approx(design.value, abs=5e-4)


def test_expected_log_determinant_by_direct_integration():
    prior = Prior.log_normal(2, 0.2)
    design = optimal_design(PureBirth(2), 2, criterion="ElogD", priors={"lam": prior})

    def expectation(first):
        def integrand(lam):
            return math.log(
                fisher_information(PureBirth(lam), [first, 1]).matrix.item()
            ) * prior.distribution.pdf(lam)

        return integrate.quad(integrand, 0.3, 12)[0]

    assert design.value == pytest.approx(expectation(design.times[0]), abs=1e-6)
    assert max(expectation(design.times[0] + move) for move in (-0.003, 0.003)) < design.value


@pytest.mark.parametrize(
    ("text", "mean", "variance"),
    [
        ("gamma(9, 0.5)", 4.5, 2.25),
        ("Gamma(mean=3.5, variance=0.72)", 3.5, 0.72),
        ("beta(2, 3)", 0.4, 0.04),
        ("beta(mean=0.3, variance=0.01)", 0.3, 0.01),
        ("uniform(-1, 2)", 0.5, 0.75),
        ("log-normal(1, 0.5)", math.exp(0.125), math.exp(0.5) - math.exp(0.25)),
        ("uniform-tail(10, 0.9)", 5.6111, 10.9846),
    ],
)
def test_priors_have_their_moments(text, mean, variance):
    nodes, weights = parse_prior(text).gauss_rule(28)
    assert (weights @ nodes, weights @ (nodes - mean) ** 2) == pytest.approx(
        (mean, variance), rel=1e-4
    )


@pytest.mark.parametrize(
    "text",
    [
        "gama(1, 2)",
        "gamma(1)",
        "gamma(1, mean=2)",
        "beta(mean=0.5, variance=1)",
        "uniform(2, 1)",
        "uniform(a, b)",
        "2",
        "gamma(2, 1, low=900)",
    ],
)
def test_bad_priors_are_refused(text):
    with pytest.raises(InputError):
        parse_prior(text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"criterion": "ED", "priors": {"rho": Prior.beta(2, 5)}},
            "can be infinite.* Give it bounds",
        ),
        (
            {"criterion": "maximin", "priors": {"alpha": Prior.gamma(2, 5, low=1)}},
            "0 for every design.* Give it bounds",
        ),
        ({"criterion": "maximin", "priors": {"rho": Prior.uniform(0.1, 1)}}, "tighter bounds"),
        ({"criterion": "ED"}, "needs a prior"),
        ({"priors": BOX}, "uses no prior"),
        ({"criterion": "ED", "priors": {"lam": BOX["alpha"]}}, "unknown parameter"),
        ({"compare": [1, 6]}, "after t_max = 5"),
        (
            {"model": Ricker(1, 0.5, 0.01, 1), "n": 1, "x0": 50, "method": "diffusion"},
            "cannot identify",
        ),
    ],
)
def test_ill_posed_problems_get_no_number(options, message):
    with pytest.raises(InputError, match=message):
        optimal_design(**STARFISH | options)


@pytest.mark.parametrize("unknowns", [1, 2, 3])
def test_a_new_criterion_reports_its_own_number(unknowns):
    largest_variance = replace(CRITERIA["A"], name="largest variance")
    matrix = 4 * np.eye(unknowns)
    assert largest_variance.value_of(matrix) == pytest.approx(unknowns / 4)
    for criterion in (CRITERIA[name] for name in LOCAL_CRITERIA):
        ratio = criterion.value_of(3 * matrix) / criterion.value_of(matrix)
        assert ratio == pytest.approx(3 ** criterion.power(unknowns))
