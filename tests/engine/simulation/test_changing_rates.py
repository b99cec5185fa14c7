"""Simulated studies whose rates and p change, against a dense filter."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit

from popdesign import SIS, Linear
from popdesign.engine.observation import Binomial, FixedSize
from popdesign.engine.simulation.paths import SIMULATORS, simulate_study
from popdesign.engine.study.description import Covariate, Group, Study
from popdesign.engine.study.parameters import Effect
from tests.plain import piecewise

EFFECTS = Effect("mu", "frost", math.log(3)), Effect("p", "fog", -1.0)
# One change falls between counts, one on a count, and one after the last.
COVARIATES = {"frost": Covariate([0, 1, 0], [0.6, 5]), "fog": Covariate([0, 1], [2])}
CASES = [(Linear(0.6, 0.3), method) for method in (*SIMULATORS, None)]


@pytest.mark.parametrize(("model", "method"), [*CASES, (SIS(0.6, 0.3, 12), None)])
def test_the_counts_have_the_joint_distribution_of_the_filter(model, method):
    times, paths = np.array([0.3, 1.0, 2.0]), 40_000
    study = Study(
        model, Binomial(0.7), [Group(FixedSize(5), times, paths, COVARIATES)], (), EFFECTS
    )
    [drawn] = simulate_study(study, np.random.default_rng(0), method)
    expected = paths * piecewise.probabilities(
        lambda t, z: (0.6 * z * (1 - z / model.largest).clip(0), (0.9 if t > 0.6 else 0.3) * z),
        [0.6],
        lambda t: expit(logit(0.7) - (t >= 2)),
        np.arange(60) == 5,
        times,
    )
    found = np.zeros_like(expected)
    np.add.at(found, tuple(drawn.counts.T), 1)
    is_common = expected > 10
    cells = ([*x[is_common], x[~is_common].sum()] for x in (found, expected))
    assert stats.chisquare(*cells).pvalue > 1e-3


def test_each_group_has_its_own_start_times_and_covariates():
    groups = [
        Group(FixedSize(x0), origin + np.array([1.0, 2.0]), 4000, covariates, origin=origin)
        for x0, origin, covariates in [(50, 0, COVARIATES), (80, 4, COVARIATES)]
    ]
    study = Study(Linear(0.6, 0.3), Binomial(0.7), groups, (), EFFECTS)
    means = [drawn.sizes.mean(axis=0) for drawn in simulate_study(study, np.random.default_rng(0))]
    expected = [50 * np.exp([0.06, -0.24]), 80 * np.exp([-0.3, 0.0])]
    np.testing.assert_allclose(means, expected, rtol=0.015)
